"""The fused CPU kernel for DWT band moments. A window's bands never leave the core's cache."""

import numba
import numpy as np
import torch
from torch import Tensor

from somnotorch.features.base import in_threads

_kernel = numba.njit(nogil=True, cache=True, fastmath={"reassoc", "contract"})


def band_moments(rows: Tensor, bank: np.ndarray, levels: int) -> Tensor:
    """The same as `dwt.torch_band_moments`."""
    signals = rows.contiguous().numpy()
    moments = np.empty((len(rows), levels, 3), signals.dtype)
    # Tuples carry the number of taps in their type, so that the filter loop is unrolled.
    low, high = (tuple(taps) for taps in bank.astype(signals.dtype))
    in_threads(lambda part: _rows(signals[part], low, high, moments[part]), len(rows))
    return torch.from_numpy(moments)


@_kernel
def _rows(signals: np.ndarray, low: tuple, high: tuple, moments: np.ndarray) -> None:
    levels, room = moments.shape[1], signals.shape[1] + 2 * len(low)
    approximation, detail = np.empty(room, signals.dtype), np.empty(room, signals.dtype)
    even, odd = np.empty(room, signals.dtype), np.empty(room, signals.dtype)
    for row in range(len(signals)):
        length, offset = signals.shape[1], signals[row, 0]
        for t in range(length):
            approximation[t] = signals[row, t] - offset
        for level in range(levels):
            length = _extend(approximation[:length], len(low), even, odd)
            _filter(even, odd, low, approximation[:length])
            if level:
                _filter(even, odd, high, detail[:length])
                _moments(detail[:length], moments[row, level - 1])
        approximation[:length] += offset * 2 ** (levels / 2)
        _moments(approximation[:length], moments[row, levels - 1])


@_kernel
def _extend(x: np.ndarray, taps: int, even: np.ndarray, odd: np.ndarray) -> int:
    """Split the symmetric extension of `x` into its two phases. Returns the next level's length."""
    margin, pairs, length = taps // 2 - 1, len(x) // 2, (len(x) + taps - 1) // 2
    inner_even, inner_odd = even[margin:], odd[margin:]
    for t in range(pairs):
        inner_even[t], inner_odd[t] = x[2 * t], x[2 * t + 1]
    for first, last in ((0, margin), (margin + pairs, margin + length)):
        for t in range(first, last):
            a, b = 2 * (t - margin) % (2 * len(x)), (2 * (t - margin) + 1) % (2 * len(x))
            even[t], odd[t] = x[min(a, 2 * len(x) - 1 - a)], x[min(b, 2 * len(x) - 1 - b)]
    return length


@_kernel
def _filter(even: np.ndarray, odd: np.ndarray, taps: tuple, out: np.ndarray) -> None:
    for t in range(len(out)):
        total = taps[0] * even[t] + taps[1] * odd[t]
        for k in range(1, len(taps) // 2):
            total += taps[2 * k] * even[t + k] + taps[2 * k + 1] * odd[t + k]
        out[t] = total


@_kernel
def _moments(c: np.ndarray, out: np.ndarray) -> None:
    total = magnitude = power = spread = c.dtype.type(0)
    for t in range(len(c)):
        total += c[t]
        magnitude += abs(c[t])
        power += c[t] * c[t]
    mean = c.dtype.type(total / len(c))
    for t in range(len(c)):
        spread += (c[t] - mean) * (c[t] - mean)
    out[0], out[1], out[2] = magnitude / len(c), power / len(c), np.sqrt(spread / len(c))
