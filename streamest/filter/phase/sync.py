"""Phases from the tags of a sync channel, which may be divided, filtered or incomplete.

Between two sync tags s and s' lie n = round((s' − s) / p) evenly spaced pulses, where p is the mean period of
the last tenth of a second. Before the first tag and after the last, the pulses go on at that period.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from streamest.arrays import Codes, Floats, Integers
from streamest.clicks.periods import NEAR
from streamest.filter.phase.source import Phases, PhaseSource
from streamest.jit import kernel

# The period is measured once there are so many sync tags and events, or _MOST_HELD of either.
_SYNCS_TO_LOCK, _EVENTS_TO_LOCK, _MOST_HELD = 4096, 1024, 1 << 18
# So few clicks are kept where the sync is lost: they are dark counts, and a gap would hide the dark time.
_FEW = 8
# The kernel's running means: ticks and pulses, whose quotient is p, and the interval between sync tags.
_TICKS, _PULSES, _INTERVAL = range(3)
# Its marks: the last sync tag; whether events since then were given up; tags seen, and those off the grid.
_ANCHOR, _GAVE_UP, _SEEN, _OFF = range(4)


@dataclass(eq=False)
class SyncChannel(PhaseSource):
    """The phase, from sync tags.

    Attributes:
        second: a second, in ticks.
        shortest: a short interval between sync tags, from when the stated period last failed to fit them.
        waiting: the sync tags that are not done with.
    """

    second: float = 1e12
    shortest: float = 0.0
    waiting: Integers = field(default_factory=lambda: np.empty(0, np.int64))
    means: Floats = field(default_factory=lambda: np.zeros(3))
    marks: Integers = field(default_factory=lambda: np.zeros(4, np.int64))

    @property
    def off_grid(self) -> float:
        """The share of the sync tags that did not come a whole number of periods after the last."""
        return int(self.marks[_OFF]) / max(int(self.marks[_SEEN]), 1)

    def settle(
        self, tags: Integers, codes: Codes, syncs: Integers, near: float, final: bool
    ) -> Iterator[Phases]:
        self.waiting = np.concatenate([self.waiting, syncs])
        while not self.locked:
            syncs = self.waiting
            ends = [int(column[_MOST_HELD]) for column in (tags, syncs) if len(column) > _MOST_HELD]
            if len(syncs) > _SYNCS_TO_LOCK and len(tags) > _EVENTS_TO_LOCK:
                ends.append(int(max(syncs[_SYNCS_TO_LOCK], tags[_EVENTS_TO_LOCK])))
            if not (ends or (final and len(tags) + len(syncs))):
                return
            end = min(ends, default=2**63 - 1)
            events, count = (int(np.searchsorted(column, end, "right")) for column in (tags, syncs))
            self._lock(syncs[:count], tags[:events], codes[:events], near)
            if not self.locked:
                yield Phases(np.full(events, np.nan), self.period or near)
                tags, codes, self.waiting = tags[events:], codes[events:], syncs[count:]
        phases, self.means, self.marks = np.empty(len(tags)), self.means.copy(), self.marks.copy()
        events, count = _interpolate(
            tags, self.waiting, self.period, self.second, final, self.means, self.marks, phases
        )
        self.waiting, self.locked = self.waiting[count:].copy(), not final
        yield Phases(phases[:events], self.period)

    def _lock(self, syncs: Integers, tags: Integers, codes: Codes, near: float) -> None:
        """Find the period, near the stated one, that the intervals between sync tags are multiples of."""
        intervals = np.sort(np.diff(syncs[: 4 * _SYNCS_TO_LOCK]).view(np.uint64).astype(float))
        whole = intervals[intervals > near / 4]
        if not len(whole):
            if self.period and len(syncs):
                self.locked, self.marks = True, np.array([syncs[0], 0, *self.marks[_SEEN:]])
            return
        short = float(whole[len(whole) // 16])
        known = self.means[_TICKS] / self.means[_PULSES] if self.period else 0.0
        fits = _fits(whole, short, near)
        if not len(fits):  # That interval may have ended in a stray tag.
            fits = _fits(whole, float(whole[len(whole) // 2]), near)
        if known and np.mean(np.abs(whole - np.rint(whole / known) * known) < _tolerance(known)) > 0.9:
            period = known
        elif len(fits):
            period = _likeliest(fits[fits[:, 1] > fits[:, 1].max() - 0.15, 0], syncs, tags, codes, near)
        else:
            self.failures, self.shortest = self.failures + 1, short
            return
        span = min(float(whole.sum()), max(0.1 * self.second, 16 * float(np.median(whole))))
        if period != known:
            self.means = np.array([span, span / period, whole[: len(whole) - len(whole) // 100].mean()])
        self.period = self.period if self._keeps(period) else period
        self.locked, self.marks = True, np.array([syncs[0], 0, *self.marks[_SEEN:]])


def _fits(intervals: Floats, one: float, near: float) -> Floats:
    """Rows of a period that divides this one interval and most others, and the share that it divides."""
    counts = round(one / near) + np.arange(-1000.0, 1001)
    counts = counts[(counts > 0) & (np.abs(counts * near - one) <= NEAR * one + _tolerance(near))]
    fits = np.array([_refined(intervals, one / count, one) for count in counts]).reshape(-1, 2)
    return fits.compress((np.abs(fits[:, 0] / near - 1) <= 1.02 * NEAR) & (fits[:, 1] > 0.7), axis=0)


def _likeliest(periods: Floats, syncs: Integers, tags: Integers, codes: Codes, near: float) -> float:
    """A sync divided by 1,000 fits 999 pulses as well. The clicks tell, or else the stated period."""
    nearest = int(np.abs(periods - near).argmin())
    if len(periods) == 1 or not len(tags):
        return float(periods[nearest])
    tags, codes = tags[:_SYNCS_TO_LOCK], codes[:_SYNCS_TO_LOCK]
    since = (tags - syncs[np.maximum(np.searchsorted(syncs, tags, "right") - 1, 0)]).astype(float)
    powers = np.zeros(len(periods))
    for lags in (since[codes == code] for code in np.unique(codes)):
        powers += [abs(np.exp(2j * np.pi / period * lags).sum()) ** 2 / len(lags) for period in periods]
    return float(periods[powers.argmax() if powers.max() > powers[nearest] + 20 else nearest])


@kernel()
def _tolerance(period: float) -> float:
    """How far a sync tag may lie from its pulse."""
    return min(0.15 * period + 1, 0.3 * period)


@kernel()
def _refined(intervals: Floats, period: float, weight: float) -> tuple[float, float]:
    """From a guess, through ever longer intervals: the mean period, and the share of them that it fits."""
    ticks, pulses, fitting = weight, np.rint(weight / period), 0
    for interval in intervals:
        count = np.rint(interval / period)
        if count > 0 and abs(interval - count * period) < _tolerance(period):
            ticks, pulses, fitting = ticks + interval, pulses + count, fitting + 1
            period = ticks / pulses
    if ticks > weight:
        period = (ticks - weight) / (pulses - np.rint(weight / period))
    return period, fitting / len(intervals)


@kernel()
def _since(tag: int, earlier: int) -> float:
    """Tags may lie more than 2^63 apart."""
    if tag < earlier:
        return -float(np.uint64(earlier) - np.uint64(tag))
    return float(np.uint64(tag) - np.uint64(earlier))


@kernel()
def _miss(interval: float, period: float) -> float:
    return float(abs(interval - np.rint(interval / period) * period))


@kernel()
def _interpolate(
    tags: Integers,
    syncs: Integers,
    period: float,
    second: float,
    final: bool,
    means: Floats,
    marks: Integers,
    phases: Floats,
) -> tuple[int, int]:
    """Write phases, scaled to `period`. Returns the numbers of events and of sync tags that are done with."""
    i, j, anchor = 0, 0, marks[_ANCHOR]
    while True:
        local, reach = means[_TICKS] / means[_PULSES], max(64 * means[_INTERVAL], 1e-3 * second)
        end = i
        while end < len(tags) and (j == len(syncs) or tags[end] < syncs[j]):
            end += 1
        spacing, lost = local, marks[_GAVE_UP] != 0 or end - i > _MOST_HELD
        if j < len(syncs):
            interval, tolerance = _since(syncs[j], anchor), _tolerance(local)
            count, miss = np.rint(interval / local), _miss(interval, local)
            if interval == 0:
                while i < end:  # Before the first sync tag.
                    lag = _since(tags[i], anchor)
                    phases[i] = np.nan if end > _FEW and -lag > reach else lag % local * (period / local)
                    i += 1
                j += 1
                continue
            stray = count == 0
            if miss > tolerance and not stray:
                # The next tag tells a stray one from a jump of the laser's phase.
                last = end + _MOST_HELD
                crowded = last < len(tags) and (j + 1 == len(syncs) or tags[last] < syncs[j + 1])
                if j + 1 == len(syncs) and not crowded and not final:
                    break
                if j + 1 < len(syncs) and not crowded:
                    stray = _miss(_since(syncs[j + 1], anchor), local) < tolerance
                    stray &= _miss(_since(syncs[j + 1], syncs[j]), local) > tolerance
            marks[_SEEN] += 1
            marks[_OFF] += stray or miss > tolerance
            if stray:
                marks[_GAVE_UP] |= lost
                j += 1
                continue
            sure = miss < (0.02 * local + 2 if interval > reach else max(tolerance, local / 4))
            spacing, lost = interval / count, lost or (end - i > _FEW and not sure)
            if sure and miss < tolerance:
                kept = 1 - min(interval / (0.1 * second), 1 / 16)
                means[_TICKS] = kept * means[_TICKS] + interval
                means[_PULSES] = kept * means[_PULSES] + count
                means[_INTERVAL] += (min(interval, reach) - means[_INTERVAL]) / 256
        elif not (lost or final):
            break
        for k in range(i, end):
            lag = _since(tags[k], anchor)
            beyond = j == len(syncs) and end - i > _FEW and lag > reach
            phases[k] = (
                np.nan if lost or beyond else (lag - np.floor(lag / spacing) * spacing) * (period / spacing)
            )
        i = end
        if j == len(syncs):
            marks[_GAVE_UP] = lost
            break
        anchor, j = syncs[j], j + 1
        marks[_GAVE_UP] = 0
    marks[_ANCHOR] = anchor
    return i, j
