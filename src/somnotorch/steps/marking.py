"""SleepTight's night step that finds heartbeats and breaths."""

import itertools
from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage, signal

from somnotorch.features.cycles import MARKS
from somnotorch.features.filters import zero_phase
from somnotorch.recording.channel import Channel, array_channel
from somnotorch.steps.base import Layout, Step, bridged
from somnotorch.steps.beats import detect_beats
from somnotorch.steps.tensors import held_in

_CYCLIC = ("ecg", "effort", "airflow")
_BREATH_RATE = 10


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
        found = (
            (detect_beats(channel), np.empty(0))
            if channel.kind == "ecg"
            else detect_breaths(channel)
        )
        for times, value in zip(found, (1, -1), strict=True):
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
