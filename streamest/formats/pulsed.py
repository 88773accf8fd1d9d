"""Tags for clicks that are stored as a count of sync periods and a delay after the last sync."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamest.arrays import Integers
from streamest.errors import InputError
from streamest.formats.doubts import BlindWindow, Doubt

PICOSECOND = 1e-12
_LEAST_BLIND = 0.002


class SyncClock:
    """Gives count × period + delay × resolution, to the nearest picosecond.

    The period's whole picoseconds are multiplied as integers and its fraction apart, so that the error stays
    under a picosecond however long the record is.

    Args:
        window: the longest delay that could be recorded, in seconds.
    """

    def __init__(self, period: float, resolution: float, window: float = math.inf) -> None:
        if not (1e-12 <= period <= 1e3 and 1e-15 <= resolution <= 1):
            raise InputError(
                f"the header gives a sync period of {period:g} s and a resolution of {resolution:g} s, "
                "which no device has"
            )
        self.period, self._window = period, window
        self.whole = math.floor(period * 1e12)
        self.fraction = period * 1e12 - self.whole
        self.step = resolution * 1e12
        self.most_periods = 2**62 // (self.whole + 1)
        # The period is a mean over the measurement, and single periods scatter about it.
        self.longest_delay = int(1.01 * period / resolution) + 1
        self.clicks = 0
        self.beyond_period = 0

    def tags(self, periods: Integers, delays: NDArray[Any]) -> Integers:
        """Picosecond tags. Counts the delays that the period cannot hold."""
        if periods.max() > self.most_periods or periods.min() < -self.most_periods:
            raise InputError("its times pass 53 days, the most that picosecond tags can hold here")
        self.clicks += len(periods)
        self.beyond_period += int(np.count_nonzero(delays > self.longest_delay))
        rest: Integers = np.rint(periods * self.fraction + delays * self.step).astype(np.int64)
        return periods * self.whole + rest

    def doubts(self) -> list[str]:
        """The warnings for a broken time base and for a blind part of the period, if they are due."""
        doubts: list[str] = []
        period, blind = f"{self.period * 1e9:.6g} ns", 1 - self._window / self.period
        if self.beyond_period > 0.01 * self.clicks:
            doubts.append(
                Doubt(
                    f"broken time base: {self.beyond_period / self.clicks:.0%} of the delays exceed the sync "
                    f"period of {period}, so the times of the clicks, and any estimate from them, are wrong. "
                    "Check the sync signal and its divider, or record in T2 mode."
                )
            )
        if blind > _LEAST_BLIND:
            doubts.append(
                BlindWindow(
                    f"its delays cover only {self._window * 1e9:.6g} ns of the period of {period}, so the "
                    f"device was blind for {blind:.1%} of the time. State that window as a square envelope "
                    "in every efficiency and dark rate, or record with a range that covers the period."
                )
            )
        return doubts
