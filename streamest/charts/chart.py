"""A chart as numbers: a table, and which of its columns to draw against which."""

import csv
import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from typing import Literal

from streamest.arrays import Floats

# "band" and "limits" show y ± error, filled or dashed. "residuals" go into a panel of their own.
Style = Literal["points", "steps", "line", "dashed", "band", "limits", "marks", "rings", "residuals"]
Topic = Literal["clicks", "rates", "history", "likelihood", "contour"]

# Okabe and Ito's colours, which survive colour blindness, then a grey and a black. Traces hold indices.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#555B66", "#16191F")
DATA_COLOURS, MARK, GUIDE, MODEL = 5, 5, 6, 7


@dataclass(frozen=True)
class Axis:
    """`limits` is the range to show at first, where that is not all of the data."""

    label: str
    log: bool = False
    limits: tuple[float, float] | None = None


@dataclass(frozen=True)
class Trace:
    """`x`, `y` and `error` name columns. A trace without a label has no entry in the legend."""

    style: Style
    x: str
    y: str
    error: str | None = None
    label: str = ""
    colour: int = 0
    first_row: int = 0


@dataclass(frozen=True, eq=False)
class Chart:
    """What the page, the printed figure and the CSV file all show.

    Attributes:
        key: unique among a report's charts, and fit for a file's name.
        columns: by heading, with the unit. They may differ in length, and hold NaN where there is no number.
        parameters: those that the chart is about; none if it is about the record.
        note: how to read it.
        result: what a printed figure, which has no table of estimates, shows in place of the title.
    """

    key: str
    topic: Topic
    title: str
    x: Axis
    y: Axis
    columns: Mapping[str, Floats]
    traces: tuple[Trace, ...]
    parameters: tuple[str, ...] = ()
    note: str = ""
    result: str = ""

    def write_csv(self, path: Path) -> None:
        with path.open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(self.columns)
            for row in zip_longest(*(c.tolist() for c in self.columns.values()), fillvalue=math.nan):
                writer.writerow(number if math.isfinite(number) else "" for number in row)


def key_of(*words: str) -> str:
    """Words joined for a file's name. `eta[0]` becomes `eta.0`, which no other parameter can be called."""
    return "-".join(words).replace("[", ".").replace("]", "")
