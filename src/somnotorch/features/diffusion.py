"""Diffusion maps on the Mahalanobis distance, and their extension to new points."""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from somnotorch.features.eigen import top_eigenpairs
from somnotorch.features.geometry import Points, one_sided, row_blocks, squared_distances

_LEAK = 1e-6  # of affinity from each point to all others, so that every degree is positive
_SELF = 1e-6  # of a bandwidth: nearer than this, a point is the landmark itself


class Graph(NamedTuple):
    """Affinities ``(N, N)``, dense or sparse, and each point's bandwidth."""

    affinity: Tensor
    bandwidths: Tensor


def build_graph(
    points: Points, *, scale: int, neighbours: int | None = None, per_point: bool = True
) -> Graph:
    """``exp(-d² / √(εᵢ εⱼ))`` with a zero diagonal, between all pairs or the nearest `neighbours`.

    εᵢ is the squared distance to point i's `scale`-th neighbour. Unless `per_point`, it is the
    median of those for all; the leading eigenvectors then each single out an artefact.
    """
    count = len(points.values)
    scale = min(scale, count - 1)
    if neighbours is not None:
        return _neighbour_graph(points, scale, min(max(neighbours, scale), count - 1), per_point)
    matrix = points.values.new_empty(count, count)
    for rows in row_blocks(count, count):
        matrix[rows] = one_sided(points.take(rows), points.values)
    for rows in row_blocks(count, count):
        mean = (matrix[rows, rows.start :] + matrix[rows.start :, rows].T) / 2
        matrix[rows, rows.start :], matrix[rows.start :, rows] = mean, mean.T
    matrix.fill_diagonal_(torch.inf)
    bandwidths = _positive(
        torch.cat([_kth(matrix[rows], scale) for rows in row_blocks(count, count)]), per_point
    )
    # Clamped, because exp is slow where it underflows, and so is arithmetic on what it gives.
    matrix.mul_(-bandwidths.rsqrt()[:, None]).mul_(bandwidths.rsqrt()).clamp_(min=-40).exp_()
    return Graph(matrix.fill_diagonal_(0), bandwidths)


def _kth(squares: Tensor, k: int) -> Tensor:
    return squares.topk(k, largest=False, sorted=False).values.amax(dim=1)


def _positive(bandwidths: Tensor, per_point: bool) -> Tensor:
    """Identical points, as in a flat stretch, have none of their own."""
    median = bandwidths.median()
    return (bandwidths if per_point else median.expand_as(bandwidths)).clamp_min(
        1e-3 * median + 1e-12
    )


def _neighbour_graph(points: Points, scale: int, neighbours: int, per_point: bool) -> Graph:
    count, device = len(points.values), points.values.device
    squares = points.values.new_empty(count, neighbours)
    columns = torch.empty(count, neighbours, dtype=torch.long, device=device)
    for rows in row_blocks(count, count):
        block = squared_distances(points.take(rows), points)
        block[:, rows].fill_diagonal_(torch.inf)
        squares[rows], columns[rows] = block.topk(neighbours, largest=False)
    bandwidths = _positive(squares[:, scale - 1], per_point)
    weights = (-squares / (bandwidths[:, None] * bandwidths[columns]).sqrt()).clamp_min(-40).exp()
    starts = torch.arange(count, device=device).repeat_interleave(neighbours)
    both = torch.cat([starts * count + columns.flatten(), columns.flatten() * count + starts])
    cells, inverse = both.unique(return_inverse=True)
    values = weights.new_zeros(len(cells)).scatter_reduce_(
        0, inverse, weights.flatten().repeat(2), "amax"
    )
    edges = torch.searchsorted(cells, torch.arange(count + 1, device=device) * count)
    with warnings.catch_warnings(action="ignore"):  # torch calls its sparse formats a beta
        return Graph(
            torch.sparse_csr_tensor(edges, cells % count, values, (count, count)), bandwidths
        )


def laplacian_eigenvectors(affinity: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The `count` smallest eigenvalues of I - D⁻¹W after the trivial one, with their eigenvectors.

    Each vector has a mean square of 1 under the degrees, and a positive entry of largest size. The
    pieces of a disconnected graph come first, with eigenvalues near 0.
    """
    size = affinity.shape[0]
    degrees = (affinity @ torch.ones(size, 1, dtype=affinity.dtype, device=affinity.device)) + _LEAK
    root = degrees.sqrt()
    trivial = root / root.norm()

    def apply(block: Tensor) -> Tensor:
        scaled = block / root
        spread = (affinity @ scaled + _LEAK * scaled.mean(dim=0)) / root
        return spread - 2 * trivial * (trivial.T @ block)  # sends the trivial eigenvalue to -1

    values, vectors = top_eigenpairs(apply, root[:, 0], min(count, size - 1))
    vectors = vectors / trivial
    signs = vectors.gather(0, vectors.abs().argmax(dim=0, keepdim=True)).sign()
    return (1 - values).clamp_min(0), vectors * signs


def dimension(eigenvalues: Tensor, delta: float, minimum: int, maximum: int) -> int:
    """How many non-trivial eigenvalues lie under δ (Eq. 12), kept within bounds."""
    return min(max(int((eigenvalues < delta).sum()), minimum), maximum, len(eigenvalues))


def extend(
    new: Points,
    landmarks: Points,
    bandwidths: Tensor,
    vectors: Tensor,
    scale: int,
    per_point: bool = True,
) -> Tensor:
    """One step of the random walk from new points to the landmarks (Nyström).

    With `vectors` divided by one minus their eigenvalues, a landmark of a complete graph gets its
    own coordinates back.
    """
    squares = squared_distances(new, landmarks)
    nearest = squares.argmin(dim=1, keepdim=True)
    own = squares.gather(1, nearest)
    squares.scatter_(1, nearest, torch.where(own < _SELF * bandwidths[nearest], torch.inf, own))
    radius = _kth(squares, min(scale, len(bandwidths) - 1)).clamp_min(bandwidths.min())
    radius = radius if per_point else bandwidths[:1]
    scores = squares.mul_(-radius.rsqrt()[:, None]).mul_(bandwidths.rsqrt())
    return (scores - scores.amax(dim=1, keepdim=True)).clamp_(min=-40).softmax(dim=1) @ vectors
