"""Running convolutions over a night in pieces that stay in the processor's cache.

The tensors here are ``(B, C, 1, T)``, so that the channels can lie last in memory. A CPU's
convolutions are several times as fast on those. A GPU's depthwise ones are nine times as slow.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn


def _memory_format(x: Tensor) -> torch.memory_format:
    return torch.channels_last if x.is_cpu else torch.contiguous_format


def fast_layout(x: Tensor) -> Tensor:
    """Turn ``(B, C, T)`` into this module's layout. It also suits a convolution's weights."""
    return x[:, :, None].contiguous(memory_format=_memory_format(x))


def convolve(x: Tensor, conv: nn.Conv1d) -> Tensor:
    """Apply a convolution that keeps the length."""
    padding, dilation = int(conv.padding[0]), conv.dilation[0]
    weight = fast_layout(conv.weight)
    if dilation > 1:  # left to pad, a dilated convolution falls back to code 25 times as slow
        x, padding = nn.functional.pad(x, (padding, padding)), 0
    return nn.functional.conv2d(
        x, weight, conv.bias, padding=(0, padding), dilation=(1, dilation), groups=conv.groups
    )


def in_pieces(
    layers: Callable[[Tensor], Tensor], x: Tensor, *, length: int, context: int
) -> Tensor:
    """What ``layers(x)`` gives, computed for `length` samples at a time.

    The result is exact if `layers` look no further than `context` samples to each side. Where they
    pool, both numbers must be multiples of the pooling, and so must the length of `x`.
    """
    total = x.shape[-1]
    if total <= length + 2 * context:
        return layers(x)
    for start in range(0, total, length):
        first, last = max(start - context, 0), min(start + length + context, total)
        piece = layers(x[..., first:last].contiguous(memory_format=_memory_format(x)))
        pooling = (last - first) // piece.shape[-1]
        if start == 0:  # filling one tensor takes half the memory of joining many
            shape = (*piece.shape[:-1], total // pooling)
            result = torch.empty(
                shape, dtype=piece.dtype, device=x.device, memory_format=_memory_format(x)
            )
        core = piece[..., (start - first) // pooling :][..., : length // pooling]
        result[..., start // pooling : (start + length) // pooling] = core
    return result
