"""The encoder of ``front_end: learned`` and ``front_end: scattering``.

No experiment builds it any more. Earlier checkpoints need it, and both settings still work.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import gelu

from somnotorch.models.fitted import Standardise
from somnotorch.models.night_net.bands import (
    POWER_FLOOR,
    SLOW_BANDS,
    STEADINESS,
    STEADINESS_FIELD,
    GaborBands,
    band_measures,
    count_band_measures,
    fast_bands,
    log_band_power,
    slowed,
    steadiness,
)
from somnotorch.models.night_net.context import log_deviation, means_around
from somnotorch.models.night_net.encoders import (
    LARGEST,
    MIN_VARIANCE,
    Encoder,
    Signals,
    by_channel,
    by_frame,
    with_level,
)
from somnotorch.runtime.devices import no_autocast


class FilterBank(nn.Module):
    """The log power in bands whose filters are trained. They start as the fixed ones."""

    gain: Tensor

    def __init__(self, bands: GaborBands) -> None:
        super().__init__()
        initial, gain = bands.filters()
        self.hop = bands.hop
        # The gain is apart, so that these weights are of order 1, and one learning rate suits all.
        self.filters = nn.Parameter(initial)
        self.register_buffer("gain", gain)

    def forward(self, x: Tensor, frames: int) -> Tensor:
        return log_band_power(x, frames, weights=self.filters.T * self.gain, hop=self.hop)


class Learned(nn.Module):
    """The measures of the fixed front end, but with filters that are trained."""

    receptive_field = 5

    def __init__(self, rate: int) -> None:
        super().__init__()
        fast = fast_bands(rate)
        self.rate = rate
        self.width = count_band_measures(rate)
        self.fast = FilterBank(fast) if fast else None
        self.slow = FilterBank(SLOW_BANDS)
        self.rhythm = FilterBank(SLOW_BANDS)

    def forward(self, x: Tensor) -> Tensor:
        return band_measures(x, self.rate, self.fast, self.slow, self.rhythm)


class Scattering(nn.Module):
    """Log scattering coefficients, which have nothing to learn, and the slow waveform."""

    def __init__(self, rate: int) -> None:
        super().__init__()
        self.rate = rate
        self.octaves = max(5, int(math.log2(rate)))
        self.receptive_field = 8 * 2**self.octaves // rate + 1
        self.width = self(torch.zeros(1, rate)).shape[-1]

    def forward(self, x: Tensor) -> Tensor:
        from somnotorch.features.scattering import scattering

        paths = scattering(x, octaves=self.octaves, per_octave=2, step=self.rate).mT
        log_paths = 0.5 * (paths.square() + POWER_FLOOR / 10).log() + 3
        waveform = slowed(x, self.rate).asinh().unflatten(-1, (paths.shape[1], -1))
        return torch.cat([log_paths, waveform], dim=-1)


FRONT_ENDS: dict[str, type[Learned | Scattering]] = {"learned": Learned, "scattering": Scattering}


class Summary(nn.Module):
    """Adds what the minute on each side is like: each feature's mean, and its log deviation.

    The deviation is that of 5 s means, so it tells of changes between breaths and not within one.
    """

    _NEAR, _FAR = 2, 60
    receptive_field = _NEAR + _FAR

    def __init__(self, width: int) -> None:
        super().__init__()
        self.mix = nn.Linear(2 * width, width)

    def forward(self, x: Tensor, present: Tensor) -> Tensor:
        near = means_around(x.float() * present, present, self._NEAR) * present
        mean = means_around(near, present, self._FAR)
        mean_square = means_around(near.square(), present, self._FAR)
        return x + self.mix(torch.cat([mean, log_deviation(mean, mean_square)], dim=-1))


class SampleEncoder(Encoder):
    """Encodes a waveform through one of `FRONT_ENDS`, with a summary for each channel."""

    scaler: Standardise

    def __init__(self, front_end: str, rate: int, width: int, stride: int) -> None:
        super().__init__()
        self.front = FRONT_ENDS[front_end](rate)
        count = self.front.width + STEADINESS
        self.stride = stride
        self.scaler = Standardise((count,), MIN_VARIANCE)
        self.project = nn.Linear(count + 2, width)
        self.summary = Summary(width)
        self.norm = nn.LayerNorm(width)
        self.learns_to_measure = isinstance(self.front, Learned)
        self.is_strictly_local = isinstance(self.front, Learned)  # scattering's filters never end
        measures_field = max(self.front.receptive_field, STEADINESS_FIELD)
        self.receptive_field = measures_field + Summary.receptive_field

    def measure(self, signals: Signals) -> Tensor:
        with no_autocast(signals.samples.device):  # powers overflow
            samples = signals.samples.flatten(0, 1).nan_to_num()
            present = by_channel(signals.present)
            return torch.cat([self.front(samples), steadiness(samples, present)], dim=-1)

    def forward(self, measures: Tensor, signals: Signals) -> Tensor:
        values = with_level(self.scaler(measures).clamp(-LARGEST, LARGEST), signals)
        vectors = self.summary(gelu(self.project(values)), by_channel(signals.present))
        return by_frame(self.norm(vectors), self.stride)
