"""y = exp(Lτ) x inside kernels, for eight lanes at once. A lane is n numbers x, then their derivatives x'.

In an eigenbasis that is n exponentials. In a Schur basis it is a series, and a power for each digit of τ.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from streamest.arrays import Floats
from streamest.jit import kernel
from streamest.jit.simd import decay, load, sincos, skip, splat, store
from streamest.propagation.exponential import change_over
from streamest.propagation.jets import matmul

# What some lane of a group needs for a pair of coordinates.
DECAYS, SPLIT, ROTATES = 1, 2, 4
# These stand three bits to a pair in one integer; the pairs from this one on share its bits.
LAST_SLOT = 20
# The dense path's Taylor series is exact to rounding over a span of REACH / ‖L‖.
TAYLOR_TERMS, REACH = 8, 1 / 16

_inline = kernel(forceinline=True)


def dense_powers(step: Floats) -> Iterator[Floats]:
    """A, exp(A), exp(2A), exp(4A)… as jets, for `span_dense`."""
    yield step
    power = change_over(step.swapaxes(0, 1), TAYLOR_TERMS + 2).swapaxes(0, 1)
    power[:, 0] += np.eye(step.shape[-1])
    while True:
        yield power
        with np.errstate(all="ignore"):
            power = np.nan_to_num(matmul(power, power))
        power[np.abs(power) < 1e-130] = 0


@_inline
def dot(n: int, row: Any, x: Any) -> Any:
    total = load(row, 0) * load(x, 0)
    for i in range(1, n):
        total += load(row, i) * load(x, i)
    return total


@_inline
def multiply(n: int, slopes: bool, matrix: Any, x: Any, y: Any) -> None:
    """y = M x and y' = M x' + M' x."""
    zero = splat(0.0)
    if not slopes:
        for i in range(n):
            value = zero
            for j in range(n):
                value += load(matrix, 2 * (i * n + j)) * load(x, j)
            store(y, i, value)
        return
    for i in range(n):
        entry = load(matrix, 2 * i * n)
        value, carried = entry * load(x, 0), entry * load(x, n)
        added = load(matrix, 2 * i * n + 1) * load(x, 0)
        for j in range(1, n):
            entry = load(matrix, 2 * (i * n + j))
            value += entry * load(x, j)
            carried += entry * load(x, n + j)
            added += load(matrix, 2 * (i * n + j) + 1) * load(x, j)
        store(y, i, value)
        store(y, n + i, carried + added)


@_inline
def span_spectral(n: int, slopes: bool, table: Any, needs: int, span: Any, x: Any, y: Any) -> None:
    """y = exp(Λ span) x. Coordinates come in pairs: a complex eigenvalue, or two real ones."""
    one = splat(1.0)
    for pair in range(n // 2):
        i, need = 2 * pair, needs >> (3 * min(pair, LAST_SLOT))
        first = decay(load(table, 4 * i) * span) if need & DECAYS else one
        second = decay(load(table, 4 * i + 4) * span) if need & SPLIT else first
        a, b = load(x, i), load(x, i + 1)
        da, db = a, b
        if slopes:
            da = load(x, n + i) + (span * load(table, 4 * i + 1)) * a
            db = load(x, n + i + 1) + (span * load(table, 4 * i + 5)) * b
        if need & ROTATES:
            sine, cosine = sincos(load(table, 4 * i + 2) * span)
            if slopes:
                twist = span * load(table, 4 * i + 3)
                da, db = da + twist * b, db - twist * a
                da, db = cosine * da + sine * db, cosine * db - sine * da
            a, b = cosine * a + sine * b, cosine * b - sine * a
        store(y, i, first * a)
        store(y, i + 1, second * b)
        if slopes:
            store(y, n + i, first * da)
            store(y, n + i + 1, second * db)
    if n % 2:
        i = n - 1
        last = decay(load(table, 4 * i) * span) if (needs >> (3 * min(n // 2, LAST_SLOT))) & DECAYS else one
        store(y, i, last * load(x, i))
        if slopes:
            store(y, n + i, last * (load(x, n + i) + (span * load(table, 4 * i + 1)) * load(x, i)))


@kernel(_nrt=False)
def span_dense(n: int, slopes: bool, powers: Any, count: float, x: Any, y: Any, z: Any) -> None:
    """y = exp(A count) x, from A and the powers exp(A), exp(2A), exp(4A)… Exact at exceptional points."""
    rows = 2 * n if slopes else n
    whole = np.floor(count)
    for i in range(rows):
        store(y, i, load(x, i))
    for term in range(TAYLOR_TERMS, 0, -1):
        multiply(n, slopes, powers, y, z)
        weight = splat((count - whole) / term)
        for i in range(rows):
            store(y, i, load(x, i) + weight * load(z, i))
    while whole > 0:
        powers = skip(powers, 2 * n * n)
        half = np.floor(whole / 2)
        if whole > 2 * half:
            multiply(n, slopes, powers, y, z)
            for i in range(rows):
                store(y, i, load(z, i))
        whole = half
