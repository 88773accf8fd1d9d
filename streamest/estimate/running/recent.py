"""The estimate from the last `window` of a record."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from streamest.arrays import Arrays
from streamest.estimate.errors.uncertainty import assess, estimates_of, rivals_of, status_of
from streamest.estimate.likelihood.exact import Likelihood, Record, blocks
from streamest.estimate.likelihood.problem import Problem
from streamest.estimate.reporting.report import Estimate, Recent
from streamest.estimate.search import find_peaks
from streamest.filter.events import BEGIN, Events, join

_MOST_BLOCKS = 32


@dataclass(frozen=True, eq=False)
class Window:
    """The blocks of the last `length` of watched time. Of too many, it keeps every second, fourth… one.

    Attributes:
        kept: each block's number in the record, the time at its end, and its events.
    """

    length: float
    kept: tuple[tuple[int, float, Events], ...] = ()
    stride: int = 1

    def add(self, events: Events) -> "Window":
        number, now = self.kept[-1][:2] if self.kept else (-1, 0.0)
        now += float(events.waits.sum())
        kept = [block for block in self.kept if block[1] > now - self.length and block[0] % self.stride == 0]
        stride = self.stride
        if len(kept) >= _MOST_BLOCKS:
            stride *= 2
            kept = [block for block in kept if block[0] % stride == 0]
        elif stride > 1 and len(kept) < _MOST_BLOCKS // 4:
            stride //= 2
        return Window(self.length, (*kept, (number + 1, now, events)), stride)

    def estimate(self, problem: Problem, later: Record, threads: int) -> Recent:
        """After the `later` events too. It is a global maximum, so it follows a jump to anywhere."""
        kept, pieces, previous = reduce(Window.add, blocks(later), self).kept, [], -2
        for number, end, events in kept:
            times = end - events.waits.sum() + np.cumsum(events.waits)
            # The click before the window conditions the state.
            first = max(0, int(np.searchsorted(times, kept[-1][1] - self.length)) - 1)
            pieces.append(events if number == previous + 1 else events[first:].alone())
            previous = number
        record = join(pieces)
        clicks = int((record.codes < BEGIN).sum())
        if clicks < 2:
            return Recent("no_data", clicks, dict.fromkeys(problem.names, Estimate()))
        peaks = find_peaks(Likelihood(problem, record, threads))
        spread = assess(problem, peaks[0])
        status = status_of(spread, rivals_of(problem, peaks, spread))
        return Recent(status, clicks, estimates_of(problem, peaks[0].theta, spread))

    def state(self) -> Arrays:
        events = join(events for _, _, events in self.kept)
        return {
            **events.arrays(),
            "blocks": np.array([(number, len(events)) for number, _, events in self.kept], np.int64).reshape(
                -1, 2
            ),
            "ends": np.array([end for _, end, _ in self.kept]),
            "stride": np.array([self.stride]),
        }

    def loaded(self, state: Arrays) -> "Window":
        events, kept, first = Events.from_arrays(state), [], 0
        for (number, length), end in zip(state["blocks"].tolist(), state["ends"].tolist(), strict=True):
            kept.append((number, end, events[first : first + length]))
            first += length
        return Window(self.length, tuple(kept), int(state["stride"][0]))


def window_of(problem: Problem) -> Window | None:
    experiment = problem.modes.experiment
    seconds = experiment.estimator.window
    return None if seconds is None else Window(seconds / experiment.seconds_per_unit)
