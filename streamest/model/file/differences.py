"""Derivatives of operators that come from a black box, by differences that stay inside the range."""

import math
from collections.abc import Callable

import numpy as np

from streamest.arrays import Complexes, Floats, Integers

_ROUNDS = 8
# A second-order rule this close to the fourth-order one leaves the latter wrong by about its square.
_AGREEMENT = 1e-5


def _weights(offsets: Integers, points: int) -> Floats:
    """The rule for a first derivative at 0 from the `points` offsets nearest to it."""
    nearest = np.argsort(np.abs(offsets), kind="stable")[:points]
    weights = np.zeros(len(offsets))
    weights[nearest] = np.linalg.solve(np.vander(offsets[nearest], increasing=True).T, np.eye(points)[1])
    return weights


# For each number of points below x: the fourth-order rule, and its difference from the second-order one.
_OFFSETS = [np.arange(5) - below for below in range(5)]
_RULES = [np.array([_weights(at, 5), _weights(at, 5) - _weights(at, 3)]) for at in _OFFSETS]


def derivative(
    function: Callable[[float], Complexes], x: float, value: Complexes, low: float, high: float
) -> Complexes:
    """d function / dx for a stack of matrices whose `value` at x is known, to about ten digits.

    The step shrinks until two rules agree, and each entry keeps the first step that suits it. So sqrt(x) near
    0 gets a tiny step, while 1 + x in the next entry keeps one that rounding does not spoil. An entry that
    never settles on the edge of the range, as sqrt(x) at 0, is NaN.
    """
    low, high = min(low, x), max(high, x)
    step = 1e-3 * min(high - low, max(abs(x), 1e-3 * (high - low)))
    best, least = np.zeros_like(value), np.full(value.shape, np.inf)
    pending = np.ones(value.shape, bool)
    for _ in range(_ROUNDS):
        step = max(2.0 ** math.floor(math.log2(step)), 2 * math.ulp(x))
        below = max(min(2, int((x - low) / step)), 4 - int(min(4, (high - x) / step)))
        places = [min(max(x + offset * step, low), high) for offset in _OFFSETS[below].tolist()]
        samples = np.array([value if place == x else function(place) for place in places])
        slope, gap = (_RULES[below] @ (samples - value).reshape(5, -1)).reshape(2, *value.shape) / step
        error = np.abs(gap)
        rounding = 4e-15 * np.abs(samples).max(axis=(0, 2, 3))[:, None, None] / step
        settled = error <= _AGREEMENT * np.abs(slope) + rounding
        better = pending & (settled | (error < least))
        best[better], least[better] = slope[better], error[better]
        pending &= ~settled
        if not pending.any():
            return best
        worst = (error[pending] / (np.abs(slope[pending]) + error[pending])).max()
        step *= 1e-3 if worst > 0.02 else min(0.3, math.sqrt(0.1 * _AGREEMENT / worst))
    if x in (low, high):
        best[pending] = np.nan
    return best
