"""The Hamiltonian, jumps and detectors of an experiment at many parameter values, checked to be physical."""

from dataclasses import dataclass, replace
from typing import NamedTuple, NoReturn

import numpy as np

from streamest.arrays import Complexes, Floats
from streamest.errors import InputError
from streamest.model.file import presets
from streamest.model.file.expressions import Expression, Scope, located
from streamest.model.file.python_model import PythonModel, Script
from streamest.model.file.schema import Document, ModelTable
from streamest.model.file.sources import Sources
from streamest.model.file.syntax import Program
from streamest.model.file.values import ONE, ZERO
from streamest.model.physics.timing_expressions import TimingExpressions
from streamest.model.ranges import FreeParameter, Ranges, scatter
from streamest.model.wording import label, quote, suggest
from streamest.propagation import jets
from streamest.propagation.jets import Jet

# Efficiencies whose sum is this close to 1 leave nothing unmonitored.
ROUNDING = 1e-12
_LARGEST = 1e100


@dataclass(frozen=True, eq=False)
class Operators:
    """An experiment at K values of its P free parameters, on its d-dimensional Hilbert space.

    Jump k acts as L_k = sqrt(rates_k) · jumps_k. Axis 1 holds the value, then its derivative by each free
    parameter (length 1 + P, or 1 where no derivatives were asked for). Rates are per `time_unit`.

    Attributes:
        hamiltonian: (K, 1 + P, d, d).
        jumps: the J jump operators, without their rates; (K, 1 + P, J, d, d).
        rates: (K, 1 + P, J). They are 1 in a Python model, whose operators include them.
        efficiency: the chance that each of D detectors sees each jump; (K, 1 + P, D, J).
        dark: dark count rates; (K, 1 + P, D).
    """

    hamiltonian: Complexes
    jumps: Complexes
    rates: Floats
    efficiency: Floats
    dark: Floats


class Terms(NamedTuple):
    """As `Operators`, but an operator that no free parameter changes is held once, as a constant jet."""

    hamiltonian: Jet
    jumps: list[Jet]
    rates: Floats
    efficiency: Floats
    dark: Floats

    def expanded(self) -> Operators:
        size = self.hamiltonian.shape[-1]
        stack = np.zeros((*self.rates.shape[:2], 1 + len(self.jumps), size, size), complex)
        for index, operator in enumerate((self.hamiltonian, *self.jumps)):
            stack[:, : operator.shape[1], index] = operator
        return Operators(
            stack[:, :, 0].copy(), stack[:, :, 1:].copy(), self.rates, self.efficiency, self.dark
        )


class Physics:
    """Every expression of an experiment file, or its Python model, bound to the parameters."""

    def __init__(self, sources: Sources, scope: Scope, ranges: Ranges) -> None:
        document, script = sources.document, sources.script
        self.ranges = ranges
        self.python: PythonModel | None = None
        self._scope = scope
        self._operators: list[tuple[str, Expression]] = []
        # Rates, then efficiencies detector by detector, then dark rates, each with its key.
        self._numbers: list[tuple[str, Expression]] = []
        self._radicands: list[tuple[str, Expression]] = []
        self.timing = TimingExpressions(document, sources.histograms, scope, ranges)
        if script is None:
            self._bind_model(presets.expand(document.model, document.parameters))
        else:
            self._bind_python(script, document.model)
        self.dims = self._scope.dims
        self._bind_detectors(document)
        self._fixed_numbers = np.zeros(len(self._numbers))
        self._varying = [index for index, (_, term) in enumerate(self._numbers) if term.constant is None]
        for index, (_, term) in enumerate(self._numbers):
            if term.constant is not None:
                self._fixed_numbers[index] = self._real(index, term.constant, None).item()
        self.constant_jumps = [term.constant for _, term in self._operators[1:]] or [None] * len(
            self.jump_names
        )
        self.products = self._place_envelopes()
        self.used = frozenset(scope.used)
        self.warnings = list(dict.fromkeys([*self._scope.warnings, *self._unused()]))

    def _bind_model(self, model: ModelTable) -> None:
        self._scope.dims = model.dims or ()
        self.jump_names = tuple(model.jumps)
        keys = [f"model.jumps.{label(name)}" for name in model.jumps]
        programs = {"model.hamiltonian": model.hamiltonian}
        for key, jump in zip(keys, model.jumps.values(), strict=True):
            programs[f"{key}.operator"] = jump.operator
            self._bind_number(f"{key}.rate", jump.rate, -1)
        for key, program in programs.items():
            self._scope.radicands.clear()
            with located(key):
                self._operators.append((key, self._scope.operator(program)))
            if key != "model.hamiltonian" and self._operators[-1][1].envelopes:
                raise InputError(f"{key}: an envelope would enter squared here; put it in the jump's rate")
            self._radicands += [(key, term) for term in self._scope.radicands]
        if unplaced := ", ".join(dict.fromkeys(self._scope.unplaced)):
            reading = f"an operator that names no subsystem acts on subsystem 0: read as {unplaced}"
            if idle := set(range(len(self._scope.dims))) - self._scope.subsystems:
                raise InputError(
                    f"model: nothing acts on subsystem {min(idle)}, and {reading}. Say which one each acts on"
                )
            self._scope.warnings.append(reading)

    def _bind_python(self, script: Script, model: ModelTable) -> None:
        with located("model.python"), np.errstate(all="ignore"):
            # The function takes an envelope as it takes a parameter.
            envelopes = [FreeParameter(name, 0.0, 1.0, 0.0) for name in self._scope.envelopes]
            self.python = PythonModel(
                script, self._scope.fixed, Ranges((*self.ranges.free, *envelopes)), model.dims
            )
            self._scope.used |= self.python.used()
            held = [frozenset[int]()] * len(self.python.jump_names)
            if envelopes:
                held = self.python.envelopes_of_jumps(len(envelopes))
        self._scope.dims, self.jump_names = self.python.dims, self.python.jump_names
        self._numbers += [("model.python", replace(self._scope.number(ONE), envelopes=item)) for item in held]

    def _bind_detectors(self, document: Document) -> None:
        self._detectors = len(document.detectors)
        blind = self._scope.number(ZERO)
        for index, detector in enumerate(document.detectors):
            key = f"detectors[{index}].sees"
            for name in detector.sees:
                if name not in self.jump_names:
                    raise InputError(
                        f"{key}: there is no jump {quote(name)}; {suggest(name, self.jump_names)}"
                    )
            for name in self.jump_names:
                if name in detector.sees:
                    self._bind_number(f"{key}.{label(name)}", detector.sees[name], 0)
                else:
                    self._numbers.append((key, blind))
        for index, detector in enumerate(document.detectors):
            self._bind_number(f"detectors[{index}].dark_rate", detector.dark_rate, -1)

    def _bind_number(self, key: str, program: Program, power: int) -> None:
        with located(key):
            self._numbers.append((key, self._scope.number(program, key, power)))

    def _place_envelopes(self) -> tuple[tuple[int, ...], ...]:
        """Check where the envelopes stand, and list the products of them that the generator holds."""
        shapes = self.timing.shapes
        rates, shares, dark = self._split(np.arange(len(self._numbers)))
        terms = [term for _, term in self._numbers]
        alive = np.array([term.constant is None or bool(term.constant.any()) for term in terms])
        gates: set[int] = set()
        for index in (*rates[alive[shares].any(axis=0)], *shares.ravel(), *dark):
            gates |= terms[index].envelopes
            for envelope in terms[index].envelopes:
                if shapes[envelope] == "instant":
                    raise InputError(
                        f"{self._numbers[index][0]}: the instant envelope {self._scope.envelopes[envelope]} "
                        "would give clicks in no time. It may stand in H, or in the rate of a jump that no "
                        'detector sees; here take a short "gaussian" or "square"'
                    )
        watching = [
            any(alive[row]) or bool(terms[index].envelopes) for row, index in zip(shares, dark, strict=True)
        ]
        self.timing.check_edges(gates, watching)
        pairs = {
            (min(first, second), max(first, second))
            for row in shares
            for rate, share in zip(rates, row, strict=True)
            for first in terms[rate].envelopes
            for second in terms[share].envelopes
        }
        return ((), *((index,) for index in range(len(shapes))), *sorted(pairs))

    def _unused(self) -> list[str]:
        for name in self.ranges.names:
            if name not in self._scope.used:
                raise InputError(
                    f"parameters.{name}: is free, but nothing in the model or the detectors uses it, so no "
                    "record can tell its value; use it, fix it or remove it"
                )
        used = self.used | {step.text for program in self._scope.derived.values() for step in program}
        kinds = {"parameter": self._scope.fixed, "envelope": self._scope.envelopes}
        return [
            f"the {kind} {name} is not used" for kind in kinds for name in kinds[kind] if name not in used
        ]

    def _seeds(self, theta: Floats, derivatives: bool, levels: Floats | None = None) -> Jet:
        """The parameters, then the envelopes: at their `levels` (K, E), or else at their means."""
        seeds = jets.seeds(theta, derivatives)
        if not self.timing.shapes:
            return seeds
        envelopes = self.timing.means(seeds)
        if levels is not None:
            envelopes[:] = 0
            envelopes[:, :, 0, 0, 0] = np.broadcast_to(levels, (len(theta), len(envelopes))).T
        return np.concatenate([seeds, envelopes])

    def parts(self, theta: Floats) -> Terms:
        """As `terms`, but axis 1 holds the part without an envelope, then the factor of each; (K, 1 + E).

        The jumps of a Python model include their rates. They are given with no envelope, then with each at 1.
        """
        count = len(self.timing.shapes)
        if not count:
            return self.terms(theta, False)
        # An expression is linear in the envelopes, so its derivatives by them are those factors, exactly.
        seeds = np.zeros((theta.shape[1] + count, len(theta), 1 + count, 1, 1))
        seeds[:, :, :1] = self._seeds(theta, False, np.zeros(count))
        seeds[theta.shape[1] :, :, 1:, 0, 0] = np.eye(count)[:, None]
        numbers = self._split(self._evaluate_numbers(theta, seeds))
        if self.python is not None:
            with located("model.python"):
                hamiltonian, *jumps = self.python.parts(theta)
            hamiltonian[:, 1:] -= hamiltonian[:, :1]
            return Terms(hamiltonian, jumps, *numbers)
        operators = [
            self._evaluate(key, term, seeds if term.envelopes else seeds[:, :, :1])
            for key, term in self._operators
        ]
        return Terms(operators[0], operators[1:], *numbers)

    def terms(self, theta: Floats, derivatives: bool, levels: Floats | None = None) -> Terms:
        """Evaluate at K points, with the envelopes at their `levels` (K, E) or else at their means.

        Call it with NumPy's floating-point warnings off.
        """
        seeds = self._seeds(theta, derivatives, levels)
        numbers = self._evaluate_numbers(theta, seeds)
        if self.python is None:
            operators = [self._evaluate(key, term, seeds) for key, term in self._operators]
        else:
            with located("model.python"):
                operators = list(self.python(seeds[:, :, 0, 0, 0].T, seeds.shape[2]))
            self._check_hermitian("model.python", operators[0], theta)
        return Terms(operators[0], operators[1:], *self._split(numbers))

    def verify(self) -> None:
        """Search the ranges for a point at which the model is not physical."""
        theta = self.ranges.probes(512 if self._varying else 2)
        for zoom in range(1, 7 if self._varying else 2):
            numbers = self._evaluate_numbers(theta, self._seeds(theta, False))[:, 0]
            seen = self._split(numbers)[1].sum(axis=-2)
            margins = np.hstack([numbers[:, self._varying], 1 - seen[:, np.ptp(seen, axis=0) > ROUNDING]])
            around = (scatter(64, theta.shape[1]) - 0.5) * self.ranges.width / 3**zoom
            # Follow the quantities that come closest to their limit, for how much they vary.
            closest = np.argsort(margins.min(axis=0) / np.ptp(margins, axis=0))[:32]
            nearest = theta[np.unique(margins[:, closest].argmin(axis=0))]
            theta = np.clip(nearest[:, None] + around, self.ranges.low, self.ranges.high)
            theta = theta.reshape(len(nearest) * len(around), len(self.ranges.names))
        self._check_roots()
        theta = self.ranges.probes(32)
        if self.timing.shapes:
            self._check_envelopes(theta)
        seeds = self._seeds(theta, False, scatter(len(theta), len(self.timing.shapes)))
        for index, (key, term) in enumerate(self._operators):
            operator = self._evaluate(key, term, seeds)
            huge = ~(np.abs(operator) < _LARGEST).all(axis=(1, 2, 3))
            if huge.any():
                self._fail(key, "is infinite, undefined or too large", theta[huge.argmax()])
            if index == 0:
                self._check_hermitian(key, operator, theta)

    def _check_envelopes(self, theta: Floats) -> None:
        """Rates and efficiencies must be physical at every phase, and an instant must not undo a jump."""
        for levels in self.timing.extremes(theta).swapaxes(0, 1):
            self._evaluate_numbers(theta, self._seeds(theta, False, levels))
        instants = np.array([False, *(shape == "instant" for shape in self.timing.shapes)])
        strengths = self.parts(theta).rates[:, instants]
        for row, _, jump in np.argwhere(strengths < 0)[:1]:
            self._fail(self._numbers[jump][0], "the factor of an instant envelope is negative", theta[row])

    def _check_roots(self) -> None:
        """In sqrt(rate) * operator a negative rate would pass for a positive one, with a phase."""
        theta = self.ranges.probes(512)
        seeds = self._seeds(theta, False)
        for key, term in self._radicands:
            values = term(seeds).ravel()
            if np.isrealobj(values) and values.min() < -ROUNDING * np.abs(values).max():
                cause = f"a number under a square root is negative ({values.min():.6g})"
                self._fail(key, cause, theta[values.argmin()] if term.constant is None else None)

    @staticmethod
    def _evaluate(key: str, term: Expression, seeds: Jet) -> Jet:
        if term.constant is not None:
            return term.constant
        with located(key):
            return term(seeds)

    def _evaluate_numbers(self, theta: Floats, seeds: Jet) -> Floats:
        numbers = np.zeros((len(theta), seeds.shape[2], len(self._numbers)))
        numbers[:, 0] = self._fixed_numbers
        for index in self._varying:
            numbers[:, :, index] = self._real(index, self._numbers[index][1](seeds), theta)[:, :, 0, 0]
        values = numbers[:, 0]
        seen = self._split(values)[1].sum(axis=-2)
        if not (values.min(initial=0) >= 0 and values.max(initial=0) < _LARGEST and seen.max(initial=0) <= 1):
            self._check_numbers(values, seen, theta)
        return numbers

    def _split(self, numbers: Jet) -> tuple[Jet, Jet, Jet]:
        jumps, detectors = len(self.jump_names), self._detectors
        efficiency = numbers[..., jumps:-detectors].reshape(*numbers.shape[:-1], detectors, jumps)
        return numbers[..., :jumps], efficiency, numbers[..., -detectors:]

    def _real(self, index: int, jet: Jet, theta: Floats | None) -> Jet:
        if np.iscomplexobj(jet):
            values = jet[:, 0, 0, 0]
            wrong = np.abs(values.imag) > ROUNDING * np.abs(values)
            if theta is not None:
                wrong &= self.ranges.contains(theta)
            if wrong.any():
                row = wrong.argmax()
                cause = f"must be real, but is {values[row]:.6g}"
                self._fail(self._numbers[index][0], cause, None if theta is None else theta[row])
        return jet.real

    def _check_numbers(self, values: Jet, seen: Jet, theta: Floats) -> None:
        """Refuse what is wrong inside the ranges, and take a rounding error below zero for zero."""
        inside = self.ranges.contains(theta)[:, None]
        values[(values < 0) & (values > -1e-15)] = 0
        wrong = inside & ~((values >= 0) & (values < _LARGEST))
        for index in np.flatnonzero(wrong.any(axis=0))[:1].tolist():
            row = np.where(wrong[:, index], np.nan_to_num(values[:, index]), np.inf).argmin()
            value = values[row, index]
            cause = f"is negative ({value:.6g})" if value < 0 else "is infinite, undefined or too large"
            self._fail(self._numbers[index][0], cause, theta[row] if index in self._varying else None)
        for jump in np.flatnonzero((inside & (seen > 1 + ROUNDING)).any(axis=0))[:1].tolist():
            row = np.where(inside, seen, 0)[:, jump].argmax()
            name = label(self.jump_names[jump])
            watchers = np.flatnonzero(self._split(values)[1][row, :, jump])
            key = " + ".join(f"detectors[{index}].sees.{name}" for index in watchers)
            cause = f"a jump's efficiencies may sum to at most 1, but these reach {seen[row, jump]:.12g}"
            columns = (1 + watchers) * len(self.jump_names) + jump
            self._fail(key, cause, theta[row] if np.isin(columns, self._varying).any() else None)

    def _check_hermitian(self, key: str, hamiltonian: Jet, theta: Floats) -> None:
        values = hamiltonian[:, 0]
        excess = np.abs(values - jets.dagger(values)) > ROUNDING * np.abs(values).max(initial=0)
        for row, i, j in np.argwhere(excess)[:1]:
            other = (
                "is not real" if i == j else f"and H[{j}, {i}] = {values[row, j, i]:.6g} are not conjugates"
            )
            cause = f"the Hamiltonian is not Hermitian: H[{i}, {j}] = {values[row, i, j]:.6g} {other}"
            self._fail(key, cause, theta[row] if len(values) == len(theta) else None)

    def _fail(self, key: str, cause: str, point: Floats | None) -> NoReturn:
        raise InputError(f"{key}: {cause}{'' if point is None else self.ranges.describe(point)}")
