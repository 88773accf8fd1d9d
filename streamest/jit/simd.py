"""Eight floats at a time inside numba kernels: an LLVM vector type, with exp and sincos as polynomials.

numba does not vectorise `exp`, so the kernels say what they want. LLVM splits these vectors where the
processor's are narrower. Memory is addressed by a pointer, or by an integer that holds one.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.polynomial import chebyshev

WIDTH = 8
LOG2_E = math.log2(math.e)
# In annotations: such a vector, and a structure of numbers and addresses.
Lanes = Any
Record = Any

_DOUBLE = ir.DoubleType()
_INDEX = ir.IntType(32)
_VECTOR = ir.VectorType(_DOUBLE, WIDTH)
_BITS = ir.VectorType(ir.IntType(64), WIDTH)
_POINTER = types.CPointer(types.float64)
# Adding this rounds a float of magnitude below 2^51 to an integer, which then stands in the low bits.
_ROUNDER = 1.5 * 2.0**52
# Decay past 2^-430 counts as complete, which keeps products clear of slow subnormal numbers.
_EXTINCT = -430.0


class _Lanes(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _operation(result: Any) -> Callable[[Callable[..., Any]], Any]:
    """Make `emit(builder, *values)` callable from a kernel."""

    def define(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            value = emit(builder, *values)
            return context.get_dummy_value() if value is None else value

        type_callable(emit)(lambda context: _typer(result, emit.__code__.co_argcount - 1))
        lower_builtin(emit, types.VarArg(types.Any))(generate)
        return emit

    return define


def _typer(result: Any, count: int) -> Callable[..., Any]:
    # numba reads the number of arguments from the function's own signature.
    typers: list[Callable[..., Any]] = [
        lambda a: result,
        lambda a, b: result,
        lambda a, b, c: result,
        lambda a, b, c, d: result,
    ]
    return typers[count - 1]


def _arithmetic(instruction: str, *operators: Any) -> None:
    def typer(a: Any, b: Any) -> Any:
        return _LANES if _LANES in (a, b) and {a, b} <= {_LANES, types.float64} else None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors = (value if value.type == _VECTOR else splat(builder, value) for value in values)
        return getattr(builder, instruction)(*vectors, flags=("contract",))

    for function in operators:
        type_callable(function)(lambda context: typer)
        for operands in ((_Lanes, _Lanes), (_Lanes, types.float64), (types.float64, _Lanes)):
            lower_builtin(function, *operands)(generate)


_arithmetic("fadd", operator.add, operator.iadd)
_arithmetic("fsub", operator.sub, operator.isub)
_arithmetic("fmul", operator.mul, operator.imul)
_arithmetic("fdiv", operator.truediv)


def _constant(value: float) -> Any:
    return ir.Constant(_VECTOR, [float(value)] * WIDTH)


def _integers(value: int) -> Any:
    return ir.Constant(_BITS, [value] * WIDTH)


def _row(builder: Any, pointer: Any, row: Any) -> Any:
    cast = builder.inttoptr if isinstance(pointer.type, ir.IntType) else builder.bitcast
    return builder.gep(cast(pointer, _VECTOR.as_pointer()), [row])


def _economised(taylor: list[float], radius: float, degree: int) -> list[float]:
    """The near-minimax polynomial of a degree on [-radius, radius], from a longer Taylor series."""
    powers = radius ** np.arange(len(taylor))
    tail = chebyshev.poly2cheb(taylor * powers)
    tail[: degree + 1] = 0
    return [float(term) for term in (taylor - chebyshev.cheb2poly(tail) / powers)[: degree + 1]]


def _wave(count: int) -> list[float]:
    return [(-1) ** (k // 2) * math.pi**k / math.factorial(k) * (k % 2 != count % 2) for k in range(count)]


_EXP2 = _economised([math.log(2) ** k / math.factorial(k) for k in range(20)], 0.5, 11)
_SINE = _economised(_wave(30), 0.5, 15)[1::2]
_COSINE = _economised(_wave(31), 0.5, 16)[::2]


def _polynomial(builder: Any, coefficients: list[float], x: Any) -> Any:
    """Horner's rule on the even and the odd terms apart, which halves the chain of dependent operations."""

    def multiply_add(a: Any, b: Any, c: Any) -> Any:
        return builder.fadd(builder.fmul(a, b, flags=("contract",)), c, flags=("contract",))

    square = builder.fmul(x, x)
    halves = []
    for terms in (coefficients[::2], coefficients[1::2]):
        total = _constant(terms[-1])
        for term in terms[-2::-1]:
            total = multiply_add(total, square, _constant(term))
        halves.append(total)
    return multiply_add(halves[1], x, halves[0])


@intrinsic  # type: ignore[untyped-decorator]
def address(typing_context: Any, array: Any) -> Any:
    """The start of a contiguous array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.make_array(array)(context, builder, values[0]).data

    return _POINTER(array), generate


@intrinsic  # type: ignore[untyped-decorator]
def workspace(typing_context: Any, shape: Any, heap: Any) -> Any:
    """Room for 2 len(shape) vectors on the stack, which LLVM turns into registers; `heap` if shape is ()."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if not len(shape):
            return values[1]
        room = cgutils.alloca_once(builder, ir.ArrayType(_VECTOR, 2 * len(shape)))
        return builder.bitcast(room, _DOUBLE.as_pointer())

    return _POINTER(shape, heap), generate


@_operation(_POINTER)
def skip(builder: Any, pointer: Any, rows: Any) -> Any:
    """The pointer moved on by a number of vectors."""
    return builder.bitcast(_row(builder, pointer, rows), _DOUBLE.as_pointer())


@_operation(_LANES)
def load(builder: Any, pointer: Any, row: Any) -> Any:
    return builder.load(_row(builder, pointer, row), align=8)


@_operation(types.none)
def store(builder: Any, pointer: Any, row: Any, value: Any) -> None:
    builder.store(value, _row(builder, pointer, row), align=8)


@_operation(types.none)
def spill(builder: Any, pointer: Any, offset: Any, value: Any) -> None:
    """Store all lanes at an offset counted in floats."""
    builder.store(value, builder.bitcast(builder.gep(pointer, [offset]), _VECTOR.as_pointer()), align=8)


@_operation(_LANES)
def splat(builder: Any, value: Any) -> Any:
    """One float in every lane."""
    single = builder.insert_element(ir.Constant(_VECTOR, ir.Undefined), value, _INDEX(0))
    return builder.shuffle_vector(single, single, ir.Constant(ir.VectorType(_INDEX, WIDTH), [0] * WIDTH))


@_operation(types.float64)
def leading(builder: Any, x: Any) -> Any:
    """The float in the first lane."""
    return builder.extract_element(x, _INDEX(0))


@_operation(_LANES)
def larger(builder: Any, a: Any, b: Any) -> Any:
    """The greater in each lane; `b` where either is NaN."""
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@_operation(_LANES)
def magnitude(builder: Any, x: Any) -> Any:
    return builder.bitcast(builder.and_(builder.bitcast(x, _BITS), _integers(2**63 - 1)), _VECTOR)


@_operation(_LANES)
def choose(builder: Any, a: Any, b: Any, greater: Any, otherwise: Any) -> Any:
    """`greater` in the lanes where a > b, `otherwise` in the rest and where either is NaN."""
    return builder.select(builder.fcmp_ordered(">", a, b), greater, otherwise)


@_operation(types.boolean)
def between(builder: Any, low: Any, x: Any, high: Any) -> Any:
    """Whether low < x < high in every lane."""
    inside = builder.and_(builder.fcmp_ordered("<", low, x), builder.fcmp_ordered("<", x, high))
    mask = ir.IntType(WIDTH)
    return builder.icmp_unsigned("==", builder.bitcast(inside, mask), mask(2**WIDTH - 1))


@_operation(_LANES)
def exponent(builder: Any, x: Any) -> Any:
    """floor(log2 x) for positive x."""
    biased = builder.lshr(builder.bitcast(x, _BITS), _integers(52))
    shifted = builder.bitcast(builder.add(biased, builder.bitcast(_constant(_ROUNDER), _BITS)), _VECTOR)
    return builder.fsub(shifted, _constant(_ROUNDER + 1023))


def _exp2(builder: Any, x: Any) -> Any:
    rounded = builder.fadd(x, _constant(_ROUNDER))
    fraction = builder.fsub(x, builder.fsub(rounded, _constant(_ROUNDER)))
    mantissa = builder.bitcast(_polynomial(builder, _EXP2, fraction), _BITS)
    scaled = builder.add(mantissa, builder.shl(builder.bitcast(rounded, _BITS), _integers(52)))
    return builder.bitcast(scaled, _VECTOR)


@_operation(_LANES)
def exp2(builder: Any, x: Any) -> Any:
    """2^x for |x| < 1000."""
    return _exp2(builder, x)


@_operation(_LANES)
def power_of_two(builder: Any, x: Any) -> Any:
    """2^x for whole |x| < 1000."""
    biased = builder.bitcast(builder.fadd(x, _constant(_ROUNDER + 1023)), _BITS)
    return builder.bitcast(builder.shl(biased, _integers(52)), _VECTOR)


@_operation(_LANES)
def decay(builder: Any, x: Any) -> Any:
    """2^x for any x ≤ 0."""
    return builder.select(builder.fcmp_ordered(">", x, _constant(_EXTINCT)), _exp2(builder, x), _constant(0))


@_operation(types.UniTuple(_LANES, 2))
def sincos(builder: Any, turns: Any) -> Any:
    """The sine and cosine of 2π turns, by the double-angle formulas, which need no quadrant."""
    rest = turns
    for _ in range(2):  # The second round keeps the result bounded beyond 2^51 turns.
        whole = builder.fsub(builder.fadd(rest, _constant(_ROUNDER)), _constant(_ROUNDER))
        rest = builder.fsub(rest, whole)
    square = builder.fmul(rest, rest)
    sine = builder.fmul(_polynomial(builder, _SINE, square), rest)
    cosine = _polynomial(builder, _COSINE, square)
    twice = builder.fadd(sine, sine)
    flags = ("contract",)
    doubled = builder.fsub(_constant(1), builder.fmul(twice, sine, flags=flags), flags=flags)
    return cgutils.pack_array(builder, [builder.fmul(twice, cosine), doubled])
