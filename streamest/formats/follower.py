"""Reading a recording while another program writes it."""

import os
from collections.abc import Iterator
from dataclasses import replace
from decimal import Decimal
from pathlib import Path

from streamest.clicks.batch import Batch
from streamest.errors import InputError
from streamest.formats.detect import DECODERS, detect, format_named
from streamest.formats.records import RecordDecoder
from streamest.formats.source import GZIP_MAGIC, HEAD_BYTES, naming
from streamest.formats.tables.units import parse_unit
from streamest.formats.text.reader import TextDecoder

_POLL_BYTES = 1 << 20
_ENOUGH_TO_RECOGNISE = 64


class Follower:
    """A recording that is still being written, from `follow_clicks`.

    Attributes:
        path: the file, which need not exist yet.
        clicks: how many clicks the file has given since it was begun, the latest batch included.
    """

    def __init__(self, path: Path, format: str | None, unit: Decimal | None) -> None:
        self.path = path
        self._format, self._unit = format, unit
        self._decoder: RecordDecoder | TextDecoder | None = None
        self._offset = self.clicks = 0
        self._tail = b""
        self._restarted = False

    @property
    def warnings(self) -> list[str]:
        """What the user should know about the records so far."""
        return [*self._decoder.notes, *self._decoder.doubts()] if self._decoder else []

    def poll(self) -> Iterator[Batch]:
        """The whole records added since the last call. A file that was begun anew is read after a gap."""
        if not self.path.exists():
            return
        with naming(self.path), self.path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            file.seek(self._offset - len(self._tail))
            if file.read(len(self._tail)) != self._tail:
                self._decoder, self._offset, self._tail, self._restarted = None, 0, b"", True
                self.clicks = 0
            if self._decoder is None:
                file.seek(0)
                self._decoder = self._recognise(file.read(HEAD_BYTES))
            file.seek(self._offset)
            while self._decoder and self._offset < size and (data := file.read(_POLL_BYTES)):
                self._offset += len(data)
                self._tail = (self._tail + data[-256:])[-256:]
                for batch in self._decoder.feed(data):
                    gap, self._restarted = batch.gap or self._restarted, False
                    self.clicks += len(batch)
                    yield replace(batch, gap=gap)

    def _recognise(self, head: bytes) -> RecordDecoder | TextDecoder | None:
        """A decoder, or None while the file is too short to tell."""
        if head.startswith(GZIP_MAGIC):
            raise InputError("is compressed, and cannot be followed while it is written")
        short = len(head) < _ENOUGH_TO_RECOGNISE
        try:
            format = self._format or detect(head, self.path.suffix)
        except InputError:
            if short:
                return None
            raise
        if format == "text":
            return None if short and not self._format and b"\n" not in head else TextDecoder(self._unit)
        if format not in DECODERS:
            raise InputError(f"is {format}; only text, {', '.join(DECODERS)} can be followed while written")
        return DECODERS[format](self._unit, head)


def follow_clicks(
    path: str | os.PathLike[str], *, format: str | None = None, unit: str | None = None
) -> Follower:
    """Follow a growing text or device file from its start. The arguments are those of `open_clicks`."""
    with naming(Path(path)):
        return Follower(Path(path), format and format_named(format), parse_unit(unit) if unit else None)
