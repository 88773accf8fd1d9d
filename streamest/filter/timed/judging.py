"""What a candidate expected of each event, for the goodness of fit.

With jitter, the chance of a longer wait is that of no tag until then, whenever the photons came. Each such
chance costs an integral, so only a sample of a long record is judged.
"""

from dataclasses import replace

import numpy as np

from streamest.arrays import Floats
from streamest.filter.events import BEGIN, KIND, RESTART, SILENCE, Events
from streamest.filter.timed.group import Group

_FIRST, _LEAST, _STRETCH = 8192, 128, 1 << 15


def judged_count(before: int, count: int) -> int:
    """How many to judge of `count` events that follow `before` others: ever fewer, but never none."""
    if before + count <= _FIRST:
        return count
    return min(count, max(_LEAST, _FIRST >> min(before // _STRETCH, 62)))


def judge(group: Group, events: Events, delays: Floats) -> tuple[Floats, Floats]:
    """The survival (N,) and the densities (D, N) of a `Trail`, of events taken as a record of their own.

    The group must take tags for events: those of the clicks are `delays` later. A shared dead time acts in
    the order of the tags, so only in that order is each wait a fair draw.
    """
    events, order = _by_tags(events.alone(), delays)
    values, codes = group.judge(events), events.codes
    clicks = np.flatnonzero(codes < RESTART)
    after = values[:, -1].copy()
    after[clicks] = values[clicks, 1 + codes[clicks]]
    with np.errstate(invalid="ignore", over="ignore"):
        chances = np.exp(values[:, :-1] - np.append(np.nan, after[:-1])[:, None])
    chances[codes >= RESTART, 1:] = 0
    chances[(codes >= RESTART) & (events.waits == 0), 0] = 1
    chances[0] = np.nan
    chances[order] = chances.copy()
    return np.minimum(chances[:, 0], 1), chances[:, 1:].T


def _by_tags(events: Events, delays: Floats) -> tuple[Events, np.ndarray]:
    codes = events.codes
    if not delays.any():
        return events, np.arange(len(events))
    shifts = np.where(codes < BEGIN, delays[codes % KIND], 0)
    times = np.cumsum(events.waits) + shifts
    stretches = np.cumsum(codes >= RESTART)
    order = np.lexsort((times, codes < RESTART, stretches))
    waits = np.maximum(np.diff(times[order], prepend=times[0]), 0)
    waits = np.where((codes[order] >= RESTART) & (codes[order] < SILENCE), 0, waits)
    moved = replace(events[order], waits=waits)
    if moved.clock is not None:
        moved.clock[:, 0] = (moved.clock[:, 0] + shifts[order]) % moved.clock[:, 1] % moved.clock[:, 1]
    return moved, order
