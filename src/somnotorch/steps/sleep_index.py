"""The night step of the Sleep Index: what is observed of each channel in each 2.56 s epoch."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from somnotorch.features.base import reflected
from somnotorch.features.diffusion import local_geometry
from somnotorch.features.scattering import scattering
from somnotorch.features.synchrosqueezing import breathing
from somnotorch.recording.channel import Channel
from somnotorch.steps.base import Layout, Step, bridged
from somnotorch.steps.tensors import rows_as_channels

#: The step takes 100 Hz, so that an epoch is 256 samples.
RATE, EPOCH = 100, 2.56
BREATHING_KINDS = ("effort", "airflow")
BREATHING_ROWS = ("amplitude", "frequency", "frequency deviation")

_SLOW = 16  # breathing is worked on at a sixteenth of the rate
_FLOOR = 1e-3  # of a channel's typical amplitude


@dataclass(frozen=True, kw_only=True)
class Observe(Step):
    """Log scattering coefficients and their local covariance, and for breathing its synchrosqueezed
    amplitude and frequency. Each channel is first divided by its typical amplitude in that night.

    Parameters
    ----------
    per_octave : int
        First-order wavelets in an octave.
    radius : int
        Epochs on each side that give a local covariance.
    rank : int
        Of its pseudo-inverse.
    smooth : bool
        Take the mean over those epochs as the observation.
    increments : bool
        Take the covariance of the steps from each epoch to the next, as the paper's Eq. 6 has it.
    """

    per_octave: int = 2
    radius: int = 6
    rank: int = 10
    smooth: bool = True
    increments: bool = False

    def __post_init__(self) -> None:
        if min(self.per_octave, self.radius, self.rank) < 1:
            raise ValueError("per_octave, radius and rank must be at least 1")

    def layout(self, before: Layout) -> Layout:
        if before.rate != RATE:
            raise ValueError(f"the Sleep Index needs rate={RATE}")
        names, kinds = [], []
        for name, kind in zip(before.names, before.kinds, strict=True):
            paths = self._scatter(torch.zeros(256), kind).shape[1]
            counts = {
                "observation": paths,
                "whitener": paths * min(self.rank, paths, 2 * self.radius),
            }
            rows = [(f"{name}: {role} {i}", role) for role, n in counts.items() for i in range(n)]
            rows += [
                (f"{name}: {row}", "breathing") for row in BREATHING_ROWS if kind in BREATHING_KINDS
            ]
            names += [row for row, _ in rows]
            kinds += [role for _, role in rows]
        return Layout(names, kinds, 1 / EPOCH)

    def __call__(self, channels: list[Channel], device: torch.device) -> list[Channel]:
        rows = torch.cat([self._observe(channel, device) for channel in channels], dim=1)
        finite = rows.nan_to_num(nan=torch.nan, posinf=torch.nan, neginf=torch.nan)
        return rows_as_channels(finite.T.contiguous(), 1 / EPOCH)

    def _observe(self, channel: Channel, device: torch.device) -> Tensor:
        count = -(-channel.length // 256)
        is_breathing = channel.kind in BREATHING_KINDS
        step = 256 // _SLOW if is_breathing else 256
        values = channel.at_rate(step / EPOCH).read(0, count * step)
        x = torch.from_numpy(_normalised(values, step)).to(device, torch.float32)
        z = self._scatter(x, channel.kind)
        points = local_geometry(
            z, radius=self.radius, rank=self.rank, smooth=self.smooth, increments=self.increments
        )
        parts = [points.values, points.whiteners.flatten(1)]
        return torch.cat([*parts, *([epoch_breathing(x, step)] if is_breathing else [])], dim=1)

    def _scatter(self, x: Tensor, kind: str) -> Tensor:
        octaves, step = (6, 256 // _SLOW) if kind in BREATHING_KINDS else (8, 256)
        paths = scattering(x, octaves=octaves, per_octave=self.per_octave, step=step)
        return (paths.abs() + _FLOOR).log().T


def _normalised(values: np.ndarray, step: int) -> np.ndarray:
    """Missing samples are bridged, but count in neither the centre nor the scale."""
    is_there = np.isfinite(values)
    if not is_there.any():
        return np.zeros_like(values)
    filled = bridged(values)
    centred = filled - np.median(values[is_there])
    spreads = centred.reshape(-1, step).std(axis=1)
    is_alive = (spreads > 1e-9 * np.abs(filled).max()) & is_there.reshape(-1, step).any(axis=1)
    return centred / np.median(spreads[is_alive]) if is_alive.any() else np.zeros_like(values)


def epoch_breathing(x: Tensor, step: int) -> Tensor:
    """Each epoch's mean amplitude and frequency, and the frequency's deviation over 30 s."""
    frequency, amplitude = breathing(x, step / EPOCH)
    margin = round((30 / EPOCH - 1) * step / 2)
    around = reflected(frequency, margin, margin).unfold(0, step + 2 * margin, step)
    means = [values.view(-1, step).mean(dim=1) for values in (amplitude, frequency)]
    return torch.stack([*means, around.std(dim=1)], dim=1)
