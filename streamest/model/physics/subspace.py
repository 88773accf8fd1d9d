"""Which coordinates of the density matrix a record can reach."""

import numpy as np

from streamest.arrays import Mask
from streamest.model.physics.basis import Basis
from streamest.model.physics.operators import Operators
from streamest.propagation.jets import Jet, dagger


class Reachable:
    """Applies the generator and every detector's click map, at K points, to a generic state."""

    def __init__(self, operators: Operators) -> None:
        size = operators.hamiltonian.shape[-1]
        self._basis = Basis(size, np.arange(size**2))
        self._jumps = operators.jumps[:, 0]
        rates = operators.rates[:, :1]
        # One row of weights on the jumps for the whole generator, then one for each detector.
        self._weights = np.concatenate([rates, rates * operators.efficiency[:, 0]], axis=1)
        decay = (rates[:, 0, :, None, None] * (dagger(self._jumps) @ self._jumps)).sum(axis=1)
        self._drift = -1j * operators.hamiltonian[:, 0] - decay / 2
        self._amplitudes = 1.5 + np.cos(np.arange(size**2) ** 2 + 1.0)

    def beyond(self, support: Mask, tolerance: float) -> Mask:
        """The coordinates outside `support` that a state inside it feeds, at each point; (K, d²).

        What is within `tolerance` of the terms that were summed to give it counts as a cancellation.
        """
        state = self._basis.matrix(self._amplitudes * support)
        image = self._basis.vector(self._apply(state, self._jumps, self._drift, self._weights))
        bound = self._apply(np.abs(state), np.abs(self._jumps), np.abs(self._drift), np.abs(self._weights))
        return np.asarray((np.abs(image) > tolerance * bound.reshape(image.shape)).any(axis=1) & ~support)

    def closure(self, level: int) -> Mask:
        """All that can be reached from the population of one level."""
        support = np.zeros(self._basis.size, bool)
        support[level * (self._basis.dimension + 1)] = True
        while not support.all() and (more := self.beyond(support, 1e-14).any(axis=0)).any():
            support |= more
        return support

    @staticmethod
    def _apply(state: Jet, jumps: Jet, drift: Jet, weights: Jet) -> Jet:
        points, count, size, _ = jumps.shape
        sandwiches = (jumps @ state @ dagger(jumps)).reshape(points, count, size**2)
        result: Jet = (weights @ sandwiches).reshape(points, -1, size, size)
        moved = drift @ state
        result[:, 0] += moved + dagger(moved)
        return result
