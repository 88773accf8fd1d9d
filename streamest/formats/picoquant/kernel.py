"""The loop over PicoQuant records."""

import numpy as np
from numpy.typing import NDArray

from streamest.arrays import Integers
from streamest.jit import kernel


@kernel()
def decode(
    records: NDArray[np.uint32],
    picoharp: bool,
    t3: bool,
    wrap: int,
    counted: bool,
    base: int,
    limit: int,
    periods: tuple[int, float, float, int],
    tags: Integers,
    channels: NDArray[np.int32],
) -> tuple[int, int, int]:
    """Fill `tags` and `channels` with the clicks among the records.

    `base` is the sum of the overflows so far, each of `wrap`; if `counted`, one record may stand for many.
    `periods` holds a SyncClock's whole, fraction, step and longest delay. Returns the number of clicks, the
    new base (-1 once it passes `limit`), and the number of delays longer than the sync period.
    """
    whole, fraction, step, longest_delay = periods
    time_mask = (0xFFFF if t3 else 0xFFFFFFF) if picoharp else (0x3FF if t3 else 0x1FFFFFF)
    count = beyond = 0
    delays = np.empty(len(records) if t3 else 0, np.int32)
    # Overflows and clicks alternate unpredictably, so every record is stored and only clicks advance `count`.
    for index in range(len(records)):
        record = int(records[index])
        time = record & time_mask
        if picoharp:
            channel = record >> 28
            delay = (record >> 16) & 0xFFF
            is_click = channel != 15
            is_overflow = (channel == 15) & ((delay if t3 else time & 15) == 0)
        else:
            channel = record >> 25
            delay = (record >> 10) & 0x7FFF
            is_sync = (channel == 64) & (not t3)
            is_click = (channel < 64) | is_sync
            is_overflow = channel == 127
            channel -= 65 * is_sync
        base += is_overflow * wrap * (max(time, 1) if counted else 1)
        if base > limit:
            return count, -1, beyond
        place = np.uint64(count)
        tags[place], channels[place] = base + time, channel
        if t3:
            delays[place] = delay
        count += is_click
    # A loop of its own, which compiles to vectors.
    for index in range(count if t3 else 0):
        tags[index] = tags[index] * whole + int(tags[index] * fraction + delays[index] * step + 0.5)
        beyond += delays[index] > longest_delay
    return count, base, beyond
