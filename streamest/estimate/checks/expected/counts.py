"""From a source and its detectors' timing to what each histogram should hold."""

from collections.abc import Sequence

import numpy as np

from streamest.arrays import Floats
from streamest.estimate.checks.expected.effects import Effects, blurred, folded
from streamest.estimate.checks.expected.periodic import CELLS, PulsedSource
from streamest.estimate.checks.expected.steady import SteadySource
from streamest.estimate.checks.histograms import WAIT_BITS, Histograms
from streamest.filter.bank.program import DetectorModes

Source = SteadySource | PulsedSource
# With pulses, a larger state would make a period's maps too dear.
_LARGEST_PULSED = 40


def source_of(modes: DetectorModes, histograms: Histograms, theta: Floats) -> Source | None:
    """At the points (K, P). None where the model says nothing of times, or has no lasting click rate."""
    if modes.keep == "channels" or not histograms.duration:
        return None
    source: Source
    if modes.experiment.pulses is None:
        source = SteadySource(modes, theta)
    elif histograms.period is not None and len(modes.trace) <= _LARGEST_PULSED:
        source = PulsedSource(modes, theta, histograms.period)
    else:
        return None
    return source if source.rates.sum(axis=1).max() * histograms.duration > 1e-3 else None


def following(source: Source, histograms: Histograms, edges: Floats, effects: Sequence[Effects]) -> Floats:
    """[k, a, b, bin]: the integral over the bin of the rate at which a click on b is the next after one on a.

    There is one set of effects for each of the source's points, or any number for a source of one point. All
    must have the same dead times.
    """
    bounds = effects[0].bounds(histograms.offsets)
    fine = np.union1d(edges, bounds[bounds < edges[-1]])
    lags, widths = (fine[1:] + fine[:-1]) / 2, np.diff(fine)
    if isinstance(source, SteadySource):
        masses, rates = source.following(fine, effects[0], histograms.offsets, histograms.settling)
    else:
        masses, rates = source.masses(fine, WAIT_BITS, True), source.rates
    awake, own = effects[0].awake(histograms.offsets, lags), np.eye(rates.shape[1])[..., None]
    recorded, results = histograms.rates, []
    for index, each in enumerate(effects):
        k = index % len(masses)
        result = blurred(masses[k], rates[k], fine, each, histograms.tick)
        excess, time = each.bunching
        if excess:
            # The model's own rate stays that of the bright spells.
            result *= (1 - excess * time * np.diff(np.exp(-fine / time)) / widths) / (1 + excess)
        if each.chance.any():
            # A click that is itself an afterpulse says nothing of the source.
            share = (each.chance / (1 + each.chance))[:, None, None]
            result = (1 - share) * result + share * rates[k][:, None] * widths
            # The other detectors' earlier clicks have afterpulses still to come.
            pending = recorded * each.chance / (1 + recorded.sum() * each.fade)
            pending = pending * np.exp(-(histograms.settling - each.dead) / each.fade)
            fading = -each.fade[:, None] * np.diff(np.exp(-fine / each.fade[:, None]))
            result += own * each.afterpulses(fine) + (1 - own) * pending[:, None] * fading
        results.append(result * awake)
    return np.asarray(np.add.reduceat(results, np.searchsorted(fine, edges[:-1]), axis=-1))


def decay_of(source: PulsedSource, histograms: Histograms, effects: Sequence[Effects]) -> Floats:
    """[k, d, cell]: the clicks of the whole record by their phase.

    How often a detector was blind at each phase, and how many afterpulses were due, follow from the clicks
    as they were recorded.
    """
    assert histograms.period is not None
    period, periods = histograms.period, histograms.duration / histograms.period
    seen = histograms.decay(CELLS) / periods
    spectra, edges = np.fft.rfft(seen), (np.arange(CELLS + 1) - 0.5) * period / CELLS
    # From rounding to the tick, and from dithering. The likelihood takes a T3 step for part of the jitter.
    results, blur = [], (histograms.tick**2 + histograms.phase_step**2) / 12
    for index, each in enumerate(effects):
        decay = folded(source.decay[index % len(source.decay)], period, each, blur)
        for d, row in enumerate(decay):
            dead = max(each.dead[d], each.shared)
            # Only in later periods: within one, the source's own memory has the same effect.
            blind = _convolved(spectra[d], _blind_cells(dead, period, edges))
            for other in np.flatnonzero(np.arange(len(seen)) != d) if each.shared else ():
                blind += _convolved(spectra[other], _blind_cells(each.shared, period, edges))
            row *= np.clip(1 - blind, 0.02, 1)
            if each.chance[d]:
                since = (edges[:-1] - dead) % period
                shares = np.exp(-(since - since.min()) / each.fade[d])
                row += each.chance[d] * _convolved(spectra[d], shares / shares.sum())
        results.append(decay * periods)
    return np.array(results)


def _blind_cells(dead: float, period: float, edges: Floats) -> Floats:
    """How often each cell after a click falls within its dead time, from half a period on."""
    lags = edges[:-1] + (edges[1] - edges[0]) / 2
    return np.asarray(np.maximum(np.ceil((dead - lags) / period) - (lags < period / 2), 0))


def _convolved(spectrum: np.ndarray, kernel: Floats) -> Floats:
    return np.fft.irfft(spectrum * np.fft.rfft(kernel), len(kernel))
