"""T3R, of the TimeHarp 100 and 200."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamest.formats.picoquant.fixed_header import FixedHeader
from streamest.formats.records import Decoded, RecordDecoder

MAGIC = b"TimeHarp"
_VALID, _OVERFLOW, _MARKERS = 1 << 30, 1 << 27, 7 << 16
_TIME_BITS = 16


class T3rDecoder(RecordDecoder):
    """From bit 0, a record has 16 bits of time, 12 of delay, 2 of routing, and one that marks a photon.

    The time counts a clock of the board's own, and the delay ends at a laser pulse whose time is not stored.
    The two cannot be added, so a tag is the first alone.
    """

    record = np.dtype("<u4")
    _overflows = 0
    _has_markers = True

    def _take_header(self, data: bytes) -> int:
        header = FixedHeader(data, MAGIC, (2, 3, 4, 5, 6))
        settings, board = (328, 48) if header.version == 6 else (304, 24)
        header.require_clicks(settings + 24, (2,))
        at = settings + 212 + board * header.count(settings + 16, "the number of boards", 1, 8)
        self._has_markers = header.version >= 5
        size = header.end(at + 52, at + 48) if self._has_markers else header.end(at + 48, None)
        nanoseconds = header.count(at, "its clock in ns", 1, 10_000)
        self.tick, self._claimed = nanoseconds / 1e9, header.integer(at + 44, "I")
        self.notes = (
            f"the times are those of the board's {nanoseconds} ns clock, which does not count laser pulses: "
            "the delays cannot be added to them, and were left out",
            *header.stop_notes(at + 40),
        )
        return size

    def _decode(self, records: NDArray[Any]) -> Decoded:
        is_click = records & _VALID != 0
        is_marker = (records & _MARKERS != 0) & (records & _OVERFLOW == 0) & self._has_markers
        overflows = self._overflows + np.cumsum(~is_click & ~is_marker, dtype=np.int64)
        self._overflows, clicks = int(overflows[-1]), records[is_click]
        tags = (overflows[is_click] << _TIME_BITS) + (clicks & (1 << _TIME_BITS) - 1)
        return Decoded(tags, (clicks >> 28 & 3).astype(np.int32))
