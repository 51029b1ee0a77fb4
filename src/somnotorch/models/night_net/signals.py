"""A batch of chunks, taken apart by kind of channel."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from somnotorch.data.interface import Interface


class Signals(NamedTuple):
    """One kind's channels: `samples` ``(B, C, T)`` at its rate, and `levels` ``(B, C, S)``.

    Behind `Bands`, a second's measures stand for its samples.
    """

    samples: Tensor
    levels: Tensor

    @property
    def rate(self) -> int:
        return self.samples.shape[-1] // self.levels.shape[-1]

    @property
    def present(self) -> Tensor:
        """1 for each second ``(B, C, S)`` that is there, and 0 for each that is missing."""
        return self.samples[..., self.rate // 2 :: self.rate].isfinite().float()


class ChannelRows:
    """Knows in which rows of a window each channel and its level lie.

    Attributes
    ----------
    names, kinds : list of str
        Of the channels, without their levels.
    members : dict
        The numbers of each kind's channels.
    """

    def __init__(self, interface: Interface) -> None:
        all_names, all_kinds, _ = interface.layout
        self.kinds = [kind for kind in all_kinds if kind != "level"]
        self.names = all_names[: len(self.kinds)]
        self.members: dict[str, list[int]] = {}
        for number, kind in enumerate(self.kinds):
            self.members.setdefault(kind, []).append(number)
        self._levels = {
            number: all_names.index(f"{name} level")
            for number, name in enumerate(self.names)
            if f"{name} level" in all_names
        }
        self._is_packed = interface.is_packed
        self._heights = interface.rows_per_channel
        self._firsts = np.cumsum([0, *self._heights]).tolist()

    def unpack(self, windows: Tensor, stride: int) -> dict[str, Signals]:
        """A batch ``(B, rows, columns)`` by kind, padded to a multiple of `stride` seconds."""
        columns_per_second = 1 if self._is_packed else self._heights[0]
        if lacking := -windows.shape[-1] % (stride * columns_per_second):
            windows = pad(windows, (0, lacking), value=torch.nan)
        signals = {}
        for kind, numbers in self.members.items():
            samples = torch.stack([self._by_second(windows, number) for number in numbers], 1)
            levels = torch.stack([self._level(windows, number) for number in numbers], 1)
            signals[kind] = Signals(samples.flatten(2), levels)
        return signals

    def _by_second(self, windows: Tensor, number: int) -> Tensor:
        """One channel as ``(B, seconds, rate)``."""
        if self._is_packed:
            return windows[:, self._firsts[number] : self._firsts[number + 1]].mT
        return windows[:, number].unflatten(-1, (-1, self._heights[number]))

    def _level(self, windows: Tensor, number: int) -> Tensor:
        """A channel's level in the middle of each second, or NaN if it has none."""
        if number not in self._levels:
            return torch.full_like(self._by_second(windows, number)[..., 0], torch.nan)
        level = self._levels[number]
        return self._by_second(windows, level)[..., self._heights[level] // 2]
