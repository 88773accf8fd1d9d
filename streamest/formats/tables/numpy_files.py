"""NumPy's .npy and .npz, read in pieces and never unpickled."""

import io
import re
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from functools import partial
from typing import Any, cast
from warnings import catch_warnings

import numpy as np
from numpy.lib import format as npy

from streamest.errors import InputError
from streamest.formats.source import RawFile, read_up_to
from streamest.formats.tables.arrays import (
    Column,
    Opener,
    stored_columns,
    table_of_columns,
    table_of_variables,
)
from streamest.formats.tables.table import ClickTable

MAGIC = npy.MAGIC_PREFIX


def open_npy(source: RawFile, unit: Decimal | None, wanted_tick: float | None) -> ClickTable:
    """An (N, 2) array, its transpose, a single column of times, or an array with named fields."""
    return table_of_columns(source, stored_columns(source.open, "", *_header(source.open)), unit, wanted_tick)


def open_npz(source: RawFile, unit: Decimal | None, wanted_tick: float | None) -> ClickTable:
    """One such array; or an array of times and one of channels; or an array of times per channel."""
    with _archive(source) as archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        source.check_expansion(sum(member.file_size for member in archive.infolist()))
    if not members:
        raise InputError("is a zip archive or a workbook, with no NumPy arrays. Unpack it, or save as CSV.")
    columns: list[Column] = []
    for member in members:
        name, opener = member.removesuffix(".npy"), partial(_member, source, member)
        shape, by_columns, dtype, offset = _header(opener)
        if len(members) == 1 or dtype.kind in "iuf" or (shape and dtype.names):
            name = "" if shape and re.fullmatch(r"arr_\d+", name) else name
            columns += stored_columns(opener, name, shape or (1,), by_columns, dtype, offset)
    return table_of_variables(source, columns, unit, wanted_tick)


def _header(opener: Opener) -> tuple[tuple[int, ...], bool, np.dtype[Any], int]:
    with opener() as stream:
        head = io.BytesIO(read_up_to(stream, 1 << 14)[0])
    try:
        with catch_warnings(action="ignore"):
            version = npy.read_magic(head)
            read = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
            shape, by_columns, dtype = read(head)
    except (ValueError, TypeError, SyntaxError, OverflowError, tokenize.TokenError) as error:
        raise InputError(f"the NumPy header is damaged: {str(error)[:80]!a}") from None
    if not all(0 <= size < 2**48 for size in shape):
        raise InputError(f"the NumPy header is damaged: it gives the shape {shape}")
    return shape, by_columns, dtype, head.tell()


@contextmanager
def _archive(source: RawFile) -> Iterator[zipfile.ZipFile]:
    try:
        with source.open() as stream, zipfile.ZipFile(stream) as archive:
            yield archive
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError, OSError) as error:
        raise InputError(f"the .npz archive is damaged or truncated: {str(error)[:80]!a}") from None


@contextmanager
def _member(source: RawFile, name: str) -> Iterator[io.BufferedIOBase]:
    with _archive(source) as archive, archive.open(name) as stream:
        yield cast(io.BufferedIOBase, stream)
