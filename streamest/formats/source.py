"""The bytes of a recording, compressed or not."""

import gzip
import io
import os
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from streamest.errors import InputError, printable

GZIP_MAGIC = b"\x1f\x8b\x08"
HEAD_BYTES = 1 << 16
_MOST_EXPANSION, _ALWAYS_EXPANDED = 100, 1 << 24


class RawFile:
    """A file that can be read any number of times.

    Attributes:
        head: its first bytes, after decompression.
        progress: how far the pass under way has come, from 0 to 1.
        cut_short: the last pass met the end of the file inside a gzip stream.
    """

    def __init__(self, path: Path) -> None:
        if not path.is_file():
            cause = "is not a regular file or a --record folder" if path.exists() else "does not exist"
            raise InputError(cause)
        self.path = path
        with path.open("rb") as file:
            self.compressed = file.read(len(GZIP_MAGIC)) == GZIP_MAGIC
        self.cut_short = False
        self.head = next(self.chunks(HEAD_BYTES), b"")
        self.progress = 0.0

    @contextmanager
    def open(self) -> Iterator[io.BufferedIOBase]:
        """The decompressed content, from its start."""
        try:
            with self.path.open("rb") as file, _Unpacked(fileobj=file) if self.compressed else file as stream:
                yield stream
        except (zlib.error, gzip.BadGzipFile, EOFError) as error:
            raise InputError(f"its gzip compression is damaged ({error})") from None

    def check_expansion(self, size: int) -> None:
        """Refuse a file whose compressed arrays claim `size` bytes, if that is beyond the limit."""
        _check_expansion(size, self.path.stat().st_size)

    def chunks(self, size: int, start: int = 0) -> Iterator[bytes]:
        """The content from byte `start`, in pieces of `size` bytes; the last may be shorter."""
        total = max(self.path.stat().st_size, 1)
        with self.open() as stream, io.FileIO(stream.fileno(), closefd=False) as on_disk:
            stream.seek(start)
            while True:
                data, self.cut_short = read_up_to(stream, size)
                self.progress = min(on_disk.tell() / total, 1.0)
                if data:
                    yield data
                if len(data) < size:
                    return


def _check_expansion(unpacked: int, packed: int) -> None:
    if unpacked > max(_MOST_EXPANSION * packed, _ALWAYS_EXPANDED):
        raise InputError(
            f"expands more than {_MOST_EXPANSION} times, which is the limit: clicks do not compress so well. "
            "If it is a recording after all, unpack it, or save it without compression."
        )


class _Unpacked(gzip.GzipFile):
    """Stops as soon as it has given too many bytes for those that it has taken."""

    def read1(self, size: int = -1) -> bytes:
        data = super().read1(min(size, 1 << 20))
        _check_expansion(super().seek(0, io.SEEK_CUR), os.lseek(self.fileno(), 0, io.SEEK_CUR))
        return data

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        at = super().seek(0, io.SEEK_CUR)
        if whence == io.SEEK_CUR or (whence == io.SEEK_SET and offset < at):
            return super().seek(offset, whence)
        goal = offset if whence == io.SEEK_SET else sys.maxsize
        while at < goal and (piece := self.read1(goal - at)):
            at += len(piece)
        return at if whence == io.SEEK_SET else super().seek(at + offset)


def read_up_to(stream: io.BufferedIOBase, size: int) -> tuple[bytes, bool]:
    """The next `size` bytes or all that are left, and whether a compressed stream broke off."""
    pieces = []
    try:
        while size and (piece := stream.read1(size)):
            pieces.append(piece)
            size -= len(piece)
    except EOFError:
        return b"".join(pieces), True
    return b"".join(pieces), False


@contextmanager
def naming(path: Path, *others: Path) -> Iterator[None]:
    """Decoders give the place and the cause of a fault; this adds the file."""
    shown = partial(printable, keep_spaces=True)
    try:
        yield
    except InputError as error:
        names = (shown(f"{name}{mark}") for name in (path, *others) for mark in f" :{os.sep}")
        named = str(error).startswith(tuple(names))
        raise InputError(str(error) if named else f"{shown(path)}: {error}") from None
    except OSError as error:
        raise InputError(f"{shown(path)}: {error.strerror or error}") from None
