"""The --record folder: the stream as it was used, in rotating files within a size limit."""

import contextlib
from collections import deque
from pathlib import Path

from streamest.daemon.storage.folders import Folder
from streamest.wire.message_file import MessageWriter
from streamest.wire.recorded import MAGIC, recorded_files, recorded_number, recorded_path

_LARGEST_FILE = 2**26
_OVERHEAD = 64


class Recorder:
    """Keeps within `limit` bytes by deleting the oldest files, those of earlier runs first."""

    def __init__(self, folder: Folder, limit: int) -> None:
        self.folder, self._limit = folder, limit
        self._file_size = min(limit // 8, _LARGEST_FILE)
        self._writer: MessageWriter | None = None
        self._survey()

    def append(self, frames: list[bytes], memory: int, used: int) -> None:
        """Add messages, which follow `used` others. By that count a reader sees what was not written."""
        if self.folder.backing_off:
            return
        try:
            if self._writer is not None:
                self._writer.require_present()
            for index, frame in enumerate(frames, used):
                self._writer_with_room(len(frame) + _OVERHEAD, memory, index).append(frame)
        except OSError as error:
            self.close()
            self.folder.failed(error)
        else:
            self.folder.succeeded()

    def put_aside(self) -> Path | None:
        """Make the folder as new, keeping its files in a subfolder."""
        self.close()
        try:
            return self.folder.put_aside(recorded_files(self.folder.path))
        finally:
            self._survey()

    def close(self) -> None:
        writer, self._writer = self._writer, None
        if writer is None:
            return
        writer.close()
        if writer.messages:
            self._files.append((writer.path, writer.size))
            self._size += writer.size
        else:
            with contextlib.suppress(OSError):
                writer.path.unlink()
                self._number -= 1

    def _survey(self) -> None:
        paths = [path for run in self.folder.earlier_runs() for path in recorded_files(run)]
        current = recorded_files(self.folder.path)
        self._files = deque((path, path.stat().st_size) for path in paths + current)
        self._size = sum(size for _, size in self._files)
        self._number = recorded_number(current[-1]) if current else 0

    def _writer_with_room(self, size: int, memory: int, used: int) -> MessageWriter:
        if self._writer is not None and self._writer.size + size > self._file_size:
            self.close()
        while self._files and self._size + (self._writer.size if self._writer else 0) + size > self._limit:
            path, freed = self._files[0]
            path.unlink(missing_ok=True)
            self._files.popleft()
            self._size -= freed
        if self._writer is None:
            self.folder.reclaim()
            path = recorded_path(self.folder.path, self._number + 1)
            self._writer = MessageWriter(path, MAGIC, self._number + 1, memory, used)
            self._number += 1
        return self._writer
