"""The kinds of array that the package passes around, and their plain forms. Docstrings give their shapes."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Integers = NDArray[np.int64]
Indices = NDArray[np.intp]
Codes = NDArray[np.int16]
Mask = NDArray[np.bool_]
# Saved state: named arrays, as `numpy.savez` stores them.
Arrays = dict[str, NDArray[Any]]


def aligned(size: int) -> Floats:
    """Zeros that start on a cache line, so that no vector of them straddles two."""
    room = np.zeros(size + 8)
    return room[-room.ctypes.data % 64 // 8 :][:size]


def part_of(state: Arrays, prefix: str) -> Arrays:
    """Copies of the arrays whose names begin so, under the rest of their names."""
    return {key.removeprefix(prefix): np.array(state[key]) for key in state if key.startswith(prefix)}


def json_form(value: Any) -> Any:
    """As JSON holds it: lists, string keys, and None in place of NaN and infinity."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): json_form(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_form(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
