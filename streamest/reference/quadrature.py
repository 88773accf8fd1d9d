"""Adaptive Gauss-Legendre quadrature of information matrices, many panels at a time."""

from collections.abc import Callable

import numpy as np

from streamest.arrays import Floats

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)
_PANELS_AT_ONCE = 512

Integrand = Callable[[Floats], tuple[Floats, Floats]]


def integrate(
    integrand: Integrand, edges: Floats, tolerance: float, most_nodes: float
) -> tuple[Floats, Floats]:
    """The integral between the first and last of `edges`, and a bound on the error of each entry.

    A panel is halved until that changes it by less than `tolerance` of the whole, or by less than its
    rounding noise, or until `most_nodes` are spent.

    Args:
        integrand: from K times to the matrices (K, ..., P, P) and the noise of their diagonals (K, ..., P).
    """
    left, width = edges[:-1], np.diff(edges)
    coarse, _ = _panels(integrand, left, width)
    total, error, spent = np.zeros(coarse.shape[1:]), np.zeros(coarse.shape[1:-1]), 0
    while len(left):
        left, width = np.stack([left, left + width / 2], axis=1).ravel(), np.repeat(width / 2, 2)
        halves, noise = _panels(integrand, left, width)
        spent += len(left) * len(_NODES)
        fine, noise = halves[::2] + halves[1::2], noise[::2] + noise[1::2]
        change = np.abs(_diagonal(fine - coarse))
        allowed = np.maximum(tolerance * _diagonal(total + fine.sum(axis=0)), noise)
        rough = np.array((change > allowed).reshape(len(change), -1).any(axis=1))
        if spent + 4 * rough.sum() * len(_NODES) > most_nodes:
            rough[:] = False
        total += fine[~rough].sum(axis=0)
        error += change[~rough].sum(axis=0)
        again = np.repeat(rough, 2)
        left, width, coarse = left[again], width[again], halves[again]
    return total, np.sqrt(error[..., :, None] * error[..., None, :])


def _panels(integrand: Integrand, left: Floats, width: Floats) -> tuple[Floats, Floats]:
    sums: tuple[list[Floats], list[Floats]] = ([], [])
    for first in range(0, len(left), _PANELS_AT_ONCE):
        start, half = left[first:][:_PANELS_AT_ONCE, None], width[first:][:_PANELS_AT_ONCE, None] / 2
        for results, values in zip(sums, integrand((start + half * (1 + _NODES)).ravel()), strict=True):
            by_panel = values.reshape(len(start), len(_NODES), *values.shape[1:])
            results.append(np.einsum("kn,kn...->k...", half * _WEIGHTS, by_panel))
    return np.concatenate(sums[0]), np.concatenate(sums[1])


def _diagonal(matrices: Floats) -> Floats:
    return np.diagonal(matrices, axis1=-2, axis2=-1)
