"""Why the rows of a table are out of order, and whether sorting them is the cure."""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from streamest.arrays import Indices, Integers
from streamest.errors import InputError
from streamest.formats.tables.rows import Rows

_MOST_CHANNELS = 4096


def needs_sorting(table: Iterable[Rows], places: int, warnings: list[str]) -> bool:
    """True for rows grouped by channel, reversed or shuffled.

    A few stray rows are left to `reorder`. A clock that starts again is left alone too, because sorting would
    interleave two runs.
    """
    count = switches = behind_any = behind_own = steps_back = 0
    first_step_back = ""
    latest = np.iinfo(np.int64).min
    last_channel = None
    seen: dict[int, tuple[int, int]] = {}  # For each channel: its last tag, and its latest.
    for rows in table:
        tags, channels = rows.shifted(places), rows.channels
        count += len(tags)
        switches += int(np.count_nonzero(np.diff(channels))) + int(last_channel not in (None, channels[0]))
        last_channel = channels[-1]
        behind_any += _behind(tags, latest)
        latest = max(latest, int(tags.max()))
        back = []
        for channel, where in split_by_channel(channels, seen):
            own = tags[where]
            last, own_latest = seen.get(channel, (int(own[0]), int(own[0])))
            back.append(where[own < np.concatenate(([last], own[:-1]))])
            behind_own += _behind(own, own_latest)
            seen[channel] = int(own[-1]), max(own_latest, int(own.max()))
        backwards = np.concatenate(back)
        steps_back += len(backwards)
        if len(backwards) and not first_step_back:
            first_step_back = rows.place(backwards.min())

    if steps_back > max(count / 4, 2):
        warnings.append(
            f"the rows are not in order of time, from {first_step_back} on, and were sorted. If they hold "
            "intervals or a histogram's counts, the result is wrong; of intervals, save the running sum."
        )
        return True
    behind_others = behind_any - behind_own
    # Where no channel ever steps back, even a faint channel's rows in blocks are told from stray ones.
    strays = max(count / (20 if steps_back else 1000), 8)
    grouped = behind_others > 0 and (switches < len(seen) or behind_others > strays)
    if grouped and behind_own > max(count / 10, 4 * steps_back):
        raise InputError(
            f"{first_step_back}: the rows are grouped by channel, and time also starts again within a "
            "channel. Save each run in a file of its own."
        )
    if steps_back:
        warnings.append(
            f"{first_step_back}: time steps back within one channel ({steps_back} time(s) in all)"
        )
    return grouped


def split_by_channel(channels: NDArray[np.int32], known: Iterable[int]) -> Iterator[tuple[int, Indices]]:
    """Each channel with the positions of its clicks. Refuses more, with those `known`, than devices have."""
    short = channels.astype(np.int16)  # NumPy sorts these in linear time.
    order = np.argsort(short if np.array_equal(short, channels) else channels, kind="stable")
    starts = np.flatnonzero(np.diff(channels[order])) + 1
    numbers = channels[order[np.concatenate(([0], starts))]].tolist()
    if len({*numbers, *known}) > _MOST_CHANNELS:
        raise InputError(
            f"has over {_MOST_CHANNELS} different channels: are its columns, or --format, wrong?"
        )
    return zip(numbers, np.split(order, starts), strict=True)


def _behind(tags: Integers, latest: int) -> int:
    return int(np.count_nonzero(tags < np.maximum(np.maximum.accumulate(tags), latest)))
