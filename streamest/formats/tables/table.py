"""From the rows of a text file or an array to batches: one tick for all, and the order of time."""

import math
from collections.abc import Callable, Iterator
from decimal import Decimal
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamest.arrays import Integers
from streamest.clicks.batch import Batch
from streamest.formats.doubts import CoarseTimes
from streamest.formats.source import RawFile
from streamest.formats.tables.bursts import BurstCutter, sort_each_burst, survey_bursts
from streamest.formats.tables.disorder import needs_sorting
from streamest.formats.tables.rows import LARGEST_TAG, Rows
from streamest.formats.tables.sorting import sort_on_disk
from streamest.formats.tables.units import spelled

_PICO, _FEMTO = -12, -15
_FINE_ENOUGH = Decimal("1e-10")


class _Scale(NamedTuple):
    """A tag is the time × 10^places, to the nearest whole number, × factor / divisor."""

    tick: float | None
    places: int = 0
    factor: int = 1
    divisor: int = 1

    def scaled(self, rows: Rows) -> Integers:
        """The tags × divisor."""
        return rows.shifted(self.places) * self.factor

    def tags(self, rows: Rows) -> Integers:
        return self.scaled(rows) if self.divisor == 1 else self.scaled(rows) // self.divisor


class _Survey(NamedTuple):
    rows: int
    scale: _Scale
    sort: bool
    has_bursts: bool
    warnings: list[str]


class ClickTable:
    """Reads a table twice: the tick and the order of its rows can be known only from all of them.

    Args:
        rows: starts a pass over the rows, which adds its warnings to the list.
        unit: the seconds in one unit of the times, if known.
        wanted_tick: the tick that times in a plain unit are converted to, if they are all multiples of it.
    """

    def __init__(
        self,
        source: RawFile,
        rows: Callable[[list[str]], Iterator[Rows]],
        unit: Decimal | None,
        wanted_tick: float | None,
    ) -> None:
        self._source, self._rows, self._unit = source, rows, unit
        self._wanted_tick = Decimal(f"{wanted_tick:.12g}") if wanted_tick else None

    @property
    def tick(self) -> float | None:
        return None if self._unit is None else self._survey.scale.tick

    def read(self, warnings: list[str]) -> Iterator[Batch]:
        survey = self._survey
        warnings += survey.warnings
        scale = survey.scale
        cutter = BurstCutter()
        batches: Iterator[Batch] = (
            batch for rows in self._rows([]) for batch in cutter.cut(rows, scale.tags(rows), scale.tick)
        )
        if survey.sort:
            batches = sort_each_burst(batches) if survey.has_bursts else sort_on_disk(batches)
        done = 0
        for batch in batches:
            done += len(batch)
            self._source.progress = done / max(survey.rows, done)
            yield batch

    @cached_property
    def _survey(self) -> _Survey:
        warnings: list[str] = []
        count = common = 0
        largest, last = 0.0, None
        has_decimals = finer_than_ps = has_bursts = False
        cutter, ties = BurstCutter(), _Ties()
        in_order = True
        for rows in self._rows(warnings):
            rows.require_unit(self._unit)
            count += len(rows.digits)
            ties.add(rows)
            if has_bursts := rows.bursts is not None:
                cutter.starts(rows)
            # Doubles cannot order long decimals that are close together; those are left to `reorder`.
            times = rows.digits if rows.decimals is None else rows.values()
            in_order = in_order and (last is None or last <= times[0]) and not np.any(times[1:] < times[:-1])
            last = times[-1]
            largest = max(largest, float(times.max()), -float(times.min()))
            if rows.decimals is not None:
                has_decimals = True
                finer_than_ps = finer_than_ps or rows.finer_than(places_for(self._unit or Decimal(1)))
            elif common != 1:
                common = math.gcd(common, *rows.digits[:64].tolist())
                common = 1 if common == 1 else math.gcd(common, int(np.gcd.reduce(rows.digits)))

        scale = _Scale(float(self._unit) if self._unit else None)
        if has_decimals:
            scale = self._decimal_scale(largest, finer_than_ps, warnings)
        elif count > 20:
            warnings += _rounding_doubts(largest, common)
        warnings += ties.doubts(count, self._unit)
        if count and self._unit and self._wanted_tick and self._unit.as_tuple().digits == (1,):
            scale = self._in_wanted_tick(scale, largest, warnings)
        judge = survey_bursts if has_bursts else needs_sorting
        sort = not in_order and judge(self._rows([]), scale.places, warnings)
        self._source.progress = 0.0
        return _Survey(count, scale, sort, has_bursts, warnings)

    def _decimal_scale(self, largest: float, finer_than_ps: bool, warnings: list[str]) -> _Scale:
        """Picoseconds; femtoseconds where the digits need them; coarser where 64 bits would not do."""
        assert self._unit is not None
        places = finest = max(places_for(self._unit, _FEMTO if finer_than_ps else _PICO), 0)
        while largest * 10.0**places >= LARGEST_TAG:
            places -= 1
        tick = self._unit.scaleb(-places)
        if places < finest and any(
            rows.cut or (rows.decimals is not None and rows.decimals.max() > places)
            for rows in self._rows([])
        ):
            warnings.append(f"times were rounded to {tick:g} s, the finest tick at which they fit 64 bits")
        return _Scale(float(tick), places)

    def _in_wanted_tick(self, scale: _Scale, largest: float, warnings: list[str]) -> _Scale:
        """The scale that gives the wanted tick, if every time is a multiple of that; else `scale`."""
        assert self._unit is not None and self._wanted_tick is not None
        wanted = self._wanted_tick
        tick = self._unit.scaleb(-scale.places)
        more = max(tick.adjusted() - int(wanted.normalize().as_tuple().exponent), 0)
        divisor = int(wanted / tick.scaleb(-more))
        if largest * 10.0 ** (scale.places + more) < LARGEST_TAG and divisor < LARGEST_TAG:
            converted = _Scale(float(wanted), scale.places, 10 ** min(more, 18), divisor)
            if divisor == 1 or not any(np.any(converted.scaled(rows) % divisor) for rows in self._rows([])):
                return converted
        warnings.append(
            f"its times cannot all be counted in the experiment's tick of {wanted:g} s. They are counted in "
            f"{tick:g} s, and so are `start` and `end`, if the experiment has them."
        )
        return scale


class _Ties:
    """Counts the rows that have the time of the row before, and the finest digit that any of those shows."""

    def __init__(self) -> None:
        self._count = self._decimals = self._common = 0
        self._first = ""

    def add(self, rows: Rows) -> None:
        tied = np.flatnonzero(rows.digits[1:] == rows.digits[:-1]) + 1
        if rows.decimals is not None:
            tied = tied[rows.decimals[tied] == rows.decimals[tied - 1]]
            self._decimals = max(self._decimals, int(rows.decimals[tied].max(initial=0)))
        if len(tied):
            self._count, self._first = self._count + len(tied), self._first or rows.place(tied[0])
            self._common = math.gcd(self._common, int(np.gcd.reduce(rows.digits[tied])))

    def doubts(self, rows: int, unit: Decimal | None) -> list[str]:
        """Clicks coincide where times are rounded to a step that is coarse for a tagger."""
        if unit is None or self._count < max(2, rows / 2000):
            return []
        zeros = len(str(self._common)) - len(str(self._common).rstrip("0")) if self._common else 0
        step = unit.scaleb(-self._decimals if self._decimals else zeros)
        if step <= _FINE_ENOUGH:
            return []
        kind = CoarseTimes if self._count > rows / 100 else str
        return [
            kind(
                f"{self._first}: the times seem rounded to {spelled(step)}, so that {self._count} of {rows} "
                "clicks coincide with the one before, and shorter intervals are lost. Export them with more "
                "digits, or as the device's whole tags."
            )
        ]


def places_for(unit: Decimal, exponent: int = _PICO) -> int:
    """The decimals of a time in `unit` that reach down to 10^exponent seconds."""
    return unit.adjusted() - exponent


def _rounding_doubts(largest: float, common: int) -> list[str]:
    """Long tags that all share just the factor that a spreadsheet, or a double, would leave them with."""
    by_spreadsheet = largest >= 1e15 and common == 10 ** (int(math.log10(largest)) - 14)
    by_double = largest > 2**53 and common == math.ulp(largest)
    if not (by_spreadsheet or by_double):
        return []
    cause = "a spreadsheet, which keeps 15 digits" if by_spreadsheet else "floating-point numbers"
    return [
        f"every tag is a multiple of {common}, as if rounded by {cause}. "
        "Unless that is the device's resolution, use the original file."
    ]
