"""Opening an HDF5 file, for the formats that are built on it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from streamest.errors import InputError, import_extra
from streamest.formats.source import RawFile

MAGIC = b"\x89HDF\r\n\x1a\n"
# What h5py raises on a damaged file, or on one that has something else where a group or an array belongs.
_FAULTS = (
    OSError,
    LookupError,
    RuntimeError,
    TypeError,
    ValueError,
    AttributeError,
    OverflowError,
    MemoryError,
)


@contextmanager
def open_hdf5(source: RawFile, format: str) -> Iterator[Any]:
    """The file, with every fault met while reading it turned into an InputError."""
    if source.compressed:
        raise InputError(f"is {format} compressed with gzip, which cannot be read in place. Unpack it.")
    h5py = import_extra("h5py", "hdf5", f"reading {format}")
    try:
        with h5py.File(source.path, "r") as file:
            yield file
    except InputError:
        raise
    except _FAULTS as error:
        raise InputError(f"cannot be read as {format}: {str(error)[:200]!a}") from None
