"""One candidate's eigenbasis in one mode, in the order and the tiles that the kernel takes.

Axis 0 of a jet holds a value and then its derivatives. With V the eigenvectors of L and G = V⁻¹L'V, the
eigenvalues move by G_ii, and V' = VX with X_ij = G_ij / (λ_j − λ_i).

A large Liouvillian's V is ill-conditioned, by 10¹⁰ for a cavity of 16 levels, but through modes that real
states hardly have. So V⁻¹ is never formed: each solve is backward stable, and errs by rounding times the
size of its own result. The kernel watches those sizes.
"""

from typing import Any

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from streamest.arrays import Complexes, Floats, Indices
from streamest.jit import routine
from streamest.jit.simd import WIDTH, decay, larger, load, magnitude, sincos, splat, store
from streamest.propagation.constant.eigenbasis import spectrum_of

TILE = 2 * WIDTH
"""Coordinates in a tile: the first of each of WIDTH pairs, then the second."""

_ROUNDING = 2.0**-52
# Eigenvalues that differ by less than this share of the generator's size count as one.
_DEGENERATE = 1e-11


def _spectrum(generator: Floats, trace: Floats) -> tuple[Complexes, Floats]:
    """Real eigenvectors in pairs, the slowest pair first: Re v and Im v, or those of two real eigenvalues."""
    [values], [vectors] = spectrum_of(generator[None], trace)
    order = np.arange(len(values))
    pairs = order[: len(order) // 2 * 2].reshape(-1, 2)
    order[: pairs.size] = pairs[np.argsort(-values.real[pairs[:, 0]], kind="stable")].ravel()
    return values[order], np.where(values.imag < 0, -vectors.imag, vectors.real)[:, order]


class LargeBasis:
    """The eigenbasis of a generator jet on the coordinates `inside`.

    Attributes:
        slowest: the greatest real part of an eigenvalue, as a jet.
        rates: the eigenvalues less `slowest`, as a jet.
        gap: by how much the second slowest mode decays faster.
        mixing: X for each parameter.
        unsteadiness: for each mode, the size of the terms whose rounding enters its derivatives.
        places: where each mode stands among the tiles.
    """

    def __init__(self, generator: Floats, inside: Indices, trace: Floats) -> None:
        self.inside, (values, self.vectors) = inside, _spectrum(generator[0], trace[inside])
        count, size = len(values), np.abs(generator[0]).max()
        self._factors = dgetrf(self.vectors)[:2]  # A singular V gives infinities, which are caught later.
        index = np.arange(count)
        self.tiles = -(-count // TILE)
        self.places = index // TILE * TILE + index % 2 * WIDTH + index % TILE // 2

        self.rates = np.empty((len(generator), count), complex)
        self.mixing = np.empty((len(generator) - 1, count, count))
        self.rates[0], self.unsteadiness = values, np.zeros(count)
        if len(self.mixing):
            self._move(generator[1:], values, size)
        self.slowest: Floats = self.rates.real[:, values.real.argmax()].copy()
        self.rates -= self.slowest[:, None]
        fading = self.rates[0].real
        fading[fading > -1e-15 * size] = 0
        self.gap = -float(np.sort(fading)[-2]) if count > 1 else np.inf

    def _move(self, slopes: Floats, values: Complexes, size: float) -> None:
        distance = values[None, :] - values[:, None]
        close = np.abs(distance) <= _DEGENERATE * size
        distance[close] = np.inf
        np.fill_diagonal(close, False)
        lasting = 1 / np.maximum(-values.real, 1e-9 * size + 1e-300)
        turning = np.flatnonzero(values.imag > 0)
        for p, slope in enumerate(slopes):
            coupling = _to_complex(self.solve(slope @ self.vectors), turning)
            self.rates[1 + p] = coupling.diagonal()
            # A degeneracy that the parameter lifts has no X. What is left out counts as rounding that large.
            lifted = np.abs(np.where(close, coupling, 0)).sum(axis=0) * lasting if close.any() else 0.0
            self.mixing[p] = _to_real(coupling / distance, turning)
            self.unsteadiness += np.abs(self.mixing[p]).sum(axis=0) + lifted / _ROUNDING

    @property
    def nbytes(self) -> int:
        return 2 * self.vectors.nbytes + self.mixing.nbytes

    def solve(self, columns: Floats) -> Floats:
        """V⁻¹ times columns on the coordinates `inside`."""
        factors, pivots = self._factors
        # SciPy changes the pivots while it works, and threads may share this basis.
        return np.asarray(dgetrs(factors, pivots.copy(), columns)[0])

    def amplitudes(self, states: Floats) -> Floats:
        """The modes' amplitudes in a jet of states."""
        amplitudes = self.solve(states[:, self.inside].T).T
        amplitudes[1:] -= self.mixing @ amplitudes[0]
        return amplitudes

    def states(self, amplitudes: Floats, size: int) -> Floats:
        """The inverse of `amplitudes`, with `size` coordinates."""
        states = np.zeros((len(amplitudes), size))
        moved = np.concatenate([amplitudes[:1], amplitudes[1:] + self.mixing @ amplitudes[0]])
        states[:, self.inside] = moved @ self.vectors.T
        return states

    def functional(self, rows: Floats) -> Floats:
        """A jet of linear functions of the state, as functions of the amplitudes."""
        result = rows[:, self.inside] @ self.vectors
        result[1:] += result[0] @ self.mixing
        return result

    def tiled(self, rows: Floats) -> Floats:
        """With the last axis in the kernel's order, and padded with zeros."""
        padded = np.zeros((*rows.shape[:-1], self.tiles * TILE))
        padded[..., self.places] = rows
        return padded


def _to_complex(matrix: Floats, turning: Indices) -> Complexes:
    """From the basis Re v, Im v of the pairs that start at `turning`, to v and its conjugate."""
    result = matrix.astype(complex)
    first, second = result[turning], 1j * result[turning + 1]
    result[turning], result[turning + 1] = (first - second) / 2, (first + second) / 2
    first, second = result[:, turning], 1j * result[:, turning + 1]
    result[:, turning], result[:, turning + 1] = first + second, first - second
    return result


def _to_real(matrix: Complexes, turning: Indices) -> Floats:
    """The inverse of `_to_complex`. Overwrites its argument."""
    first, second = matrix[turning], matrix[turning + 1]
    matrix[turning], matrix[turning + 1] = first + second, 1j * (first - second)
    first, second = matrix[:, turning], matrix[:, turning + 1]
    matrix[:, turning], matrix[:, turning + 1] = (first + second) / 2, (first - second) / 2j
    return matrix.real


@routine
def span_tile(
    depth: int, pitch: int, decays: Any, turns: Any, span: float, stride: int, x: Any, y: Any
) -> None:
    """y = exp(Λ span) x on one tile. The row after y's last derivative gets the greatest of their sizes."""
    time = splat(span)
    first, second = decay(load(decays, 0) * time), decay(load(decays, 1) * time)
    sine, cosine = sincos(load(turns, 0) * time)
    upper = lower = splat(0.0)
    for q in range(depth):
        a, b = load(x, q * stride), load(x, q * stride + 1)
        if q:
            twist = time * load(turns, q * pitch)
            a += time * load(decays, q * pitch) * load(x, 0) + twist * load(x, 1)
            b += time * load(decays, q * pitch + 1) * load(x, 1) - twist * load(x, 0)
        a, b = first * (cosine * a + sine * b), second * (cosine * b - sine * a)
        store(y, q * stride, a)
        store(y, q * stride + 1, b)
        upper, lower = larger(upper, magnitude(a)), larger(lower, magnitude(b))
    store(y, depth * stride, upper)
    store(y, depth * stride + 1, lower)
