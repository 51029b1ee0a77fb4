"""The fused CPU kernel for wavelet spectrum matrices and their eigenvalues."""

import numba
import numpy as np
import torch
from torch import Tensor

from somnotorch.runtime.parallel import in_threads

_kernel = numba.njit(nogil=True, cache=True, fastmath={"reassoc", "contract"})


def spectra(x: Tensor, bank: np.ndarray, j1: int, j2: int, floor: float) -> tuple[Tensor, Tensor]:
    """The same as `selfsimilar.torch_spectra`, for ``(B, M, T)``."""
    windows, count = x.contiguous().numpy(), x.shape[1]
    matrices = np.empty((len(x), j2 - j1 + 1, count, count))
    logs = np.zeros(matrices.shape[:-1])
    low, high = (tuple(taps) for taps in bank)
    in_threads(lambda p: _windows(windows[p], low, high, j1, floor, matrices[p], logs[p]), len(x))
    return torch.from_numpy(matrices), torch.from_numpy(logs)


@_kernel
def _unit_variance_gains(covariance: np.ndarray, out: np.ndarray) -> None:
    """The factor that gives each channel a variance of 1, or 0 for a flat channel."""
    for m in range(len(out)):
        out[m] = covariance[m, m] ** -0.5 if covariance[m, m] > 0 else 0


@_kernel
def _windows(
    windows: np.ndarray,
    low: tuple,
    high: tuple,
    j1: int,
    floor: float,
    matrices: np.ndarray,
    logs: np.ndarray,
) -> None:
    count, total = windows.shape[1:]
    lengths = np.full(j1 + matrices.shape[1], total)
    for j in range(1, len(lengths)):
        lengths[j] = (lengths[j - 1] - len(low)) // 2 + 1
    smooth, detail = np.empty((count, total)), np.empty((count, total))
    gain, block, values = np.empty(count), np.empty((count, count)), np.empty(count)
    for w in range(len(windows)):
        for m in range(count):
            for t in range(total):
                smooth[m, t] = np.float64(windows[w, m, t]) - windows[w, m, 0]
        for j in range(1, len(lengths)):
            for m in range(count):
                _halve(smooth[m], detail[m], lengths[j], low, high)
            if j < j1:
                continue
            _covariance(detail, 0, lengths[j], matrices[w, j - j1])
            if j == j1:
                _unit_variance_gains(matrices[w, 0], gain)
            blocks = lengths[j] // lengths[-1]
            for b in range(blocks):
                _covariance(detail, b * lengths[-1], lengths[-1], block)
                for m in range(count):
                    for n in range(count):
                        block[m, n] *= gain[m] * gain[n]
                _eigenvalues(block, values)
                for m in range(count):
                    logs[w, j - j1, m] += np.log2(max(values[m], floor)) / blocks


@_kernel
def _halve(smooth: np.ndarray, detail: np.ndarray, length: int, low: tuple, high: tuple) -> None:
    """In place: an output never overwrites an input that is still to be read."""
    for t in range(length):
        a = d = 0.0
        for k in range(len(low)):
            a += low[k] * smooth[2 * t + k]
            d += high[k] * smooth[2 * t + k]
        smooth[t], detail[t] = a, d


@_kernel
def _covariance(rows: np.ndarray, start: int, length: int, out: np.ndarray) -> None:
    for m in range(len(rows)):
        for n in range(m + 1):
            total = 0.0
            for t in range(np.uintp(start), np.uintp(start + length)):
                total += rows[m, t] * rows[n, t]
            out[m, n] = out[n, m] = total / length


@_kernel
def _eigenvalues(a: np.ndarray, out: np.ndarray) -> None:
    """Ascending, by Jacobi's rotations: for a few channels, calling LAPACK costs more than this."""
    for _ in range(30):
        rotated = False
        for p in range(len(a)):
            for q in range(p):
                if a[p, q] ** 2 > 1e-22 * abs(a[p, p] * a[q, q]) + 1e-60:
                    _rotate(a, p, q)
                    rotated = True
        if not rotated:
            break
    for m in range(len(a)):
        place = m
        while place and out[place - 1] > a[m, m]:
            out[place] = out[place - 1]
            place -= 1
        out[place] = a[m, m]


@numba.njit(inline="always")
def _rotate(a: np.ndarray, p: int, q: int) -> None:
    half, corner = (a[q, q] - a[p, p]) / 2, a[p, q]
    tangent = corner / (half + np.copysign(np.sqrt(half * half + corner * corner), half))
    cosine = 1 / np.sqrt(1 + tangent * tangent)
    a[p, p] -= tangent * corner
    a[q, q] += tangent * corner
    a[p, q] = a[q, p] = 0
    for k in range(len(a)):
        if k != p and k != q:
            first, second = a[k, p], a[k, q]
            a[k, p] = a[p, k] = cosine * (first - tangent * second)
            a[k, q] = a[q, k] = cosine * (second + tangent * first)
