"""The period of a pulsed source, from its clicks alone.

Clicks are often thousands of periods apart, and a laser wanders, so the search works on the lags Δ between
clicks of one channel. Pulses at the frequency f put a narrow line into |Σ w(Δ) exp(2πi f Δ)|². The taper w
hides the short lags, where dead time, antibunching and Rabi oscillations lie.
"""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamest.arrays import Floats, Integers

# A stated period may be off by this share.
NEAR = 0.01
# A line's power over that of the noise around it. Chance gives so much with odds of e^−40 a frequency.
_SIGNIFICANT = 40.0
_BINS, _FINEST_BIN, _LONGEST_BIN, _SCALE_RATIO = 1 << 18, 1e-10, 4e-6, 32
# A period fits at least this often into the longest lag.
_FEWEST_CYCLES = 32
_SEARCHED, _PARTNERS = 1 << 16, 8


class _Line(NamedTuple):
    """A frequency in cycles per tick, the mean of cos(2π f Δ) there, and the longest lag that showed it."""

    frequency: float
    contrast: float
    reach: float


def find_period(
    tags: Integers, channels: NDArray[np.integer], tick: float, near: float | None = None
) -> float | None:
    """The seconds between pulses, or None if the clicks show none.

    It finds periods from 0.4 ns to 30 ms. With 30,000 clicks it sees a modulation of the rate by about 25%.

    Args:
        tags, channels: clicks of one run of the clock, in any order. Leave a sync channel out.
        tick: seconds per tag unit.
        near: look only within 1% of this period.
    """
    if len(tags) < 16:
        return None
    middle = tags[len(tags) // 2]
    trains = [np.sort(tags[channels == c] - middle) for c in np.unique(channels)]
    # Tags may lie on a lattice that is coarser than their unit, and that is no pulse train.
    grain = max(1, min(int(np.gcd.reduce(np.diff(t[:4096]), initial=0)) or 2**62 for t in trains))
    times = [t.astype(float) for t in trains]
    first = [t[: max(2, _SEARCHED * len(t) // len(tags))] for t in times]
    span = max(_span(t) for t in first)
    if near is None:
        line = _search(first, span, max(_FINEST_BIN / tick, grain), max(_LONGEST_BIN / tick, grain))
    else:
        period, wait = near / tick, span / max(map(len, first))
        reach = min(max(16 * wait, 4096 * period), 2**17 * period, span / 4)
        line = _strongest(first, period / 4, reach, ((1 - NEAR) / period, (1 + NEAR) / period))
    return None if line is None else tick / _sharpened(times, line)


def in_ticks(seconds: float, tick: float) -> Fraction:
    """A time in ticks, as the exact number that was meant.

    At tags beyond 2^53 the last bit of a float period is worth picoseconds. So a quotient within rounding of
    a short decimal (12.4956 ns) or a simple fraction (1 / 76 MHz) is taken to be that.
    """
    per_second = round(1 / tick)
    quotient = seconds * per_second if math.isclose(per_second * tick, 1, rel_tol=1e-15) else seconds / tick
    for simple in (Fraction(f"{quotient:.11e}"), Fraction(quotient).limit_denominator(1000)):
        if math.isclose(simple, quotient, rel_tol=5e-16):
            return simple
    return Fraction(quotient)


def _span(times: Floats) -> float:
    """The time that clicks cover, whatever a few wild tags say."""
    edge = len(times) // 100
    return float(times[-1 - edge] - times[edge])


def _lags(trains: list[Floats], reach: float) -> Floats:
    """From each click to those within reach on its channel: to all of them, or to a few drawn evenly."""
    random, lags = np.random.default_rng(0), []
    for times in trains:
        starts = np.arange(0, len(times), 1 + len(times) // _SEARCHED)
        counts = np.searchsorted(times, times[starts] + reach) - starts - 1
        strides, offsets = np.maximum(counts / _PARTNERS, 1), random.random(len(starts))
        for k in range(_PARTNERS):
            some = np.flatnonzero(counts > k)
            partners = starts[some] + 1 + ((k + offsets[some]) * strides[some]).astype(np.intp)
            lags.append(times[partners] - times[starts[some]])
    return np.concatenate(lags)


def _search(trains: list[Floats], span: float, width: float, widest: float) -> _Line | None:
    """Through bins of growing width. A slower line wins if it is not much weaker: it is the fundamental."""
    best = None
    while width <= widest and span > 16 * _FEWEST_CYCLES * width:
        line = _strongest(trains, width, min(_BINS * width, span / 16))
        if line is not None and (
            best is None or (line.frequency < 0.99 * best.frequency and line.contrast > best.contrast / 2)
        ):
            best = line
        width *= _SCALE_RATIO
    return best


def _strongest(
    trains: list[Floats], width: float, reach: float, band: tuple[float, float] | None = None
) -> _Line | None:
    """The strongest line within a band of frequencies; without a band, its fundamental."""
    if reach < 4 * _FEWEST_CYCLES * width or len(lags := _lags(trains, reach)) < _SIGNIFICANT:
        return None
    weights = np.sin(np.pi / reach * lags) ** 2
    size = 1 << math.ceil(math.log2(2 * reach / width))
    power = np.abs(np.fft.rfft(np.bincount((lags / width).astype(np.intp), weights), size)[:-1]) ** 2
    step = 1 / (size * width)
    low, high = band or (_FEWEST_CYCLES / reach, 0.25 / width)
    lowest = max(int(low / step), 1)
    inside, least = np.arange(lowest, min(int(high / step) + 2, len(power) - 1)), weights @ weights + 1e-9
    if not len(inside := inside[power[inside] > _SIGNIFICANT * least]):
        return None
    noise = np.repeat(np.maximum(np.median(power.reshape(-1, 128), axis=1) / math.log(2), least), 128)
    tops = inside[(power[inside] >= np.maximum(power[inside - 1], power[inside + 1]))]
    tops = tops[power[tops] > _SIGNIFICANT * noise[tops]]

    def line_at(place: float) -> _Line | None:
        """The lags as they are tell a line from an alias of the bins."""
        total = abs(weights @ np.exp(2j * np.pi * (place * step * lags % 1)))
        real = total**2 > max(_SIGNIFICANT * noise[round(place)], power[round(place)] / 4)
        return _Line(place * step, total / weights.sum(), reach) if real else None

    for top in tops[np.argsort(-power[tops])[:6]]:
        left, centre, right = np.log(power[top - 1 : top + 2])
        place = float(top + (left - right) / (2 * (left - 2 * centre + right) - 1e-12))
        if (line := line_at(place)) is None:
            continue
        places = place / np.arange(1 if band else int(place / lowest), 1, -1)
        nearest = np.rint(places).astype(np.intp)
        # The comb of a fundamental has a line at twice its frequency too, or the line at hand is that one.
        stands = power > _SIGNIFICANT * noise
        for lower in places[stands[nearest] & stands[np.rint(2 * places).astype(np.intp)]][:4]:
            if (fundamental := line_at(float(lower))) is not None:
                return fundamental._replace(contrast=max(line.contrast, fundamental.contrast))
        return line
    return None


def _sharpened(trains: list[Floats], line: _Line) -> float:
    """The line's frequency from ever longer lags, as long as the pulses stay in step over them."""
    frequency, reach, span = line.frequency, line.reach, max(map(_span, trains))
    cycles, middles = np.linspace(-4, 4, 513), (np.arange(128) + 0.5) / 128
    waves, contrast = np.exp(2j * np.pi * np.outer(cycles, middles)), 0.0
    while True:
        lags = _lags(trains, reach)
        angles = (2 * np.pi * (frequency * lags % 1)).astype(np.float32)
        bins = np.minimum((lags * (128 / reach)).astype(np.intp), 127)
        sums = np.bincount(bins, np.cos(angles), 128) + 1j * np.bincount(bins, np.sin(angles), 128)
        heights = (waves @ sums).real / len(lags)
        top = int(heights[1:-1].argmax()) + 1
        if heights[top] < contrast / 2:
            return frequency
        left, centre, right = heights[top - 1 : top + 2]
        shift = np.clip((left - right) / (2 * (left - 2 * centre + right) - 1e-300), -1, 1)
        frequency += float(cycles[top] + shift * (cycles[1] - cycles[0])) / reach
        if reach >= span:
            return frequency
        reach, contrast = min(8 * reach, span), contrast or centre
