"""The parts of a finding's message: times, channels, lines for the file, and moves of the estimates."""

from collections.abc import Iterable, Mapping

import numpy as np

from streamest.arrays import Floats
from streamest.clicks.durations import duration
from streamest.model import Experiment


def listed(items: Iterable[object]) -> str:
    *others, last = map(str, items)
    return f"{', '.join(others)} and {last}" if others else last


class Words:
    """For an experiment whose estimate is `theta`, with these standard errors or NaN."""

    def __init__(self, experiment: Experiment, theta: Floats, errors: Floats) -> None:
        self._experiment, self._theta, self._errors = experiment, theta, errors

    def time(self, time: float, digits: int = 3, down: bool = False) -> str:
        """From the time unit."""
        return duration(float(time) * self._experiment.seconds_per_unit, digits, down)

    def delay(self, detector: int) -> float:
        """The one that is subtracted, in the time unit."""
        return self._experiment.detectors[detector].delay / self._experiment.seconds_per_unit

    def channels(self, detectors: Iterable[int]) -> str:
        numbers = [self._experiment.detectors[d].channel for d in detectors]
        return f"channel{'s' * (len(numbers) > 1)} {listed(numbers)}"

    def lines(self, lines: Mapping[int, str]) -> str:
        """The sentence that asks for these lines, by detector."""
        groups: dict[str, list[int]] = {}
        for detector, line in lines.items():
            groups.setdefault(line, []).append(detector)
        return "Write " + "; ".join(f"{line} for {self.channels(ds)}" for line, ds in groups.items()) + "."

    def value(self, p: int, value: float, digits: int = 3) -> str:
        unit = self._experiment.free[p].unit(self._theta[p])
        return f"{value / unit.size:.{digits}g} {unit.name}".rstrip()

    def changes(self, before: Floats, after: Floats, least: float = 1.0) -> list[str]:
        """The three parameters that differ most, by at least so many errors."""
        sizes, parts = np.abs(after - before) / self._errors, []
        # A parameter without an error counts once it changes by a tenth.
        ranks = np.where(np.isnan(sizes), 10 * np.abs(after - before) / (np.abs(before) + 1e-300), sizes)
        for p in np.argsort(-ranks, kind="stable")[:3].tolist():
            if ranks[p] >= least:
                digits = int(np.clip(np.log10(abs(before[p] / (after[p] - before[p])) + 1) + 2.5, 3, 9))
                count = "" if np.isnan(sizes[p]) else f" ({float(f'{sizes[p]:.2g}'):g} errors)"
                values = (self.value(p, value[p], digits) for value in (before, after))
                parts.append("{} from {} to about {}{}".format(self._experiment.names[p], *values, count))
        return parts

    def moves(self, theta: Floats, subject: str = "That") -> str:
        """The sentence on what mending a fault would do."""
        if parts := self.changes(self._theta, theta):
            return f"{subject} would move {listed(parts)}."
        return f"{subject} would move no estimate by as much as its error."
