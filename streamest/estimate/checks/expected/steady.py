"""What a source without pulses does after a click, in closed form.

After a click on a, the state ρ_a evolves under the generator of the detectors that are awake, and b would
click at the rate h_ab(τ) = tr J_b ρ_a(τ) / tr ρ_a(τ). Between the lags at which a detector wakes, that is a
ratio of sums of exponentials.
"""

from functools import cached_property
from itertools import pairwise

import numpy as np

from streamest.arrays import Floats, Mask
from streamest.estimate.checks.expected.effects import Effects
from streamest.filter.bank.program import DetectorModes
from streamest.propagation.constant.eigenbasis import Diagonalised


class SteadySource:
    """An experiment at the points `theta` (K, P).

    Attributes:
        rates: of the clicks that each detector would give if it were never blind; (K, D).
    """

    def __init__(self, modes: DetectorModes, theta: Floats) -> None:
        maps = modes.dynamics(theta, [])
        self._silent, self._clicks, self._steady = maps.silent[:, 0], maps.clicks[:, 0], maps.steady[:, 0]
        self._trace = maps.trace
        self._bases: dict[bytes, Diagonalised] = {}
        self._settled: dict[tuple[bytes, float], Floats] = {}
        self._following: dict[tuple[bytes, bytes, float], tuple[Floats, Floats]] = {}
        self._size = self._clicks.shape[1]
        self.rates: Floats = np.maximum(self._after(self._steady) @ self._trace, 1e-300)

    def following(
        self, edges: Floats, effects: Effects, offsets: Floats, settling: float
    ) -> tuple[Floats, Floats]:
        """∫ h_ab over each bin, (K, D, D, B), after a click that ends a silence of `settling`; and the rates
        of such clicks, (K, D). The edges must include `effects.bounds`.
        """
        key = edges.tobytes(), effects.dead.tobytes(), effects.shared
        if key not in self._following:
            after = self._after(self._settled_state(effects, settling))
            rates = np.maximum(after @ self._trace, 1e-300)
            awake = effects.awake(offsets, (edges[1:] + edges[:-1]) / 2)
            self._following[key] = self._after_each(after / rates[..., None], edges, awake), rates
        return self._following[key]

    def correlated(self, edges: Floats) -> Floats:
        """The clicks on b in each bin after any click on a, were no detector ever blind; (K, D, D, B)."""
        blind = np.zeros((self._size, self._size, len(edges) - 1), bool)
        return self._after_each(self._after(self._steady) / self.rates[..., None], edges, blind)

    @cached_property
    def memory(self) -> tuple[Floats, Floats]:
        """The modes of g²(τ) − 1 at the first point: their decay rates, and their greatest amplitudes."""
        basis = self._basis_of(np.zeros(self._size, bool))
        ends = (self._trace @ self._clicks[0] @ basis.vectors[0]) / self.rates[0, :, None]
        starts = (self._after(self._steady)[0] @ basis.inverse[0].T) / self.rates[0, :, None]
        order = np.argsort(np.abs(basis.values[0]))[1:]
        return -basis.values[0].real[order], (np.abs(ends).max(axis=0) * np.abs(starts).max(axis=0))[order]

    @property
    def slowest(self) -> float:
        """The longest time for which a click says much about the next."""
        decays, amplitudes = self.memory
        return float(1 / (decays[amplitudes > 0.05].min(initial=np.inf) + 1e-300))

    @property
    def bunching(self) -> float:
        """About the greatest g², or 1."""
        return float(max(self.memory[1].max(initial=0), 1))

    @property
    def fastest(self) -> float:
        """The highest rate or frequency at which the state changes between clicks."""
        return float(np.abs(self._basis_of(np.ones(self._size, bool)).values[0]).max())

    @property
    def fading(self) -> float:
        """The rate at which the chance of a very long silence falls."""
        return float(-self._basis_of(np.ones(self._size, bool)).slowest[0, 0])

    def rings_at(self, frequency: float) -> bool:
        """Whether the source itself oscillates at about this angular frequency, for many cycles."""
        values = self._basis_of(np.zeros(self._size, bool)).values[0]
        near = np.abs(np.abs(values.imag) - frequency) < 0.02 * frequency - 2 * values.real
        return bool((near & (-values.real < 0.05 * frequency)).any())

    def _after(self, states: Floats) -> Floats:
        return np.asarray((self._clicks @ states[:, None, :, None])[..., 0])

    def _basis_of(self, awake: Mask) -> Diagonalised:
        if (key := awake.tobytes()) not in self._bases:
            self._bases[key] = Diagonalised(self._silent + self._clicks[:, ~awake].sum(axis=1))
        return self._bases[key]

    def _settled_state(self, effects: Effects, settling: float) -> Floats:
        """The mean state at times when nothing has clicked for `settling`.

        While a alone is awake the mean state solves (𝓛 − J_a + exp(𝓛 T_a) J_a) ρ = 0. Its clicks, carried
        through the silence, feed the state sought. That is exact for one detector. For more, it leaves out
        that another may still have been blind at that last click.
        """
        dead = np.maximum(effects.dead, effects.shared)
        if not settling:
            return self._steady
        if (key := (dead.tobytes(), settling)) in self._settled:
            return self._settled[key]
        everyone, fed = np.ones(self._size, bool), np.zeros_like(self._steady)
        whole, silent = self._basis_of(~everyone), self._basis_of(everyone)
        for a, time in enumerate(np.minimum(dead, settling)):
            passed = (whole.vectors * np.expm1(whole.values * time)[:, None]) @ whole.inverse
            balance = self._silent + self._clicks.sum(axis=1) + passed.real @ self._clicks[:, a]
            size = np.abs(balance).max(axis=(1, 2), keepdims=True) + self.rates[:, a, None, None]
            anchor = size * self._steady[:, :, None]
            jitter = 1e-15 * size * np.eye(len(self._trace))
            awake = np.linalg.solve(balance - anchor * self._trace - jitter, -anchor)
            clicked = self._clicks[:, a] @ awake
            clicked = clicked[..., 0] / (1 + time * (self._trace @ clicked))
            others = self._basis_of((np.arange(self._size) != a) | (time == 0))
            fed += silent.scaled(
                others.scaled(clicked, np.exp(others.values * time)),
                np.exp(silent.values * (settling - time)),
            )
        state = silent.scaled(fed, -1 / (silent.values - 1e-9 * self.rates.sum(axis=1, keepdims=True)))
        traces = (state @ self._trace)[:, None]
        self._settled[key] = np.where(traces > 1e-200, state / np.maximum(traces, 1e-200), self._steady)
        return self._settled[key]

    def _after_each(self, states: Floats, edges: Floats, awake: Mask) -> Floats:
        """(K, D, D, B), from the state just after a click on each detector; (K, D, n)."""
        return np.stack([self._masses(states[:, a], edges, awake[a]) for a in range(self._size)], axis=1)

    def _masses(self, state: Floats, edges: Floats, awake: Mask) -> Floats:
        """(K, D, B), from a state at lag 0."""
        changes = np.flatnonzero((awake[:, 1:] != awake[:, :-1]).any(axis=0)) + 1
        parts = []
        for first, end in pairwise([0, *changes.tolist(), len(edges) - 1]):
            basis, lags = self._basis_of(awake[:, first]), edges[first : end + 1] - edges[first]
            widths = np.diff(lags)
            # The slowest decay is factored out, so that no silence underflows.
            amplitudes = basis.amplitudes(state)[..., None] * np.exp(
                (basis.values - basis.slowest)[..., None] * lags
            )
            rates = basis.values[..., None] - 1e-300
            exponents = rates * widths
            means = np.divide(
                np.expm1(exponents), exponents, np.ones_like(exponents), where=np.abs(exponents) > 1e-12
            )
            traces = (self._trace @ basis.vectors)[:, None]
            survival = np.maximum((traces @ amplitudes).real, 1e-250)
            within = amplitudes[..., :-1] * means
            exposed = np.maximum((traces @ within).real, 1e-250)
            masses = (
                np.maximum((self._trace @ self._clicks @ basis.vectors @ within).real, 0) / exposed * widths
            )
            # The mean rate in a bin is weighted by the survival. Its integral must give the survival exactly.
            total = masses[:, awake[:, first]].sum(axis=1, keepdims=True)
            exact = -np.diff(np.log(survival)) - basis.slowest[..., None] * widths
            parts.append(
                masses * np.where(total > 1e-3, np.clip(exact / np.maximum(total, 1e-3), 0.1, 10), 1)
            )
            state = (basis.vectors @ amplitudes[..., -1:])[..., 0].real / survival[..., -1]
        return np.concatenate(parts, axis=-1)
