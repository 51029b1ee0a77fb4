"""The night network's fixed front end, and the encoder behind it.

The front end learns nothing, so a run computes it once a night, as its last step, and caches it.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import gelu

from somnotorch.models.night_net.encoder import (
    LARGEST,
    MIN_VARIANCE,
    Encoder,
    by_channel,
    by_frame,
    with_level,
)
from somnotorch.models.night_net.filters import (
    RATES,
    SLOW_RATE,
    count_band_measures,
    fixed_measures,
)
from somnotorch.models.night_net.linear import Linear
from somnotorch.models.night_net.signals import Signals
from somnotorch.models.night_net.steadiness import STEADINESS, STEADINESS_FIELD, steadiness
from somnotorch.models.standardise import Standardise
from somnotorch.recording.channel import Channel
from somnotorch.runtime.devices import no_autocast
from somnotorch.steps.base import FrontEnd, Layout
from somnotorch.steps.tensors import TensorReader, read_tensor

_PIECE = 2**21  # samples at a time on a CPU; with fewer, threads wait more for Python's lock


def count_measures(rate: int) -> int:
    """How many measures one second of samples gives."""
    return count_band_measures(rate) + STEADINESS


def measure(samples: Tensor, present: Tensor) -> Tensor:
    """Log powers, the slow waveform and steadiness: ``(N, T) -> (N, S, measures)``."""
    with no_autocast(samples.device):
        samples, present = samples.float().nan_to_num(), present.float()
        rate = samples.shape[-1] // present.shape[1]
        return torch.cat([fixed_measures(samples, rate), steadiness(samples, present)], dim=-1)


def amplified(measures: Tensor, gain: Tensor) -> Tensor:
    """Nearly the measures ``(B, C, S, count)`` of the samples times `gain` ``(B, C, 1)``.

    The log powers shift, the slow waveform is scaled, and the steadiness stays.
    """
    column = torch.arange(measures.shape[-1], device=measures.device)
    first_steadiness = measures.shape[-1] - STEADINESS
    is_power = column < first_steadiness - SLOW_RATE
    is_waveform = ~is_power & (column < first_steadiness)
    gain = gain[..., None]
    return torch.addcmul(is_power * gain.abs().log(), measures, torch.where(is_waveform, gain, 1))


class Bands(FrontEnd):
    """Puts each second's measures in place of its samples, in every waveform."""

    keeps_channels_apart = True

    def measures(self, layout: Layout, rates: Mapping[str, int]) -> dict[str, int]:
        pairs = zip(layout.kinds, layout.rows_per_channel(rates), strict=True)
        return {kind: count_measures(rate) for kind, rate in pairs if _is_waveform(kind, rate)}

    def __call__(self, channels: list[Channel], device: torch.device) -> list[Channel]:
        return [_measured(c, device) if _is_waveform(c.kind, c.rate) else c for c in channels]


def _is_waveform(kind: str, rate: float) -> bool:
    return kind != "level" and rate in RATES


def _measured(channel: Channel, device: torch.device) -> Channel:
    count = count_measures(int(channel.rate))
    seconds = -(-channel.length // int(channel.rate))
    reader = TensorReader(partial(_read, channel, seconds, device))
    return replace(channel, rate=count, length=seconds * count, reader=reader)


def _read(channel: Channel, seconds: int, device: torch.device, start: int, stop: int) -> Tensor:
    """The measures from `start` to `stop`, in even pieces."""
    count = count_measures(int(channel.rate))
    first, last = start // count, -(-stop // count)  # in seconds
    pieces = math.ceil((last - first) * channel.rate / _PIECE) if device.type == "cpu" else 1
    edges = np.linspace(first, last, pieces + 1).round().astype(int).tolist()
    measures = [_measure_seconds(channel, seconds, device, *piece) for piece in pairwise(edges)]
    return torch.cat(measures).flatten()[start - first * count : stop - first * count]


def _measure_seconds(
    channel: Channel, seconds: int, device: torch.device, first: int, last: int
) -> Tensor:
    """The measures ``(last - first, count)``, for which the seconds around them are read too."""
    rate = int(channel.rate)
    onset, end = max(first - STEADINESS_FIELD, 0), min(last + STEADINESS_FIELD, seconds)
    samples = read_tensor(channel, onset * rate, end * rate, device)[None]
    present = samples[:, rate // 2 :: rate, None].isfinite()
    measures = measure(samples, present)
    measures += torch.where(present, 0, torch.nan)  # several times faster than masked_fill
    return measures[0, first - onset : last - onset]


class BandEncoder(Encoder):
    """Encodes the fixed front end's measures of a waveform at `rate` Hz.

    If `Bands` has not run as a night step, as in an exported graph, it `takes` samples and runs the
    front end itself.
    """

    scaler: Standardise
    wants_summary = True

    def __init__(self, rate: int, width: int, stride: int, *, takes: str) -> None:
        super().__init__()
        count = count_measures(rate)
        self.takes = takes
        self.stride = stride
        self.receptive_field = STEADINESS_FIELD if takes == "samples" else 0
        self.scaler = Standardise((count,), MIN_VARIANCE)
        self.project = Linear(count + 2, width)
        self.norm = nn.LayerNorm(width)

    def measure(self, signals: Signals) -> Tensor:
        values = signals.samples.flatten(0, 1)
        if self.takes == "samples":
            return measure(values, by_channel(signals.present))
        return values.unflatten(-1, (-1, signals.rate))

    def forward(self, measures: Tensor, signals: Signals) -> Tensor:
        values = self.scaler(measures).nan_to_num_().clamp_(-LARGEST, LARGEST)
        return by_frame(self.norm(gelu(self.project(with_level(values, signals)))), self.stride)
