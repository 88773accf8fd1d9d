"""The --state folder: snapshots, and journals of the messages used since.

Journal N holds what followed snapshot N. The two latest snapshots are kept with their journals, so
damage to the latest loses nothing.
"""

import contextlib
import logging
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from pathlib import Path
from typing import NamedTuple

from streamest.daemon.background_task import in_background
from streamest.daemon.storage.folders import Folder
from streamest.daemon.storage.snapshot import Snapshot, read_snapshot, write_snapshot
from streamest.errors import InputError
from streamest.wire.message_file import MessageReader, MessageWriter
from streamest.wire.messages import Message

log = logging.getLogger(__name__)

Positions = dict[str | None, int]

_JOURNAL_MAGIC = b"streamest journl"
_DIGITS = "[0-9]" * 10
# A snapshot is due after this much journal, this much work that a restart would repeat, or this long.
_JOURNAL_BYTES, _WORK_SECONDS, _AGE_SECONDS = 2**27, 10.0, 60.0
_CHECK_SECONDS = 1.0


class _Write(NamedTuple):
    """Work on the disk that is under way: a snapshot, or with no number a sync of the journal."""

    future: Future[None]
    used: int
    positions: Positions
    number: int | None


class Store:
    """For the daemon's loop. Whatever waits for the disk runs in the background, one job at a time.

    Attributes:
        durable: the last `seq` of each stream that would survive a crash or a loss of power.
        durable_used: how many messages had been used by then.
    """

    def __init__(self, folder: Folder, wake: Callable[[], None]) -> None:
        self.folder, self._wake = folder, wake
        self.durable: Positions = {}
        self.durable_used = 0
        self._number = max(map(_number, self._files()), default=0)
        self._good = 0
        self._journal: MessageWriter | None = None
        self._write: _Write | None = None
        self._synced = 0
        self._saved_at = self._checked_at = self._work = 0.0

    def load(self) -> Snapshot | None:
        """The latest snapshot that is whole, or None in a new folder."""
        saves = self._files("state-*")
        for path in reversed(saves):
            if (snapshot := read_snapshot(path)) is not None:
                self._good = _number(path)
                return snapshot
            log.warning("%s is damaged; falling back to the save before it", path)
        if saves or any(any(reader) for reader in self._journals()):
            raise InputError(
                f"--state {self.folder.path}: every save in this folder is damaged or missing. "
                "Restore it from a backup, or pass --new-run to put it aside and start afresh"
            )
        return None

    @property
    def superseded(self) -> bool:
        """Whether a daemon went on after the snapshot that was loaded."""
        return self._number > self._good or bool(self._journals())

    def replay(self, used: int) -> Iterator[Message]:
        """The messages after the loaded snapshot, which had `used` of them, up to the first that is lost."""
        for reader in self._journals():
            if reader.header is not None and reader.header.used == used:
                for message in reader:
                    used += 1
                    yield message
            if reader.damaged_at is not None or reader.header is None:
                log.warning("%s is cut short or damaged at byte %d", reader.path, reader.damaged_at or 0)

    def append(self, frames: list[bytes], work: float) -> None:
        """Journal messages that took `work` seconds to use."""
        self._work += work
        if self._journal is not None:
            try:
                for frame in frames:
                    self._journal.append(frame)
            except OSError as error:
                self.collect(wait=True)
                self._break(error)

    @property
    def due(self) -> bool:
        """Whether to call `save`."""
        if self._write is not None or self.folder.backing_off:
            return False
        if self._journal is None:
            return True
        aged = time.monotonic() - self._saved_at > _AGE_SECONDS and self._journal.messages > 0
        return aged or self._journal.size > _JOURNAL_BYTES or self._work > _WORK_SECONDS

    def save(self, snapshot: Callable[[], Snapshot], used: int, positions: Positions, last: bool) -> None:
        """Begin a snapshot, and unless it is the `last` a journal to follow it."""
        self.collect(wait=True)
        self._number += 1
        self._saved_at, self._work, self._synced = time.monotonic(), 0.0, 0
        old, self._journal, number, keep = self._journal, None, self._number, self._good
        try:
            self.folder.reclaim()
            if not last:
                path = self.folder.path / f"journal-{number:010d}.log"
                self._journal = MessageWriter(path, _JOURNAL_MAGIC, number, used=used)
        except OSError as error:
            self._journal = old
            self._break(error)
            return

        def write() -> None:
            if old is not None:
                old.close()
            write_snapshot(self._snapshot_path(number), snapshot())
            self.folder.sync()
            for path in self._files():
                if _number(path) < keep:
                    path.unlink()

        self._write = _Write(in_background(write, self._wake), used, positions, number)

    def sync(self, used: int, positions: Positions) -> None:
        """Begin to make the journal durable, unless the disk is busy or there is nothing new."""
        journal = self._journal
        if self._write is None and journal is not None and journal.messages > self._synced:
            self._synced = journal.messages

            def write() -> None:
                journal.sync()
                self._require_present(journal)

            self._write = _Write(in_background(write, self._wake), used, positions, None)

    def check(self) -> None:
        """Now and then, see that nobody has deleted the files. If so, a snapshot becomes due."""
        now = time.monotonic()
        if self._write is None and self._journal is not None and now - self._checked_at > _CHECK_SECONDS:
            self._checked_at = now
            try:
                self._require_present(self._journal)
            except OSError as error:
                self._break(error)

    def collect(self, wait: bool = False) -> None:
        """Take note of a write that has ended."""
        write = self._write
        if write is None or not (wait or write.future.done()):
            return
        self._write = None
        try:
            write.future.result()
        except OSError as error:
            journal = self._journal
            self._break(error)
            if write.number is not None and journal is not None:
                with contextlib.suppress(OSError):  # None of it was acknowledged, and room is scarce.
                    journal.path.unlink()
            return
        self.durable, self._good = write.positions, write.number or self._good
        self.durable_used = write.used
        self.folder.succeeded()

    def put_aside(self) -> Path | None:
        """Make the folder as new, keeping its files in a subfolder."""
        self.close()
        self._good = 0
        return self.folder.put_aside(self._files())

    def close(self) -> None:
        self.collect(wait=True)
        self._close_journal()

    def _snapshot_path(self, number: int) -> Path:
        return self.folder.path / f"state-{number:010d}.save"

    def _require_present(self, journal: MessageWriter) -> None:
        journal.require_present()
        self._snapshot_path(self._good).stat()

    def _break(self, error: OSError) -> None:
        """The journal no longer leads from a snapshot to the present. Only a new snapshot mends that."""
        self._close_journal()
        self.folder.failed(error)

    def _close_journal(self) -> None:
        if self._journal is not None:
            self._journal.close()
            self._journal = None

    def _journals(self) -> list[MessageReader]:
        paths = [path for path in self._files("journal-*") if _number(path) >= self._good]
        return [MessageReader(path, _JOURNAL_MAGIC) for path in paths]

    def _files(self, pattern: str = "*") -> list[Path]:
        """Oldest first."""
        folder = self.folder.path
        paths = [*folder.glob(f"state-{_DIGITS}.save"), *folder.glob(f"journal-{_DIGITS}.log")]
        return sorted((path for path in paths if path.match(pattern)), key=_number)


def _number(path: Path) -> int:
    return int(path.stem.rpartition("-")[2])
