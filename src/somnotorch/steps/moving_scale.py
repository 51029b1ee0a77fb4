"""How the two published networks prepare a night: 50 Hz, and a scale that moves over 18 minutes."""

import math
from dataclasses import replace

import numpy as np
import torch
from scipy import fft
from scipy.ndimage import uniform_filter1d
from scipy.signal import upfirdn

from somnotorch.recording.channel import Channel, array_channel
from somnotorch.recording.resampling import whole_ratio
from somnotorch.steps.base import ChannelRules, Layout, Step, bridged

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
        return [_at_50_hz(channel, self._scaled(channel)) for channel in channels]

    def _scaled(self, channel: Channel) -> np.ndarray:
        values = _whole(channel)
        if _is_constant(values):
            return np.zeros(math.ceil(channel.length / 4))
        missing = np.isnan(values[::4])
        values = bridged(values)
        if channel.kind == "spo2":  # the authors' zero is 50%, which shows at the filter's ends
            return _standardised(_decimated(values - 50), missing, keeps_missing=True)
        sample = values[:: 1 + len(values) // 10_000]
        if abs(sample.mean()) > 10 * sample.std():  # or the filter's ends would drown the signal
            values = values - sample.mean()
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
        return [_at_50_hz(channel, self._scaled(channel)) for channel in channels]

    def _scaled(self, channel: Channel) -> np.ndarray:
        if whole_ratio(RATE / channel.rate)[1] > 1000:  # a drifting clock
            channel = channel.at_rate(max(RATE, round(channel.rate)))
        values = _whole(channel, np.float32)
        count = int(channel.length * RATE / channel.rate + 1e-6)
        if _is_constant(values):
            return np.zeros(count)
        missing = np.isnan(values)[(np.arange(count) * (channel.rate / RATE)).astype(np.int64)]
        values = _standardised(_resampled_by_fft(bridged(values), channel.rate)[:count], missing)
        if count >= WINDOW_SECONDS * RATE / 2:
            values = _moving_scale(values, missing, WINDOW_SECONDS * RATE, "nearest")
        return values.clip(-20, 20).astype(np.float16)


def _at_50_hz(channel: Channel, values: np.ndarray) -> Channel:
    scaled = array_channel(channel.label, values.astype(np.float32), RATE, "")
    return replace(scaled, kind=channel.kind)


def _whole(channel: Channel, dtype: type = np.float64) -> np.ndarray:
    """All samples. Decoding and resampling are twice as fast on pieces that fit the cache."""
    values: np.ndarray = np.empty(channel.length, dtype)
    for start in range(0, channel.length, _PIECE):
        values[start : start + _PIECE] = channel.read(start, min(start + _PIECE, channel.length))
    return values


def _is_constant(values: np.ndarray) -> bool:
    """Whether a channel has one value at most. Resampling a constant leaves a little ripple."""
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    return not high - low > 1e-9 * max(abs(low), abs(high))


def _decimated(values: np.ndarray) -> np.ndarray:
    """Every fourth sample after the centred low-pass, which takes zeros beyond the ends."""
    # One more tap makes the delay 16 samples, which is a whole 4 of the result.
    filtered = upfirdn(np.append(0, _FILTER), values, down=4)
    return filtered[4 : 4 + math.ceil(len(values) / 4)]


def _resampled_by_fft(values: np.ndarray, rate: float) -> np.ndarray:
    """The signal at 50 Hz, followed by some padding."""
    if rate == RATE:
        return values.astype(float)
    up, down = whole_ratio(RATE / rate)
    # The FFT joins the two ends. A margin keeps that away, and makes the length a quick one.
    margin = math.ceil(rate / down)
    blocks = fft.next_fast_len(math.ceil(len(values) / down) + 2 * margin, real=True)
    before = margin * down
    after = blocks * down - len(values) - before
    padded = np.pad(values, (before, after), "reflect", reflect_type="odd")
    padded -= values.mean()
    spectrum = torch.fft.rfft(torch.from_numpy(padded), norm="forward")
    return torch.fft.irfft(spectrum, blocks * up, norm="forward")[margin * up :].double().numpy()


def _standardised(
    values: np.ndarray, missing: np.ndarray, *, keeps_missing: bool = False
) -> np.ndarray:
    """Zero mean and unit variance over the samples that are there. By default, the others are 0."""
    present = values[~missing] if missing.any() else values
    if not present.size or not (deviation := present.std()):
        return np.zeros_like(values)
    values = (values - present.mean()) / deviation
    if not keeps_missing:
        values[missing] = 0
    return values


def _moving_scale(values: np.ndarray, missing: np.ndarray, length: int, mode: str) -> np.ndarray:
    """Subtract the moving mean, and divide by the moving root mean square of what is left.

    `values` are 0 where they are `missing`. SciPy's `mode` says what lies beyond the ends.
    """
    if missing[0] or missing[-1]:  # dead time at either end is no part of the night
        scaled, live = np.zeros_like(values), np.flatnonzero(~missing)
        if live.size:
            night = slice(live[0], live[-1] + 1)
            scaled[night] = _moving_scale(values[night], missing[night], length, mode)
        return scaled
    share: np.ndarray | float = 1.0
    if missing.any():
        share = (1 - uniform_filter1d(missing.astype(float), length, mode=mode)).clip(1 / length)
    centred = values - uniform_filter1d(values, length, mode=mode) / share
    centred[missing] = 0
    power = uniform_filter1d(centred**2, length, mode=mode) / share
    return centred / np.sqrt(np.where(power > _FLAT**2, power, 1))
