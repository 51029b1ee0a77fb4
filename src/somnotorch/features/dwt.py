"""The discrete wavelet transform, and the statistics of Macias et al. (2018)."""

from itertools import takewhile

import numpy as np
import pywt
import torch
from torch import Tensor
from torch.nn.functional import conv1d

from somnotorch.features.base import Features, as_float, reflected, suits_kernels
from somnotorch.runtime.devices import anywhere

_STATISTICS = ("mean absolute", "mean square", "deviation", "ratio")


def filter_bank(wavelet: str) -> np.ndarray:
    """PyWavelets' low- and high-pass analysis filters ``(2, taps)``, reversed for correlation."""
    filters = pywt.Wavelet(wavelet)
    return np.array([filters.dec_lo[::-1], filters.dec_hi[::-1]])


def wavedec(x: Tensor, wavelet: str, levels: int, *, boundary: bool = True) -> list[Tensor]:
    """Details D1 to D`levels` and the last approximation of ``(..., T)``, finest first.

    They equal PyWavelets' in its symmetric mode. Without `boundary` the signal is not extended,
    and only coefficients whose filter lies wholly inside it are made.
    """
    if boundary and suits_kernels(x):
        from somnotorch.features._kernels import dwt_cpu

        return dwt_cpu.bands(x, filter_bank(wavelet), levels)
    bank = torch.tensor(filter_bank(wavelet), dtype=x.dtype, device=x.device)
    taps = bank.shape[-1]
    approximation, details = x.reshape(-1, 1, x.shape[-1]), []
    for _ in range(levels):
        if boundary:
            approximation = reflected(approximation, taps - 2, taps - 1)
        # With two groups, a GPU takes its depthwise kernel. That is three times as fast as cuDNN's
        # for one channel, and never rounds to TF32.
        bands = conv1d(approximation.expand(-1, 2, -1), bank[:, None], stride=2, groups=2)
        approximation, detail = bands.split(1, dim=1)
        details.append(detail)
    return [band.reshape(*x.shape[:-1], band.shape[-1]) for band in (*details, approximation)]


@anywhere
def dwt_statistics(x: Tensor, *, wavelet: str = "db6", levels: int = 7) -> Tensor:
    """Four statistics of each detail band from D2 to D7.

    They are the mean absolute value, the mean square, the population standard deviation, and the
    mean absolute value over that of the next coarser band (A7 for D7; 0 if that band is 0).
    ``(..., T) -> (..., levels - 1, 4)``.
    """
    x = as_float(x)
    if levels < 2 or x.shape[-1] < 1:
        raise ValueError(f"needs two levels and a sample, not {levels} and {x.shape[-1]}")
    rows = x.reshape(-1, x.shape[-1])
    if x.device.type == "cpu" and not x.requires_grad:
        from somnotorch.features._kernels.dwt_cpu import band_moments

        moments = band_moments(rows, filter_bank(wavelet), levels)
    else:
        moments = torch_band_moments(rows, wavelet, levels)
    magnitude, coarser = moments[:, :-1, 0], moments[:, 1:, 0]
    ratio = torch.where(coarser == 0, 0.0, magnitude / torch.where(coarser == 0, 1.0, coarser))
    return torch.cat([moments[:, :-1], ratio[..., None]], -1).reshape(*x.shape[:-1], levels - 1, 4)


def torch_band_moments(rows: Tensor, wavelet: str, levels: int) -> Tensor:
    """Mean absolute value, mean square and deviation of D2 to A`levels`: ``(B, levels, 3)``."""
    # An offset, as in SaO2, belongs to the approximation, but its rounding would reach the details.
    offset = rows[:, :1]
    _, *bands = wavedec(rows - offset, wavelet, levels)
    bands[-1] = bands[-1] + offset * 2 ** (levels / 2)
    moments = [(c.abs().mean(-1), c.square().mean(-1), c.std(-1, correction=0)) for c in bands]
    return torch.stack([torch.stack(band, dim=-1) for band in moments], dim=-2)


class DwtStatistics(Features):
    """`dwt_statistics` of all channels in one vector, as ``log(floor + value)`` if `log`.

    Each row that the step `Surroundings` has added gives its value in the middle of the window.
    """

    _around = 0

    def __init__(
        self, *, wavelet: str = "db6", levels: int = 7, log: bool = True, floor: float = 1.0
    ) -> None:
        super().__init__()
        if floor <= 0:
            raise ValueError(f"floor must be positive, not {floor}")
        self.wavelet = wavelet
        self.levels = levels
        self.log = log
        self.floor = floor

    def bind(self, channels: list[str], kinds: list[str], rate: float) -> None:
        self._around = len(list(takewhile(lambda kind: kind == "around", reversed(kinds))))
        count = len(channels) - self._around
        self.names = [
            f"{channel}: D{level} {statistic}"
            for channel in channels[:count]
            for level in range(2, self.levels + 1)
            for statistic in _STATISTICS
        ]
        self.names += channels[count:]

    def needs_unit(self, kind: str) -> bool:
        return True

    def forward(self, windows: Tensor) -> Tensor:
        signals, around = windows.tensor_split([windows.shape[-2] - self._around], -2)
        values = dwt_statistics(signals, wavelet=self.wavelet, levels=self.levels).flatten(-3)
        values = torch.cat([values, around[..., around.shape[-1] // 2]], -1)
        return (values + self.floor).log() if self.log else values
