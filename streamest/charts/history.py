"""What a run's reports have said so far, in bounded memory."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamest.arrays import Arrays, Floats
from streamest.estimate.reporting.report import Estimate, Report

# A table is thinned when it has this many rows. Its latest rows are spared.
MOST_ROWS, _SPARED = 400, 120
MOST_NAMES = 32
# Counts are noted this often, in seconds of the record or as a share of it, whichever comes sooner.
_STEP_SECONDS, _STEP_SHARE = 0.5, 0.02
FIELDS = ("value", "error", "recent", "recent_error")


@dataclass(frozen=True, eq=False)
class History:
    """Immutable, so any thread may read it. Times are seconds of the record.

    Attributes:
        counts: rows of the time, and the clicks so far on each of `channels`.
        estimates: rows of the time, the clicks, 1 if the status was ok, and `FIELDS` for each of `names`.
        log_likelihood: of the last estimate, by which a new one is told from it.
        first_order: whether the estimates are extrapolated from the last, rather than maxima of their own.
    """

    channels: tuple[int, ...] = ()
    counts: Floats = field(default_factory=lambda: np.empty((0, 1)))
    names: tuple[str, ...] = ()
    estimates: Floats = field(default_factory=lambda: np.empty((0, 3)))
    log_likelihood: float = math.nan
    first_order: bool = False

    def with_report(self, report: Report) -> "History":
        """With the report's counts if they are due, and its estimate if that is new; else itself."""
        history, time = self, report.duration_seconds
        last = self.counts[-1, 0] if len(self.counts) else 0.0
        if report.clicks and abs(time - last) > min(_STEP_SECONDS, _STEP_SHARE * time):
            channels = tuple(report.channels)
            past = self.counts if channels == self.channels else np.empty((0, 1 + len(channels)))
            counts = _appended(past, [time, *report.channels.values()])
            history = replace(history, channels=channels, counts=counts)
        height = report.log_likelihood
        if height is not None and math.isfinite(height) and height != self.log_likelihood:
            history = history._with_estimate(report, height)
        return history

    def of(self, name: str) -> Floats:
        """The columns `FIELDS` of one name; (4, rows)."""
        first = 3 + len(FIELDS) * self.names.index(name)
        return self.estimates[:, first : first + len(FIELDS)].T

    def state(self) -> Arrays:
        """Arrays that `numpy.savez` can store beside an estimator's."""
        return {
            "history_channels": np.array(self.channels, np.int64),
            "history_counts": self.counts,
            "history_names": np.array(self.names, str),
            "history_estimates": self.estimates,
            "history_log_likelihood": np.array([self.log_likelihood]),
        }

    @classmethod
    def restore(cls, state: Mapping[str, NDArray[Any]]) -> "History":
        """Empty for a state that was saved without one."""
        if "history_counts" not in state:
            return cls()
        return cls(
            tuple(state["history_channels"].tolist()),
            state["history_counts"],
            tuple(state["history_names"].tolist()),
            state["history_estimates"],
            float(state["history_log_likelihood"][0]),
        )

    def _with_estimate(self, report: Report, height: float) -> "History":
        estimates, recent = report.estimates | report.derived, report.recent
        names = tuple(dict.fromkeys([*self.names, *estimates]))[:MOST_NAMES]
        row: list[float | None] = [report.duration_seconds, report.clicks, report.status == "ok"]
        for name in names:
            for estimate in (estimates.get(name), recent and recent.estimates.get(name)):
                estimate = estimate or Estimate()
                row += [estimate.value, estimate.std_error]
        added = len(row) - self.estimates.shape[1]
        past = np.pad(self.estimates, ((0, 0), (0, added)), constant_values=np.nan)
        return replace(self, names=names, estimates=_appended(past, row), log_likelihood=height)


def _appended(table: Floats, row: list[Any]) -> Floats:
    """Rows that are no earlier than the new one go: a run may resume from before its last report."""
    table = np.vstack([table[table[:, 0] < row[0]], np.array(row, float)])
    if len(table) <= MOST_ROWS:
        return table
    # Keep rows that lie evenly on a blend of a linear and a logarithmic time axis.
    times = np.maximum(table[:-_SPARED, 0], 1e-9 * table[-1, 0])
    logs = np.log(times / times[0])
    places = 2 * times / times[-1] + logs / max(logs[-1], 1.0)
    kept = np.unique(np.floor(places * (MOST_ROWS - _SPARED) / 4), return_index=True)[1]
    return np.vstack([table[kept], table[-_SPARED:]])
