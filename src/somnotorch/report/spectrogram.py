"""A night's EEG as a picture of its power, by time and frequency."""

import base64
import io
import math
from typing import Any

import numpy as np
from matplotlib import image
from scipy import fft
from scipy.signal import get_window

from somnotorch.recording.channel import Channel

_SEGMENT = 4  # seconds; their spectra are averaged over a column
_HIGHEST = 25.0  # Hz
_MAX_COLUMNS = 1000
_PIECE = 2**20  # samples read at a time


def spectrogram(eeg: Channel) -> dict[str, Any] | None:
    """What ``night.js`` needs to draw it, or None if the channel has no signal."""
    power = _power(eeg)
    if not (power > 0).any():
        return None
    decibels = 10 * np.log10(np.where(power > 0, power, np.nan))
    low, high = np.nanpercentile(decibels, [2.5, 99])
    picture = io.BytesIO()
    image.imsave(
        picture,
        decibels.T,
        vmin=low,
        vmax=high,
        cmap="viridis",
        format="png",
        origin="lower",
        metadata={"Software": None},  # type: ignore[dict-item]
    )
    return {
        "channel": eeg.label,
        "highest": power.shape[1] / _SEGMENT,
        "end": len(power) * _column_segments(eeg) * round(_SEGMENT * eeg.rate) / eeg.rate,
        "png": base64.b64encode(picture.getvalue()).decode(),
    }


def _column_segments(eeg: Channel) -> int:
    return max(1, math.ceil(eeg.length / eeg.rate / _SEGMENT / _MAX_COLUMNS))


def _power(eeg: Channel) -> np.ndarray:
    """The mean power ``(columns, frequencies)``, every 0.25 Hz. NaN where samples are missing."""
    size, segments = round(_SEGMENT * eeg.rate), _column_segments(eeg)
    if size < 2 * _SEGMENT or eeg.length < size * segments:
        return np.empty((0, 0))
    window = get_window("hann", size).astype(np.float32)
    column = size * segments
    total, at_a_time = eeg.length // column * column, column * max(1, _PIECE // column)
    columns = []
    for start in range(0, total, at_a_time):
        values = eeg.read(start, min(start + at_a_time, total)).reshape(-1, segments, size)
        centred = (values - values.mean(-1, keepdims=True)).astype(np.float32)
        spectra = fft.rfft(centred * window)[..., 1 : round(_HIGHEST * _SEGMENT) + 1]
        columns.append(np.square(np.abs(spectra)).mean(1))
    return np.concatenate(columns)
