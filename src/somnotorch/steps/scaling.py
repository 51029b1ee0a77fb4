"""Robust scaling, over a rolling stretch of the night or over all of it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from somnotorch.features.filters import sliding_product
from somnotorch.recording.channel import Channel
from somnotorch.recording.resampling import SparseReader
from somnotorch.recording.units import ELECTRIC
from somnotorch.steps.base import Layout, Step
from somnotorch.steps.tensors import TensorReader, as_floats, held_in, read_tensor

_BLOCK = 10  # seconds that give one mean and one deviation
#: The blocks that are read at a time. Each page makes the host wait for a GPU, so its are larger.
_PAGE_ON_CPU, _PAGE_ON_GPU = 720, 1440
_KEPT = 2  # pages that may wait beyond a read's end
_OVERLAP = 30  # blocks before a read's end, with which the next read may begin
_SATURATION_SCALE = 3.0  # percent; a steady oximeter has no spread to divide by
_LARGEST = 50.0
#: The spread that rounding in the filters leaves in a flat stretch, as a share of its level.
_RIPPLE = {torch.float32: 1e-6, torch.float64: 1e-9}
_TYPICAL_MICROVOLTS = 20.0


@dataclass(frozen=True, kw_only=True)
class RollingScale(Step):
    """Centres and scales each channel by its rolling median level and spread over `minutes`.

    It reads lazily, so a night of any length takes little memory. Flat stretches become missing.
    With `levels`, each EEG, EOG, EMG and ECG channel gets a further row: the log of the spread
    that was divided out, missing if the unit is in doubt. The kinds in `absolute`, such as spo2,
    stay in their own units, because their level means the same in every night.
    """

    minutes: float = 18.0
    levels: bool = True
    absolute: Sequence[str] = ()

    keeps_channels_apart = True

    def __post_init__(self) -> None:
        if not self.minutes > 0:
            raise ValueError(f"minutes must be above 0, not {self.minutes}")

    def layout(self, before: Layout) -> Layout:
        pairs = zip(before.names, before.kinds, strict=True)
        added = [f"{name} level" for name, kind in pairs if self.levels and kind in ELECTRIC]
        return Layout(before.names + added, before.kinds + ["level"] * len(added), before.rate)

    def sources(self, rows: set[str]) -> set[str]:
        return {row.removesuffix(" level") for row in rows}

    def __call__(self, channels: list[Channel], device: torch.device) -> list[Channel]:
        half_width = round(self.minutes * 30 / _BLOCK)
        scalers = [_Scaler(channel, half_width, device) for channel in channels]
        levels = [
            replace(c, kind="level", reader=_Level(s), fault=c.fault or c.doubt)
            for c, s in zip(channels, scalers, strict=True)
            if self.levels and c.kind in ELECTRIC
        ]
        scaled = [
            c if c.kind in self.absolute else replace(c, reader=TensorReader(s.scaled))
            for c, s in zip(channels, scalers, strict=True)
        ]
        return scaled + levels


@dataclass(frozen=True, kw_only=True)
class RobustScale(Step):
    """Gives each channel a median of 0 and an interquartile range of 1, and clips it at `clip`."""

    clip: float = 20.0

    def __call__(self, channels: list[Channel], device: torch.device) -> list[Channel]:
        return [held_in(channel, self._scaled(channel, device)) for channel in channels]

    def _scaled(self, channel: Channel, device: torch.device) -> Tensor:
        values = read_tensor(channel, 0, channel.length, device).double()
        if len(known := values[values.isfinite()]):
            low, middle, high = _quartiles(known)
            values = ((values - middle) / (high - low or 1)).clamp_(-self.clip, self.clip)
        return values.float()


@dataclass(frozen=True, kw_only=True)
class RemoveMedian(Step):
    """Subtracts each channel's median over the night, for a network that reads microvolts.

    An EEG is refused unless it has a unit in which its amplitude is plausible.
    """

    amplitudes = MappingProxyType({"eeg": (2.0, 80.0)})

    def __call__(self, channels: list[Channel], device: torch.device) -> list[Channel]:
        return [held_in(channel, self._centred(channel, device)) for channel in channels]

    def _centred(self, channel: Channel, device: torch.device) -> Tensor:
        values = read_tensor(channel, 0, channel.length, device).float()
        known = values[values.isfinite()]
        return values - _quartiles(known)[1] if len(known) else values


def _quartiles(values: Tensor) -> list[float]:
    if values.is_cpu:  # NumPy selects, which is several times faster than sorting
        return np.quantile(values.numpy(), [0.25, 0.5, 0.75]).tolist()
    ordered, places = values.sort().values, [(len(values) - 1) * k / 4 for k in (1, 2, 3)]
    return [float(ordered[int(p)].lerp(ordered[math.ceil(p)], p % 1)) for p in places]


class _Scaler:
    """Reads a channel page by page, a little ahead of what is asked for, and so only once."""

    def __init__(self, channel: Channel, half_width: int, device: torch.device) -> None:
        self.channel, self.device = channel, device
        self.half_width = half_width  # in blocks on each side
        self.page = _PAGE_ON_CPU if device.type == "cpu" else _PAGE_ON_GPU
        self.size = round(_BLOCK * channel.rate)
        self.count = -(-channel.length // self.size)
        #: Each block's mean and spread, NaN if it is flat; known up to `_done`.
        self._moments, self._done = np.full((2, self.count), np.nan), 0
        #: Their rolling medians, where those have been asked for.
        self._rolling = np.full((2, self.count), np.nan)
        self._pages: dict[int, Tensor] = {}

    def _page(self, number: int) -> Tensor:
        """``(blocks, size)``."""
        if number not in self._pages:
            first, last = number * self.page, min((number + 1) * self.page, self.count)
            values = read_tensor(self.channel, first * self.size, last * self.size, self.device)
            self._pages[number] = as_floats(values).view(-1, self.size)
        return self._pages[number]

    def _advance(self, wanted: int) -> None:
        """Take the next page's moments. It is kept if it comes soon after the block `wanted`."""
        number = self._done // self.page
        blocks = self._page(number)
        if number > (wanted + self.half_width) // self.page + _KEPT:
            del self._pages[number]
        means = blocks.mean(1, keepdim=True)
        spreads = (blocks - means).norm(dim=1) / self.size**0.5
        if not means.is_cpu or means.isnan().any():  # asking would stall a GPU
            means = blocks.nanmean(1, keepdim=True)
            spreads = (blocks - means).square_().nanmean(1).sqrt()
        moments = torch.stack([means[:, 0], spreads]).cpu().numpy()
        if self.channel.kind == "spo2":
            moments[1] = _SATURATION_SCALE
        alive = moments[1] > _RIPPLE[blocks.dtype] * np.abs(moments[0])
        self._moments[:, self._done :][:, : len(blocks)] = np.where(alive, moments, np.nan)
        self._done += len(blocks)

    def knots(self, first: int, last: int) -> np.ndarray:
        """The centre and the spread ``(2, blocks, 3)`` at each block's start, middle and end.

        They are linear between the live blocks' middles, so these give all samples.
        """
        alive = np.isfinite(self._moments[0, : self._done])
        while (
            self._done < self.count and not alive[last : max(self._done - self.half_width, 0)].any()
        ):
            self._advance(last)
            alive = np.isfinite(self._moments[0, : self._done])
        live = np.flatnonzero(alive)
        near = live[max(np.searchsorted(live, first) - 1, 0) : np.searchsorted(live, last) + 1]
        if not len(near):
            return np.full((2, last - first, 3), np.nan)
        if len(new := near[np.isnan(self._rolling[0, near])]):
            self._rolling[:, new] = self._medians(new, live)
        places = np.arange(first, last)[:, None] + [0, 0.5, 1]
        knots = np.array([np.interp(places, near + 0.5, row) for row in self._rolling[:, near]])
        knots[:, ~alive[first:last]] = np.nan
        return knots

    def _medians(self, blocks: np.ndarray, live: np.ndarray) -> np.ndarray:
        """The median moments ``(2, blocks)`` of the `live` blocks around each of `blocks`."""
        half = self.half_width
        padded = np.full((2, self.count + 2 * half), np.inf)  # which sorts last
        padded[:, live + half] = self._moments[:, live]
        windows = sliding_window_view(padded, 2 * half + 1, axis=1)[:, blocks]
        windows.sort()
        count = np.searchsorted(live, blocks + half, "right") - np.searchsorted(live, blocks - half)
        each = np.arange(len(blocks))
        return (windows[:, each, (count - 1) // 2] + windows[:, each, count // 2]) / 2

    def tents(self, places: np.ndarray) -> np.ndarray:
        """The weights ``(3, N)`` of a block's knots at some of its samples."""
        return (1 - np.abs(2 * places / self.size - np.arange(3)[:, None])).clip(0)

    def scaled(self, start: int, stop: int) -> Tensor:
        """The samples from `start` to `stop`, less their centre and divided by their spread."""
        first, last = start // self.size, -(-stop // self.size)
        self._forget_pages_before(first)
        knots = torch.from_numpy(self.knots(first, last))
        knots = knots.to(self._page(first // self.page))
        tents = torch.from_numpy(self.tents(np.arange(self.size))).to(knots)
        # ``knots @ tents`` would round differently in a short read than in a long one.
        centres, spreads = (sliding_product(row.flatten(), tents, len(tents)) for row in knots)
        pages = list(self._blocks(first, last))
        for page, row in zip(pages, centres.split([len(page) for page in pages]), strict=True):
            torch.sub(page, row, out=row)
        result = centres.div_(spreads).clamp_(-_LARGEST, _LARGEST)
        self._forget_pages_before(last - _OVERLAP)
        return result.reshape(-1)[start % self.size :][: stop - start]

    def _blocks(self, first: int, last: int) -> Iterator[Tensor]:
        """The blocks from `first` to `last`, those of one page at a time."""
        for number in range(first // self.page, -(-last // self.page)):
            origin = number * self.page
            yield self._page(number)[max(first - origin, 0) : last - origin]

    def _forget_pages_before(self, block: int) -> None:
        self._pages = {k: page for k, page in self._pages.items() if k >= block // self.page}


@dataclass(frozen=True)
class _Level(SparseReader):
    scaler: _Scaler

    def at(self, index: np.ndarray) -> np.ndarray:
        blocks, places = np.divmod(index, self.scaler.size)
        knots = self.scaler.knots(blocks[0], blocks[-1] + 1)[1, blocks - blocks[0]]
        return np.log((knots * self.scaler.tents(places).T).sum(axis=1) / _TYPICAL_MICROVOLTS)
