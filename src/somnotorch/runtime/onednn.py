"""Products of matrices through oneDNN, the library with which torch runs convolutions on a CPU.

torch's own products use Intel's MKL, which takes twice as long on an AMD processor.
"""

import torch
from torch import Tensor, nn

_MIN_ROWS = 2048  # for fewer, preparing the faster product takes longer than it saves


def can_take(values: Tensor) -> bool:
    """Whether this torch has oneDNN, and `values` are of the kind that it computes."""
    has_onednn = torch.backends.mkldnn.is_available() and torch.backends.mkldnn.enabled
    return bool(has_onednn) and values.is_cpu and values.dtype == torch.float32


def convolve(rows: Tensor, kernel: Tensor, bias: Tensor | None = None) -> Tensor:
    """Slide a `kernel` ``(outputs, inputs, span)`` along `rows` ``(N, inputs)``, without padding.

    The result is ``(N - span + 1, outputs)``. ``conv1d`` would choose another library for few rows
    or a span of 1, and a row's rounding would then depend on how many others there are.
    """
    image = rows[None, None].permute(0, 3, 1, 2)  # one pixel high, with the inputs as channels
    result = torch.mkldnn_convolution(
        image, kernel[:, :, None], bias, padding=(0, 0), stride=(1, 1), dilation=(1, 1), groups=1
    )
    return result[0, :, 0].T


class Linear(nn.Linear):
    """``nn.Linear``, with a faster product for scoring long stretches on a CPU."""

    def forward(self, input: Tensor) -> Tensor:
        if not _is_plain_scoring() or not can_take(input):
            return super().forward(input)
        rows = input.reshape(-1, self.in_features)
        if len(rows) < _MIN_ROWS:
            return super().forward(input)
        result = convolve(rows, self.weight[:, :, None], self.bias)
        return result.unflatten(0, input.shape[:-1])


def _is_plain_scoring() -> bool:
    """Whether there are no gradients, no mixed precision, and no graph that is being traced."""
    is_traced = torch.compiler.is_compiling() or torch.jit.is_tracing()
    return not (is_traced or torch.is_grad_enabled() or torch.is_autocast_enabled("cpu"))
