"""Detecting heartbeats in an ECG, and the heart rate from beats or from a pulse."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import signal
from scipy.interpolate import PchipInterpolator
from scipy.ndimage import maximum_filter1d, median_filter

from somnotorch.recording.channel import Channel, array_channel
from somnotorch.recording.quality import dead_seconds
from somnotorch.steps.base import bridged

_SLOWEST, _FASTEST = 100, 2048  # Hz at which beats are looked for
_BLOCK, _MARGIN = 1800, 15  # seconds
#: A second's peak may be this many times the usual one of the 61 s around it.
_TALLEST = 2.0
_QRS_BAND = (5, 30)  # Hz
_HALF_BEAT = 0.3  # seconds to each side of an R peak, over which beats are compared
_JUDGED_TOGETHER = 9  # beats
_HALF_COMPLEX = 0.12  # seconds to each side of an R peak that hold its QRS complex
_LEAD_IN_BEATS = 8
_SLOWEST_LEAD_IN = 1.4  # seconds between its beats; the detector waits at most 1.5 s for a second
#: Beats are believed if they resemble one another, or else if they stand out sharply.
_LIKENESS, _SHARP_LIKENESS, _SHARPNESS = 0.85, 0.6, 4.0
_SINE = 2.2  # a kurtosis; the waves of a tremor or of hum resemble one another too, and have 1.5

#: The name by which a config asks for the heart rate.
HEART_RATE = "heart_rate"

_SHORTEST, _LONGEST, _JUMP = 0.3, 2.0, 0.3
_BRIDGED = 10.0  # seconds without a plausible beat that are interpolated


def detect_beats(ecg: Channel) -> np.ndarray:
    """Times of the R peaks by SleepECG's Pan-Tompkins detector, without those found in noise."""
    if not _SLOWEST <= ecg.rate <= _FASTEST:
        ecg = ecg.at_rate(_SLOWEST if ecg.rate < _SLOWEST else _FASTEST / 2)
    block, margin = round(_BLOCK * ecg.rate), round(_MARGIN * ecg.rate)
    pieces = [np.empty(0)]
    for start in range(0, ecg.length, block):
        first = max(start - margin, 0)
        values = ecg.read(first, min(start + block + margin, ecg.length))
        for begin, end in _live_stretches(values, ecg.rate):
            beats = first + begin + _sound_beats(bridged(values[begin:end]), ecg.rate)
            pieces.append(beats[(beats >= start) & (beats < start + block)])
    return np.concatenate(pieces) / ecg.rate


def _live_stretches(values: np.ndarray, rate: float) -> list[tuple[int, int]]:
    """The stretches of over 3 s between the places where the lead is flat or missing for 10 s."""
    moving = np.flatnonzero(np.abs(np.diff(values)) > 0)
    stretches = np.split(moving, np.flatnonzero(np.diff(moving) > 10 * rate) + 1)
    return [
        (stretch[0], stretch[-1])
        for stretch in stretches
        if len(stretch) and stretch[-1] - stretch[0] > 3 * rate
    ]


@functools.cache
def _band(rate: float) -> np.ndarray:
    return signal.butter(3, _QRS_BAND, "bandpass", fs=rate, output="sos")


def _sound_beats(values: np.ndarray, rate: float) -> np.ndarray:
    from sleepecg import detect_heartbeats

    qrs = signal.sosfiltfilt(_band(rate), values)
    gain = _levelling_gain(qrs, round(rate))
    # The detector filters the same band. So a sound lead is given to it as it is.
    given, filtered = (values, qrs) if gain is None else (qrs * gain,) * 2
    lead_in = _lead_in(given, filtered, rate)
    beats = detect_heartbeats(np.concatenate([lead_in, given]), rate) - len(lead_in)
    beats = beats[beats >= 0]
    for _ in range(2):  # a beat that was marked on its P wave takes two moves
        beats = _at_peaks(qrs, beats, rate)
    return beats[_are_sound(qrs, beats, rate)]


def _at_peaks(qrs: np.ndarray, beats: np.ndarray, rate: float) -> np.ndarray:
    """Move each beat to its peak. The detector marks the first wave that passes its threshold.

    That is the highest point, unless the lead's complexes clearly point downwards.
    """
    if not len(beats):
        return beats
    half = round(_HALF_COMPLEX * rate)
    places = (beats[:, None] + np.arange(-half, half + 1)).clip(0, len(qrs) - 1)
    complexes = qrs[places]
    is_downward = -np.median(complexes.min(axis=1)) > 1.5 * np.median(complexes.max(axis=1))
    peaks = (-complexes if is_downward else complexes).argmax(axis=1)
    return np.unique(places[np.arange(len(beats)), peaks])


def _lead_in(values: np.ndarray, qrs: np.ndarray, rate: float) -> np.ndarray:
    """A few copies of the lead's typical beat at its typical pace, to go before its `values`.

    The detector takes its thresholds from the first 2 s, and the pace that it expects from the
    first interval. It also insists on a beat in the first second. From a start in a pause or in
    noise, it could go wrong for minutes.
    """
    size, half = np.abs(qrs), round(_HALF_COMPLEX * rate)
    usual = np.median(np.maximum.reduceat(size, np.arange(0, len(size), round(_LONGEST * rate))))
    peaks, _ = signal.find_peaks(size, height=0.6 * usual, distance=_SHORTEST * rate)
    peaks = peaks[(peaks >= half) & (peaks < len(values) - half)]
    if len(peaks) < 3:
        return np.empty(0)
    complexes = values[peaks[:, None] + np.arange(-half, half + 1)]
    complexes = complexes - np.linspace(complexes[:, 0], complexes[:, -1], 2 * half + 1, axis=1)
    interval = min(round(np.median(np.diff(peaks))), round(_SLOWEST_LEAD_IN * rate))
    beat = np.pad(np.median(complexes, axis=0), (0, max(interval - 2 * half - 1, 0)))
    return values[0] + np.tile(beat, _LEAD_IN_BEATS)


def _levelling_gain(qrs: np.ndarray, size: int) -> np.ndarray | None:
    """A gain that brings every stretch to one height, or None if none stands out.

    The detector's threshold follows its peaks. After an electrode's pop, or a loud stretch of
    noise, it would stay above every later beat.
    """
    peaks = np.maximum.reduceat(np.abs(qrs), np.arange(0, len(qrs), size))
    tallest_near = maximum_filter1d(peaks, 3)  # a slow heart leaves some seconds without a beat
    usual = median_filter(tallest_near, 61, mode="mirror")
    if tallest_near.max() <= _TALLEST * usual.min():
        return None
    height = np.maximum(usual, tallest_near / _TALLEST**0.5).clip(1e-9 * peaks.max())
    return 1 / np.interp(np.arange(len(qrs)), (np.arange(len(peaks)) + 0.5) * size, height)


def _are_sound(qrs: np.ndarray, beats: np.ndarray, rate: float) -> np.ndarray:
    """Whether each beat lies among some that look like heartbeats.

    A beat's likeness is its best correlation with the two beats on either side, so that ectopic
    beats find their like too. Its sharpness is the kurtosis around it, which hum and noise lack.
    """
    if len(beats) < 3:
        return np.zeros(len(beats), bool)
    half = round(_HALF_BEAT * rate)
    shapes = np.pad(qrs, half)[beats[:, None] + np.arange(2 * half + 1)]
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True).clip(1e-300)
    likeness = np.full(len(beats), -1.0)
    for lag in (1, 2):
        correlations = (shapes[lag:] * shapes[:-lag]).sum(axis=1)
        likeness[lag:] = np.maximum(likeness[lag:], correlations)
        likeness[:-lag] = np.maximum(likeness[:-lag], correlations)
    sharpness = (shapes**4).sum(axis=1) * shapes.shape[1]
    likeness = median_filter(likeness, _JUDGED_TOGETHER, mode="mirror")
    sharpness = median_filter(sharpness, _JUDGED_TOGETHER, mode="mirror")
    is_alike = (likeness >= _LIKENESS) & (sharpness >= _SINE)
    return is_alike | ((likeness >= _SHARP_LIKENESS) & (sharpness >= _SHARPNESS))


def plausible_intervals(beats: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ends and lengths of the intervals of 0.3 to 2 s within 30% of their neighbours' median."""
    intervals = np.diff(beats)
    usual = median_filter(intervals, 11, mode="mirror") if len(intervals) else intervals
    keep = (intervals >= _SHORTEST) & (intervals <= _LONGEST)
    keep &= np.abs(intervals - usual) <= _JUMP * usual
    return beats[1:][keep], intervals[keep]


@dataclass
class HeartRate:
    """Reads beats a minute at `rate`. The beats are found at the first read, not before."""

    find_beats: Callable[[], np.ndarray]
    rate: float

    @functools.cached_property
    def _curve(self) -> PchipInterpolator | None:
        times, intervals = plausible_intervals(self.find_beats())
        return PchipInterpolator(times, 60 / intervals) if len(times) >= 4 else None

    def __call__(self, start: int, stop: int) -> np.ndarray:
        if self._curve is None:
            return np.full(stop - start, np.nan)
        knots, time = self._curve.x, np.arange(start, stop) / self.rate
        values = self._curve(time.clip(knots[0], knots[-1]))
        after = np.searchsorted(knots, time)
        hole = np.maximum(knots[after.clip(max=len(knots) - 1)], time)
        hole -= np.minimum(knots[(after - 1).clip(min=0)], time)
        return np.where(hole > _BRIDGED, np.nan, values)


def from_pulse(pulse: Channel, rate: float) -> Channel:
    """An oximeter's or a monitor's beats a minute at `rate`, missing where they are stuck."""
    values = pulse.at_rate(rate, held=True).read()
    stuck = dead_seconds(pulse, math.ceil(len(values) / rate))
    values[stuck[(np.arange(len(values)) / rate).astype(int)]] = np.nan
    return array_channel(HEART_RATE, values, rate, "bpm")
