"""Products of small matrices and dual states (1 + P, n) inside kernels, four numbers at a time."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from streamest.arrays import Floats
from streamest.jit import kernel

# Without reference counts, which threads would contend for.
_OPTIONS: dict[str, Any] = {"_nrt": False, "fastmath": {"contract"}, "no_cfunc_wrapper": True}
entry_kernel = kernel(**_OPTIONS)
# Python never calls these, and their wrappers would double the time to compile.
inner_kernel = kernel(**_OPTIONS, no_cpython_wrapper=True)
inlined_kernel = kernel(**_OPTIONS, no_cpython_wrapper=True, forceinline=True)


class _Fours:
    """Emits arithmetic on four numbers at a time, which LLVM does not find by itself in loops this short."""

    vector = ir.VectorType(ir.DoubleType(), 4)

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self.builder = builder
        self.values = [
            context.make_array(kind)(context, builder, value)
            if isinstance(kind, types.Array)
            else context.cast(builder, value, kind, types.intp)
            for kind, value in zip(signature.args, arguments, strict=True)
        ]

    def start(self, array: Any, *indices: Any) -> Any:
        """The address of array[indices]."""
        strides, address = cgutils.unpack_tuple(self.builder, array.strides), array.data
        for index, stride in zip(indices, strides, strict=False):
            address = cgutils.pointer_add(self.builder, address, self.builder.mul(index, stride))
        return address

    def blocks(self, state: Any) -> Any:
        """A loop over the blocks of four in a row of `state`."""
        size = cgutils.unpack_tuple(self.builder, state.shape)[-1]
        return cgutils.for_range_slice(self.builder, size.type(0), size, size.type(4))

    def at(self, address: Any, offset: Any) -> Any:
        return self.builder.bitcast(self.builder.gep(address, [offset]), self.vector.as_pointer())

    def accumulator(self) -> Any:
        total = cgutils.alloca_once(self.builder, self.vector)
        self.builder.store(self.vector([0.0] * 4), total)
        return total

    def add_product(self, total: Any, address: Any, factor: Any) -> None:
        product = self.builder.fmul(self.builder.load(address, align=8), factor, flags=["contract"])
        self.builder.store(self.builder.fadd(self.builder.load(total), product, flags=["contract"]), total)

    def sum(self, terms: list[Any]) -> Any:
        return self.builder.fadd(self.builder.fadd(*terms[:2]), self.builder.fadd(*terms[2:]))


@intrinsic  # type: ignore[untyped-decorator]
def dot(typing: Any, rows: Any, row: Any, state: Any, part: Any) -> Any:
    """rows[row] · state[part]."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        fours = _Fours(context, builder, signature, arguments)
        rows, row, state, part = fours.values
        left, right, total = fours.start(rows, row), fours.start(state, part), fours.accumulator()
        with fours.blocks(state) as (j, _):
            fours.add_product(total, fours.at(left, j), builder.load(fours.at(right, j), align=8))
        return fours.sum([builder.extract_element(builder.load(total), ir.IntType(32)(k)) for k in range(4)])

    return types.float64(rows, row, state, part), emit


@intrinsic  # type: ignore[untyped-decorator]
def _apply(typing: Any, matrices: Any, entry: Any, state: Any, part: Any, result: Any) -> Any:
    """result[part] = M state[part], plus ∂M state[0] if `part` is a derivative. M is stored transposed."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        fours = _Fours(context, builder, signature, arguments)
        matrices, entry, state, part, result = fours.values
        zero, lanes = part.type(0), ir.VectorType(ir.IntType(32), 4)
        with fours.blocks(state) as (i, _):
            totals = [fours.accumulator() for _ in range(4)]

            def add(of_matrix: Any, of_state: Any) -> None:
                with fours.blocks(state) as (j, _):
                    factors = builder.load(fours.at(fours.start(state, of_state), j), align=8)
                    for k, total in enumerate(totals):
                        column = fours.start(matrices, entry, of_matrix, builder.add(j, j.type(k)))
                        factor = builder.shuffle_vector(factors, factors, lanes([k] * 4))
                        fours.add_product(total, fours.at(column, i), factor)

            add(zero, part)
            with builder.if_then(builder.icmp_signed("!=", part, zero)):
                add(part, zero)
            block = fours.sum([builder.load(total) for total in totals])
            builder.store(block, fours.at(fours.start(result, part), i), align=8)
        return context.get_dummy_value()

    return types.void(matrices, entry, state, part, result), emit


@inlined_kernel
def multiply(matrices: Floats, entry: int, state: Floats, result: Floats) -> None:
    """result = M state, with the product rule."""
    for p in range(state.shape[0]):
        _apply(matrices, entry, state, p, result)


@inlined_kernel
def copy_state(source: Floats, target: Floats) -> None:
    for p in range(source.shape[0]):
        for i in range(source.shape[1]):
            target[p, i] = source[p, i]
