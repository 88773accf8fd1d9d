"""Arrays of numbers, from NumPy's or MATLAB's files, as a table of clicks."""

import io
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from decimal import Decimal
from itertools import repeat
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from streamest.arrays import Floats, Integers, Mask
from streamest.errors import InputError
from streamest.formats.records import CHUNK
from streamest.formats.source import RawFile, read_up_to
from streamest.formats.tables.columns import choose_columns
from streamest.formats.tables.rows import Rows
from streamest.formats.tables.table import ClickTable
from streamest.formats.tables.units import agreed_unit, unit_in

MOST_COLUMNS = 16
_CHANNEL_ARRAY = re.compile(
    r"(?:(?:tags?|times?|timestamps?|t)[ _]?)?(?:ch|chan|channel|det|detector|apd)?[ _]?"
    r"(-?\d{1,6})(?:[ _][a-zµ]+)?",
    re.IGNORECASE,
)
_ABOUT_THE_TICK = re.compile(r"resolution|unit|bin_?(width|size)|time_?base|^res$|tick", re.IGNORECASE)

Opener = Callable[[], AbstractContextManager[io.BufferedIOBase]]


@dataclass(frozen=True)
class Column(ABC):
    """A named sequence of numbers, of the length that its header has `claimed`."""

    name: str
    claimed: int

    @abstractmethod
    def chunks(self, warnings: list[str], size: int = CHUNK) -> Iterator[NDArray[Any]]: ...


@dataclass(frozen=True)
class _Stored(Column):
    """One field of the rows that start at `offset`. Unless `exact`, they run to the end of the file."""

    open: Opener
    offset: int
    row: np.dtype[Any]
    field: str | int | None = None
    exact: bool = False

    def chunks(self, warnings: list[str], size: int = CHUNK) -> Iterator[NDArray[Any]]:
        done, data = 0, b""
        with self.open() as stream:
            stream.seek(self.offset)
            while wanted := min(size, self.claimed - done) if self.exact else size:
                data, _ = read_up_to(stream, wanted * self.row.itemsize)
                end = (self.claimed - done) * self.row.itemsize
                if end >= 0 and data[end : end + len(npy.MAGIC_PREFIX)] == npy.MAGIC_PREFIX:
                    raise InputError("holds several arrays one after another. Save them as one.")
                rows = np.frombuffer(data, self.row, len(data) // self.row.itemsize)
                done += len(rows)
                if len(rows):
                    yield rows[:, self.field] if isinstance(self.field, int) else rows[self.field or ...]
                if len(rows) < wanted:
                    break
        if done != self.claimed or len(data) % self.row.itemsize:
            cause = "" if done > self.claimed else ", so it is truncated"
            warning = (
                f"the header counts {self.claimed} rows but the file holds {done}{cause}. All were read."
            )
            if warning not in warnings:
                warnings.append(warning)


def _sample(column: Column) -> Floats:
    with np.errstate(all="ignore"):
        return next(column.chunks([], 1024), np.empty(0)).astype(np.float64)


def stored_columns(
    opener: Opener,
    name: str,
    shape: tuple[int, ...],
    by_columns: bool,
    dtype: np.dtype[Any],
    offset: int,
    exact: bool = False,
) -> list[Column]:
    """The columns of an array that starts at `offset`. Unless `exact`, its rows run to the file's end."""
    if dtype.names and len(shape) == 1 and not dtype.hasobject and dtype.itemsize <= 1024:
        fields = [field for field in dtype.names if dtype[field].kind in "iuf"]
        return [_Stored(field, shape[0], opener, offset, dtype, field) for field in fields]
    if dtype.kind in "iuf" and len(shape) == 1:
        return [_Stored(name, shape[0], opener, offset, dtype)]
    if dtype.kind in "iuf" and len(shape) == 2:
        if shape[1] > 2 and shape[0] in (1, 2):
            shape, by_columns = shape[::-1], not by_columns
        length, width = shape
        if 0 < width <= MOST_COLUMNS:
            name = name if width == 1 else ""
            if by_columns:
                starts = [offset + at * length * dtype.itemsize for at in range(width)]
                return [_Stored(name, length, opener, start, dtype, exact=True) for start in starts]
            row = np.dtype((dtype, (width,)))
            return [_Stored(name, length, opener, offset, row, at, exact) for at in range(width)]
    raise InputError(f"holds an array of {dtype} and shape {shape}; expected (N, 2) int64 of tag and channel")


def table_of_variables(
    source: RawFile, variables: Sequence[Column], unit: Decimal | None, wanted_tick: float | None
) -> ClickTable:
    """From named arrays: times and channels, or times for each channel. A scalar `tick` gives the unit."""
    longest = max((variable.claimed for variable in variables), default=0)
    columns, ignored = [], []
    for variable in variables:
        if variable.claimed == 1 and variable.name == "tick":
            value = next(variable.chunks([]), np.zeros(1))[0]
            if not 1e-18 <= value <= 1000:
                raise InputError(f"the array tick should hold the seconds per tag; it has {value}")
            digits = np.finfo(value.dtype).precision if value.dtype.kind == "f" else 15
            unit, wanted_tick = agreed_unit(Decimal(f"{value:.{digits}g}"), unit), None
        elif variable.claimed != 1 or longest == 1 or _CHANNEL_ARRAY.fullmatch(variable.name):
            columns.append(variable)
        elif _ABOUT_THE_TICK.search(variable.name):
            ignored.append(
                f"the scalar {variable.name!r} was not taken for the tick: rename it, or pass --unit"
            )

    numbers = [int(match[1]) for column in columns if (match := _CHANNEL_ARRAY.fullmatch(column.name))]
    if not numbers or len(numbers) < len(columns):
        arrays = [column for column in columns if column.claimed != 1 or longest == 1]
        return table_of_columns(source, arrays, unit, wanted_tick, ignored)
    if len(set(numbers)) < len(numbers):
        raise InputError(
            f"has several arrays for channel {max(numbers, key=numbers.count)}. Save one for each."
        )
    for column in columns:
        unit = agreed_unit(unit_in(column.name), unit)

    def rows(warnings: list[str]) -> Iterator[Rows]:
        warnings += [] if unit else ignored
        for column, number in zip(columns, numbers, strict=True):
            yield from _rows(column, number, warnings)

    return ClickTable(source, rows, unit, wanted_tick)


def table_of_columns(
    source: RawFile,
    columns: Sequence[Column],
    unit: Decimal | None,
    wanted_tick: float | None,
    without_unit: Sequence[str] = (),
) -> ClickTable:
    """From columns of one length, by name or by content. `without_unit` are warnings for want of a unit."""
    if not columns:
        raise InputError("holds no array of numbers")
    names = [column.name for column in columns]
    samples = {at: _sample(column) for at, column in enumerate(columns)}
    at, channel_at, warning, burst_at = choose_columns(samples, names if any(names) else ())
    times, channels = columns[at], 1 if channel_at is None else columns[channel_at]
    bursts = None if burst_at is None else columns[burst_at]
    for column, noun in ((channels, "channels"), (bursts, "burst numbers")):
        if column is not None and not isinstance(column, int) and column.claimed != times.claimed:
            raise InputError(f"has {times.claimed} times but {column.claimed} {noun}")

    unit = agreed_unit(unit_in(times.name), unit)

    def rows(warnings: list[str]) -> Iterator[Rows]:
        warnings += [warning] if warning else []
        warnings += [] if unit else without_unit
        return _rows(times, channels, warnings, bursts)

    return ClickTable(source, rows, unit, wanted_tick)


def _rows(
    times: Column, channels: Column | int, warnings: list[str], bursts: Column | None = None
) -> Iterator[Rows]:
    noun = f"{times.name!r}, row" if times.name else "row"
    labels = repeat(np.full(CHUNK, channels)) if isinstance(channels, int) else channels.chunks(warnings)
    start = 0
    stretches = bursts.chunks(warnings) if bursts else repeat(None)
    for values, label, burst in zip(times.chunks(warnings), labels, stretches, strict=False):
        count = min(len(values), len(label), CHUNK if burst is None else len(burst))
        values, label = values[:count], label[:count]
        with np.errstate(all="ignore"):
            numbers = label.astype(np.int32)
            digits, decimals, valid = _digits(values)
            whole = None if burst is None else burst[:count].astype(np.int64)
        rows = Rows(digits, decimals, numbers, range(start, start + count), noun, bursts=whole)
        if burst is not None and (wrong := np.asarray(whole != burst[:count])).any():
            raise InputError(f"{rows.place(np.argmax(wrong))}: the burst should be a whole number")
        if not valid.all():
            first = np.argmin(valid)
            raise InputError(
                f"{rows.place(first)}: the time {values[first]} is not one that {values.dtype} holds exactly "
                "and a 64-bit tag can take. Save the device's tags as int64."
            )
        if (wrong := numbers != label).any():
            first = np.argmax(wrong)
            raise InputError(
                f"{rows.place(first)}: the channel should be a whole number; it is {label[first]}"
            )
        start += count
        yield rows


def _digits(values: NDArray[Any]) -> tuple[Integers, Integers | None, Mask]:
    """Digits and decimals as `Rows` has them, and which values can be trusted."""
    digits = values.astype(np.int64)
    if values.dtype.kind != "f":
        return digits, None, (digits < 0) == (values < 0)
    valid = np.abs(values) <= min(2.0 ** (np.finfo(values.dtype).nmant + 1), 2.0**62)
    whole = digits == values
    if whole.all() or not valid.all():
        return digits, None, valid
    if values.dtype.itemsize < 8:
        return digits, None, whole
    decimals = np.where(whole, 0, np.clip(16 - np.floor(np.log10(np.abs(values))), 0, 40)).astype(np.int64)
    scaled = np.rint(values.astype(np.longdouble) * np.longdouble(10) ** decimals)
    return scaled.astype(np.int64), decimals, valid
