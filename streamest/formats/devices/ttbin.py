"""Swabian's closed .ttbin format, through the vendor's own package."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

import numpy as np

from streamest.clicks.batch import Batch
from streamest.errors import InputError
from streamest.formats.devices.swabian import SwabianDecoder
from streamest.formats.records import CHUNK
from streamest.formats.source import RawFile

MAGIC = b"SITT"


class Ttbin:
    """Every event is read, so that overflows and missed events become gaps as in a dump."""

    tick = SwabianDecoder.tick

    def __init__(self, source: RawFile) -> None:
        if source.compressed:
            raise InputError(
                "is a .ttbin compressed with gzip, which the vendor's reader cannot open. Unpack it."
            )
        self._path, self._vendor = source.path, _import_vendor()

    def read(self, warnings: list[str]) -> Iterator[Batch]:
        decoder = SwabianDecoder()
        decoder.read_header(b"")
        with _vendor_errors():
            reader = self._vendor.FileReader(str(self._path))
        while True:
            with _vendor_errors():
                if not reader.hasData():
                    break
                block = reader.getData(CHUNK)
                records = np.zeros(block.size, decoder.record)
                records["type"], records["channel"] = block.getEventTypes(), block.getChannels()
                records["tag"] = block.getTimestamps()
            if not len(records):
                break
            yield from decoder.feed(records.tobytes())
        yield from decoder.finish(warnings)


def _import_vendor() -> ModuleType:
    for name in ("Swabian.TimeTagger", "TimeTagger"):
        try:
            return importlib.import_module(name)
        except (ImportError, OSError):  # The latter is a missing shared library.
            continue
    raise InputError(
        "is in Swabian's closed .ttbin format, which only the vendor's FileReader opens. "
        "Run: pip install Swabian-TimeTagger"
    )


@contextmanager
def _vendor_errors() -> Iterator[None]:
    try:
        yield
    except (RuntimeError, ValueError, TypeError, IndexError, OverflowError) as error:
        raise InputError(f"the vendor's FileReader cannot read it: {str(error)[:200]}") from None
