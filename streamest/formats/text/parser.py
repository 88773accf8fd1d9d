"""From whole lines of text to rows, and what to make of a line that is not one."""

import re
from collections.abc import Iterator
from decimal import Decimal

import numpy as np

from streamest.arrays import Integers
from streamest.errors import InputError
from streamest.formats.tables.rows import Rows
from streamest.formats.text.fields import split
from streamest.formats.text.header import CHANNEL_HEADING
from streamest.formats.text.layout import TextLayout
from streamest.formats.text.plain import parse_plain

_FOOTER = re.compile(
    r"\W*((grand )?totals?|summe|sum|mean|average|count|end|eof|done|finished|stopped|exported|generated"
    r"|\d+ (rows|clicks|events))\b|[-=_*`,;\s]+$",
    re.IGNORECASE,
)
_TOTALS = re.compile(rb'"?(?:grand )?(?:totals?|summe|sum|mean|average)\b:?"?', re.IGNORECASE)
_ROUNDED_IN_A_ROW = 12
_RECENT_ROWS = 1000


class RowParser:
    """Runs the kernel over whole lines, and judges those that it stops at."""

    def __init__(self, layout: TextLayout) -> None:
        self.warnings = list(layout.warnings)
        self._layout = layout
        self._line = 1
        self._channel = 1
        self._full_digits = False
        self._before: list[float] = []
        self._seen: set[int] = set()
        self._footer: str | None = None
        time, channel, _, burst = layout.columns
        # Only a comma can be both the delimiter and part of a number, and so shift the columns.
        strict = layout.delimiter == "," or (channel is None and layout.width == 1)
        self._codes = (
            ord(layout.delimiter),
            ord(layout.group) if layout.group else -1,
            time,
            -1 if channel is None else channel,
            -1 if burst is None else burst,
            layout.width if strict else 2**31,
        )

    def parse(self, lines: bytes, unfinished: bool = False) -> Iterator[Rows]:
        """The rows among the next lines. `unfinished` marks the last line of a file, if it had no ending."""
        if self._layout.quoted_lines:
            lines = lines.replace(b'"', b"")
        lines = _without_totals(lines)
        headings = self._headings(lines)
        at = 0
        while self._line <= self._layout.preamble and at < len(lines):
            at = lines.index(b"\n", at) + 1
            self._line += 1
        if not (lines := self._layout.cells.strip(lines[at:])):
            return
        out = None if self._footer else parse_plain(lines, self._line, self._layout)
        if out is None:
            out = self._parse_any(lines, unfinished)
        else:
            self._line += out.shape[1]
        if out.size:
            digits, decimals, channels, numbers, cut, bursts = out
            if headings is not None:
                channels = headings[1, np.searchsorted(headings[0], numbers) - 1]
            if not self._full_digits:
                self._full_digits = bool(np.any((decimals == 0) & (np.abs(digits) > 2**53)))
            if decimals.min() < 0:
                _refuse_rounded(digits, -decimals, numbers, self._full_digits)
            fractions = np.maximum(decimals, 0) if decimals.max() > 0 else None
            rows = Rows(
                digits, fractions, channels.astype(np.int32), numbers, "line", bool(cut.any()),
                None if self._layout.columns.burst is None else bursts,
            )  # fmt: skip
            if unfinished and self._lost_digits(rows):
                self._leave_out_last(int(numbers[0]))
                return
            self._before = [*self._before, *rows.values(-2)][-2:]
            self._seen = {*rows.channels[-_RECENT_ROWS:].tolist()}
            yield rows

    def _parse_any(self, lines: bytes, unfinished: bool) -> Integers:
        from streamest.formats.text import kernel

        data, at, count = np.frombuffer(lines, np.uint8), 0, 0
        out = np.empty((6, min(lines.count(b"\n"), len(lines) // 2 + 1)), np.int64)
        while at < len(lines):
            before = count
            status, at, self._line, count = kernel.parse_rows(data, at, self._line, count, self._codes, out)
            if self._footer and count > before:
                raise InputError(self._footer)
            if status != kernel.DONE:
                end = lines.index(b"\n", at)
                self._judge(lines[at:end].decode(errors="replace"), status, unfinished)
                at, self._line = end + 1, self._line + 1
        return out[:, :count]

    def _headings(self, lines: bytes) -> Integers | None:
        """Without a column of channels: the line numbers from which a channel holds, above the channels."""
        if self._layout.columns.channel is not None:
            return None
        found, line, at = [(0, self._channel)], self._line, 0
        if lines.translate(None, b"0123456789.,+-eE \n"):
            text = lines.decode(errors="replace")
            for heading in CHANNEL_HEADING.finditer(text):
                line, at = line + text.count("\n", at, heading.start()), heading.start()
                found.append((line, int(heading[1])))
        self._channel = found[-1][1]
        return np.array(found).T

    def _lost_digits(self, rows: Rows) -> bool:
        """Whether a last line without an ending was cut inside its time, which then steps far back."""
        if len(self._before) < 2 or self._layout.columns.time != self._layout.width - 1:
            return False
        earlier, latest = self._before
        begins_a_group = int(rows.channels[0]) not in self._seen
        return bool(earlier <= latest and 0 <= rows.values()[0] < latest / 5 and not begins_a_group)

    def _leave_out_last(self, line: int) -> None:
        self.warnings.append(f"the file is truncated: its last line, {line}, was left out")

    def _judge(self, line: str, status: int, unfinished: bool) -> None:
        """Pass over a repeated header, a footer or a last line cut short. Refuse anything else."""
        from streamest.formats.text import kernel

        layout = self._layout
        if line.strip() == layout.header or (layout.columns.channel is None and CHANNEL_HEADING.match(line)):
            return
        fields = split(line, layout.delimiter)
        time, channel, _, burst = layout.columns
        cause = {
            kernel.BAD_TIME: f"column {time + 1} should be a time that fits 64 bits",
            kernel.BAD_CHANNEL: f"column {(channel or 0) + 1} should be a whole channel number",
            kernel.BAD_BURST: f"column {(burst or 0) + 1} should be a whole burst number",
            kernel.TOO_FEW: "the time or the channel is missing" if burst is None else "a column is missing",
            kernel.TOO_MANY: f"there are more numbers than the {layout.width} column(s) above",
        }[status]
        if line.count('"') % 2:
            cause = "a quoted field is not closed, or holds a line break"
        shown = repr(line.strip()[:60])
        fault = f"line {self._line}: {cause}, in {shown}. Mend the line, or put # before it."
        cut_in_number = bool(fields) and re.fullmatch(r'"?[-+]?([\d.,]+e[-+]?)?', fields[-1], re.IGNORECASE)
        if unfinished and (cut_in_number or (status == kernel.TOO_FEW and len(fields) < layout.width)):
            self._leave_out_last(self._line)
        elif not _FOOTER.match(line):
            raise InputError(fault)
        elif self._footer is None:
            self._footer = fault
            self.warnings.append(f"line {self._line}, {shown}, is not a click and was left out")


def _without_totals(lines: bytes) -> bytes:
    """Cut a closing row of totals down to its label, so that its sums cannot pass for a click."""
    start = lines.rfind(b"\n", 0, len(lines.rstrip(b"\n,;\t "))) + 1
    label = _TOTALS.match(lines, start)
    if label is None or b"\n" + label[0] in lines[:start]:
        return lines
    return lines[: label.end()] + lines[lines.index(b"\n", start) :]


def _refuse_rounded(digits: Integers, padding: Integers, lines: Integers, full_digits: bool) -> None:
    """An exponent that pads a time with zeros is harmless now and then (1e+05), but not as a rule.

    `full_digits` says that other times are written out beyond the precision of a double.
    """
    size = np.abs(digits)
    lossy = ((padding > 0) & (size > 2**53) & (not full_digits)) | ((size >= 10**11) & (padding >= 5))
    suspect = (padding > 0) & (size >= 10.0 ** (np.clip(padding, 0, 18) + 2))
    if len(digits) >= _ROUNDED_IN_A_ROW:
        runs = np.lib.stride_tricks.sliding_window_view(suspect, _ROUNDED_IN_A_ROW).all(axis=1)
        lossy[: len(digits) - _ROUNDED_IN_A_ROW + 1] |= runs
    if lossy.any():
        first = np.argmax(lossy)
        raise InputError(
            f"line {lines[first]}: the time {Decimal(int(digits[first])).normalize():E} has lost its last "
            "digits, as when a spreadsheet rounds it. No option can restore them: pass the original file, "
            "or export it again with the column formatted as text."
        )
