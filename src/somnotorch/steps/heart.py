"""Heartbeats and heart rate."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.ndimage import median_filter

from somnotorch.recording.channel import Channel, array_channel
from somnotorch.recording.quality import dead_seconds
from somnotorch.steps.beats import detect_beats as detect_beats  # released under this module

#: The name by which a config asks for the heart rate.
HEART_RATE = "heart_rate"

_SHORTEST, _LONGEST, _JUMP = 0.3, 2.0, 0.3
_BRIDGED = 10.0  # seconds without a plausible beat that are interpolated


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
