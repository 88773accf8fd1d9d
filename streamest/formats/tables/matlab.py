"""MATLAB's files: version 5 (which `save` writes by default, also as -v6 and -v7), and 7.3, which is HDF5."""

import io
import itertools
import math
import struct
import zlib
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from decimal import Decimal
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamest.errors import InputError
from streamest.formats.hdf5 import open_hdf5
from streamest.formats.records import CHUNK
from streamest.formats.source import RawFile, read_up_to
from streamest.formats.tables.arrays import MOST_COLUMNS, Column, Opener, stored_columns, table_of_variables
from streamest.formats.tables.table import ClickTable

MAGICS = (b"MATLAB 5.0", b"MATLAB 7.3")
_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _NUMERIC = 1, 2, range(6, 16)
_COMPLEX, _LOGICAL = 0x800, 0x200
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_MOST_VARIABLES, _DEEPEST, _LONGEST_NAMES = 4096, 4, 1 << 16
_PIECE = 1 << 16


def open_matlab(source: RawFile, unit: Decimal | None, wanted_tick: float | None) -> ClickTable:
    """The numeric variables, and those inside structures and cell arrays, as those of an .npz are read."""
    if source.head.startswith(MAGICS[1]):
        with open_hdf5(source, "MATLAB 7.3") as file:
            columns = list(_Hdf5Walk(source, file).columns(file, "", 0))
    else:
        columns = list(_Walk(source).variables())
    return table_of_variables(source, columns, unit, wanted_tick)


def _check_count(variables: int) -> None:
    if variables > _MOST_VARIABLES:
        raise InputError(f"has over {_MOST_VARIABLES} variables. Save the tags and channels alone.")


def _is_table(shape: tuple[int, ...]) -> bool:
    return len(shape) == 2 and 0 < min(shape) <= MOST_COLUMNS and (shape[1] <= MOST_COLUMNS or shape[0] <= 2)


class _Walk:
    """Finds where the numbers of each variable of version 5 stand, without loading them."""

    def __init__(self, source: RawFile) -> None:
        self._source = source
        order = {b"IM": "<", b"MI": ">"}.get(source.head[_HEADER_BYTES - 2 : _HEADER_BYTES])
        if order is None:
            raise InputError("is not a MATLAB file of version 5 or 7.3, or ends inside its header")
        self._order, self._seen, self._expanded = order, itertools.count(1), 0

    def variables(self) -> Iterator[Column]:
        at = _HEADER_BYTES
        with self._source.open() as file:
            while file.seek(at) == at and (tag := read_up_to(file, 8)[0]):
                kind, size = self._unpack("II", tag)
                _check_count(next(self._seen))
                if kind == _COMPRESSED:
                    opener: Opener = partial(_inflated, self._source, at + 8, size)
                    with opener() as stream:
                        yield from self._matrix(stream, opener, 0, None, 0)
                elif kind == _MATRIX:
                    yield from self._matrix(file, self._source.open, at, None, 0)
                else:
                    raise InputError(f"the MATLAB file is damaged: no variable starts at byte {at}")
                at += 8 + size

    def _unpack(self, code: str, data: bytes) -> tuple[Any, ...]:
        try:
            return struct.unpack_from(self._order + code, data)
        except struct.error:
            raise InputError("the MATLAB file is truncated or damaged: a variable's header is cut") from None

    def _tag(self, stream: io.BufferedIOBase, at: int) -> tuple[int, int, int, int]:
        """The type and size of the element at `at`, where its data start, and where the next element does."""
        stream.seek(at)
        (first,) = self._unpack("I", read_up_to(stream, 4)[0])
        if first >> 16:  # Up to four bytes are packed into the tag.
            return first & 0xFFFF, min(first >> 16, 4), at + 4, at + 8
        (size,) = self._unpack("I", read_up_to(stream, 4)[0])
        return first, size, at + 8, at + 8 + -(-size // 8) * 8

    def _small(self, stream: io.BufferedIOBase, at: int) -> tuple[bytes, int]:
        _, size, _, after = self._tag(stream, at)
        if size > _LONGEST_NAMES:
            raise InputError(f"the MATLAB file is damaged: a variable's header claims {size} bytes")
        return read_up_to(stream, size)[0], after

    def _matrix(
        self, stream: io.BufferedIOBase, opener: Opener, at: int, name: str | None, depth: int
    ) -> Generator[Column, None, int]:
        """The columns of the variable at `at`. Returns where it ends."""
        _, size, at, end = self._tag(stream, at)
        _check_count(next(self._seen))
        if not depth:
            self._expanded += size
            if isinstance(stream, _Inflated):
                self._source.check_expansion(self._expanded)
        if not size:
            return end
        flags, at = self._small(stream, at)
        (flag,) = self._unpack("I", flags)
        if flag & 0xFF not in (_CELL, _STRUCT, *_NUMERIC) or flag & (_COMPLEX | _LOGICAL):
            return end
        sizes, at = self._small(stream, at)
        own, at = self._small(stream, at)
        shape, name = self._unpack(f"{len(sizes) // 4}I", sizes), name or own.decode("latin-1")
        if not name:  # MATLAB's own storage for objects.
            return end
        if flag & 0xFF in _NUMERIC:
            kind, size, start, _ = self._tag(stream, at)
            if kind not in _TYPES or size != math.prod(shape) * int(_TYPES[kind][1]):
                raise InputError(f"the MATLAB file is damaged: the size of {name!r} does not fit its shape")
            if _is_table(shape):
                dtype = np.dtype(self._order + _TYPES[kind])
                yield from stored_columns(opener, name, shape, True, dtype, start, exact=True)
            return end
        members: list[str] = []
        if flag & 0xFF == _STRUCT and math.prod(shape) == 1:
            width, at = self._small(stream, at)
            names, at = self._small(stream, at)
            step = max(self._unpack("I", width)[0], 1)
            members = [
                names[k : k + step].partition(b"\0")[0].decode("latin-1") for k in range(0, len(names), step)
            ]
        elif flag & 0xFF == _CELL and math.prod(shape) <= 64:
            members = [f"ch{number + 1}" for number in range(math.prod(shape))]
        for member in members * (depth < _DEEPEST):
            at = yield from self._matrix(stream, opener, at, member, depth + 1)
        return end


class _Inflated(io.BufferedIOBase):
    """A compressed variable. It can only be read forwards, and ends where its stream is cut."""

    def __init__(self, file: io.BufferedIOBase, size: int) -> None:
        self._file, self._left, self._position = file, size, 0
        self._inflater = zlib.decompressobj()

    def read1(self, size: int = -1, /) -> bytes:
        while not self._inflater.eof:
            data = self._inflater.unconsumed_tail
            if not data:
                data = read_up_to(self._file, min(self._left, _PIECE))[0]
                self._left -= len(data)
            try:
                piece = self._inflater.decompress(data, size if size > 0 else _PIECE)
            except zlib.error as error:
                raise InputError(f"the MATLAB file is damaged: {error}") from None
            self._position += len(piece)
            if piece or not data:
                return piece
        return b""

    def seek(self, offset: int, whence: int = 0, /) -> int:
        while self._position < offset and self.read1(min(offset - self._position, 16 * _PIECE)):
            pass
        return self._position


@contextmanager
def _inflated(source: RawFile, start: int, size: int) -> Iterator[io.BufferedIOBase]:
    with source.open() as file:
        file.seek(start)
        yield _Inflated(file, size)


@dataclass(frozen=True)
class _Dataset(Column):
    """The row or column `line` of a dataset, along its longest `axis`."""

    source: RawFile
    path: str
    axis: int
    line: int

    def chunks(self, warnings: list[str], size: int = CHUNK) -> Iterator[NDArray[Any]]:
        with open_hdf5(self.source, "MATLAB 7.3") as file:
            dataset = file[self.path]
            for start in range(0, self.claimed, size):
                span = slice(start, start + size)
                index = (self.line, span) if self.axis else (span, self.line)
                yield np.atleast_1d(dataset[index[2 - dataset.ndim :]])


class _Hdf5Walk:
    """The same for version 7.3, which stores each matrix transposed."""

    def __init__(self, source: RawFile, file: Any) -> None:
        self._source, self._file, self._seen = source, file, itertools.count(1)

    def columns(self, item: Any, name: str, depth: int) -> Iterator[Column]:
        _check_count(next(self._seen))
        kind = item.attrs.get("MATLAB_class", "")
        kind = kind.decode("latin-1") if isinstance(kind, bytes) else str(kind)
        if depth > _DEEPEST or "MATLAB_empty" in item.attrs or "MATLAB_sparse" in item.attrs:
            return
        if not hasattr(item, "dtype"):
            for member in item:
                if not member.startswith("#"):
                    yield from self.columns(item[member], member, depth + 1)
        elif kind == "cell" and item.size <= 64:
            for number, reference in enumerate(np.ravel(item[()]), 1):
                yield from self.columns(self._file[reference], f"ch{number}", depth + 1)
        elif item.dtype.kind in "iuf" and (not kind or kind.startswith(("double", "single", "int", "uint"))):
            yield from self._lines(item, name)

    def _lines(self, item: Any, name: str) -> Iterator[Column]:
        shape = (1,) * (2 - item.ndim) + item.shape
        if len(shape) == 2 and 0 < min(shape) <= MOST_COLUMNS:
            self._source.check_expansion(item.nbytes)
            axis = int(shape[1] >= shape[0])
            for line in range(min(shape)):
                yield _Dataset(
                    name if min(shape) == 1 else "", max(shape), self._source, item.name, axis, line
                )
