"""What a recording holds, from one pass: counts, rates, shortest intervals, dead times and timing."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from decimal import ROUND_FLOOR, Context
from typing import Any

import numpy as np

from streamest.arrays import Integers
from streamest.clicks.batch import SYNC_INPUT, USUAL_TICK, Batch
from streamest.clicks.timing_survey import TimingHints, TimingSurvey
from streamest.errors import InputError
from streamest.formats.doubts import Doubt
from streamest.formats.recording import Recording
from streamest.formats.tables.disorder import split_by_channel

_INTERVALS_KEPT = 64
_MOST_STRAYS = 8
_EDGE_BY_CHANCE = 3e-4


@dataclass(frozen=True)
class ChannelSummary:
    """One channel. Times are in seconds, and None stands for what the clicks cannot tell.

    Attributes:
        rate: clicks per second of the recording, gaps left out.
        dead_time: where the intervals begin, rounded down, if they begin at a sharp edge.
    """

    clicks: int
    rate: float | None
    shortest_interval: float | None
    dead_time: float | None


@dataclass(frozen=True)
class Summary:
    """A recording, from `summarise`.

    Attributes:
        tick: seconds per tag unit; None where the file does not say, and 1 ps was assumed.
        duration: seconds from the first click to the last, summed over the runs of the clock.
        timing: the period, the sync, the delays and the afterpulses that the clicks show.
    """

    format: str
    tick: float | None
    duration: float
    gaps: int
    channels: dict[int, ChannelSummary]
    warnings: tuple[str, ...]
    timing: TimingHints = field(default_factory=TimingHints)

    @property
    def clicks(self) -> int:
        """The clicks of all channels."""
        return sum(channel.clicks for channel in self.channels.values())

    def to_dict(self) -> dict[str, Any]:
        """What `inspect --json` prints."""

        def by_channel(name: str) -> dict[str, Any]:
            return {str(number): getattr(channel, name) for number, channel in self.channels.items()}

        return {
            "format": self.format,
            "clicks": self.clicks,
            "channels": by_channel("clicks"),
            "duration_seconds": self.duration,
            "warnings": list(self.warnings),
            "gaps": self.gaps,
            "tick_seconds": self.tick or USUAL_TICK,
            "tick_assumed": self.tick is None,
            "rates_per_second": by_channel("rate"),
            "shortest_interval_seconds": by_channel("shortest_interval"),
            "suggested_dead_time_seconds": by_channel("dead_time"),
            **self.timing.to_dict(),
        }


def summarise(recording: Recording, batches: Iterable[Batch] | None = None) -> Summary:
    """Describe a recording in bounded memory. `batches` may wrap its iteration, to show progress."""
    channels: dict[int, _Channel] = {}
    clock = _Clock()
    gaps, period, survey = 0, None, TimingSurvey()
    for batch in recording if batches is None else batches:
        gaps, period = gaps + batch.gap, batch.period or period
        survey.add(batch)
        tick = batch.tick or clock.tick
        if batch.gap or tick != clock.tick:
            clock.interrupt(tick)
            for channel in channels.values():
                channel.last = None
        if not len(batch):
            continue
        clock.add(batch.tags)
        try:
            parts = split_by_channel(batch.channels, channels)
        except InputError as error:
            raise InputError(f"{recording.path}: {error}") from None
        for number, where in parts:
            channels.setdefault(number, _Channel()).add(batch.tags[where], tick)
    clock.interrupt(clock.tick)

    clicks = sum(channel.clicks for channel in channels.values())
    warnings = list(recording.warnings)
    if not clicks:
        warnings.append("the recording holds no clicks")
    elif clicks > 100 and clock.longest_silence > 0.9 * clock.watched > 0:
        warnings.append(
            f"one silence of {clock.longest_silence:.4g} s makes up most of the duration, and lowers the "
            "rates: the emitter went dark, the recording was paused, or a tag is wrong"
        )
    # Times that the file itself gives reason to doubt would suggest nonsense.
    sound = not any(code == Doubt.code for code, _ in recording.findings)
    timing = survey.hints() if sound else TimingHints(period, stated=period is not None)
    syncs = (timing.sync, SYNC_INPUT if recording.format in ("ptu", "ht2") else None)
    described = {
        number: ChannelSummary(
            clicks=channel.clicks,
            rate=channel.clicks / clock.watched if clock.watched else None,
            shortest_interval=channel.shortest if math.isfinite(channel.shortest) else None,
            dead_time=None if number in syncs else channel.dead_time(clock.tick),
        )
        for number, channel in sorted(channels.items())
    }
    return Summary(recording.format, recording.tick, clock.duration, gaps, described, tuple(warnings), timing)


class _Clock:
    """Adds up the stretches between gaps: `watched` without the gaps, `duration` with them."""

    def __init__(self) -> None:
        self.tick = USUAL_TICK
        self.watched = self.duration = self.longest_silence = 0.0
        self._stretch: tuple[int, int] | None = None
        self._previous_end: int | None = None

    def add(self, tags: Integers) -> None:
        first, last = self._stretch or (int(tags[0]), int(tags[0]))
        frontier = np.maximum(np.maximum.accumulate(tags), last)
        step = max(int(frontier[0]) - last, int(np.diff(frontier).view(np.uint64).max(initial=0)))
        self.longest_silence = max(self.longest_silence, step * self.tick)
        self._stretch = min(first, int(tags.min())), int(frontier[-1])

    def interrupt(self, tick: float) -> None:
        """End the stretch under way. The next has this tick."""
        if self._stretch:
            first, last = self._stretch
            # The length of a gap is known only if the clock ran on through it.
            since = first if self._previous_end is None else min(self._previous_end, first)
            self.watched += (last - first) * self.tick
            self.duration += (last - since) * self.tick
            self._stretch, self._previous_end = None, last
        if tick != self.tick:
            self.tick, self._previous_end = tick, None


class _Channel:
    """Keeps a channel's count and its shortest intervals, in seconds."""

    def __init__(self) -> None:
        self.clicks = 0
        self.last: int | None = None
        self.shortest = math.inf
        self._backwards = 0
        self._kept = np.empty(0)

    def add(self, tags: Integers, tick: float) -> None:
        self.clicks += len(tags)
        if self.last is not None:
            tags = np.concatenate(([self.last], tags))
        self.last = int(tags[-1])
        forwards = tags[1:] >= tags[:-1]
        self._backwards += len(forwards) - int(np.count_nonzero(forwards))
        intervals = np.diff(tags).view(np.uint64)[forwards] * tick
        self.shortest = min(self.shortest, float(intervals.min(initial=math.inf)))
        limit = self._kept[-1] if len(self._kept) == _INTERVALS_KEPT else math.inf
        shorter = intervals[(intervals > 0) & (intervals < limit)]
        self._kept = np.sort(np.concatenate((self._kept, shorter)))[:_INTERVALS_KEPT]

    def dead_time(self, tick: float) -> float | None:
        """The edge below which there are no intervals, to two digits, unless antibunching could explain it.

        An antibunched emitter's intervals thin out as τ² at most. Given the k-th shortest, τ_k, the chance
        that the shortest is then as long as τ_1 is (1 - (τ_1 / τ_k)³)^(k - 1).
        """
        kept = self._kept
        if len(kept) < 2 * _MOST_STRAYS or self._backwards > 0.01 * self.clicks:
            return None
        strays = np.count_nonzero(kept[:_MOST_STRAYS] < kept[_MOST_STRAYS] / 2)
        if strays <= self.clicks // 10_000:  # A long recording has a glitch or two.
            kept = kept[strays:]
        chance = (1 - (kept[0] / (kept + tick)) ** 3) ** np.arange(len(kept))
        if chance[3:].min() > _EDGE_BY_CHANCE:
            return None
        return float(Context(prec=2, rounding=ROUND_FLOOR).create_decimal(f"{kept[0]:.12e}"))
