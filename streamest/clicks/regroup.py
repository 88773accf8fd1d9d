"""Joining and cutting batches without changing the record that they make."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from streamest.clicks.batch import Batch


def coalesce(batches: Iterable[Batch], clicks: int = 2**16) -> Iterator[Batch]:
    """The same record, in batches that stop growing at `clicks` clicks."""
    group: list[Batch] = []
    size, until = 0, None
    for batch in batches:
        if group and (size >= clicks or not _continues(batch, group[0], until)):
            yield joined(group, until)
            group, size, until = [], 0, None
        group.append(batch)
        size += max(len(batch), 1)
        until = until if batch.until is None else batch.until
    if group:
        yield joined(group, until)


def _continues(batch: Batch, first: Batch, until: int | None) -> bool:
    """Whether it is all the same if an earlier `until` comes after this batch, and not before it."""
    if batch.gap or (batch.tick, batch.period) != (first.tick, first.period):
        return False
    if until is None:
        return True
    return (batch.until is None or batch.until >= until) and (not len(batch) or batch.tags.min() >= until)


def joined(group: list[Batch], until: int | None = None) -> Batch:
    """Batches of one clock, with no gap between them, as one."""
    if len(group) == 1:
        return group[0]
    tags = np.concatenate([batch.tags for batch in group])
    channels = np.concatenate([batch.channels for batch in group])
    return replace(group[0], tags=tags, channels=channels, until=until)


def cut(batch: Batch, ends: Iterable[int]) -> Iterator[Batch]:
    """The same record, in views that end at these indices and at the batch's own end."""
    start = 0
    for end in ends:
        if start < end < len(batch):
            tags, channels = batch.tags[start:end], batch.channels[start:end]
            yield replace(batch, tags=tags, channels=channels, until=None, gap=batch.gap and not start)
            start = end
    yield replace(
        batch, tags=batch.tags[start:], channels=batch.channels[start:], gap=batch.gap and not start
    )
