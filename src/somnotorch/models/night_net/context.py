"""Layers of the night network that look along time.

They take ``x`` ``(B, S, width)`` and ``present`` ``(B, S, 1)``. Missing seconds do not count, so a
night's edges, its gaps and a batch's padding are all alike.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.functional import gelu, pad

from somnotorch.runtime.devices import no_autocast
from somnotorch.runtime.onednn import Linear

#: The frames that make one coarse frame, in which slow context is taken.
COARSE = 5
_LONGEST_SHIFTED = 4  # seconds of a span up to which adding shifted copies is the fastest
_LONGEST_PRODUCT = 128  # seconds up to which a matrix product sums faster than cumsum


class LockedDropout(nn.Dropout):
    """Drops a feature for a whole example; second by second, its neighbours would restore it."""

    def forward(self, input: Tensor) -> Tensor:
        if not self.training:
            return input
        return input * super().forward(torch.ones_like(input[:, :1]))


class Context(nn.Module):
    """A residual convolution of a frame, and of the means of `span` frames on each side."""

    def __init__(self, width: int, span: int, dropout: float) -> None:
        super().__init__()
        self.span = span
        self.norm, self.dropout = nn.LayerNorm(width), LockedDropout(dropout)
        self.mix, self.out = Linear(3 * width, width), Linear(width, width)

    def forward(self, x: Tensor, present: Tensor) -> Tensor:
        now, seconds = self.norm(x).float() * present, x.shape[1]
        span = min(self.span, seconds)
        means = _means(now, present, span, range(seconds + span + 1))
        taps = torch.cat([means[:, :seconds], now, means[:, span + 1 :]], dim=-1)
        return x + self.out(self.dropout(gelu(self.mix(taps))))


class Dilated(nn.Module):
    """A residual convolution with three taps, `span` frames apart. It keeps timing sharp."""

    def __init__(self, width: int, span: int, dropout: float) -> None:
        super().__init__()
        self.span = span
        self.norm, self.dropout = nn.LayerNorm(width), LockedDropout(dropout)
        # In two dimensions, a convolution takes the features on the last axis without a copy.
        self.mix = nn.Conv2d(width, width, (1, 3), dilation=(1, span), padding=(0, span))

    def forward(self, x: Tensor, present: Tensor) -> Tensor:
        image = (self.norm(x) * present)[:, None].permute(0, 3, 1, 2)
        return x + self.dropout(gelu(self.mix(image).permute(0, 2, 3, 1)[:, 0]))


BLOCKS: dict[str, type[Context | Dilated]] = {"means": Context, "dilated": Dilated}


class CoarseSummary(nn.Module):
    """Tells what the minute on each side is like: each feature's mean, and its log deviation.

    It works on coarse frames, so the deviation tells of changes between breaths, not within one.
    """

    _SPAN = 11  # coarse frames on each side
    #: The frames on each side that can change its result.
    receptive_field = COARSE * _SPAN

    def __init__(self, groups: int, channel_width: int, width: int, dropout: float) -> None:
        super().__init__()
        self.dropout = LockedDropout(dropout)
        self.mix = Linear(2 * groups * channel_width, width)

    def forward(self, sums: Tensor, count: Tensor) -> Tensor:
        """Takes the `coarse_sums` of each group's vector, and of its presence."""
        return self.mix(self.dropout(self.statistics(sums, count).flatten(2)))

    def statistics(self, sums: Tensor, count: Tensor) -> Tensor:
        """Each group's means and log deviations: ``(B, coarse frames, groups, 2 · width)``."""
        with no_autocast(sums.device):
            count = count.float()
            near = sums.float() / count.clamp_min(1)
            total = self._sums_around(count).clamp_min(1)
            mean = self._sums_around(near * count) / total
            mean_square = self._sums_around(near.square() * count) / total
        return torch.cat([mean, log_deviation(mean, mean_square)], -1)

    def _sums_around(self, values: Tensor) -> Tensor:
        ends = range(self._SPAN + 1, self._SPAN + 1 + values.shape[1])
        return _sums(values.flatten(2), 2 * self._SPAN + 1, ends).view_as(values)


def log_deviation(mean: Tensor, mean_square: Tensor) -> Tensor:
    """The log of the standard deviation, shifted to lie near 0."""
    return 0.5 * ((mean_square - mean.square()).clamp_min(0) + 1e-3).log() + 1


def coarse_sums(x: Tensor) -> Tensor:
    """``(B, frames, ...)`` to ``(B, coarse frames, ...)``."""
    if lacking := -x.shape[1] % COARSE:
        x = pad(x, (0, 0) * (x.ndim - 2) + (0, lacking))
    return x.unflatten(1, (-1, COARSE)).sum(2)


def each_frame(coarse: Tensor, frames: int) -> Tensor:
    """``(B, coarse frames, width)`` to ``(B, frames, width)``."""
    return coarse[:, :, None].expand(-1, -1, COARSE, -1).flatten(1, 2)[:, :frames]


def means_around(x: Tensor, present: Tensor, span: int) -> Tensor:
    """The mean over `span` seconds on each side. `x` is 0 where it is missing."""
    return _means(x, present, 2 * span + 1, range(span + 1, span + 1 + x.shape[1]))


def sums_around(x: Tensor, span: int) -> Tensor:
    """The sum over `span` frames on each side. A cumsum would lose a quiet one after a burst."""
    return _combine_runs(torch.add, pad(x, (0, 0, span, span)), 2 * span + 1)


def maxima_around(x: Tensor, span: int, outside: float) -> Tensor:
    """The maximum over `span` frames on each side. Beyond its ends, `x` counts as `outside`."""
    return _combine_runs(torch.maximum, pad(x, (0, 0, span, span), value=outside), 2 * span + 1)


def _combine_runs(combine: Callable[[Tensor, Tensor], Tensor], x: Tensor, length: int) -> Tensor:
    """Combine each run of `length` frames: ``(N, F, values) -> (N, F - length + 1, values)``.

    A run is made of its two halves, so a sum is rounded alike wherever it lies. torch's own sum
    rounds differently near a tensor's end, so a cached night would not equal an uncached one.
    """
    if length == 1:
        return x
    half = length // 2
    halves = _combine_runs(combine, x, half)
    runs = combine(halves[:, :-half], halves[:, half:])
    if length % 2:
        runs = combine(runs[:, :-1], x[:, length - 1 :])
    return runs


def _means(x: Tensor, present: Tensor, span: int, ends: range) -> Tensor:
    """The mean over the `span` seconds before each of `ends`, in full precision."""
    with no_autocast(x.device):
        return _sums(x, span, ends) * _sums(present, span, ends).clamp_min(1).reciprocal()


def _sums(x: Tensor, span: int, ends: range) -> Tensor:
    """The sum over the `span` seconds before each of `ends`, in whichever way is the fastest."""
    seconds = x.shape[1]
    if span <= _LONGEST_SHIFTED:
        padded = pad(x, (0, 0, span - ends.start, ends.stop - seconds - 1))
        shifted = [padded[:, k : k + len(ends)] for k in range(span)]
        return sum(shifted[1:], shifted[0])
    if seconds > _LONGEST_PRODUCT:
        total = pad(x, (0, 0, span + 1 - ends.start, ends.stop - seconds - 1)).mT.cumsum(-1).mT
        return total[:, span:] - total[:, :-span]
    lag = torch.arange(ends.start, ends.stop, device=x.device)[:, None]
    lag = lag - torch.arange(seconds, device=x.device)
    return ((lag > 0) & (lag <= span)).to(x.dtype) @ x
