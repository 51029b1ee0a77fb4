"""The ε-distance image of Zabihi et al. (2018)."""

import importlib.util
from functools import partial

import torch
from torch import Tensor

from somnotorch.features.base import Features, as_float, unit_range
from somnotorch.runtime.devices import anywhere

_TILE_ELEMENTS = 2**25
_DIRECTIONS = 64
#: The windows that are projected onto those directions at a time.
_ROWS_ON_CPU, _ROWS_ON_GPU = 2, 128


@anywhere
def epsilon_distance(x: Tensor, delay: int = 37, dimension: int = 2, size: int = 50) -> Tensor:
    """Block means of the distances between delay-embedded states, with small distances zeroed.

    With n states, block i spans ``⌊i·n/size⌋`` to ``⌊(i+1)·n/size⌋``. Distances up to ε, the
    population standard deviation of the window, count as 0. The matrix is never stored.

    Parameters
    ----------
    x : (..., T) tensor
    delay : int
        τ, in samples.
    dimension : int
        m, the length of a state.
    size : int
        Blocks along each side.

    Returns
    -------
    (..., size, size) tensor in the unit of `x`, without a gradient. NaN if the window holds NaN.
    """
    x = as_float(x).detach()
    states = x.shape[-1] - (dimension - 1) * delay
    if min(delay, dimension, size) < 1 or states < size:
        raise ValueError(
            f"{x.shape[-1]} samples with delay={delay} and dimension={dimension} "
            f"cannot fill an image of size={size}"
        )
    if x.numel() == 0:
        return x.new_empty(*x.shape[:-1], size, size)
    rows, epsilon, scale = _centre(x.reshape(-1, x.shape[-1]))
    edges = torch.arange(size + 1, device=x.device) * states // size
    if x.device.type == "cpu":
        from somnotorch.features._kernels.distance_cpu import block_sums
    elif x.device.type == "cuda" and importlib.util.find_spec("triton"):
        from somnotorch.features._kernels import TRITON

        block_sums = partial(TRITON.block_sums, tiled_block_sums)
    else:
        block_sums = tiled_block_sums
    sums = block_sums(rows, epsilon, delay, dimension, size)
    widths = edges.diff()
    means = sums.to(x.dtype) / (widths[:, None] * widths) * scale[:, None, None]
    return means.reshape(*x.shape[:-1], size, size)


def triton_fault() -> str | None:
    """Why a GPU has had to take plain torch in place of the Triton kernel, if it has."""
    from somnotorch.features._kernels import TRITON

    return TRITON.fault


def _centre(rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Bring rows near [-2, 2] in float32. Returns them, their ε, and the factor that undoes it.

    Subtracting a sample and dividing by a power of two are exact for quantised signals, so that
    neither an offset (SaO2) nor a unit (volts) moves a distance across ε.
    """
    rows = rows - rows[:, :1]
    peak = rows.abs().amax(dim=1)
    scale = torch.where(peak == 0, 1.0, peak).log2().floor().exp2()
    rows = (rows / scale[:, None]).nan_to_num(0.0, 0.0, 0.0)
    epsilon = rows.std(dim=1, correction=0) if rows.shape[1] > 1 else rows.new_zeros(len(rows))
    return rows.float().contiguous(), epsilon.float(), scale


def tiled_block_sums(
    rows: Tensor, epsilon: Tensor, delay: int, dimension: int, size: int
) -> Tensor:
    """Block sums ``(B, size, size)`` in plain torch, a strip of the upper triangle at a time."""
    count = rows.shape[1] - (dimension - 1) * delay
    edges = [i * count // size for i in range(size + 1)]
    block = ((torch.arange(count, device=rows.device) + 1) * size - 1) // count
    membership = (block[:, None] == torch.arange(size, device=rows.device)).to(rows.dtype)
    sums = rows.new_zeros(len(rows), size, size)
    batch = max(1, _TILE_ELEMENTS * size // count**2)
    for start in range(0, len(rows), batch):
        part = slice(start, start + batch)
        axes = [rows[part, k * delay : k * delay + count] for k in range(dimension)]
        for i in range(size):
            top, bottom = edges[i], edges[i + 1]
            squares = [(a[:, top:bottom, None] - a[:, None, top:]).square() for a in axes]
            distance = sum(squares[1:], squares[0]).sqrt()
            kept = distance * (distance > epsilon[part, None, None])
            sums[part, i] = kept.sum(dim=1) @ membership[top:]
    return sums + sums.triu(1).mT


def largest_distance(x: Tensor, delay: int, dimension: int) -> Tensor:
    """The largest entry of each window's matrix of distances: ``(..., T) -> (...)``.

    States in a plane are as far apart as their cloud is wide. The widest of `_DIRECTIONS` evenly
    spread directions falls short of that by at most 0.03%, and costs far less than all the pairs.
    """
    rows = as_float(x).reshape(-1, x.shape[-1])
    rows = rows - rows[:, :1]
    states = rows.unfold(1, (dimension - 1) * delay + 1, 1)[..., ::delay]
    if dimension != 2:
        largest = [torch.cdist(window, window).max() for window in states]
        return torch.stack(largest).reshape(x.shape[:-1])
    angles = torch.arange(_DIRECTIONS, device=x.device, dtype=rows.dtype) * torch.pi / _DIRECTIONS
    directions = torch.stack([angles.cos(), angles.sin()], dim=1)
    widths = []
    for part in states.split(_ROWS_ON_CPU if x.is_cpu else _ROWS_ON_GPU):
        along = directions @ part.mT
        widths.append((along.amax(dim=-1) - along.amin(dim=-1)).amax(dim=-1))
    return torch.cat(widths).reshape(x.shape[:-1])


class DistanceImage(Features):
    """`epsilon_distance` of each channel, between 0 and 1: ``(B, C, size, size)``.

    Parameters
    ----------
    normalise : str
        ``matrix`` is the paper's order: the distances are divided by the largest, and then the
        matrix is resized. ``image`` resizes first, and then stretches each image from 0 to 1.
    """

    def __init__(
        self, *, delay: int = 37, dimension: int = 2, size: int = 50, normalise: str = "image"
    ) -> None:
        super().__init__()
        if normalise not in ("image", "matrix"):
            raise ValueError(f"normalise must be image or matrix, not {normalise!r}")
        self.delay, self.dimension, self.size = delay, dimension, size
        self.normalise = normalise

    def forward(self, windows: Tensor) -> Tensor:
        images = epsilon_distance(windows, self.delay, self.dimension, self.size)
        if self.normalise == "image":
            return unit_range(images)
        largest = largest_distance(windows, self.delay, self.dimension)
        divisor = torch.where(largest == 0, 1.0, largest)[..., None, None]
        return (images / divisor).clamp(max=1).half()
