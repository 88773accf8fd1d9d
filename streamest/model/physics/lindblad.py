"""From operators to generators, on the smallest set of coordinates that holds every record."""

from collections.abc import Callable
from dataclasses import fields
from typing import TypeVar

import numpy as np

from streamest.arrays import Floats, Indices, Mask
from streamest.errors import InputError
from streamest.model.generators import Generators
from streamest.model.physics.basis import Basis, LinearMap
from streamest.model.physics.operators import ROUNDING, Operators, Physics, Terms
from streamest.model.physics.steady import cancelling_sum, stationary_state, steady_state
from streamest.model.physics.subspace import Reachable
from streamest.model.ranges import scatter
from streamest.model.wording import quote
from streamest.propagation import jets
from streamest.propagation.jets import Jet

# Jumps that would take the tables beyond this many entries are worked out at each call instead.
_TABLE_ENTRIES = 2**23

_Result = TypeVar("_Result", Generators, Operators)


class Lindbladian:
    """Holds all that does not depend on the free parameters. It does not change once built.

        𝓛ρ = −i[H, ρ] + Σ_k rate_k (L_k ρ L_k† − {L_k† L_k, ρ}/2),     𝓛₀ = 𝓛 − Σ_d J_d
        J_d ρ = Σ_k efficiency_dk rate_k L_k ρ L_k† + dark_d ρ

    With S_k ρ = L_k ρ L_k† and A_k ρ = −{L_k† L_k, ρ}/2, and η_k the sum of a jump's efficiencies,

        silent = −i[H, ·] + Σ_k rate_k ((1 − η_k)(S_k + A_k) + η_k A_k) − Σ_d dark_d,

    so that a jump that is always seen leaves no trace of S_k, not even a rounding error.
    """

    def __init__(self, physics: Physics, levels: tuple[int, ...] | None) -> None:
        self.physics = physics
        dimension = int(np.prod(physics.dims))
        self.level = None if levels is None else _flat_level(levels, physics.dims)
        with np.errstate(all="ignore"):
            physics.verify()
            theta, envelopes = physics.ranges.probes(64 if physics.python else 4), len(physics.timing.shapes)
            # Every envelope is on, so that the support holds what any of them reaches.
            probes = physics.terms(
                theta, False, scatter(len(theta), envelopes) / max(envelopes, 1)
            ).expanded()
            self._support = Reachable(probes).closure(
                _fullest_level(probes) if self.level is None else self.level
            )
            self.basis = Basis(dimension, np.flatnonzero(self._support))
            self._tabulate()
        if self.level is None:
            self._origin = self.basis.trace / self.basis.trace.sum()
        else:
            self._origin = (self.basis.coordinates == self.level * (dimension + 1)).astype(float)

    def _tabulate(self) -> None:
        """Tables of S_k, A_k and S_k + A_k for the constant jumps, with the identity as a last jump."""
        count, size = len(self.physics.jump_names), self.basis.size
        identity = np.eye(size)
        entries: list[list[tuple[Indices, Indices, Jet]]] = [[], [], []]
        self._untabulated: list[int] = []
        held = 0
        for index, jump in enumerate([*self.physics.constant_jumps, identity]):
            if jump is None or (index < count and held > _TABLE_ENTRIES):
                self._untabulated.append(index)
                continue
            matrices = self._superoperators(jump) if index < count else (identity, -identity, 0 * identity)
            for table, matrix in zip(entries, matrices, strict=True):
                places = np.flatnonzero(matrix)
                held += len(places)
                table.append((np.full(len(places), index), places, matrix.ravel()[places]))
        self._gain, self._loss, self._dissipator = (
            LinearMap(np.hstack(rows), np.hstack(columns), np.hstack(values), (count + 1, size**2))
            for rows, columns, values in (zip(*table, strict=True) for table in entries)
        )

    def _superoperators(self, jump: Jet) -> tuple[Jet, Jet, Jet]:
        gain = self.basis.sandwich(jump)
        loss = self.basis.drift(jets.matmul(jets.dagger(jump), jump) / -2)
        return gain, loss, cancelling_sum(gain, loss)

    def operators(self, theta: Floats, derivatives: bool) -> Operators:
        return self._finite(lambda *arguments: self.physics.terms(*arguments).expanded(), theta, derivatives)

    def generators(self, theta: Floats, derivatives: bool) -> Generators:
        return self._finite(self._generators, theta, derivatives)

    def timed_maps(self, theta: Floats) -> tuple[Jet, Jet, Jet]:
        """The arrays `whole`, `clicks` and `dark` of `Timing`."""
        products, size = self.physics.products, self.basis.size
        with np.errstate(all="ignore"):
            parts = self.physics.parts(theta)
            if self.physics.python and not self._support.all():
                self._check_support(self.physics.terms(theta, False).expanded(), theta)
            points, slots, detectors = parts.dark.shape
            rates = np.zeros((points, len(products), len(parts.jumps) + 1))
            rates[:, :slots, :-1] = parts.rates
            flows = np.zeros((points, len(products), detectors, len(parts.jumps) + 1))
            flows[:, :slots, :, -1] = parts.dark
            for first, second in np.ndindex(slots, slots):
                if (product := tuple(sorted(products[first] + products[second]))) in products:
                    flow = parts.efficiency[:, first] * parts.rates[:, second, None]
                    flows[:, products.index(product), :, :-1] += flow
            whole = self._dissipator(rates).reshape(*rates.shape[:2], size, size)
            clicks = self._gain(flows).reshape(*flows.shape[:3], size, size)
            for index in self._untabulated:
                jump = parts.jumps[index]
                gain, _, dissipator = self._superoperators(jump[:, :1])
                whole += rates[..., index, None, None] * dissipator
                clicks += flows[..., index, None, None] * gain[:, :, None]
                for slot in range(1, jump.shape[1]):  # The envelopes inside a Python model's jump.
                    lit_gain, _, lit_dissipator = self._superoperators(jump[:, slot, None])
                    whole[:, slot, None] += lit_dissipator - dissipator
                    for other in range(slots):
                        if (product := tuple(sorted(products[slot] + products[other]))) in products:
                            share = parts.efficiency[:, other, :, index, None, None]
                            clicks[:, products.index(product)] += share * (lit_gain - gain)
            unitary = self._unitary(parts.hamiltonian)
            whole[:, : unitary.shape[1]] += unitary
        for point in theta[~_finite_rows([whole, clicks])]:
            raise InputError(f"model: is infinite or undefined{self.physics.ranges.describe(point)}")
        return whole, clicks, flows[..., -1]

    @property
    def prepared(self) -> Floats | None:
        """The initial state, (n,); None where it is the steady state."""
        return None if self.level is None else self._origin.copy()

    @property
    def ground(self) -> Floats:
        """Level 0, or another state where no record reaches that one; (n,)."""
        return np.eye(self.basis.size)[0] if self._support[0] else np.array(self._origin)

    def _unitary(self, hamiltonian: Jet) -> Jet:
        """ρ ↦ −i[H, ρ]."""
        return self.basis.drift((hamiltonian + jets.dagger(hamiltonian)) * -0.5j)

    def _averaged_drive(self, terms: Terms, theta: Floats, derivatives: bool) -> Jet:
        """−i[H, ·] with the envelopes at their means, but for the instants.

        Their mean would be a weak drive that damping freezes. They act as kicks at random times instead:
        (U · U† − 1) / period, with U = exp(−i H_e).
        """
        drive, timing = self._unitary(terms.hamiltonian), self.physics.timing
        if "instant" not in timing.shapes:
            return drive
        dark = self.physics.terms(theta, derivatives, np.zeros(len(timing.shapes))).hamiltonian
        for levels, shape in zip(np.eye(len(timing.shapes)), timing.shapes, strict=True):
            if shape == "instant":
                part = self.physics.terms(theta, derivatives, levels).hamiltonian - dark
                kick = self._superoperators(jets.matrix_function("exp", -1j * part))[2]
                drive = drive + (kick - self._unitary(part)) / timing.period
        return drive

    def _finite(self, build: Callable[[Floats, bool], _Result], theta: Floats, derivatives: bool) -> _Result:
        """Where a derivative does not exist, as that of sqrt(x) at 0, take it from just inside the range.

        For L = sqrt(x) · op that gives the generators' true derivative, which is finite.
        """
        with np.errstate(all="ignore"):
            result = build(theta, derivatives)
            arrays = _jets_of(result)
            if np.isfinite(sum(array.sum() for array in arrays)):
                return result
            broken = ~_finite_rows(arrays)
            if derivatives:
                beside = build(self.physics.ranges.nudged(theta[broken]), True)
                for array, other in zip(arrays, _jets_of(beside), strict=True):
                    array[broken, 1:] = other[:, 1:]
        for point in theta[~_finite_rows(arrays)]:
            raise InputError(f"model: is infinite or undefined{self.physics.ranges.describe(point)}")
        return result

    def _generators(self, theta: Floats, derivatives: bool) -> Generators:
        terms = self.physics.terms(theta, derivatives)
        if self.physics.python and not self._support.all():
            self._check_support(terms.expanded(), theta)
        batch, size = terms.rates.shape[:2], self.basis.size
        square = (*batch, size, size)

        unseen = -terms.efficiency.sum(axis=2)
        unseen[:, 0] += 1
        unseen[:, 0][np.abs(unseen[:, 0]) < ROUNDING] = 0
        # For each jump, then dark counts: each detector's rate, the unmonitored rate and the whole rate.
        flows = np.zeros((*batch, terms.dark.shape[2] + 2, len(terms.jumps) + 1))
        flows[:, :, :-2, :-1] = jets.multiply(terms.efficiency, terms.rates[:, :, None])
        flows[:, :, :-2, -1] = terms.dark
        flows[:, :, -2, :-1] = jets.multiply(unseen, terms.rates)
        flows[:, :, -1, :-1] = terms.rates
        seen = flows[:, :, :-2].sum(axis=2)

        clicks = self._gain(flows[:, :, :-2]).reshape(*batch, terms.dark.shape[2], size, size)
        silent = self._loss(seen).reshape(square)
        silent += self._dissipator(flows[:, :, -2]).reshape(square)
        whole = self._dissipator(flows[:, :, -1]).reshape(square)
        for index in self._untabulated:
            gain, loss, dissipator = self._superoperators(terms.jumps[index])
            flow = flows[..., index, None, None]
            for detector in np.flatnonzero(flow[:, :, :-2].any(axis=(0, 1, 3, 4))):
                clicks[:, :, detector] += jets.multiply(flow[:, :, detector], gain)
            silent += jets.multiply(seen[..., index, None, None], loss)
            silent += jets.multiply(flow[:, :, -2], dissipator)
            whole += jets.multiply(flow[:, :, -1], dissipator)
        unitary = self._averaged_drive(terms, theta, derivatives)
        silent[:, : unitary.shape[1]] += unitary
        whole[:, : unitary.shape[1]] += unitary

        steady = steady_state(whole, self.basis.trace, self._origin)
        if self.level is None:
            initial = steady.copy()
        else:
            initial = np.zeros_like(steady)
            initial[:, 0] = self._origin
        return Generators(silent, clicks, self.basis.trace.copy(), initial, steady)

    def _check_support(self, operators: Operators, theta: Floats) -> None:
        for row, index in np.argwhere(Reachable(operators).beyond(self._support, 1e-11))[:1]:
            i, j = sorted(divmod(int(index), self.basis.dimension))
            raise InputError(
                f"model.python: the operators reach entry ({i}, {j}) of the density matrix"
                f"{self.physics.ranges.describe(theta[row])}, but at none of the points where they were "
                "examined; make them smooth functions of the parameters, without branches"
            )


def _jets_of(result: Generators | Operators) -> list[Jet]:
    return [getattr(result, field.name) for field in fields(result) if field.name != "trace"]


def _finite_rows(arrays: list[Jet]) -> Mask:
    return np.asarray(
        np.all([np.isfinite(array).all(axis=tuple(range(1, array.ndim))) for array in arrays], 0)
    )


def _flat_level(levels: tuple[int, ...], dims: tuple[int, ...]) -> int:
    if len(levels) != len(dims) or not all(
        0 <= level < size for level, size in zip(levels, dims, strict=True)
    ):
        raise InputError(
            f"model.initial_state: needs one level, counted from 0, for each subsystem of "
            f"dims = {list(dims)}; got {quote(list(levels))}"
        )
    return int(np.ravel_multi_index(levels, dims))


def _fullest_level(probes: Operators) -> int:
    """The level that the steady state fills most. All that the steady state holds is reached from it."""
    for point in range(min(4, len(probes.rates))):
        state = stationary_state(probes, point)
        if state is not None:
            return int(state.diagonal().real.argmax())
    raise InputError(
        "model.initial_state: the steady state is not unique: part of the system never relaxes, or the "
        "levels fall into groups that nothing connects. Add the missing jump or coupling, or give a level "
        "for each subsystem, as in initial_state = [0]"
    )
