"""Polynomial pieces on [−1, 1], which stand for a smooth function in the kernels."""

import numpy as np
from numpy.polynomial import chebyshev

from streamest.jit import routine
from streamest.jit.simd import Lanes, load

TERMS = 12
NODES = -np.cos(np.pi * np.arange(TERMS) / (TERMS - 1))
TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(NODES, TERMS - 1))
TO_POWERS = np.array([np.pad(chebyshev.cheb2poly([0] * k + [1]), (0, TERMS - 1 - k)) for k in range(TERMS)]).T


def interpolate(values: np.ndarray) -> np.ndarray:
    """From values at the NODES, along the last axis but one, to the coefficients of powers."""
    return np.asarray(TO_POWERS @ (TO_CHEBYSHEV @ values))


@routine
def polynomial(coefficients: int, x: Lanes) -> Lanes:
    square = x * x
    even, odd = load(coefficients, TERMS - 2), load(coefficients, TERMS - 1)
    for k in range(TERMS - 4, -1, -2):
        even, odd = even * square + load(coefficients, k), odd * square + load(coefficients, k + 1)
    return even + odd * x
