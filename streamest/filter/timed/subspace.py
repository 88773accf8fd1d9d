"""The choice of the slow subspace: what is left of a state after some periods of silence."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dgeqp3

from streamest.arrays import Floats, Indices

_MOST_RANK = 12
# A mode is gone below this share of the slowest, and safely there above that one.
_GONE, _THERE = 1e-13, 1e-6


@dataclass(frozen=True, eq=False)
class Subspace:
    """After `periods` of silence, every state is x = basis · x[pivots]; basis is (K, n, rank)."""

    periods: int
    basis: Floats
    pivots: Indices


def _independent(matrix: Floats, count: int) -> Indices:
    """The columns that a QR decomposition with pivoting takes first."""
    return np.asarray(dgeqp3(matrix)[1][:count] - 1, np.intp)


def slow_subspace(maps: Floats, waits: Floats, general: float) -> Subspace | None:
    """The one that serves a record best, or None if none is of use.

    Args:
        maps: of one period of silence; (K, n, n).
        waits: a sample, in periods, less those that a lone click takes.
        general: the cost of a click that is not lone, in entries of a table.
    """
    n = maps.shape[1]
    power, best, least = np.broadcast_to(np.eye(n), maps.shape), None, 0.9 * general
    for periods in (0, *(1 << level for level in range(40))):
        lone = float(np.mean(waits >= periods)) ** 2
        if (1 - lone) * general + lone >= least:
            break
        if periods:
            power = maps if periods == 1 else power @ power
            power = power / np.maximum(np.abs(power).max(axis=(1, 2), keepdims=True), 1e-300)
        sizes = np.linalg.svd(power, compute_uv=False) if periods else np.ones(maps.shape[:2])
        rank = int((sizes > _GONE * sizes[:, :1]).sum(axis=1).max())
        cost = (1 - lone) * general + lone * rank**2
        if 0 < rank <= _MOST_RANK and cost < least and (sizes[:, rank - 1] > _THERE * sizes[:, 0]).all():
            best, least = (periods, power, rank), cost
        if rank <= 1:
            break
    if best is None:
        return None
    periods, power, rank = best
    # Columns of the map itself, unlike singular vectors, keep its zeros and its small entries exact.
    columns = power[:, :, _independent(power[0], rank)]
    pivots = np.sort(_independent(columns[0].T, rank))
    if (np.linalg.cond(columns[:, pivots]) > 100 / _THERE).any():
        return None
    return Subspace(periods, columns @ np.linalg.inv(columns[:, pivots]), pivots)
