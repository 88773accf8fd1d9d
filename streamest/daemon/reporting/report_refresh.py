"""Keeping the report on show up to date, without holding up the clicks."""

import logging
import math
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace

from streamest.clicks.batch import Batch
from streamest.daemon.background_task import in_background
from streamest.daemon.reporting.interim import STEPPED, RecentBatches, can_step, stepped
from streamest.daemon.reporting.pause_detection import PauseDetector
from streamest.estimate.estimator import Estimator
from streamest.estimate.reporting.report import Report
from streamest.model import Experiment
from streamest.reference import cramer_rao_at

log = logging.getLogger(__name__)

# Early in a run, a report is also due each time that the clicks have grown by this factor.
_GROWTH = 4
_LONGEST_HOLD_SECONDS = 10.0
# An estimate that has lacked clicks for this long is brought up to date without waiting for a full report.
_STALE_SECONDS = 0.3


def with_bound(experiment: Experiment, report: Report) -> Report:
    """The report with the Cramér-Rao bound at its estimate."""
    if report.status == "no_data":
        return report
    values = {name: estimate.value for name, estimate in report.estimates.items()}
    return replace(report, cramer_rao=cramer_rao_at(experiment, values, report.clicks))


def _report_period(took: float) -> float:
    """From one start to the next, while clicks flow: a tenth of a core, or up to a third for slow reports."""
    return max(min(10 * took, 10.0), 3 * took, 0.25)


def _bound_period(took: float) -> float:
    return max(50 * took, 2.0)


def _step_period(took: float) -> float:
    return 2 * took


class _RecurringReport:
    """Background work that is done again and again, each time for a later version of the estimator."""

    def __init__(self, period: Callable[[float], float], wake: Callable[[], None]) -> None:
        self.version, self.failing = -1, False
        self._period, self._wake = period, wake
        self._future: Future[Report] | None = None
        self._started_at = self._rested_at = -math.inf

    def wanted(self, version: int, urgent: bool) -> bool:
        idle = self._future is None and version != self.version
        return idle and (urgent or time.monotonic() >= self._rested_at)

    def start(self, version: int, work: Callable[[], Report]) -> None:
        self.version, self._started_at = version, time.monotonic()
        self._future = in_background(work, self._wake)

    def collect(self) -> Report | None:
        if self._future is None or not self._future.done():
            return None
        future, self._future = self._future, None
        self._rested_at = self._started_at + self._period(time.monotonic() - self._started_at)
        self.failing = (error := future.exception()) is not None
        if self.failing:
            log.error("computing a report failed; the clicks are still taken in", exc_info=error)
            return None
        return future.result()

    @property
    def busy(self) -> bool:
        return self._future is not None and not self._future.done()


class ReportRefresh:
    """For the daemon's loop.

    Counts are shown as soon as clicks are used, beside the last full report, whose estimate takes interim
    steps. The counts that end a burst are an exception: they wait for the next clicks or for their own full
    report, so that whoever sends a file and waits for its last click finds the estimate from all of it.

    Attributes:
        shown: the report, and whether it is provisional. Other threads may read it.
        estimated_clicks: about how many clicks its estimate holds.
    """

    def __init__(self, estimator: Estimator, wake: Callable[[], None]) -> None:
        self._estimator, self._pauses = estimator, PauseDetector()
        self._reporting = _RecurringReport(_report_period, wake)
        self._bounding = _RecurringReport(_bound_period, wake)
        self._stepping = _RecurringReport(_step_period, wake)
        self._version = self._reporting.version = self._full_version = 0
        self._full = estimator.report()
        self._bounded: Report | None = None
        self._held: tuple[Report, float] | None = None
        self.shown = self._full, self._full.status != "no_data"
        self.estimated_clicks = self._full.clicks
        self._recent, self._fed_at = RecentBatches(), deque[tuple[int, float]](maxlen=2**14)
        # The latest interim estimate; and where the next step starts, which is that or a later full report.
        self._interim: tuple[Report, int] | None = None
        self._basis: tuple[Report, int] | None = (self._full, 0)
        self._stepped_from = self._full

    def fed(self, batches: list[Batch], arrived: float) -> None:
        """The estimator has had these messages, the first of which came at the `time.monotonic` `arrived`."""
        self._version += 1
        report, held = self._estimator.quick_report(), self._held
        now = time.monotonic()
        self._pauses.note(len(batches), arrived, now)
        self._recent.add(self._version, batches)
        self._fed_at.append((self._version, arrived))
        if self._pauses.steady:
            self._held = None
            self._show(report)
        else:
            more = held is not None and report.clicks > held[0].clicks
            self._show(held[0] if held is not None and more else self.shown[0])
            self._held = report, now if held is None or more else held[1]

    def tend(self, idle: bool, lag: float) -> float:
        """Collect and start background work. Gives the seconds after which to call again.

        Args:
            idle: no message waits.
            lag: how long the oldest one has waited. A daemon that is behind spares itself the interim steps.
        """
        now, experiment = time.monotonic(), self._estimator.experiment
        paused = idle and now >= self._pauses.paused_at
        if (report := self._reporting.collect()) is not None:
            self._full, self._full_version = report, self._reporting.version
            self._basis = report, self._full_version
            self._recent.forget(self._full_version)
            if self._interim and (self._interim[1] <= self._full_version or not can_step(experiment, report)):
                self._interim = None
            if self._full_version == self._version:
                self._held = None
                self._show(report)
        self._step(now, spare=lag < _STALE_SECONDS)
        if (report := self._bounding.collect()) is not None:
            self._bounded = report
            if self._bounding.version == self._version:
                self.shown = report, False
        if self._held is not None and now - self._held[1] > _LONGEST_HOLD_SECONDS:
            self._show(self._held[0])
            self._held = None
        outgrown = self.shown[0].clicks > _GROWTH * self._full.clicks
        if self._reporting.wanted(self._version, paused or outgrown):
            self._reporting.start(self._version, self._estimator.copy().report)
        full, current = self._full, self._full_version == self._version
        if self._bounding.wanted(self._full_version, current and (paused or self._bounded is None)):
            self._bounding.start(self._full_version, lambda: with_bound(experiment, full))
        return 0.1 if paused else min(max(self._pauses.paused_at - now, 0.001), 0.1)

    @property
    def busy(self) -> bool:
        return self._reporting.busy or self._bounding.busy or self._stepping.busy

    @property
    def failing(self) -> bool:
        """Whether the last attempt at a report failed, so that the estimate on show is old."""
        return self._reporting.failing

    def _step(self, now: float, spare: bool) -> None:
        """Collect an interim step, and start one if the estimate on show is stale."""
        experiment, task = self._estimator.experiment, self._stepping
        if (report := task.collect()) is not None and task.version > self._full_version:
            if report is self._stepped_from:  # The step was refused: wait for a full report.
                self._basis = None
            elif can_step(experiment, self._full):
                self._interim = report, task.version
                if self._basis is not None and self._basis[0] is self._stepped_from:
                    self._basis = self._interim
                self._show(self.shown[0])
        covered = self._interim[1] if self._interim else self._full_version
        while self._fed_at and self._fed_at[0][0] <= covered:
            self._fed_at.popleft()
        stale = bool(self._fed_at) and now - self._fed_at[0][1] > _STALE_SECONDS
        if stale and spare and self._basis is not None and task.wanted(self._version, urgent=False):
            basis, version = self._basis
            if can_step(experiment, basis) and (batches := self._recent.after(version)):
                self._stepped_from = basis
                task.start(self._version, lambda: stepped(experiment, basis, batches))

    def _show(self, report: Report) -> None:
        """As provisional, with the last bound carried to this number of clicks."""
        bounded, latest = self._bounded, self._interim[0] if self._interim else self._full
        if self._interim is not None and report.status == "ok":
            report = replace(report, **{name: getattr(latest, name) for name in STEPPED})
        self.estimated_clicks = latest.clicks
        if bounded is not None and bounded.cramer_rao is not None and report.clicks:
            scale = math.sqrt(bounded.clicks / report.clicks)
            bounds = {name: bound and bound * scale for name, bound in bounded.cramer_rao.items()}
            report = replace(report, cramer_rao=bounds)
        self.shown = report, True
