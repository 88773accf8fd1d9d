"""Becker & Hickl's FIFO formats: that of the SPC-1xx and SPC-830, and the two of the SPC-6xx."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamest.arrays import Mask
from streamest.errors import InputError
from streamest.formats.devices.becker_hickl_setup import Setup, read_setup
from streamest.formats.pulsed import PICOSECOND, SyncClock
from streamest.formats.records import Decoded, Incomplete, RecordDecoder, clicks_before

_INVALID, _OVERFLOW, _GAP, _MARKER = 1 << 31, 1 << 30, 1 << 29, 1 << 28
_CLOSE_TICKS = 10
_CLOCK_OF_6XX = 500  # In tenths of a nanosecond.
_WIDE = np.dtype([("flags", "<u2"), ("high", "u1"), ("routing", "u1"), ("low", "<u2")])


class _Fields(NamedTuple):
    overflows: NDArray[Any]
    macro: NDArray[Any]
    micro: NDArray[Any]
    routing: NDArray[Any]
    is_click: Mask
    follows_loss: Mask


class _Layout(NamedTuple):
    name: str
    macro_bits: int
    micro_bins: int

    def fields(self, records: NDArray[Any]) -> _Fields:
        if self is _6XX_WIDE:
            flags, macro = records["flags"], records["high"].astype(np.int64) << 16 | records["low"]
            is_click, follows_loss = flags >> 12 & 1 == 0, flags >> 14 & 1 != 0
            return _Fields(flags >> 13 & 1, macro, flags & 0xFFF, records["routing"], is_click, follows_loss)
        holds_count = records & (_INVALID | _OVERFLOW | _MARKER) == _INVALID | _OVERFLOW
        overflows = np.where(holds_count, records & (_MARKER - 1), records & _OVERFLOW != 0)
        if self is _1XX:
            parts = records & 0xFFF, records >> 16 & 0xFFF, records >> 12 & 15
        else:
            parts = records >> 8 & 0x1FFFF, records & 0xFF, records >> 25 & 7
        return _Fields(overflows, *parts, records & (_INVALID | _MARKER) == 0, records & _GAP != 0)


_1XX = _Layout("SPC-1xx", 12, 4096)
_6XX = _Layout("32-bit SPC-6xx", 17, 256)
_6XX_WIDE = _Layout("48-bit SPC-6xx", 24, 4096)


class SpcDecoder(RecordDecoder):
    """A micro time runs from the click to the next sync pulse, in steps that only the .set file gives.

    Where the macro clock counts those pulses, a tag is (macro + 1) × period − micro × step in picoseconds.
    Otherwise it is the macro time.
    """

    record: np.dtype[Any] = np.dtype("<u4")
    _layout = _1XX
    _overflows = 0
    _clicks = 0
    _close_clicks = 0
    _remedy = "The micro times are used where the .set file lies beside the finished recording."

    def _take_header(self, data: bytes) -> int:
        wide = _is_wide(data)
        if len(data) < (6 if wide else 4):
            raise Incomplete
        setup = read_setup(self._path) if self._path else None
        tenths_of_ns = _clock_of(data)
        if not tenths_of_ns:
            raise InputError("is not an SPC FIFO file: its first record holds no macro-time clock")
        self.tick = tenths_of_ns / 1e10
        if wide:
            self.record, self._layout = _WIDE, _6XX_WIDE
        else:
            self._layout = self._narrow_layout(setup, tenths_of_ns)
        if setup:
            self._use_micro_times(setup, self.tick)
        return self.record.itemsize

    def _narrow_layout(self, setup: Setup | None, tenths_of_ns: int) -> _Layout:
        """The two layouts of 32 bits have the same header. In the wrong one, time steps back."""
        trials = {layout: _trial(self._head, layout) for layout in (_1XX, _6XX)}
        fitting = [layout for layout, (rises, _) in trials.items() if rises]
        if setup and setup.is_6xx is not None:
            stated = _6XX if setup.is_6xx else _1XX
            if fitting and stated not in fitting:
                raise InputError(
                    f"{setup.name} names a card with {stated.name} records, but the times rise only when "
                    f"they are read as {fitting[0].name}. Is that the .set file of another recording?"
                )
            return stated
        if len(fitting) < 2 or tenths_of_ns != _CLOCK_OF_6XX:
            return fitting[0] if fitting else _1XX
        layout = min(fitting, key=lambda layout: trials[layout][1])
        self.notes += (
            f"the records could be those of an SPC-1xx or an SPC-6xx, and were read as {layout.name}. "
            "To settle it, put the .set file beside the recording.",
        )
        return layout

    def _use_micro_times(self, setup: Setup, period: float) -> None:
        clock = f"the macro-time clock of {period * 1e9:g} ns"
        unsaid = setup.counts_syncs is None
        if setup.span is None:
            cause = f"{setup.name} does not give their scale"
        elif (
            self._layout is not _1XX or setup.counts_syncs is False or (unsaid and setup.span < 0.9 * period)
        ):
            cause = "they count back from a laser pulse, and that clock does not count the pulses"
        else:
            self._clock = SyncClock(period, setup.span / self._layout.micro_bins, setup.span * setup.usable)
            self.tick, self.period = PICOSECOND, period
            if unsaid:
                self.notes += (f"{setup.name} does not say what drives {clock}; took it for the sync signal",)
            return
        self.notes += (f"the times are those of {clock}. The micro times were left out, because {cause}.",)
        self._remedy = "To use the micro times, record with the sync signal as the macro-time clock."

    def _decode(self, records: NDArray[Any]) -> Decoded:
        fields, bits = self._layout.fields(records), self._layout.macro_bits
        overflows = self._overflows + np.cumsum(fields.overflows, dtype=np.int64)
        self._overflows = int(overflows[-1])
        if self._overflows >> 62 - bits:
            raise InputError(f"after record {self.records}, overflow records carry the time beyond 64 bits")
        tags = (overflows << bits) + fields.macro
        if self._clock:
            tags = self._clock.tags(tags + 1, -fields.micro.astype(np.int64))
        else:
            intervals = np.diff(tags[fields.is_click])
            self._clicks += len(intervals)
            self._close_clicks += int(np.count_nonzero(intervals < _CLOSE_TICKS))
        losses = clicks_before(fields.follows_loss, fields.is_click)
        return Decoded(tags[fields.is_click], fields.routing[fields.is_click].astype(np.int32), losses)

    def doubts(self) -> list[str]:
        doubts = super().doubts()
        if self.tick and self._close_clicks > 0.01 * self._clicks:
            doubts.append(
                f"times are known only to the macro-time clock of {self.tick * 1e9:g} ns, and "
                f"{self._close_clicks / self._clicks:.0%} of the intervals are under {_CLOSE_TICKS} of its "
                f"ticks. {self._remedy}"
            )
        return doubts


def resembles(head: bytes) -> bool:
    """There is no signature: the file is known by its clock, and by tags that rise when it is decoded."""
    layouts = [_6XX_WIDE] if _is_wide(head) else [_1XX, _6XX]
    return len(head) >= 4 and _clock_of(head) > 0 and any(_trial(head, layout)[0] for layout in layouts)


def _is_wide(head: bytes) -> bool:
    """The header of 48 bits is an invalid record, with the clock in its middle and nothing after that."""
    if len(head) < 4 or head[3] >= 0x80 or any(head[4:6]):
        return False
    return head[1] >> 4 == 1 or int.from_bytes(head[2:4], "little") == _CLOCK_OF_6XX


def _clock_of(head: bytes) -> int:
    """The macro clock in tenths of a nanosecond, or 0 if the first record is no header."""
    first = int.from_bytes(head[:4], "little")
    tenths_of_ns = first >> 16 if _is_wide(head) else first & 0xFFFFFF if first & _INVALID else 0
    return tenths_of_ns if tenths_of_ns <= 100_000 else 0


def _trial(head: bytes, layout: _Layout) -> tuple[bool, int]:
    """Whether time rises in this layout, and how many channels it gives."""
    record = _WIDE if layout is _6XX_WIDE else np.dtype("<u4")
    fields = layout.fields(np.frombuffer(head, record, len(head) // record.itemsize)[1:])
    tags = np.cumsum(fields.overflows, dtype=float) * 2**layout.macro_bits + fields.macro
    backwards = np.count_nonzero(np.diff(tags[fields.is_click]) < 0)
    return bool(backwards <= 0.01 * fields.is_click.sum()), len(np.unique(fields.routing[fields.is_click]))
