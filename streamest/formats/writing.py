"""Writing clicks as CSV or .npy."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.lib import format as npy

from streamest.arrays import Integers
from streamest.clicks.batch import Batch
from streamest.errors import InputError
from streamest.formats.records import CHUNK
from streamest.formats.source import naming

_LONGEST_ROW = len(f"{-(2**63)},{-(2**31)}\n")


def _write_csv(file: BinaryIO, batches: Iterable[Batch]) -> int:
    from streamest.formats.text.kernel import format_rows

    file.write(b"tag,channel\n")
    text, count = np.empty(CHUNK * _LONGEST_ROW, np.uint8), 0
    for rows in _rows(batches):
        file.write(text[format_rows(rows, text) :].data)
        count += len(rows)
    return count


def _write_npy(file: BinaryIO, batches: Iterable[Batch]) -> int:
    def write_header(count: int) -> None:  # NumPy pads it, so its size does not depend on the count.
        file.seek(0)
        npy.write_array_header_1_0(file, {"descr": "<i8", "fortran_order": False, "shape": (count, 2)})

    count = 0
    write_header(count)
    for rows in _rows(batches):
        file.write(rows.data)
        count += len(rows)
    write_header(count)
    return count


def _rows(batches: Iterable[Batch]) -> Iterator[Integers]:
    for batch in batches:
        if batch.gap:
            raise InputError("the clicks have a gap, which this format would turn into silence")
        for start in range(0, len(batch), CHUNK):
            span = slice(start, start + CHUNK)
            yield np.stack((batch.tags[span], batch.channels[span].astype(np.int32)), axis=1, dtype="<i8")


def write_clicks(path: str | os.PathLike[str], batches: Iterable[Batch]) -> int:
    """Write tags and channels as .csv or .npy, by the suffix, and return the number of clicks.

    Neither format holds the tick. The file appears only when it is complete.
    """
    path = Path(path)
    writer = {".csv": _write_csv, ".npy": _write_npy}.get(path.suffix.lower())
    if writer is None:
        raise InputError(f"{path}: clicks are written as .csv or .npy; give the file one of these suffixes")
    unfinished = path.with_name(f"{path.name}.{os.getpid()}.part")
    with naming(path):
        file = unfinished.open("wb")
    try:
        with file:
            count = writer(file, batches)
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)
    return count
