"""From clicks as they arrive to clicks in order of time, with their delays taken off.

Every decision depends on the sequence of clicks alone, never on where a batch ends:

- A click is late if its tag is more than `reorder` behind the highest so far, or before an `until`.
- A click that leaps ahead by more than `reorder` is wild if those that follow carry on from before the leap.
  It counts as late, and they do not.
- A long run of late clicks that steps back on its own channel is a clock that restarted: a gap.
"""

import copy
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamest.arrays import Integers
from streamest.clicks.batch import SYNC_INPUT
from streamest.jit import kernel

Detectors = NDArray[np.int16]

EARLIEST, LATEST = -(2**63), 2**63 - 1
# How many followers judge a leap, and how many late clicks in a row make a restart.
_WITNESSES, _RESTART_RUN = 16, 256
_MOST_HELD, _MOST_STRANGERS = 1 << 21, 8
# The kernel's marks. After a restart, RESUME is the old clock's highest tag. WILD is the last wild one.
_HIGH, _PROMISED, _UNTIL, _RESUME, _FIRST, _TAKEN, _WILD, _LAST = range(8)
_DONE, _RESTARTED = 0, 1


class Ordered(NamedTuple):
    """Clicks in order, as indices of detectors. With `restart`, the clock broke off after them."""

    tags: Integers
    detectors: Detectors
    restart: bool = False


class Orderer:
    """One run of a clock. Delays and `reorder` are in ticks.

    Attributes:
        counts: clicks on unknown channels, late clicks, how many of the late ones were wild, and sync tags.
        strangers: the first few unknown channel numbers, with their clicks.
    """

    def __init__(
        self,
        channels: Sequence[int],
        delays: Sequence[int],
        reorder: int,
        detectors: int | None = None,
        ignored: int = SYNC_INPUT,
    ) -> None:
        """A channel after the first `detectors` is a sync. So are `ignored` and −1, which end here."""
        self._clicking, self._ignored = len(channels) if detectors is None else detectors, ignored
        self._channels = np.array(channels, np.int64)
        self._delays = np.array([min(max(delay, -(2**56)), 2**56) for delay in delays], np.int64)
        self._reorder = min(reorder, 2**60)
        self.counts = np.zeros(4, np.int64)
        self.strangers: dict[int, int] = {}
        self._marks = np.full(_LAST + len(channels), EARLIEST)
        self._undecided = Ordered(np.empty(0, np.int64), np.empty(0, np.int16))
        self._tags, self._detectors = self._undecided[:2]
        self._start = self._end = 0

    @property
    def watched(self) -> int:
        """The time before which an `until` has vouched for every detector."""
        return max(int(self._marks[_UNTIL]) - int(self._delays.max()), EARLIEST)

    @property
    def settled(self) -> int:
        """The time before which no click can come any more."""
        floor = max(int(self._marks[_HIGH]) - self._reorder, int(self._marks[_PROMISED]))
        return min(max(floor - int(self._delays.max()), EARLIEST), LATEST)

    def push(self, tags: Integers, channels: NDArray[np.int32], until: int | None) -> Iterator[Ordered]:
        """Take clicks in, and give those that no later one can precede."""
        waiting = len(self._undecided.tags)
        known, detectors = np.empty(waiting + len(tags), np.int64), np.empty(waiting + len(tags), np.int16)
        known[:waiting], detectors[:waiting] = self._undecided[:2]
        count = waiting + _recognise(tags, channels, self._channels, known[waiting:], detectors[waiting:])
        if len(self._channels) > self._clicking:
            self.counts[3] += np.count_nonzero(detectors[waiting:count] == self._clicking)
        if count < len(known):
            self._count_strangers(channels)
        self._undecided = Ordered(known[:count], detectors[:count])
        yield from self._decide(EARLIEST if until is None else until, final=False)
        # A sender may have taken its `until` from a wild tag.
        if until is not None and not self._marks[_HIGH] < self._marks[_WILD] <= until:
            self._marks[_UNTIL] = max(self._marks[_UNTIL], until)
            if not len(self._undecided.tags):
                self._marks[_PROMISED] = self._marks[_UNTIL]
        if self._end - self._start > _MOST_HELD:
            oldest_kept = int(self._tags[self._end - _MOST_HELD]) + int(self._delays.max())
            self._marks[_PROMISED] = max(self._marks[_PROMISED], oldest_kept)
        yield self._release(int(np.searchsorted(self._tags[self._start : self._end], self.settled)))

    def flush(self) -> Iterator[Ordered]:
        """Give all that is held: nothing more will come."""
        yield from self._decide(EARLIEST, final=True)
        yield self._release(self._end - self._start)

    def copy(self) -> "Orderer":
        twin = copy.copy(self)
        twin.load(self.state())
        return twin

    def state(self) -> dict[str, NDArray[np.integer]]:
        return {
            "counts": self.counts.copy(),
            "strangers": np.array(list(self.strangers), np.int64),
            "stranger_clicks": np.array(list(self.strangers.values()), np.int64),
            "marks": self._marks.copy(),
            "undecided_tags": self._undecided.tags,
            "undecided_detectors": self._undecided.detectors,
            "tags": self._tags[self._start : self._end].copy(),
            "detectors": self._detectors[self._start : self._end].copy(),
        }

    def load(self, state: dict[str, NDArray[np.integer]]) -> None:
        # Format 1 counted neither sync tags nor each stranger's clicks.
        self.counts = np.append(state["counts"], 0)[:4].astype(np.int64)
        clicks = state.get("stranger_clicks", 0 * state["strangers"])
        self._marks = state["marks"].astype(np.int64)
        self.strangers = dict(zip(state["strangers"].tolist(), clicks.tolist(), strict=True))
        self._undecided = Ordered(
            state["undecided_tags"].astype(np.int64), state["undecided_detectors"].astype(np.int16)
        )
        self._tags, self._detectors = state["tags"].astype(np.int64), state["detectors"].astype(np.int16)
        self._start, self._end = 0, len(self._tags)

    def _count_strangers(self, channels: NDArray[np.int32]) -> None:
        table = np.zeros((_MOST_STRANGERS, 2), np.int64)
        table[: len(self.strangers)] = np.reshape(list(self.strangers.items()), (-1, 2))
        count = _count_others(
            channels, self._channels, self._ignored, table, len(self.strangers), self.counts
        )
        self.strangers = dict(table[:count].tolist())

    def _decide(self, until: int, final: bool) -> Iterator[Ordered]:
        while len(self._undecided.tags):
            tags, detectors, _ = self._undecided
            self._reserve(len(tags))
            held = slice(self._start, None)
            outcome, used, length, disorder = _judge(
                tags, detectors, self._delays, self._clicking, self._reorder, until, final, self._marks,
                self.counts, self._tags[held], self._detectors[held], self._end - self._start,
            )  # fmt: skip
            self._end = self._start + length
            self._undecided = Ordered(tags[used:].copy(), detectors[used:].copy())
            if disorder < length:
                self._sort_from(self._start + disorder)
            if outcome == _DONE:
                return
            yield self._release(length)._replace(restart=True)

    def _sort_from(self, index: int) -> None:
        earliest = self._tags[index : self._end].min()
        part = slice(self._start + int(np.searchsorted(self._tags[self._start : index], earliest)), self._end)
        order = np.argsort(self._tags[part], kind="stable")
        self._tags[part], self._detectors[part] = self._tags[part][order], self._detectors[part][order]

    def _reserve(self, extra: int) -> None:
        if self._end + extra <= len(self._tags):
            return
        length, held = self._end - self._start, slice(self._start, self._end)
        tags, detectors = self._tags, self._detectors
        if 2 * (length + extra) > len(tags):
            size = 3 * (length + extra)
            tags, detectors = np.empty(size, np.int64), np.empty(size, np.int16)
        tags[:length], detectors[:length] = self._tags[held], self._detectors[held]
        self._tags, self._detectors, self._start, self._end = tags, detectors, 0, length

    def _release(self, count: int) -> Ordered:
        """A view, good until the next click is taken in."""
        part = slice(self._start, self._start + count)
        self._start += count
        return Ordered(self._tags[part], self._detectors[part])


@kernel()
def _recognise(
    tags: Integers, channels: NDArray[np.int32], known: Integers, kept: Integers, detectors: Detectors
) -> int:
    count = 0
    for i in range(len(tags)):
        detector = -1
        for d in range(len(known)):
            detector += (d + 1) * (known[d] == channels[i])
        kept[np.uint64(count)], detectors[np.uint64(count)] = tags[i], detector
        count += detector >= 0
    return count


@kernel()
def _count_others(
    channels: NDArray[np.int32], known: Integers, ignored: int, table: Integers, rows: int, counts: Integers
) -> int:
    """Count the tags of other channels, in rows of a channel and its count while there is room."""
    for channel in channels:
        is_known = False
        for other in known:
            is_known |= other == channel
        if is_known:
            continue
        if channel in (ignored, SYNC_INPUT):
            counts[3] += 1
            continue
        counts[0] += 1
        row = 0
        while row < rows and table[row, 0] != channel:
            row += 1
        if row < len(table):
            table[row, 0], rows = channel, max(rows, row + 1)
            table[row, 1] += 1
    return rows


@kernel()
def _judge(
    tags: Integers,
    detectors: Detectors,
    delays: Integers,
    clicking: int,
    reorder: int,
    until: int,
    final: bool,
    marks: Integers,
    counts: Integers,
    held: Integers,
    held_detectors: Detectors,
    length: int,
) -> tuple[int, int, int, int]:
    """Add clicks to `held`. Returns why it stopped, the clicks used, the new length and the sorted length."""
    margin = 0
    for delay in delays:
        margin = max(margin, abs(delay))
    lowest, highest = EARLIEST + reorder + margin + 1, LATEST - margin
    high, promised, taken = marks[_HIGH], marks[_PROMISED], max(marks[_TAKEN], 0)
    vouched = max(until, marks[_UNTIL])
    outcome, disorder, i = _DONE, LATEST, 0
    while i < len(tags):
        tag, detector = min(max(tags[np.uint64(i)], lowest), highest), np.uint64(detectors[np.uint64(i)])
        floor = max(max(high, lowest) - reorder, promised)
        if tag < floor:
            if tag < promised or tag < marks[np.uint64(_LAST) + detector]:
                run = 1
                while run < _RESTART_RUN and i + run < len(tags) and tags[i + run] < floor:
                    run += 1
                if run == _RESTART_RUN:
                    outcome = _RESTARTED
                    break
                if i + run == len(tags) and not final:
                    break
            counts[1] += detectors[i] < clicking
            i += 1
            continue
        if tag - reorder > high:
            followers = min(_WITNESSES, len(tags) - 1 - i)
            # The leap, in mean waits. Even an `until` does not vouch for a very long one.
            leap = (float(tag) - float(high)) * taken / (float(high) - float(marks[_FIRST]) + 1)
            if followers < _WITNESSES and not final and (tag >= vouched or (taken > 1 and leap > 1000)):
                break
            wild = followers > 0
            for j in range(i + 1 + followers // 2, i + 1 + followers):
                wild = wild and floor <= tags[j] < tag - reorder
            if wild:
                counts[1] += detectors[i] < clicking
                counts[2] += detectors[i] < clicking
                marks[_WILD] = tag
                if marks[_UNTIL] >= tag:
                    marks[_UNTIL] = promised
                i += 1
                continue
            if taken == 0:
                marks[_FIRST] = tag
            # What looked like a restart may have been a stretch of old clicks: now the clock goes on.
            if leap > 30 and high < marks[_RESUME] <= tag + reorder:
                high, outcome = EARLIEST, _RESTARTED
                break
        high = max(high, tag)
        marks[np.uint64(_LAST) + detector] = tag
        time, place = tag - delays[detector], length
        while place > 0 and held[np.uint64(place - 1)] > time and disorder == LATEST:
            if length - place == 24:
                disorder = place
                break
            held[place], held_detectors[place] = held[place - 1], held_detectors[place - 1]
            place -= 1
        held[np.uint64(place)], held_detectors[np.uint64(place)] = time, detector
        length, taken, i = length + 1, taken + 1, i + 1
    marks[_HIGH], marks[_TAKEN] = high, taken
    if outcome == _RESTARTED:
        marks[:] = EARLIEST
        marks[_RESUME] = high
    return outcome, i, length, min(disorder, length)
