"""The exact maximum over recordings, in as many passes as it takes."""

import tempfile
import threading
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import IO, Any, cast

import numpy as np

from streamest.arrays import Floats
from streamest.clicks.batch import Batch
from streamest.estimate.assembly import report_at, report_without_estimate
from streamest.estimate.derived.profile import profile_intervals
from streamest.estimate.errors.advice import SKEWED, skew_warnings
from streamest.estimate.errors.uncertainty import assess
from streamest.estimate.likelihood.exact import Likelihood, is_informative
from streamest.estimate.likelihood.expansion import Expansion
from streamest.estimate.likelihood.problem import problem_of
from streamest.estimate.reporting.report import Report
from streamest.estimate.running.recent import window_of
from streamest.estimate.search import find_peaks
from streamest.filter.dynamics import Keep
from streamest.filter.events import NO_EVENTS, Events
from streamest.filter.intake import Intake
from streamest.model import Experiment
from streamest.threads import run_together, thread_count

_IN_MEMORY = 32 << 20


class Spill:
    """A record in a temporary file. Threads may read it together."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._length, self._row = file, 0, NO_EVENTS.rows().dtype
        self._lock = threading.Lock()

    def append(self, events: Events) -> None:
        if len(events):
            rows = events.rows()
            self._file.seek(self._length * rows.itemsize)
            self._file.write(rows.tobytes())
            self._length, self._row = self._length + len(events), rows.dtype

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, part: slice) -> Events:
        first, end, _ = part.indices(self._length)
        with self._lock:
            self._file.seek(first * self._row.itemsize)
            data = self._file.read(max(end - first, 0) * self._row.itemsize)
        return Events.from_rows(np.frombuffer(data, self._row))


def fit(
    experiment: Experiment,
    records: Iterable[Iterable[Batch]],
    *,
    threads: int | None = None,
    keep: Keep = "all",
    on_maximum: Callable[[Likelihood, Expansion], object] | None = None,
) -> Report:
    """The global maximum of the likelihood of independent records, with profile-likelihood intervals.

    Each record is read once. Beyond three million clicks, their waits go to a temporary file, at ten bytes
    a click, or 26 with pulses. `on_maximum` is called while the likelihood can still be evaluated.
    """
    problem, threads = problem_of(experiment, keep), thread_count(threads)
    intake = Intake(problem.modes)
    with tempfile.SpooledTemporaryFile(_IN_MEMORY) as file:
        spill = Spill(file)
        for record in records:
            intake.begin_record()
            for batch in record:
                spill.append(intake.feed(batch))
            spill.append(intake.close(finished=True))
        tally = intake.tally()
        if not tally.clicks or not is_informative(spill):
            return report_without_estimate(problem, tally)
        exact = Likelihood(problem, spill, threads)
        peaks = find_peaks(exact)
        jobs: list[Callable[[], Any]] = [
            partial(report_at, exact, peaks, tally, intake.resolution),
            partial(profile_intervals, exact, peaks[0], assess(problem, peaks[0])),
        ]
        report, intervals = cast("tuple[Report, Floats]", run_together(jobs, threads))
        estimates = {
            name: replace(estimate, interval=estimate.interval and (low, high))
            for (name, estimate), (low, high) in zip(
                report.estimates.items(), intervals.tolist(), strict=True
            )
        }
        if (window := window_of(problem)) is not None:
            report = replace(report, recent=window.estimate(problem, spill, threads))
        if on_maximum is not None:
            on_maximum(exact, peaks[0])
        told = any(SKEWED in warning for warning in report.warnings)
        skewed = skew_warnings(estimates) if report.status == "ok" and not told else []
        return replace(report, estimates=estimates, warnings=report.warnings + skewed)
