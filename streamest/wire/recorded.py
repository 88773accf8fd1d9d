"""Reading the folder that `serve --record` writes."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from streamest.clicks.batch import Batch
from streamest.clicks.regroup import coalesce
from streamest.errors import InputError
from streamest.wire import recordings
from streamest.wire.message_file import MessageReader
from streamest.wire.messages import merged_warnings

MAGIC = b"streamest clicks"


def recorded_path(folder: Path, number: int) -> Path:
    """Where the file with this number belongs. The first is number 1."""
    return folder / f"clicks-{number:08d}.stream"


def recorded_number(path: Path) -> int:
    """The number in the name of one of the `recorded_files`."""
    return int(path.stem.removeprefix("clicks-"))


def recorded_files(folder: Path) -> list[Path]:
    """The files of a recorded stream, oldest first."""
    return sorted(folder.glob(f"clicks-{'[0-9]' * 8}.stream"))


def is_recorded(path: Path) -> bool:
    """Whether this is a --record folder, or one of its files under any name."""
    if path.is_dir():
        return bool(recorded_files(path))
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(MAGIC)) == MAGIC


def read_recorded(path: Path, warnings: list[str]) -> Iterator[Batch]:
    """The clicks that the daemon used, gaps included. What is missing or damaged becomes a gap too."""
    return coalesce(_batches(path, warnings))


def _batches(path: Path, warnings: list[str]) -> Iterator[Batch]:
    files = recorded_files(path) if path.is_dir() else [path]
    if not files:
        raise InputError(f"{path} holds no recorded stream (files named clicks-00000001.stream and so on)")
    positions: dict[tuple[str | None, int], int] = {}
    progress: list[recordings.Progress] = []
    said: list[str] = []
    number, memory, used, broken = 0, None, 0, False
    for file in files:
        try:
            reader = MessageReader(file, MAGIC)
        except FileNotFoundError:
            if file == path:
                raise
            continue  # A running daemon has deleted it to keep within its cap.
        number += 1
        if (header := reader.header) is not None:
            if header.number != number or (header.memory == memory and header.used > used):
                warnings.append(f"the stream just before {file.name} is absent, and counts as a gap")
                broken = True
            if memory not in (None, header.memory):
                positions, progress, broken = {}, [], True
            number, memory, used = header
        for message in reader:
            used += 1
            if message.sender_warnings:
                said = merged_warnings(said, message.sender_warnings)
            # A message may be recorded just before a crash, and sent again after it.
            if message.holds_nothing_new:
                continue
            if message.click_index is not None:
                if (new := recordings.unused(progress, message)) is None:
                    continue
                message, broken = new.message, broken and not new.follows
                recordings.advance(progress, message)
            elif message.seq is not None:
                stream = message.stream, message.restarts_seen
                if (last := positions.get(stream)) is not None:
                    if message.seq <= last:
                        continue
                    broken = message.seq > last + 1
                positions[stream] = message.seq
            yield replace(message.batch, gap=True) if broken else message.batch
            broken = False
        if reader.damaged_at is not None:
            warnings.append(
                f"{file.name} is cut short or damaged at byte {reader.damaged_at}; the rest of it is skipped"
            )
            broken = True
    warnings += said
