"""An append-only file of wire messages: the layout of recorded streams and of the daemon's journal.

All numbers are little-endian. The file starts with 16 magic bytes, a u32 format, the three u64 of a
`FileHeader`, and the u32 CRC-32 of all that. Each entry is a u32 length, the u32 CRC-32 of the message, and
the message.
"""

import contextlib
import os
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from streamest.errors import InputError
from streamest.wire import messages as wire

FORMAT = 1
_HEADER = struct.Struct("<16sIQQQ")
_HEADER_SIZE = _HEADER.size + 4
_ENTRY = struct.Struct("<II")


class FileHeader(NamedTuple):
    """Where a file belongs.

    Attributes:
        number: its number in the folder.
        memory: names the daemon's memory of `seq`. One that starts without a saved state has a new memory.
        used: how many messages that memory had used before the first in this file.
    """

    number: int
    memory: int
    used: int


def _sealed(header: bytes) -> bytes:
    return header + zlib.crc32(header).to_bytes(4, "little")


class MessageWriter:
    """Creates the file and appends to it without buffering, so that a killed process loses nothing."""

    def __init__(self, path: Path, magic: bytes, number: int, memory: int = 0, used: int = 0) -> None:
        self.path = path
        self.size = self.messages = 0
        self._file = path.open("xb", buffering=0)
        try:
            self._write(_sealed(_HEADER.pack(magic, FORMAT, number, memory, used)))
        except OSError:
            self._file.close()
            path.unlink()
            raise

    def append(self, frame: bytes) -> None:
        """Add a message. After an OSError the file ends with the one before, and can only be closed."""
        try:
            self._write(_ENTRY.pack(len(frame), zlib.crc32(frame)) + frame)
        except OSError:
            with contextlib.suppress(OSError):
                self._file.truncate(self.size)
            raise
        self.messages += 1

    def sync(self) -> None:
        os.fsync(self._file.fileno())

    def require_present(self) -> None:
        """Raise an OSError if the file was deleted or replaced. Writing to it would still seem to work."""
        if not os.path.samestat(os.fstat(self._file.fileno()), self.path.stat()):
            raise OSError(f"{self.path.name} was replaced")

    def close(self) -> None:
        with contextlib.suppress(OSError):  # Whoever needs to know that all was written calls `sync`.
            self._file.close()

    def _write(self, data: bytes) -> None:
        rest = memoryview(data)
        while rest:
            rest = rest[self._file.write(rest) :]
        self.size += len(data)


class MessageReader:
    """Gives the messages up to the first damaged one.

    Attributes:
        header: None if it is damaged.
        damaged_at: after iterating, the offset of the first byte that could not be used, if any.
    """

    def __init__(self, path: Path, magic: bytes) -> None:
        self.path = path
        self.header: FileHeader | None = None
        self.damaged_at: int | None = None
        with path.open("rb") as file:
            header = file.read(_HEADER_SIZE)
        if header.startswith(magic) and len(header) == _HEADER_SIZE and header == _sealed(header[:-4]):
            _, version, *fields = _HEADER.unpack_from(header)
            if version != FORMAT:
                raise InputError(f"{path} has format {version}; this release reads format {FORMAT}")
            self.header = FileHeader(*fields)

    def __iter__(self) -> Iterator[wire.Message]:
        if self.header is None:
            self.damaged_at = 0
            return
        with self.path.open("rb") as file:
            offset = file.seek(_HEADER_SIZE)
            while head := file.read(_ENTRY.size):
                length, checksum = _ENTRY.unpack(head.ljust(_ENTRY.size, b"\xff"))
                frame = file.read(length) if length <= wire.MAX_BYTES else b""
                try:
                    message = wire.decode(frame if zlib.crc32(frame) == checksum else b"")
                except wire.BadMessage:
                    self.damaged_at = offset
                    return
                offset = file.tell()
                yield message
