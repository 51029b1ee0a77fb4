"""Diffusion maps on a local Mahalanobis distance (Wu et al. 2015), and their eigensolver."""

import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from somnotorch.features.base import reflected

_BLOCK_VALUES = 2**21

_LEAK = 1e-6  # of affinity from each point to all others, so that every degree is positive
_SELF = 1e-6  # of a bandwidth: nearer than this, a point is the landmark itself

_SPARE = 6  # vectors in a block beyond those wanted
_DEPTH = 40  # blocks in the basis before a restart
_RESTARTS = 10


class Points(NamedTuple):
    """Observations ``(N, D)``, each with a `whitener` U ``(N, rank, D)`` such that C⁺ = UᵀU."""

    values: Tensor
    whiteners: Tensor

    def take(self, rows: slice | Tensor) -> "Points":
        return Points(self.values[rows], self.whiteners[rows])


def local_geometry(
    z: Tensor, *, radius: int, rank: int, smooth: bool = False, increments: bool = False
) -> Points:
    """The local covariance of ``(N, D)``, inverted in its `rank` largest directions.

    It is taken over `radius` steps on each side: of the observations, or of their `increments`, as
    in the paper's Eq. 6. With `smooth`, the observations are replaced by their means there.
    """
    rank, means, whiteners = min(rank, z.shape[1], 2 * radius), [], []
    for near in (
        reflected(z.T, radius, radius).unfold(1, 2 * radius + 1, 1).permute(1, 2, 0).split(1024)
    ):
        means.append(near.mean(dim=1))
        samples = near.diff(dim=1) if increments else near
        centred = (samples - samples.mean(dim=1, keepdim=True)) / (samples.shape[1] - 1) ** 0.5
        # The neighbours' Gram matrix has the covariance's eigenvalues, and is the smaller one.
        variances, vectors = torch.linalg.eigh(centred @ centred.mT)
        variances, vectors = variances[:, -rank:], vectors[:, :, -rank:]
        alive = variances > 1e-5 * variances[:, -1:] + 1e-10
        whiteners.append((vectors * torch.where(alive, 1 / variances, 0)[:, None]).mT @ centred)
    return Points(torch.cat(means) if smooth else z, torch.cat(whiteners))


def one_sided(a: Points, b: Tensor) -> Tensor:
    """``(aᵢ - bⱼ)ᵀ Cᵢ⁺ (aᵢ - bⱼ)`` for all pairs."""
    centre = b.mean(dim=0)
    projected = (a.whiteners @ (a.values - centre)[:, :, None]).transpose(0, 1)
    others, total = (b - centre).T, b.new_zeros(len(a.values), len(b))
    for direction, offset in zip(a.whiteners.transpose(0, 1), projected, strict=True):
        step = torch.addmm(offset, direction, others, alpha=-1)
        total.addcmul_(step, step)
    return total


def squared_distances(a: Points, b: Points) -> Tensor:
    """The squared Mahalanobis distances ``(Na, Nb)`` of the paper's Eq. 7."""
    return (one_sided(a, b.values) + one_sided(b, a.values).T) / 2


def row_blocks(count: int, columns: int) -> Iterator[slice]:
    size = max(16, _BLOCK_VALUES // columns)
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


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
    to_nearest = squares.gather(1, nearest)
    squares.scatter_(
        1, nearest, torch.where(to_nearest < _SELF * bandwidths[nearest], torch.inf, to_nearest)
    )
    radius = _kth(squares, min(scale, len(bandwidths) - 1)).clamp_min(bandwidths.min())
    radius = radius if per_point else bandwidths[:1]
    scores = squares.mul_(-radius.rsqrt()[:, None]).mul_(bandwidths.rsqrt())
    return (scores - scores.amax(dim=1, keepdim=True)).clamp_(min=-40).softmax(dim=1) @ vectors


def top_eigenpairs(
    apply: Callable[[Tensor], Tensor], like: Tensor, count: int, tolerance: float = 1e-4
) -> tuple[Tensor, Tensor]:
    """Eigenvalues in descending order, and their unit eigenvectors ``(N, count)``.

    `like` is a vector of the operator's length, type and device. A block reads a dense matrix once
    for many vectors, and finds repeated eigenvalues, such as a disconnected graph has.
    """
    size, width = len(like), count + _SPARE
    if size <= 2 * width * _DEPTH // 4 + 200:
        values, vectors = torch.linalg.eigh(apply(torch.eye(size).to(like)))
        return values.flip(0)[:count], vectors.flip(1)[:, :count]
    depth = min(_DEPTH, size // width - 1)
    block = torch.randn(size, width, generator=torch.Generator().manual_seed(0)).to(like)
    basis = like.new_empty(depth * width, size)
    for _ in range(_RESTARTS):
        block, projected = torch.linalg.qr(block).Q, like.new_zeros(depth * width, depth * width)
        for level in range(1, depth + 1):
            new, used = slice((level - 1) * width, level * width), level * width
            basis[new] = block.T
            image = apply(block)
            projected[new, :used] = image.T @ basis[:used].T
            block, rest = torch.linalg.qr(image - basis[:used].T @ projected[new, :used].T)
            # Once more, after normalising: a small remainder is mostly rounding error.
            block = torch.linalg.qr(block - basis[:used].T @ (basis[:used] @ block)).Q
            if level % 4 == 0 or level == depth:
                values, mixes = (r.flip(-1) for r in torch.linalg.eigh(projected[:used, :used]))
                if converged := bool((rest @ mixes[new, :count]).norm(dim=0).max() < tolerance):
                    break
        block = basis[:used].T @ mixes[:, :width]
        if converged:
            break
    return values[:count], block[:, :count]
