"""The fused CPU kernel for ε-distance block sums. Its innermost loop is LLVM vector code.

A compiler left to itself takes exact square roots in 256-bit registers. This loop uses the widest
registers and the hardware's reciprocal square root, whose relative error is under 6.2e-5 with
AVX-512 and 3.7e-4 with AVX. Other processors get exact roots.

It visits the upper triangle only. A block's mean does not depend on the order of its states, so
equal states are merged into one with a weight. Tiles wholly within ε are skipped, and those wholly
beyond it need no comparison.
"""

from typing import Any

import numba
import numpy as np
import torch
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from torch import Tensor

from somnotorch.runtime.parallel import in_threads

#: Columns of the distance matrix that one call covers.
COLUMNS = 64

_FLOAT, _INDEX = ir.FloatType(), ir.IntType(32)
_intrinsic: Any = intrinsic  # callers do not pass the typing context that the signature shows
_REGISTERS = 4  # independent sums, to hide the latency of the multiply-add

_SLOTS = 1024  # of the hash table that finds equal states
_WORTH_MERGING = 0.92  # weights cost a tenth more for each pair

_kernel = numba.njit(nogil=True, cache=True, fastmath={"reassoc", "contract", "nnan", "nsz"})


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


def block_sums(rows: Tensor, epsilon: Tensor, delay: int, dimension: int, size: int) -> Tensor:
    """Block sums ``(B, size, size)`` of float32 rows ``(B, T)``."""
    signals, limits = rows.numpy(), epsilon.square().numpy()
    sums = np.zeros((len(rows), size, size), np.float32)

    def work(part: slice) -> None:
        # A tuple carries the dimension in its type, so that the vector loop is unrolled for it.
        axes = tuple(np.zeros((dimension, rows.shape[1] + COLUMNS), np.float32))
        _windows(signals[part], limits[part], delay, axes, sums[part])

    in_threads(work, len(rows))
    return torch.from_numpy(sums)


@_kernel
def _windows(
    signals: np.ndarray, limits: np.ndarray, delay: int, axes: tuple, sums: np.ndarray
) -> None:
    count = signals.shape[1] - (len(axes) - 1) * delay
    weights = np.zeros(count + COLUMNS, np.float32)
    edges = np.zeros(sums.shape[1] + 1, np.intp)
    for window in range(len(signals)):
        if limits[window] == 0:
            continue
        _embed(signals[window], delay, True, axes, weights, edges)
        merged = edges[-1] < _WORTH_MERGING * count
        if not merged:
            _embed(signals[window], delay, False, axes, weights, edges)
        _triangle(axes, weights, merged, edges, limits[window], sums[window])


@_kernel
def _embed(
    signal: np.ndarray, delay: int, merge: bool, axes: tuple, weights: np.ndarray, edges: np.ndarray
) -> None:
    """Fill in the states, their weights and the edges of their blocks."""
    count, size = len(signal) - (len(axes) - 1) * delay, len(edges) - 1
    bits = signal.view(np.uint32)
    seen = np.full(_SLOTS, -1, np.intp)
    kept = 0
    for block in range(size):
        for i in range(block * count // size, (block + 1) * count // size):
            if merge:
                code = np.uint64(0)
                for k in range(len(axes)):
                    code = (code + np.uint64(bits[i + k * delay])) * np.uint64(0x9E3779B97F4A7C15)
                slot = code >> np.uint64(54)
                twin = seen[slot]
                equal = twin >= edges[block]
                for k in range(len(axes)):
                    equal = equal and axes[k][twin] == signal[i + k * delay]
                if equal:
                    weights[twin] += 1
                    continue
                seen[slot] = kept
            for k in range(len(axes)):
                axes[k][kept] = signal[i + k * delay]
            weights[kept] = 1
            kept += 1
        edges[block + 1] = kept


@_kernel
def _boxes(axes: tuple, edges: np.ndarray) -> np.ndarray:
    """The bounding box ``(low or high, axis)`` of each group of states."""
    boxes = np.empty((len(edges) - 1, 2, len(axes)), np.float32)
    for group in range(len(edges) - 1):
        for k in range(len(axes)):
            values = axes[k][edges[group] : edges[group + 1]]
            low = high = values[0]
            for value in values:
                low, high = min(low, value), max(high, value)
            boxes[group, 0, k], boxes[group, 1, k] = low, high
    return boxes


@_kernel
def _triangle(
    axes: tuple,
    weights: np.ndarray,
    merged: bool,
    edges: np.ndarray,
    limit: np.float32,
    sums: np.ndarray,
) -> None:
    strips = np.minimum(np.arange(0, edges[-1] + COLUMNS, COLUMNS), edges[-1])
    row_boxes, column_boxes = _boxes(axes, edges), _boxes(axes, strips)
    columns = np.zeros(len(weights), np.float32)
    for i in range(len(sums)):
        top, bottom = edges[i], edges[i + 1]
        for strip in range(top // COLUMNS, len(strips) - 1):
            left = strips[strip]
            nearest = farthest = 0.0
            for k in range(len(axes)):
                below = row_boxes[i, 0, k] - column_boxes[strip, 1, k]
                above = column_boxes[strip, 0, k] - row_boxes[i, 1, k]
                nearest += max(below, above, 0.0) ** 2
                farthest += min(below, above) ** 2
            if farthest <= limit:
                for j in range(left, left + COLUMNS):
                    columns[j] = 0
            elif nearest > limit and merged:
                column_sums(axes, weights, top, bottom, left, None, columns)
            elif nearest > limit:
                column_sums(axes, None, top, bottom, left, None, columns)
            elif merged:
                column_sums(axes, weights, top, bottom, left, limit, columns)
            else:
                column_sums(axes, None, top, bottom, left, limit, columns)
        for j in range(i, len(sums)):
            total = np.float32(0)
            for column in range(np.uintp(edges[j]), np.uintp(edges[j + 1])):
                total += columns[column] * weights[column]
            sums[i, j] = sums[j, i] = total
