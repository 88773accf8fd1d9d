"""Giving events their clock. Those whose phase cannot be known are dropped, and leave a gap."""

import copy
import math

import numpy as np
from numpy.typing import NDArray

from streamest.arrays import Arrays, Floats, Integers
from streamest.clicks.durations import duration
from streamest.clicks.periods import NEAR, in_ticks
from streamest.errors import InputError
from streamest.filter.events import BEGIN, KIND, NO_EVENTS, RESTART, SILENCE, Events, join
from streamest.filter.phase.following import LaserTracker
from streamest.filter.phase.source import Phases
from streamest.filter.phase.stated import remainders
from streamest.filter.phase.sync import SyncChannel
from streamest.jit import kernel
from streamest.model import Experiment

_NO_TAGS = np.empty(0, np.int64)


class Clock:
    """The phases of an experiment with envelopes. It replaces its arrays and never changes them.

    Attributes:
        lost: the clicks of each detector whose phase was unknown.
        gaps, unwatched: the gaps that these left, and the time units that went with them.
        period: in seconds, as the latest events have it; 0 before any.
    """

    def __init__(self, experiment: Experiment) -> None:
        assert experiment.pulses is not None
        self._experiment, self._pulses = experiment, experiment.pulses
        self.lost = np.zeros(len(experiment.detectors), np.int64)
        self.gaps, self.unwatched, self.period = 0, 0.0, 0.0
        self._tick, self._source = experiment.record.tick, self._new_source(experiment.record.tick)
        self._fractions = np.zeros(len(experiment.detectors))
        self._held, self._held_tags = NO_EVENTS, _NO_TAGS
        # Whether the last event was dropped, its phase, and the record's clicks with a phase and without.
        self._broken, self._phase, self._stamped, self._missed = False, 0.0, 0, 0

    def check(self, stated: float | None, tick: float) -> None:
        """Raise InputError unless clicks can be taken from an input that states this period, or none."""
        place, written = f"{self._experiment.source}: pulses.period", self._pulses.period
        if stated is None and written is None:
            raise InputError(
                f'{place}: is missing, and the clicks come with none. Add it, as in period = "12.5 ns"; '
                "`streamest inspect` finds it"
            )
        if stated is not None and written is not None and abs(written / stated - 1) > NEAR:
            raise InputError(
                f"{place}: is {_time(written)}, but the clicks come with a period of {_time(stated)}. "
                "Remove the line, or check that this is the right recording"
            )
        if not 1 < (stated or written or 0) / tick < 2**62:
            raise InputError(
                f"{place}: tags with a tick of {_time(tick)} cannot tell the phase in a period of "
                f"{_time(stated or written or 0)}. Check the units of both"
            )

    def begin_record(self) -> None:
        self._broken, self._stamped, self._missed = False, 0, 0

    def tune(self, tick: float, fractions: Floats) -> None:
        """Before `stamp`. `fractions` is what whole ticks leave of each detector's delay."""
        self._fractions = fractions
        if tick != self._tick:
            self._tick, self._source = tick, self._new_source(tick)

    def stamp(
        self, events: Events, tags: Integers, syncs: Integers, stated: float | None, final: bool
    ) -> Events:
        """The events whose phase is settled; with `final`, all. `stated` is the input's period."""
        if (seconds := stated or self._pulses.period) is None:
            return NO_EVENTS
        period = in_ticks(seconds, self._tick)
        if self._source is None:
            return self._stamped_with(events, Phases(remainders(tags, period), float(period)))
        events, tags = join([self._held, events]), np.concatenate([self._held_tags, tags])
        pieces, done = [], 0
        for part in self._source.settle(tags, events.codes, syncs, float(period), final):
            pieces.append(self._stamped_with(events[done : done + len(part.phases)], part))
            done += len(part.phases)
        self._held, self._held_tags = (join([events[done:]]), tags[done:].copy()) if done else (events, tags)
        return join(pieces)

    def require_phase(self, stated: float | None) -> None:
        """At the end of a record: raise InputError if it had clicks, and hardly any with a phase."""
        if self._missed > 10 * self._stamped:
            raise InputError(f"{self._experiment.source}: {self._cause(stated)}")

    def doubts(self, stated: float | None) -> list[str]:
        """What went wrong with the phase, and what to change."""
        doubts, source = [], self._source
        if lost := int(self.lost.sum()):
            doubts.append(f"{lost} clicks have no known phase, and count as a gap: {self._cause(stated)}.")
        if isinstance(source, SyncChannel) and source.off_grid > 0.01:
            doubts.append(
                f"{source.off_grid:.0%} of the sync tags lie off the grid of the pulses, so phases may be "
                "wrong. Check the sync's trigger level, pulses.period and that the laser is locked."
            )
        if isinstance(source, LaserTracker):
            # Fitted widths lose the share freedom / 2N, and are known to the share 1 / √2N.
            share = source.freedom / max(source.followed, 1)
            if share > 0.002 and source.freedom**2 > 2 * source.followed:
                doubts.append(
                    f"the laser wanders so fast that it is followed from only {1 / share:.0f} clicks at a "
                    f"time, so the jitter and short lifetimes may be off by {50 * share:.2g}% or more. "
                    "Record a sync."
                )
        return doubts

    def copy(self) -> "Clock":
        twin = copy.copy(self)
        twin._source = copy.copy(self._source)
        return twin

    def state(self) -> Arrays:
        source = {} if self._source is None else self._source.state()
        return {
            **{f"source_{name}": array for name, array in source.items()},
            **self._held.arrays("held_"),
            "held_tags": self._held_tags,
            "lost": self.lost,
            "counts": np.array([self.gaps, self._broken, self._stamped, self._missed]),
            "times": np.array([self.unwatched, self.period, self._phase, self._tick]),
            "fractions": self._fractions,
        }

    def load(self, state: Arrays) -> None:
        self.unwatched, self.period, self._phase, tick = state["times"].tolist()
        self.tune(tick, state["fractions"].copy())
        if self._source is not None:
            self._source.load({name.removeprefix("source_"): array for name, array in state.items()})
        self._held, self._held_tags = Events.from_arrays(state, "held_"), state["held_tags"].copy()
        self.lost = state["lost"].copy()
        self.gaps, self._broken, self._stamped, self._missed = state["counts"].tolist()

    def _new_source(self, tick: float) -> SyncChannel | LaserTracker | None:
        experiment = self._experiment
        if self._pulses.sync != "clicks":
            return None if self._pulses.sync is None else SyncChannel(second=1 / tick)
        middle = [(parameter.low + parameter.high) / 2 for parameter in experiment.free]
        edge = float(experiment.timing([middle]).at[0, 0]) * experiment.seconds_per_unit / tick
        return LaserTracker(slacks=np.array([detector.slack for detector in experiment.detectors]), edge=edge)

    def _cause(self, stated: float | None) -> str:
        source, sync, period = self._source, self._pulses.sync, _time(stated or self._pulses.period or 0)
        if isinstance(source, LaserTracker):
            return (
                f"pulses.period: the clicks show no pulses within 1% of {period} apart"
                + (
                    " for some of the time. Check the laser"
                    if source.period
                    else ", or are too few to show them"
                )
                + ". `streamest inspect` finds the period"
            )
        assert source is not None
        if source.failures:
            return (
                f"pulses.period: no period within 1% of {period} fits the tags of the sync channel {sync}, "
                f"which lie {_time(source.shortest * self._tick)} and more apart. Check it and pulses.sync; "
                "`streamest inspect` finds both"
            )
        if self._stamped:
            return f"pulses.sync: the tags of channel {sync} were missing for long. Check the sync's cable"
        advice = "The clicks come with their period: remove the line" if stated else _SYNC_ADVICE
        return f"pulses.sync: channel {sync} has no tags, or only one. {advice}"

    def _stamped_with(self, events: Events, part: Phases) -> Events:
        if not len(events):
            return NO_EVENTS
        per_unit = float(in_ticks(self._experiment.seconds_per_unit, self._tick))
        phases, clicks = part.phases, int(np.count_nonzero(events.codes < BEGIN))
        if self._source is not None and (self._broken or np.isnan(phases).any()):
            events, phases = self._without_lost(events, phases)
        stamped = int(np.count_nonzero(events.codes < BEGIN))
        self._stamped, self._missed = self._stamped + stamped, self._missed + clicks - stamped
        if not len(events):
            return NO_EVENTS
        clock = np.empty((len(events), 2))
        self._phase = _fill(
            events.waits, events.codes, phases, self._fractions, part.period, per_unit, self._phase, clock
        )
        self.period = part.period * self._tick
        return Events(events.waits, events.codes, clock)

    def _without_lost(self, events: Events, phases: Floats) -> tuple[Events, Floats]:
        lost, waits, codes = np.isnan(phases), events.waits.copy(), events.codes.copy()
        after = np.append(bool(self._broken), lost[:-1])
        lost |= after & (codes == SILENCE)
        self.lost = self.lost + np.bincount(codes[lost & (codes < BEGIN)] % KIND, minlength=len(self.lost))
        resumed = after & ~lost & (codes < RESTART)
        self.unwatched += float(waits[lost | resumed].sum())
        waits[resumed], codes[resumed] = 0, codes[resumed] + RESTART
        self.gaps, self._broken = self.gaps + int(resumed.sum()), bool(lost[-1])
        return Events(waits, codes)[~lost], phases[~lost]


_SYNC_ADVICE = '`streamest inspect` lists the channels; without a sync, write sync = "clicks"'


def _time(seconds: float) -> str:
    return duration(seconds, 7)


@kernel()
def _fill(
    waits: Floats,
    codes: NDArray[np.int16],
    phases: Floats,
    fractions: Floats,
    period: float,
    per_unit: float,
    previous: float,
    clock: Floats,
) -> float:
    """Write the clock in time units, with the rest of the delays taken off. Returns the last phase."""
    length = period / per_unit
    for i in range(len(codes)):
        code, phase = codes[i], phases[i]
        if code < BEGIN:
            phase -= fractions[np.uint64(code % KIND)]
        if not 0 <= phase < period:
            phase -= math.floor(phase / period) * period
        phase /= per_unit
        if not 0 <= phase < length:
            phase = 0.0
        # Neither rounding nor the seam of two windows may put an event before the last.
        if waits[i] < length and (code < RESTART or code == SILENCE):
            turns = np.rint((waits[i] + previous - phase) / length)
            if turns * length + phase - previous < 0:
                phase = previous
        clock[i, 0], clock[i, 1], previous = phase, length, phase
    return previous
