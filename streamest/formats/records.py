"""What the binary formats share: a header, then records of one size."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamest.arrays import Integers, Mask
from streamest.clicks.batch import Batch
from streamest.errors import InputError

CHUNK = 1 << 17
"""Records, or rows, that are decoded at a time."""


class RecordDecoder(ABC):
    """Turns the bytes of a file into batches, however they are cut.

    Decoding rebinds attributes and mutates none, so that a shallow copy is a decoder of its own.

    Args:
        head: the first bytes of the file, for a format whose variant only its records show.
        path: the finished file, for a format that keeps its settings beside it.

    Attributes:
        tick: seconds per tag unit, once the header is read; `unit` where the format does not say.
        period: seconds between pulses, counted from tag 0, where the format has them.
        notes: warnings that the header gives rise to.
        records: how many records were decoded so far.
    """

    record: np.dtype[Any]
    tick: float | None = None
    period: float | None = None
    notes: tuple[str, ...] = ()
    _claimed: object = None
    """The number of records, if the header has one."""

    def __init__(self, unit: Decimal | None = None, head: bytes = b"", path: Path | None = None) -> None:
        self._head, self._path = head, path
        if self.tick is None and unit:
            self.tick = float(unit)
        self.has_header = False
        self.records = 0
        self._rest = b""
        self._lost = False
        self._losses = 0

    def read_header(self, data: bytes) -> bool:
        """Take more bytes without decoding any record. True once the header is complete."""
        self._rest += data
        if not self.has_header and (size := self._header_size(self._rest)) is not None:
            self.has_header, self._rest = True, self._rest[size:]
        return self.has_header

    def take_rest(self) -> bytes:
        """Give back the bytes that are not decoded yet."""
        rest, self._rest = self._rest, b""
        return rest

    def feed(self, data: bytes) -> list[Batch]:
        """The clicks of the records that `data` completes."""
        if not self.read_header(data):
            return []
        data, count = self._rest, len(self._rest) // self.record.itemsize
        self._rest = data[count * self.record.itemsize :]
        if not count:
            return []
        batches = list(self._decode(np.frombuffer(data, self.record, count)))
        self.records += count
        return batches

    def finish(self, warnings: list[str]) -> list[Batch]:
        """At the end of the file: add what the user should know, and give a gap that no click followed."""
        if not self.has_header:
            raise InputError(f"ends at byte {len(self._rest)}, inside its header")
        warnings += self.doubts() + self._count_doubts()
        if self._rest:
            warnings.append(
                f"the file is truncated: it ends inside record {self.records + 1}. "
                "All whole records were read."
            )
        if not self._lost:
            return []
        return [Batch(np.empty(0, np.int64), np.empty(0, np.int32), self.tick, gap=True, period=self.period)]

    def doubts(self) -> list[str]:
        """Warnings about the records so far."""
        if not self._losses:
            return []
        return [f"the device reported lost events {self._losses} time(s); each counts as a gap"]

    def _count_doubts(self) -> list[str]:
        """Warnings about the length that the header claims for the finished file."""
        claimed = self._claimed
        if claimed is None or claimed == self.records:
            return []
        cause = ", so it may be truncated" if isinstance(claimed, int) and claimed > self.records else ""
        return [
            f"the header counts {claimed!r:.40} records but the file holds {self.records}{cause}. "
            "All of them were read."
        ]

    def _header_size(self, data: bytes) -> int | None:
        """Take in the header and give its size, or None if `data` does not hold all of it yet."""
        return 0

    @abstractmethod
    def _decode(self, records: NDArray[Any]) -> Iterator[Batch]: ...

    def _cut_at_losses(
        self,
        tags: Integers,
        channels: NDArray[np.int32],
        is_click: Mask,
        follows_loss: Mask,
    ) -> Iterator[Batch]:
        """Batches from one entry per record. Reports of loss with no click between them make one gap."""
        edges = [0, *np.flatnonzero(follows_loss).tolist(), len(tags)]
        for number in range(len(edges) - 1):
            if number and not self._lost:
                self._lost = True
                self._losses += 1
            span = slice(edges[number], edges[number + 1])
            keep = is_click[span]
            if keep.any():
                yield Batch(
                    tags[span][keep], channels[span][keep], self.tick, gap=self._lost, period=self.period
                )
                self._lost = False


def mostly_rising(tags: Integers) -> bool:
    """Whether these could be a device's tags, rather than other bytes read as tags."""
    return bool(np.count_nonzero(tags[1:] < tags[:-1]) <= 0.2 * len(tags))
