"""What a recording says about its timing, with no model: the period, the sync, delays and afterpulses."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from streamest.arrays import Integers
from streamest.clicks.batch import SYNC_INPUT, USUAL_TICK, Batch
from streamest.clicks.durations import duration
from streamest.clicks.pairs import (
    Afterpulsing,
    Delay,
    afterpulsing,
    pulsed_delay,
    shared_dead_time,
    steady_delay,
)
from streamest.clicks.periods import find_period

_KEPT, _MOST_CHANNELS, _FEWEST = 1 << 19, 16, 100


@dataclass(frozen=True)
class TimingHints:
    """Suggestions for an experiment file, in seconds. What the clicks do not show is None, or left out.

    Attributes:
        period: between pulses.
        stated: whether the recording states that period itself.
        sync: the channel that looks like a sync signal.
        rise: where in the period the clicks of the first channel rise, if a sync or the recording fixes that.
        delays: of each channel against the first.
    """

    period: float | None = None
    stated: bool = False
    sync: int | None = None
    rise: float | None = None
    shared_dead_time: float | None = None
    delays: dict[int, Delay] = field(default_factory=dict)
    afterpulsing: dict[int, Afterpulsing] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        """The keys that `inspect --json` prints."""
        return {
            "period_seconds": self.period,
            "sync_channel": self.sync,
            "rise_seconds": self.rise,
            "suggested_shared_dead_time_seconds": self.shared_dead_time,
            "suggested_delay_seconds": {str(c): delay.seconds for c, delay in self.delays.items()},
            "suggested_afterpulsing": {
                str(c): {"chance": found.chance, "time_seconds": found.seconds}
                for c, found in self.afterpulsing.items()
            },
        }

    def lines(self) -> list[str]:
        """The same for people, as lines of an experiment file."""
        lines = []
        if self.period is not None:
            lines += [
                "[pulses]",
                f'period = "{duration(self.period, 8)}"' + "  # as in the file" * self.stated,
            ]
            if not self.stated:
                lines.append('sync = "clicks"' if self.sync is None else f"sync = {self.sync}")
            if self.rise is not None:
                lines.append(f'envelopes.laser = {{ shape = "instant", at = "{duration(self.rise, 4)}" }}')
        if self.shared_dead_time is not None:
            lines += ["[record]", f'shared_dead_time = "{duration(self.shared_dead_time, 3)}"']
        for channel in sorted({*self.delays, *self.afterpulsing}):
            lines += ["[[detectors]]", f"channel = {channel}"]
            if delay := self.delays.get(channel):
                digits = max(1, math.ceil(math.log10(abs(delay.seconds) / delay.error + 1)) + 1)
                doubt = ", or whole periods more or less" * delay.modulo
                lines.append(
                    f'delay = "{duration(delay.seconds, digits)}"  # ± {duration(delay.error, 1)}{doubt}'
                )
            if found := self.afterpulsing.get(channel):
                lines.append(
                    f'afterpulsing = {{ chance = {found.chance:.2g}, time = "{duration(found.seconds, 2)}" }}'
                    + "  # unless the light itself is bunched" * found.alone
                )
        return lines


class _Run(NamedTuple):
    tags: dict[int, list[Integers]]
    tick: float
    period: float | None

    def kept(self, channel: int | None = None) -> int:
        return sum(len(part) for c, parts in self.tags.items() if channel in (c, None) for part in parts)


class TimingSurvey:
    """Keeps each channel's first half million tags, from the stretch between gaps that has the most."""

    def __init__(self) -> None:
        self._best, self._run = _Run({}, USUAL_TICK, None), _Run({}, USUAL_TICK, None)

    def add(self, batch: Batch) -> None:
        run = self._run
        if batch.gap or (batch.tick or run.tick) != run.tick:
            self._best, run = max(self._best, run, key=_Run.kept), run._replace(tags={})
        self._run = run = _Run(run.tags, batch.tick or run.tick, batch.period or run.period)
        for channel in {*run.tags, *np.unique(batch.channels[:4096]).tolist()}:
            room = _KEPT - run.kept(channel)
            if room > 0 and (channel in run.tags or len(run.tags) < _MOST_CHANNELS):
                parts = run.tags.setdefault(channel, [])
                parts.append(batch.tags[batch.channels == channel][:room])
                if len(parts) > 64:
                    parts[:] = [np.concatenate(parts)]

    def hints(self) -> TimingHints:
        run = max(self._run, self._best, key=_Run.kept)
        trains = {c: np.sort(np.concatenate(run.tags[c])) for c in sorted(run.tags) if run.kept(c) >= _FEWEST}
        if not trains:
            return TimingHints(run.period, run.period is not None)
        tick = run.tick
        sync = None if run.period else _sync_among(trains, tick)
        marks = trains.pop(sync) if sync is not None else None
        found = _period_of(trains, tick, run.period) if trains else None
        if found is None and run.period and trains:  # The file may state the period of a divided sync.
            found = _period_of(trains, tick, None)
        stated = run.period is not None and (found is None or abs(found / run.period - 1) < 1e-3)
        period = run.period if stated else found
        if not trains:
            return TimingHints(period, stated, sync)
        origin, first = int(np.median(next(iter(trains.values())))), next(iter(trains))
        times = {c: (tags - origin).astype(float) * tick for c, tags in trains.items()}
        rise, pulses = None, period if found else None
        if pulses and (stated or marks is not None):
            rise = _rise(trains[first], marks, pulses / tick) * tick
        shared, delays = shared_dead_time(list(times.values()), pulses), {}
        for channel in list(times)[1:]:
            pair = times[first], times[channel]
            delay = (
                pulsed_delay(*pair, pulses, shared or 0) if pulses else steady_delay(*pair, shared or 0, tick)
            )
            if delay is not None:
                delays[channel] = delay._replace(error=max(delay.error, tick))
        aligned = {c: t - (delays[c].seconds if c in delays else 0) for c, t in times.items()}
        echoes = {
            c: afterpulsing(own, [t for other, t in aligned.items() if other != c], pulses)
            for c, own in aligned.items()
        }
        delays = {c: delay for c, delay in delays.items() if abs(delay.seconds) > 2 * delay.error}
        return TimingHints(period, stated, sync, rise, shared, delays, {c: e for c, e in echoes.items() if e})


def _period_of(trains: dict[int, Integers], tick: float, near: float | None) -> float | None:
    channels = np.repeat(list(trains), [len(tags) for tags in trains.values()])
    return find_period(np.concatenate(list(trains.values())), channels, tick, near)


def _sync_among(trains: dict[int, Integers], tick: float) -> int | None:
    """A sync is regular; or, if it is filtered, keeps to its grid far better than any other channel."""
    if SYNC_INPUT in trains:
        return SYNC_INPUT
    intervals = {c: np.diff(tags[: 1 << 14]).astype(float) for c, tags in trains.items()}
    for channel, waits in intervals.items():
        low, high = np.quantile(waits, [0.02, 0.6])
        if high - low < 1e-3 * low + 2 + 3e-10 / tick < low / 4 and len(trains) > 1:
            return channel
    if (
        len(trains) < 2
        or (period := _period_of({c: t[: 1 << 14] for c, t in trains.items()}, tick, None)) is None
    ):
        return None
    period /= tick
    spreads = {
        c: float(np.quantile(np.abs(waits - np.rint(waits / period) * period), 0.98)) + 1
        for c, waits in intervals.items()
    }
    best, second = sorted(spreads, key=spreads.__getitem__)[:2]
    return best if spreads[best] < min(spreads[second] / 4, 2 + 2e-10 / tick) else None


def _rise(tags: Integers, marks: Integers | None, period: float) -> float:
    """The phase, in ticks, at which the clicks reach half their peak."""
    if marks is not None:
        inside = tags[(tags >= marks[0]) & (tags <= marks[-1])]
        tags = inside - marks[np.searchsorted(marks, inside, "right") - 1]
    bins = int(np.clip(min(len(tags) / 64, period), 8, 1024))
    counts = np.bincount((tags / period % 1 * bins).astype(np.intp) % bins, minlength=bins)
    backwards = counts[counts.argmax() - np.arange(bins)]
    steps = int((backwards <= (counts.max() + np.median(counts)) / 2).argmax())
    return float((counts.argmax() + 1 - steps) % bins / bins * period)
