"""Processes that every click resets: their waiting times and information, without sampling.

    W(τ, k|q) = tr J_k exp(𝓛₀τ) σ_q,     F/N = Σ_kq p_q ∫ ∂W ∂Wᵀ / W dτ

σ_q is the state that a click of detector q leaves, p_q that detector's share of the N clicks, and 𝓛₀ the
generator between clicks.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from streamest.arrays import Floats
from streamest.errors import InputError
from streamest.propagation import dual
from streamest.propagation.exponential import Propagator
from streamest.propagation.process import RESOLUTION, Process
from streamest.reference.quadrature import integrate

# The survival function is followed for this many of its time constants.
_REACH = 128
# A sum of terms of order 1 is known to about this.
_ROUNDING = 1e-15


def obstacle(process: Process) -> str | None:
    """Why the process is no renewal process; None if it is one."""
    if process.dead.any() and len(process.dead) > 1:
        return "a click does not reset the other detectors' dead times"
    for jump in process.clicks.swapaxes(0, 1):
        if not jump[0].any():
            continue
        left, values, right = np.linalg.svd(jump[0])
        # It must have rank one, and keep that rank when a parameter moves.
        growth = np.abs(left[:, 1:].T @ jump[1:] @ right[1:].T).max(axis=(1, 2), initial=0)
        if (values[1:] > RESOLUTION * values[0]).any() or (
            growth > 1e-7 * np.abs(jump[1:]).max((1, 2))
        ).any():
            return "the state after a click depends on the state before it (dark counts do that too)"
    return None


class Renewal:
    """A semi-Markov process. Arrays are indexed [q, k]: a click of detector q, then one of detector k.

    Information matrices are per click, (P, P).
    """

    def __init__(self, process: Process, tolerance: float = 1e-11, work: float = 3e10) -> None:
        """A quadrature has this relative `tolerance` a panel, and stops after about `work` operations."""
        if (reason := obstacle(process)) is not None:
            raise InputError(f"the clicks are not a renewal process: {reason}. Use --method gillespie")
        self._process, self._tolerance, self._work = process, tolerance, work
        self._silence = Propagator(process.silent)
        self._currents = process.trace @ process.clicks
        # J_k = σ_k c_k, so J_k c_kᵀ is σ_k but for its norm.
        scales = np.maximum(np.abs(self._currents[0]).max(axis=1, keepdims=True), 1e-300)
        after = np.einsum("pkij,kj->pik", process.clicks, self._currents[0] / scales)
        after = dual.quotient(after, process.trace[None] @ after)
        self._resets = dual.product(process.recovery, after) if process.dead.any() else after
        self._dead = float(process.dead[0])

    def density(self, waits: ArrayLike) -> Floats:
        """W(τ, k|q) = tr J_k exp(L₀τ) σ_q at K waits; (K, D, D)."""
        times = np.atleast_1d(np.asarray(waits, float)) - self._dead
        states = self._evolved(self._resets, np.maximum(times, 0))
        values = np.einsum("kn,ntq->tqk", self._currents[0], states[0])
        return np.where((times >= 0)[:, None, None], np.maximum(values, 0), 0.0)

    @property
    def transitions(self) -> Floats:
        """p(k|q); (D, D)."""
        return np.array(self._moments[0][0])

    @cached_property
    def shares(self) -> Floats:
        """p_k, each detector's share of the clicks; (D,)."""
        rates = np.maximum(self._currents[0] @ self._process.steady[0], 0)
        return np.array(rates / rates.sum())

    @property
    def mean_waits(self) -> Floats:
        """μ_kq, the mean wait given both detectors, or 0 where that pair never occurs; (D, D)."""
        return np.where(self.transitions > 0, self._means[0] + self._dead, 0.0)

    @property
    def wait_variances(self) -> Floats:
        """σ²_kq; (D, D)."""
        return np.array(dual.quotient(self._moments[2], self._moments[0])[0] - self._means[0] ** 2)

    @property
    def click_rate(self) -> float:
        return 1 / float(np.sum(self._pairs * self.mean_waits))

    @property
    def per_click(self) -> Floats:
        """Σ p_q ∫ ∂W ∂Wᵀ/W dτ."""
        return self._information[0]

    @property
    def per_click_error(self) -> Floats:
        return self._information[1]

    @property
    def channels(self) -> Floats:
        """Σ_kq p_q ∂p(k|q) ∂p(k|q)ᵀ / p(k|q): the information in the sequence of channels alone."""
        logarithmic = self._moments[0][1:] / np.where(self.transitions > 0, self.transitions, np.inf)
        return _outer_sum(self._pairs, logarithmic)

    @property
    def times_given_channels(self) -> Floats:
        return self.per_click - self.channels

    @property
    def moment_bound(self) -> Floats:
        """A lower bound on `per_click`: the channels, and ∂μ ∂μᵀ/σ² of each pair."""
        return np.array(self.channels + self.mean_wait_information.sum(axis=(0, 1)))

    @property
    def mean_wait_information(self) -> Floats:
        """What the mean wait of each pair alone tells, per click of the record; (D, D, P, P)."""
        weights = self._pairs / np.where(self._pairs > 0, self.wait_variances, np.inf)
        return np.array(np.einsum("qk,iqk,jqk->qkij", weights, self._means[1:], self._means[1:]))

    @cached_property
    def closed_form(self) -> Floats | None:
        """`per_click` where each click leaves a state that only decays, as in a classical master equation.

        Then W = p(k|q) b_q exp(−b_q τ), and the times add Σ p_q ∂ln b_q ∂ln b_qᵀ to the channels. Else None.
        """
        change = dual.product(self._process.silent, self._resets)
        decay = -self._process.trace[None] @ change
        expected = -decay[0] * self._resets
        expected[1:] -= decay[1:] * self._resets[0]
        if (np.abs(change - expected) > 1e-13 * np.abs(change).max(axis=1, keepdims=True)).any():
            return None
        logarithmic = decay[1:] / np.where(decay[0] > 0, decay[0], np.inf)
        return self.channels + _outer_sum(self.shares[None], logarithmic)

    def start_correction(self, clicks: int, keep_times: bool = True) -> Floats:
        """What a record of `clicks` from the initial state holds beyond `clicks` steady waits."""
        process, count = self._process, len(self.shares)
        starts = np.concatenate([process.initial[..., None], self._resets], axis=2)
        chances = dual.product(dual.product(self._currents, process.resolvent), starts)
        # The expected number of waits that follow each detector, beyond its steady share.
        deviation = self.transitions - self.shares
        partial = np.eye(count) - np.linalg.matrix_power(deviation, clicks - 1)
        excess = (chances[0, :, 0] - self.shares) @ partial @ np.linalg.pinv(np.eye(count) - deviation)
        weights = np.concatenate([[1.0], excess - self.shares])
        if not keep_times:
            return _outer_sum(weights / np.where(chances[0] > RESOLUTION, chances[0], np.inf), chances[1:])
        signs = np.stack([np.maximum(weights, 0), np.maximum(-weights, 0)])
        (gain, loss), _ = self._integral(starts, lambda times: np.tile(signs, (len(times), 1, 1)), math.inf)
        return np.array(gain - loss)

    def in_time(self, time: float) -> tuple[Floats, Floats]:
        """F of a record of `time` from the initial state, and its error. The last silence counts.

        With f(τ) = S Σ_k ∂I_k ∂I_kᵀ/I_k during a wait, and n_q(t) the mean number of clicks of q until t,
        F = ∫ (f_initial(τ) + Σ_q n_q(time − τ) f_q(τ)) dτ. It needs detectors without dead time.
        """
        process = self._process
        source = Propagator(process.liouvillian[:1])
        # Beyond the transient the counts grow linearly, which powers of exp(Lh) would get slightly wrong.
        settled, rates = 64 * process.relaxation_time, self._currents[0] @ process.steady[0]

        def weights(times: Floats) -> Floats:
            spans = time - times
            counts = source.counts(self._currents[0], process.initial[0], np.minimum(spans, settled))
            counts += rates[:, None] * np.maximum(spans - settled, 0) * (process.click_rate > 0)
            return np.concatenate([np.ones((1, len(times))), np.maximum(counts, 0)]).T[:, None]

        starts = np.concatenate([process.initial[..., None], self._resets], axis=2)
        value, error = self._integral(starts, weights, time)
        return value[0], error[0]

    @cached_property
    def _information(self) -> tuple[Floats, Floats]:
        if self.closed_form is not None:
            return self.closed_form, np.zeros_like(self.closed_form)
        value, error = self._integral(
            self._resets, lambda times: np.tile(self.shares, (len(times), 1, 1)), math.inf
        )
        return value[0], error[0]

    def _integral(
        self, starts: Floats, weights: Callable[[Floats], Floats], end: float
    ) -> tuple[Floats, Floats]:
        """∫ Σ_q w_q(τ) f_q(τ) dτ up to `end`, for G rows of weights (K, G, Q); shapes (G, P, P).

        Over a whole wait, f has the same integral as Σ_k ∂W ∂Wᵀ/W.
        """
        trace, currents = self._process.trace, self._currents
        if not self._process.has_dark_state:
            end = min(end, _REACH * self._process.longest_wait)

        def integrand(times: Floats) -> tuple[Floats, Floats]:
            states = self._evolved(starts, times)
            shape = (len(times), starts.shape[2])
            states = states.reshape(*states.shape[:2], -1)
            density, survival = dual.product(currents, states), (trace @ states)[:, None]
            sizes = dual.product(np.abs(currents), np.abs(states).max(axis=1, keepdims=True) + 0 * states)
            blur = _ROUNDING * sizes
            usable = (density[0] > 1e-7 * blur[0]) & (survival[0] > 1e-100)
            inverse = 1 / np.where(usable, density[0], np.inf)
            hazard = density[0] / np.where(usable, survival[0], np.inf)
            slopes = density[1:] - hazard * survival[1:]
            slope_blur = blur[1:] + _ROUNDING * hazard * np.abs(states[1:]).max(axis=1, keepdims=True)
            values = np.einsum("ikt,jkt->tij", slopes * inverse, slopes)
            noise = (
                (inverse * (slopes**2 * inverse * blur[0] + slope_blur * (slope_blur + np.abs(slopes))))
                .sum(1)
                .T
            )
            weight = weights(times)
            return (
                np.einsum("tgq,tqij->tgij", weight, values.reshape(*shape, *values.shape[1:])),
                np.einsum("tgq,tqi->tgi", weight, noise.reshape(*shape, -1)),
            )

        octaves = max(math.ceil(math.log2(end / self._silence.step)), 0)
        edges = np.concatenate([[0], end * 2.0 ** np.arange(-octaves, 0.1)])
        if end < _REACH * self._process.longest_wait or self._process.has_dark_state:
            edges = np.union1d(edges, end - edges)  # The counts change fast where the record is young.
        cost = starts.size * (len(trace) + 60) * (octaves + 12) * 2
        return integrate(integrand, edges, self._tolerance, self._work / cost)

    def _evolved(self, starts: Floats, times: Floats) -> Floats:
        """Each of Q states at each of K times; (1 + P, n, K, Q)."""
        states = self._silence.apply(np.tile(starts, len(times)), np.repeat(times, starts.shape[2]))
        return states.reshape(*starts.shape[:2], len(times), starts.shape[2])

    @cached_property
    def _moments(self) -> list[Floats]:
        """∫ τ^m W(τ, k|q) dτ for m = 0, 1, 2, as dual arrays; τ starts when the dead time ends."""
        moments, states = [], self._resets
        for order in range(3):
            states = dual.product(self._process.resolvent, states) * max(order, 1)
            moments.append(dual.product(self._currents, states).swapaxes(1, 2))
        possible = moments[0][0] > 1e-20
        return [moment * possible for moment in moments]

    @cached_property
    def _means(self) -> Floats:
        return dual.quotient(self._moments[1], self._moments[0])

    @property
    def _pairs(self) -> Floats:
        return np.array(self.shares[:, None] * self.transitions)


def _outer_sum(weights: Floats, vectors: Floats) -> Floats:
    return np.array(np.einsum("qk,iqk,jqk->ij", weights, vectors, vectors))
