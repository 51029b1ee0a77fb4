"""Robust scaling, over a rolling stretch of the night or over all of it."""

import functools
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view

from somnotorch.recording.channel import Channel, array_channel
from somnotorch.recording.units import ELECTRIC
from somnotorch.steps.base import Layout, Step

_BLOCK = 10  # seconds that give one mean and one deviation
_SATURATION_SCALE = 3.0  # percent; a steady oximeter has no spread to divide by
_LARGEST = 50.0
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
        scalers = [_Scaler(channel, round(self.minutes * 30 / _BLOCK)) for channel in channels]
        levels = [
            replace(
                s.channel, kind="level", reader=s.level, fault=s.channel.fault or s.channel.doubt
            )
            for s in scalers
            if self.levels and s.channel.kind in ELECTRIC
        ]
        scaled = [
            s.channel if s.channel.kind in self.absolute else replace(s.channel, reader=s.scaled)
            for s in scalers
        ]
        return scaled + levels


@dataclass(frozen=True, kw_only=True)
class RobustScale(Step):
    """Gives each channel a median of 0 and an interquartile range of 1, and clips it at `clip`."""

    clip: float = 20.0

    def __call__(self, channels: list[Channel], device: torch.device) -> list[Channel]:
        return [replace(channel, reader=self._scaled(channel).reader) for channel in channels]

    def _scaled(self, channel: Channel) -> Channel:
        values = channel.read()
        if np.isfinite(values).any():
            low, middle, high = np.nanquantile(values, [0.25, 0.5, 0.75])
            values = ((values - middle) / (high - low or 1)).clip(-self.clip, self.clip)
        return array_channel("", values.astype(np.float32), channel.rate, "")


@dataclass
class _Scaler:
    channel: Channel
    reach: int  # blocks on each side

    @property
    def size(self) -> int:
        return round(_BLOCK * self.channel.rate)

    @functools.cached_property
    def _statistics(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each block's rolling centre and spread, and whether it is alive."""
        step, end = 360 * self.size, -(-self.channel.length // self.size) * self.size
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # all-NaN blocks
            parts = []
            for start in range(0, end, step):
                blocks = self.channel.read(start, min(start + step, end)).reshape(-1, self.size)
                parts.append([np.nanmean(blocks, axis=1), np.nanstd(blocks, axis=1)])
            means, spreads = np.concatenate(parts, axis=1)
            if self.channel.kind == "spo2":
                spreads = np.where(np.isnan(means), np.nan, _SATURATION_SCALE)
            alive = spreads > 1e-9 * np.abs(means)
            centre, spread = (self._rolling(np.where(alive, v, np.nan)) for v in (means, spreads))
        return centre, spread, alive

    def _rolling(self, values: np.ndarray) -> np.ndarray:
        padded = np.pad(values, self.reach, constant_values=np.nan)
        windows = sliding_window_view(padded, 2 * self.reach + 1)
        medians = []
        for start in range(0, len(windows), 4096):
            ordered = np.sort(windows[start : start + 4096], axis=1)  # NaN goes last
            count = np.isfinite(ordered).sum(axis=1, keepdims=True)
            middle = np.take_along_axis(ordered, np.hstack([(count - 1) // 2, count // 2]), axis=1)
            medians.append(middle.mean(axis=1))
        return np.concatenate(medians)

    def _at(self, start: int, stop: int, which: int) -> np.ndarray:
        """The centre or the spread at each sample: linear between the live blocks' middles."""
        alive, size = self._statistics[2], self.size
        if not alive.any():
            return np.full(stop - start, np.nan)
        blocks = np.arange(start // size, -(-stop // size))
        # Within a block it is two straight lines, so three knots give all its samples.
        knots = blocks[:, None] + [0, 0.5, 1]
        knots = np.interp(knots, np.flatnonzero(alive) + 0.5, self._statistics[which][alive])
        knots[~alive[blocks]] = np.nan
        tents = (1 - np.abs(2 * np.arange(size) / size - np.arange(3)[:, None])).clip(0)
        return (knots @ tents).ravel()[start % size :][: stop - start]

    def scaled(self, start: int, stop: int) -> np.ndarray:
        centred = self.channel.read(start, stop) - self._at(start, stop, 0)
        return (centred / self._at(start, stop, 1)).clip(-_LARGEST, _LARGEST)

    def level(self, start: int, stop: int) -> np.ndarray:
        return np.log(self._at(start, stop, 1) / _TYPICAL_MICROVOLTS)
