"""The recursion of RLS.

Its vectors are too short for a compiler to vectorise well, so the three operations on them are
written as LLVM vector code. All vectors are rows of one array, padded with zeros to `_LANES`.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

_LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), _LANES)
_intrinsic: Any = intrinsic  # callers do not pass the typing context that the signature shows


def _on_rows(emit: Callable[..., Any], *, stores: bool) -> Any:
    """``f(rows, i, j, s)``, which stores ``emit(row i, row j, s)`` in row i, or returns its sum."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, arguments[0])
        width, zero = builder.extract_value(array.shape, 1), _VECTOR([0.0] * _LANES)
        factor, total = zero, cgutils.alloca_once_value(builder, zero)
        for lane in range(_LANES):
            factor = builder.insert_element(factor, arguments[3], ir.IntType(32)(lane))
        with cgutils.for_range_slice(builder, width.type(0), width, width.type(_LANES)) as (at, _):
            places = (builder.add(builder.mul(row, width), at) for row in arguments[1:3])
            a, b = (
                builder.bitcast(builder.gep(array.data, [p]), _VECTOR.as_pointer()) for p in places
            )
            result = emit(builder, builder.load(a, align=8), builder.load(b, align=8), factor)
            if stores:
                builder.store(result, a, align=8)
            else:
                builder.store(builder.fadd(builder.load(total), result), total)
        sums = builder.load(total)
        lanes = [builder.extract_element(sums, ir.IntType(32)(k)) for k in range(_LANES)]
        while len(lanes) > 1:
            lanes = [builder.fadd(a, b) for a, b in zip(lanes[::2], lanes[1::2], strict=True)]
        return lanes[0]

    def typed(_: Any, rows: Any, i: Any, j: Any, s: Any) -> Any:
        return numba.float64(rows, numba.intp, numba.intp, numba.float64), generate

    return _intrinsic(typed)


# None reorders its operations, or the inverse would lose its symmetry and in the end diverge.
_dot = _on_rows(lambda op, a, b, s: op.fmul(op.fmul(a, b), s), stores=False)
_add = _on_rows(lambda op, a, b, s: op.fadd(a, op.fmul(b, s)), stores=True)
_multiply = _on_rows(lambda op, a, b, s: op.fmul(a, op.fmul(b, s)), stores=True)


@numba.njit(nogil=True, cache=True, error_model="numpy")
def cancel(
    x: np.ndarray,
    reference: np.ndarray,
    taps: int,
    forgetting: float,
    ridge: float,
    out: np.ndarray,
) -> None:
    """`rls_cancel` of ``(B, C, T)`` and ``(B, R, T)``."""
    size, rate = reference.shape[1] * taps, forgetting**-0.5
    # The first `size` rows hold the inverse of the reference's correlation matrix. Then come:
    recent = size  # the last `taps` samples of each reference
    gain = size + 1  # the gain vector
    growth = size + 2  # by how much forgetting inflates each direction of the inverse
    weights = size + 3  # from here on, the filter of each channel
    for row in range(len(x)):
        rows = np.zeros((weights + x.shape[1], -(-size // _LANES) * _LANES))
        _restart(rows, size, ridge)
        # Forgetting inflates the inverse wherever the reference is flat, until it overflows.
        # No direction that the reference excites comes near this ceiling.
        ceiling = max(4 / ridge, 1e3 / max(_power(reference[row]), 1e-30))
        for t in range(x.shape[2]):
            value = 0.0
            for i in range(size):  # moves every sample on by one
                value, rows[recent, i] = rows[recent, i], value
                rows[growth, i] = rate if rows[i, i] < ceiling else 1.0
            for r in range(reference.shape[1]):
                value = reference[row, r, t]
                rows[recent, r * taps] = value if np.isfinite(value) else 0
            _multiply(rows, gain, recent, 0.0)
            for i in range(size):  # by rows, as the inverse is symmetric
                _add(rows, gain, i, rows[recent, i])
            energy = _dot(rows, gain, recent, 1.0)
            if not energy >= 0:  # rounding has cost the inverse its definiteness
                _restart(rows, size, ridge)
                rows[gain], energy = 0, 0.0
            root = 1 / np.sqrt(forgetting + energy)
            for i in range(size):
                rows[gain, i] *= root
            for c in range(x.shape[1]):
                out[row, c, t] = error = x[row, c, t] - _dot(rows, weights + c, recent, 1.0)
                if np.isfinite(error):
                    _add(rows, weights + c, gain, error * root)
            for i in range(size):
                _add(rows, i, gain, -rows[gain, i])
                _multiply(rows, i, growth, rows[growth, i])


@numba.njit(nogil=True, cache=True)
def _restart(rows: np.ndarray, size: int, ridge: float) -> None:
    for i in range(size):
        for j in range(size):
            rows[i, j] = (i == j) / ridge


@numba.njit(nogil=True, cache=True)
def _power(values: np.ndarray) -> float:
    total = 0.0
    for value in values.flat:
        total += np.float64(value) ** 2 if np.isfinite(value) else 0.0
    return total / values.size if total else 1.0
