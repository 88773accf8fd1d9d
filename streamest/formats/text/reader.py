"""Text files with one click per line."""

import math
import re
from collections.abc import Iterator
from decimal import Decimal

from streamest.clicks.batch import Batch
from streamest.errors import InputError
from streamest.formats.source import RawFile
from streamest.formats.tables.bursts import BurstCutter
from streamest.formats.tables.columns import is_column_name
from streamest.formats.tables.rows import Rows
from streamest.formats.tables.table import ClickTable, places_for
from streamest.formats.tables.units import agreed_unit, spelled
from streamest.formats.text.fields import COMMENT, ONE_COLUMN, split
from streamest.formats.text.layout import TextLayout, find_layout
from streamest.formats.text.lines import LineBuffer
from streamest.formats.text.parser import RowParser

_CHUNK_BYTES = 1 << 18
_SAMPLE_BYTES = 1 << 18


def open_text(source: RawFile, unit: Decimal | None, wanted_tick: float | None) -> ClickTable:
    """Find the layout of a finished file."""
    buffer = LineBuffer()
    head = next(source.chunks(_SAMPLE_BYTES), b"")
    whole_file = len(head) < _SAMPLE_BYTES and not source.cut_short
    lines = _split_lines(buffer.feed(head) + (buffer.rest() if whole_file else b""))
    layout = find_layout(lines)
    if layout is None:
        _require_header_alone(lines, whole_file)
        return ClickTable(source, lambda warnings: iter(()), unit, wanted_tick)

    def rows(warnings: list[str]) -> Iterator[Rows]:
        buffer, parser = LineBuffer(), RowParser(layout)
        for data in source.chunks(_CHUNK_BYTES):
            yield from parser.parse(buffer.feed(data))
        if not source.cut_short:
            yield from parser.parse(buffer.rest(), unfinished=True)
        warnings += parser.warnings + _unit_doubts(layout, unit, wanted_tick)

    return ClickTable(source, rows, agreed_unit(layout.unit, unit), wanted_tick)


class TextDecoder:
    """Reads text that is still being written. Rows keep their order, and times with a unit become ps."""

    notes: tuple[str, ...] = ()

    def __init__(self, unit: Decimal | None) -> None:
        self._unit = unit
        self._buffer = LineBuffer()
        self._sample = b""
        self._cutter = BurstCutter()
        self._parser: RowParser | None = None

    def feed(self, data: bytes) -> list[Batch]:
        """The clicks of the lines that `data` completes."""
        lines = self._buffer.feed(data)
        if self._parser is None:
            lines = self._sample = self._sample + lines
            sample = _split_lines(lines[:_SAMPLE_BYTES])
            layout = find_layout(sample)
            if layout is None:
                if len(lines) > _SAMPLE_BYTES:
                    _require_header_alone(sample, whole_file=False)
                return []
            self.notes = tuple(_unit_doubts(layout, self._unit, None))
            self._unit = agreed_unit(layout.unit, self._unit)
            self._parser, self._sample = RowParser(layout), b""
        places = max(places_for(self._unit), 0) if self._unit else 0
        tick = float(self._unit.scaleb(-places)) if self._unit else None
        batches: list[Batch] = []
        for rows in self._parser.parse(lines):
            rows.require_unit(self._unit)
            batches += self._cutter.cut(rows, rows.shifted(places), tick)
        return batches

    def doubts(self) -> list[str]:
        """Warnings about the lines so far."""
        return self._parser.warnings if self._parser else []


def _unit_doubts(layout: TextLayout, unit: Decimal | None, wanted_tick: float | None) -> list[str]:
    """A time that the lines above the rows name, where nothing else gives the tags a unit."""
    if layout.hint is None or layout.unit or unit:
        return []
    line, seconds = layout.hint
    if wanted_tick and math.isclose(wanted_tick, seconds):
        return []
    return [f"{line} was not taken for the unit of the tags. If it is that, pass --unit {spelled(seconds)}."]


def _split_lines(lines: bytes) -> list[str]:
    return lines.decode(errors="replace").split("\n")[:-1]


def _require_header_alone(lines: list[str], whole_file: bool) -> None:
    """A file without rows is an empty record only if it ends with a header."""
    content = [(number, line) for number, line in enumerate(lines, 1) if _has_content(line)]
    commented = [at for at, line in enumerate(lines, 1) if re.match(r"#\d+[,;\t ]+\d", line)]
    if commented:
        raise InputError(
            f"line {commented[0]}: every row starts with #, which marks a comment. Remove the #."
        )
    if not content:
        if whole_file:
            return
        raise InputError("has no row of numbers in its first 256 kB")
    number, line = content[-1]
    if not (whole_file and is_column_name(line) and not re.search(r"\d", line)):
        raise InputError(
            f"line {number}: expected a time and a channel, as in 1200,1, but found {line.strip()[:60]!r}; "
            "no line above it is a row of numbers either"
        )


def _has_content(line: str) -> bool:
    return bool(split(line, ONE_COLUMN)) and not COMMENT.match(line) and bool(line.strip(",; \t"))
