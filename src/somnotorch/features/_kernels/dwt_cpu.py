"""The fused CPU kernel for DWT band moments. A window's bands never leave the core's cache."""

import numba
import numpy as np
import torch
from torch import Tensor

from somnotorch.features.base import by_rows
from somnotorch.runtime.parallel import in_threads

_kernel = numba.njit(nogil=True, cache=True, fastmath={"reassoc", "contract"})


def band_moments(rows: Tensor, bank: np.ndarray, levels: int) -> Tensor:
    """The same as `dwt.torch_band_moments`."""
    signals = rows.contiguous().numpy()
    moments = np.empty((len(rows), levels, 3), signals.dtype)
    # Tuples carry the number of taps in their type, so that the filter loop is unrolled.
    low, high = (tuple(taps) for taps in bank.astype(signals.dtype))
    in_threads(lambda part: _rows(signals[part], low, high, moments[part]), len(rows))
    return torch.from_numpy(moments)


def bands(x: Tensor, bank: np.ndarray, levels: int) -> list[Tensor]:
    """The same as `dwt.wavedec`."""
    low, high = (tuple(taps) for taps in torch.from_numpy(bank).to(x.dtype).numpy())
    lengths = [x.shape[-1]]
    for _ in range(levels):
        lengths.append((lengths[-1] + len(low) - 1) // 2)
    lengths = [*lengths[1:], lengths[-1]]
    return list(by_rows(_bands, x, sum(lengths), low, high, levels).split(lengths, -1))


@_kernel
def _bands(signals: np.ndarray, out: np.ndarray, low: tuple, high: tuple, levels: int) -> None:
    even = np.empty(signals.shape[1] + 2 * len(low), signals.dtype)
    odd, coarse = np.empty_like(even), np.empty_like(even)
    for row in range(len(signals)):
        approximation, start = signals[row], 0
        for level in range(levels):
            length = _extend(approximation, len(low), even, odd)
            _filter_in_order(even, odd, high, out[row, start : start + length])
            start += length
            approximation = out[row, start:] if level == levels - 1 else coarse[:length]
            _filter_in_order(even, odd, low, approximation)


@numba.njit(nogil=True, cache=True, fastmath={"contract"})
def _filter_in_order(even: np.ndarray, odd: np.ndarray, taps: tuple, out: np.ndarray) -> None:
    for t in range(len(out)):
        total = _product(taps[0], even[t]) + taps[1] * odd[t]
        for k in range(1, len(taps) // 2):
            total += taps[2 * k] * even[t + k]
            total += taps[2 * k + 1] * odd[t + k]
        out[t] = total


@numba.njit(cache=True, fastmath=False)
def _product(a: float, b: float) -> float:
    return a * b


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
