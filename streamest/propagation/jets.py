"""Arithmetic on values that carry their exact derivatives.

A jet has shape (K, 1 + P, rows, columns): at each of K points a value, then its derivative by each of P
parameters. A number is a 1 × 1 matrix. Axis 1 has length 1 where there are no derivatives, and a constant has
length 1 on axis 0 too. A derivative that does not exist comes out as infinity or NaN.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamest.arrays import Floats
from streamest.errors import InputError

Jet = NDArray[Any]


def constant(value: complex | NDArray[Any]) -> Jet:
    """A number or matrix that depends on no parameter. It is real if it can be."""
    array = np.atleast_2d(value)[None, None]
    return array.astype(complex) if array.imag.any() else array.real.astype(float)


def seeds(theta: Floats, derivatives: bool) -> Jet:
    """The free parameters themselves, at the K points `theta`: P jets, stacked on a first axis."""
    points, count = theta.shape
    result = np.zeros((count, points, 1 + count * derivatives, 1, 1))
    result[:, :, 0, 0, 0] = theta.T
    if derivatives:
        for index in range(count):
            result[index, :, 1 + index] = 1.0
    return result


def add(left: Jet, right: Jet) -> Jet:
    if left.shape[1] == right.shape[1]:
        total: Jet = left + right
        return total
    flat, sloped = (left, right) if left.shape[1] == 1 else (right, left)
    total = sloped.astype(np.result_type(flat, sloped))
    total[:, :1] += flat
    return total


def multiply(left: Jet, right: Jet, product: Callable[[Jet, Jet], Jet] = np.multiply) -> Jet:
    """The product rule, for any bilinear `product` that broadcasts over the first two axes."""
    if left.shape[1] == 1 or right.shape[1] == 1:
        return product(left, right)
    result = product(left[:, :1], right)
    result[:, 1:] += product(left[:, 1:], right[:, :1])
    return result


def matmul(left: Jet, right: Jet) -> Jet:
    return multiply(left, right, np.matmul)


def dagger(jet: Jet) -> Jet:
    return jet.conj().swapaxes(-1, -2)


def divide(top: Jet, bottom: Jet) -> Jet:
    """Division by a number."""
    result: Jet = top / bottom[:, :1]
    if bottom.shape[1] == 1:
        return result
    change = -result[:, :1] * (bottom / bottom[:, :1])
    change[:, 0] = 0
    # 1/(exp(E/T) − 1) is flat, not undefined, where the exponential overflows.
    return np.where(
        np.isinf(bottom).any(axis=1, keepdims=True) & (result[:, :1] == 0), 0, add(result, change)
    )


def power(base: Jet, exponent: Jet) -> Jet:
    """A number to the power of a number."""
    x, p = base[:, :1], exponent[:, :1]
    if np.iscomplexobj(p) or (np.isrealobj(x) and ((x < 0) & (p != np.round(p))).any()):
        x = x.astype(complex)
    value = x**p
    result = _chain(base, value, np.where(p == 0, 0, p * x ** (p - 1)))
    if exponent.shape[1] == 1:
        return result
    return add(
        result, _chain(exponent, np.zeros_like(value), np.where(value == 0, 0, value * np.emath.log(x)))
    )


def function(name: str, jet: Jet) -> Jet:
    """sqrt, sin, cos, exp or log of each entry."""
    x = jet[:, :1]
    if name == "sqrt":
        root = np.emath.sqrt(x + 0.0)  # Adding zero turns −0j into 0j: the principal root.
        return _chain(jet, root, 0.5 / root)
    if name == "log":
        return _chain(jet, np.emath.log(x + 0.0), 1 / x)
    if name == "exp":
        growth = np.exp(x)
        return _chain(jet, growth, growth)
    return _chain(jet, np.sin(x), np.cos(x)) if name == "sin" else _chain(jet, np.cos(x), -np.sin(x))


def matrix_function(name: str, jet: Jet) -> Jet:
    """sqrt, sin, cos or exp of a matrix, with its Fréchet derivative; log of a diagonal one."""
    if not np.isfinite(jet[:, 0]).all():
        return np.full_like(jet, np.nan)
    identity = np.eye(jet.shape[-1], dtype=bool)
    if not jet[..., ~identity].any():
        diagonal = function(name, jet[..., identity])
        result = np.zeros(jet.shape, diagonal.dtype)
        result[..., identity] = diagonal
        return result
    if name == "log":
        raise InputError("log takes a number, or an operator that is diagonal")
    if name == "sqrt":
        return fractional_power(jet, 0.5)
    if name == "exp":
        return _exponential(jet)
    forward, backward = _exponential(1j * jet), _exponential(-1j * jet)
    wave: Jet = (forward + backward) / 2 if name == "cos" else (forward - backward) / 2j
    return wave.real if np.isrealobj(jet) else wave


def whole_power(jet: Jet, exponent: int) -> Jet:
    """A matrix times itself, `exponent` ≥ 1 times."""
    if exponent == 1:
        return jet
    even = whole_power(matmul(jet, jet), exponent // 2)
    return matmul(even, jet) if exponent % 2 else even


def fractional_power(jet: Jet, exponent: float) -> Jet:
    """Any real power of a positive matrix, by divided differences in its eigenbasis."""
    x = jet[:, :1]
    if not np.isfinite(x).all():
        return np.full_like(jet, np.nan)
    levels, vectors = np.linalg.eigh(x)
    noise = 1e-14 * np.abs(levels).max(axis=-1, keepdims=True)
    if (np.abs(x - dagger(x)) > noise[..., None]).any() or (levels < -noise).any():
        raise InputError(
            "a root or an inverse of an operator needs one that is Hermitian and has no negative eigenvalue"
        )
    levels = np.where(levels > noise, levels, 0.0)
    row, column = levels[..., :, None], levels[..., None, :]
    close = np.abs(row - column) <= 1e-6 * row
    slopes = np.where(
        close,
        exponent * ((row + column) / 2) ** (exponent - 1),
        (row**exponent - column**exponent) / (row - column),
    )
    value = row**exponent * np.eye(jet.shape[-1])
    result: Jet = vectors @ _chain(dagger(vectors) @ jet @ vectors, value, slopes) @ dagger(vectors)
    return result


def _chain(inner: Jet, value: Jet, slope: Jet) -> Jet:
    """The chain rule. What does not move has derivative zero, even where `slope` is infinite."""
    if inner.shape[1] == 1:
        return value
    return np.concatenate([value, np.where(inner[:, 1:] == 0, 0, slope * inner[:, 1:])], axis=1)


def _exponential(jet: Jet) -> Jet:
    """exp [[X, dX], [0, X]] holds the derivative of exp X in its corner."""
    from scipy.linalg import expm

    if np.abs(jet[:, 0]).max() > 1e12:
        return np.full_like(jet, np.nan)
    result = np.array(expm(jet[:, :1]))
    if jet.shape[1] == 1:
        return result
    size = jet.shape[-1]
    scale = np.abs(jet[:, 1:]).max(axis=(2, 3), keepdims=True)
    direction = np.nan_to_num(jet[:, 1:] / np.where(scale > 0, scale, 1))
    x = np.broadcast_to(jet[:, :1], direction.shape)
    corner = expm(np.block([[x, direction], [np.zeros_like(x), x]]))[..., :size, size:]
    return np.concatenate([result, corner * scale], axis=1)


def inverses(matrices: Jet) -> Jet:
    """Of plain matrices (K, n, n); NaN where there is none."""
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        regular, result = np.isfinite(np.linalg.slogdet(matrices).logabsdet), np.full_like(matrices, np.nan)
        result[regular] = np.linalg.inv(matrices[regular])
        return result
