"""Phases without a sync: the laser is followed from the clicks themselves.

The events are taken in windows, counted from the last gap, each with a margin on both sides. Groups of a few
clicks measure the phase against a steady period: first by their mean of exp(2πi u), which sees half a period
far, then by ever sharper gauges. A smooth curve through the groups gives each event its phase.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from streamest.arrays import Codes, Floats, Indices, Integers
from streamest.clicks.periods import find_period
from streamest.filter.events import BEGIN, KIND
from streamest.filter.phase.shape import BINS, Shape, shape_of
from streamest.filter.phase.smoother import smooth
from streamest.filter.phase.source import Phases, PhaseSource

_WINDOW, _MARGIN = 8192, 2048
# The shape is learned from this many clicks.
_LEARNED = 1 << 16
# A group holds enough clicks to measure its phase to a quarter of a radian, and at least the fewest.
_INFORMATION, _FEWEST = 16.0, 16
_CIRCLE = np.exp(2j * np.pi * (np.arange(BINS) + 0.5) / BINS)


class _Fit(NamedTuple):
    """Of each event: its phase in periods, the local period, and its share of the curve's freedom."""

    turns: Floats
    periods: Floats
    freedom: Floats


@dataclass(eq=False)
class LaserTracker(PhaseSource):
    """The phase, from the clicks.

    Attributes:
        slacks: of each detector's delay. The clicks of the best known rise at the phase `edge`, in ticks.
        origin: added to the phases of the shape to put them there, in periods.
        local: the latest period, in ticks.
        halves: histograms of alternate clicks, with an empty row for other events; (2, D + 1, BINS).
        followed, freedom: the clicks so far, and the degrees of freedom that the curve took from them.
    """

    slacks: Floats = field(default_factory=lambda: np.zeros(0))
    edge: float = 0.0
    origin: float = 0.0
    local: float = 0.0
    followed: int = 0
    freedom: float = 0.0
    halves: Floats = field(default_factory=lambda: np.zeros(0))
    margin_tags: Integers = field(default_factory=lambda: np.empty(0, np.int64))
    margin_codes: Codes = field(default_factory=lambda: np.empty(0, np.int16))

    def __post_init__(self) -> None:
        self._learned: tuple[Floats, Shape] | None = None

    def settle(
        self, tags: Integers, codes: Codes, syncs: Integers, near: float, final: bool
    ) -> Iterator[Phases]:
        while len(tags) >= _WINDOW + _MARGIN or (final and len(tags)):
            count = _WINDOW if len(tags) >= _WINDOW + _MARGIN else len(tags)
            yield self._window(tags[: _WINDOW + _MARGIN], codes[: _WINDOW + _MARGIN], count, near)
            tags, codes = tags[count:], codes[count:]
        self.locked &= not final

    def _window(self, tags: Integers, codes: Codes, count: int, near: float) -> Phases:
        """The phases of the first `count` of these events."""
        before = len(self.margin_tags) * self.locked
        tags = np.concatenate([self.margin_tags[:before], tags])
        codes = np.concatenate([self.margin_codes[:before], codes])
        own = slice(before, before + count)
        clicks = codes < BEGIN
        detectors = np.where(clicks, codes % KIND, len(self.slacks)).astype(np.intp)
        times = (tags - tags[0]).view(np.uint64).astype(float)
        fit = _follow(times, detectors, self.local, self._shape()) if self.period else None
        if fit is None and (found := find_period(tags[clicks], detectors[clicks], 1.0, near)):
            if not self.period:
                fit = self._learn(times, detectors, found)
            elif self._keeps(found) or not self.locked:
                fit = _follow(times, detectors, found, self._shape())
            if fit is not None and not self._keeps(found):
                self.period = found
        self.locked = fit is not None
        if fit is None:
            self.failures += 1
            return Phases(np.full(count, np.nan), self.period or near)
        if self.followed and self.halves.sum() < _LEARNED:
            self.halves = self.halves + self._histograms(fit.turns[own], detectors[own])
        self.followed, self.freedom = self.followed + count, self.freedom + float(fit.freedom[own].sum())
        self.local = float(fit.periods[own][-1])
        self.margin_tags, self.margin_codes = tags[own][-_MARGIN:], codes[own][-_MARGIN:]
        return Phases((fit.turns[own] + self.origin) * self.period, self.period)

    def _shape(self) -> Shape:
        if self._learned is None or self._learned[0] is not self.halves:
            self._learned = self.halves, shape_of(self.halves)
        return self._learned[1]

    def _histograms(self, turns: Floats, detectors: Indices) -> Floats:
        rows = len(self.slacks) + 1
        places = (np.arange(len(turns)) % 2 * rows + detectors) * BINS + _bins(turns)
        weights = detectors < len(self.slacks)
        return np.bincount(places, weights, 2 * rows * BINS).reshape(2, rows, BINS).astype(float)

    def _learn(self, times: Floats, detectors: Indices, period: float) -> _Fit | None:
        """With no shape yet: follow the detector whose clicks agree best with their neighbours, then all."""
        waves = _CIRCLE[_bins(times / period)]
        trains = [waves[detectors == d] for d in range(len(self.slacks))]
        agreement = [sum(np.vdot(w[:-k], w[k:]).real for k in range(1, 9)) / 8 for w in trains]
        first, harmonics = int(np.argmax(agreement)), np.zeros(len(self.slacks) + 1, complex)
        harmonics[first] = (max(agreement[first], 0) / max(len(trains[first]), 1)) ** 0.5
        fit = _follow(times, detectors, period, Shape(harmonics, [], np.empty(0)))
        for _ in range(3):
            if fit is None:
                return None
            self.halves = self._histograms(fit.turns, detectors)
            fit = _follow(times, detectors, period, self._shape())
        shape = self._shape()
        strengths = np.abs(shape.harmonics[:-1]) ** 2 * self.halves.sum(axis=(0, 2))[:-1]
        known = np.lexsort((-strengths, self.slacks, strengths < strengths.max() / 20))[0]
        self.origin = self.edge / period - shape.rising_edge(int(known))
        return fit


def _bins(turns: Floats) -> Indices:
    return np.floor(turns * BINS).astype(np.intp) & (BINS - 1)


def _follow(times: Floats, detectors: Indices, period: float, shape: Shape) -> _Fit | None:
    """None if the clicks do not keep in step with any smooth curve."""
    strengths = (np.abs(shape.harmonics) ** 2)[detectors]
    if 2 * (expected := strengths.sum()) < _INFORMATION:
        return None
    size = max(_FEWEST, int(_INFORMATION * len(times) / (2 * expected)))
    waits = np.diff(times, prepend=0.0)
    usual = float(np.median(np.add.reduceat(waits, np.arange(0, len(times), size)))) + period
    first = waits > 4 * usual
    first[::size] = True
    starts, groups = np.flatnonzero(first), np.cumsum(first) - 1
    counts = np.diff(starts, append=len(times))
    centres = np.add.reduceat(times, starts) / counts
    steps, breaks = np.diff(centres, prepend=centres[0]) / usual, waits[starts] > 64 * usual
    offsets, steady = (times - centres[groups]) / usual, times / period
    steady -= np.floor(steady)

    weights = shape.harmonics.conj()[detectors]
    sums = np.add.reduceat(weights * _CIRCLE[_bins(steady)], starts)
    measured, variances = np.angle(sums) / (2 * np.pi), 1 / (8 * np.pi**2 * np.abs(sums) + 1e-6)
    for gauge in [*shape.gauges, None]:
        curve = smooth(steps, breaks, measured, variances, float(np.median(variances)))
        turns = steady - curve[groups, 0] - curve[groups, 1] * offsets
        if gauge is not None:
            variances = 1 / (np.add.reduceat(gauge.information[detectors], starts) + 1e-6)
            scores = gauge.scores.ravel()[detectors * BINS + _bins(turns)]
            measured = curve[:, 0] + np.add.reduceat(scores, starts) * variances
    if not (weights @ _CIRCLE[_bins(turns)]).real > 0.4 * expected:
        return None
    periods = 1 / (1 / period - curve[:, 1] / usual)
    return _Fit(turns - np.floor(turns), periods[groups], (curve[:, 2] / variances / counts)[groups])
