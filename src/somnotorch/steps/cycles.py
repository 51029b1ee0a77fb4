"""SleepTight's night steps that add rows: heartbeats, breaths, and each channel's surroundings."""

import itertools
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, signal

from somnotorch.features.filters import zero_phase
from somnotorch.features.sleeptight.physiology import AROUND, MARKS
from somnotorch.recording.channel import Channel, array_channel
from somnotorch.recording.units import ELECTRIC
from somnotorch.steps.base import Layout, Step, bridged
from somnotorch.steps.filters import BANDS
from somnotorch.steps.heart import detect_beats
from somnotorch.steps.tensors import TensorReader, held_in, read_tensor

_CYCLIC = ("ecg", "effort", "airflow")
_BREATH_RATE = 10

_MEASURES = ("variability", "burst", "dip")


@dataclass(frozen=True)
class MarkCycles(Step):
    """Adds a row for each ECG and breathing channel: 1 at each R peak or top of a breath, -1 at
    each trough between two breaths, and else 0."""

    def layout(self, before: Layout) -> Layout:
        added = [
            n + MARKS for n, kind in zip(before.names, before.kinds, strict=True) if kind in _CYCLIC
        ]
        return Layout(before.names + added, before.kinds + ["marks"] * len(added), before.rate)

    def sources(self, rows: set[str]) -> set[str]:
        return {row.removesuffix(MARKS) for row in rows}

    def __call__(self, channels: list[Channel], device: torch.device) -> list[Channel]:
        return channels + [_marks(channel) for channel in channels if channel.kind in _CYCLIC]


def _marks(channel: Channel) -> Channel:
    marks = np.zeros(channel.length, np.int8)
    if not channel.fault:
        marked = (
            (detect_beats(channel), np.empty(0))
            if channel.kind == "ecg"
            else detect_breaths(channel)
        )
        for times, value in zip(marked, (1, -1), strict=True):
            marks[np.minimum(np.round(times * channel.rate).astype(int), channel.length - 1)] = (
                value
            )
    row = array_channel(channel.label + MARKS, marks, channel.rate, "")
    return held_in(row, torch.from_numpy(marks))


def detect_breaths(channel: Channel) -> tuple[np.ndarray, np.ndarray]:
    """The times of the tops of the breaths, and of the lowest points between them.

    A top counts if it stands out by 0.6 of the signal's root mean square over the minute around it.
    """
    band = signal.butter(2, (0.08, 0.8), "bandpass", fs=_BREATH_RATE, output="sos")
    slow = torch.from_numpy(bridged(channel.at_rate(_BREATH_RATE).read()))
    values = zero_phase(slow, band, _BREATH_RATE).numpy()
    usual = np.sqrt(ndimage.uniform_filter1d(values**2, 60 * _BREATH_RATE).clip(0))
    threshold = 0.6 * usual + 1e-4 * usual.max() + 1e-12
    tops, _ = signal.find_peaks(
        values, distance=1.2 * _BREATH_RATE, prominence=threshold, wlen=20 * _BREATH_RATE
    )
    troughs = [a + values[a:b].argmin() for a, b in itertools.pairwise(tops)]
    return tops / _BREATH_RATE, np.array(troughs) / _BREATH_RATE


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
