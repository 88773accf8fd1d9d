"""The 32-bit T2 and T3 records that PTU shares with PT2, PT3, HT2 and HT3."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamest.errors import InputError
from streamest.formats.pulsed import PICOSECOND, SyncClock
from streamest.formats.records import Decoded, RecordDecoder


class RecordLayout(NamedTuple):
    """An overflow record adds `wrap` to the time; if `counted`, it may stand for many."""

    picoharp: bool
    t3: bool
    wrap: int
    counted: bool


PICOHARP_T2 = RecordLayout(picoharp=True, t3=False, wrap=210_698_240, counted=False)
PICOHARP_T3 = RecordLayout(picoharp=True, t3=True, wrap=1 << 16, counted=False)
T2 = RecordLayout(picoharp=False, t3=False, wrap=1 << 25, counted=True)
T3 = RecordLayout(picoharp=False, t3=True, wrap=1 << 10, counted=True)
HYDRAHARP_1_T2 = T2._replace(wrap=33_552_000, counted=False)
HYDRAHARP_1_T3 = T3._replace(counted=False)


class PicoQuantDecoder(RecordDecoder):
    """T2 tags keep the file's tick. T3 tags are picoseconds."""

    record = np.dtype("<u4")
    _layout = T2
    _base = 0

    def _begin(self, layout: RecordLayout, tick: float, resolution: float = 0.0) -> None:
        """Take what the header says. In T3, `tick` is the sync period and `resolution` that of the delays."""
        self._layout, self.tick = layout, tick
        if layout.t3:
            self._clock = SyncClock(
                tick, resolution, window=resolution * (4096 if layout.picoharp else 32768)
            )
            self.tick, self.period = PICOSECOND, tick

    def _decode(self, records: NDArray[Any]) -> Decoded:
        from streamest.formats.picoquant.kernel import decode

        clock = self._clock
        periods = (
            (clock.whole, clock.fraction, clock.step, clock.longest_delay) if clock else (0, 0.0, 0.0, 0)
        )
        limit = clock.most_periods if clock else 2**62
        tags, channels = np.empty(len(records), np.int64), np.empty(len(records), np.int32)
        count, self._base, beyond = decode(records, *self._layout, self._base, limit, periods, tags, channels)
        if self._base < 0:
            raise InputError(f"after record {self.records}, overflow records carry the time beyond 64 bits")
        if clock:
            clock.clicks += count
            clock.beyond_period += beyond
        return Decoded(tags[:count], channels[:count])
