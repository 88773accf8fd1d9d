"""What an expression means: names are bound, constants folded, and the rest evaluated on jets."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamest.errors import InputError, printable
from streamest.model import units
from streamest.model.file.quantities import dimension
from streamest.model.file.syntax import FUNCTIONS, OPERATORS, Program, Step
from streamest.model.wording import quote, suggest
from streamest.propagation import jets
from streamest.propagation.jets import Jet

MAX_POWER = 64
# Numbers, names and operations in all the expressions of a file.
MAX_STEPS = 20_000

_KINDS: dict[float, str] = {1: "a time", -1: "a rate", 0: "a pure number"}

# A function, and how many values it takes from the stack. One that takes none is given the parameters.
_Instruction = tuple[Callable[..., Jet], int]


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put the name of a file or a key before the message of an InputError."""
    try:
        yield
    except InputError as error:
        raise InputError(printable(f"{place}: {error}")) from error.__cause__


@dataclass(frozen=True, eq=False)
class Expression:
    """A number or an operator as a function of the free parameters, and then of the envelopes.

    `constant` is its value where it depends on neither. It is linear in its `envelopes`, given by index.
    """

    is_operator: bool
    code: tuple[_Instruction, ...]
    constant: Jet | None = None
    envelopes: frozenset[int] = frozenset()

    def __call__(self, seeds: Jet) -> Jet:
        stack: list[Jet] = []
        for function, count in self.code:
            if count:
                stack[-count:] = [function(*stack[-count:])]
            else:
                stack.append(function(seeds))
        return stack[0]


@dataclass
class Scope:
    """The names that expressions may use.

    It notes which parameters and subsystems they did use, anything doubtful, the operators that did not say
    which of several subsystems they act on, and the numbers under square roots. `powers` holds the dimension
    of each name whose unit is known, as a power of time.
    """

    fixed: Mapping[str, float] = field(default_factory=dict)
    free: tuple[str, ...] = ()
    dims: tuple[int, ...] = (1,)
    seconds_per_unit: float = 1.0
    envelopes: tuple[str, ...] = ()
    derived: Mapping[str, Program] = field(default_factory=dict)
    powers: Mapping[str, float | None] = field(default_factory=dict)
    used: set[str] = field(default_factory=set)
    warnings: list[str] = field(default_factory=list)
    subsystems: set[int] = field(default_factory=set)
    unplaced: list[str] = field(default_factory=list)
    radicands: list[Expression] = field(default_factory=list)
    _defined: dict[str, Expression] = field(default_factory=dict)

    def number(self, program: Program, key: str = "", power: int | None = None) -> Expression:
        """Bind an expression that must give a number: a time if `power` is 1, a rate if −1, pure if 0."""
        result = self._bind(program)
        if result.is_operator:
            raise InputError("must be a number or an expression of the parameters, but it holds an operator")
        found = None if power is None else dimension(program, self.powers)
        if power is not None and found is not None and found != power:
            kind = _KINDS.get(found, f"a time to the power {found:g}")
            cause = f"must be {_KINDS[power]}, but its units make it {kind}"
            # Beside a parameter, a bare number may be meant in time_unit.
            if not any(step.kind == "name" and step.text != "pi" for step in program):
                raise InputError(cause)
            self.warnings.append(f"{key}: {cause}")
        return result

    def operator(self, program: Program) -> Expression:
        """Bind an expression that gives an operator. A number stands for that multiple of the identity."""
        with np.errstate(all="ignore"):
            return self._promote(self._bind(program))

    def _bind(self, program: Program) -> Expression:
        stack: list[Expression] = []
        with np.errstate(all="ignore"):
            for step in program:
                if step.kind == "arithmetic":
                    self._check_linear(step.text, *stack[-2:])
                    stack[-2:] = [self._arithmetic(step.text, *stack[-2:])]
                elif step.kind == "function":
                    if step.text not in ("-", "dag"):
                        self._check_linear(step.text, stack[-1], stack[-1])
                    if step.text == "sqrt" and not stack[-1].is_operator:
                        self.radicands.append(stack[-1])
                    stack[-1] = _function(step.text, stack[-1])
                else:
                    stack.append(self._leaf(step))
        return stack[0]

    def _check_linear(self, operation: str, left: Expression, right: Expression) -> None:
        if operation in ("+", "-") or (operation == "*" and not (left.envelopes and right.envelopes)):
            return
        if inside := right.envelopes if operation == "/" else left.envelopes | right.envelopes:
            places = {"*": "in a product of envelopes", "/": "in a divisor", "**": "in a power"}
            raise InputError(
                f"the envelope {self.envelopes[min(inside)]} must enter linearly, but it stands "
                f"{places.get(operation, f'inside {operation}()')}; give the result an envelope of its own"
            )

    def _leaf(self, step: Step) -> Expression:
        name = step.text
        if step.kind == "number":
            return _constant(jets.constant(step.number))
        if step.kind == "quantity":
            return _constant(jets.constant(units.in_time_unit(step.number.real, name, self.seconds_per_unit)))
        if step.kind == "name" and name in self.envelopes:
            self.used.add(name)
            index = self.envelopes.index(name)
            return Expression(False, ((itemgetter(len(self.free) + index), 0),), None, frozenset({index}))
        if step.kind == "name" and name in self.derived:
            self.used.add(name)
            if name not in self._defined:
                self._defined[name] = self._bind(self.derived[name])
            return self._defined[name]
        if step.kind == "name" and name in self.free:
            self.used.add(name)
            return Expression(False, ((itemgetter(self.free.index(name)), 0),))
        if step.kind == "name" and name in self.fixed:
            self.used.add(name)
            return _constant(jets.constant(self.fixed[name]))
        if name == "pi":
            return _constant(jets.constant(math.pi))
        if name in OPERATORS:
            return _constant(jets.constant(self._matrix(name, step.indices)), True)
        if name in FUNCTIONS:
            raise InputError(f"{name} is a function: write {name}(...)")
        if name in ("i", "j", "I"):
            raise InputError(f"unknown name {name!r}; the imaginary unit is 1j, and the identity is 1")
        if len(name) > 1 and units.known_unit(name):
            raise InputError(f'unknown name {name!r}; a unit follows a number, as in "0.5 / 1 {name}"')
        known = (*self.free, *self.fixed, *self.envelopes, *self.derived, *OPERATORS, "pi")
        raise InputError(f"unknown name {quote(name)}, not in [parameters]; {suggest(name, known)}")

    def _matrix(self, name: str, indices: tuple[int, ...]) -> NDArray[Any]:
        count = 2 if name == "ketbra" else 0
        levels, where = indices[:count], indices[count:]
        if len(levels) != count or len(where) > 1:
            form = "ketbra(i, j) or ketbra(i, j, subsystem)" if count else f"{name} or {name}(subsystem)"
            raise InputError(f"{name} is written {form}")
        subsystem = where[0] if where else 0
        self.subsystems.add(subsystem)
        if not where and len(self.dims) > 1:
            self.unplaced.append(f"{name}({', '.join(map(str, (*levels, 0)))})")
        if subsystem >= len(self.dims):
            raise InputError(
                f"{name} acts on subsystem {subsystem}, but dims = {list(self.dims)} "
                "and subsystems count from 0"
            )
        local = self._local(name, levels, self.dims[subsystem])
        before, after = math.prod(self.dims[:subsystem]), math.prod(self.dims[subsystem + 1 :])
        return np.kron(np.kron(np.eye(before), local), np.eye(after))

    def _local(self, name: str, levels: tuple[int, ...], size: int) -> NDArray[Any]:
        if name == "a":
            return np.diag(np.sqrt(np.arange(1, size)), 1)
        if name == "num":
            return np.diag(np.arange(size))
        highest = max(levels, default=1)
        if highest >= size:
            raise InputError(f"{name} needs level {highest}, but the levels run from 0 to {size - 1}")
        matrix = np.zeros((size, size), complex)
        if name == "ketbra":
            matrix[levels] = 1
            return matrix
        matrix[:2, :2] = _TWO_LEVEL[name]
        if size > 2:
            self.warnings.append(
                f"{name} acts only on levels 0 and 1 of a subsystem that has {size}; write a for the ladder "
                "operator, or ketbra(i, j) to name the levels"
            )
        return matrix

    def _promote(self, term: Expression) -> Expression:
        if term.is_operator:
            return term
        identity = _constant(jets.constant(np.eye(math.prod(self.dims))), True)
        return _apply(jets.multiply, True, term, identity)

    def _arithmetic(self, symbol: str, left: Expression, right: Expression) -> Expression:
        either = left.is_operator or right.is_operator
        if symbol in "+-":
            if symbol == "-":
                right = _function("-", right)
            if either:
                left, right = self._promote(left), self._promote(right)
            return _apply(jets.add, either, left, right)
        if symbol == "*":
            both = left.is_operator and right.is_operator
            return _apply(jets.matmul if both else jets.multiply, either, left, right)
        if right.is_operator:
            raise InputError(
                "cannot divide by an operator" if symbol == "/" else "an exponent must be a number"
            )
        if symbol == "/":
            return _apply(jets.divide, either, left, right)
        if either:
            return self._operator_power(left, right)
        if right.constant is not None and right.constant.item() == 0.5:
            self.radicands.append(left)
        return _apply(jets.power, False, left, right)

    def _operator_power(self, base: Expression, exponent: Expression) -> Expression:
        if exponent.constant is None or np.iscomplexobj(exponent.constant):
            raise InputError("the power of an operator must be a real number that no free parameter changes")
        power = float(exponent.constant.item())
        if abs(power) > MAX_POWER:
            raise InputError(f"the power of an operator may be at most {MAX_POWER}; got {power:g}")
        if power == 0:
            return self._promote(_constant(jets.constant(1.0)))
        if power > 0 and power.is_integer():
            return _apply(partial(jets.whole_power, exponent=int(power)), True, base)
        return _apply(partial(jets.fractional_power, exponent=power), True, base)


_TWO_LEVEL: dict[str, list[list[complex]]] = {
    "sm": [[0, 1], [0, 0]],
    "sp": [[0, 0], [1, 0]],
    "sx": [[0, 1], [1, 0]],
    "sy": [[0, 1j], [-1j, 0]],
    "sz": [[-1, 0], [0, 1]],
}


def _constant(value: Jet, is_operator: bool = False) -> Expression:
    return Expression(is_operator, ((lambda _: value, 0),), value)


def _function(name: str, term: Expression) -> Expression:
    if name in ("-", "dag"):
        return _apply(np.negative if name == "-" else jets.dagger, term.is_operator, term)
    function = jets.matrix_function if term.is_operator else jets.function
    return _apply(partial(function, name), term.is_operator, term)


def _apply(function: Callable[..., Jet], is_operator: bool, *terms: Expression) -> Expression:
    constants = [term.constant for term in terms if term.constant is not None]
    if len(constants) < len(terms):
        code = (*sum((term.code for term in terms), ()), (function, len(terms)))
        if len(code) > 4 * MAX_STEPS:
            raise InputError("the expression is too long once its derived quantities are written out")
        return Expression(is_operator, code, None, frozenset().union(*(term.envelopes for term in terms)))
    value = function(*constants)
    if np.isnan(value).any():
        raise InputError("part of the expression is undefined: a division by zero, or a number too large")
    return _constant(jets.constant(value[0, 0]), is_operator)
