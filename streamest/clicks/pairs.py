"""Delays, afterpulses and a shared dead time, from close pairs of clicks. Times are sorted seconds."""

import itertools
from typing import NamedTuple

import numpy as np

from streamest.arrays import Floats, Indices

_LONGEST_DELAY, _LONGEST_AFTERPULSE, _MOST_PAIRS = 1e-6, 3e-6, 1 << 21
# In standard deviations.
_SIGNIFICANT = 5.5


class Delay(NamedTuple):
    """With `modulo`, nothing tells which pulse belongs to which."""

    seconds: float
    error: float
    modulo: bool = False


class Afterpulsing(NamedTuple):
    """With `alone`, there was no other channel to tell afterpulses from bunched light."""

    chance: float
    seconds: float
    alone: bool


def lags_between(first: Floats, second: Floats, reach: float) -> Floats:
    """The times of the second channel less those of the first, within ±reach, sorted."""
    lows = np.searchsorted(second, first - reach)
    counts = np.searchsorted(second, first + reach) - lows
    counts = counts[: np.searchsorted(np.cumsum(counts), _MOST_PAIRS)]
    owners = np.repeat(np.arange(len(counts)), counts)
    partners = np.arange(len(owners)) - (np.cumsum(counts) - counts - lows[: len(counts)])[owners]
    return np.sort(second[partners] - first[owners])


def shared_dead_time(trains: list[Floats], period: float | None) -> float | None:
    """The edge below which no two channels have a pair, if it is too sharp to be antibunching.

    Antibunched pairs thin out as τ² at most: given the k-th shortest lag, the shortest is then as long as
    it is with the chance (1 − (τ_1 / τ_k)³)^(k − 1). Under pulses, one empty peak is antibunching too.
    """
    shortest = [np.abs(lags_between(a, b, _LONGEST_DELAY)) for a, b in itertools.combinations(trains, 2)]
    lags = np.sort(np.concatenate([np.empty(0), *shortest]))[:256]
    if len(lags) < 16 or lags[0] <= 1.5 * (period or 0):
        return None
    chance = (1 - (lags[0] / lags[8:]) ** 3) ** np.arange(8, len(lags))
    return float(lags[0]) if chance.min() < 1e-6 else None


def steady_delay(first: Floats, second: Floats, hidden: float, tick: float) -> Delay | None:
    """The centre of the narrowest dip or peak in the cross-correlation. Lags below `hidden` have no pairs."""
    lags, found, strongest = lags_between(first, second, 2 * _LONGEST_DELAY), None, _SIGNIFICANT
    width = max(2e-11, tick, 8 * _LONGEST_DELAY / max(len(lags), 1))
    while width < _LONGEST_DELAY / 4:
        places = np.arange(-_LONGEST_DELAY, _LONGEST_DELAY, width / 2)
        places = places[np.abs(places) > (hidden + 3 * width if hidden else -1)]
        edges = np.searchsorted(lags, places + width * np.array([[-3], [-0.5], [0.5], [3]]))
        centre, whole = edges[2] - edges[1], edges[3] - edges[0]
        scores = _binomial_scores(centre, whole, 1 / 6)
        if scores.max(initial=0) > strongest:
            found, strongest = (float(places[scores.argmax()]), width), 1.25 * scores.max()
        elif found is not None:
            break
        width *= 2
    if found is None:
        return None
    # Rabi oscillations have several dips and peaks, which mirror each other about the true centre.
    place, width = found
    reach = min(8 * width, abs(place) - hidden) if hidden else 8 * width
    counts = np.histogram(lags, 256, (place - reach, place + reach))[0]
    excess = _blurred(counts - counts.mean(), width / 8 / (reach / 128))
    mirrored = np.convolve(excess, excess)
    centre = place + (int(mirrored.argmax()) - 255) * reach / 256
    return Delay(float(centre), float(width * max(2 / strongest, 0.03)))


def pulsed_delay(first: Floats, second: Floats, period: float, hidden: float) -> Delay | None:
    """The place of the correlation's peaks within a period, and the peak that antibunching has emptied."""
    lags = lags_between(first, second, max(_LONGEST_DELAY, 8 * period))
    folded = lags if len(lags) > 20_000 else lags_between(first, second, 2000 * period)
    mean = np.exp(2j * np.pi / period * folded).sum()
    if not len(folded) or abs(mean) ** 2 < 25 * len(folded):
        return None
    offset = float(np.angle(mean)) / (2 * np.pi) * period
    rests = (folded - offset + period / 2) % period - period / 2
    low, middle, high = np.quantile(rests, [0.25, 0.5, 0.75]).tolist()
    # Detectors that differ in their jitter's tail move the median by a share of the peak's width.
    offset, error = offset + middle, (high - low) * max(2 / len(folded) ** 0.5, 0.05)
    most = int(max(_LONGEST_DELAY / period, 8))
    peaks = offset + period * np.arange(3 - most, most - 2)
    peaks = peaks[np.abs(peaks) > (hidden + 2.5 * period if hidden else -1)]
    edges = np.searchsorted(lags, peaks + period * np.array([[-2.5], [-0.5], [0.5], [2.5]]))
    scores = _binomial_scores(edges[2] - edges[1], edges[3] - edges[0], 1 / 5)
    if scores.max(initial=0) < _SIGNIFICANT - 1:
        return Delay(offset, error, True)
    return Delay(float(peaks[scores.argmax()]), error)


def afterpulsing(own: Floats, others: list[Floats], period: float | None) -> Afterpulsing | None:
    """By how much a detector is likelier to click after waking than at like moments with no click of its own.

    Those follow a click of another channel, so that bunching and antibunching cancel. With no other channel,
    they follow its own clicks at a distance. The excess of the cumulative hazard is c (1 − exp(−t / τ)).
    """
    waits = np.diff(own)
    if len(waits) < 1000:
        return None
    dead, like = float(np.quantile(waits, 1e-4, method="lower")), np.concatenate([np.empty(0), *others])
    if alone := len(like) < len(own) / 10:
        like = own + np.ceil(2 * _LONGEST_AFTERPULSE / (period or 1e-9)) * (period or 1e-9)
    like = like[(like > own[0]) & (like < own[-1])]
    controls = own[np.searchsorted(own, like - (0 if alone else dead))] - like
    edges = np.append(0, np.geomspace(2e-9, _LONGEST_AFTERPULSE, 24))
    if period is not None and period < _LONGEST_AFTERPULSE / 4:
        # Edges midway between pulses do not care how well the channels are aligned.
        edges = np.unique((np.ceil((edges + dead) / period - 0.5) + 0.5) * period - dead)
    elif not alone:
        edges = edges[edges > 0]  # The first nanoseconds differ with the channels' jitter and delay.
    left = np.array([len(w) - np.searchsorted(np.sort(w), dead + edges) for w in (waits, controls)])
    if (enough := int((left.min(axis=0) > 50).sum())) < 4 or dead > _LONGEST_AFTERPULSE:
        return None
    left, edges = left[:, :enough], edges[:enough]
    hazards, clicks = -np.diff(np.log(left)), -np.diff(left)
    variances = (clicks.sum(axis=0) + 1) / left[:, 1:].sum(axis=0) * (1 / left[:, :-1]).sum(axis=0)
    times = np.geomspace(2e-9, _LONGEST_AFTERPULSE / 2, 200)
    shapes = -np.diff(np.exp(-edges / times[:, None]))
    weights = shapes**2 @ (1 / variances) + 1e-300
    chances = shapes @ ((hazards[0] - hazards[1]) / variances) / weights
    best = int((chances * np.sqrt(weights)).argmax())
    if chances[best] * weights[best] ** 0.5 < _SIGNIFICANT or chances[best] > 0.3 or best == len(times) - 1:
        return None
    return Afterpulsing(float(chances[best]), float(times[best]), alone)


def _binomial_scores(part: Indices, whole: Indices, share: float) -> Floats:
    """How unlikely it is that this part of the whole falls in a share of the room, in standard deviations."""
    counts, expected = np.array([part, whole - part]), np.outer([share, 1 - share], whole)
    deviances = 2 * (counts * np.log((counts + 1e-300) / (expected + 1e-300))).sum(axis=0)
    return np.asarray(np.sqrt(np.maximum(deviances, 0)))


def _blurred(values: Floats, bins: float) -> Floats:
    weights = np.exp(-0.5 * (np.arange(-32, 33) / bins) ** 2)
    return np.convolve(values, weights / weights.sum(), "same")
