"""One period of 2^bits steps, cut for `period_tree` into cells in which the generator is constant."""

import math
from typing import NamedTuple

import numpy as np

from streamest.arrays import Floats, Integers
from streamest.propagation.timing import FWHM, Timing

# A Gaussian is followed this many standard deviations out, where it has fallen to 2e-8.
_REACH = 6


class Cells(NamedTuple):
    """M cells of a period of 2^bits steps. In cell c the generator is Σ_i weights[c, i] whole[i].

    Attributes:
        starts: the first step of each cell, and then the number of steps; (M + 1,).
        weights: the mean over the cell of each product of envelopes; (M, T).
        kicks: 1 for the instants that act as the cell begins, which is then one step long; (M, T).
    """

    starts: Integers
    weights: Floats
    kicks: Floats


def cut_period(timing: Timing, period: float, bits: int) -> Cells:
    """The cells at the first of the K points. A Gaussian gets 16 or more to a standard deviation."""
    steps = 1 << bits
    edges, instants = {0}, {}
    for index, shape in enumerate(timing.shapes):
        at, width = (timing.at[0, index] / period % 1) * steps, timing.width[0, index] / period * steps
        if shape == "instant":
            instants[index] = math.ceil(at) % steps
            edges |= {instants[index], instants[index] + 1}
        elif shape == "square":
            edges |= {round(at), round(at + width)}
        else:
            sigma = width / FWHM
            size = 1 << max(math.floor(math.log2(sigma / 16)), 0)
            edges |= set(
                range(int(at - _REACH * sigma) // size * size, int(at + _REACH * sigma) + size, size)
            )
    starts = np.array([*sorted({edge % steps for edge in edges}), steps], np.int64)
    middles, halves = (starts[:-1] / 2 + starts[1:] / 2), np.diff(starts) / 2
    nodes = (middles + side * halves / math.sqrt(3) for side in (-1, 1))  # Gauss's rule.
    weights = np.mean([timing.weights(node * (period / steps), period)[0] for node in nodes], axis=0)
    kicks = np.zeros_like(weights)
    for index, step in instants.items():
        kicks[np.searchsorted(starts, step), timing.terms.index((index,))] = 1
    return Cells(starts, weights, kicks)
