"""The fields of a line of text, and the marks that separate them or stand inside numbers."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from streamest.arrays import Floats

ONE_COLUMN = "\x7f"
"""The delimiter of a file that has none."""

COMMENT = re.compile(r"\s*(?:#|%|//)+")

_GROUPED = r"\d{1,3}(?P<group>[.,' _])\d{3}(?:(?P=group)\d{3})*(?:(?!(?P=group))[.,]\d*)?"
_NUMBER = re.compile(rf"[-+]?(?:(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][-+]?\d{{1,3}})?|{_GROUPED})", re.ASCII)
_TRAILING_COMMENT = re.compile(r'(?:^|(?<=\d))\s*#(?![^"]*"\s*(?:[,;|\t]|$)).*')


def split(line: str, delimiter: str) -> list[str]:
    """The fields of a line without their quotes, as the row parser sees them."""
    if "#" in line:
        line = _TRAILING_COMMENT.sub("", line, 1)
    ends = r"\s" if delimiter == " " else re.escape(delimiter)
    found = re.findall(rf'((?: ?=?(?:"[^"]*")+)?[^{ends}]*)(?:[{ends}]|$)', line)
    fields = [field.lstrip("\"'= \t").rstrip("\"' \t\0\x1a") for field in found if field or delimiter != " "]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def is_number(field: str) -> bool:
    """Whether this is a number, with a decimal point or comma, an exponent or thousands marks."""
    return len(field) < 100 and bool(_NUMBER.fullmatch(field))


def numeric_columns(line: str, delimiter: str) -> tuple[int, ...]:
    """The positions of the numbers in a line."""
    return tuple(at for at, field in enumerate(split(line, delimiter)) if is_number(field))


def find_delimiter(sample: Sequence[str]) -> str:
    """The one that leaves the least text unexplained; of equals, the one least likely to be in a number."""

    def unexplained(delimiter: str) -> float:
        used = [line for line in sample if delimiter in line.strip() and numeric_columns(line, delimiter)]
        if delimiter != ONE_COLUMN and 2 * len(used) < len(sample):
            return np.inf
        rows = [split(line, delimiter) for line in sample]
        sizes = sorted(sum(len(field) for field in row if not is_number(field)) for row in rows)
        return sizes[(len(sizes) - 1) // 2] if sizes else 0

    best = min(("\t", ";", "|", ",", " ", ONE_COLUMN), key=unexplained)
    if best == "\t":  # Columns that were lined up by eye have any number of tabs and spaces between them.
        rows = [line.strip() for line in sample if all(map(is_number, line.split()))]
        uneven = any(len(row.split("\t")) != len(row.split()) for row in rows)
        if uneven and len({len(row.split()) for row in rows}) == 1 and 2 * len(rows) > len(sample):
            return best if all(re.search(r"\d \d{3}\b", row) for row in rows) else " "
    return best


def thousands_mark(fields: Iterable[str]) -> str:
    """A lone point or comma is a decimal mark; it groups thousands only where some number proves it."""
    for field in fields:
        marks = re.findall(r"[.,' _]", field)
        if len(marks) > 1 or (marks and marks[0] not in ".,"):
            return str(marks[0])
    return ""


def approximate(fields: Iterable[str], group: str = "") -> Floats:
    """The values of those fields that are numbers with this thousands mark."""
    plain = (field.replace(group, "").replace(",", ".") for field in fields if is_number(field))
    values = np.array([float(field) for field in plain if re.fullmatch(r"[^.' _]*\.?[^.' _]*", field)])
    return np.asarray(np.clip(values, -1e300, 1e300), np.float64)
