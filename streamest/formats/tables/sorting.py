"""Sorting more clicks than memory holds."""

import tempfile
from collections.abc import Iterable, Iterator

import numpy as np

from streamest.arrays import Integers
from streamest.clicks.batch import Batch
from streamest.clicks.regroup import coalesce
from streamest.errors import InputError
from streamest.formats.records import CHUNK

_BLOCK = 2048
_ROW = np.dtype((np.int64, 2))


def sort_on_disk(batches: Iterable[Batch]) -> Iterator[Batch]:
    """The same clicks in order of time, by way of a temporary file of 16 bytes a click.

    Each batch is sorted and stored in blocks. The blocks are then loaded in the order of their first tags:
    no click still on disk can precede the first tag of the next block, so those up to it are released.
    """
    tick = period = None
    index = [np.empty((0, 3), np.int64)]
    with tempfile.TemporaryFile(prefix="streamest-") as spill:
        # Each batch leaves a block in memory while shuffled rows are merged, so small ones are joined.
        for batch in coalesce(batches, CHUNK):
            tick, period = batch.tick, batch.period
            rows = _in_order(np.column_stack((batch.tags, batch.channels)))
            starts = np.arange(0, len(rows), _BLOCK)
            sizes = np.minimum(_BLOCK, len(rows) - starts) * _ROW.itemsize
            index.append(np.column_stack((rows[starts, 0], spill.tell() + starts * _ROW.itemsize, sizes)))
            try:
                spill.write(rows.tobytes())
                spill.flush()
            except OSError as error:
                raise InputError(
                    f"sorting its rows needs 16 bytes a click in {tempfile.gettempdir()}: {error.strerror}. "
                    "Set TMPDIR to a folder with more room."
                ) from None

        blocks = _in_order(np.concatenate(index))
        held = np.empty((0, 2), np.int64)
        step = CHUNK // _BLOCK
        for first in range(0, len(blocks), step):
            loaded = [held]
            for _, offset, size in blocks[first : first + step].tolist():
                spill.seek(offset)
                loaded.append(np.frombuffer(spill.read(size), _ROW))
            held = _in_order(np.concatenate(loaded))
            ready = len(held)
            if first + step < len(blocks):
                ready = int(np.searchsorted(held[:, 0], blocks[first + step, 0], side="right"))
            for start in range(0, ready, 2 * CHUNK):
                part = held[start : min(start + 2 * CHUNK, ready)]
                yield Batch(part[:, 0].copy(), part[:, 1].astype(np.int32), tick, period=period)
            held = held[ready:]


def _in_order(rows: Integers) -> Integers:
    return rows.take(np.lexsort((rows[:, 1], rows[:, 0])), axis=0)
