"""exp(Gτ) and its derivatives, for dual generators G (1 + P, ..., n, n).

    C(h) = exp(Gh) − 1 = Σ_k (Gh)^k / k!,     C(τ₁ + τ₂) = C(τ₁) + C(τ₂) + C(τ₂) C(τ₁)

A series covers one short step, and longer spans are chained from it. Holding the change C, not exp(Gτ), keeps
rates far below the fastest from being rounded away. Nothing is diagonalised, so exceptional points are not
special.
"""

import math
from collections.abc import Iterator
from functools import reduce

import numpy as np

from streamest.arrays import Floats
from streamest.propagation import dual

# With ‖G‖h ≤ 1/4, a series of this order is exact to rounding within one step h.
_ORDER = 12


def taylor_terms(
    generator: Floats, order: int, states: Floats | None = None, steps: Floats | float = 1
) -> Iterator[Floats]:
    """(G steps)^k states / k! for k = 1 … `order`, whose sum is C(steps) states. `states` defaults to 1."""
    term = (generator if states is None else dual.product(generator, states)) * steps
    yield term
    for power in range(2, order + 1):
        term = dual.product(generator, term) * steps / power
        yield term


def change_over(
    generator: Floats, order: int, states: Floats | None = None, steps: Floats | float = 1
) -> Floats:
    """C(steps) states, by a series of this order."""
    return reduce(np.add, taylor_terms(generator, order, states, steps))


def chained(early: Floats, late: Floats) -> Floats:
    """The change over two spans in a row."""
    return np.asarray(late + early + dual.product(late, early))


def change_of(exponents: Floats) -> Floats:
    """exp(A) − 1 for plain matrices (..., n, n).

    All take the same steps, so that differences between neighbouring ones hold nothing but rounding.
    """
    norms = np.abs(exponents).sum(axis=-2)
    halvings = max(0, math.frexp(4 * float(norms.max(initial=0, where=norms < 1e300)))[1])
    small, identity = exponents / 2.0**halvings, np.eye(exponents.shape[-1])
    change = small / _ORDER
    for order in range(_ORDER - 1, 0, -1):
        change = small @ (identity + change) / order
    for _ in range(halvings):
        change = 2 * change + change @ change
    return change


def exponential(exponents: Floats) -> Floats:
    """exp(A), likewise."""
    return np.asarray(np.eye(exponents.shape[-1]) + change_of(exponents))


class Propagator:
    """Applies exp(Gτ) by the binary digits of τ/h, for a dual generator G (1 + P, n, n)."""

    def __init__(self, generator: Floats) -> None:
        self.step = 0.25 / (float(np.abs(generator[0]).sum(axis=0).max()) or 1.0)
        self._generator = generator * self.step
        self._changes = [change_over(self._generator, _ORDER)]

    def apply(self, states: Floats, times: Floats) -> Floats:
        """Each column of the dual `states` (1 + P, n, K), after its own one of the K `times`."""
        rest, whole = np.modf(times / self.step)
        result = states + change_over(self._generator, _ORDER, states, rest)
        for place in range(int(np.frexp(whole.max(initial=0))[1])):
            if place == len(self._changes):
                self._changes.append(chained(self._changes[-1], self._changes[-1]))
            half = np.floor(whole / 2)
            result += dual.product(self._changes[place], result) * (whole - 2 * half)
            whole = half
        return result

    def counts(self, rows: Floats, state: Floats, times: Floats) -> Floats:
        """∫ rows · exp(Gs) state ds from 0 to each time, without derivatives; (R, K)."""
        size, scales = len(state), np.maximum(np.abs(rows).max(axis=1, keepdims=True), 1e-300)
        bordered = np.zeros((1, size + len(rows), size + len(rows)))
        bordered[0, :size, :size] = self._generator[0]
        bordered[0, size:, :size] = rows / scales / 4
        start = np.broadcast_to(np.pad(state, (0, len(rows)))[:, None], (*bordered.shape[:2], len(times)))
        result: Floats = (
            Propagator(bordered).apply(start, times / self.step)[0, size:] * 4 * scales * self.step
        )
        return result
