"""Matrix algebra that carries first derivatives.

A dual array holds a value at index 0 of its first axis, then its derivative by each parameter. The last two
axes are a matrix; a vector is a matrix of one column.
"""

import numpy as np

from streamest.arrays import Floats


def product(left: Floats, right: Floats) -> Floats:
    """AB, with ∂(AB) = A ∂B + ∂A B."""
    result: Floats = left[0] @ right
    result[1:] += left[1:] @ right[0]
    return result


def inverse(matrix: Floats) -> Floats:
    """A⁻¹, with ∂A⁻¹ = −A⁻¹ ∂A A⁻¹."""
    value = np.linalg.inv(matrix[0])
    return np.concatenate([value[None], -value @ matrix[1:] @ value])


def quotient(top: Floats, bottom: Floats) -> Floats:
    """a/b element by element, and 0 where b is."""
    reciprocal = np.divide(1.0, bottom[0], out=np.zeros_like(bottom[0]), where=bottom[0] != 0)
    result: Floats = top * reciprocal
    result[1:] -= result[0] * reciprocal * bottom[1:]
    return result


def constant(value: Floats, length: int) -> Floats:
    """A value that no parameter changes."""
    result = np.zeros((length, *value.shape))
    result[0] = value
    return result
