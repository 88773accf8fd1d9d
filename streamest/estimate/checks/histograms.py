"""Histograms of a record, which owe nothing to the model's parameters and do not grow with the record.

Lags are binned by the leading bits of their floating-point form: equal steps within each octave. With pulses
their unit is the period, so that edges fall on whole and half periods. Each lag is first moved at random
within its tick, since bins would otherwise hold unequal numbers of ticks.
"""

import copy
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamest.arrays import Arrays, Codes, Floats, Integers
from streamest.filter.bank.program import DetectorModes
from streamest.filter.events import BEGIN, FIRST, KIND, NO_EVENTS, RESTART, Events
from streamest.jit import kernel

OCTAVES, PHASES = 48, 4096
# Waits have 2⁴ bins an octave.
WAIT_BITS = 4
_STRETCHES = 256
# All pairs within a few mean waits are counted for this many events. Later, ever fewer of the wider ones.
_THOROUGH = 1 << 18


class Histograms:
    """The counts for one record, of D detectors. Feed it the same blocks, and it holds the same counts.

    Attributes:
        waits: [a, b, bin] counts a click on a whose next is on b. Only those first clicks count that followed
            a silence of `settling`, so that every detector was awake.
        nearest: [a, b] is the least time between successive clicks, in recorded tags, delays included.
        pairs: [a, b, bin] counts a click on a and any later one on b.
        starts: [a, j] counts the clicks on a whose partners were sought in the first j octaves.
        phases: with pulses, [d, bin] counts clicks by their phase.
        stretches: the record in parts with equally many events: their duration, then each detector's clicks.
        latest: the last long block of events.
    """

    _FIELDS = ("waits", "nearest", "pairs", "starts", "phases", "stretches", "_marks", "_scales")

    def __init__(self, modes: DetectorModes) -> None:
        experiment, size = modes.experiment, len(modes.dead_times)
        delays = np.array([d.delay for d in experiment.detectors[:size]]) / experiment.seconds_per_unit
        self.offsets: Floats = delays - delays[:, None]
        shared = experiment.record.shared_dead_time / experiment.seconds_per_unit
        self.settling = max(float(modes.dead_times.max()), shared and shared + float(np.ptp(delays)))
        self.pair_bits = 7 if size <= 4 else 4 if size <= 16 else 2
        self.waits = np.zeros((size, size, OCTAVES << WAIT_BITS), np.int64)
        self.nearest = np.full((size, size), np.inf)
        self.pairs = np.zeros((size, size, OCTAVES << self.pair_bits), np.int64)
        self.starts = np.zeros((size, OCTAVES + 1), np.int64)
        self.phases = np.zeros((size, PHASES if experiment.pulses else 0), np.int64)
        self.stretches = np.zeros((_STRETCHES, 1 + size))
        self.latest = NO_EVENTS
        # The number of events, the length of a stretch, the last click's detector, and whether it counts.
        self._marks = np.array([0, 1, -1, 0], np.int64)
        # The lowest edge, the longest tick, the least and the greatest period, and the step of the phases.
        self._scales = np.array([0.0, 0.0, np.inf, 0.0, 0.0])

    @property
    def events(self) -> int:
        return int(self._marks[0])

    @property
    def duration(self) -> float:
        """The watched time, in the time unit."""
        return float(self.stretches[:, 0].sum())

    @property
    def clicks(self) -> Floats:
        """Of each detector."""
        return np.asarray(self.stretches[:, 1:].sum(axis=0))

    @property
    def rates(self) -> Floats:
        """Of each detector's clicks, per time unit."""
        return self.clicks / (self.duration or np.inf)

    @property
    def rate(self) -> float:
        """Of all clicks together."""
        return float(self.clicks.sum() / (self.duration or np.inf))

    @property
    def tick(self) -> float:
        """In the time unit."""
        return float(self._scales[1])

    @property
    def phase_step(self) -> float:
        """The tick, or in a T3 record the coarser step in which it counts the delay after each sync."""
        return max(self.tick, float(self._scales[4]))

    @property
    def period(self) -> float | None:
        """In the time unit. None without pulses, and for records whose periods differ."""
        least, most = self._scales[2:4].tolist()
        return most if 0 < most < 1.001 * least else None

    def edges(self, bits: int) -> Floats:
        """Of the bins with 2^bits to the octave, in the time unit. The first bin reaches down to 0."""
        steps = 1 + np.arange(1 << bits) / (1 << bits)
        edges = np.append(np.outer(2.0 ** np.arange(OCTAVES), steps), 2.0**OCTAVES)
        edges[0] = 0
        return np.asarray(edges * self._scales[0] * (self._scales[3] or 1.0))

    def decay(self, cells: int) -> Floats:
        """The clicks by their phase, in so many cells of the period; (D, cells)."""
        return np.asarray(self.phases.reshape(len(self.phases), cells, -1).sum(axis=2), float)

    def add(self, events: Events, resolution: float) -> None:
        """Take in a block of events. `resolution` is the tick."""
        if not len(events):
            return
        unit, scales, before = 1.0, self._scales, self.events
        if events.clock is not None and self.phases.size:
            unit = float(events.clock[-1, 1])
            scales[2:4] = min(scales[2], unit, events.clock[0, 1]), max(scales[3], unit, events.clock[0, 1])
            scales[4] = scales[4] if before else _step_of_phases(events, resolution)
            _count_phases(events.clock, events.codes, max(resolution, scales[4]), before, self.phases)
        scales[:2] = (
            scales[0] or 2.0 ** math.floor(math.log2(resolution / unit / 2)),
            max(scales[1], resolution),
        )
        per_edge, elapsed = 1 / (unit * scales[0]), self.duration
        while before + len(events) > _STRETCHES * self._marks[1]:
            halved = self.stretches[::2] + self.stretches[1::2]
            self.stretches = np.concatenate([halved, np.zeros_like(halved)])
            self._marks[1] *= 2
        _count_waits(
            events.waits, events.codes, resolution, per_edge, self.settling, self.offsets,
            self._marks, self.waits, self.nearest, self.stretches,
        )  # fmt: skip
        span = self.duration - elapsed
        if span > 0:
            thinning = min(before // _THOROUGH, 64) ** 2 + 0.5
            octave = math.floor(math.log2(span / len(events) * per_edge / thinning + 1))
            _count_pairs(
                events.waits, events.codes, resolution, per_edge, octave, self.pair_bits, before,
                self.pairs, self.starts,
            )  # fmt: skip
        if 2 * len(events) > len(self.latest):
            self.latest = events

    def with_tick(self, tick: float) -> "Histograms":
        """As if the tags had been finer."""
        twin = self.copy()
        twin._scales[1] = tick
        return twin

    def shortened(self, time: float) -> "Histograms":
        """As if the same clicks had taken so much less time."""
        twin = self.copy()
        twin.stretches[:, 0] *= max(1 - time / self.duration, 1e-12)
        return twin

    def copy(self) -> "Histograms":
        twin = copy.copy(self)
        for name in self._FIELDS:
            setattr(twin, name, getattr(self, name).copy())
        return twin

    def state(self) -> Arrays:
        own = {name.lstrip("_"): getattr(self, name).copy() for name in self._FIELDS}
        return own | self.latest.arrays("latest_")

    def load(self, state: Mapping[str, NDArray[Any]]) -> None:
        for name in self._FIELDS:
            setattr(self, name, state[name.lstrip("_")].copy())
        self._scales = np.pad(self._scales, (0, 5 - len(self._scales)))
        self.latest = Events.from_arrays(state, "latest_")


def _step_of_phases(events: Events, tick: float) -> float:
    """The spacing, if one detector's phases form a comb with teeth at most a tick wide; else 0.

    It is read from the clicks, since no wire message or converted file states it.
    """
    assert events.clock is not None
    phases = np.sort(events.clock[events.codes == np.bincount(events.codes).argmax(), 0])
    firsts = np.flatnonzero(np.diff(phases, prepend=-np.inf) > 1.001 * tick)
    sizes = np.diff(firsts, append=len(phases))
    full = np.minimum(sizes[1:], sizes[:-1]) >= 3
    if full.sum() < 3 or sizes[1:][full].sum() < len(phases) / 2:
        return 0.0
    if (phases[firsts + sizes - 1] - phases[firsts]).max() > 1.1 * tick:
        return 0.0
    gaps = np.diff(np.add.reduceat(phases, firsts) / sizes)[full]
    return float(gaps[np.abs(gaps / np.sort(gaps)[len(gaps) // 2] - 1) < 0.25].mean())


@kernel(forceinline=True)
def _dither(index: int) -> float:
    """Evenly spread over (−½, ½), by multiples of the golden ratio."""
    return float(np.int32(np.uint32(index) * np.uint32(0x9E3779B9))) * 2.0**-32


@kernel(forceinline=True)
def _bin(lag: float, bits: int) -> int:
    """For a lag in units of the lowest edge."""
    index: Any = (np.float64(lag).view(np.int64) >> (52 - bits)) - (1023 << bits)
    return int(min(max(index, 0), (OCTAVES << bits) - 1))


@kernel()
def _count_waits(
    waits: Floats,
    codes: Codes,
    tick: float,
    per_edge: float,
    settling: float,
    offsets: Floats,
    marks: Integers,
    counts: Integers,
    nearest: Floats,
    stretches: Floats,
) -> None:
    index, length, last, settled = marks[0], marks[1], marks[2], marks[3]
    first, size, bins = 0, len(nearest), OCTAVES << WAIT_BITS
    flat, least, later = counts.ravel(), nearest.ravel(), offsets.ravel()
    # Vectors first: the bin of each wait, or −1 where dithering puts the click before the last.
    places = np.empty(len(codes), np.int32)
    for k in range(len(codes)):
        lag = (waits[k] + tick * _dither(index + k)) * per_edge
        places[k] = _bin(lag, WAIT_BITS) if lag >= 0 else -1
    while first < len(codes):
        row = stretches[(index + first) // length]
        end, span = min(first + length - (index + first) % length, len(codes)), 0.0
        tally = np.zeros(KIND * 5, np.int64)
        for k in range(first, end):
            wait, code, place = waits[np.uint64(k)], np.int64(codes[np.uint64(k)]), places[np.uint64(k)]
            span += wait
            tally[np.uint64(code)] += 1
            if code >= RESTART or last < 0:
                last, settled = code % KIND if code < BEGIN else -1, 0
                continue
            pair = np.uint64(last * size + code)
            if abs(wait + later[pair]) < least[pair]:
                least[pair] = abs(wait + later[pair])
            if place >= 0:
                flat[pair * np.uint64(bins) + np.uint64(place)] += settled
            else:
                counts[code, last, _bin(-(wait + tick * _dither(index + k)) * per_edge, WAIT_BITS)] += settled
            last, settled = code, 1 if wait >= settling else 0
        row[0] += span
        for d in range(size):
            row[1 + d] += tally[d] + tally[RESTART + d] + tally[FIRST + d]
        first = end
    marks[0], marks[2], marks[3] = index + len(codes), last, settled


@kernel()
def _count_pairs(
    waits: Floats,
    codes: Codes,
    tick: float,
    per_edge: float,
    octave: int,
    bits: int,
    index: int,
    pairs: Integers,
    starts: Integers,
) -> None:
    """Every click seeks partners up to this octave, every second one an octave further, and so on.

    A click that is too near the end of its run for an octave does not seek there, so each lag is unbiased.
    """
    end = len(codes)
    while end > 0:
        first, left = end - 1, 0.0
        while first > 0 and codes[first] < RESTART:
            first -= 1
        for i in range(end - 1, first - 1, -1):
            if codes[i] < BEGIN:
                a, turn = np.uint64(codes[i] & (KIND - 1)), (index + i) | (1 << 12)
                reached = min(octave + _bin(float(turn & -turn), 0), _bin(left, 0))
                starts[a, np.uint64(reached)] += 1
                reach, lag, j = float(1 << reached), 0.0, i + 1
                while j < end and reached > 0:
                    lag += waits[np.uint64(j)] * per_edge
                    if lag >= reach + tick * per_edge:
                        break
                    b = np.uint64(codes[np.uint64(j)] & (KIND - 1))
                    moved = lag + tick * per_edge * _dither(index + i + 31 * j)
                    if moved < 0:
                        pairs[b, a, np.uint64(_bin(-moved, bits))] += 1
                    elif moved < reach:
                        pairs[a, b, np.uint64(_bin(moved, bits))] += 1
                    j += 1
            left += waits[np.uint64(i)] * per_edge
        end = first


@kernel()
def _count_phases(clock: Floats, codes: Codes, tick: float, index: int, phases: Integers) -> None:
    for i in range(len(codes)):
        if codes[i] < BEGIN:
            place = (clock[i, 0] + tick * _dither(index + i)) / clock[i, 1] + 1
            phases[codes[i] & (KIND - 1), int(place * PHASES) & (PHASES - 1)] += 1
