"""SomnoNet (Guo and Sun 2026): sleep stages from one EEG in microvolts."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, pad, relu6
from torch.nn.utils import fuse_conv_bn_weights

from somnotorch.data.task import Interface
from somnotorch.models.networks.convolution import fast_layout
from somnotorch.runtime.parallel import map_on_cores

RATE = 125

_EPOCH = 30 * RATE
#: An epoch is cut into 39 pieces of 187 samples, which overlap by half.
_PIECES, _PIECE_LENGTH, _PIECE_HOP = 39, 187, 93
_DILATIONS = (1, 3, 5)
#: The pieces that are encoded at a time. A CPU's stay in its cache.
_PIECES_ON_CPU, _PIECES_ON_GPU = 128, 8192
#: The first GRU reads a long night in segments of so many epochs, which run side by side.
_SEGMENT, _SEGMENT_CONTEXT = 24, 2

Layer = Callable[[Tensor], Tensor]


class NormedConv(nn.Module):
    """A convolution without a bias, and its batch norm."""

    def __init__(
        self, inputs: int, outputs: int, kernel: int, *, stride: int = 1, dilation: int = 1
    ) -> None:
        super().__init__()
        padding = dilation * (kernel // 2)
        self.conv = nn.Conv1d(inputs, outputs, kernel, stride, padding, dilation, bias=False)
        self.norm = nn.BatchNorm1d(outputs)

    def forward(self, x: Tensor) -> Tensor:
        return self.norm(self.conv(x))

    def folded(self) -> Layer:
        """The same as one convolution of tensors in `fast_layout`, with the norm's statistics."""
        conv, norm = self.conv, self.norm
        assert norm.running_mean is not None and norm.running_var is not None
        weight, bias = fuse_conv_bn_weights(
            conv.weight, None, norm.running_mean, norm.running_var, norm.eps, norm.weight, norm.bias
        )
        return partial(
            conv2d,
            weight=fast_layout(weight),
            bias=bias,
            stride=(1, conv.stride[0]),
            padding=(0, int(conv.padding[0])),
            dilation=(1, conv.dilation[0]),
        )


class Block(nn.Module):
    """A shortcut, and three branches of two convolutions each, which differ in their dilation."""

    def __init__(self, inputs: int, outputs: int, stride: int) -> None:
        super().__init__()
        self.first = nn.ModuleList(
            NormedConv(inputs, outputs, 3, stride=stride, dilation=d) for d in _DILATIONS
        )
        self.second = nn.ModuleList(NormedConv(outputs, outputs, 3, dilation=d) for d in _DILATIONS)
        self.shortcut = NormedConv(inputs, outputs, 1, stride=stride) if stride > 1 else None

    def forward(self, x: Tensor) -> Tensor:
        total = x if self.shortcut is None else self.shortcut(x)
        for first, second in zip(self.first, self.second, strict=True):
            total = total + second(relu6(first(x)))
        return relu6(total)

    def folded(self) -> Layer:
        """`forward` for scoring: with the norms folded in, and working in place."""
        shortcut = None if self.shortcut is None else self.shortcut.folded()
        pairs: list = list(zip(self.first, self.second, strict=True))
        branches = [(first.folded(), second.folded()) for first, second in pairs]

        def forward(x: Tensor) -> Tensor:
            total = x if shortcut is None else shortcut(x)
            for first, second in branches:
                total = second(relu6(first(x), inplace=True)).add_(total)
            return relu6(total, inplace=True)

        return forward


class SomnoNet(nn.Module):
    """Maps one EEG ``(B, 1, T)`` at 125 Hz to the logits ``(B, classes, epochs)``.

    Convolutions encode each piece of 1.5 s. One GRU reads the pieces of many epochs both ways, and
    a second those of each epoch. It goes into a `SequenceClassifier` with a step of 30 s, after
    the step `RemoveMedian`.
    """

    def __init__(self, interface: Interface) -> None:
        super().__init__()
        is_samples = not (interface.is_packed or interface.has_features)
        if interface.layout.rate != RATE or len(interface.layout.names) != 1 or not is_samples:
            raise ValueError(f"takes the samples of one channel at {RATE} Hz")
        self.blocks = nn.Sequential(Block(1, 16, 1), Block(16, 32, 2), Block(32, 64, 2))
        self.across_epochs = nn.GRU(64, 64, num_layers=5, batch_first=True, bidirectional=True)
        self.narrow = nn.Linear(128, 32)
        self.narrow_norm = nn.BatchNorm1d(32)
        self.within_epoch = nn.GRU(32, 32, batch_first=True)
        # The norm's features are the pieces' places in their epoch, and not the classes.
        self.head = nn.Sequential(nn.Linear(32, interface.classes), nn.BatchNorm1d(_PIECES))

    def forward(self, inputs: Tensor) -> Tensor:
        logits = self.head(self._hidden(inputs)).mean(1)
        return logits.unflatten(0, (len(inputs), -1)).mT

    def last_hidden_layer(self, inputs: Tensor) -> Tensor:
        """``(B, epochs, 32)``: the mean over each epoch's pieces."""
        return self._hidden(inputs).mean(1).unflatten(0, (len(inputs), -1))

    def _hidden(self, inputs: Tensor) -> Tensor:
        """``(B · epochs, pieces, 32)``."""
        epochs = pad(inputs, (0, -inputs.shape[-1] % _EPOCH)).reshape(-1, _EPOCH)
        pieces = epochs.unfold(1, _PIECE_LENGTH, _PIECE_HOP).reshape(-1, 1, _PIECE_LENGTH)
        vectors = self._encode(pieces).unflatten(0, (len(inputs), -1))
        x = self.narrow_norm(self.narrow(self._across_epochs(vectors)).flatten(0, 1))
        return self.within_epoch(x.unflatten(0, (-1, _PIECES)))[0]

    def _encode(self, pieces: Tensor) -> Tensor:
        """One vector ``(N, 64)`` for each piece."""
        is_traced = torch.compiler.is_compiling() or torch.jit.is_tracing()
        if self.training or torch.is_grad_enabled() or is_traced:
            return self.blocks(pieces).mean(-1)
        blocks = [block.folded() for block in self.blocks if isinstance(block, Block)]

        def encode(some: Tensor) -> Tensor:
            x = fast_layout(some.float())
            for block in blocks:
                x = block(x)
            return x.mean((2, 3))

        batches = pieces.split(_PIECES_ON_CPU if pieces.is_cpu else _PIECES_ON_GPU)
        return torch.cat(map_on_cores(encode, batches, pieces.device))

    def _across_epochs(self, vectors: Tensor) -> Tensor:
        """The first GRU. Step by step over a whole night, it would take longer than all else."""
        core, context = _SEGMENT * _PIECES, _SEGMENT_CONTEXT * _PIECES
        total, length = vectors.shape[1], core + 2 * context
        if total <= length:
            return self.across_epochs(vectors)[0]
        onsets = range(0, total, core)
        starts = [min(max(onset - context, 0), total - length) for onset in onsets]
        segments = torch.cat([vectors[:, start : start + length] for start in starts])
        results = self.across_epochs(segments)[0].split(len(vectors))
        parts = zip(results, onsets, starts, strict=True)
        return torch.cat([x[:, onset - start :][:, :core] for x, onset, start in parts], dim=1)
