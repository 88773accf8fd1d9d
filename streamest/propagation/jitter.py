"""A detector's timing error e = tag − delay − true time.

It is a Gaussian of width σ, to which the share p of the clicks add an exponential of mean τ:

    P(error > e) = Φ(−e/σ) + p exp(σ²/2τ² − e/τ) Φ(e/σ − σ/τ)

A measured histogram may take its place. Each of its bins reaches halfway to its neighbours.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from streamest.arrays import Floats
from streamest.propagation.timing import FWHM, Timing

# The rising centres of the bins, and their counts.
Histogram = tuple[Floats, Floats]


def error_law(errors: Floats, sigma: Floats | float, tail: Floats | float, share: Floats | float) -> Floats:
    """The density at these errors, and the chance of a greater one. The arguments broadcast."""
    from scipy.special import log_ndtr, ndtr

    z = errors / sigma
    density, greater = np.exp(-z * z / 2) / (sigma * math.sqrt(2 * math.pi)), ndtr(-z)
    if np.any(share):
        late = share * np.exp((sigma / tail) ** 2 / 2 - errors / tail + log_ndtr(z - sigma / tail))
        density, greater = (1 - share) * density + late / tail, greater + late
    return np.array([density, greater])


def bins_of(histogram: Histogram) -> tuple[Floats, Floats]:
    """The edges of the bins, and the share of the counts below each."""
    centres, below = np.pad(histogram[0], 1, "reflect", reflect_type="odd"), histogram[1].cumsum()
    return (centres[1:] + centres[:-1]) / 2, np.append(0, below / below[-1])


class Jitter(NamedTuple):
    """The error of one detector at one point. A `measured` one adds to the rest."""

    fwhm: float
    tail: float
    share: float
    measured: Histogram | None

    @property
    def variance(self) -> float:
        variance = (self.fwhm / FWHM) ** 2 + self.share * (2 - self.share) * self.tail**2
        if self.measured is not None:
            variance += float(np.cov(self.measured[0], aweights=self.measured[1], ddof=0))
        return float(variance)

    @property
    def extent(self) -> float:
        """The size that it all but never exceeds."""
        extent = 5 * self.fwhm / FWHM + 10 * self.tail * (self.share > 0)
        if self.measured is not None:
            extent += np.abs(self.measured[0][self.measured[1] > 0]).max()
        return float(extent)

    def taps(self, step: float, extra: float = 0.0) -> Floats:
        """The chance of each multiple of `step`, centred on 0, with `extra` variance."""
        sigma = max(math.sqrt((self.fwhm / FWHM) ** 2 + extra), 1e-3 * step)
        half = math.ceil((self.extent + 5 * math.sqrt(extra)) / step) + 1
        edges = (np.arange(-half, half + 2) - 0.5) * step
        taps = -np.diff(error_law(edges, sigma, max(self.tail, 1e-3 * sigma), self.share)[1])
        if self.measured is not None:
            taps = np.convolve(taps, np.diff(np.interp(edges, *bins_of(self.measured))), "same")
        return np.asarray(taps / taps.sum())


def sigma_of(timing: Timing, d: int, least: float) -> Floats:
    """The width of the sharpest feature of a detector's error, at each point."""
    if (measured := timing.measured[d]) is not None:
        return np.full(len(timing.fwhm), mixture_of(measured)[2])
    return np.asarray(np.maximum(timing.fwhm[:, d] / FWHM, np.maximum(timing.tail[:, d] / 1000, least)))


def mixture_of(histogram: Histogram) -> tuple[Floats, Floats, float]:
    """A histogram as Gaussians of one width: their centres, weights and width.

    The weights come from Richardson-Lucy deconvolution, so that the sum is as sharp as the histogram.
    """
    return _mixture(histogram[0].tobytes(), histogram[1].astype(float).tobytes())


@lru_cache(maxsize=64)
def _mixture(times: bytes, counts: bytes) -> tuple[Floats, Floats, float]:
    heights = np.frombuffer(counts)
    edges, below = bins_of((np.frombuffer(times), heights))
    low, high = edges[np.flatnonzero(heights)[0]], edges[np.flatnonzero(heights)[-1] + 1]
    densities = heights / np.diff(edges)
    peak_width = np.diff(edges)[densities >= densities.max() / 2].sum()
    finest = np.diff(edges)[densities.argmax()]
    sigma = max(min(0.7 * finest, peak_width / 3), peak_width / 8, (high - low) / 400)
    if (np.diff(edges) <= sigma).all():
        grid = np.linspace(low, high, max(2, math.ceil(2 * (high - low) / sigma)) + 1)
        edges, below = grid, np.interp(grid, edges, below)
    else:
        edges, below = edges[(edges >= low) & (edges <= high)], below[(edges >= low) & (edges <= high)]
    shares, count = np.diff(below), math.ceil((high - low) / sigma)
    places = low + (np.arange(count) + 0.5) * (high - low) / count
    spread = np.diff(error_law(places - edges[:, None], sigma, 1.0, 0.0)[1], axis=0)
    weights = np.full(count, 1 / count)
    for _ in range(200):
        weights = weights * (shares / np.maximum(spread @ weights, 1e-300) @ spread)
    return places, weights / weights.sum(), sigma
