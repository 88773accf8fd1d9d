"""How a text file is laid out, from its first lines: delimiter, header, columns, unit and number marks."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal

import numpy as np

from streamest.errors import InputError
from streamest.formats.doubts import NO_CHANNELS
from streamest.formats.tables.columns import Columns, choose_columns, could_be_channels
from streamest.formats.tables.histogram import is_even
from streamest.formats.tables.units import unit_in
from streamest.formats.text.cells import (
    CellWords,
    find_labels,
    have_units,
    joined_to_units,
    unit_of,
    without_units,
)
from streamest.formats.text.fields import (
    COMMENT,
    ONE_COLUMN,
    approximate,
    find_delimiter,
    is_number,
    numeric_columns,
    split,
    thousands_mark,
)
from streamest.formats.text.header import (
    CHANNEL_HEADING,
    aligned,
    find_header,
    is_unit_remark,
    unit_above,
    unit_hint,
)

_SAMPLE_ROWS = 400
# A spreadsheet's errors have their # replaced by ? when the lines are read.
_MISSING = re.compile(
    r"[-+]?(nan|inf|infinity)|n/?a|null|none|err(or)?(:\d+)?|overflow|invalid|\?(#+|[\w/]+[!?]?)",
    re.IGNORECASE,
)
_QUARTERS = {"0", "00", "25", "5", "50", "75"}
_COUNTED = re.compile(r"ticks?|bins?|tags?|raw|counts?|u?int\d*|a\.?u\.?|-|", re.IGNORECASE)


@dataclass(frozen=True)
class TextLayout:
    """What the row parser needs to know.

    Attributes:
        preamble: the number of lines before the first row.
        header: the line of column names, if there is one.
        delimiter: one character; a space stands for any run of spaces and tabs.
        group: the thousands mark of the times, or "".
        width: the number of columns.
        unit: the seconds in one unit of the times, where the file states it.
        quoted_lines: each line is one quoted cell, as a spreadsheet saves lines that it did not split.
        cells: the words to take out of the rows.
        hint: a line above the rows that names a time which may be the tick, and those seconds.
    """

    preamble: int
    header: str | None
    delimiter: str
    group: str
    width: int
    columns: Columns
    unit: Decimal | None
    warnings: tuple[str, ...]
    quoted_lines: bool = False
    cells: CellWords = field(default_factory=CellWords)
    hint: tuple[str, Decimal] | None = None


def find_layout(lines: Sequence[str]) -> TextLayout | None:
    """The layout that these first lines show, or None if none of them is a row of numbers."""
    sample = [line for line in lines if re.search(r"\d", line) and not COMMENT.match(line)][-_SAMPLE_ROWS:]
    if 2 * sum(bool(re.fullmatch(r'"[^"]*"', line)) for line in sample) > len(sample):
        layout = find_layout([line.replace('"', "") for line in lines])
        return layout and replace(layout, quoted_lines=True)
    cells = CellWords(find_labels(sample))
    if cells.labels:
        lines, sample = ([cells.strip(line.encode()).decode() for line in part] for part in (lines, sample))
    if not have_units(sample):
        layout = _layout(lines, sample, find_delimiter(sample[-50:]))
        return layout and replace(layout, cells=cells)
    bare = [without_units(line) for line in sample]
    in_rows = {line for line in lines if not re.search(r"[^\W\d_]{4}", without_units(line))} | set(
        sample[-50:]
    )
    layout = _layout(
        [without_units(line) if line in in_rows else line for line in lines], bare, find_delimiter(bare[-50:])
    )
    return layout and _with_cell_units(layout, sample, cells)


def _with_cell_units(layout: TextLayout, sample: Sequence[str], cells: CellWords) -> TextLayout:
    """The times' own units win over any that is stated above them."""
    for line in sample[-50:]:
        cell = split(joined_to_units(line), layout.delimiter)[layout.columns.time :][:1]
        if found := cell and unit_of(cell[0], line):
            unit, spelling = found
            return replace(
                layout, unit=unit, cells=CellWords(cells.labels, unit, spelling, layout.delimiter != ",")
            )
    return replace(layout, cells=replace(cells, unit=Decimal(1), decimal_comma=layout.delimiter != ","))


def _layout(lines: Sequence[str], sample: Sequence[str], delimiter: str) -> TextLayout | None:
    patterns = Counter(pattern for line in sample if (pattern := numeric_columns(line, delimiter)))
    if not patterns:
        return None
    numeric = max(patterns, key=lambda pattern: (patterns[pattern], len(pattern)))
    row_lines = []
    for at, line in enumerate(lines):
        if not COMMENT.match(line) and set(numeric) <= set(numeric_columns(line, delimiter)):
            row_lines.append(at)
            if len(row_lines) == _SAMPLE_ROWS:
                break

    header, names = find_header(lines, row_lines, delimiter, numeric)
    warnings = []
    if header is not None and row_lines[0] < header:
        warnings.append(f"line {row_lines[0] + 1} holds numbers but stands above the header, and was skipped")
        row_lines = [at for at in row_lines if at > header]
    rows = [split(lines[at], delimiter) for at in row_lines]
    place = f"line {row_lines[0] + 1}"
    if delimiter == ",":
        decimal, certain = _comma_is_decimal(rows, names)
        if not certain:
            reading = "one time with a decimal comma" if decimal else "a time and a channel"
            other = "write the header tag,channel" if decimal else "write decimal points"
            warnings.append(f"{place}: took {','.join(rows[0])} for {reading}; if that is wrong, {other}")
        if decimal:
            layout = _layout(lines, sample, ONE_COLUMN)
            return layout and replace(layout, warnings=(*warnings[-1:] * (not certain), *layout.warnings))
    names = aligned(names, rows, numeric, delimiter, row_lines[0] + 1)

    later = [split(line, delimiter) for line in sample[-5:] if numeric_columns(line, delimiter) == numeric]
    groups = {column: thousands_mark(row[column] for row in rows + later) for column in numeric}
    samples = {column: approximate((row[column] for row in rows), groups[column]) for column in numeric}
    columns = choose_columns(samples, names)
    first_row = _first_row(lines, header, row_lines[0], delimiter, columns)
    preamble = lines[:first_row]
    name = names[columns.time] if names else ""
    unit = unit_in(name) or _unit_beside(rows, columns.time, place)
    unit = unit or unit_above(preamble, header, delimiter, columns.time)
    if columns.channel is None and not names:
        _refuse_named_channels(rows, numeric, place)
    if (
        header is None
        and first_row
        and _resembles_row(lines[first_row - 1], delimiter, rows[0], columns.time)
    ):
        warnings.append(f"line {first_row}, {lines[first_row - 1].strip()[:60]!r}, was taken for a title")

    if columns.warning and not (columns.warning == NO_CHANNELS and any(map(CHANNEL_HEADING.match, preamble))):
        warnings.append(columns.warning)
    if unit is None and (note := re.search(r"[(\[](.*?)[)\]]", name)) and not _COUNTED.fullmatch(note[1]):
        warnings.append(f"{note[1]!r}, in {name!r}, is not a known unit; the times count ticks, or --unit")
    times = [row[columns.time] for row in rows + later]
    if delimiter == "," and not groups[columns.time] and all(map(_could_be_thousands, times)):
        warnings.append(f"{place}: took the comma in {times[0]} for a decimal mark, not a thousands mark")
    return TextLayout(
        preamble=first_row,
        header=None if header is None else lines[header].strip(),
        delimiter=delimiter,
        group=groups[columns.time],
        width=max(len(names), numeric[-1] + 1) if names else max(map(len, rows)),
        columns=columns,
        unit=unit,
        warnings=tuple(warnings),
        hint=unit_hint(preamble),
    )


def _unit_beside(rows: Sequence[Sequence[str]], time: int, place: str) -> Decimal | None:
    """The unit in a column of its own, just after the times."""
    beside = {row[time + 1] if len(row) > time + 1 else "" for row in rows}
    if not all(re.fullmatch(r"[fpnuµμm]?s", cell) for cell in beside):
        return None
    if len(beside) > 1:
        raise InputError(f"{place}: column {time + 2} gives the times different units. Save them in one.")
    return unit_in(beside.pop())


def _refuse_named_channels(rows: Sequence[Sequence[str]], numeric: Sequence[int], place: str) -> None:
    """A column of a few recurring words may tell the detectors apart, and must not be passed over."""
    for column in set(range(min(map(len, rows)))) - set(numeric):
        words = sorted({row[column] for row in rows} - {""})
        if 1 < len(words) <= min(8, len(rows) // 2):
            raise InputError(
                f"{place}: column {column + 1} seems to name the channels ({', '.join(words)[:60]}), which "
                "need numbers. Replace the names, as in 1 or CH1; if they are no channels, delete the column."
            )


def _resembles_row(line: str, delimiter: str, row: Sequence[str], time: int) -> bool:
    """Whether a line could be a damaged row: it has a number, and either no word or a time like the next."""
    cells = split(line, delimiter)
    if COMMENT.match(line) or CHANNEL_HEADING.match(line) or len(cells) > len(row):
        return False
    times = approximate([*cells[time:][:1], row[time]])
    is_near = len(times) == 2 and 0.9 * times[1] <= times[0] <= times[1]
    return any(map(is_number, cells)) and (is_near or not re.fullmatch(r"\D*[^\W\d]{4}\D*", cells[0]))


def _could_be_thousands(cell: str) -> bool:
    return bool(re.fullmatch(r"[1-9]\d{0,2},\d{3}", cell))


def _comma_is_decimal(rows: Sequence[Sequence[str]], names: Sequence[str]) -> tuple[bool, bool]:
    """Whether "12,5" is one time and not a tag and a channel, and whether that is certain."""
    before = [row[0] for row in rows]
    after = [row[1] for row in rows if len(row) == 2]
    two_whole_numbers = all(len(row) <= 2 and re.fullmatch(r"-?\d+(,\d+)?", ",".join(row)) for row in rows)
    if len(names) > 1 or not two_whole_numbers or (len(rows) >= 16 and is_even(approximate(before))):
        return False, True
    # One name, unless it is a title, speaks for one column.
    named = bool(names) and (unit_in(names[0]) is not None or len(names[0].split()) == 1)
    channel_first = could_be_channels(approximate(before))
    if not could_be_channels(approximate(after)):
        # "0,0015" is a time, though 0 could be a channel; "2,1500" is a channel and a tag.
        times = approximate(",".join(row) for row in rows)
        rising = bool(np.all(times[1:] >= times[:-1]))
        if not channel_first or (rising and any(re.match(r"0\d", digits) for digits in after)):
            return True, True
        return rising and named, not (rising and named)
    distinct = set(after)
    like_fractions = len(distinct) > 8 or (len(distinct) > 1 and distinct <= _QUARTERS)
    if named and (like_fractions or distinct <= _QUARTERS or 2 * len(distinct) > len(after)):
        return True, like_fractions
    return False, not (named or (like_fractions and not channel_first))


def _first_row(lines: Sequence[str], header: int | None, row: int, delimiter: str, columns: Columns) -> int:
    """Where the rows begin: a damaged first row must be reported, not skipped as a title."""
    for at in range(row - 1, -1 if header is None else header, -1):
        fields = split(lines[at], delimiter)
        if not fields or COMMENT.match(lines[at]) or CHANNEL_HEADING.match(lines[at]):
            continue
        if header is None:
            wanted = [columns.time] if columns.channel is None else [columns.time, columns.channel]
            found = [column < len(fields) and is_number(fields[column]) for column in wanted]
            is_setting = re.fullmatch(r"\D*[^\W\d]{4}\D*", fields[0])
            damaged = found[0] and len(fields) > 1 and delimiter != " " and not is_setting
            if not (all(found) or damaged or any(_is_missing(fields[at:][:1]) for at in wanted)):
                break
        elif is_unit_remark(lines[at]) or not (re.search(r"\d", lines[at]) or _is_missing(fields)):
            continue
        row = at
    return row


def _is_missing(fields: Sequence[str]) -> bool:
    return any(_MISSING.fullmatch(cell) for cell in fields)
