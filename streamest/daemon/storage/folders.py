"""What the --state and the --record folder share: a lock, room for earlier runs, and failing writes."""

import contextlib
import logging
import os
import sys
import time
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

from streamest.daemon.throttled_log import ThrottledLog
from streamest.errors import InputError

log = logging.getLogger(__name__)

_RETRY_SECONDS = 2.0


@dataclass(frozen=True)
class Disk:
    """How writing to the --state or the --record folder goes. `written_at` is a Unix time."""

    failing: bool = False
    errors: int = 0
    written_at: float | None = None


class Folder:
    """A folder that only this daemon writes to, until it calls `close` or dies.

    Args:
        option: "state" or "record".
    """

    def __init__(self, path: Path, option: str) -> None:
        self.path, self.disk = Path(path), Disk()
        self._option, self._log, self._retry_at = option, ThrottledLog(), 0.0
        self._lock_path = self.path / f"{option}.lock"
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock = self._lock_path.open("ab")
        except OSError as error:
            raise InputError(f"--{option} {path}: cannot write to this folder: {error.strerror}") from None
        if not _try_lock(self._lock.fileno()):
            self._lock.close()
            raise InputError(
                f"--{option} {path}: another daemon is using this folder. Stop it, or give another folder"
            )

    def close(self) -> None:
        self._lock.close()

    def reclaim(self) -> None:
        """Make and lock the folder again if it was deleted. Raises OSError if it cannot be had.

        Its parents are not made: they may be a drive that is no longer there.
        """
        with contextlib.suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(self._lock.fileno()), self._lock_path.stat()):
                return
        self.path.mkdir(exist_ok=True)
        lock = self._lock_path.open("ab")
        if not _try_lock(lock.fileno()):
            lock.close()
            raise OSError("another daemon has taken this folder")
        self._lock.close()
        self._lock = lock
        log.warning("--%s %s was deleted, and has been made again", self._option, self.path)

    @property
    def backing_off(self) -> bool:
        """Whether a write failed so lately that it is too early to try again."""
        return time.monotonic() < self._retry_at

    def succeeded(self) -> None:
        if self.disk.failing:
            log.info("writing to %s works again", self.path)
        self.disk = replace(self.disk, failing=False, written_at=time.time())

    def failed(self, error: OSError) -> None:
        self.disk = replace(self.disk, failing=True, errors=self.disk.errors + 1)
        self._retry_at = time.monotonic() + _RETRY_SECONDS
        cause = error.strerror or error
        self._log.warn(
            "write", f"cannot write to --{self._option} {self.path}: {cause}. The estimate goes on"
        )

    def sync(self) -> None:
        """Make the names of new files survive a loss of power."""
        if sys.platform != "win32":
            descriptor = os.open(self.path, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)

    def earlier_runs(self) -> list[Path]:
        """Oldest first."""
        return sorted(self.path.glob("run-????????T??????Z*"))

    def put_aside(self, files: Iterable[Path]) -> Path | None:
        """Move files, if there are any, into a new folder for an earlier run."""
        if not (files := list(files)):
            return None
        name = time.strftime("run-%Y%m%dT%H%M%SZ", time.gmtime())
        namesakes = sum(run.name.startswith(name) for run in self.earlier_runs())
        run = self.path / (f"{name}-{namesakes + 1}" if namesakes else name)
        run.mkdir()
        for file in files:
            file.rename(run / file.name)
        log.info("moved the %s of the run before to %s", self._option, run)
        return run


def _try_lock(descriptor: int) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    return True
