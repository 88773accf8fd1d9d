"""A table whose `burst` column numbers independent stretches, with a gap between each two."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, groupby, islice, pairwise
from operator import itemgetter

import numpy as np

from streamest.arrays import Integers, Mask
from streamest.clicks.batch import Batch
from streamest.clicks.regroup import joined
from streamest.errors import InputError
from streamest.formats.tables.rows import Rows
from streamest.formats.tables.sorting import sort_on_disk

_PIECES_IN_MEMORY = 4


class BurstCutter:
    """Cuts rows where the burst changes, however they come in chunks. Refuses bursts out of order."""

    def __init__(self) -> None:
        self._burst: int | None = None

    def starts(self, rows: Rows) -> Mask:
        """Which rows follow a gap."""
        assert rows.bursts is not None
        bursts = rows.bursts
        before = np.concatenate(([bursts[0] if self._burst is None else self._burst], bursts[:-1]))
        if (wrong := bursts < before).any():
            at = np.argmax(wrong)
            raise InputError(
                f"{rows.place(at)}: burst {bursts[at]} follows burst {before[at]}, so the bursts are out of "
                "order. Sort the rows by burst, then by time, and give each burst a number of its own."
            )
        if bursts[0] < 0:
            raise InputError(
                f"{rows.place(0)}: burst {bursts[0]} is negative, as if it marked clicks outside any burst. "
                "Leave such rows out, and number the bursts from 0 or 1."
            )
        self._burst = int(bursts[-1])
        return np.asarray(bursts != before)

    def cut(self, rows: Rows, tags: Integers, tick: float | None) -> Iterator[Batch]:
        """A batch for each burst among the rows; one for all, where there is no such column."""
        if rows.bursts is None:
            yield Batch(tags, rows.channels, tick)
            return
        starts = self.starts(rows)
        edges = [0, *(np.flatnonzero(starts[1:]) + 1).tolist(), len(tags)]
        for first, end in pairwise(edges):
            yield Batch(tags[first:end], rows.channels[first:end], tick, None, first > 0 or bool(starts[0]))


def survey_bursts(table: Iterable[Rows], places: int, warnings: list[str]) -> bool:
    """Check the order of the bursts. True if some burst's rows are grouped by channel and need sorting."""
    cutter, grouped, restart = BurstCutter(), False, ""
    last: tuple[int, int] | None = None
    for rows in table:
        starts, tags = cutter.starts(rows), rows.shifted(places)
        tag, channel = last or (int(tags[0]), 0)
        back = tags < np.concatenate(([tag], tags[:-1]))
        same_channel = rows.channels == np.concatenate(([channel], rows.channels[:-1]))
        if (wrong := back & same_channel & ~starts).any():
            raise InputError(
                f"{rows.place(np.argmax(wrong))}: time steps back within a burst, so its rows are out of "
                "order. Sort the rows by burst, then by time."
            )
        grouped |= bool((back & ~starts).any())
        if not restart and (back & starts).any():
            restart = rows.place(np.argmax(back & starts))
        last = int(tags[-1]), int(rows.channels[-1])
    if restart:
        warnings.append(
            f"{restart}: a burst begins before the one above it ends. That is harmless if each has a clock "
            "of its own; if the bursts overlap, clicks are counted twice."
        )
    return grouped


def sort_each_burst(batches: Iterable[Batch]) -> Iterator[Batch]:
    """The batches with the clicks between each two gaps in order of time."""

    def numbered() -> Iterator[tuple[int, Batch]]:
        number = 0
        for batch in batches:
            number += batch.gap
            yield number, batch

    for number, group in groupby(numbered(), itemgetter(0)):
        pieces = map(itemgetter(1), group)
        few = list(islice(pieces, _PIECES_IN_MEMORY))
        if len(few) == _PIECES_IN_MEMORY:
            for at, batch in enumerate(sort_on_disk(chain(few, pieces))):
                yield replace(batch, gap=number > 0 and not at)
        else:
            burst = joined(few)
            order = np.lexsort((burst.channels, burst.tags))
            yield replace(burst, tags=burst.tags[order], channels=burst.channels[order])
