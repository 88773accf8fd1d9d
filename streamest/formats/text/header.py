"""What the lines above the rows of a text file say: the names of the columns, and the unit."""

import re
from collections.abc import Sequence
from decimal import Decimal

from streamest.errors import InputError
from streamest.formats.tables.columns import is_column_name
from streamest.formats.tables.units import AMOUNT, UNIT, unit_in
from streamest.formats.text.fields import COMMENT, is_number, split

CHANNEL_HEADING = re.compile(
    r"^[ \t#%/\[\"=*-]*(?:channel|chan|ch|kanal|detector|det)[ \t_:=#]*(-?\d{1,6})[ \t\]\":=*,;-]*$",
    re.IGNORECASE | re.MULTILINE | re.ASCII,
)
"""A line such as "# channel 2", which gives its channel to the single column of times below it."""

_UNIT_ALONE = re.compile(rf"[(\[]?{UNIT}[)\]]?", re.IGNORECASE)
_UNIT_REMARK = re.compile(
    r"(?:(?:^|[,;.:(])\W{0,8}(?:(?:time[ _]?)?units?|tick)[\s:=,;\"]+|^\W{0,8}time[\s:]*(?:in\s+|[(\[])"
    r"|(?:(?:^|[,;.:(])\W{0,8}|\b(?:all|arrival|click|photon|detection)\s+|\btime ?)(?:times|tags|stamps)"
    r"\s*(?:(?:are\s+)?in\s+|[(\[]))"
    rf"(?P<unit>{UNIT})(?=\W*$|[)\]]?[,;.]\s+[a-z])",
    re.IGNORECASE,
)
# Between spaces, these continue the name before them: "time (ns)", "t / ns", "time tag", "channel no."
_NAME_GOES_ON = re.compile(
    rf"\s+(?=[(\[/#]|(?:in|{UNIT}|number|no|nr|id)\b)|(?<=[/\d])\s+(?={UNIT}\b)|(?<=time)\s+(?=tag|stamp)"
    r"|(?<=arrival)\s+(?=time)",
    re.IGNORECASE,
)
_SETTING = re.compile(
    r"exposure|integration|duration|acquisition|dwell|gate|window|delay|dead", re.IGNORECASE
)
_MAY_BE_TICK = re.compile(
    r"(?:resolution|auflösung|bin[ _]?(?:width|size)|time[ _]?base|clock|tick|lsb|units?)"
    r"[a-z_ ]{0,16}?\W{0,8}"
    rf"(?P<before>{AMOUNT})?[\s,;\"]{{0,4}}(?P<unit>(?<![a-z])[fpnuµμm]?s\b)?"
    rf"(?(before)|(?(unit)(?:\W{{1,8}}(?P<after>{AMOUNT}))?|(?!)))",
    re.IGNORECASE,
)
_LONGEST_HEADER = 4096


def find_header(
    lines: Sequence[str], row_lines: Sequence[int], delimiter: str, numeric: Sequence[int]
) -> tuple[int | None, list[str]]:
    """The nearest line above the rows that names their columns. A few numbers may stand above it."""
    first = row_lines[0]
    width = len(split(lines[first], delimiter))
    stray = range(row_lines[min(8, len(row_lines) - 1)] - 1, first, -1)
    for at in (*range(first - 1, -1, -1), *stray):
        line = lines[at]
        if len(line) > _LONGEST_HEADER or CHANNEL_HEADING.match(line) or not is_column_name(line):
            continue
        for separator in (delimiter, ",", ";", "\t", " "):  # A header in a comment may have its own.
            names = _names(line, separator)
            if len(names) > width and not names[0] and split(lines[first], delimiter)[0]:
                names = names[1:]  # The delimiter also served to mark a comment.
            known = sum(map(is_column_name, names))
            if any(map(is_number, names)) or not known or (at > first and COMMENT.match(line)):
                continue
            if (known == 1 or COMMENT.match(line)) and any(map(_is_prose, filter(is_column_name, names))):
                continue
            if separator != delimiter and not (known > 1 and len(names) == width):
                continue
            # Between spaces, names of several words would shift the columns; R's are one short.
            spaced = separator == " " and len(names) != width - 1
            fits = numeric[-1] < len(names) <= width or (known > 1 and not spaced)
            if fits or (len(names) == 1 and delimiter == "," and width <= 2 and at < first):
                return at, names
    return None, []


def aligned(
    names: list[str], rows: Sequence[Sequence[str]], numeric: Sequence[int], delimiter: str, line: int
) -> list[str]:
    """Names for the columns that the rows have. R leaves its column of row numbers unnamed."""
    if not names or numeric[-1] < len(names):
        return names
    if len(names) == 1:
        return []
    if len(rows) > 3 and all(row[0] == str(number) for number, row in enumerate(rows, 1)):
        return ["", *names]
    if delimiter == ",":
        raise InputError(
            f"line {line} has more numbers than the header has names. Name every column; where numbers "
            "have commas in them, separate the columns by semicolons."
        )
    return names + [""] * (numeric[-1] + 1 - len(names))


def is_unit_remark(line: str) -> bool:
    """Whether this says something like "unit: ns" or "arrival times in ns"."""
    return bool(_UNIT_REMARK.search(line[:_LONGEST_HEADER]))


def unit_above(preamble: Sequence[str], header: int | None, delimiter: str, column: int) -> Decimal | None:
    """The unit from a row of units under the header, or from a remark."""
    for line in preamble[len(preamble) if header is None else header + 1 :]:
        fields = split(line, delimiter)
        if column < len(fields) and _UNIT_ALONE.fullmatch(fields[column]):
            return unit_in(fields[column])
    for line in preamble:
        remark = _UNIT_REMARK.search(line[:_LONGEST_HEADER])
        if remark and not _belongs_to_setting(line[: remark.start("unit")]):
            return unit_in(remark["unit"])
    return None


def unit_hint(preamble: Sequence[str]) -> tuple[str, Decimal] | None:
    """A line that names a time which may be the tags' unit, and those seconds."""
    for number, line in enumerate(preamble, 1):
        found = _MAY_BE_TICK.search(re.sub(r"(?<=\d),(?=\d)", ".", line[:_LONGEST_HEADER]))
        if found:
            amount = found["before"] or found["after"] or ""
            stated = (found["unit"] or "s") if "." in amount or "e" in amount.lower() else found["unit"]
            if stated and (seconds := unit_in(f"{amount} {stated}".strip())):
                return f"line {number}, {line.strip()[:60]!r},", seconds
    return None


def _belongs_to_setting(before: str) -> bool:
    """Whether a unit after these words is that of some setting, as in "Exposure: 10, unit: ms"."""
    if re.search(r"(time[ _]?units?|tick|times|tags|stamps)\W*(are|in|\W)*$", before, re.IGNORECASE):
        return False
    return bool(re.search(r"[:=]\s*\d[\d.,]*\W+\w*\W*$", before) or _SETTING.search(before))


def _is_prose(name: str) -> bool:
    """Whether this is a title, or a setting with its value."""
    return bool(re.search(r"[:=]|[\s,;|]\d[\d.,]*[\s_]?\w{0,3}$", name)) or (
        len(name.split()) > 4 and unit_in(name) is None
    )


def _names(line: str, delimiter: str) -> list[str]:
    line = COMMENT.sub("", line, 1) if COMMENT.match(line) else line
    line = re.sub(r"^\s*(?:columns?|fields|format)\s*:", "", line, flags=re.IGNORECASE)
    if delimiter == " " and '"' not in line:
        line = _NAME_GOES_ON.sub("_", line.strip())
    return split(line.replace("#", ""), delimiter)
