"""The basis in which a generator is cheap to exponentiate: exp(Lτ) = V exp(Λτ) V⁻¹.

Axis 0 of every array counts candidates, and axis 1 holds a value and then its derivatives.
"""

from dataclasses import dataclass

import numpy as np

from streamest.arrays import Complexes, Floats, Indices, Mask
from streamest.propagation.jets import inverses

# An eigenbasis may amplify rounding by this much in the state, and in its derivative.
_STATE_GAIN, _SLOPE_GAIN = 1e4, 1e7


@dataclass(frozen=True, eq=False)
class ModeBasis:
    """L = forward · (reduced + slowest) · backward, on a subspace of m of the n coordinates.

    Attributes:
        forward, backward: (K, 1 + P, n, n); columns and rows past m are zero.
        slowest: the greatest real part of an eigenvalue; (K, 1 + P).
        reduced: an eigenbasis's eigenvalues (K, 1 + P, n), or a Schur basis's matrix (K, 1 + P, n, n).
        gap: by how much the second slowest mode decays faster than the slowest; (K,).
    """

    forward: Floats
    backward: Floats
    slowest: Floats
    reduced: Complexes | Floats
    gap: Floats

    def __getitem__(self, candidates: Indices) -> "ModeBasis":
        fields = self.forward, self.backward, self.slowest, self.reduced, self.gap
        return ModeBasis(*(field[candidates] for field in fields))  # type: ignore[arg-type]


def moving_eigenvectors(
    generator: Complexes | Floats, values: Complexes, vectors: Complexes
) -> tuple[Complexes, Complexes, Complexes, Mask]:
    """The eigenvalues, V and V⁻¹ with their derivatives, and for which candidates they are accurate.

    The basis moves with θ: with G = V⁻¹L'V, the eigenvalues move by G_ii and V' = VX, where
    X_ij = G_ij / (λ_j − λ_i). So a derivative costs no more to propagate than the state. Exceptional points,
    and degeneracies that θ lifts, make V⁻¹ or X large.
    """
    size = np.abs(generator).max(axis=(2, 3))
    with np.errstate(all="ignore"):
        inverse = inverses(vectors)
        gain = np.linalg.norm(inverse, axis=2).max(axis=1)
        accurate = gain < _STATE_GAIN
        inverse[~accurate] = 0
        coupling = inverse[:, None] @ generator[:, 1:] @ vectors[:, None]
        distance = (values[:, None, :] - values[:, :, None])[:, None]
        rate = np.maximum(-values.real, 1e-9 * size[:, :1])
        rate = np.maximum(rate[:, None, :], rate[:, :, None])[:, None]
        unit = (size[:, 1:] / gain[:, None])[..., None, None]
        noise = 1e-14 * unit * gain[:, None, None, None] ** 2
        uncoupled = (np.abs(distance) <= 1e-7 * rate) & (np.abs(coupling) <= noise)
        mixing = np.where(uncoupled | np.eye(values.shape[1], dtype=bool), 0, coupling / distance)
        accurate &= (np.abs(mixing) * rate <= _SLOPE_GAIN * unit).all(axis=(1, 2, 3))
        mixing[~accurate] = 0
    spectrum = np.concatenate([values[:, None], np.diagonal(coupling, axis1=2, axis2=3)], axis=1)
    columns = np.concatenate([vectors[:, None], vectors[:, None] @ mixing], axis=1)
    rows = np.concatenate([inverse[:, None], -mixing @ inverse[:, None]], axis=1)
    return spectrum, columns, rows, accurate


def spectrum_of(generators: Floats, trace: Floats) -> tuple[Complexes, Complexes]:
    """The eigenvalues and eigenvectors of (K, m, m): complex pairs first, then real ones from the slowest."""
    values, vectors = (part.astype(complex, copy=False) for part in np.linalg.eig(generators))
    order = np.argsort(np.where(values.imag != 0, -np.inf, -values.real), axis=1, kind="stable")
    values, vectors = np.take_along_axis(values, order, 1), np.take_along_axis(vectors, order[:, None], 2)
    with np.errstate(all="ignore"):
        # The slowest rate can be far below the rounding of the largest; the loss of trace gives it exactly.
        weight = trace @ vectors
        loss = ((trace @ generators)[:, None] @ vectors)[:, 0] / weight
    small = np.abs(values) < 1e-4 * np.abs(generators).max(axis=(1, 2))[:, None]
    return np.where((np.abs(weight) > 0.5) & small & (values.imag == 0), loss.real, values), vectors


def eigenbasis(generator: Floats, inside: Indices, trace: Floats) -> tuple[ModeBasis, Mask]:
    """The real eigenbasis of a generator on the coordinates `inside`, and for whom it is accurate."""
    (count, depth, m, _), n = generator.shape, len(trace)
    size = np.abs(generator[:, 0]).max(axis=(1, 2))[:, None]
    values, vectors = spectrum_of(generator[:, 0], trace[inside])
    spectrum = np.zeros((count, depth, n), complex)
    spectrum[:, :, :m], columns, rows, accurate = moving_eigenvectors(generator, values, vectors)
    turn = values.imag[:, None]
    forward, backward = np.zeros((2, count, depth, n, n))
    forward[:, :, inside, :m] = np.where(turn[:, :, None] < 0, -columns.imag, columns.real)
    backward[:, :, :m, inside] = (
        np.where(turn[..., None] < 0, rows.imag, rows.real) * (1 + (turn != 0))[..., None]
    )

    leader = values.real.argmax(axis=1)
    slowest = spectrum.real[np.arange(count), :, leader]
    spectrum[:, :, :m] -= slowest[..., None]
    rates = spectrum.real[:, 0]
    rates[rates > -1e-15 * size] = 0
    gap = -np.sort(rates[:, :m], axis=1)[:, -2] if m > 1 else np.full(count, np.inf)
    return ModeBasis(forward, backward, slowest, spectrum, gap), accurate


def schur_basis(generator: Floats, inside: Indices, n: int) -> ModeBasis:
    """The real Schur basis, held fixed as θ moves. Squaring keeps a triangular matrix's eigenvalues."""
    from scipy.linalg import eig, schur

    count, depth, m, _ = generator.shape
    forward, reduced = np.zeros((2, count, depth, n, n))
    slowest, gap = np.zeros((count, depth)), np.full(count, np.inf)
    for k, block in enumerate(generator):
        triangle, rotation = schur(block[0])
        slowest[k, 0] = triangle.diagonal().max()
        if m > 1:
            gap[k] = slowest[k, 0] - np.sort(triangle.diagonal())[-2]
        forward[k, 0, inside, :m] = rotation
        reduced[k, 0, :m, :m] = triangle - slowest[k, 0] * np.eye(m)
        slopes = rotation.T @ block[1:] @ rotation
        if len(slopes):
            # Isolated clicks are counted with the slowest rate's derivative. A defective rate has none.
            values, *sides = eig(triangle, left=True)
            left, right = (side[:, values.real.argmax()] for side in sides)
            if abs(overlap := left.conj() @ right) * _STATE_GAIN > 1:
                slowest[k, 1:] = (left.conj() @ slopes @ right / overlap).real
            else:
                gap[k] = 0
        reduced[k, 1:, :m, :m] = slopes - slowest[k, 1:, None, None] * np.eye(m)
    return ModeBasis(forward, forward.swapaxes(2, 3), slowest, reduced, gap)


class Diagonalised:
    """K generators (K, n, n) without derivatives, to the accuracy that a histogram needs."""

    def __init__(self, generators: Floats) -> None:
        # Equal rates make a generator defective. This parts them, by far less than any record could show.
        skew = 1 + 1e-9 * np.cos(np.arange(generators[0].size)).reshape(generators[0].shape)
        values, vectors = np.linalg.eig(generators * skew)
        self.values: Complexes = np.minimum(values.real, 0) + 1j * values.imag
        self.vectors: Complexes = vectors.astype(complex)
        self.inverse: Complexes = np.asarray(np.linalg.inv(self.vectors), complex)
        self.slowest: Floats = self.values.real.max(axis=1, keepdims=True)

    def amplitudes(self, states: Floats) -> Complexes:
        return np.asarray((self.inverse @ states[..., None])[..., 0])

    def scaled(self, states: Floats, factors: Complexes) -> Floats:
        """States (K, n), with each mode multiplied by its factor."""
        return np.asarray((self.vectors @ (factors * self.amplitudes(states))[..., None])[..., 0].real)
