"""The point process of the clicks at the reference values, whole or compressed."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Literal, get_args

import numpy as np

from streamest.arrays import Complexes, Floats
from streamest.errors import InputError
from streamest.propagation import dual
from streamest.propagation.exponential import Propagator

if TYPE_CHECKING:
    from streamest.model import Experiment

Keep = Literal["all", "channels", "times", "mean"]

# A rate below this share of the fastest one cannot be told from rounding error.
RESOLUTION = 1e-13


def goes_dark(when: str = "sooner or later") -> InputError:
    """The error for clicks asked of a source that stops giving them."""
    return InputError(
        f"the model goes dark {when}: it reaches a state from which no detector clicks again (or at under "
        f"{RESOLUTION:g} of its fastest rate). It can only be followed for a given time, with every click "
        "time kept: use --time"
    )


@dataclass(frozen=True, eq=False)
class Process:
    """The maps of `Generators` at one point, as dual arrays. Times are in the experiment's unit.

    Attributes:
        silent: L₀, (1 + P, n, n).
        clicks: J_d, (1 + P, D, n, n).
        trace: (n,).
        initial, steady: (1 + P, n).
        dead: each detector's dead time, (D,).
        running: the record has no stated beginning, so a count of clicks starts at a click of the steady
            source.
    """

    silent: Floats
    clicks: Floats
    trace: Floats
    initial: Floats
    steady: Floats
    dead: Floats
    running: bool

    @classmethod
    def of(cls, experiment: "Experiment", *, derivatives: bool = True) -> "Process":
        theta = np.array([[parameter.value for parameter in experiment.free]], dtype=float)
        maps = experiment.generators(theta, derivatives=derivatives)
        dead = np.array([detector.dead_time for detector in experiment.detectors], dtype=float)
        return cls(
            maps.silent[0],
            maps.clicks[0],
            maps.trace,
            maps.initial[0],
            maps.steady[0],
            dead / experiment.seconds_per_unit,
            running=experiment.record.start is None and experiment.initial_ket is None,
        )

    def compressed(self, keep: str) -> "Process":
        """The process whose record is what `keep` leaves. Refuses what has no exact treatment."""
        if keep not in get_args(Keep):
            raise InputError(f"keep must be one of {', '.join(get_args(Keep))}; got {keep!r}")
        if keep == "all":
            return self.minimal()
        if self.dead.any() and len(self.dead) > 1:
            lost = "when each one clicked" if keep == "channels" else "which one clicked"
            raise InputError(
                f"--keep {keep} has no exact treatment for several detectors with dead time: which detectors "
                f"are blind depends on {lost}, and that is thrown away. Keep all, or remove dead_time"
            )
        if keep == "channels":
            return self.minimal()
        return replace(self, clicks=self.clicks.sum(axis=1, keepdims=True), dead=self.dead[:1]).minimal()

    def minimal(self) -> "Process":
        """The same clicks without any part that is never reached or never shows in them.

        Such a part, a spectator qubit for one, looks like a dark state or an endless memory. Other processes
        keep their coordinates, in which exact zeros protect the slow rates.
        """
        if not self.has_dark_state and self.relaxation_time < np.inf:
            return self
        reached = self._within(_closure(self._maps(), np.concatenate([self.initial, self.steady])))
        shown = reached._within(_closure(reached._maps().swapaxes(1, 2), reached.trace[None]))
        return shown if len(shown.trace) < len(self.trace) else self

    def _maps(self) -> Floats:
        return np.concatenate([self.silent, *self.clicks])

    def _within(self, basis: Floats) -> "Process":
        if len(basis) == len(self.trace):
            return self

        def projected(maps: Floats) -> Floats:
            result: Floats = basis @ maps @ basis.T
            result[np.abs(result) < 1e-14 * np.abs(maps).max(axis=(-2, -1), keepdims=True)] = 0
            return result

        return replace(
            self,
            silent=projected(self.silent),
            clicks=projected(self.clicks),
            trace=basis @ self.trace,
            initial=self.initial @ basis.T,
            steady=self.steady @ basis.T,
        )

    def channels_only(self) -> "Process":
        """A process with the same sequence of channels, M_d = −J_d L₀⁻¹, and waits that say nothing.

        Its unit of time is one click.
        """
        total = self.clicks.sum(axis=1)
        after = dual.product(total, self.steady[..., None])
        steady = dual.quotient(after, self.trace[None] @ after)[..., 0]
        silent = dual.constant(-np.eye(len(self.trace)), len(self.silent))
        clicks = dual.product(self.clicks, self.resolvent[:, None])
        return replace(self, silent=silent, clicks=clicks, steady=steady, dead=np.zeros_like(self.dead))

    @cached_property
    def liouvillian(self) -> Floats:
        total: Floats = self.silent + self.clicks.sum(axis=1)
        return total

    @cached_property
    def fastest(self) -> float:
        """A bound on the norm of the generator, whichever detectors are blind."""
        sizes = np.abs(self.silent[0]) + np.abs(self.clicks[0]).sum(axis=0)
        return float(sizes.sum(axis=0).max()) or 1.0

    @cached_property
    def silent_modes(self) -> Complexes:
        """The eigenvalues of L₀."""
        return np.linalg.eigvals(self.silent[0]).astype(complex)

    @property
    def _silent_decays(self) -> Floats:
        return -self.silent_modes.real

    @property
    def has_dark_state(self) -> bool:
        return bool(self._silent_decays.min() <= RESOLUTION * self.fastest)

    @property
    def longest_wait(self) -> float:
        """The time constant of the slowest part of a silence that ends."""
        decays = self._silent_decays[self._silent_decays > RESOLUTION * self.fastest]
        return 1 / float(decays.min(initial=self.fastest))

    @cached_property
    def relaxation_time(self) -> float:
        """The time constant with which the source forgets its state; infinite if it never does."""
        decays = np.sort(-np.linalg.eigvals(self.liouvillian[0]).real)[1:]
        slowest = float(decays.min(initial=self.fastest))
        return 1 / slowest if slowest > RESOLUTION * self.fastest else np.inf

    @cached_property
    def click_memory(self) -> float:
        """The number of clicks over which the source forgets its state, were there no dead time."""
        chain = self.clicks[0].sum(axis=0) @ self.resolvent[0]
        gap = float(np.sort(1 - np.linalg.eigvals(chain).real)[1:].min(initial=1))
        return 1 / gap if gap > RESOLUTION and self.relaxation_time < np.inf else np.inf

    @cached_property
    def click_rate(self) -> float:
        """Clicks per unit time in the steady state: exact without dead time, else for Poisson light."""
        rates = self.trace @ self.clicks[0] @ self.steady[0]
        total = float(np.sum(rates / (1 + rates * self.dead)))
        return total if total > RESOLUTION * self.fastest else 0.0

    @cached_property
    def resolvent(self) -> Floats:
        """(−L₀)⁻¹: the state, integrated over a silence."""
        if self.has_dark_state:
            raise goes_dark()
        return dual.inverse(-self.silent)

    @cached_property
    def recovery(self) -> Floats:
        """exp(L · dead time): what a lone detector misses after each click."""
        identity = dual.constant(np.eye(len(self.trace)), len(self.silent))
        return Propagator(self.liouvillian).apply(identity, np.full(len(self.trace), self.dead[0]))

    def expected_clicks(self, time: float) -> float:
        """About how many clicks come in `time` from the initial state: exact without dead time."""
        currents = self.trace @ self.clicks[0]
        counts = Propagator(self.liouvillian[:1]).counts(currents, self.initial[0], np.array([time]))[:, 0]
        return float(np.sum(counts / (1 + counts * self.dead / time)))


def _closure(maps: Floats, vectors: Floats) -> Floats:
    """Orthonormal rows that span all that products of `maps` make of the rows `vectors`."""
    sizes = np.abs(maps).max(axis=(1, 2))
    maps = maps[sizes > 0] / sizes[sizes > 0, None, None]
    lengths = np.linalg.norm(vectors, axis=1)
    basis, fresh = np.empty((0, vectors.shape[1])), vectors[lengths > 0] / lengths[lengths > 0, None]
    while len(fresh) and len(basis) < vectors.shape[1]:
        for _ in range(2):
            fresh = fresh - fresh @ basis.T @ basis
        _, values, rows = np.linalg.svd(fresh, full_matrices=False)
        rows = rows[values > RESOLUTION][: vectors.shape[1] - len(basis)]
        rows = np.linalg.qr((rows - rows @ basis.T @ basis).T).Q.T
        basis = np.concatenate([basis, rows])
        fresh = (rows @ maps.swapaxes(1, 2)).reshape(-1, vectors.shape[1])
    return basis
