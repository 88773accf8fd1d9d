"""A model given as the user's own Python function, from parameters to NumPy or QuTiP operators."""

import hashlib
import inspect
import sys
import threading
import traceback
from collections.abc import Callable, Mapping
from contextlib import redirect_stdout
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from streamest.arrays import Complexes, Floats
from streamest.errors import InputError
from streamest.model.file.differences import derivative
from streamest.model.file.schema import MAX_JUMPS
from streamest.model.file.values import check_size
from streamest.model.ranges import Ranges
from streamest.model.text import read_text
from streamest.model.wording import label, quote, suggest
from streamest.propagation.jets import Jet

_HAMILTONIAN_KEYS = ("hamiltonian", "H")
_JUMP_KEYS = ("jumps", "c_ops")
_RETURNS = 'must return {"hamiltonian": H, "jumps": {name: L}} or (H, {name: L})'

# The user's code need not be safe to run on two threads.
_LOCK = threading.RLock()


@dataclass(frozen=True)
class Script:
    """The source of a Python model. It travels with a pickled experiment, so a worker needs no file."""

    path: str
    function: str
    source: str


def read_script(target: str, folder: Path) -> Script:
    """Read "file.py:function", with the file relative to `folder`."""
    file, _, function = (part.strip() for part in target.rpartition(":"))
    if not file or not function.isidentifier():
        raise InputError(f'must be "file.py:function"; got {quote(target)}')
    path = (folder / file).absolute()
    return Script(str(path), function, read_text(path))


class PythonModel:
    """Calls the function and checks what it returns. Its jump operators include their rates."""

    def __init__(
        self, script: Script, fixed: Mapping[str, float], ranges: Ranges, dims: tuple[int, ...] | None
    ) -> None:
        self._script, self._fixed, self._ranges = script, dict(fixed), ranges
        with _LOCK:
            self._function = _load(script)
        self._keywords = _keywords(self._function, (*fixed, *ranges.names))
        hamiltonian, jumps = self._call(ranges.generic(1)[0])
        self.jump_names = tuple(jumps)
        if len(jumps) > MAX_JUMPS:
            raise InputError(f"there are {len(jumps)} jumps; the limit is {MAX_JUMPS}")
        operators = [operator for operator in (hamiltonian, *jumps.values()) if not _absent(operator)]
        if not operators:
            raise InputError(f"{script.function} returned no operator")
        self._size = len(_matrix(operators[0], "each operator"))
        stated = next((tuple(map(int, item.dims[0])) for item in operators if _is_qobj(item)), None)
        self.dims = check_size(dims or stated or (self._size,))
        if np.prod(self.dims) != self._size:
            raise InputError(f"the operators are {self._size} × {self._size}, but dims = {list(self.dims)}")

    def __call__(self, theta: Floats, slots: int) -> Jet:
        """H, then each jump, with derivatives by the first columns of `theta`; (1 + J, K, slots, d, d)."""
        result = np.empty((1 + len(self.jump_names), len(theta), slots, self._size, self._size), complex)
        for row, point in enumerate(theta):
            value = result[:, row, 0] = self._stack(point)
            for index in range(slots - 1):
                along = partial(self._moved, point, index)
                limits = float(self._ranges.low[index]), float(self._ranges.high[index])
                result[:, row, 1 + index] = derivative(along, float(point[index]), value, *limits)
        return result

    def used(self) -> set[str]:
        """The parameters that the function takes; of the free ones, those that change an operator."""
        points = self._ranges.generic(16)
        used = {name for name in self._fixed if self._keywords is None or name in self._keywords}
        for index, name in enumerate(self._ranges.names):
            pairs = zip(points, points[::-1, index], strict=True)
            if any((self._stack(point) != self._moved(point, index, other)).any() for point, other in pairs):
                used.add(name)
        return used

    def parts(self, theta: Floats) -> Jet:
        """The operators with every envelope at 0, then with each at 1; (1 + J, K, 1 + E, d, d)."""
        count = len(self._ranges.names) - theta.shape[1]
        points = (np.hstack([theta, np.tile(row, (len(theta), 1))]) for row in np.eye(1 + count, count, -1))
        return np.concatenate([self(rows, 1) for rows in points], axis=2)

    def envelopes_of_jumps(self, count: int) -> list[frozenset[int]]:
        """Which envelopes, the last `count` of the ranges, each jump holds. They must enter linearly."""
        points = self._ranges.generic(2)
        parts, mixed = self.parts(points[:, :-count]), self(points, 1)
        weights = np.column_stack([1 - points[:, -count:].sum(axis=1), points[:, -count:]])
        held = []
        for index, (pure, whole) in enumerate(zip(parts, mixed, strict=True)):
            if index:  # A jump enters the generator as L ⊗ L*.
                pure, whole = (np.einsum("keab,kecd->keabcd", item, item.conj()) for item in (pure, whole))
            floor = 1e-9 * np.abs(pure).max()
            if np.abs(np.einsum("ke,ke...->k...", weights, pure) - whole[:, 0]).max() > floor:
                what = f"the rate of jump {label(self.jump_names[index - 1])}" if index else "H"
                raise InputError(
                    f"an envelope must enter {what} linearly, as in Omega * laser * sx, or in "
                    "sqrt(rate * laser) * sp for a jump"
                )
            held.append(frozenset(e for e in range(count) if (pure[:, 1 + e] != pure[:, 0]).any()))
        return held[1:]

    def _moved(self, point: Floats, index: int, value: float) -> Complexes:
        point = point.copy()
        point[index] = value
        return self._stack(point)

    def _stack(self, point: Floats) -> Complexes:
        stack = np.zeros((1 + len(self.jump_names), self._size, self._size), complex)
        with _LOCK:  # The function may hand out the same arrays each time: copy them before it runs again.
            hamiltonian, jumps = self._call(point)
            if jumps.keys() != set(self.jump_names):
                raise InputError(
                    f"the jumps are {quote(list(jumps))}{self._ranges.describe(point)} but "
                    f"{quote(list(self.jump_names))} elsewhere; "
                    "return every jump always, as 0 where it is off"
                )
            for index, operator in enumerate((hamiltonian, *(jumps[name] for name in self.jump_names))):
                if _absent(operator):
                    continue
                what = f"jump {label(self.jump_names[index - 1])}" if index else "the Hamiltonian"
                matrix = _matrix(operator, what)
                if len(matrix) != self._size:
                    raise InputError(f"{what} has {len(matrix)} rows, but another operator has {self._size}")
                stack[index] = matrix
        if not np.isfinite(stack).all():
            raise InputError(
                f"an operator holds NaN or infinity{self._ranges.describe(point)}; "
                "is a rate under a square root negative there?"
            )
        return stack

    def _call(self, point: Floats) -> tuple[Any, dict[str, Any]]:
        values = self._fixed | dict(zip(self._ranges.names, point.tolist(), strict=True))
        try:
            with _LOCK, redirect_stdout(sys.stderr):  # A stray print must not spoil --json.
                if self._keywords is None:
                    returned = self._function(values)
                else:
                    returned = self._function(**{name: values[name] for name in self._keywords})
        except (Exception, SystemExit) as error:
            raise InputError(_failure(self._script, error) + self._ranges.describe(point)) from error
        return _unpack(returned)


@lru_cache(maxsize=16)
def _load(script: Script) -> Callable[..., Any]:
    module = ModuleType("_streamest_model_" + hashlib.sha256(repr(script).encode()).hexdigest()[:16])
    module.__file__ = script.path
    sys.modules[module.__name__] = module
    folder = str(Path(script.path).parent)
    sys.path.insert(0, folder)
    try:
        with redirect_stdout(sys.stderr):
            exec(compile(script.source, script.path, "exec"), vars(module))
    except (Exception, SystemExit) as error:
        raise InputError(_failure(script, error)) from error
    finally:
        sys.path.remove(folder)
    functions = {name: item for name, item in vars(module).items() if callable(item)}
    if script.function not in functions:
        raise InputError(
            f"{script.path} has no function {script.function}; {suggest(script.function, functions)}"
        )
    function: Callable[..., Any] = functions[script.function]
    return function


def _failure(script: Script, error: BaseException) -> str:
    lines = [
        frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == script.path
    ]
    place = f"{script.path}, line {lines[-1]}" if lines else script.path
    return f"{place}: {type(error).__name__}: {error}"


def _keywords(function: Callable[..., Any], names: tuple[str, ...]) -> tuple[str, ...] | None:
    """The parameters to pass by keyword, or None for a function that takes one dict of them all."""
    try:
        arguments = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return None
    named = [item for item in arguments if item.kind not in (item.VAR_KEYWORD, item.VAR_POSITIONAL)]
    taken = tuple(item.name for item in named if item.name in names)
    unknown = [item.name for item in named if item.name not in names and item.default is item.empty]
    takes_any = any(item.kind is item.VAR_KEYWORD for item in arguments)
    if (
        named
        and not taken
        and named[0].kind is not named[0].KEYWORD_ONLY
        and unknown in ([], [named[0].name])
    ):
        return names if takes_any and not unknown else None
    if unknown:
        raise InputError(
            f"the function's argument {unknown[0]} is not in [parameters]; {suggest(unknown[0], names)}"
        )
    return names if takes_any else taken


def _unpack(returned: Any) -> tuple[Any, dict[str, Any]]:
    if isinstance(returned, Mapping):
        rest = dict(returned)
        hamiltonian = next((rest.pop(key) for key in _HAMILTONIAN_KEYS if key in rest), None)
        jumps = next((rest.pop(key) for key in _JUMP_KEYS if key in rest), None)
        rest.pop("dims", None)
        if rest or jumps is None:
            raise InputError(f"the function {_RETURNS}; its keys are {quote(list(returned))}")
    elif isinstance(returned, tuple | list) and len(returned) == 2:
        hamiltonian, jumps = returned
    else:
        raise InputError(f"the function {_RETURNS}; got {type(returned).__name__}")
    if isinstance(jumps, list | tuple):
        jumps = dict(enumerate(jumps))
    if not isinstance(jumps, Mapping):
        raise InputError(f"the jumps must be a dict or a list of operators; got {type(jumps).__name__}")
    return hamiltonian, {str(name): operator for name, operator in jumps.items()}


def _absent(operator: Any) -> bool:
    return operator is None or (isinstance(operator, int | float) and operator == 0)


def _is_qobj(operator: Any) -> bool:
    return hasattr(operator, "full") and hasattr(operator, "dims")


def _matrix(operator: Any, what: str) -> Complexes:
    if _is_qobj(operator):
        if getattr(operator, "issuper", False):
            raise InputError(f"{what} must be an operator, not a superoperator")
        operator = operator.full()
    elif hasattr(operator, "toarray"):
        operator = operator.toarray()
    try:
        matrix = np.asarray(operator, complex)
    except (TypeError, ValueError):
        raise InputError(
            f"{what} must be a matrix that is constant in time; got {type(operator).__name__}"
        ) from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise InputError(f"{what} must be a square matrix; its shape is {matrix.shape}")
    return matrix
