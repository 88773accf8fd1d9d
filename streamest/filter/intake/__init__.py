"""From batches of clicks to the events of the likelihood, with a count of all that went in."""

import copy
import math
from collections.abc import Callable, Iterable

import numpy as np

from streamest.arrays import Arrays, Integers, part_of
from streamest.clicks.batch import Batch, as_batch
from streamest.clicks.order import EARLIEST, LATEST, Ordered, Orderer
from streamest.clicks.stretches import Stretches, gathered
from streamest.errors import InputError
from streamest.filter.bank.program import DetectorModes
from streamest.filter.events import BEGIN, CLICK, FIRST, KIND, RESTART, SILENCE, Events, join
from streamest.filter.intake import admission
from streamest.filter.intake.admission import ENDED, GAPS, LAST_TAG, NEXT_KIND, NODE, SECONDS, USED
from streamest.filter.intake.rules import rules_of
from streamest.filter.intake.shared_dead_time import SharedDeadTime
from streamest.filter.intake.tally import Absence, Silence, Tally, longest_silences
from streamest.filter.phase.clock import Clock

__all__ = ["Intake", "Tally"]


_NO_TAGS = np.empty(0, np.int64)


class Intake:
    """Orders clicks, drops those that the experiment rules out, and turns tags into waits and phases."""

    def __init__(
        self, modes: DetectorModes, witness: Callable[[Events, Integers], object] | None = None
    ) -> None:
        """`witness` sees all events before they have phases, with their tags as the input gave them."""
        self._modes, self._experiment, self._witness = modes, modes.experiment, witness
        pulses, count = self._experiment.pulses, len(self._experiment.detectors)
        self._clock = Clock(self._experiment) if pulses and pulses.envelopes else None
        self._shared: SharedDeadTime | None = None
        self._counts, self._sums = np.zeros(USED + count, np.int64), np.zeros(2)
        self._absences, self._events = np.zeros((count, 5)), 0
        self._silences: tuple[Silence, ...] = ()
        # The period that the input has stated, and whether clicks have come since the last gap.
        self._period: float | None = None
        self._tick_is_known = self._running = False
        self._open(self._experiment.record.tick, FIRST)

    @property
    def resolution(self) -> float:
        """The tick, in the experiment's time unit."""
        return self._tick / self._experiment.seconds_per_unit

    def begin_record(self) -> None:
        """After `close`: what follows is another record, from the initial state. The counts run on."""
        self._tick_is_known, self._running, self._period = False, False, None
        self._open(self._experiment.record.tick, FIRST, self._orderer)
        if self._clock is not None:
            self._clock.begin_record()

    def feed(self, batch: Batch) -> Events:
        """The events that this batch settles.

        Raises:
            InputError: its tick or its period cannot be right. Nothing has then changed.
        """
        if isinstance(batch, Stretches):
            last = len(batch.edges) - 2
            pieces = [*map(self.feed, batch.parts(0, 1)), *self._admit_between(batch)]
            return join([*pieces, *map(self.feed, batch.parts(last, last + 1))])
        batch = as_batch(batch.tags, batch.channels, batch.tick, batch.until, batch.gap, batch.period)
        tags, channels = (
            np.require(batch.tags, None, ["C", "W"]),
            np.require(batch.channels, None, ["C", "W"]),
        )
        tick = self._tick if batch.tick is None else float(batch.tick)
        if not 0 < tick < math.inf:
            raise InputError(f"tick must be a positive number of seconds; got {batch.tick}")
        changed = not math.isclose(tick, self._tick, rel_tol=1e-9)
        if changed and self._tick_is_known and not batch.gap:
            raise InputError(f"the tick changed from {self._tick:g} s to {tick:g} s without a gap")
        period = self._period_of(batch, tick)
        pieces = []
        if batch.gap:
            pieces.append(self.close(finished=False))
            self._counts[GAPS] += 1
        if batch.gap or changed:
            self._open(tick, RESTART if batch.gap else self._marks[NEXT_KIND], self._orderer)
        self._period, self._running = period, len(batch) > 0 or (self._running and not batch.gap)
        self._tick_is_known |= len(batch) > 0
        until = None if batch.until is None else min(max(int(batch.until), EARLIEST), LATEST)
        pieces += self._admit(self._orderer.push(tags, channels, until), final=False)
        return pieces[0] if len(pieces) == 1 else join(pieces)

    def close(self, finished: bool) -> Events:
        """The clicks still held, and the last silence. If `finished`, the watch lasted until `record.end`.

        Raises:
            InputError: the record is `finished`, and its sync or its pulses were not to be found.
        """
        pieces = self._admit(self._orderer.flush(), final=True)
        pieces.append(self._stamp(*self._last_silence(finished), _NO_TAGS, final=True))
        if finished and self._clock is not None:
            self._clock.require_phase(self._period)
        return join(pieces)

    def whole(self, record: Iterable[Batch]) -> Events:
        """All the events of a record that fits in memory."""
        return join([*map(self.feed, gathered(record)), self.close(finished=True)])

    def tally(self) -> Tally:
        counts, (unknown, late, wild, sync_tags) = self._counts.tolist(), self._orderer.counts.tolist()
        dead = counts[admission.DEAD] + (self._shared.dropped if self._shared else 0)
        dropped = {"unknown_channel": unknown, "late": late, "dead_time": dead}
        dropped["impossible"] = counts[admission.IMPOSSIBLE]
        if counts[admission.OUTSIDE]:
            dropped["outside"] = counts[admission.OUTSIDE]
        used, gaps, seconds, clock = counts[USED:], counts[GAPS], float(self._sums[SECONDS]), self._clock
        absences = [
            max(Absence(int(most), start, end), Absence(int(sum(used) - seen), last, seconds))
            for seen, last, most, start, end in self._absences.tolist()
        ]
        if clock is not None and clock.lost.any():
            dropped["no_phase"] = int(clock.lost.sum())
            used, gaps = (used - clock.lost).tolist(), gaps + clock.gaps
            seconds = max(seconds - clock.unwatched * self._experiment.seconds_per_unit, 0.0)
        channels, strangers = [d.channel for d in self._experiment.detectors], self._orderer.strangers
        return Tally(
            dict(zip(channels, used, strict=True)), dropped, gaps, seconds, wild, counts[admission.RESTARTS],
            sorted(strangers), strangers, self._silences, dict(zip(channels, absences, strict=True)),
            sync_tags, (clock and clock.period) or self._period,
            tuple(clock.doubts(self._period)) if clock else (),
        )  # fmt: skip

    def copy(self) -> "Intake":
        twin = copy.copy(self)
        twin._orderer, twin._shared = self._orderer.copy(), copy.copy(self._shared)
        twin._clock = self._clock and self._clock.copy()
        for name in ("_counts", "_marks", "_last", "_sums", "_absences"):
            setattr(twin, name, getattr(self, name).copy())
        return twin

    def state(self) -> Arrays:
        state: Arrays = {
            "counts": self._counts.copy(),
            "marks": self._marks.copy(),
            "support": self._modes.supports.saved(int(self._marks[NODE])),
            "last": self._last.copy(),
            "clock": np.array([self._tick, self._tick_is_known, self._sums[SECONDS]]),
            "run": np.array([self._sums[admission.OFFSET], self._period or 0, self._running, self._events]),
            "absences": self._absences.copy(),
            "silence_times": np.array([silence[:2] for silence in self._silences], float).reshape(-1, 2),
            "silence_places": np.array([silence[2:] for silence in self._silences], np.int64).reshape(-1, 2),
        }
        for prefix, part in (("order_", self._orderer), ("shared_", self._shared), ("phase_", self._clock)):
            if part is not None:
                state |= {prefix + key: value for key, value in part.state().items()}
        return state

    def load(self, state: Arrays) -> None:
        """From `state`. One of format 1 has no phases, and knows of no silences."""
        tick, known, seconds = state["clock"].tolist()
        self._open(tick, FIRST)
        self._counts, self._marks, self._last = (state[key].copy() for key in ("counts", "marks", "last"))
        self._marks[NODE] = self._modes.supports.find(state["support"])
        clicks = int(self._counts[USED:].sum())
        offset, period, running, events = state["run"].tolist() if "run" in state else (0, 0, known, clicks)
        self._tick_is_known, self._running, self._period = bool(known), bool(running), period or None
        self._sums, self._events = np.array([seconds, offset], float), int(events)
        if "run" in state:
            rows = zip(state["silence_times"].tolist(), state["silence_places"].tolist(), strict=True)
            self._silences = tuple(Silence(*times, *places) for times, places in rows)
            self._absences = state["absences"].copy()
        else:
            self._absences[:, [admission.SEEN_CLICKS, admission.SEEN_SECONDS]] = clicks, seconds
        for prefix, part in (("order_", self._orderer), ("shared_", self._shared), ("phase_", self._clock)):
            if part is not None:
                part.load(part_of(state, prefix))

    def _period_of(self, batch: Batch, tick: float) -> float | None:
        """What the input has stated, up to and with this batch."""
        period = self._period if batch.period is None else float(batch.period)
        if period is not None and not 0 < period < math.inf:
            raise InputError(f"period must be a positive number of seconds; got {batch.period}")
        if self._clock is None or not (len(batch) or period):
            return period
        self._clock.check(period, tick)
        if period != self._period and self._running and not batch.gap:
            before = f"{self._period!r} s" if self._period else "none"
            raise InputError(f"the period changed from {before} to {period!r} s without a gap")
        return period

    def _open(self, tick: float, kind: int, before: Orderer | None = None) -> None:
        """Begin a run of the clock."""
        self._tick, self._rules = tick, rules_of(self._modes, tick)
        rules, count = self._rules, len(self._experiment.detectors)
        delays = rules.delays
        if self._experiment.record.shared_dead_time:
            dropped = self._shared.dropped if self._shared else 0
            self._shared, delays = SharedDeadTime(rules.shared, delays, count, dropped), [0] * len(delays)
        self._orderer = Orderer(rules.channels, delays, rules.reorder, count, rules.ignored)
        if before is not None:
            self._orderer.counts, self._orderer.strangers = before.counts, before.strangers
        self._marks = np.array([kind, 0, 0, 0], np.int64)
        self._last = np.full(count, EARLIEST)

    def _admit(self, pieces: Iterable[Ordered], final: bool) -> list[Events]:
        rules, record, admitted = self._rules, self._experiment.record, []
        if self._shared is not None:
            pieces = self._shared.sift(pieces, self._orderer, final)
        for tags, detectors, restart in pieces:
            if rules.ties_matter:
                admission.order_ties(tags, detectors, rules.fractions)
            room, seconds = len(tags) + 1, float(self._sums[SECONDS])
            waits, codes, times = np.empty(room), np.empty(room, np.int16), np.empty(room, np.int64)
            count = admission.admit(
                tags, detectors, rules.dead, rules.fractions, rules.after, rules.entry, rules.numbers,
                EARLIEST if record.start is None else record.start,
                LATEST if record.end is None else record.end,
                self._marks, self._sums, self._last, self._counts, self._absences, waits, codes, times,
            )  # fmt: skip
            events, syncs = Events(waits[:count], codes[:count]), _NO_TAGS
            if len(rules.channels) > len(rules.dead):
                # Views must not keep alive the room that the sync tags left empty.
                events, syncs = join([events]), tags[detectors == len(rules.dead)]
            self._note(events, times[:count], seconds)
            admitted.append(self._stamp(events, times[:count], syncs, restart))
            if restart:
                self._counts[[GAPS, admission.RESTARTS]] += 1
                self._marks[[NEXT_KIND, ENDED]], self._last[:] = (RESTART, 0), EARLIEST
        return admitted

    def _admit_between(self, batch: Stretches) -> list[Events]:
        """All stretches but the first and the last. Where their order needs no judging, in one go."""
        rules, record, edges = self._rules, self._experiment.record, batch.edges[1:-1] - batch.edges[1]
        inner = slice(batch.edges[1], batch.edges[-2])
        tags, channels = batch.tags[inner], batch.channels[inner]
        detectors = np.full(len(tags), -1, np.int16)
        for d, channel in enumerate(rules.channels):
            detectors += (channels == channel) * np.int16(d + 1)
        rising = np.ones(len(tags) + 1, bool)
        rising[1:-1], rising[edges] = tags[1:] >= tags[:-1], True
        plain = self._clock is None and self._shared is None and record.end is None and not rules.ties_matter
        orderly = len(tags) and rising.all() and -(2**62) < tags.min() <= tags.max() < 2**62
        if not (plain and orderly and detectors.min() >= 0):
            return list(map(self.feed, batch.parts(1, len(edges))))
        if any(rules.delays):
            tags = tags - np.array(rules.delays)[detectors]
            order = np.lexsort((tags, np.repeat(edges[:-1], np.diff(edges))))
            tags, detectors = tags[order], detectors[order]
        before, seconds = self.close(finished=False), float(self._sums[SECONDS])
        waits, codes, times = np.empty(len(tags)), np.empty(len(tags), np.int16), np.empty_like(tags)
        count = admission.admit_stretches(
            edges, tags, detectors, rules.dead, rules.fractions, rules.after, rules.entry, rules.numbers,
            EARLIEST if record.start is None else record.start,
            self._marks, self._sums, self._last, self._counts, self._absences, waits, codes, times,
        )  # fmt: skip
        self._note(events := Events(waits[:count], codes[:count]), times[:count], seconds)
        self._open(self._tick, RESTART, self._orderer)
        self._tick_is_known = True
        return [before, events]

    def _last_silence(self, finished: bool) -> tuple[Events, Integers]:
        """The events after the last click, and their tags."""
        record, watched, kind = self._experiment.record, self._orderer.watched, self._marks[NEXT_KIND]
        if self._shared is not None:
            watched = self._shared.delayed(watched)
        if record.end is not None:
            watched = record.end if finished or self._marks[ENDED] else min(watched, record.end)
        begins = kind == FIRST and record.start is not None
        since = record.start if begins else int(self._marks[LAST_TAG]) if kind == CLICK else None
        if since is None or watched <= since:
            return join([]), _NO_TAGS
        self._marks[[NEXT_KIND, LAST_TAG]] = RESTART, watched
        if watched - since > self._rules.numbers[admission.LONGEST]:
            self._counts[GAPS] += finished
            return join([]), _NO_TAGS
        wait = max(watched - since - (0 if begins else self._sums[admission.OFFSET]), 0) * self.resolution
        part = slice(0 if begins else 1, None)
        events = Events(np.array([0.0, wait]), np.array([BEGIN, SILENCE], np.int16))[part]
        tags = np.array([since, watched], np.int64)[part]
        self._note(events, tags, float(self._sums[SECONDS]))
        self._sums[SECONDS] += (watched - since) * self._tick
        return events, tags

    def _note(self, events: Events, tags: Integers, seconds: float) -> None:
        if len(events):
            unit = self._experiment.seconds_per_unit
            self._silences = longest_silences(self._silences, events.waits, tags, unit, seconds, self._events)
            self._events += len(events)
            if self._witness is not None:
                delays = np.array(self._rules.delays)[events.codes % KIND]
                self._witness(events, tags + delays * (events.codes < BEGIN))

    def _stamp(self, events: Events, tags: Integers, syncs: Integers, final: bool) -> Events:
        if self._clock is None:
            return events
        if len(events) or len(syncs):
            self._clock.tune(self._tick, self._rules.fractions)
        return self._clock.stamp(events, tags, syncs, self._period, final)
