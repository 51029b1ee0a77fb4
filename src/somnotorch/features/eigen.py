"""The largest eigenpairs of a symmetric operator, by block Lanczos on its device."""

from collections.abc import Callable

import torch
from torch import Tensor

_SPARE = 6  # vectors in a block beyond those wanted
_DEPTH = 40  # blocks in the basis before a restart
_RESTARTS = 10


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
