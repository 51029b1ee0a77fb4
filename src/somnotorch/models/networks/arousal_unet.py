"""The U-Net that psgscoring finds arousals with (Rombaut et al., after Ehrlich et al. 2024)."""

from collections.abc import Callable
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate, max_pool2d, pad

from somnotorch.data.task import Interface
from somnotorch.models.networks.convolution import convolve, fast_layout, in_pieces

RATE = 50

_KERNEL = 21
_WIDTHS = (16, 32, 64, 128, 256)
_POOLS = (2, 4, 4, 4)
_STRIDE = 128  # the samples in one step of the lowest level
_RECEPTIVE_FIELD = 37 * _STRIDE  # samples to each side
_PIECE = 1024 * _STRIDE  # samples at a time, which is 44 minutes


class Block(nn.Module):
    """Two convolutions, each with a ReLU."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.first = nn.Conv1d(inputs, outputs, _KERNEL, padding=_KERNEL // 2)
        self.second = nn.Conv1d(outputs, outputs, _KERNEL, padding=_KERNEL // 2)
        # The published weights have their batch norms folded in, so the network has none. This
        # initialisation keeps the signal's size through all the layers without them.
        for conv in (self.first, self.second):
            nn.init.kaiming_uniform_(conv.weight, nonlinearity="relu")

    def forward(self, x: Tensor) -> Tensor:
        return convolve(convolve(x, self.first).relu_(), self.second).relu_()


class ArousalUnet(nn.Module):
    """Maps ``(B, C, T)`` at 50 Hz to the logits ``(B, 2, T)`` of an event at every sample.

    It goes into a `SequenceClassifier` with a step of 0.02 s, after the step `UnetScale`.
    """

    channel_weights = ("down.0.first.weight",)

    def __init__(self, interface: Interface) -> None:
        super().__init__()
        if interface.layout.rate != RATE or interface.is_packed or interface.has_features:
            raise ValueError(f"takes the samples of all channels at {RATE} Hz")
        if list(interface.outputs.values()) != [2]:
            raise ValueError("gives one output, which must be a kind of event")
        channels = len(interface.layout.names)
        self.down = nn.ModuleList(Block(a, b) for a, b in pairwise((channels, *_WIDTHS)))
        self.up = nn.ModuleList(Block(a + b, b) for a, b in pairwise(reversed(_WIDTHS)))
        self.head = nn.Conv1d(_WIDTHS[0], 1, 1)

    def forward(self, inputs: Tensor) -> Tensor:
        logit = self._in_pieces(lambda x: convolve(self._decode(x), self.head), inputs)
        return torch.cat([torch.zeros_like(logit), logit], dim=1)

    def last_hidden_layer(self, inputs: Tensor) -> Tensor:
        """``(B, T, 16)``."""
        return self._in_pieces(self._decode, inputs).mT

    @staticmethod
    def _in_pieces(layers: Callable[[Tensor], Tensor], inputs: Tensor) -> Tensor:
        length = inputs.shape[-1]
        x = fast_layout(pad(inputs, (0, -length % _STRIDE)))
        return in_pieces(layers, x, length=_PIECE, context=_RECEPTIVE_FIELD)[:, :, 0, :length]

    def _decode(self, x: Tensor) -> Tensor:
        first, *lower = self.down
        x = first(x)
        skips = []
        for block, pool in zip(lower, _POOLS, strict=True):
            skips.append(x)
            x = block(max_pool2d(x, (1, pool)))
        for block in self.up:
            skip = skips.pop()
            below = interpolate(x, skip.shape[2:], mode="bilinear", align_corners=False)
            x = block(torch.cat([skip, below], dim=1))
        return x
