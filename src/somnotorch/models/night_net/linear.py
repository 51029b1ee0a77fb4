"""The night network's linear layer."""

import torch
from torch import Tensor, nn

from somnotorch.runtime import onednn

_MIN_ROWS = 2048  # for fewer, preparing the faster product takes longer than it saves


class Linear(nn.Linear):
    """``nn.Linear``, with a faster product for scoring long stretches on a CPU."""

    def forward(self, input: Tensor) -> Tensor:
        if not _is_plain_scoring() or not onednn.can_take(input):
            return super().forward(input)
        rows = input.reshape(-1, self.in_features)
        if len(rows) < _MIN_ROWS:
            return super().forward(input)
        result = onednn.convolve(rows, self.weight[:, :, None], self.bias)
        return result.unflatten(0, input.shape[:-1])


def _is_plain_scoring() -> bool:
    """Whether there are no gradients, no mixed precision, and no graph that is being traced."""
    is_traced = torch.compiler.is_compiling() or torch.jit.is_tracing()
    return not (is_traced or torch.is_grad_enabled() or torch.is_autocast_enabled("cpu"))
