"""The wavelet scalogram with which Zabihi et al. (2018) compare the ε-distance image."""

import math

import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import pad

from somnotorch.features.base import Features, as_float, unit_range

_OMEGA = 6.0  # the Morlet wavelet's centre, in radians for each standard deviation of time


def morlet_magnitude(x: Tensor, frequencies: list[float], size: int) -> Tensor:
    """Magnitude of the analytic Morlet transform, averaged over `size` stretches of time.

    `frequencies` are in cycles a sample. A sinusoid at one of them gives its amplitude.
    ``(..., T) -> (..., len(frequencies), size)``.
    """
    x = as_float(x)
    length = x.shape[-1]
    rows = x.reshape(-1, 1, length)
    rows = rows - rows[..., :1]
    rows = rows - rows.mean(dim=-1, keepdim=True)
    margin = min(length // 2, length - 1)
    total = next_fast_len(length + 2 * margin, real=True)
    spectrum = torch.fft.rfft(pad(rows, (margin, margin), mode="reflect")[:, 0], total)
    bands = []
    for frequency in frequencies:
        # The band is narrow, so a short inverse transform gives its envelope, at a lower rate.
        bins = min(spectrum.shape[-1], math.ceil(frequency * total * (1 + 4 / _OMEGA)))
        points = next_fast_len(max(bins, 16 * size))
        relative = torch.arange(bins, device=x.device, dtype=x.dtype) / (frequency * total)
        response = 2 * torch.exp(-0.5 * (_OMEGA * (relative - 1)) ** 2)
        envelope = torch.fft.ifft(spectrum[:, :bins] * response, points).abs() * (points / total)
        inside = envelope[
            :, round(margin * points / total) : round((margin + length) * points / total)
        ]
        bands.append(torch.nn.functional.adaptive_avg_pool1d(inside, size))
    return torch.stack(bands, dim=-2).reshape(*x.shape[:-1], len(frequencies), size)


class CwtImage(Features):
    """Scalograms from `low` to `high` Hz, scaled to [0, 1]: ``(B, C, size, size)``."""

    #: In cycles per sample, once `bind` has told the rate.
    frequencies: list[float] | None = None

    def __init__(self, *, low: float = 0.1, high: float = 50.0, size: int = 50) -> None:
        super().__init__()
        if not 0 < low < high:
            raise ValueError(f"needs 0 < low < high, not low={low} and high={high}")
        self.low, self.high, self.size = low, high, size

    def bind(self, channels: list[str], kinds: list[str], rate: float) -> None:
        if self.high > rate / 2:
            raise ValueError(f"high={self.high} Hz is above half the rate of {rate} Hz")
        step = (self.high / self.low) ** (1 / (self.size - 1))
        self.frequencies = [self.high / step**row / rate for row in range(self.size)]

    def forward(self, windows: Tensor) -> Tensor:
        if self.frequencies is None:
            raise self.unbound()
        return unit_range(morlet_magnitude(windows, self.frequencies, self.size))
