"""A detector's timing error, as polynomial pieces of its density and of the chance of a greater error."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import log_ndtr, ndtr

from streamest.filter.dynamics import Floats
from streamest.filter.timed.panels import NODES, interpolate
from streamest.model.timing import FWHM, Timing

_ROOT_TWO_PI = math.sqrt(2 * math.pi)


@dataclass(frozen=True)
class Accuracy:
    """How far the integrals reach, and how finely they step.

    Attributes:
        sigmas, tails: the window, in standard deviations of a Gaussian and in means of a tail.
        step: in standard deviations; `turn`: in units of 1 / ‖𝓛‖.
        tolerance: of tables, relative.
    """

    sigmas: float
    tails: float
    step: float
    turn: float
    tolerance: float


EXACT, ROUGH = Accuracy(6.5, 18.0, 0.7, 0.6, 1e-6), Accuracy(4.5, 9.0, 1.6, 2.0, 1e-3)
# The chances behind the goodness of fit are typically off by 10⁻⁶, and its narrowest bin is 2 × 10⁻⁴ wide.
JUDGING = Accuracy(6.0, 15.0, 1.2, 1.2, 1e-6)


@dataclass(frozen=True, eq=False)
class Jitter:
    """Errors from −`after` to `before`: up to `core` in pieces of one width, and beyond in those of another.

    Attributes:
        pieces: for each, the density's coefficients and the chance's; (pieces, 2, TERMS, K).
        size: about the root of the error's variance.
    """

    before: float
    after: float
    core: float
    core_pieces: int
    piece: float
    tail_piece: float
    step: float
    tail_step: float
    size: float
    pieces: Floats


def sigma_of(timing: Timing, d: int, least: float) -> Floats:
    """The width of the sharpest feature of a detector's error, for each candidate."""
    if (measured := timing.measured[d]) is not None:
        return np.full(
            len(timing.fwhm), _mixture(measured[0].tobytes(), measured[1].astype(float).tobytes())[2]
        )
    return np.asarray(np.maximum(timing.fwhm[:, d] / FWHM, np.maximum(timing.tail[:, d] / 1000, least)))


def jitter_of(timing: Timing, d: int, least: float, accuracy: Accuracy) -> Jitter:
    """For candidates whose errors are alike. No Gaussian is narrower than `least`."""
    sigma = sigma_of(timing, d, least)
    width = float(sigma[0])
    fraction = np.where(timing.tail[:, d] > 0, timing.tail_fraction[:, d], 0.0)
    tail = np.maximum(timing.tail[:, d], 1e-3 * sigma)
    centres, weights = np.zeros(1), np.ones(1)
    if (measured := timing.measured[d]) is not None:
        centres, weights, _ = _mixture(measured[0].tobytes(), measured[1].astype(float).tobytes())
    after, core = accuracy.sigmas * width - centres[0], accuracy.sigmas * width + centres[-1]
    core_pieces = round((after + core) / (width / 2))
    piece, tail_piece = (after + core) / core_pieces, max(float(tail[0]), width / 2)
    tail_pieces = math.ceil(accuracy.tails * tail[0] / tail_piece) if fraction.any() else 0
    places = (NODES + 1) / 2
    errors = np.concatenate(
        [
            (np.arange(core_pieces)[:, None] + places) * piece - after,
            (np.arange(tail_pieces)[:, None] + places) * tail_piece + core,
        ]
    )[..., None]
    if measured is None:
        z = errors / sigma
        density, greater = np.exp(-z * z / 2) / (sigma * _ROOT_TWO_PI), ndtr(-z)
        if tail_pieces:
            # A Gaussian plus an exponential.
            late = fraction * np.exp((sigma / tail) ** 2 / 2 - errors / tail + log_ndtr(z - sigma / tail))
            density, greater = (1 - fraction) * density + late / tail, greater + late
    else:
        z = (errors - centres) / width
        density = (np.exp(-z * z / 2) @ weights / (width * _ROOT_TWO_PI))[..., None] * np.ones(len(sigma))
        greater = (ndtr(-z) @ weights)[..., None] * np.ones(len(sigma))
    size = math.sqrt(width**2 + weights @ centres**2 + 2 * fraction[0] * tail[0] ** 2)
    steps = accuracy.step * width, accuracy.step * float(tail[0]) * 0.7 * (tail_pieces > 0)
    pieces = interpolate(np.stack([density, greater], axis=1))
    return Jitter(
        core + tail_pieces * tail_piece, after, core, core_pieces, piece, tail_piece, *steps, size, pieces
    )


@lru_cache(maxsize=64)
def _mixture(times: bytes, counts: bytes) -> tuple[Floats, Floats, float]:
    """A histogram as Gaussians of one width: their centres, weights and width.

    The weights come from Richardson-Lucy deconvolution, so that the sum is as sharp as the histogram.
    """
    centres, heights = np.frombuffer(times), np.frombuffer(counts)
    middles = (centres[1:] + centres[:-1]) / 2
    edges = np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])
    below = np.concatenate([[0], np.cumsum(heights)]) / heights.sum()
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
    spread = np.diff(ndtr((edges[:, None] - places) / sigma), axis=0)
    weights = np.full(count, 1 / count)
    for _ in range(200):
        weights = weights * (shares / np.maximum(spread @ weights, 1e-300) @ spread)
    return places, weights / weights.sum(), sigma
