"""A record's waits in logarithmic bins, and the counts that a model expects there.

After a click on detector d with the others awake, the state is about J_d ρ_steady, normalised. The chance
that the next click comes on detector e between a and b is ∫_a^b tr J_e exp(𝓛₀ τ) ρ dτ, with J_d added to 𝓛₀
while d is blind. For a renewal process these counts are the whole likelihood. For any other they leave out
the memory from wait to wait, and still peak near the truth. Either way a candidate costs the same for a
million clicks as for a thousand, and the few close pairs that tell most are all in it.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from streamest.arrays import Floats, Mask
from streamest.estimate.likelihood.exact import Likelihood
from streamest.filter.bank.program import DetectorModes
from streamest.filter.events import BEGIN, KIND, RESTART, Events
from streamest.propagation.exponential import change_of
from streamest.threads import run_together

_MOST_EVENTS, _FEWEST_WAITS, _MOST_OCTAVES = 1 << 20, 200, 48
_CHUNK_NUMBERS, _POOLED = 1 << 14, 4
# Every bin is expected to hold this share of the waits, so that no candidate is infinitely bad.
_FLOOR = 1e-11


@dataclass(frozen=True)
class _Bins:
    """2 × `each` bins of this `width`, then `each` to an octave for so many `octaves`."""

    width: float
    each: int
    octaves: int

    @property
    def edges(self) -> Floats:
        later = np.outer(2.0 ** np.arange(1, self.octaves + 1), np.arange(self.each, 2 * self.each))
        return self.width * np.concatenate(
            [np.arange(2.0 * self.each), *later, [self.each * 2.0 ** (self.octaves + 1)]]
        )


class WaitHistogram:
    """The waits of a record, by the detectors at their two ends. Make one with `of`.

    Attributes:
        counts: for each detector, the next clicks while it is blind, those after that, and the waits beyond
            the last bin.
    """

    def __init__(self, modes: DetectorModes, waits: list[list[Floats]], threads: int) -> None:
        """`waits[d][e]` are the sorted waits from a click on d to the next click, which came on e."""
        self._modes, self._threads, dead = modes, threads, modes.dead_times
        self._totals = np.array([sum(map(len, row)) for row in waits])
        each = 16 if self._totals.sum() > 20_000 else 8
        steps = np.concatenate([np.diff(part[:256]) for row in waits for part in row])
        # The tick, or else the least step between close waits. A bin should hold a few of those.
        grain = float(steps[steps > 1e-9 * steps.max()].min()) if steps.any() else 0.0
        awake = [
            part[np.searchsorted(part, dead[d]) :] - dead[d] for d, row in enumerate(waits) for part in row
        ]
        marks = np.concatenate([part[:: 1 + len(part) // 4096] for part in awake])
        usual = float(np.median(marks)) if len(marks) else float(dead.max())
        longest = 2 * max((part[-1 - len(part) // 10_000] for part in awake if len(part)), default=usual)
        # What is fast has died away within the dead time.
        few = 8 if dead.all() else each
        width = max(_finest(awake, few, grain), min(dead.min(), usual) / few, longest * 2.0**-_MOST_OCTAVES)
        self._later = _Bins(width, few, max(math.ceil(math.log2(longest / (2 * few * width) + 1e-9)), 0))
        self._blind: list[_Bins | None] = []
        counts = []
        for d, row in enumerate(waits):
            bins, others = None, [part for e, part in enumerate(row) if e != d]
            if dead[d] and others:
                octaves = math.floor(
                    math.log2(dead[d] / (2 * each * (_finest(others, each, grain) or dead[d])))
                )
                octaves = min(max(octaves, 0), _MOST_OCTAVES)
                bins = _Bins(dead[d] / (2 * each * 2**octaves), each, octaves)
                counts += [_counted(part, bins.edges, grain, True) for part in others]
            elif dead[d]:
                bins = _Bins(dead[d] / 2, 1, 0)
            self._blind.append(bins)
            edges = dead[d] + self._later.edges
            counts += [_counted(part, edges, grain, e == d or not dead[d]) for e, part in enumerate(row)]
            counts.append(
                np.array([sum(len(part) - np.searchsorted(part, edges[-1]) for part in row)], float)
            )
        self._firsts = np.flatnonzero(np.concatenate([_pooled(part, each // 2) for part in counts]))
        self.counts = np.add.reduceat(np.concatenate(counts), self._firsts)

    @classmethod
    def of(cls, whole: Likelihood) -> "WaitHistogram | None":
        """None where the waits are not modelled, too few, or cut short by too many gaps."""
        modes = whole.problem.modes
        if modes.keep == "channels" or len(whole.record) < _FEWEST_WAITS:
            return None
        record = whole.sample(_MOST_EVENTS).record
        events = record[: len(record)]
        if np.count_nonzero(events.codes >= RESTART) > 0.1 * len(events):
            return None
        waits = _sorted_waits(events, modes.dead_times)
        parts = [part for row in waits for part in row if len(part)]
        if sum(map(len, parts)) < _FEWEST_WAITS or all(part[len(part) // 2] == 0 for part in parts):
            return None
        return cls(modes, waits, whole.threads)

    @property
    def waits(self) -> int:
        return int(self._totals.sum())

    def expected(self, theta: Floats) -> Floats:
        """At points (K, P); (K, bins)."""
        size = max(1, _CHUNK_NUMBERS // (len(self._modes.trace) + len(self._totals)) ** 2)
        jobs = [partial(self._expected, theta[k : k + size]) for k in range(0, len(theta), size)]
        return np.concatenate(run_together(jobs, self._threads))

    @np.errstate(all="ignore")
    def _expected(self, theta: Floats) -> Floats:
        maps = self._modes.dynamics(theta, [])
        (count, _, n), detectors = maps.steady.shape, len(self._totals)
        # States are rows. After their n numbers stand counters, which take up each detector's clicks.
        clicks, generator = maps.clicks[:, 0].swapaxes(2, 3), np.zeros((count, n + detectors, n + detectors))
        generator[:, :n, :n] = maps.silent[:, 0].swapaxes(1, 2)
        generator[:, :n, n:] = (clicks @ maps.trace).swapaxes(1, 2)
        states = np.zeros((count, detectors, n + detectors))
        # A steady state that is dark leaves the clicks to the mixed one.
        states[..., :n] = ((maps.steady + 1e-12 * maps.trace)[:, None] @ clicks)[:, :, 0]
        states /= (states[..., :n] @ maps.trace)[..., None]
        early = []
        for d, bins in enumerate(self._blind):
            chances = np.empty((count, 0))
            if bins is not None:
                blind = generator.copy()
                blind[:, :n, :n] += clicks[:, d]
                blind[:, :, n + d] = 0
                chances, last = _chances(blind, states[:, d : d + 1], bins, n)
                chances, states[:, d, :n] = np.delete(chances[:, 0], d, 1), last[:, 0, :n]
            early.append(chances.reshape(count, -1))
        later, last = _chances(generator, states, self._later, n)
        left = last[..., :n] @ maps.trace
        rows = [(early[d], later[:, d].reshape(count, -1), left[:, d, None]) for d in range(detectors)]
        counts = np.hstack(
            [total * part for total, row in zip(self._totals, rows, strict=True) for part in row]
        )
        counts = np.add.reduceat(counts, self._firsts, axis=1)
        return np.asarray(np.fmin(np.fmax(counts, 0), self.waits) + _FLOOR * self.waits)


def _sorted_waits(events: Events, dead: Floats) -> list[list[Floats]]:
    """By the detector before and the detector after, from the clicks that found all others awake."""
    detectors, count = events.codes & (KIND - 1), len(dead)
    usable = (events.codes[:-1] < BEGIN) & (events.codes[1:] < RESTART)
    if count > 1 and dead.any():
        times = np.cumsum(np.minimum(events.waits, dead.max()))
        for d in np.flatnonzero(dead):
            own = detectors == d
            usable &= (own | (times - np.maximum.accumulate(np.where(own, times, -np.inf)) >= dead[d]))[:-1]
    pairs = np.where(usable, detectors[:-1] * count + detectors[1:], -1)
    return [[np.sort(events.waits[1:][pairs == d * count + e]) for e in range(count)] for d in range(count)]


def _finest(waits: list[Floats], each: int, grain: float) -> float:
    """A width at which the first bins hold a few of these waits."""
    first = np.sort(np.concatenate([part[:8] for part in waits]))[:8]
    return max(float(first.max(initial=0)) / each, 2 * grain)


def _counted(waits: Floats, edges: Floats, grain: float, from_zero: bool) -> Floats:
    """Each wait is spread over a tick. With `from_zero`, the first bin takes all that come before it too."""
    below = np.searchsorted(waits, edges + grain * np.linspace(-0.4, 0.4, 5)[:, None]).mean(axis=0)
    below[0] *= not from_zero
    return np.asarray(np.diff(below))


def _pooled(counts: Floats, most: int) -> Mask:
    """Which bins begin a pool of a few counts, or of so many bins."""
    firsts, total, length = np.zeros(len(counts), bool), math.inf, 0
    for k, count in enumerate(counts.tolist()):
        if total >= _POOLED or length == most:
            firsts[k], total, length = True, 0, 0
        total, length = total + count, length + 1
    return firsts


def _chances(generator: Floats, states: Floats, bins: _Bins, n: int) -> tuple[Floats, Floats]:
    """What the counters gain in each bin, (K, rows, D, bins), and the states (K, rows, ·) at the last edge.

    The propagator is squared once an octave, as G = exp(𝓛 t) − 1, which keeps the slow rates' precision.
    """
    (count, rows, size), each = states.shape, bins.each
    one, change = np.eye(size), change_of(generator * bins.width)
    while states.shape[1] < 2 * each * rows:
        states, change = np.hstack([states, states @ (change + one)]), change @ (change + 2 * one)
    counters = np.empty((count, (2 + bins.octaves) * each + 1, rows, size - n))
    grid, half = states.reshape(count, 2 * each, rows, size), each * rows
    counters[:, : 2 * each] = grid[..., n:]
    for octave in range(2, 2 + bins.octaves):
        grid[:, :each] = grid[:, ::2]
        states[:, half:], change = states[:, :half] @ (change + one), change @ (change + 2 * one)
        counters[:, octave * each : (octave + 1) * each] = grid[:, each:, :, n:]
    last = states[:, :rows] @ (change + one)
    counters[:, -1] = last[..., n:]
    return np.diff(counters, axis=1).transpose(0, 2, 3, 1), last
