"""One candidate's generators and links in the model's coordinates, as jets: a value, then derivatives."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamest.arrays import Floats, Indices
from streamest.filter.bank.maps import generator_of, state_after
from streamest.filter.bank.program import REVIVE, DetectorModes
from streamest.filter.dynamics import Dynamics, normalised
from streamest.filter.events import BEGIN, FIRST, RESTART, SILENCE

# A sum below this share of its terms' sizes is rounding.
LOST = 4e-15


class Mode(NamedTuple):
    """The `generator` on the coordinates `inside`, and each detector's click rate as a row on all of them."""

    inside: Indices
    generator: Floats
    rates: Floats


class Link(NamedTuple):
    """A step's `action` on the state, or None for none.

    Attributes:
        ends: whether it ends an event.
        resets: whether it always leads to the `refuge`. It then has no `action`.
        after: the trace after it, as a row.
        floor: the trace below which it is forbidden.
        refuge: the state to carry on from if it is.
    """

    source: int
    target: int
    ends: bool
    resets: bool
    action: Floats | None
    after: Floats
    floor: float
    refuge: Floats


class Maps:
    """Each derivative is by its parameter in `units`.

    A unit is the change that would double a map, or else the range, so that derivatives are of order one.
    """

    def __init__(self, modes: DetectorModes, theta: Floats, derivatives: list[int]) -> None:
        self._modes, self._point = modes, (theta[None], derivatives)
        free, dynamics = modes.experiment.free, self._dynamics
        pace = np.array([1 / (free[p].high - free[p].low) for p in derivatives])
        for jet in (dynamics.silent[0], dynamics.clicks[0]) if derivatives else ():
            sizes = np.abs(jet).reshape(len(jet), -1).max(axis=1)
            pace = np.maximum(pace, sizes[1:] / sizes[0] if sizes[0] else 0)
        self.units: Floats = np.append(1, 1 / pace)
        codes = [BEGIN, *(kind + d for kind in (FIRST, RESTART) for d in range(len(modes.dead_times)))]
        self._resets = {code: state_after(modes, dynamics, code)[0] * self.units[:, None] for code in codes}

    @cached_property
    def _dynamics(self) -> Dynamics:
        return self._modes.dynamics(*self._point)

    def release(self) -> None:
        """Let go of the matrices. Only a new mode or a new kind of click needs them again."""
        vars(self).pop("_dynamics", None)

    def mode(self, number: int) -> Mode:
        inside, [generator], live = generator_of(self._modes, self._dynamics, number)
        rates = self._modes.trace @ self._dynamics.clicks[0, 0] * live[:, None]
        return Mode(inside, generator * self.units[:, None, None], rates)

    def link(self, number: int) -> Link:
        modes, (source, code, target) = self._modes, self._modes.links[number]
        inside = modes.supports.closures[modes.listed[target][0]]
        after, action = np.zeros((len(self.units), len(inside))), None
        after[0] = trace = modes.trace * inside
        state = mixed = after / trace.sum()
        if code < RESTART:
            action = self._dynamics.clicks[0, :, code] * self.units[:, None, None]
            state, after = action @ modes.trace, trace @ action
        elif code < SILENCE:
            state = self._resets[code]
            after = np.outer(state @ trace, modes.trace)
        [refuge] = normalised(state[None] * inside, trace, mixed[None])
        counts = code < (BEGIN if modes.given else RESTART)
        floor = 1e-24 * np.abs(after[0]).max() if counts else 1e-14
        return Link(source, target, code < REVIVE, code in self._resets, action, after, floor, refuge)
