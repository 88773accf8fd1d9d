"""A record's histograms beside what the fitted model expects of them, for figures and the live page."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from streamest.arrays import Floats, Indices
from streamest.estimate.checks.expected.counts import Source, decay_of, following, source_of
from streamest.estimate.checks.expected.effects import Effects, blurred
from streamest.estimate.checks.expected.periodic import CELLS, LAG_CELLS, PulsedSource
from streamest.estimate.checks.expected.steady import SteadySource
from streamest.estimate.checks.histograms import OCTAVES, WAIT_BITS, Histograms
from streamest.estimate.likelihood.problem import problem_of
from streamest.filter.bank.program import DetectorModes
from streamest.filter.dynamics import Keep
from streamest.model import Experiment


@dataclass(frozen=True, eq=False)
class Curve:
    """A histogram of B bins.

    Attributes:
        edges: in the experiment's time unit; (B + 1,).
        counts: as measured; (B,).
        expected: the model's counts; None without an estimate.
        flat: the counts of steady, uncorrelated clicks at the measured rates. For pairs, g² = counts / flat.
    """

    edges: Floats
    counts: Floats
    expected: Floats | None
    flat: Floats

    @property
    def middles(self) -> Floats:
        return (self.edges[1:] + self.edges[:-1]) / 2

    def merged(self, starts: Indices) -> "Curve":
        """With only the edges of these rising indices."""

        def sums(values: Floats) -> Floats:
            return np.asarray(np.add.reduceat(values[: starts[-1]], starts[:-1]))

        expected = None if self.expected is None else sums(self.expected)
        return Curve(self.edges[starts], sums(self.counts), expected, sums(self.flat))


class Curves:
    """A snapshot that any thread may read. The model's part is worked out when it is first asked for.

    Detectors are named by their channels. The stated delays are subtracted, and a free one at mid-range.
    Dead time enters the expected correlations as it would for uncorrelated clicks.
    """

    def __init__(self, modes: DetectorModes, count: Callable[[], Histograms], theta: Floats | None) -> None:
        self._modes, self._count, self.theta = modes, count, theta
        self._sources: list[Source] = []

    def with_counts(self, count: Callable[[], Histograms]) -> "Curves":
        """Later counts, beside the same estimate."""
        later = Curves(self._modes, count, self.theta)
        later._sources = self._sources
        return later

    def __reduce__(self) -> tuple[object, ...]:
        return _rebuilt, (self._modes.experiment, self._modes.keep, self._histograms, self.theta)

    @property
    def channels(self) -> list[int]:
        """With `keep="times"`, the first stands for all."""
        return [d.channel for d in self._modes.experiment.detectors[: len(self._modes.dead_times)]]

    @property
    def clicks(self) -> dict[int, float]:
        """By channel."""
        return dict(zip(self.channels, self._histograms.clicks.tolist(), strict=True))

    @property
    def period(self) -> float | None:
        """In the time unit; None unless the experiment has pulses."""
        return self._histograms.period

    def correlation(self, first: int, second: int, per_octave: int) -> Curve:
        """Clicks on `second` by their lag after one on `first`, in about logarithmic bins.

        The first bin begins at 0. With pulses it is half a period, and every other holds whole periods.
        """
        curve = self._pairs(first, second)
        step = max(1, (1 << self._histograms.pair_bits) // per_octave)
        starts = np.arange(0, len(curve.edges), step)
        if self.period is None:
            least = max(np.interp(3, curve.flat.cumsum(), curve.edges[1:]), 2 * self._histograms.tick)
            starts = starts[curve.edges[starts] >= min(least, curve.edges[-1] / 16)]
        else:
            periods = np.round(curve.edges / self.period, 9)
            far = max(per_octave, 1 << (self._histograms.pair_bits - 1))
            wanted = np.unique(np.floor(periods[starts][periods[starts] < far]) + 0.5)
            starts = np.append(np.flatnonzero(np.isin(periods, wanted)), starts[periods[starts] > far])
        return curve.merged(np.unique([0, *starts, len(curve.counts)]))

    def near_zero(self, first: int, second: int, bins: int) -> Curve:
        """The same in at most `bins` equal bins to either side of 0. At negative lags `second` came first.

        They show the model's fastest correlations, or four periods and a half.
        """
        ahead, behind = self._pairs(first, second), self._pairs(second, first)
        edges = ahead.edges[: len(behind.edges)]
        reach = min(self._reach(first == second), edges[-1])
        last = min(int(np.searchsorted(edges, reach)), len(edges) - 1)
        width = max(edges[last] - edges[last - 1], edges[1])
        width *= 2 ** max(0, math.ceil(math.log2(max(reach / bins, 2 * edges[1]) / width - 1e-9)))
        wanted = np.arange(math.ceil(reach / width - 1e-9) + 1) * width
        starts = np.unique(np.minimum(np.searchsorted(edges, wanted * (1 - 1e-12)), len(edges) - 1))
        ahead, behind = ahead.merged(starts), behind.merged(starts)
        expected = None
        if ahead.expected is not None and behind.expected is not None:
            expected = np.append(behind.expected[::-1], ahead.expected)
        return Curve(
            np.append(-behind.edges[:0:-1], ahead.edges),
            np.append(behind.counts[::-1], ahead.counts),
            expected,
            np.append(behind.flat[::-1], ahead.flat),
        )

    def decay(self, channel: int) -> Curve | None:
        """Clicks by their phase, in 2048 bins of the period; None unless the experiment has pulses."""
        if self.period is None:
            return None
        d = self.channels.index(channel)
        counts = self._histograms.decay(CELLS)[d]
        expected = None if self._decay is None else self._decay[d]
        return Curve(np.linspace(0, self.period, CELLS + 1), counts, expected, np.full(CELLS, counts.mean()))

    def waits(self) -> Curve:
        """From a click at which every detector was awake to the next, on any channels; 4 bins an octave."""
        histograms = self._histograms
        counts = histograms.waits.sum(axis=(0, 1)).astype(float)
        step, filled = (1 << WAIT_BITS) // 4, np.flatnonzero(counts)
        low, high = (filled[0] // step, filled[-1] // step + 1) if len(filled) else (0, 1)
        edges, expected = histograms.edges(WAIT_BITS)[: high * step + 1], None
        if self._source is not None:
            masses = following(self._source, histograms, edges, [self._effects])[0].sum(axis=1)
            survival = np.exp(-np.pad(masses.cumsum(axis=1), ((0, 0), (1, 0))))
            expected = -histograms.waits.sum(axis=(1, 2)) @ np.diff(survival)
        flat = -counts.sum() * np.diff(np.exp(-edges * histograms.rate))
        return Curve(edges, counts[: high * step], expected, flat).merged(np.arange(low, high + 1) * step)

    @cached_property
    def _histograms(self) -> Histograms:
        return self._count()

    @cached_property
    def _source(self) -> Source | None:
        if self.theta is not None and not self._sources:
            self._sources += filter(None, [source_of(self._modes, self._histograms, self.theta[None])])
        return self._sources[0] if self._sources else None

    @cached_property
    def _effects(self) -> Effects:
        assert self.theta is not None
        return Effects.stated(self._modes, self.theta[None])[0]

    @cached_property
    def _decay(self) -> Floats | None:
        if not isinstance(self._source, PulsedSource):
            return None
        return np.asarray(decay_of(self._source, self._histograms, [self._effects])[0])

    @cached_property
    def _starts(self) -> Floats:
        """How many clicks of each detector sought partners in each bin, as far as any did; (D, B)."""
        starts = self._histograms.starts[:, ::-1].cumsum(axis=1)[:, -2::-1]
        octaves = min(max(int((starts.sum(axis=0) >= min(8, max(starts.max(), 1))).sum()), 4), OCTAVES)
        return np.repeat(starts[:, :octaves], 1 << self._histograms.pair_bits, axis=1).astype(float)

    @cached_property
    def _edges(self) -> Floats:
        return self._histograms.edges(self._histograms.pair_bits)[: self._starts.shape[1] + 1]

    def _pairs(self, first: int, second: int) -> Curve:
        a, b = self.channels.index(first), self.channels.index(second)
        starts = self._starts[a]
        counts = self._histograms.pairs[a, b, : len(starts)].astype(float)
        expected = None if self._correlated is None else starts * self._correlated[a, b]
        return Curve(self._edges, counts, expected, starts * self._histograms.rates[b] * np.diff(self._edges))

    @cached_property
    def _correlated(self) -> Floats | None:
        """The clicks expected in each bin after one click; (D, D, B)."""
        source, histograms, edges = self._source, self._histograms, self._edges
        if source is None:
            return None
        effects, measured = self._effects, histograms.rates
        if isinstance(source, SteadySource):
            masses = blurred(source.correlated(edges)[0], source.rates[0], edges, effects, histograms.tick)
        else:
            masses = self._pulsed_pairs(source)
        rates, lags = source.rates[0], (edges[1:] + edges[:-1]) / 2
        # Far from a click, a detector gives its measured rate, whatever share of the time it is blind.
        masses = masses * (measured / rates)[:, None]
        # A pair of which either click is an afterpulse says nothing of the source.
        genuine = np.outer(1 / (1 + effects.chance), 1 / (1 + effects.chance))[..., None]
        masses = genuine * masses + (1 - genuine) * measured[:, None] * np.diff(edges)
        for d, (rate, dead) in enumerate(zip(measured, effects.dead, strict=True)):
            masses[d, d] *= _renewal(lags, rate, dead)
            masses[d, d] += effects.afterpulses(edges)[d]
        return np.asarray(masses * effects.awake(histograms.offsets, lags))

    def _pulsed_pairs(self, source: PulsedSource) -> Floats:
        """Every peak needs blurring, so the first periods are worked out on an even grid."""
        assert self.period is not None
        edges, effects, step = self._edges, self._effects, self.period / LAG_CELLS
        even = np.linspace(0, 10 * self.period, 10 * LAG_CELLS + 1)
        fine, rates = source.masses(even, 9, False)[0], source.rates[0]
        count = int(np.searchsorted(edges, 8.5 * self.period * (1 + 1e-9), "right"))
        wide = source.masses(edges, self._histograms.pair_bits, False)[0]
        result = blurred(wide, rates, edges, replace(effects, fwhm=0 * effects.fwhm), 0.0)
        # Lags are counted from the end of the first click's cell.
        signed = np.concatenate([-even[::-1] - step / 2, even + step / 2])
        grid = np.arange(-40 * LAG_CELLS, 40 * LAG_CELLS + 1) * step / 4
        for a, b in np.ndindex(len(rates), len(rates)):
            sums = np.concatenate(
                [-(rates[b] / rates[a] * fine[b, a].cumsum())[::-1], [0, 0], fine[a, b].cumsum()]
            )
            taps = np.convolve(effects.jitter(b).taps(step / 4), effects.jitter(a).taps(step / 4)[::-1])
            padded = np.pad(np.interp(grid, signed, sums), len(taps) // 2, "edge")
            lags = edges[:count] - effects.shift[b] + effects.shift[a]
            result[a, b, : count - 1] = np.diff(np.interp(lags, grid, np.convolve(padded, taps, "valid")))
        return np.maximum(result, 0)

    def _reach(self, same: bool) -> float:
        if self.period is not None:
            return 4.5 * self.period
        reach = 0.25 / (self._histograms.rate or 1.0)
        if isinstance(self._source, SteadySource):
            rates, amplitudes = self._source.memory
            if len(telling := rates[(amplitudes > 0.2 * min(amplitudes.max(initial=0), 1)) & (rates > 0)]):
                reach = 5 / telling[telling > telling.max() / 5].min()
            reach = max(reach, 2 * self._effects.jitter(0).extent, 2 * np.ptp(self._effects.shift))
        return float(max(reach, 32 * self._histograms.tick) + same * 1.5 * self._modes.dead_times.max())


def _renewal(lags: Floats, rate: float, dead: float) -> Floats:
    """g² of a Poisson process that a dead time has thinned to this rate: Σ_k Gamma_k(τ − k·dead)."""
    free = rate / max(1 - rate * dead, 0.05)
    if not free * dead:
        return np.ones_like(lags)
    near = lags < 24 * dead
    result, total = np.ones_like(lags), np.zeros(near.sum())
    for k in range(1, 25):
        x = np.maximum(free * (lags[near] - k * dead), 1e-300)
        total += (x > 1e-300) * np.exp((k - 1) * np.log(x) - x - math.lgamma(k))
    result[near] = total * free / rate
    return result


def _rebuilt(experiment: Experiment, keep: Keep, histograms: Histograms, theta: Floats | None) -> Curves:
    return Curves(problem_of(experiment, keep).modes, lambda: histograms, theta)
