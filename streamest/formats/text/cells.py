"""Cells that hold a word beside their number: a channel such as CH1, or a time such as 12.5 ns."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal

from streamest.formats.tables.units import unit_in

_WORDS = "channel|chan|ch|kanal|detector|det|input|in|apd|spad|c|d"
_LABEL = rf"(?i)(?<![\w#])(?:{_WORDS})[ _#.-]?(?=\d+[ \"']*(?:[,;|\t ]|$))"
_UNIT = "(?:[fpnum]|µ|μ)?s(?:ec)?"
_AFTER_NUMBER = rf"(?<=\d) ?({_UNIT})(?![^\s,;|\"'])"


@dataclass(frozen=True)
class CellWords:
    """Takes the words out of the rows, so that numbers are left.

    Attributes:
        labels: the words before channel numbers, as the first rows spell them.
        unit: the unit that all times are brought to, if the cells state theirs.
        spelling: how the first rows write that unit, with the space before it.
        decimal_comma: a comma inside a cell is part of its number.
    """

    labels: tuple[bytes, ...] = ()
    unit: Decimal | None = None
    spelling: bytes = b""
    decimal_comma: bool = False

    def strip(self, lines: bytes) -> bytes:
        """Whole lines without those words."""
        if self.labels:
            for label in self.labels:
                lines = re.sub(re.escape(label) + rb"(?=\d)", b"", lines)
            if re.search(rb"[A-DF-Za-df-z] ?\d", lines):
                lines = re.sub(_LABEL.encode(), b"", lines, flags=re.MULTILINE)
        if self.unit:
            if self.spelling:
                lines = re.sub(rb"%s(?<=\d%s)(?![^\s,;|\"'])" % (self.spelling, self.spelling), b"", lines)
            if b"s" in lines:
                mark = "[.,]" if self.decimal_comma else r"\."
                number = rf"(?<![\d.'_])(?<!\d{mark})(\d{{1,40}}(?:{mark}\d{{1,40}})?(?:[eE][-+]?\d\d?)?)"
                lines = re.sub((number + _AFTER_NUMBER).encode(), self._converted, lines)
        return lines

    def _converted(self, match: re.Match[bytes]) -> bytes:
        own = unit_in(match[2].decode())
        assert own is not None and self.unit is not None
        sign, digits, exponent = Decimal(match[1].decode().replace(",", ".")).as_tuple()
        value = Decimal((sign, digits, int(exponent) + own.adjusted() - self.unit.adjusted()))
        return f"{value:f}".encode()


def find_labels(sample: Sequence[str]) -> tuple[bytes, ...]:
    """The words before channel numbers, if most of these rows have one."""
    found = [re.findall(_LABEL, line) for line in sample if len(re.findall(r"\d+", line)) > 1]
    if 2 * sum(map(bool, found)) <= len(sample):
        return ()
    return tuple(sorted({label.encode() for labels in found for label in labels}, key=lambda x: (-len(x), x)))


def have_units(sample: Sequence[str]) -> bool:
    """Whether most of these rows have a unit of time after a number."""
    return 2 * sum(bool(re.search(_AFTER_NUMBER, line)) for line in sample) > len(sample)


def without_units(line: str) -> str:
    """The line with bare numbers, whatever their units were."""
    return re.sub(_AFTER_NUMBER, "", line)


def joined_to_units(line: str) -> str:
    """The line with no space between a number and its unit."""
    return re.sub(_AFTER_NUMBER, r"\1", line)


def unit_of(cell: str, line: str) -> tuple[Decimal, bytes] | None:
    """The unit at the end of a cell, and how the line that it came from spells it."""
    own = re.search(_AFTER_NUMBER, cell)
    seconds = own and unit_in(own[1])
    if not own or not seconds:
        return None
    spellings = (found[0] for found in re.finditer(_AFTER_NUMBER, line) if found[1] == own[1])
    return seconds, next(spellings, "").encode()
