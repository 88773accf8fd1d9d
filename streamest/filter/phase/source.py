"""What the sources of phase that must wait for later tags have in common."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamest.arrays import Arrays, Codes, Floats, Integers


class Phases(NamedTuple):
    """Of the oldest events that wait, in ticks. NaN stands where the phase is unknown."""

    phases: Floats
    period: float


@dataclass(eq=False)
class PhaseSource:
    """Its fields are numbers, or arrays that are replaced and never changed. So a shallow copy is a copy.

    Attributes:
        period: in ticks, as measured at the start of the record; 0 before that.
        locked: whether the pulses have been found since the last gap.
        failures: how often they were looked for in vain.
    """

    period: float = 0.0
    locked: bool = False
    failures: int = 0

    def settle(
        self, tags: Integers, codes: Codes, syncs: Integers, near: float, final: bool
    ) -> Iterator[Phases]:
        """The phases of as many waiting events as nothing later can change; of all, if `final`.

        Args:
            tags, codes: the events that wait.
            syncs: the sync tags since the last call. They reach as far in time as the events.
            near: the stated period, in ticks.
        """
        raise NotImplementedError

    def state(self) -> Arrays:
        return {item.name: np.atleast_1d(getattr(self, item.name)) for item in fields(self)}

    def load(self, state: Mapping[str, NDArray[Any]]) -> None:
        for item in fields(self):
            saved = state[item.name]
            is_array = isinstance(getattr(self, item.name), np.ndarray)
            setattr(self, item.name, saved.copy() if is_array else saved.item())

    def _keeps(self, measured: float) -> bool:
        """Whether phases can be scaled to the period at hand. Each new period costs the filter new tables."""
        return abs(measured - self.period) < 1e-4 * measured
