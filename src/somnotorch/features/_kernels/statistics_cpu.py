"""Fused CPU kernels for the feature bank. A row stays in the core's cache throughout."""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

_LANES = 16  # a loop over a multiple of these has no scalar remainder
_ONE = np.uint64(1)

_kernel = numba.njit(
    nogil=True, cache=True, error_model="numpy", fastmath={"reassoc", "contract", "nnan", "nsz"}
)
# These must round as torch does, because a comparison or a bin depends on the last digit.
_exact = numba.njit(nogil=True, cache=True, error_model="numpy", fastmath=False)


_intrinsic: Any = intrinsic  # callers do not pass the typing context that the signature shows


def _extreme(name: str) -> Any:
    """LLVM's own ``minnum`` or ``maxnum``. It vectorises a loop of these, but not of numba's."""

    def typed(_: Any, a: Any, b: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            kind = values[0].type
            signature = ir.FunctionType(kind, [kind, kind])
            function = builder.module.declare_intrinsic(f"llvm.{name}", [kind], signature)
            return builder.call(function, values, fastmath=("nnan", "nsz"))

        return a(a, a), generate

    return _intrinsic(typed)


@_intrinsic
def _ones(_: Any, bits: Any) -> Any:
    return numba.intp(numba.uint64), lambda context, builder, _, values: builder.ctpop(values[0])


_least, _most = _extreme("minnum"), _extreme("maxnum")


@_kernel
def describe(rows: np.ndarray, out: np.ndarray, sizes: np.ndarray, weights: np.ndarray) -> None:
    """The values of `statistics.describe` but the mean, and then 1 if only a part is flat.

    The Hurst exponent is the sum of log R/S at each of `sizes`, with these `weights`.
    """
    length, zero = rows.shape[1], rows.dtype.type(0)
    z, walk = np.zeros(length + 10, rows.dtype), np.zeros(length + 1)
    for x, result in zip(rows, out):  # noqa: B905
        total, power = zero, zero
        _subtract(x, x[0], z)  # so that a constant has no variance, whatever rounding does
        for t in range(length):
            total += z[t]
        mean = rows.dtype.type(total / length)
        for t in range(length):
            z[t] -= mean
            power += z[t] * z[t]
        result[:] = 0
        result[1] = power / length
        if result[1] > 0:
            _shape(z, length, rows.dtype.type(1 / np.sqrt(result[1])), result)
            place = 0.0
            for t in range(length):
                place += z[t]
                walk[t + 1] = place
            for size, weight in zip(sizes, weights):  # noqa: B905
                rescaled, is_flat = _rescaled_range(z, walk, size)
                result[6] += weight * np.log(max(rescaled, 1e-6))
                if is_flat:
                    result[7] = 1


@_exact
def _subtract(x: np.ndarray, value: float, out: np.ndarray) -> None:
    for t in range(len(x)):
        out[t] = x[t] - value


@_kernel
def _shape(z: np.ndarray, length: int, gain: float, result: np.ndarray) -> None:
    """Standardise `z`, and take its skewness, kurtosis, mean deviation and Box-Pierce statistic."""
    third = fourth = magnitude = z.dtype.type(0)
    for t in range(length):
        z[t] *= gain
        square = z[t] * z[t]
        third, fourth = third + square * z[t], fourth + square * square
        magnitude += abs(z[t])
    result[2], result[3], result[4] = third / length, fourth / length - 3, magnitude / length / gain
    for lag in range(1, 11):
        later, total = z[lag:], z.dtype.type(0)
        for t in range(length):
            total += z[t] * later[t]
        result[5] += total * total / length


@_kernel
def _rescaled_range(z: np.ndarray, walk: np.ndarray, size: int) -> tuple[float, bool]:
    """The mean R/S of the pieces of `size` samples, and whether one of them is flat."""
    count, total, is_flat = (len(walk) - 1) // size, 0.0, False
    for start in range(0, count * size, size):
        piece, sums, origin = z[start : start + size], walk[start + 1 :], walk[start]
        mean = (sums[size - 1] - origin) / size
        low = high = power = z.dtype.type(0)
        centre = z.dtype.type(mean)
        for t in range(size):
            place = z.dtype.type(sums[t] - origin - mean * np.int32(t + 1))
            low, high = _least(low, place), _most(high, place)
            power += (piece[t] - centre) * (piece[t] - centre)
        if power <= 1e-8 * size * mean * mean:
            is_flat = True
        else:
            total += (high - low) / np.sqrt(power / size)
    return total / count, is_flat


@_exact
def amplitudes(rows: np.ndarray, out: np.ndarray) -> None:
    """The counts in 16 bins of the range, the range, and the variances of two differences."""
    length, one = rows.shape[1], rows.dtype.type(1)
    bins, counts = np.empty(length, np.uint8), np.empty((4, 16), np.int32)
    steps, bends = np.empty(length - 1, rows.dtype), np.empty(length - 2, rows.dtype)
    for x, result in zip(rows, out):  # noqa: B905
        low, high = _extremes(x)
        span = high - low if high > low else one
        for t in range(length):
            bins[t] = min(np.int32((x[t] - low) / span * rows.dtype.type(16)), np.int32(15))
        counts[:] = 0
        for t in range(length):  # in turns, so that a run in one bin does not wait for itself
            counts[t & 3, bins[t] & 15] += 1
        result[:16], result[16] = counts.sum(axis=0), high - low
        result[17], result[18] = _variance_of_steps(x, steps), _variance_of_steps(steps, bends)


@_kernel
def _extremes(x: np.ndarray) -> tuple[float, float]:
    low = high = x[0]
    for t in range(len(x)):
        low, high = _least(low, x[t]), _most(high, x[t])
    return low, high


@_kernel
def _variance_of_steps(x: np.ndarray, steps: np.ndarray) -> float:
    mean, power, later = x.dtype.type((x[-1] - x[0]) / len(steps)), x.dtype.type(0), x[1:]
    for t in range(len(steps)):
        steps[t] = later[t] - x[t]
    for t in range(len(steps)):
        power += (steps[t] - mean) * (steps[t] - mean)
    return power / len(steps)


@_exact
def visibility(rows: np.ndarray, out: np.ndarray, nodes: np.ndarray) -> None:
    """The values of `visibility.graph_measures`. `nodes` are how many of a row's points exist."""
    length = rows.shape[1]
    words = -(-length // 64)
    padded, horizon = np.empty(length + _LANES, rows.dtype), np.empty(length + _LANES, rows.dtype)
    ahead, links = (
        np.empty((words, length + _LANES), np.uint64),
        np.empty((length, words), np.uint64),
    )
    pairs, degrees = np.empty((length * length // 2, 2), np.intp), np.empty(length, np.intp)
    for y, result, count in zip(rows, out, nodes):  # noqa: B905
        padded[:] = -np.inf
        horizon[:] = -np.inf  # the steepest slope from each point so far
        ahead[:] = 0
        links[:] = 0
        degrees[:] = 0
        padded[:count] = y[:count]
        for lag in range(1, count):  # sets a bit for each lag at which a point sees another
            later, seen, run = padded[lag:], ahead[lag // 64], rows.dtype.type(lag)
            bit = _ONE << np.uint64(lag % 64)
            for i in range(-((lag - count) // _LANES) * _LANES):
                slope = (later[i] - padded[i]) / run
                seen[i] |= bit if slope > horizon[i] else np.uint64(0)
                horizon[i] = slope if slope > horizon[i] else horizon[i]
        edges = 0
        for word in range(words):
            for i in range(count):
                bits = ahead[word, i]
                while bits:
                    lag_in_word = _ones(~bits & (bits - _ONE))  # the place of the lowest bit
                    bits &= bits - _ONE  # which is then cleared
                    j = i + 64 * word + lag_in_word
                    links[i, j // 64] |= _ONE << np.uint64(j % 64)
                    links[j, i // 64] |= _ONE << np.uint64(i % 64)
                    pairs[edges, 0], pairs[edges, 1] = i, j
                    edges += 1
                    degrees[i] += 1
                    degrees[j] += 1
        result[:] = 0
        if edges:
            _graph_measures(pairs[:edges], links, degrees[:count], result)


@_exact
def _graph_measures(
    pairs: np.ndarray, links: np.ndarray, degrees: np.ndarray, out: np.ndarray
) -> None:
    """`pairs` are the edges, and `links` each point's neighbours as bits."""
    count = len(degrees)
    ends = 2 * len(pairs)
    squares, cubes = (degrees**2).sum(), (degrees**3).sum()
    corners = np.zeros(count)  # twice the triangles at each point
    products, distance, clustering = 0, 0, 0.0
    for edge in range(len(pairs)):
        i, j, shared = pairs[edge, 0], pairs[edge, 1], 0
        for word in range(links.shape[1]):
            shared += _ones(links[i, word] & links[j, word])
        corners[i], corners[j] = corners[i] + shared, corners[j] + shared
        products += 2 * degrees[i] * degrees[j]
        distance += j - i
    for i, degree in enumerate(degrees):
        clustering += corners[i] / max(degree * (degree - 1), 1)
    out[0], out[1] = ends / count, np.sqrt(count * squares - ends * ends) / count
    out[2], out[3], out[5] = degrees.max(), clustering / count, distance / len(pairs)
    spread = ends * cubes - squares * squares
    if spread > 0:
        out[4] = (ends * products - squares * squares) / spread
