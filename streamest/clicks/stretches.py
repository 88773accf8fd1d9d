"""Many short batches with gaps between them, such as bursts, held as one so that they cost as one."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from streamest.arrays import Indices
from streamest.clicks.batch import Batch

_SHORT, _MOST_CLICKS = 4096, 1 << 17


@dataclass(frozen=True, eq=False)
class Stretches(Batch):
    """Batches laid end to end. Only an `Intake` knows that a gap lies before each but the first.

    Attributes:
        edges: where each begins, and where the last ends.
    """

    edges: Indices = field(kw_only=True)

    def parts(self, first: int, end: int) -> Iterator[Batch]:
        """Those numbered from `first` up to `end`, as they came."""
        for number, (a, b) in enumerate(itertools.pairwise(self.edges[first : end + 1].tolist()), first):
            yield Batch(
                self.tags[a:b], self.channels[a:b], self.tick, None, self.gap or number > 0, self.period
            )


def gathered(record: Iterable[Batch]) -> Iterator[Batch]:
    """The same record for an `Intake`, with runs of short batches that follow gaps as `Stretches`."""
    run: list[Batch] = []
    edges = [0]
    for batch in record:
        size = len(batch.tags)
        short = batch.gap and size < _SHORT and batch.until is None and size == len(batch.channels)
        if run and not (
            short and edges[-1] < _MOST_CLICKS and batch.tick == run[0].tick and batch.period == run[0].period
        ):
            yield from _joined(run, edges)
            run, edges = [], [0]
        if short:
            run.append(batch)
            edges.append(edges[-1] + size)
        else:
            yield batch
    yield from _joined(run, edges)


def _joined(run: list[Batch], edges: list[int]) -> list[Batch]:
    if len(run) < 3:
        return run
    try:
        tags = np.concatenate([batch.tags for batch in run], dtype=np.int64, casting="safe")
        channels = np.concatenate([batch.channels for batch in run], dtype=np.int32, casting="safe")
    except (TypeError, ValueError):  # The intake converts such batches, or says what is wrong with them.
        return run
    return [Stretches(tags, channels, run[0].tick, None, True, run[0].period, edges=np.array(edges))]
