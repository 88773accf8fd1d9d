"""An experiment: the physics, the detectors and what to estimate."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from types import MappingProxyType
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from streamest.arrays import Complexes, Floats, Indices
from streamest.errors import InputError
from streamest.model import units
from streamest.model.file.digest import digest
from streamest.model.file.expressions import located
from streamest.model.file.parameters import Derived, Parameters, evaluate_derived
from streamest.model.file.sources import Sources, read_sources
from streamest.model.generators import Generators
from streamest.model.physics.lindblad import Lindbladian
from streamest.model.physics.operators import Operators, Physics
from streamest.model.ranges import FreeParameter, Ranges
from streamest.model.text import read_text
from streamest.model.units import Unit
from streamest.propagation.timing import Pulses, Timing


@dataclass(frozen=True)
class Detector:
    """A channel of the time tagger. Its times are in seconds.

    Attributes:
        delay: subtracted from its tags. Where it is free, this is the middle of its range.
        slack: how far the true delay may lie from `delay`.
        jitters, afterpulses: whether the file gives it these effects.
    """

    channel: int
    dead_time: float
    delay: float
    slack: float = 0.0
    jitters: bool = False
    afterpulses: bool = False


@dataclass(frozen=True)
class RecordSettings:
    """The [record] table.

    Attributes:
        tick: seconds per tag unit, for input that does not state its own.
        start, end: the tags between which the detectors were watching, where known.
        reorder: how far out of order clicks may arrive, in seconds.
        shared_dead_time: the seconds after any tag in which no channel records one.
        times: "given" for the likelihood of the channels alone, given the arrival times.
        longest_silence: the seconds beyond which a silence is a gap.
    """

    tick: float
    start: int | None
    end: int | None
    reorder: float
    shared_dead_time: float = 0.0
    times: Literal["given"] | None = None
    longest_silence: float | None = None


@dataclass(frozen=True)
class EstimatorSettings:
    """The [estimator] table: the size of the bank, and the `window` of the recent estimate in seconds."""

    candidates: int
    window: float | None


@dataclass(frozen=True, eq=False)
class Experiment:
    """A checked experiment file. It is immutable, can be pickled, and can be shared between threads.

    Make one with `load_experiment` or `parse_experiment`.

    Attributes:
        source: the name of the file, for messages.
        time_unit: rates are per this unit, and the Hamiltonian is in radians per this unit.
        free: the P parameters to estimate, in the order of the file.
        fixed: the value of every other parameter.
        detectors: the D detectors, in the order of the file.
        pulses: the [pulses] table, if there is one.
        derived: the Q quantities of [derived], in the order of the file.
        values: the fixed parameters that have one value for each file. `fixed` holds the first of each.
    """

    source: str
    time_unit: str
    free: tuple[FreeParameter, ...]
    fixed: Mapping[str, float]
    detectors: tuple[Detector, ...]
    record: RecordSettings
    estimator: EstimatorSettings
    pulses: Pulses | None
    derived: tuple[Derived, ...]
    values: Mapping[str, tuple[float, ...]]
    _sources: Sources = field(repr=False)
    _settings: Mapping[str, float] = field(repr=False)
    _lindbladian: Lindbladian = field(repr=False)

    @property
    def seconds_per_unit(self) -> float:
        return units.SECONDS[self.time_unit]

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the free parameters."""
        return self._lindbladian.physics.ranges.names

    @property
    def reference(self) -> Floats:
        """The reference values of the free parameters; (P,)."""
        return np.array([parameter.value for parameter in self.free])

    @property
    def dims(self) -> tuple[int, ...]:
        """The number of levels of each subsystem."""
        return self._lindbladian.physics.dims

    @property
    def jump_names(self) -> tuple[str, ...]:
        return self._lindbladian.physics.jump_names

    @property
    def warnings(self) -> list[str]:
        """What is allowed in the file, but may not be what was meant."""
        return list(self._lindbladian.physics.warnings)

    @property
    def digest(self) -> str:
        """A hexadecimal hash of the meaning: blind to comments, layout and defaults that are spelled out."""
        used, settings = self._lindbladian.physics.used, vars(self.record) | vars(self.estimator)
        return digest(self._sources, self.dims, self.free, self.fixed, self.values, used, settings)

    @property
    def timed(self) -> bool:
        """Whether it has an envelope, jitter, afterpulsing, a free delay or a shared dead time."""
        return bool(
            (self.pulses and self.pulses.envelopes)
            or self.record.shared_dead_time
            or any(item.jitters or item.afterpulses or item.slack for item in self.detectors)
        )

    @property
    def likely_period(self) -> float:
        """The period in `time_unit`, or where the file states none, that of an 80 MHz laser."""
        return self._lindbladian.physics.timing.period

    @property
    def coordinates(self) -> Indices:
        """Which n elements of the Hermitian basis a state holds, in rising order; (n,).

        Element i·d + j is |i><i| for i = j, (|i><j| + |j><i|)/√2 for i < j, and i(|j><i| − |i><j|)/√2 for
        i > j. The choice depends on the fixed values and the ranges, never on the reference values.
        """
        return self._lindbladian.basis.coordinates.copy()

    @property
    def initial_ket(self) -> Complexes | None:
        """The initial state, (d,); None where it is the steady state."""
        level = self._lindbladian.level
        return None if level is None else np.eye(math.prod(self.dims), dtype=complex)[level]

    def generators(self, theta: ArrayLike, derivatives: bool = True) -> Generators:
        """The maps that the likelihood is made of, at the K points `theta` (K, P).

        For a `timed` experiment they are only a stand-in, with the pulses averaged over time: see `timing`.
        """
        points = self._points(theta)
        with located(self.source):
            return self._lindbladian.generators(points, derivatives)

    def operators(self, theta: ArrayLike, derivatives: bool = True) -> Operators:
        """The Hamiltonian, jumps, rates and efficiencies at the K points `theta` (K, P).

        Each envelope stands at its mean over a period.
        """
        points = self._points(theta)
        with located(self.source):
            return self._lindbladian.operators(points, derivatives)

    def timing(self, theta: ArrayLike) -> Timing:
        """The maps for each envelope, and the detectors' timing, at the K points `theta` (K, P)."""
        points, lindbladian, unit = self._points(theta), self._lindbladian, self.seconds_per_unit
        expressions, prepared = lindbladian.physics.timing, lindbladian.prepared
        with located(self.source):
            whole, clicks, dark = lindbladian.timed_maps(points)
        return Timing(
            terms=lindbladian.physics.products,
            whole=whole,
            clicks=clicks,
            dark=dark,
            trace=lindbladian.basis.trace.copy(),
            initial=None if prepared is None else np.tile(prepared, (len(points), 1)),
            origin=lindbladian.ground,
            measured=expressions.measured,
            dead_time=np.array([units.in_time_unit(item.dead_time, "s", unit) for item in self.detectors]),
            shared_dead_time=units.in_time_unit(self.record.shared_dead_time, "s", unit),
            shapes=expressions.shapes,
            **expressions(points),
        )

    def derive(self, theta: ArrayLike) -> Floats:
        """The derived quantities at the K points `theta`, then their derivatives; (K, 1 + P, Q).

        What is undefined, infinite or complex at a point is NaN there.
        """
        return evaluate_derived(self.derived, self._points(theta))

    def unit(self, name: str, value: float) -> Unit:
        """The unit in which to show a value of a parameter, free or fixed, or of a derived quantity."""
        if table := self._sources.document.parameters.get(name):
            return units.fitting_unit(table.units, value)
        return next((item.unit(value) for item in self.derived if item.name == name), Unit())

    def density_matrix(self, states: ArrayLike) -> Complexes:
        """States (..., n), or their derivatives, as matrices (..., d, d)."""
        return self._lindbladian.basis.matrix(np.asarray(states))

    def with_values(self, values: Mapping[str, float | str]) -> "Experiment":
        """The experiment with other values of fixed parameters, or other references of free ones."""
        with located(self.source):
            parameters = Parameters(self._sources.document, {**self._settings, **values})
        if parameters.fixed == self.fixed and parameters.values == self.values:
            return replace(self, free=parameters.free, _settings=parameters.settings)
        return _build(self.source, self._sources, parameters.settings)

    def with_period(self, seconds: float) -> "Experiment":
        """The experiment as if [pulses] stated this period."""
        document = self._sources.document
        if document.pulses is None or not 0 < seconds < math.inf:
            raise InputError(f"{self.source}: a period needs a [pulses] table, and must be above 0")
        pulses = document.pulses.model_copy(update={"period": float(seconds)})
        sources = replace(self._sources, document=document.model_copy(update={"pulses": pulses}))
        return _build(self.source, sources, self._settings)

    def for_files(self, count: int) -> tuple["Experiment", ...]:
        """The experiment of each of `count` files, with its own number from each list of `values`.

        Raises:
            InputError: if the lists are for another number of files.
        """
        for name, values in self.values.items():
            if len(values) != count:
                advice = f", or choose one with --set {name}=VALUE" if count == 1 else ""
                raise InputError(
                    f"{self.source}: parameters.{name}.values: has {len(values)} numbers, one for each file, "
                    f"but there {'is 1 record' if count == 1 else f'are {count} files'}; "
                    f"make them agree{advice}"
                )
        rows = list(zip(*self.values.values(), strict=True)) or [()] * count
        built = {
            row: self.with_values(dict(zip(self.values, row, strict=True))) for row in dict.fromkeys(rows)
        }
        return tuple(built[row] for row in rows)

    def __reduce__(self) -> tuple[Any, ...]:
        return _build, (self.source, self._sources, dict(self._settings))

    def _points(self, theta: ArrayLike) -> Floats:
        points = np.atleast_2d(np.asarray(theta, float))
        if points.ndim != 2 or points.shape[1] != len(self.free):
            raise ValueError(f"theta must have shape (K, {len(self.free)}); got {np.shape(theta)}")
        return points


def identity(experiment: Experiment) -> tuple[object, ...]:
    """A key for caches. Beyond the digest, it holds what only reports show: [derived], units and the name."""
    return experiment.digest, experiment.source, experiment.detectors, repr(experiment._sources.document)


def load_experiment(
    path: str | os.PathLike[str], values: Mapping[str, float | str] | None = None
) -> Experiment:
    """Read and check an experiment file. A Python model that it names is run.

    Args:
        path: the TOML file.
        values: values of fixed parameters, or references of free ones, in place of the file's: numbers in
            `time_unit`, or quantities such as "130 ps".

    Raises:
        InputError: with the file, the key and the cause of the first fault.
    """
    file = Path(path)
    return parse_experiment(read_text(file), values, folder=file.parent, source=str(file))


def parse_experiment(
    text: str,
    values: Mapping[str, float | str] | None = None,
    *,
    folder: str | os.PathLike[str] | None = None,
    source: str = "experiment",
) -> Experiment:
    """As `load_experiment`, from the text of a file.

    The files that it names are looked for in `folder`, by default the working directory. Messages begin
    with `source`.
    """
    with located(source):
        sources = read_sources(text, Path(folder or "."))
    return _build(source, sources, values or {})


def _build(source: str, sources: Sources, settings: Mapping[str, float | str]) -> Experiment:
    document = sources.document
    start, pulses = document.model.initial_state, document.pulses
    with located(source):
        parameters = Parameters(document, settings)
        derived = parameters.derived()
        physics = Physics(sources, parameters.scope(), Ranges(parameters.free))
        lindbladian = Lindbladian(physics, None if start == "steady" else start)
    timing = physics.timing
    envelopes = tuple(zip(document.envelopes, timing.shapes, strict=True))
    experiment = Experiment(
        source,
        document.time_unit,
        parameters.free,
        MappingProxyType(parameters.fixed),
        tuple(
            Detector(table.channel, table.dead_time, *delay, jitters, afterpulses)
            for table, delay, jitters, afterpulses in zip(
                document.detectors, timing.delays, timing.jitters, timing.afterpulses, strict=True
            )
        ),
        RecordSettings(**dict(document.record)),
        EstimatorSettings(document.estimator.candidates, document.estimator.window),
        Pulses(pulses.period, pulses.sync, envelopes) if pulses else None,
        derived,
        MappingProxyType(parameters.values),
        sources,
        parameters.settings,
        lindbladian,
    )
    if experiment.record.times == "given":
        with located(source), located("record.times"):
            _check_even_brightness(experiment, physics.ranges)
    return experiment


def _check_even_brightness(experiment: Experiment, ranges: Ranges) -> None:
    """Arrival times say nothing about the state only where tr(Σ_d J_d ρ) is the same for every ρ."""
    if experiment.timed:
        raise InputError('"given" cannot be used with envelopes, jitter, afterpulsing or a shared dead time')
    theta = ranges.generic(4)
    maps = experiment.generators(theta, derivatives=False)
    for point, rates in zip(theta, maps.trace @ maps.clicks[:, 0].sum(axis=1), strict=True):
        if np.abs(rates - rates.max() * maps.trace).max() > 1e-9 * rates.max():
            levels = rates[maps.trace > 0]
            raise InputError(
                '"given" needs the same total click rate in every state, but the brightness depends on the '
                f"state: it runs from {levels.min():.6g} to {levels.max():.6g} per {experiment.time_unit}"
                f"{ranges.describe(point)}. Make each level's rates sum to the same, or remove this key"
            )
