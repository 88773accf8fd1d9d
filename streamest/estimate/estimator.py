"""The running estimator that `replay` and the daemon share."""

import copy
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from streamest.arrays import Arrays, part_of
from streamest.clicks.batch import Batch, as_batch
from streamest.errors import InputError
from streamest.estimate.assembly import empty_report, full_report, report_at, report_without_estimate
from streamest.estimate.checks.curves import Curves
from streamest.estimate.checks.histograms import Histograms
from streamest.estimate.likelihood.exact import BLOCK, Likelihood, blocks, is_informative
from streamest.estimate.likelihood.problem import problem_of
from streamest.estimate.reporting.report import Report
from streamest.estimate.running.recent import window_of
from streamest.estimate.running.tracking import Tracking
from streamest.estimate.search import find_peaks
from streamest.filter.dynamics import Keep
from streamest.filter.events import Backlog, Events
from streamest.filter.intake import Intake
from streamest.model import Experiment
from streamest.threads import thread_count

# The tracking that follows the buffer, and the doubt of the search with which it began.
Handover = tuple[Tracking, str | None]
Starter = Callable[[Callable[[], Handover]], Future[Handover]]

# Format 1 had no histograms. In its state they begin with the events that it still held.
STATE_FORMAT = 2
# Up to this many events are kept whole, and every report is their exact maximum.
BUFFER = 32 * BLOCK
_CATCHING_UP = 1.25


class Estimator:
    """Estimates an experiment's free parameters from clicks, in one pass and bounded memory.

    The result depends neither on how the clicks are cut into batches, nor on when reports are asked for.
    One thread may use an estimator at a time; give another a `copy`.

    Args:
        experiment: from `load_experiment`.
        threads: how many to compute on; by default, one per core.
        keep: "channels" or "times" to use that part of each click alone.
    """

    def __init__(self, experiment: Experiment, *, threads: int | None = None, keep: Keep = "all") -> None:
        self.experiment = experiment
        self._problem, self._threads = problem_of(experiment, keep), thread_count(threads)
        self._intake = Intake(self._problem.modes)
        self._backlog, self._credit = Backlog(), 0.0
        # The histograms are replaced, never changed. They take whole blocks, and the rest waits.
        self._histograms, self._uncounted = Histograms(self._problem.modes), Backlog()
        self._in_background: Starter | None = None
        self._handover: Future[Handover] | None = None
        self._doubt: str | None = None
        self._tracking: Tracking | None = None
        self._window = window_of(self._problem)
        # The last report, shared with copies, and how many of its warnings are about the input.
        self._latest: list[tuple[Report, int] | None] = [None]

    def feed(
        self,
        tags: ArrayLike,
        channels: ArrayLike,
        *,
        tick: float | None = None,
        until: int | None = None,
        gap: bool = False,
    ) -> None:
        """Take in clicks. The arguments are the fields of a `Batch`."""
        self.feed_batch(as_batch(tags, channels, tick, until, gap))

    def feed_batch(self, batch: Batch) -> None:
        """Take in a batch.

        Raises:
            InputError: its tick differs from the last without a gap. The estimator is then unchanged.
        """
        self._take(self._intake.feed(batch))

    def finish(self) -> None:
        """Say that the record is over, so that the silence up to `record.end` counts."""
        self._take(self._intake.close(finished=True))

    def report(self, diagnostics: bool = True) -> Report:
        """The estimate from all clicks so far, those held for reordering too.

        Without `diagnostics` it leaves out the posterior, the curves, and all roots but the best maxima.
        """
        twin, problem = self.copy(), self._problem
        twin._in_background = None
        twin._take(twin._intake.close(finished=False))
        rest, resolution = twin._backlog.first(BUFFER), twin._intake.resolution
        tally, histograms = twin._intake.tally(), _counted(twin._histograms, twin._uncounted, resolution)
        report, about_input = (
            report_without_estimate(problem, tally),
            len(empty_report(problem, tally).warnings),
        )
        if twin._tracking is not None:
            if len(rest):
                twin._tracking.advance(rest, resolution)
            report = full_report(
                problem, tally, histograms, twin._tracking, None, None, diagnostics, twin._doubt
            )
        elif report.clicks and is_informative(rest):
            exact = Likelihood(problem, rest, self._threads)
            report = report_at(exact, find_peaks(exact), tally, resolution, diagnostics, histograms)
        if (window := twin._window) is not None:
            report = replace(report, recent=window.estimate(problem, rest, self._threads))
        self._latest[0] = report, about_input
        return report

    def quick_report(self) -> Report:
        """Within milliseconds: the counts of all clicks so far, with an estimate that may lag behind them.

        The estimate is that of the last `report` of this estimator or a copy, and "no_data" before the first.
        """
        intake = self._intake.copy()
        rest = self._uncounted.copy()
        rest.add(intake.close(finished=False))
        now = empty_report(self._problem, intake.tally())
        count = partial(_counted, self._histograms, rest, intake.resolution)
        report, about_input = self._latest[0] or (now, len(now.warnings))
        curves = report.curves or Curves(self._problem.modes, count, None)
        return replace(
            report,
            clicks=now.clicks,
            dropped=now.dropped,
            gaps=now.gaps,
            duration_seconds=now.duration_seconds,
            channels=now.channels,
            warnings=now.warnings + report.warnings[about_input:],
            curves=curves.with_counts(count) if now.clicks else None,
        )

    def copy(self) -> "Estimator":
        """An estimator that goes on from here by itself. Long arrays are shared, never changed."""
        twin = copy.copy(self)
        twin._intake, twin._backlog = self._intake.copy(), self._backlog.copy()
        twin._uncounted = self._uncounted.copy()
        twin._tracking = self._tracking and self._tracking.copy()
        return twin

    def state(self) -> Arrays:
        """All that `restore` needs, as arrays that `numpy.savez` can store."""
        waiting = self._backlog.first(len(self._backlog))
        state: Arrays = {
            "format": np.array([STATE_FORMAT]),
            "experiment": np.frombuffer(bytes.fromhex(self.experiment.digest), np.uint8),
            "keep": np.frombuffer(self._problem.modes.keep.encode(), np.uint8),
            "doubt": np.frombuffer((self._doubt or "").encode(), np.uint8),
            **waiting.arrays(),
        }
        for prefix, part in (
            ("intake", self._intake),
            ("histograms", self._histograms),
            ("tracking", self._tracking),
            ("window", self._window),
        ):
            if part is not None:
                state |= {f"{prefix}_{key}": value for key, value in part.state().items()}
        return state

    @classmethod
    def restore(cls, experiment: Experiment, state: Arrays, threads: int | None = None) -> "Estimator":
        """The estimator whose `state` this is.

        Raises:
            InputError: the state is of another experiment, or of a later release.
        """
        if int(state["format"][0]) not in (1, STATE_FORMAT):
            raise InputError(
                f"the saved state has format {state['format'][0]}, which needs a later streamest"
            )
        if state["experiment"].tobytes().hex() != experiment.digest:
            raise InputError(f"the saved state belongs to another experiment than {experiment.source}")
        keep: Any = state["keep"].tobytes().decode()
        estimator = cls(experiment, threads=threads, keep=keep)
        estimator._doubt = state["doubt"].tobytes().decode() or None if "doubt" in state else None
        estimator._intake.load(part_of(state, "intake_"))
        estimator._backlog.add(waiting := Events.from_arrays(state))
        if counted := part_of(state, "histograms_"):
            estimator._histograms.load(counted)
            waiting = waiting[len(waiting) // BLOCK * BLOCK :]
        estimator._count(waiting)
        if tracked := part_of(state, "tracking_"):
            estimator._tracking = Tracking.restore(estimator._problem, estimator._threads, tracked)
        if estimator._window is not None:
            estimator._window = estimator._window.loaded(part_of(state, "window_"))
        return estimator

    def _count(self, events: Events) -> None:
        self._uncounted.add(events)
        if len(self._uncounted) >= BLOCK:
            self._histograms = self._histograms.copy()
        while len(self._uncounted) >= BLOCK:
            self._histograms.add(self._uncounted.take(BLOCK), self._intake.resolution)

    def _take(self, events: Events) -> None:
        backlog, resolution = self._backlog, self._intake.resolution
        backlog.add(events)
        self._count(events)
        # With a way to work in the background, a backlog is worked off a little faster than clicks arrive.
        patient = self._in_background is not None and len(backlog) < 4 * BUFFER
        self._credit = min(self._credit, BLOCK) + _CATCHING_UP * len(events)
        if self._tracking is None:
            if len(backlog) < BUFFER:
                return
            if self._in_background is not None and self._handover is None:
                self._handover = self._in_background(
                    partial(self._hand_over, backlog.first(BUFFER), resolution)
                )
            if self._handover is None:
                self._tracking, self._doubt = self._hand_over(backlog.first(BUFFER), resolution)
            elif self._handover.done() or not patient:
                tracking, self._doubt = self._handover.result()
                self._tracking, self._handover = tracking.copy(), None
            else:
                return
            for _ in range(BUFFER // BLOCK):
                self._remember(backlog.take(BLOCK))
        while len(backlog) >= BLOCK and (self._credit >= BLOCK or not patient):
            self._tracking.advance(block := backlog.take(BLOCK), resolution)
            self._remember(block)
            self._credit = max(self._credit - BLOCK, 0)

    def _hand_over(self, events: Events, resolution: float) -> Handover:
        exact = Likelihood(self._problem, events, self._threads)
        peaks = find_peaks(exact)
        return Tracking.of(exact, peaks, resolution, lasting=True), peaks.doubt

    def _remember(self, block: Events) -> None:
        if self._window is not None:
            self._window = self._window.add(block)


def _counted(histograms: Histograms, rest: Backlog, resolution: float) -> Histograms:
    histograms = histograms.copy()
    for events in blocks(rest.first(len(rest))):
        histograms.add(events, resolution)
    return histograms


def never_stall(estimator: Estimator, start: Starter) -> Estimator:
    """Have the one long computation, when the buffer has filled, run through `start`. No result changes."""
    estimator._in_background = start
    return estimator
