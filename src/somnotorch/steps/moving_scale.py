"""How the two published networks prepare a night: 50 Hz, and a scale that moves over 18 minutes."""

import math
from dataclasses import replace

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import pad

from somnotorch.features.filters import sliding_product
from somnotorch.recording.channel import Channel
from somnotorch.recording.resampling import whole_ratio
from somnotorch.steps.base import ChannelRules, Layout, Step
from somnotorch.steps.tensors import block_matrix, held_in, read_tensor

RATE = 50
WINDOW_SECONDS = 18 * 60

#: DRCNN's low-pass filter is symmetric. These are its taps up to the centre.
_HALF_FILTER = (
    *(0.00637849379422531, 0.00543091599801427, -0.00255136650039784, -0.0123109503066702),
    *(-0.0137267267561505, -0.000943230632358082, 0.0191919895027550, 0.0287148886882440),
    *(0.0123598773891149, -0.0256928886371578, -0.0570987715759348, -0.0446385294777459),
    *(0.0303553522906817, 0.148402006671856, 0.257171285176269, 0.301282456398562),
)
_FILTER = np.array([*_HALF_FILTER, *_HALF_FILTER[-2::-1]])
_BREATHING = ("ABD", "CHEST", "AIRFLOW")
#: For each place, the channels that may fill it, the nearest first.
_NEAREST = {
    "F3-M2": ("F4-M1", "C3-M2", "C4-M1", "O1-M2", "O2-M1"),
    "F4-M1": ("F3-M2", "C4-M1", "C3-M2", "O2-M1", "O1-M2"),
    "C3-M2": ("C4-M1", "F3-M2", "F4-M1", "O1-M2", "O2-M1"),
    "C4-M1": ("C3-M2", "F4-M1", "F3-M2", "O2-M1", "O1-M2"),
    "O1-M2": ("O2-M1", "C3-M2", "C4-M1", "F3-M2", "F4-M1"),
    "O2-M1": ("O1-M2", "C4-M1", "C3-M2", "F4-M1", "F3-M2"),
    "E1-M2": ("E2-M1",),
}
_PIECE = 2**17  # samples
_FLAT = 1e-5  # of a channel's standard deviation; what moves less is only rounding


class DrcnnScale(Step):
    """DRCNN's inputs: filtered down from 200 to 50 Hz, and scaled by the 18 minutes around.

    SpO2 is only standardised over the night, and so is everything in a shorter recording. Missing
    samples become zeros, and do not count in any scale. SpO2 is interpolated across them instead,
    so that a probe that falls off looks like no desaturation.
    """

    rules = ChannelRules(
        required=_BREATHING,
        essential=_BREATHING,
        nearest=_NEAREST,
        needs={"wake": "eeg"},
        relies_on={"wake": "eeg", "apnea": "spo2"},
    )

    def layout(self, before: Layout) -> Layout:
        if before.rate != 4 * RATE:
            raise ValueError(f"DrcnnScale takes {4 * RATE} Hz, not {before.rate:g}")
        return before._replace(rate=RATE)

    def doubts(self, duration: float) -> list[str]:
        if duration >= WINDOW_SECONDS:
            return []
        return ["skips its moving scaling, because the recording is under 18 minutes."]

    def __call__(self, channels: list[Channel], device: torch.device) -> list[Channel]:
        return [_at_50_hz(channel, self._scaled(channel, device)) for channel in channels]

    def _scaled(self, channel: Channel, device: torch.device) -> Tensor:
        values = _whole(channel, torch.float64, device)
        values, missing = _bridged(values)
        if _is_constant(values):
            return values.new_zeros(math.ceil(channel.length / 4))
        missing = None if missing is None else missing[::4]
        if channel.kind == "spo2":  # the authors' zero is 50%, which shows at the filter's ends
            return _standardised(_decimated(values - 50), missing, keeps_missing=True)
        sample = values[:: 1 + len(values) // 10_000]
        if sample.mean().abs() > 10 * sample.std(correction=0):
            values = values - sample.mean()  # or the filter's ends would drown the signal
        values = _standardised(_decimated(values), missing)
        if len(values) < WINDOW_SECONDS * RATE:
            return values
        return _moving_scale(values, missing, WINDOW_SECONDS * RATE + 1, "constant")


class UnetScale(Step):
    """The arousal U-Net's inputs: resampled to 50 Hz by FFT, scaled over 18 minutes, and clipped.

    Missing samples become zeros, and do not count in the scale. A recording under 9 minutes is only
    standardised, because its first and last sample would outweigh all the others.
    """

    rules = ChannelRules(required=("EEG", "Chin1-Chin2"), essential=("EEG",))
    resamples = True

    def doubts(self, duration: float) -> list[str]:
        if duration >= WINDOW_SECONDS:
            return []
        return ["scales its signals poorly, because the recording is under 18 minutes."]

    def layout(self, before: Layout) -> Layout:
        if before.rate != RATE:
            raise ValueError(f"UnetScale gives {RATE} Hz, so rate must be that")
        return before

    def __call__(self, channels: list[Channel], device: torch.device) -> list[Channel]:
        return [_at_50_hz(channel, self._scaled(channel, device)) for channel in channels]

    def _scaled(self, channel: Channel, device: torch.device) -> Tensor:
        if whole_ratio(RATE / channel.rate)[1] > 1000:  # a drifting clock
            channel = channel.at_rate(max(RATE, round(channel.rate)))
        count = int(channel.length * RATE / channel.rate + 1e-6)
        values, missing = _bridged(_whole(channel, torch.float32, device))
        if _is_constant(values):
            return values.new_zeros(count)
        if missing is not None:
            times = torch.arange(count, dtype=torch.float64, device=device)
            missing = missing[(times * (channel.rate / RATE)).long()]
        values = _standardised(_resampled_by_fft(values, channel.rate)[:count], missing)
        if count >= WINDOW_SECONDS * RATE / 2:
            values = _moving_scale(values, missing, WINDOW_SECONDS * RATE, "replicate")
        return values.clamp(-20, 20).half()


def _at_50_hz(channel: Channel, values: Tensor) -> Channel:
    scaled = replace(channel, rate=RATE, length=len(values), unit="")
    return held_in(replace(scaled, step=None, fault=None, doubt=None), values.float())


def _whole(channel: Channel, dtype: torch.dtype, device: torch.device) -> Tensor:
    """All samples. A CPU decodes and resamples twice as fast in pieces that fit its cache."""
    values = torch.empty(channel.length, dtype=dtype, device=device)
    size = _PIECE if values.is_cpu else channel.length
    for start in range(0, channel.length, size):
        stop = min(start + size, channel.length)
        values[start:stop] = read_tensor(channel, start, stop, device)
    return values


def _bridged(values: Tensor) -> tuple[Tensor, Tensor | None]:
    """Interpolate missing samples linearly, in place. Also returns their mask, if there are any."""
    if not values.sum().isnan():
        return values, None
    missing = values.isnan()
    is_beside_gap = ~missing & (missing.roll(1) | missing.roll(-1))
    borders, gaps = is_beside_gap.nonzero()[:, 0], missing.nonzero()[:, 0]
    if not len(borders):
        return values.zero_(), missing
    following = torch.searchsorted(borders, gaps)
    left = borders[(following - 1).clamp(min=0)]
    right = borders[following.clamp(max=len(borders) - 1)]
    weights = (gaps - left).to(values.dtype) / (right - left).clamp(min=1)
    values[gaps] = values[left].lerp(values[right], weights)
    return values, missing


def _is_constant(values: Tensor) -> bool:
    """Whether a channel has one value at most. Resampling a constant leaves a little ripple."""
    low, high = torch.stack(values.aminmax()).tolist()
    return not high - low > 1e-9 * max(abs(low), abs(high))


def _decimated(values: Tensor) -> Tensor:
    """Every fourth sample after the centred low-pass, which takes zeros beyond the ends."""
    matrix = torch.as_tensor(block_matrix(_FILTER, 1, 4)).to(values)
    size = len(matrix) // 3
    padded = pad(values, (size, size + -len(values) % size))
    return sliding_product(padded, matrix, size).flatten()[: math.ceil(len(values) / 4)]


def _resampled_by_fft(values: Tensor, rate: float) -> Tensor:
    """The signal at 50 Hz, followed by some padding."""
    if rate == RATE:
        return values.double()
    up, down = whole_ratio(RATE / rate)
    # The FFT joins the two ends. A margin keeps that away, and makes the length a quick one.
    margin = math.ceil(rate / down)
    blocks = next_fast_len(math.ceil(len(values) / down) + 2 * margin, real=True)
    before = margin * down
    padded = _reflected_through_ends(values, before, blocks * down - len(values) - before)
    spectrum = torch.fft.rfft(padded - values.mean(), norm="forward")
    return torch.fft.irfft(spectrum, blocks * up, norm="forward")[margin * up :].double()


def _reflected_through_ends(values: Tensor, before: int, after: int) -> Tensor:
    """Extend a signal by turning it about each end point, which keeps its slope there."""
    while before or after:  # a short signal takes several turns
        head = 2 * values[0] - values[1 : before + 1].flip(0)
        tail = 2 * values[-1] - values[-after - 1 : -1].flip(0)
        values = torch.cat([head, values, tail])
        before -= len(head)
        after -= len(tail)
    return values


def _standardised(values: Tensor, missing: Tensor | None, *, keeps_missing: bool = False) -> Tensor:
    """Zero mean and unit variance over the samples that are there. By default, the others are 0."""
    present = values if missing is None else values[~missing]
    mean = present.mean()
    deviation = (present - mean).square_().mean().sqrt()
    if not deviation > 0:
        return torch.zeros_like(values)
    values = (values - mean).div_(deviation)
    return values if missing is None or keeps_missing else values.masked_fill_(missing, 0)


def _moving_scale(values: Tensor, missing: Tensor | None, length: int, mode: str) -> Tensor:
    """Subtract the moving mean, and divide by the moving root mean square of what is left.

    `values` are 0 where they are `missing`. The padding `mode` says what lies beyond the ends.
    """
    if missing is None:
        centred = values - _moving_mean(values, length, mode)
        return _divided_by_root(centred, _moving_mean(centred.square(), length, mode))
    scaled, live = torch.zeros_like(values), (~missing).nonzero()[:, 0]
    if not len(live):
        return scaled
    night = slice(int(live[0]), int(live[-1]) + 1)  # dead time at either end is no part of it
    values, missing = values[night], missing[night]
    present_share = (1 - _moving_mean(missing.double(), length, mode)).clamp(min=1 / length)
    centred = (values - _moving_mean(values, length, mode) / present_share).masked_fill_(missing, 0)
    power = _moving_mean(centred.square(), length, mode) / present_share
    scaled[night] = _divided_by_root(centred, power)
    return scaled


def _moving_mean(values: Tensor, length: int, mode: str) -> Tensor:
    """The mean of the `length` samples around each. An even length has one more before it."""
    sums = pad(values[None], (length // 2 + 1, (length - 1) // 2), mode)[0].cumsum(0)
    return (sums[length:] - sums[:-length]).div_(length)


def _divided_by_root(values: Tensor, power: Tensor) -> Tensor:
    return values / torch.where(power > _FLAT**2, power, 1).sqrt_()
