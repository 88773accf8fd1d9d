"""The likelihood of the histograms: a stand-in for the record's that takes a millisecond at any length.

Of Y waits after a click on a that last into a bin, those that end there on b are taken as Poisson with the
mean X ∫h_ab. The exposure X = n / −log(1 − n/Y), with n the waits that end in the bin, comes from the counts
alone, so that a fault at one lag does not spread to others. With pulses the decay's shape counts too.

The expectation is approximate in known ways. A cell whose mean μ may be off by the share ε has the weight
1 / (1 + 16 ε² μ), so that no length of record can turn those errors into a finding.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamest.arrays import Floats, Indices, Integers
from streamest.estimate.checks.expected.counts import Source, decay_of, following
from streamest.estimate.checks.expected.effects import Effects
from streamest.estimate.checks.expected.periodic import CELLS, LAG_CELLS, PulsedSource
from streamest.estimate.checks.expected.steady import SteadySource
from streamest.estimate.checks.histograms import WAIT_BITS, Histograms

# An error is shared by about this many neighbouring cells.
_TOGETHER = 16
_LEAST_ERROR = 0.001


class Departure(NamedTuple):
    """Bins from `first` to before `end`, in a row of the waits or the decay, and counts / means there."""

    in_decay: bool
    row: int
    first: int
    end: int
    ratio: float


class Binned:
    """The cells of one record, weighted for a source of one point with these effects.

    Waits beyond `longest` are left out.

    Attributes:
        edges: of the B bins of lag.
        counts, means, weights: of the D × D × B cells of the waits, then of the decay.
    """

    def __init__(
        self, histograms: Histograms, source: Source, effects: Effects, longest: float = math.inf
    ) -> None:
        self.histograms = histograms
        edges = histograms.edges(WAIT_BITS)
        waits = histograms.waits * (edges[1:] <= longest)
        starts = _starts(histograms, edges, waits.sum(axis=(0, 1)))
        self.edges = edges[starts]
        self.waits: Floats = np.add.reduceat(waits[..., : starts[-1]], starts[:-1], axis=2).astype(float)
        ended = self.waits.sum(axis=1)
        lasting = waits.sum(axis=(1, 2))[:, None] - ended.cumsum(axis=1) + ended
        shares = np.clip(ended / np.maximum(lasting, 1), 1e-12, 0.999)
        self.exposure: Floats = lasting * shares / -np.log1p(-shares)
        self._least = 1e-7 * self.exposure[:, None] * histograms.rates[:, None] * np.diff(self.edges) + 1e-30
        self._phases: Floats | None = None
        self.counts = self.waits.ravel()
        if isinstance(source, PulsedSource):
            # Bins of a few ticks at least, whose number of ticks hardly differs.
            group = 2 ** math.ceil(math.log2(max(2 * histograms.phase_step * CELLS / source.period, 2)))
            self._phases = histograms.decay(max(CELLS // group, 4))
            self.counts = np.append(self.counts, self._phases)
        [self.means] = self.expected(source, [effects])
        errors = self._errors(source, effects)
        self.weights: Floats = np.where(errors < 1, 1 / (1 + _TOGETHER * errors**2 * self.means), 0)
        self.of_waits(self.weights)[:] *= ((lasting >= 10) & (shares < 0.8))[:, None]
        self._close = ended.sum(axis=0).cumsum() < 0.5 * ended.sum()

    def of_waits(self, cells: Floats) -> Floats:
        """A view of the waits' cells, as [a, b, bin]."""
        return cells[: self.waits.size].reshape(self.waits.shape)

    def of_decay(self, cells: Floats) -> Floats:
        """A view of the decay's cells, as [d, bin]."""
        return cells[self.waits.size :].reshape(len(self.waits), -1)

    def expected(self, source: Source, effects: Sequence[Effects]) -> Floats:
        """(K, cells), as `following` pairs the source's points with the effects."""
        waits = following(source, self.histograms, self.edges, effects) * self.exposure[:, None] + self._least
        if not isinstance(source, PulsedSource) or self._phases is None:
            return np.asarray(waits.reshape(len(effects), -1))
        decay = decay_of(source, self.histograms, effects).reshape(len(effects), *self._phases.shape, -1)
        decay = decay.sum(axis=3) + 1e-7 * decay.mean(axis=(2, 3))[..., None] + 1e-30
        decay *= (self._phases.sum(axis=1, keepdims=True) + 1e-9) / decay.sum(axis=2, keepdims=True)
        return np.hstack([waits.reshape(len(effects), -1), decay.reshape(len(effects), -1)])

    def height(self, means: Floats) -> Floats:
        """The weighted log-likelihood of means (..., cells), up to a constant."""
        return np.asarray(
            (self.counts * np.log(means / (self.counts + 1)) + self.counts - means) @ self.weights
        )

    def leave_out(self, place: Departure) -> None:
        """Take all weight off these cells."""
        rows = self.of_decay(self.weights) if place.in_decay else self.of_waits(self.weights)
        rows.reshape(-1, rows.shape[-1])[place.row, place.first : place.end] = 0

    def misfit(self, means: Floats) -> tuple[float, float, Departure | None]:
        """Of the close pairs and the decay: −log p, the log-likelihood to be gained, and the worst place.

        Windows of several widths find a local fault, and χ² one that is spread out.
        """
        from scipy.special import chdtrc

        counts, expected = self.counts * self.weights, means * self.weights
        size, close = len(self.waits), int(self._close.sum())
        tables = [
            [self.of_waits(cells)[..., :close].reshape(size * size, close) for cells in (counts, expected)]
        ]
        if self._phases is not None:
            tables.append([self.of_decay(counts), self.of_decay(expected)])
        worst, place, windows, gain, cells = 0.0, None, 1, 0.0, 0
        for kind, (seen, due) in enumerate(tables):
            sums = [np.pad(table.cumsum(axis=1), ((0, 0), (1, 0))) for table in (seen, due)]
            for width in (w for w in (2, 8, 32, 128) if w <= seen.shape[1]):
                y, mean = (np.maximum(table[:, width:] - table[:, :-width], 0) for table in sums)
                ratios, windows = _log_ratio(y, mean), windows + y.size // max(width // 2, 1)
                if ratios.max() > worst:
                    row, first = divmod(int(ratios.argmax()), ratios.shape[1])
                    worst = float(ratios.max())
                    ratio = y[row, first] / (mean[row, first] + 1e-30)
                    place = Departure(kind > 0, row, first, first + width, ratio)
            for row_seen, row_due in zip(*sums, strict=True):
                cuts = np.unique(
                    np.searchsorted(row_due, np.arange(0, row_due[-1] - 5, max(10, row_due[-1] / 4096)))
                )
                cuts = np.append(cuts, len(row_due) - 1)
                gain += float(_log_ratio(np.diff(row_seen[cuts]), np.diff(row_due[cuts])).sum())
                cells += len(cuts) - 1
        spread = -math.log(max(chdtrc(cells, 2 * gain / 1.03), 1e-300)) if cells else 0.0
        surprise = max(worst - math.log(windows), spread - math.log(2))
        return surprise, max(gain - cells / 2 - math.sqrt(2 * cells), worst - math.log(windows), 0), place

    def _errors(self, source: Source, effects: Effects) -> Floats:
        """ε of each cell; 1 or more where it is not to be used."""
        histograms, edges, means, size = self.histograms, self.edges, self.means, len(self.waits)
        rate, tick = histograms.rate, histograms.tick
        errors = np.full(len(means), _LEAST_ERROR + rate * tick / 2)
        waits, widths = self.of_waits(errors), np.diff(edges)
        waits += (tick / edges[1:]) ** 2 + _wandering(histograms)
        extents = np.array([effects.jitter(d).extent for d in range(size)])
        if extents.any() or effects.shift.any() or effects.chance.any():
            # These act on the rates as if no third click came between.
            zero = 0 * extents
            bare = replace(effects, shift=zero, fwhm=zero, tail=zero, measured=(None,) * size, chance=zero)
            change = np.abs(self.of_waits(self.expected(source, [bare])[0] / means) - 1)
            reach = extents.max() / 2 + np.ptp(effects.shift)
            waits += np.minimum(change, 1) * min(0.01 + rate * reach, 0.5) + (rate * reach) ** 2
            waits += effects.chance.max() * min(rate * (effects.fade + effects.dead).max() + 0.1, 1) / 2
        if effects.shared:
            # With unequal delays, a later click can take an earlier one's place.
            waits += min(rate * np.ptp(histograms.offsets) * source.bunching, 0.9)
        if isinstance(source, SteadySource):
            # A record holds only so many turns of a slow mode, and their share scatters.
            decays, amplitudes = source.memory
            slow = decays < 3 * rate
            waits += min(math.sqrt((2 * amplitudes / (decays * histograms.duration + 1))[slow].sum()), 0.9)
            if size > 1:
                lasting = amplitudes[decays * histograms.settling < 3].sum()
                waits += 0.05 * min(rate * histograms.settling, 1) ** 2 * min(lasting, 1)
        else:
            # The source takes no account of what a blind detector has missed.
            crowding, blind = (rate * source.bunching * time for time in (source.period, histograms.settling))
            errors += crowding / 25 + crowding**2 + blind**2 / 2
            waits += crowding / 4 * (edges[:-1] < histograms.settling + source.period) + blind / 25
            waits += np.where(edges[:-1] < source.period, 2, 0.5) * source.period / LAG_CELLS / edges[1:]
            waits += min(math.sqrt(2 * (source.bunching - 1) * source.slowest / histograms.duration), 0.9)
            # Near a sharp edge the decay depends on where in its cell the pulse lies.
            decay = self.of_decay(means)
            bend = np.abs(np.roll(decay, 1, 1) - 2 * decay + np.roll(decay, -1, 1)) / decay
            self.of_decay(errors)[:] += np.minimum(bend / 16, 1)
        # Jitter and rounding blur the end of a dead time.
        margins = 1.5 * tick + extents[None, :, None] * np.eye(size)[..., None]
        live = effects.awake(histograms.offsets, edges[1:] + margins)
        sure = effects.awake(histograms.offsets, np.maximum(edges[:-1] - margins, 0))
        sure &= effects.awake(histograms.offsets, edges[1:]) & live
        own = np.maximum(np.diag(effects.dead), effects.shared - histograms.offsets)[..., None]
        partial = live & (edges[1:] - own > np.maximum(100 * margins, 0.2 * widths)) & (edges[:-1] < own)
        waits[~(sure | (partial & isinstance(source, SteadySource)))] = 1
        return errors


def _starts(histograms: Histograms, edges: Floats, waits: Integers) -> Indices:
    """Which edges to keep: all where close pairs are many, and every fourth elsewhere."""
    index, below, total = np.arange(len(edges)), np.append(0, waits.cumsum()), max(waits.sum(), 1)
    dense = np.maximum(below, total * edges * histograms.rate)
    keep = (index % 4 == 0) | ((dense > 8) & (below < 0.6 * total))
    keep &= (dense > 0.3) & (edges > 4.1 * histograms.tick) & (below <= total - 5)
    if (period := histograms.period) is not None:
        # An edge must not cut a peak, unless both edges of its bin do so alike.
        periods = np.round(edges / period, 9)
        keep = (edges > 4.1 * histograms.tick) & (below <= total - 5) & (periods >= 4 / LAG_CELLS)
        keep &= np.where(
            periods < 0.5, index % 4 == 0, (periods % 1 == 0.5) | ((periods > 16) & (index % 4 == 0))
        )
    kept = np.flatnonzero(keep)
    return np.append(0, kept if len(kept) else [len(edges) // 2])


def _wandering(histograms: Histograms) -> float:
    """The relative variance of the rate between sixteenths of the record, by which a drift bunches clicks."""
    stretches = histograms.stretches[histograms.stretches[:, 0] > 0]
    parts = np.add.reduceat(stretches, np.unique(np.arange(16) * len(stretches) // 16))
    rates = parts[:, 1:] / parts[:, :1] / (histograms.rates + 1e-300)
    excess = parts[:, 0] @ (rates - 1) ** 2 / histograms.duration - 32 / (histograms.clicks + 1e-300)
    return float(np.clip(excess.max(), 0, 0.2))


def _log_ratio(counts: Floats, means: Floats) -> Floats:
    """The log of the Poisson likelihood ratio against these means."""
    return np.asarray(counts * np.log((counts + 1e-30) / (means + 1e-30)) - counts + means)
