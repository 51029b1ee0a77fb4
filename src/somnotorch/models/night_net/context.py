"""Layers of the night network that look along time.

They take ``x`` ``(B, S, width)`` and ``present`` ``(B, S, 1)``. Missing seconds do not count, so a
night's edges, its gaps and a batch's padding are all alike.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import gelu, pad

from somnotorch.devices import no_autocast

#: The seconds of a step in which slow summaries are taken.
BLOCK = 5
_LONGEST_SHIFTED = 4  # seconds of a span up to which adding shifted copies is the fastest
_LONGEST_PRODUCT = 128  # seconds up to which a matrix product sums faster than cumsum


class SteadyDropout(nn.Dropout):
    """Drops a feature for a whole example; second by second, its neighbours would restore it."""

    def forward(self, input: Tensor) -> Tensor:
        if not self.training:
            return input
        return input * super().forward(torch.ones_like(input[:, :1]))


class Context(nn.Module):
    """A residual convolution with three taps: this second, and the means of the `span` seconds
    before and after it."""

    def __init__(self, width: int, span: int, dropout: float) -> None:
        super().__init__()
        self.span = span
        self.norm, self.dropout = nn.LayerNorm(width), SteadyDropout(dropout)
        self.mix, self.out = nn.Linear(3 * width, width), nn.Linear(width, width)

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
        self.norm, self.dropout = nn.LayerNorm(width), SteadyDropout(dropout)
        # In two dimensions, a convolution takes the features on the last axis without a copy.
        self.mix = nn.Conv2d(width, width, (1, 3), dilation=(1, span), padding=(0, span))

    def forward(self, x: Tensor, present: Tensor) -> Tensor:
        image = (self.norm(x) * present)[:, None].permute(0, 3, 1, 2)
        return x + self.dropout(gelu(self.mix(image).permute(0, 2, 3, 1)[:, 0]))


BLOCKS: dict[str, type[Context | Dilated]] = {"means": Context, "dilated": Dilated}


class Summary(nn.Module):
    """Adds what the minute on each side is like: each feature's mean, and its log deviation.

    The deviation is that of 5 s means, so it tells of changes between breaths and not within one.
    """

    _NEAR, _FAR = 2, 60
    reach = _NEAR + _FAR

    def __init__(self, width: int) -> None:
        super().__init__()
        self.mix = nn.Linear(2 * width, width)

    def forward(self, x: Tensor, present: Tensor) -> Tensor:
        near = means_around(x.float() * present, present, self._NEAR) * present
        mean, square = (means_around(v, present, self._FAR) for v in (near, near.square()))
        deviation = 0.5 * ((square - mean.square()).clamp_min(0) + 1e-3).log() + 1
        return x + self.mix(torch.cat([mean, deviation], dim=-1))


class BlockSummary(nn.Module):
    """What `Summary` adds, for all groups of channels at once and in steps of a block."""

    _FAR = 11  # blocks on each side
    reach = BLOCK * _FAR

    def __init__(self, groups: int, channel_width: int, width: int, dropout: float) -> None:
        super().__init__()
        self.dropout = SteadyDropout(dropout)
        self.mix = nn.Linear(2 * groups * channel_width, width)

    def forward(self, sums: Tensor, count: Tensor) -> Tensor:
        """Takes the `block_sums` of each group's vector, and of its presence."""
        with no_autocast(sums.device):
            count = count.float()
            near = sums.float() / count.clamp_min(1)
            ends = range(self._FAR + 1, self._FAR + 1 + near.shape[1])
            total, mean, square = (
                _sums(v.flatten(2), 2 * self._FAR + 1, ends).view_as(v)
                for v in (count, near * count, near.square() * count)
            )
            mean, square = mean / total.clamp_min(1), square / total.clamp_min(1)
        deviation = 0.5 * ((square - mean.square()).clamp_min(0) + 1e-3).log() + 1
        return self.mix(self.dropout(torch.cat([mean, deviation], -1).flatten(2)))


def block_sums(x: Tensor) -> Tensor:
    """``(B, S, ...)`` to ``(B, blocks, ...)``."""
    if lacking := -x.shape[1] % BLOCK:
        x = pad(x, (0, 0) * (x.ndim - 2) + (0, lacking))
    return x.unflatten(1, (-1, BLOCK)).sum(2)


def each_second(blocks: Tensor, seconds: int) -> Tensor:
    """``(B, blocks, width)`` to ``(B, seconds, width)``."""
    return blocks[:, :, None].expand(-1, -1, BLOCK, -1).flatten(1, 2)[:, :seconds]


def means_around(x: Tensor, present: Tensor, reach: int) -> Tensor:
    """The mean over `reach` seconds on each side. `x` is 0 where it is missing."""
    return _means(x, present, 2 * reach + 1, range(reach + 1, reach + 1 + x.shape[1]))


def sums_around(x: Tensor, reach: int) -> Tensor:
    """The sum over `reach` frames on each side. A cumsum would lose a quiet one after a burst."""
    return pad(x, (0, 0, reach, reach)).unfold(1, 2 * reach + 1, 1).sum(-1)


def _means(x: Tensor, present: Tensor, span: int, ends: range) -> Tensor:
    """The mean over the `span` seconds before each of `ends`, in full precision."""
    with no_autocast(x.device):
        return _sums(x, span, ends) * _sums(present, span, ends).clamp_min(1).reciprocal()


def _sums(x: Tensor, span: int, ends: range) -> Tensor:
    seconds = x.shape[1]
    if span <= _LONGEST_SHIFTED:
        padded = pad(x, (0, 0, span - ends.start, ends.stop - seconds - 1))
        parts = [padded[:, k : k + len(ends)] for k in range(span)]
        return sum(parts[1:], parts[0])
    if seconds > _LONGEST_PRODUCT:
        total = pad(x, (0, 0, span + 1 - ends.start, ends.stop - seconds - 1)).mT.cumsum(-1).mT
        return total[:, span:] - total[:, :-span]
    lag = torch.arange(ends.start, ends.stop, device=x.device)[:, None]
    lag = lag - torch.arange(seconds, device=x.device)
    return ((lag > 0) & (lag <= span)).to(x.dtype) @ x
