"""A night step that tells a segment how steady each channel is around it."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view

from somnotorch.features.sensors import AROUND
from somnotorch.recording.channel import Channel
from somnotorch.recording.units import ELECTRIC
from somnotorch.steps.base import Layout, Step
from somnotorch.steps.cleaning import BANDS
from somnotorch.steps.tensors import TensorReader, read_tensor

_MEASURES = ("variability", "burst", "dip")


@dataclass(frozen=True, kw_only=True)
class Surroundings(Step):
    """Adds three rows for each electric or breathing channel: the deviation of its log amplitude
    over the `seconds` around each moment, and how far its highest and lowest lie from the mean.

    A segment of 20 s holds only five breaths, too few to tell how variable breathing is.
    """

    seconds: int = 60

    def __post_init__(self) -> None:
        if self.seconds < 10:
            raise ValueError(f"seconds must be at least 10, not {self.seconds}")

    def layout(self, before: Layout) -> Layout:
        names = [n for n, kind in zip(before.names, before.kinds, strict=True) if kind in BANDS]
        added = [f"{name}{AROUND}{measure}" for name in names for measure in _MEASURES]
        return Layout(before.names + added, before.kinds + ["around"] * len(added), before.rate)

    def sources(self, rows: set[str]) -> set[str]:
        return {row.partition(AROUND)[0] for row in rows}

    def __call__(self, channels: list[Channel], device: torch.device) -> list[Channel]:
        return channels + [
            Channel("", c.rate, c.length, "", _each_second(row, round(c.rate), device))
            for c in channels
            if c.kind in BANDS
            for row in self._measures(c, device)
        ]

    def _measures(self, channel: Channel, device: torch.device) -> list[np.ndarray]:
        """One value a second. Near an edge of the night, the stretch moves inwards."""
        size = round(channel.rate)
        values = read_tensor(channel, 0, max(channel.length // size, 5) * size, device)
        power = values.nan_to_num().view(-1, size).norm(dim=1).cpu().double().numpy() ** 2 / size
        power = sliding_window_view(power, 2 if channel.kind in ELECTRIC else 5).mean(axis=1)
        live = power[power > 1e-12 * power.max()]  # dead time must not lower the floor
        logs = np.log(power + 1e-4 * (np.median(live) if len(live) else 0) + 1e-12) / 2
        near = sliding_window_view(logs, min(self.seconds, len(logs)))
        mean, lacking = near.mean(axis=1), len(values) // size - len(near)
        measures = (near.std(axis=1), near.max(axis=1) - mean, mean - near.min(axis=1))
        return [np.pad(row, (lacking // 2, lacking - lacking // 2), "edge") for row in measures]


def _each_second(row: np.ndarray, rate: int, device: torch.device) -> TensorReader:
    return TensorReader(partial(_held, torch.from_numpy(row).float().to(device), rate))


def _held(row: torch.Tensor, rate: int, start: int, stop: int) -> torch.Tensor:
    seconds = torch.arange(start // rate, -(-stop // rate), device=row.device)
    values = row[seconds.clamp_max(len(row) - 1), None].expand(-1, rate)
    return values.flatten()[start % rate :][: stop - start]
