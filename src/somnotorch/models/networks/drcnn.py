"""The dense recurrent convolutional network (DRCNN) of Pourbabaee et al. (arXiv 1903.04377)."""

from contextlib import nullcontext

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, max_pool2d, selu

from somnotorch.data.task import Interface
from somnotorch.models.networks.convolution import convolve, fast_layout, in_pieces
from somnotorch.runtime.devices import no_cudnn

RATE = 50
#: The four classes of a second, by the outputs that they give. Class 2 is all other sleep.
CLASS_OF = {"wake": 0, "apnea": 1, "arousal": 3}

_EPSILON = 1e-5
_MOMENTUM = 0.015
_HIDDEN, _GROWTH = 96, 24  # the channels inside a unit, and those that it adds
_POOLS = (2, 5, 5)
_DILATIONS = (1, 2, 4, 8, 16, 32, 16, 8, 4, 2, 1)
_CUDNN_STEPS = 65_535  # the longest sequence that cuDNN's LSTM takes, which is 18 hours here
_PIECE = 8000  # samples at a time on a CPU


class RunningNorm(nn.Module):
    """A batch norm that uses its running statistics in training too, because a batch is one night.

    With `across_channels`, each moment is first standardised over the channels.
    """

    mean: Tensor
    variance: Tensor

    def __init__(self, channels: int, *, across_channels: bool) -> None:
        super().__init__()
        self.across_channels = across_channels
        self.scale = nn.Parameter(torch.ones(channels))
        self.bias = nn.Parameter(torch.zeros(channels))
        self.register_buffer("mean", torch.zeros(channels))
        self.register_buffer("variance", torch.ones(channels))

    @property
    def is_affine(self) -> bool:
        """Whether the norm is only `gain_and_offset`, so that a convolution can take it over."""
        return not (self.training or self.across_channels)

    def gain_and_offset(self) -> tuple[Tensor, Tensor]:
        gain = self.scale.abs() / (self.variance.sqrt() + _EPSILON)
        return gain, self.bias - gain * self.mean

    def forward(self, x: Tensor) -> Tensor:
        if self.across_channels:
            x = x - x.mean(1, keepdim=True)
            deviation = torch.linalg.vector_norm(x, dim=1, keepdim=True) / (x.shape[1] - 1) ** 0.5
            x = x / (deviation + _EPSILON)
        if self.training:
            self._follow(x.detach().float())
        gain, offset = self.gain_and_offset()
        return torch.addcmul(offset[:, None, None], x, gain[:, None, None])

    def _follow(self, x: Tensor) -> None:
        """Move the running statistics a little towards those of this batch."""
        self.mean.lerp_(x.mean((0, 2, 3)), _MOMENTUM)
        self.variance.lerp_((x - self.mean[:, None, None]).square().mean((0, 2, 3)), _MOMENTUM)


class SeparableLayer(nn.Module):
    """A depthwise and a pointwise convolution, a norm and a SELU."""

    def __init__(
        self, inputs: int, outputs: int, kernel: int, dilation: int, *, across_channels: bool
    ) -> None:
        super().__init__()
        padding = dilation * (kernel // 2)
        self.depthwise = nn.Conv1d(inputs, inputs, kernel, 1, padding, dilation, groups=inputs)
        self.pointwise = nn.Conv1d(inputs, outputs, 1)
        self.norm = RunningNorm(outputs, across_channels=across_channels)

    def forward(self, x: Tensor) -> Tensor:
        x = convolve(x, self.depthwise)
        if not self.norm.is_affine:
            return selu(self.norm(convolve(x, self.pointwise)), inplace=True)
        gain, offset = self.norm.gain_and_offset()
        weight = self.pointwise.weight * gain[:, None, None]
        assert self.pointwise.bias is not None
        bias = self.pointwise.bias * gain + offset
        return selu(conv2d(x, fast_layout(weight), bias), inplace=True)


class DenseUnit(nn.Module):
    """Puts 24 new channels before its input, and then takes the maximum of every `pool` samples."""

    def __init__(self, channels: int, *, kernel: int, dilation: int = 1, pool: int = 1) -> None:
        super().__init__()
        self.pool = pool
        self.receptive_field = 2 * dilation * (kernel // 2)  # to each side
        across = pool == 1  # only the units at 1 Hz standardise across the channels
        self.expand = SeparableLayer(channels, _HIDDEN, kernel, dilation, across_channels=across)
        self.reduce = SeparableLayer(_HIDDEN, _GROWTH, kernel, dilation, across_channels=across)

    def forward(self, x: Tensor) -> Tensor:
        # In training the norms need the whole night, and a GPU is fastest with it.
        if self.training or not x.is_cpu:
            return self._whole(x)
        return in_pieces(self._whole, x, length=_PIECE, context=self.receptive_field)

    def _whole(self, x: Tensor) -> Tensor:
        x = torch.cat([self.reduce(self.expand(x)), x], dim=1)
        return x if self.pool == 1 else max_pool2d(x, (1, self.pool))


class Drcnn(nn.Module):
    """Maps a night ``(B, C, T)`` at 50 Hz to the logits of each output for every second.

    Three units bring the rate down to 1 Hz, eleven dilated ones follow, and then a bidirectional
    LSTM reads the whole night. It goes into a `SequenceClassifier`, after the step `DrcnnScale`.
    """

    def __init__(self, interface: Interface) -> None:
        super().__init__()
        if interface.layout.rate != RATE or interface.is_packed or interface.has_features:
            raise ValueError(f"takes the samples of all channels at {RATE} Hz")
        channels = len(interface.layout.names)
        self.units = nn.Sequential()
        for pool in _POOLS:
            self.units.append(DenseUnit(channels, kernel=51, pool=pool))
            channels += _GROWTH
        for dilation in _DILATIONS:
            self.units.append(DenseUnit(channels, kernel=25, dilation=dilation))
            channels += _GROWTH
        self.lstm = nn.LSTM(channels, 128, batch_first=True, bidirectional=True)
        self.from_lstm = nn.Linear(256, 128)
        self.past_lstm = nn.Linear(channels, 128)
        others = {o: classes for o, classes in interface.outputs.items() if o not in CLASS_OF}
        self.head = nn.Linear(128, 4) if len(others) < len(interface.outputs) else None
        self.heads = nn.ModuleDict({o: nn.Linear(128, classes) for o, classes in others.items()})

    def last_hidden_layer(self, inputs: Tensor) -> Tensor:
        """``(B, seconds, 128)``."""
        features = self.units(fast_layout(inputs))[:, :, 0].mT
        is_too_long = features.is_cuda and features.shape[1] > _CUDNN_STEPS
        with no_cudnn() if is_too_long else nullcontext():
            remembered, _ = self.lstm(features)
        return torch.tanh((self.from_lstm(remembered) + self.past_lstm(features)) / 1.41421)

    def forward(self, inputs: Tensor) -> dict[str, Tensor]:
        """Each of the paper's outputs sets its class against the other three.

        That keeps its probability. Any other output has a head of its own.
        """
        hidden = self.last_hidden_layer(inputs)
        outputs = {output: head(hidden).float().mT for output, head in self.heads.items()}
        if self.head is None:
            return outputs
        logits = self.head(hidden).float()
        for output, number in CLASS_OF.items():
            others = torch.cat([logits[..., :number], logits[..., number + 1 :]], dim=-1)
            outputs[output] = torch.stack([others.logsumexp(-1), logits[..., number]], dim=1)
        return outputs
