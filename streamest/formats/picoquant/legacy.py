"""PT2 and PT3 of the PicoHarp 300, and HT2 and HT3 of the HydraHarp."""

from streamest.errors import InputError
from streamest.formats.picoquant import records
from streamest.formats.picoquant.fixed_header import FixedHeader

PICOHARP, HYDRAHARP = b"PicoHarp 300\0", b"HydraHarp\0"
_MODE_AT = {PICOHARP: 348, HYDRAHARP: 340}
_PICOHARP_T2_TICK = 4e-12


def format_of(head: bytes) -> str:
    """Which of the four a file is that starts with either signature."""
    signature = PICOHARP if head.startswith(PICOHARP) else HYDRAHARP
    t2 = head[_MODE_AT[signature] : _MODE_AT[signature] + 1] == b"\2"
    return f"{'p' if signature == PICOHARP else 'h'}t{2 if t2 else 3}"


def _is_t3(header: FixedHeader, signature: bytes) -> bool:
    """The header's mode tells T2 from T3, whatever the file is called."""
    return header.require_clicks(_MODE_AT[signature], (2, 3)) == 3


class PicoHarpDecoder(records.PicoQuantDecoder):
    """536 bytes of settings, 156 for each board, 36 on the measurement, and an extension for imaging."""

    def _take_header(self, data: bytes) -> int:
        header = FixedHeader(data, PICOHARP, (2,))
        t3 = _is_t3(header, PICOHARP)
        at = 536 + 156 * header.count(340, "the number of boards", 1, 8)
        size = header.end(at + 36, at + 32)
        if t3:
            self._begin(records.PICOHARP_T3, _period(header.integer(at + 12)), header.decimal(584, "f") / 1e9)
        else:
            self._begin(records.PICOHARP_T2, _PICOHARP_T2_TICK)
        self.notes, self._claimed = header.stop_notes(at + 24), header.integer(at + 28, "I")
        return size


class HydraHarpDecoder(records.PicoQuantDecoder):
    """696 bytes of settings, 20 for each input, 24 on the measurement, and an extension for imaging."""

    def _take_header(self, data: bytes) -> int:
        header = FixedHeader(data, HYDRAHARP, (1, 2))
        t3 = _is_t3(header, HYDRAHARP)
        at = 696 + 20 * header.count(664, "the number of inputs", 1, 64)
        size = header.end(at + 24, at + 12)
        first, picoseconds = header.version == 1, header.decimal(352, "d")
        if t3:
            layout = records.HYDRAHARP_1_T3 if first else records.T3
            self._begin(layout, _period(header.integer(at)), picoseconds / 1e12)
        else:  # Binning does not apply to T2. Version 1 counts half picoseconds, and says so.
            self._begin(
                records.HYDRAHARP_1_T2 if first else records.T2, 5e-13 if picoseconds == 0.5 else 1e-12
            )
        self.notes, self._claimed = header.stop_notes(at + 8), header.integer(at + 16, "q")
        return size


def _period(rate: int) -> float:
    if rate <= 0:
        raise InputError(
            f"the header gives a sync rate of {rate} Hz, and T3 times count sync periods: the laser may have "
            "been off when the recording began"
        )
    return 1 / rate
