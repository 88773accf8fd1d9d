"""A detector's measured jitter: a text file with a column of times and a column of counts."""

import re
import unicodedata
from pathlib import Path

import numpy as np

from streamest.errors import InputError, printable
from streamest.model import units
from streamest.model.file.expressions import located
from streamest.model.text import read_text
from streamest.model.wording import quote
from streamest.propagation.jitter import Histogram

_NUMBER = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_ROW = re.compile(rf"({_NUMBER}) ?([^\W\d]*)(?:\s*[,;|]\s*|\s+)({_NUMBER})[\s,;|]*")
# What ends in a column of numbers is a row, though a spreadsheet has put #N/A or #### in it.
_DAMAGED = re.compile(rf"(?!#[^A-Z#]|#[A-Z][a-z]|##+[^#,;|\t]).*[,;|\t] *{_NUMBER}")
_DECIMAL_COMMAS = re.compile(r"[-+0-9eE,]+(?:\s*;\s*|\t| +)[-+0-9eE,]+[\s;]*")


def read_histogram(path: Path, seconds_per_unit: float) -> Histogram:
    """Times are in the unit beside them, else in the one that the heading names, else in `time_unit`."""
    name = printable(str(path))
    text = unicodedata.normalize("NFKC", read_text(path, "a histogram of time and counts"))
    lines = [line.strip() for line in text.replace('"', "").replace("−", "-").split("\n")]
    numbered = [(number, line) for number, line in enumerate(lines, 1) if line.strip(",;|` \t")]
    first = next(
        (index for index, (_, line) in enumerate(numbered) if re.match(_NUMBER, line)), len(numbered)
    )
    if first and _DAMAGED.fullmatch(numbered[first - 1][1]):
        first -= 1
    named = (_unit_named(line) for _, line in reversed(numbered[:first]))
    heading = next(filter(None, named), None)
    rows: list[tuple[float, float]] = []
    for number, line in numbered[first:]:
        if cells := line.partition("#")[0].strip() or (line if _DAMAGED.fullmatch(line) else ""):
            with located(f"{name}, line {number}"):
                rows.append(_row(cells, heading, seconds_per_unit))
                if len(rows) > 1 and rows[-1][0] <= rows[-2][0]:
                    raise InputError("the times must rise, with time in the first column")
    if len(rows) < 2 or not any(count for _, count in rows):
        raise InputError(f"{name}: needs at least two rows of time and counts, and a count above 0")
    times, counts = np.array(rows).T.copy()
    return times, counts


def _row(line: str, heading: str | None, seconds_per_unit: float) -> tuple[float, float]:
    found = _ROW.fullmatch(line)
    if not found and _DECIMAL_COMMAS.fullmatch(line) and not re.search(r"[;\s][1-9]\d{0,2},\d{3}\W*$", line):
        found = _ROW.fullmatch(line.replace(",", "."))
    if not found:
        raise InputError(
            f"must be two numbers, time and counts, with no mark for thousands; got {quote(line)}"
        )
    unit = units.known_unit(found[2]) if found[2] else heading
    if found[2] and unit not in units.SECONDS:
        raise InputError(f"{quote(found[2])} is not a unit of time")
    time, count = float(found[1]), float(found[3])
    if not (abs(time) < 1e100 and 0 <= count < 1e100):
        raise InputError(f"needs a finite time, and then a count of 0 or more; got {quote(line)}")
    return units.in_time_unit(time, unit, seconds_per_unit) if unit else time, count


def _unit_named(heading: str) -> str | None:
    """The unit in "time_ps,counts" or "Time (ns)  Rate (counts/s)", but not that in "Counted for 10 s"."""
    heading = re.sub(r"(?i)(counts?|cts|1)\s*(/|per)\s*\w+|'s\b|\d\s*[^\W\d]+", "", heading)
    found = (units.known_unit(word) for word in re.findall(r"[^\W\d_]+", heading))
    return next((unit for unit in found if unit in units.SECONDS), None)
