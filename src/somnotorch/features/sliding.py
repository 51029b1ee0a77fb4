"""Filtering a long signal by products of matrices, which processors do best."""

import torch
from torch import Tensor

from somnotorch.runtime import onednn

_PIECE = 2**17  # samples at a time on a CPU, so that they stay near the core


def sliding_product(signal: Tensor, weights: Tensor, hop: int) -> Tensor:
    """``signal.unfold(0, len(weights), hop) @ weights``, without copying the overlapping patches.

    The lengths of the `signal` ``(T,)`` and of the `weights` ``(taps, filters)`` must be multiples
    of `hop`, so that a patch is made of whole blocks of `hop` samples. It gives no gradients.
    """
    blocks, matrices = signal.view(-1, hop), weights.unflatten(0, (-1, hop))
    if onednn.can_take(signal):
        return onednn.convolve(blocks, matrices.permute(2, 1, 0))
    return _by_products(blocks, matrices)


def _by_products(blocks: Tensor, matrices: Tensor) -> Tensor:
    count = len(blocks) - len(matrices) + 1
    result = blocks.new_empty(count, matrices.shape[-1])
    at_a_time = _PIECE // blocks.shape[1] if blocks.is_cpu else count
    for first in range(0, count, at_a_time):
        out = result[first : first + at_a_time]
        torch.mm(blocks[first : first + len(out)], matrices[0], out=out)
        for shift in range(1, len(matrices)):
            out.addmm_(blocks[first + shift : first + shift + len(out)], matrices[shift])
    return result
