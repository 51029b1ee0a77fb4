"""Empirical intrinsic geometry: local covariances and the Mahalanobis distance (Wu et al. 2015)."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from somnotorch.features.base import reflected

_BLOCK_VALUES = 2**21


class Points(NamedTuple):
    """Observations ``(N, D)``, each with a `whitener` U ``(N, rank, D)`` such that C⁺ = UᵀU."""

    values: Tensor
    whiteners: Tensor

    def take(self, rows: slice | Tensor) -> "Points":
        return Points(self.values[rows], self.whiteners[rows])


def local_geometry(z: Tensor, *, radius: int, rank: int, smooth: bool = False) -> Points:
    """The covariance of ``(N, D)`` over `radius` steps on each side, inverted in its `rank` largest
    directions. With `smooth`, the observations are replaced by their means there."""
    rank, means, whiteners = min(rank, z.shape[1], 2 * radius), [], []
    for near in (
        reflected(z.T, radius, radius).unfold(1, 2 * radius + 1, 1).permute(1, 2, 0).split(1024)
    ):
        means.append(near.mean(dim=1))
        centred = (near - means[-1][:, None]) / (2 * radius) ** 0.5
        # The neighbours' Gram matrix has the covariance's eigenvalues, and is the smaller one.
        variances, vectors = torch.linalg.eigh(centred @ centred.mT)
        variances, vectors = variances[:, -rank:], vectors[:, :, -rank:]
        alive = variances > 1e-5 * variances[:, -1:] + 1e-10
        whiteners.append((vectors * torch.where(alive, 1 / variances, 0)[:, None]).mT @ centred)
    return Points(torch.cat(means) if smooth else z, torch.cat(whiteners))


def one_sided(a: Points, b: Tensor) -> Tensor:
    """``(aᵢ - bⱼ)ᵀ Cᵢ⁺ (aᵢ - bⱼ)`` for all pairs."""
    centre = b.mean(dim=0)
    own = (a.whiteners @ (a.values - centre)[:, :, None]).transpose(0, 1)
    others, total = (b - centre).T, b.new_zeros(len(a.values), len(b))
    for direction, offset in zip(a.whiteners.transpose(0, 1), own, strict=True):
        step = torch.addmm(offset, direction, others, alpha=-1)
        total.addcmul_(step, step)
    return total


def squared_distances(a: Points, b: Points) -> Tensor:
    """The squared Mahalanobis distances ``(Na, Nb)`` of the paper's Eq. 7."""
    return (one_sided(a, b.values) + one_sided(b, a.values).T) / 2


def row_blocks(count: int, columns: int) -> Iterator[slice]:
    size = max(16, _BLOCK_VALUES // columns)
    return (slice(start, min(start + size, count)) for start in range(0, count, size))
