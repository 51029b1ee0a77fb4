"""The innermost loop of the CPU ε-distance kernel, written as LLVM vector code.

A compiler left to itself takes exact square roots in 256-bit registers. This loop uses the widest
registers and the hardware's reciprocal square root, whose relative error is under 6.2e-5 with
AVX-512 and 3.7e-4 with AVX. Other processors get exact roots.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

#: Columns of the distance matrix that one call covers.
COLUMNS = 64

_FLOAT, _INDEX = ir.FloatType(), ir.IntType(32)
_intrinsic: Any = intrinsic  # callers do not pass the typing context that the signature shows
_REGISTERS = 4  # independent sums, to hide the latency of the multiply-add


class _Vectors:
    """Emits float32 vector instructions for the processor that numba compiles for."""

    def __init__(self, context: Any, builder: Any) -> None:
        self.builder = builder
        flags = context.codegen().magic_tuple()[2].split(",")
        if "+avx512f" in flags:
            self.lanes = 16
        elif "+avx" in flags:
            self.lanes = 8
        else:
            self.lanes = 4
        self.type = ir.VectorType(_FLOAT, self.lanes)
        self.zero = ir.Constant(self.type, [0.0] * self.lanes)

    def call(self, name: str, *arguments: Any) -> Any:
        signature = ir.FunctionType(self.type, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(self.builder.module, signature, name)
        return self.builder.call(function, arguments)

    def splat(self, scalar: Any) -> Any:
        first = self.builder.insert_element(self.zero, scalar, _INDEX(0))
        mask = ir.Constant(ir.VectorType(_INDEX, self.lanes), [0] * self.lanes)
        return self.builder.shuffle_vector(first, self.zero, mask)

    def at(self, pointer: Any, lane: int) -> Any:
        return self.builder.bitcast(
            self.builder.gep(pointer, [_INDEX(lane)]), self.type.as_pointer()
        )

    def multiply_add(self, a: Any, b: Any, c: Any) -> Any:
        return self.call(f"llvm.fmuladd.v{self.lanes}f32", a, b, c)

    def squared_distance(self, one: list[Any], other: list[Any]) -> Any:
        """Between two states, each of which is a vector for each coordinate."""
        differences = [self.builder.fsub(a, b) for a, b in zip(one, other, strict=True)]
        square = self.builder.fmul(differences[0], differences[0])
        for difference in differences[1:]:
            square = self.multiply_add(difference, difference, square)
        return square

    def add_root(self, total: Any, square: Any, weight: Any, bound: Any) -> Any:
        """``total + weight * sqrt(square)`` where the square is above `bound`, if there is one."""
        above = bound and self.builder.fcmp_ordered(">", square, bound)
        if self.lanes == 16:
            every = ir.IntType(16)(-1)
            inverse = self.call("llvm.x86.avx512.rsqrt14.ps.512", square, self.zero, every)
        elif self.lanes == 8:
            inverse = self.call("llvm.x86.avx.rsqrt.ps.256", square)
            # Without mask registers, zeroing a factor is one operation, and blending the sum two.
            inverse = self.builder.select(above, inverse, self.zero) if above else inverse
            return self.multiply_add(self.weigh(square, weight), inverse, total)
        if self.lanes == 16:
            after = self.multiply_add(self.weigh(square, weight), inverse, total)
        else:
            after = self.builder.fadd(
                total, self.weigh(self.call("llvm.sqrt.v4f32", square), weight)
            )
        return self.builder.select(above, after, total) if above else after

    def weigh(self, value: Any, weight: Any) -> Any:
        return value if weight is None else self.builder.fmul(value, weight)


@_intrinsic
def column_sums(
    _: Any, axes: Any, weights: Any, top: Any, bottom: Any, left: Any, limit: Any, out: Any
) -> Any:
    """Set ``out[j]`` to the sum of the distances from state j to the states `top` to `bottom`.

    Covers `COLUMNS` values of j from `left`. `axes` is a tuple with one float32 array for each
    coordinate. Squared distances up to `limit` are left out. `limit` and the rows' `weights` may
    be None, which compiles a loop without them.
    """
    signature = types.void(axes, weights, types.intp, types.intp, types.intp, limit, out)

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        axes_, weights_, top, bottom, left, limit_, out_ = arguments
        vectors = _Vectors(context, builder)

        def data(kind: Any, array: Any) -> Any:
            return context.make_array(kind)(context, builder, array).data

        def row_value(pointer: Any, row: Any) -> Any:
            return vectors.splat(builder.load(builder.gep(pointer, [row])))

        coordinates = [data(axes.dtype, axis) for axis in cgutils.unpack_tuple(builder, axes_)]
        weight_data = None if weights == types.none else data(weights, weights_)
        bound = None if limit == types.none else vectors.splat(limit_)
        starts = [builder.gep(pointer, [left]) for pointer in coordinates]
        for first in range(0, COLUMNS, _REGISTERS * vectors.lanes):
            lanes = [first + register * vectors.lanes for register in range(_REGISTERS)]
            columns = [[builder.load(vectors.at(s, n), align=4) for s in starts] for n in lanes]
            totals = [cgutils.alloca_once_value(builder, vectors.zero) for _ in lanes]
            with cgutils.for_range(builder, bottom, start=top) as loop:
                state = [row_value(pointer, loop.index) for pointer in coordinates]
                weight = None if weight_data is None else row_value(weight_data, loop.index)
                for column, total in zip(columns, totals, strict=True):
                    square = vectors.squared_distance(column, state)
                    builder.store(
                        vectors.add_root(builder.load(total), square, weight, bound), total
                    )
            target = builder.gep(data(out, out_), [left])
            for lane, total in zip(lanes, totals, strict=True):
                builder.store(builder.load(total), vectors.at(target, lane), align=4)

    return signature, generate
