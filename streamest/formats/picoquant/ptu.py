"""PicoQuant PTU, in every T2 and T3 record type."""

import io
import logging
from collections.abc import Mapping
from typing import Any

from streamest.errors import InputError
from streamest.formats.doubts import Doubt
from streamest.formats.picoquant import records
from streamest.formats.records import Incomplete

MAGIC = b"PQTTTR\0\0"
_LAST_TAG = b"Header_End".ljust(32, b"\0")
_TAG_BYTES = 48
_LARGEST_HEADER = 1 << 26
_EVENTS_DROPPED = 0x80
_ORDERLY_STOPS = (-1, 0, 1, 2)
_COARSEST_T2_TICK = 5e-10
_MODE_BIT = 0x100

_LAYOUTS = {
    0x00010203: records.PICOHARP_T2,
    0x00010303: records.PICOHARP_T3,
    0x00010204: records.HYDRAHARP_1_T2,
    0x00010304: records.HYDRAHARP_1_T3,
    # HydraHarp version 2, TimeHarp 260 N, TimeHarp 260 P, and MultiHarp with PicoHarp 330
    **dict.fromkeys((0x01010204, 0x00010205, 0x00010206, 0x00010207), records.T2),
    **dict.fromkeys((0x01010304, 0x00010305, 0x00010306, 0x00010307), records.T3),
}


class PtuDecoder(records.PicoQuantDecoder):
    """A header of named tags, then the records."""

    _header: Mapping[str, Any] = {}

    def _take_header(self, data: bytes) -> int:
        if not MAGIC.startswith(data[: len(MAGIC)]):
            raise InputError("is not a PTU file: it does not start with PQTTTR")
        size = data.find(_LAST_TAG) + _TAG_BYTES
        if size < _TAG_BYTES or size > len(data):
            if len(data) > _LARGEST_HEADER:
                raise InputError("the PTU header is damaged: it has no Header_End")
            raise Incomplete
        self._header = _parse_header(data[:size])
        self._claimed = self._header.get("TTResult_NumberOfRecords", 0)
        kind = int(self._number("TTResultFormat_TTTRRecType"))
        if kind not in _LAYOUTS:
            raise InputError(f"the PTU header names an unknown record type, {kind:#010x}")
        tick = self._number("MeasDesc_GlobalResolution")
        layout = _LAYOUTS[self._true_type(kind, tick)]
        self._begin(layout, tick, self._number("MeasDesc_Resolution") if layout.t3 else 0.0)
        return size

    def _true_type(self, kind: int, tick: float) -> int:
        """The header tells T2 from T3 thrice: by type, by mode, and by a tick that is a sync period."""
        typed = 3 if _LAYOUTS[kind].t3 else 2
        mode, rate = self._header.get("Measurement_Mode"), self._header.get("TTResult_SyncRate")
        counts_syncs = isinstance(rate, int | float) and abs(rate * tick - 1) < 0.01
        timed = 3 if counts_syncs or tick > _COARSEST_T2_TICK else 2
        if not isinstance(mode, int) or mode not in (2, 3) or mode == typed:
            if typed == 2 and counts_syncs:
                raise InputError(
                    f"the PTU header is in conflict: its record type {kind:#010x} is T2, but its tick of "
                    f"{tick:g} s is the sync period, as in T3. Save it again with the vendor's software."
                )
            return kind
        self.notes += (
            f"the header is in conflict: its record type {kind:#010x} is T{typed}, but its measurement mode "
            f"is T{mode}. The records were read as T{timed}, which its tick of {tick:g} s bears out.",
        )
        return kind if timed == typed else kind ^ _MODE_BIT

    def _number(self, name: str) -> float:
        value = self._header.get(name)
        if not isinstance(value, int | float) or not 1e-18 < value < 2**32:
            raise InputError(f"the PTU header needs a positive {name}; it has {value!r:.40}")
        return value

    def doubts(self) -> list[str]:
        doubts = super().doubts()
        flags = self._header.get("TTResult_MDescWarningFlags")
        if isinstance(flags, int) and flags & _EVENTS_DROPPED:
            doubts.append(
                Doubt(
                    "the header says that the device dropped events, but not when: "
                    "they cannot be treated as gaps, and will bias an estimate"
                )
            )
        reason = self._header.get("TTResult_StopReason")
        if isinstance(reason, int) and reason not in _ORDERLY_STOPS:
            from ptufile import PtuStopReason

            cause = PtuStopReason(reason).name.lower().replace("_", " ")
            doubts.append(f"the measurement ended on a fault ({cause}): clicks near its end may be missing")
        return doubts


def _parse_header(header: bytes) -> dict[str, Any]:
    from ptufile import PqFile

    # ptufile logs harmless quirks that many real headers have; what matters is checked here.
    logger = logging.getLogger("ptufile")
    if not logger.handlers:
        logger.addHandler(logging.NullHandler())
    stream = io.BytesIO(header)
    try:
        with PqFile(stream) as file:
            if stream.tell() == len(header):
                return file.tags
            cause = f"no valid tag before byte {stream.tell()}"
    except (ValueError, UnboundLocalError) as error:
        cause = ascii(str(error))
    raise InputError(f"the PTU header is damaged: {cause}")
