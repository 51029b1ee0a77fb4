"""Breathing's instantaneous frequency and amplitude, by synchrosqueezing (Wu et al. 2015)."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from somnotorch.features._kernels.synchrosqueezing_cpu import best_paths, reassign
from somnotorch.features.base import as_float, reflected
from somnotorch.runtime.devices import anywhere
from somnotorch.runtime.parallel import in_threads

#: The frequency grid in Hz, and the range in which the ridge is sought.
STEP, HIGHEST = 1 / 64, 1.25
SLOWEST, FASTEST = 0.09, 0.9
#: The Gaussian window's standard deviation, in seconds. It is cut at four of them.
SIGMA = 4.0

_WORK_RATE = 4.0
#: Frames at a time: of each row on a CPU, and of all rows together on a GPU. Each frame sees its
#: whole window, so chunks leave no seam.
_CPU_CHUNK, _GPU_CHUNK = 512, 2**17
_BAND = 3  # bins on each side of the ridge that belong to the breath
_PENALTY = 0.25  # for each squared bin a second


class Breathing(NamedTuple):
    """The breathing at each sample.

    `frequency` in Hz, and the `amplitude` of the fundamental in the signal's unit.
    """

    frequency: Tensor
    amplitude: Tensor


class Squeezed(NamedTuple):
    """Coefficients ``(B, frames, bins)``; bin k is at ``k * STEP`` Hz.

    `offsets` are the coefficients' magnitudes times their distance in bins from where they fell.
    """

    coefficients: Tensor
    magnitudes: Tensor
    offsets: Tensor


@anywhere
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
    fused, shape = rows.device.type == "cpu" and not rows.requires_grad, (*rows.shape, bins, 4)
    # NumPy asks for huge pages, which makes the first touch of a night's array much cheaper.
    sums = torch.from_numpy(np.zeros(shape, np.float32)) if fused else rows.new_zeros(shape)
    chunk = _chunk_length(rows)
    for start in range(0, rows.shape[-1], chunk):
        transform, part = frames[:, start : start + chunk] @ kernel, sums[:, start : start + chunk]
        if fused:
            reassign(transform.numpy(), part.numpy())
        else:
            torch_reassign(transform, part)
    return Squeezed(torch.view_as_complex(sums[..., :2]), sums[..., 2], sums[..., 3])


def _chunk_length(rows: Tensor) -> int:
    return _CPU_CHUNK if rows.is_cpu else max(_GPU_CHUNK // max(len(rows), 1), 1)


def torch_reassign(transform: Tensor, sums: Tensor) -> None:
    """Add each coefficient, its magnitude and its offset to the bin of its frequency."""
    real, imaginary, real_t, imaginary_t = transform.chunk(4, dim=-1)
    power, grid = (
        real.square() + imaginary.square(),
        torch.arange(sums.shape[2], device=sums.device),
    )
    place = grid + (imaginary_t * real - real_t * imaginary) / power.clamp_min(1e-37)
    target, magnitude = place.round().clamp(0, len(grid) - 1), power.sqrt()
    parts = (real, imaginary, magnitude, magnitude * (place - target).clamp(-0.5, 0.5))
    sums.scatter_add_(2, target.long()[..., None].expand_as(sums), torch.stack(parts, dim=-1))


def ridge(coefficients: Tensor, rate: float) -> Tensor:
    """The path ``(B, frames)`` through the bins with the most log energy, less a penalty on jumps.

    The search is sequential, so it runs on the CPU whatever the device.
    """
    first, chunk = math.ceil(SLOWEST / STEP), 4 * _chunk_length(coefficients)
    energies = [_energy(part, first) for part in coefficients.split(chunk, dim=1)]
    # In an apnea everything lies under the floor, and the ridge waits where it was.
    total = torch.cat([energy.sum(-1) for energy in energies], dim=1)[:, None]
    half_width = round(30 * rate)
    floor = 0.01 * avg_pool1d(reflected(total, half_width, half_width), 2 * half_width + 1, 1)
    floors = (floor.mT + 1e-37).split(chunk, dim=1)
    scores = (
        torch.cat([(e + f).log() for e, f in zip(energies, floors, strict=True)], 1).cpu().numpy()
    )
    paths = np.empty(scores.shape[:2], np.int64)
    penalty = np.float32(_PENALTY * rate**2)
    in_threads(lambda part: best_paths(scores[part], penalty, paths[part]), len(scores))
    return torch.from_numpy(paths).to(coefficients.device) + first


def _energy(coefficients: Tensor, first: int) -> Tensor:
    """Of three bins at a time. Energy with much more at half its frequency is a harmonic."""
    band = coefficients[..., first - 1 : int(FASTEST / STEP) + 2].contiguous()
    power = (band * band.conj()).real.contiguous()
    energy = power[..., :-2] + power[..., 1:-1] + power[..., 2:]
    halves = torch.arange(first, first + energy.shape[-1], device=power.device) // 2 - first
    is_half_of = torch.arange(len(halves), device=power.device)[:, None] == halves
    below = energy @ torch.where(is_half_of, 2.0, 0.0)  # twice the energy at half the frequency
    return energy * energy.div(energy + below + 1e-37)


def _decimated(rows: Tensor, factor: int) -> Tensor:
    """Every `factor`-th sample after a windowed-sinc low-pass filter, applied phase by phase."""
    if factor == 1:
        return rows
    half_width, count = 5, -(-rows.shape[-1] // factor)
    offsets = torch.arange(-half_width * factor, half_width * factor, device=rows.device)
    taps = (
        torch.sinc(offsets / factor) * torch.cos(offsets * math.pi / (2 * half_width * factor)) ** 2
    )
    padded = reflected(rows, half_width * factor, (count + half_width) * factor - rows.shape[-1])
    products = padded.unflatten(-1, (-1, factor)) @ (taps / taps.sum()).view(-1, factor).T
    return torch.stack([products[:, k : k + count, k] for k in range(2 * half_width)]).sum(0)


def _stretched(slow: Tensor, factor: int, length: int) -> Tensor:
    ramp = torch.arange(factor, device=slow.device) / factor
    return (slow[..., None] + slow.diff(append=slow[:, -1:])[..., None] * ramp).flatten(1)[
        :, :length
    ]
