"""The tables [parameters] and [derived], with the values that the user has set in place of the file's."""

import graphlib
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from streamest.arrays import Floats
from streamest.errors import InputError
from streamest.model import units
from streamest.model.file.expressions import Expression, Scope, located
from streamest.model.file.quantities import dimension
from streamest.model.file.schema import Document, ParameterTable
from streamest.model.file.values import quantity
from streamest.model.ranges import FreeParameter, Prior
from streamest.model.units import Unit
from streamest.model.wording import label, quote, suggest
from streamest.propagation import jets


@dataclass(frozen=True)
class Derived:
    """A function of the parameters, to be reported beside them. `Experiment.derive` evaluates it.

    Attributes:
        uses: the parameters, free or fixed, on which it depends.
        units: those in which it may be shown, where the parameters' units make it a time or a rate.
    """

    name: str
    uses: frozenset[str]
    units: tuple[Unit, ...]
    expression: Expression = field(repr=False, compare=False)

    def unit(self, value: float) -> Unit:
        """The unit in which to show a value."""
        return units.fitting_unit(self.units, value)


def evaluate_derived(derived: tuple[Derived, ...], theta: Floats) -> Floats:
    """Values, then derivatives by each free parameter; (K, 1 + P, Q)."""
    seeds = jets.seeds(theta, True)
    result = np.zeros((len(theta), 1 + theta.shape[1], len(derived)))
    with np.errstate(all="ignore"):
        for index, item in enumerate(derived):
            jet = item.expression(seeds)[..., 0, 0]
            real = np.isfinite(jet[:, :1]) & (np.abs(jet[:, :1].imag) <= 1e-12 * np.abs(jet[:, :1]))
            result[:, : jet.shape[1], index] = np.where(real, jet.real, np.nan)
    return result


class Parameters:
    """Every parameter's number, in `time_unit`.

    Attributes:
        free: those to estimate.
        fixed: the others. One with a value for each file has the first.
        values: the lists of those that have a value for each file, and were not set.
        settings: the values that were set.
    """

    def __init__(self, document: Document, settings: Mapping[str, float | str]) -> None:
        self._document, self._unit = document, units.SECONDS[document.time_unit]
        self.settings = {name: self._setting(name, given) for name, given in settings.items()}
        self.fixed: dict[str, float] = {}
        self.values: dict[str, tuple[float, ...]] = {}
        free = []
        for name, table in document.parameters.items():
            value = self.settings.get(name, table.value.number if table.value else None)
            if table.range is not None:
                low, high = (end.number for end in table.range)
                value = (low + high) / 2 if value is None else value
                prior = Prior(table.prior.mean.number, table.prior.error.number) if table.prior else None
                free.append(FreeParameter(name, low, high, value, prior, table.per, table.units))
            elif value is not None:
                self.fixed[name] = value
            elif table.values:
                self.values[name] = tuple(item.number for item in table.values)
                self.fixed[name] = self.values[name][0]
        self.free = tuple(free)

    def _setting(self, name: str, given: float | str) -> float:
        tables = self._document.parameters
        if name not in tables:
            raise InputError(f"cannot set {quote(name)}: it is not in [parameters]; {suggest(name, tables)}")
        table = tables[name]
        value = self._number(name, table, given) + 0.0
        if not math.isfinite(value):
            raise InputError(f"cannot set {label(name)} to {value}: it must be a finite number")
        if table.range is not None and not table.range[0].number <= value <= table.range[1].number:
            limits = [end.number for end in table.range]
            unit = {1: " in ", -1: " per "}.get(round(table.power or 0))
            note = f"{unit}{self._document.time_unit}" if unit else ""
            raise InputError(
                f"cannot set {label(name)} to {value!r}: that is outside its range {limits}{note}"
            )
        return value

    def _number(self, name: str, table: ParameterTable, given: float | str) -> float:
        with suppress(ValueError):
            return float(given)
        with located(f"cannot set {label(name)}"):
            found = quantity(given, self._unit)
            if None not in (found.power, table.power) and found.power != table.power:
                raise InputError(f"the unit of {quote(given)} is of another kind than the file's")
        return found.number

    def scope(self) -> Scope:
        """A fresh scope with every name of the file."""
        document = self._document
        powers = {name: table.power for name, table in document.parameters.items()}
        for name in self._derived_in_order():
            powers[name] = dimension(document.derived[name], powers)
        return Scope(
            self.fixed,
            tuple(item.name for item in self.free),
            seconds_per_unit=self._unit,
            envelopes=tuple(document.envelopes),
            derived=document.derived,
            powers=powers,
        )

    def derived(self) -> tuple[Derived, ...]:
        """The derived quantities, in the order of the file."""
        found, shared = {}, self.scope()
        for name in self._derived_in_order():
            scope = replace(shared, used=set(), _defined={})
            with located(f"derived.{name}"):
                expression = scope.number(self._document.derived[name])
                if expression.envelopes:
                    raise InputError("must be a number, but it holds an envelope, which changes with time")
            uses = frozenset(scope.used & self._document.parameters.keys())
            found[name] = Derived(name, uses, units.usual_units(scope.powers[name], self._unit), expression)
        return tuple(found[name] for name in self._document.derived)

    def _derived_in_order(self) -> list[str]:
        """Each after those that it uses."""
        programs = self._document.derived
        needs = {
            name: [step.text for step in program if step.kind == "name" and step.text in programs]
            for name, program in programs.items()
        }
        try:
            return list(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as error:
            loop = error.args[1][::-1]
            raise InputError(
                f"derived.{loop[0]}: is defined by itself, in the loop {' → '.join(loop)}"
            ) from None
