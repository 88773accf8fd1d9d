"""What the binary formats share: a header, then records of one size."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from decimal import Decimal
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from streamest.arrays import Integers, Mask
from streamest.clicks.batch import Batch, no_clicks
from streamest.errors import InputError
from streamest.formats.pulsed import SyncClock
from streamest.formats.source import RawFile

CHUNK = 1 << 17
"""Records, or rows, that are decoded at a time."""


class Incomplete(Exception):
    """The bytes end inside the header."""


class Decoded(NamedTuple):
    """The clicks among some records. `losses` has, for each report of lost events, the clicks before it."""

    tags: Integers
    channels: NDArray[np.int32]
    losses: Sequence[int] = ()


def clicks_before(marked: Mask, is_click: Mask) -> list[int]:
    """For each marked record, how many of those before it are clicks."""
    spans = pairwise([0, *np.flatnonzero(marked).tolist()])
    return list(accumulate(int(np.count_nonzero(is_click[start:end])) for start, end in spans))


class RecordDecoder(ABC):
    """Turns the bytes of a file into batches, however they are cut.

    Args:
        head: the first bytes of the file, for a format whose variant only its records show.
        path: the finished file, for a format that keeps its settings beside it.

    Attributes:
        tick: seconds per tag unit, once the header is read; `unit` where the format does not say.
        period: seconds between pulses, counted from tag 0, where the format has them.
        notes: warnings that the header gives rise to.
        header_size: in bytes, once the header is read.
        records: how many records were decoded so far.
    """

    record: np.dtype[Any]
    tick: float | None = None
    period: float | None = None
    notes: tuple[str, ...] = ()
    _clock: SyncClock | None = None
    _claimed: object = None
    """The number of records, if the header has one."""

    def __init__(self, unit: Decimal | None = None, head: bytes = b"", path: Path | None = None) -> None:
        self._head, self._path = head, path
        if self.tick is None and unit:
            self.tick = float(unit)
        self.header_size: int | None = None
        self.records = 0
        self._rest = b""
        self._lost = False
        self._losses = 0

    def read_header(self, data: bytes) -> bool:
        """Take more bytes without decoding any record. True once the header is complete."""
        self._rest += data
        if self.header_size is None:
            try:
                self.header_size = self._take_header(self._rest)
            except Incomplete:
                return False
            self._rest = self._rest[self.header_size :]
        return True

    def at_first_record(self) -> Self:
        """A decoder of its own for a pass, from one that has read only the header.

        The copy is shallow: decoding rebinds attributes, and mutates none but the clock.
        """
        twin = copy.copy(self)
        twin._clock, twin._rest = copy.copy(self._clock), b""
        return twin

    def feed(self, data: bytes) -> list[Batch]:
        """The clicks of the records that `data` completes."""
        if not self.read_header(data):
            return []
        data, count = self._rest, len(self._rest) // self.record.itemsize
        self._rest = data[count * self.record.itemsize :]
        if not count:
            return []
        batches = list(self._cut_at_losses(*self._decode(np.frombuffer(data, self.record, count))))
        self.records += count
        return batches

    def finish(self, warnings: list[str]) -> list[Batch]:
        """At the end of the file: add what the user should know, and give a gap that no click followed."""
        if self.header_size is None:
            raise InputError(f"ends at byte {len(self._rest)}, inside its header")
        warnings += self.doubts() + self._count_doubts()
        if self._rest:
            warnings.append(
                f"the file is truncated: it ends inside record {self.records + 1}. "
                "All whole records were read."
            )
        return [no_clicks(self.tick, gap=True, period=self.period)] if self._lost else []

    def doubts(self) -> list[str]:
        """Warnings about the records so far."""
        lost = f"the device reported lost events {self._losses} time(s); each counts as a gap"
        return ([lost] if self._losses else []) + (self._clock.doubts() if self._clock else [])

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

    def _take_header(self, data: bytes) -> int:
        """Take in the header and give its size. Raises `Incomplete` unless `data` holds all of it."""
        return 0

    @abstractmethod
    def _decode(self, records: NDArray[Any]) -> Decoded: ...

    def _cut_at_losses(
        self, tags: Integers, channels: NDArray[np.int32], losses: Sequence[int]
    ) -> Iterator[Batch]:
        """Reports of loss with no click between them make one gap."""
        for number, (start, end) in enumerate(pairwise([0, *losses, len(tags)])):
            if number and not self._lost:
                self._lost = True
                self._losses += 1
            if start < end:
                yield Batch(
                    tags[start:end], channels[start:end], self.tick, gap=self._lost, period=self.period
                )
                self._lost = False


class BinaryFile:
    """A finished file. Reads the header once, and the records on each pass."""

    def __init__(self, source: RawFile, decoder: type[RecordDecoder], unit: Decimal | None) -> None:
        self._source, self._decoder = source, decoder(unit, source.head, source.path)
        if not any(map(self._decoder.read_header, source.chunks(len(source.head) or 1))):
            self._decoder.finish([])
        self.tick = self._decoder.tick

    def read(self, warnings: list[str]) -> Iterator[Batch]:
        decoder = self._decoder.at_first_record()
        warnings += decoder.notes
        for data in self._source.chunks(CHUNK * decoder.record.itemsize, decoder.header_size or 0):
            yield from decoder.feed(data)
        yield from decoder.finish(warnings)
