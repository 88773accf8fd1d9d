"""exp(Gτ) without an eigenbasis: for exceptional points, and for degeneracies that a parameter lifts.

A span is a whole number of short steps h and a rest. The rest takes a Taylor series of the sparse generator,
and each binary digit of the number one of the powers exp(Gh), exp(2Gh), exp(4Gh), ... Maps (1 + P, n, n) and
states (1 + P, n) are dual arrays.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from streamest.arrays import Floats, Indices, Integers
from streamest.jit import kernel
from streamest.propagation import dual

# The series needs at most this many terms, for ‖Gh‖ ≤ 2.
_TERMS = 28
# Entries below this share of a power's greatest are dropped: subnormal products are slow.
_EXTINCT = 1e-130
_inline = kernel(_nrt=False, forceinline=True)


class Powers(NamedTuple):
    """The tables of M generators, and of the maps that act between their spans.

    Attributes:
        paces: 1/h; (M,).
        firsts: where each generator's powers begin; (M + 1,).
        matrices, scales: each power, transposed and over its greatest entry; and the logarithm of that.
        stack: the sparse rows of each Gh, and then of each map.
    """

    paces: Floats
    firsts: Integers
    matrices: Floats
    scales: Floats
    stack: tuple[Integers, NDArray[np.uint32], Floats]


def build_powers(
    generators: Sequence[Floats],
    insides: Sequence[Indices],
    maps: Sequence[Floats],
    longest: Floats,
    reach: float,
) -> Powers:
    """For spans up to each generator's `longest`, on its coordinates `insides`, with ‖Gh‖ = `reach`."""
    depth, n, _ = maps[0].shape
    paces = np.array([np.abs(generator[0]).sum(axis=0).max() / reach for generator in generators])
    firsts = np.append(0, np.cumsum(np.frexp(longest * paces)[1].clip(0)))
    matrices, scales, rows = np.zeros((firsts[-1], depth, n, n)), np.zeros(firsts[-1]), []
    for generator, inside, pace, first, end in zip(
        generators, insides, paces, firsts, firsts[1:], strict=False
    ):
        step = np.zeros((depth, n, n))
        step[:, inside[:, None], inside] = generator / (pace or 1.0)
        rows.append(sparse.csr_array(step.reshape(-1, n)))
        for k in range(first, end):
            power = (
                dual.product(matrices[k - 1], matrices[k - 1]) if k > first else _first_power(step, inside)
            )
            size = np.abs(power[0]).max()
            matrices[k] = np.where(np.abs(power) < _EXTINCT * size, 0, power / size)
            scales[k] = math.log(size) + (2 * scales[k - 1] if k > first else 0)
    stack = sparse.vstack(rows + [sparse.csr_array(one.reshape(-1, n)) for one in maps], format="csr")
    entries = stack.indptr.astype(np.int64), stack.indices.astype(np.uint32), stack.data
    return Powers(paces, firsts, matrices, scales, entries)


def _first_power(step: Floats, inside: Indices) -> Floats:
    factors, power = [sparse.csr_array(matrix.T) for matrix in step], np.zeros_like(step)
    for term in range(_TERMS, 0, -1):
        slopes = (factors[0] @ power[q] + factors[q] @ power[0] for q in range(1, len(step)))
        power = np.array([factors[0] @ power[0], *slopes]) / term
        power[0, inside, inside] += 1
    return power


@_inline
def wait(
    powers: Powers, mode: int, span: float, trace: Floats, x: Floats, y: Floats, spare: Floats, sums: Floats
) -> bool:
    """x ← exp(G span) x for the generator of this number, and then as `normalise`."""
    length, level = span * powers.paces[mode], powers.firsts[mode]
    count = np.floor(length)
    for order in range(1, _TERMS + 1):
        _by_sparse(powers, mode, (length - count) / order, y if order > 1 else x, spare)
        greatest = 0.0
        for q in range(len(x)):
            for i in range(x.shape[1]):
                y[q, i] = spare[q, i]
                x[q, i] += spare[q, i]
                greatest = max(greatest, abs(spare[q, i]))
        if greatest < 1e-20:
            break
    allowed = True
    while count:
        if count > 2 * np.floor(count / 2):
            _by_power(powers.matrices[level], x, y)
            sums[0] += powers.scales[level]
            if 1e-3 < dot(trace, y[0]) < 1e3:
                for q in range(len(x)):
                    for i in range(x.shape[1]):
                        x[q, i] = y[q, i]
            else:
                allowed &= normalise(trace, y, x, sums)
        count, level = np.floor(count / 2), level + 1
    return allowed & normalise(trace, x, x, sums)


@_inline
def act(powers: Powers, number: int, x: Floats, y: Floats) -> None:
    """y = M x, for the map of this number."""
    _by_sparse(powers, len(powers.paces) + number, 1.0, x, y)


@_inline
def dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@_inline
def normalise(trace: Floats, y: Floats, x: Floats, sums: Floats) -> bool:
    """x = y / tr y, with ln tr y added to the sums. False, and no change, if nothing is left of y."""
    z = dot(trace, y[0])
    if not z > _EXTINCT:
        return False
    sums[0] += math.log(z)
    for q in range(len(x)):
        shift = dot(trace, y[q]) / z if q else 0.0
        sums[q] += shift
        for i in range(len(trace)):
            x[q, i] = y[q, i] / z - (shift * x[0, i] if q else 0.0)
    return True


@_inline
def _by_sparse(powers: Powers, index: int, factor: float, x: Floats, y: Floats) -> None:
    """y = factor × A x, for the A of this index in the stack."""
    (starts, columns, values), (depth, n) = powers.stack, x.shape
    for q in range(depth):
        for i in range(n):
            total, row = 0.0, index * depth * n + i
            for k in range(starts[row], starts[row + 1]):
                total += values[np.uint64(k)] * x[q, columns[np.uint64(k)]]
            if q:
                for k in range(starts[row + q * n], starts[row + q * n + 1]):
                    total += values[np.uint64(k)] * x[0, columns[np.uint64(k)]]
            y[q, i] = factor * total


@_inline
def _by_power(power: Floats, x: Floats, y: Floats) -> None:
    depth, n = x.shape
    for q in range(depth):
        for i in range(n):
            y[q, i] = 0
    for j in range(n):
        value = x[0, j]
        for i in range(n):
            y[0, i] += power[0, j, i] * value
        for q in range(1, depth):
            slope = x[q, j]
            for i in range(n):
                y[q, i] += power[0, j, i] * slope + power[q, j, i] * value
