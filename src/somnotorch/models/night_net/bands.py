"""The night network's fixed front end.

It learns nothing, so a run computes it once a night, as its last step, and caches the result.
"""

import functools
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.functional import gelu

from somnotorch.devices import no_autocast
from somnotorch.errors import require
from somnotorch.models.night_net import encoder
from somnotorch.models.night_net.front_ends import RATES, SLOW_RATE, Learned
from somnotorch.models.standardise import Standardise
from somnotorch.recording.channel import Channel
from somnotorch.steps.base import FrontEnd, Layout
from somnotorch.steps.tensors import TensorReader, read_tensor

_PIECE = 2**18  # samples at a time on a CPU, so that they stay near the core


@functools.cache
def _filters(rate: int, device: torch.device) -> Learned:
    with torch.inference_mode(False), no_autocast(device):
        return Learned(rate).requires_grad_(False).to(device)


def count_measures(rate: int) -> int:
    """How many a second of samples gives. No count is one of the rates."""
    return _filters(rate, torch.device("cpu")).width + encoder.STEADINESS


def measure(samples: Tensor, present: Tensor) -> Tensor:
    """What `Encoder` measures before any training: log powers, the slow waveform and steadiness."""
    with no_autocast(samples.device):
        samples, present = samples.float().nan_to_num(), present.float()
        front = _filters(samples.shape[-1] // present.shape[1], samples.device)
        return torch.cat([front(samples), encoder.steadiness(samples, present)], dim=-1)


def amplified(measures: Tensor, gain: Tensor) -> Tensor:
    """Nearly the measures ``(B, C, S, count)`` of the samples times `gain` ``(B, C, 1)``."""
    from_end = torch.arange(measures.shape[-1], 0, -1, device=measures.device) - encoder.STEADINESS
    is_power, gain = from_end > SLOW_RATE, gain[..., None]
    factor = torch.where(~is_power & (from_end > 0), gain, 1)
    return torch.addcmul(is_power * gain.abs().log(), measures, factor)


class Bands(FrontEnd):
    """Puts each second's measures in place of its samples, in every waveform."""

    def rates(self, layout: Layout, before: Mapping[str, int]) -> dict[str, int]:
        own = dict(zip(layout.kinds, layout.folds(before), strict=True))
        for kind, rate in own.items():
            taken = kind != "level" and rate in map(count_measures, RATES)  # for measures
            require(not taken, f"rates.{kind}", f"is {rate} Hz, and must be one of {RATES}.")
        return {k: count_measures(r) if _is_waveform(k, r) else r for k, r in own.items()}

    def __call__(self, channels: list[Channel], device: torch.device) -> list[Channel]:
        return [_measured(c, device) if _is_waveform(c.kind, c.rate) else c for c in channels]


def _is_waveform(kind: str, rate: float) -> bool:
    return kind != "level" and rate in RATES


def _measured(channel: Channel, device: torch.device) -> Channel:
    count, seconds = count_measures(int(channel.rate)), -(-channel.length // int(channel.rate))
    reader = TensorReader(partial(_read, channel, seconds, device))
    return replace(channel, rate=count, length=seconds * count, reader=reader)


def _read(channel: Channel, seconds: int, device: torch.device, start: int, stop: int) -> Tensor:
    rate, reach, parts = int(channel.rate), encoder.STEADINESS_REACH, []
    count = count_measures(rate)
    first, last = start // count, -(-stop // count)
    origin = max(first - reach, 0)
    samples = read_tensor(channel, origin * rate, min(last + reach, seconds) * rate, device)
    step = _PIECE // rate if device.type == "cpu" else last - first
    for a in range(first - origin, last - origin, step):
        before = min(a, reach)
        piece = samples[None, (a - before) * rate : (a + step + reach) * rate]
        present = piece[:, rate // 2 :: rate, None].isfinite()
        values = measure(piece, present).masked_fill_(~present, torch.nan)
        parts.append(values[0, before : before + step].flatten())
    return torch.cat(parts)[start - first * count : stop - first * count]


class BandEncoder(nn.Module):
    """An `Encoder` behind the fixed front end. The network adds the summary, after fusing.

    `rate` is that of the samples, or the count of the measures if `Bands` has taken them.
    """

    def __init__(self, width: int, rate: int) -> None:
        super().__init__()
        self.takes_samples = rate in RATES
        count = count_measures(rate) if self.takes_samples else rate
        self.scaler = Standardise((count,), encoder.LEAST_VARIANCE)
        self.project, self.norm = nn.Linear(count + 2, width), nn.LayerNorm(width)
        #: The seconds on each side that can change a vector.
        self.reach = encoder.STEADINESS_REACH * self.takes_samples

    def measures(self, samples: Tensor, present: Tensor) -> Tensor:
        """What `scaler` is fitted to."""
        if self.takes_samples:
            return measure(samples, present)
        return samples.unflatten(-1, (present.shape[1], -1))

    def forward(self, measures: Tensor, present: Tensor, level: Tensor) -> Tensor:
        values = self.scaler(measures).nan_to_num_().clamp_(-encoder.LARGEST, encoder.LARGEST)
        return self.norm(gelu(self.project(encoder.with_level(values, level))))
