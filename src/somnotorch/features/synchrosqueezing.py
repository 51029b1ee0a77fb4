"""Breathing's instantaneous frequency and amplitude, by synchrosqueezing (Wu et al. 2015)."""

import math
from typing import NamedTuple

import numba
import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from somnotorch.features.base import as_float, in_threads, reflected

#: The frequency grid in Hz, and the range in which the ridge is sought.
STEP, HIGHEST = 1 / 64, 1.25
SLOWEST, FASTEST = 0.09, 0.9
#: The Gaussian window's standard deviation, in seconds. It is cut at four of them.
SIGMA = 4.0

_WORK_RATE = 4.0
_CHUNK = 2048  # frames at a time; each sees its whole window, so chunks leave no seam
_BAND = 3  # bins on each side of the ridge that belong to the breath
_JUMP = 4  # bins that the ridge may move in a frame
_PENALTY = 0.25  # for each squared bin a second


class Breathing(NamedTuple):
    """`frequency` in Hz, and the `amplitude` of the fundamental in the signal's unit."""

    frequency: Tensor
    amplitude: Tensor


class Squeezed(NamedTuple):
    """Coefficients ``(B, frames, bins)``; bin k is at ``k * STEP`` Hz.

    `offsets` are the coefficients' magnitudes times their distance in bins from where they fell.
    """

    coefficients: Tensor
    magnitudes: Tensor
    offsets: Tensor


def breathing(x: Tensor, rate: float) -> Breathing:
    """Follow the fundamental of ``(..., T)`` at `rate` Hz. Both results are ``(..., T)``."""
    x = as_float(x)
    if rate < 1 or x.shape[-1] < 1:
        raise ValueError(f"needs samples at 1 Hz or more, not {x.shape[-1]} at {rate} Hz")
    factor, rows = max(1, int(rate / _WORK_RATE)), x.reshape(-1, x.shape[-1])
    slow = _decimated((rows - rows.nanmean(-1, keepdim=True)).nan_to_num().float(), factor)
    squeezed = synchrosqueeze(slow, rate / factor)
    path = ridge(squeezed.coefficients, rate / factor)
    near = path[..., None] + torch.arange(-_BAND, _BAND + 1, device=x.device)
    near = near.clamp(0, squeezed.coefficients.shape[-1] - 1)
    coefficients, magnitudes, offsets = (values.gather(-1, near) for values in squeezed)
    mass = magnitudes.sum(-1)
    centre = torch.where(mass > 0, (magnitudes * near + offsets).sum(-1) / mass, path)
    results = (centre * STEP, coefficients.sum(-1).abs())
    return Breathing(
        *(_stretched(r, factor, x.shape[-1]).reshape(x.shape).to(x.dtype) for r in results)
    )


def synchrosqueeze(rows: Tensor, rate: float) -> Squeezed:
    """Move each short-time Fourier coefficient of ``(B, T)`` to its instantaneous frequency.

    Summed over the bins near a component, the coefficients give that component's analytic signal.
    """
    half, bins = math.ceil(4 * SIGMA * rate), int(min(HIGHEST, rate / 2) / STEP) + 1
    time = torch.arange(-half, half + 1, device=rows.device)[:, None] / rate
    grid = torch.arange(bins, device=rows.device)
    window, phase = torch.exp(-0.5 * (time / SIGMA) ** 2), 2 * math.pi * STEP * grid * time
    pair = torch.cat([window * phase.cos(), -window * phase.sin()], dim=1) * (2 * STEP / rate)
    # The window's derivative gives the phase's, here in bins.
    kernel = torch.cat([pair, pair * time / (2 * math.pi * STEP * SIGMA**2)], dim=1)
    frames = reflected(rows, half, half).unfold(-1, 2 * half + 1, 1)
    sums = rows.new_zeros(4, *rows.shape, bins)
    for start in range(0, rows.shape[-1], _CHUNK):
        chunk = slice(start, start + _CHUNK)
        real, imaginary, real_t, imaginary_t = (frames[:, chunk] @ kernel).chunk(4, dim=-1)
        power = real.square() + imaginary.square()
        place = grid + (imaginary_t * real - real_t * imaginary) / power.clamp_min(1e-37)
        target = place.round().clamp(0, bins - 1)
        magnitude, index = power.sqrt(), target.long()
        parts = (real, imaginary, magnitude, magnitude * (place - target).clamp(-0.5, 0.5))
        for total, part in zip(sums, parts, strict=True):
            total[:, chunk].scatter_add_(-1, index, part)
    return Squeezed(torch.complex(sums[0], sums[1]), sums[2], sums[3])


def ridge(coefficients: Tensor, rate: float) -> Tensor:
    """The path ``(B, frames)`` through the bins with the most log energy, less a penalty on jumps.

    The search is sequential, so it runs on the CPU whatever the device.
    """
    first, last = math.ceil(SLOWEST / STEP), min(int(FASTEST / STEP), coefficients.shape[-1] - 2)
    power = coefficients.real.square() + coefficients.imag.square()
    energy = (
        power[..., first - 1 : last]
        + power[..., first : last + 1]
        + power[..., first + 1 : last + 2]
    )
    # Energy with much more at half its frequency is a harmonic.
    halves = torch.arange(first, last + 1, device=power.device) // 2 - first
    below = energy[..., halves.clamp_min(0)] * (halves >= 0)
    energy = energy * energy.div(energy + 2 * below + 1e-37)
    # In an apnea everything lies under the floor, and the ridge waits where it was.
    total = energy.sum(-1)[:, None]
    reach = round(30 * rate)
    floor = 0.01 * avg_pool1d(reflected(total, reach, reach), 2 * reach + 1, 1)
    scores = (energy + floor.mT + 1e-37).log().cpu().numpy()
    paths = np.empty(scores.shape[:2], np.int64)
    penalty = np.float32(_PENALTY * rate**2)
    in_threads(lambda part: _best_paths(scores[part], penalty, paths[part]), len(scores))
    return torch.from_numpy(paths).to(coefficients.device) + first


@numba.njit(nogil=True, cache=True)
def _best_paths(scores: np.ndarray, penalty: np.float32, paths: np.ndarray) -> None:
    frames, bins = scores.shape[1:]
    moves, best = np.empty((frames, bins), np.int8), np.empty(bins, np.float32)
    for row in range(len(scores)):
        totals = np.full(bins + 2 * _JUMP, -np.inf, np.float32)
        totals[_JUMP:-_JUMP] = 0
        for t in range(frames):
            best[:] = -np.inf
            taken = moves[t]
            for move in range(-_JUMP, _JUMP + 1):
                before, cost = totals[_JUMP + move :], np.float32(penalty * move * move)
                for k in range(bins):
                    better = before[k] - cost > best[k]
                    best[k] = before[k] - cost if better else best[k]
                    taken[k] = move if better else taken[k]
            for k in range(bins):
                totals[_JUMP + k] = best[k] - best[0] + scores[row, t, k]
        k = int(np.argmax(totals)) - _JUMP
        for t in range(frames - 1, -1, -1):
            paths[row, t] = k
            k += moves[t, k]


def _decimated(rows: Tensor, factor: int) -> Tensor:
    """Every `factor`-th sample after a windowed-sinc low-pass filter, applied phase by phase."""
    if factor == 1:
        return rows
    reach, count = 5, -(-rows.shape[-1] // factor)
    offsets = torch.arange(-reach * factor, reach * factor, device=rows.device)
    taps = torch.sinc(offsets / factor) * torch.cos(offsets * math.pi / (2 * reach * factor)) ** 2
    padded = reflected(rows, reach * factor, (count + reach) * factor - rows.shape[-1])
    products = padded.unflatten(-1, (-1, factor)) @ (taps / taps.sum()).view(-1, factor).T
    return torch.stack([products[:, k : k + count, k] for k in range(2 * reach)]).sum(0)


def _stretched(slow: Tensor, factor: int, length: int) -> Tensor:
    ramp = torch.arange(factor, device=slow.device) / factor
    return (slow[..., None] + slow.diff(append=slow[:, -1:])[..., None] * ramp).flatten(1)[
        :, :length
    ]
