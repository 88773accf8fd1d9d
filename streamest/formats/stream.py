"""What `serve --record` wrote, as a recording."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from pathlib import Path

from streamest.clicks.batch import BYTES_PER_CLICK, Batch
from streamest.errors import InputError
from streamest.formats.doubts import Doubt
from streamest.wire.messages import split_warning
from streamest.wire.recorded import is_recorded, read_recorded, recorded_files


class RecordedStream:
    """A --record folder, or one of its files.

    Attributes:
        tick: that of the first message. A later one may bring another after a gap.
        progress: how far the pass under way has come, from 0 to 1.
    """

    cut_short = False

    def __init__(self, path: Path, unit: Decimal | None) -> None:
        if not is_recorded(path):
            raise InputError("is not what serve --record writes" if path.exists() else "does not exist")
        self._path = path
        self._unit = float(unit) if unit else None
        self.progress = 0.0
        first = next(read_recorded(path, []), None)
        self.tick = self._unit if first is None else first.tick or self._unit

    def read(self, warnings: list[str]) -> Iterator[Batch]:
        size = done = 0
        for file in recorded_files(self._path) if self._path.is_dir() else [self._path]:
            with suppress(FileNotFoundError):  # A running daemon deletes its oldest files.
                size += file.stat().st_size
        for batch in read_recorded(self._path, warnings):
            done += BYTES_PER_CLICK * len(batch)
            self.progress = done / max(size, done, 1)
            yield batch if batch.tick or not self._unit else replace(batch, tick=self._unit)
        kinds = {kind.code: kind for kind in Doubt.__subclasses__()}
        for place, (code, text) in enumerate(map(split_warning, warnings)):
            if code is not None:
                warnings[place] = kinds.get(code, Doubt)(f"the sender warns: {text}")
