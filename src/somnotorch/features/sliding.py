"""Filtering a long signal by products of matrices, which processors do best."""

import torch
from torch import Tensor

_PIECE = 2**17  # samples at a time on a CPU, so that they stay near the core


def sliding_product(signal: Tensor, weights: Tensor, hop: int) -> Tensor:
    """``signal.unfold(0, len(weights), hop) @ weights``, without copying the overlapping patches.

    The lengths of the `signal` ``(T,)`` and of the `weights` ``(taps, filters)`` must be multiples
    of `hop`, so that a patch is made of whole blocks of `hop` samples. It gives no gradients.
    """
    blocks, matrices = signal.view(-1, hop), weights.unflatten(0, (-1, hop))
    has_onednn = torch.backends.mkldnn.is_available() and torch.backends.mkldnn.enabled
    if signal.is_cpu and signal.dtype == torch.float32 and has_onednn:
        return _by_convolution(blocks, matrices)
    return _by_products(blocks, matrices)


def _by_convolution(blocks: Tensor, matrices: Tensor) -> Tensor:
    """A block's samples are the channels of one pixel, in an image that is one pixel high.

    On an AMD processor, oneDNN does that in half the time of the products. ``conv2d`` would choose
    another library for a short signal, whose rounding would then depend on how much was read.
    """
    image = blocks[None, None].permute(0, 3, 1, 2)
    kernel = matrices.permute(2, 1, 0)[:, :, None]
    result = torch.mkldnn_convolution(
        image, kernel, None, padding=(0, 0), stride=(1, 1), dilation=(1, 1), groups=1
    )
    return result[0, :, 0].T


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
