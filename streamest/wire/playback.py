"""Playing a recording as if a device were delivering it."""

import math
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from streamest.clicks.batch import USUAL_TICK, Batch
from streamest.clicks.regroup import cut
from streamest.errors import InputError

_STEP_SECONDS = 0.02
_LONGEST_WAIT_SECONDS = 60.0
_DISORDER_SECONDS = 1e-3


def play(batches: Iterable[Batch], speed: float = math.inf) -> Iterator[Batch]:
    """The batches, each click when its time has come, ending with an `until` just past the last.

    Args:
        batches: a recording. Where it states no tick, 1 ps sets the pace.
        speed: seconds of the recording per second. A jump that would take over a minute is skipped.
    """
    if not speed > 0:
        raise InputError(f"the speed must be above 0; got {speed}")
    last, until = None, None
    for batch in batches if math.isinf(speed) else _paced(batches, speed):
        yield batch
        last = batch
        if batch.gap:
            until = None
        if len(batch):
            until = _just_past(batch, until)
    if last is not None and until is not None and (last.until is None or last.until < until):
        yield replace(last, tags=last.tags[:0], channels=last.channels[:0], until=until, gap=False)


def _just_past(batch: Batch, earlier: int | None) -> int:
    """One more than the highest tag near the last one: not a wild tag, nor one from before a restart."""
    reach = min(int(batch.tags[-1]) + math.ceil(_DISORDER_SECONDS / (batch.tick or USUAL_TICK)), 2**63 - 2)
    until = int(batch.tags.max(where=batch.tags <= reach, initial=-(2**63))) + 1
    return max(until, earlier) if earlier is not None and earlier <= reach else until


def _paced(batches: Iterable[Batch], speed: float) -> Iterator[Batch]:
    due, previous = time.monotonic(), None
    for batch in batches:
        if batch.gap:
            previous = None
        if not len(batch):
            yield batch
            continue
        waits = np.diff(batch.tags, prepend=batch.tags[0] if previous is None else previous)
        seconds = waits * ((batch.tick or USUAL_TICK) / speed)
        seconds[np.abs(seconds) > _LONGEST_WAIT_SECONDS] = 0.0
        times = due + np.cumsum(seconds)
        due, previous = float(times[-1]), batch.tags[-1]
        steps = np.maximum.accumulate(times - times[0]) // _STEP_SECONDS
        done = 0
        for part in cut(batch, (np.flatnonzero(np.diff(steps)) + 1).tolist()):
            done += len(part)
            time.sleep(max(times[done - 1] - time.monotonic(), 0.0))
            yield part
