"""A detector's timing error, as polynomial pieces of its density and of the chance of a greater error."""

import math
from dataclasses import dataclass

import numpy as np

from streamest.arrays import Floats
from streamest.propagation.jitter import error_law, mixture_of, sigma_of
from streamest.propagation.pieces import NODES, interpolate
from streamest.propagation.timing import Timing


@dataclass(frozen=True)
class Fineness:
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


EXACT, ROUGH = Fineness(6.5, 18.0, 0.7, 0.6, 1e-6), Fineness(4.5, 9.0, 1.6, 2.0, 1e-3)
# The chances behind the goodness of fit are typically off by 10⁻⁶, and its narrowest bin is 2 × 10⁻⁴ wide.
JUDGING = Fineness(6.0, 15.0, 1.2, 1.2, 1e-6)


@dataclass(frozen=True, eq=False)
class ErrorTable:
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


def error_table(timing: Timing, d: int, least: float, accuracy: Fineness) -> ErrorTable:
    """For candidates whose errors are alike. No Gaussian is narrower than `least`."""
    sigma = sigma_of(timing, d, least)
    width = float(sigma[0])
    fraction = np.where(timing.tail[:, d] > 0, timing.tail_fraction[:, d], 0.0)
    tail = np.maximum(timing.tail[:, d], 1e-3 * sigma)
    centres, weights = np.zeros(1), np.ones(1)
    if (measured := timing.measured[d]) is not None:
        centres, weights, _ = mixture_of(measured)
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
        law = error_law(errors, sigma, tail, fraction)
    else:
        law = (error_law(errors - centres, width, 1.0, 0.0) @ weights)[..., None] * np.ones(len(sigma))
    size = math.sqrt(width**2 + weights @ centres**2 + 2 * fraction[0] * tail[0] ** 2)
    steps = accuracy.step * width, accuracy.step * float(tail[0]) * 0.7 * (tail_pieces > 0)
    pieces = interpolate(law.swapaxes(0, 1))
    return ErrorTable(
        core + tail_pieces * tail_piece, after, core, core_pieces, piece, tail_piece, *steps, size, pieces
    )
