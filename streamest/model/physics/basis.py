"""Real coordinates for Hermitian matrices, and superoperators in them.

The full basis of a d-dimensional space has d² elements. Element i·d + j is |i><i| for i = j,
(|i><j| + |j><i|)/√2 for i < j, and i(|j><i| − |i><j|)/√2 for i > j. Saved states rely on this order.
"""

from functools import cached_property
from typing import Any

import numpy as np

from streamest.arrays import Complexes, Floats, Indices
from streamest.propagation import jets
from streamest.propagation.jets import Jet

_DENSE_ENTRIES = 2**17


class LinearMap:
    """x ↦ x @ M on the last axis, for a constant M that is held sparse when it is large."""

    def __init__(self, rows: Indices, columns: Indices, values: Jet, shape: tuple[int, int]) -> None:
        self._matrix: Any
        if shape[0] * shape[1] <= _DENSE_ENTRIES:
            self._matrix = np.zeros(shape)
            np.add.at(self._matrix, (rows, columns), values)
        else:
            from scipy.sparse import csr_array

            self._matrix = csr_array((values, (rows, columns)), shape=shape)

    def __call__(self, x: Jet) -> Jet:
        flat = x.reshape(-1, x.shape[-1])
        return np.ascontiguousarray(flat @ self._matrix).reshape(*x.shape[:-1], self._matrix.shape[1])


class Basis:
    """The elements `coordinates` of the full basis.

    Element b is w_b |i_b><j_b| + h.c. with i_b ≤ j_b, and coordinate a of X is Re(c_a X[i_a, j_a]).
    """

    def __init__(self, dimension: int, coordinates: Indices) -> None:
        self.dimension, self.coordinates, self.size = dimension, coordinates, len(coordinates)
        row, column = np.divmod(coordinates, dimension)
        self._i, self._j = np.minimum(row, column), np.maximum(row, column)
        self._phase = np.where(row > column, 1j, 1)
        self._squared = np.where(row == column, 1.0, 2.0)
        self.trace = (row == column).astype(float)

    def vector(self, matrices: Jet) -> Floats:
        """The coordinates (..., n) of Hermitian matrices (..., d, d)."""
        entries = matrices[..., self._i, self._j] * self._phase.conj()
        return np.asarray(entries.real * np.sqrt(self._squared))

    def matrix(self, states: Jet) -> Complexes:
        """The Hermitian matrices (..., d, d) with coordinates (..., n)."""
        upper = np.zeros((*states.shape[:-1], self.dimension, self.dimension), complex)
        entries = states * (self._phase * np.sqrt(self._squared) / 2)
        for part in (self._phase == 1, self._phase != 1):
            upper[..., self._i[part], self._j[part]] += entries[..., part]
        return upper + jets.dagger(upper)

    def sandwich(self, jump: Jet) -> Jet:
        """ρ ↦ L ρ L† as a jet (K, 1 + P, n, n)."""
        direct, crossed = self._weights
        left, right = jump[..., self._i, :], jump[..., self._j, :].conj()
        result = jets.multiply(left[..., self._i], right[..., self._j]) * direct
        result += jets.multiply(left[..., self._j], right[..., self._i]) * crossed
        return np.ascontiguousarray(result.real)

    def drift(self, generator: Jet) -> Jet:
        """ρ ↦ G ρ + ρ G† for matrices G (..., d, d); shape (..., n, n)."""
        batch = generator.shape[:-2]
        parts = np.ascontiguousarray(generator, complex).reshape(*batch, self.dimension**2).view(float)
        return self._drift(parts).reshape(*batch, self.size, self.size)

    @cached_property
    def _weights(self) -> tuple[Jet, Jet]:
        """c_a w_b and c_a conj(w_b), under one root so that products of √2 are exact."""
        modulus = np.sqrt(np.outer(self._squared, self._squared)) / 2
        reader = self._phase.conj()[:, None]
        return modulus * reader * self._phase, modulus * reader * self._phase.conj()

    @cached_property
    def _drift(self) -> LinearMap:
        direct, crossed = self._weights
        i, j = self._i, self._j
        rows, columns, values = [], [], []
        # Each of the four terms takes one entry of G, where the other pair of indices agrees.
        for weights, same, entry in (
            (direct, (j, j), (i, i)),
            (crossed, (j, i), (i, j)),
            (direct.conj(), (i, i), (j, j)),
            (crossed.conj(), (i, j), (j, i)),
        ):
            a, b = np.nonzero(same[0][:, None] == same[1])
            place = 2 * (entry[0][a] * self.dimension + entry[1][b])
            rows += [place, place + 1]
            columns += [a * self.size + b] * 2
            values += [weights[a, b].real, -weights[a, b].imag]
        shape = (2 * self.dimension**2, self.size**2)
        return LinearMap(np.concatenate(rows), np.concatenate(columns), np.concatenate(values), shape)
