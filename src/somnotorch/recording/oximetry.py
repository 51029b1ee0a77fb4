"""SpO2: cleaning an oximeter's readings, and finding its desaturations and their area."""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import maximum_filter1d, median_filter, uniform_filter1d

from somnotorch.recording.channel import Channel, array_channel
from somnotorch.recording.quality import dead_seconds
from somnotorch.recording.track import Spans, mask_of, ratio, runs_of

_LOWEST = 40.0  # percent; no oximeter is calibrated anywhere near it
_SPIKE = 8.0  # points from the median of the 9 s around, which blood cannot do
_SETTLING, _STEEPEST = 5, 4.0  # seconds beside a dropout, and points a second there

_MEDIAN = 5  # seconds, which take out the flicker of single readings
_LEVEL = 0.3  # points from a peak or a trough, within which SpO2 is still at it
_LONGEST_FALL, _LONGEST_RECOVERY = 90, 120  # seconds
_STEEP_POINTS, _STEEP_SECONDS = 3.0, 45  # a slower fall is drift
_SHORTEST = 10  # seconds at half of a fall's depth or deeper
_MOST_MISSING = 10  # seconds within a fall
#: SpO2 has turned once it has moved back by this many times its roughness, which is its mean
#: distance from its median of 9 s in the two minutes around. That is kept within `_TURN` points.
_ABOVE_ROUGHNESS, _TURN = 12, (2.0, 5.0)

_LONG_HOLE = 300  # seconds without SpO2
ROUNDING = 0.05  # points; a file stores 97 and 94 as 96.999 and 94.001
_BEFORE, _AFTER = 100, 100  # seconds around an event's end, for the hypoxic burden


def clean_saturation(channel: Channel) -> Channel:
    """SpO2 at 1 Hz. Spikes, the slopes into and out of a dropout, and a stuck value are missing."""
    channel = replace(channel, kind="spo2").at_rate(1)
    values = channel.read()
    values[(values < _LOWEST) | dead_seconds(channel, channel.length)] = np.nan
    if (present := np.flatnonzero(np.isfinite(values))).size:
        bridged = np.interp(np.arange(len(values)), present, values[present])
        steep = np.abs(np.diff(bridged, prepend=bridged[0])) > _STEEPEST
        steep |= np.append(steep[1:], False)
        near = maximum_filter1d(np.isnan(values), 2 * _SETTLING + 1)
        spikes = np.abs(bridged - median_filter(bridged, 9, mode="nearest")) > _SPIKE
        values[spikes | (steep & near)] = np.nan
        alive = mask_of(runs_of(np.isfinite(values), _SETTLING), len(values))
        values[~alive] = np.nan  # a few readings amid a dropout are the probe's, not the blood's
    return replace(channel, reader=array_channel("", values.clip(max=100), 1, "").reader)


class Desaturations(NamedTuple):
    """A night's falls of SpO2 by two points or more, in order.

    Attributes
    ----------
    starts, nadirs, ends : array
        The seconds at which each begins to fall, is lowest, and has recovered by half.
    depths : array
        The points by which each falls.
    """

    starts: np.ndarray
    nadirs: np.ndarray
    ends: np.ndarray
    depths: np.ndarray

    def reach(self, points: float) -> np.ndarray:
        """Which of them fall by so many points or more."""
        return self.depths >= points - ROUNDING


@dataclass(frozen=True, eq=False)
class Oximetry:
    """A night's cleaned `saturation` at 1 Hz, with NaN for the missing."""

    saturation: np.ndarray

    @functools.cached_property
    def desaturations(self) -> Desaturations:
        return find_desaturations(self.saturation)

    @functools.cached_property
    def watched(self) -> Spans:
        """The stretches that have SpO2, but for holes of under five minutes."""
        holes = runs_of(np.isnan(self.saturation), _LONG_HOLE)
        is_watched = ~mask_of(holes, len(self.saturation))
        return [(float(start), float(end)) for start, end in runs_of(is_watched)]

    @property
    def valid_seconds(self) -> int:
        return int(np.isfinite(self.saturation).sum())


def find_desaturations(saturation: np.ndarray) -> Desaturations:
    """The falls of SpO2 at 1 Hz, each measured from the peak before it.

    A mean of the time before would sink into a run of falls, and hide them. A peak does not, but it
    is open to an oximeter's flicker and drift. So a fall must also last, be steep, stand out from
    the noise around it, and recover.
    """
    falls = _falls(saturation) if np.isfinite(saturation).any() else []
    table = np.array(falls).reshape(-1, 4)
    starts, nadirs, ends = table[:, :3].astype(int).T
    return Desaturations(starts, nadirs, ends, table[:, 3])


class _Fall(NamedTuple):
    start: int
    nadir: int
    end: int
    depth: float


def _falls(saturation: np.ndarray) -> list[_Fall]:
    is_valid = np.isfinite(saturation)
    seconds = np.arange(len(saturation))
    bridged = np.interp(seconds, seconds[is_valid], saturation[is_valid])
    level = median_filter(bridged, _MEDIAN, mode="nearest")
    roughness = uniform_filter1d(np.abs(bridged - median_filter(bridged, 9, mode="nearest")), 121)
    turn = np.clip(_ABOVE_ROUGHNESS * roughness, *_TURN) - ROUNDING
    falls = []
    for swing in _swings(level, turn):
        fall = _measure(level, *swing)
        missing = (~is_valid[fall.start : fall.nadir]).sum()
        is_seen = is_valid[fall.nadir] and missing <= _MOST_MISSING
        if is_seen and fall.depth >= turn[fall.nadir] and _has_usual_shape(level, fall):
            falls.append(fall)
    return falls


def _swings(level: np.ndarray, turn: np.ndarray) -> list[tuple[int, int, int]]:
    """The seconds of each trough with the peaks around it, if they lie `turn` points above it."""
    values, needed = level.tolist(), turn.tolist()
    turns: list[int] = []
    extreme, direction = 0, 1
    for second, value in enumerate(values):
        onwards = direction * (value - values[extreme])
        if onwards > 0:
            extreme = second
        elif -onwards >= needed[extreme]:
            turns.append(extreme)
            extreme, direction = second, -direction
    turns.append(extreme)
    return list(zip(turns[0::2], turns[1::2], turns[2::2], strict=False))


def _measure(level: np.ndarray, peak: int, trough: int, next_peak: int) -> _Fall:
    first = max(peak, trough - _LONGEST_FALL)
    top, bottom = level[first : trough + 1].max(), level[trough]
    start = first + np.flatnonzero(level[first : trough + 1] >= top - _LEVEL)[-1]
    halfway = (bottom + min(top, level[next_peak])) / 2
    end = trough + np.argmax(level[trough : next_peak + 1] >= halfway)
    lowest = start + np.flatnonzero(level[start : end + 1] <= bottom + _LEVEL)
    return _Fall(int(start), int(lowest[len(lowest) // 2]), int(end), float(top - bottom))


def _has_usual_shape(level: np.ndarray, fall: _Fall) -> bool:
    """Whether it is steep enough for no drift, lasts long enough for no flicker, and recovers."""
    descent = level[fall.start : fall.nadir + 1]
    steepest = max(descent[:-_STEEP_SECONDS] - descent[_STEEP_SECONDS:], default=fall.depth)
    is_steep = steepest >= min(fall.depth, _STEEP_POINTS) - ROUNDING
    is_low = level[fall.start : fall.end] <= level[fall.start] - fall.depth / 2 + ROUNDING
    return is_steep and is_low.sum() >= _SHORTEST and fall.end - fall.nadir <= _LONGEST_RECOVERY


def hypoxic_burden(saturation: np.ndarray, ends: np.ndarray, seconds: int | None = None) -> float:
    """The area of the desaturations that go with events, in percent-minutes an hour.

    The hours are those of `seconds`, by default all that are valid.

    As in Azarbarzin et al. (2019), the search window runs between the two peaks around the dip of
    the mean response, locked to the events' `ends`, and an event's baseline is the highest value in
    the 100 s before its end. Where windows overlap, a second counts once.
    """
    padded = np.pad(saturation, (_BEFORE, _AFTER + 1), constant_values=np.nan)
    ends = np.clip(ends, 0, len(saturation)).astype(int)
    responses = sliding_window_view(padded, _BEFORE + _AFTER + 1)[ends]
    usable = np.isfinite(responses[:, :_BEFORE]).any(axis=1)
    ends, responses, depth = ends[usable], responses[usable], np.zeros(len(padded))
    if len(ends):
        falls = np.nanmax(responses[:, :_BEFORE], axis=1, keepdims=True) - responses
        mean = np.nansum(falls, axis=0) / np.isfinite(falls).sum(axis=0).clip(1)
        first, last = _search_window(uniform_filter1d(mean, 5, mode="nearest"))
        for end, fall in zip(ends, falls, strict=True):
            window = depth[end + first : end + last]
            np.fmax(window, fall[first:last], out=window)
    if seconds is None:
        seconds = np.isfinite(saturation).sum()
    return ratio(depth.sum() / 60, seconds / 3600)


def _search_window(fall: np.ndarray) -> tuple[int, int]:
    """From the deepest point near the event's end, outwards for as long as the fall lessens."""
    first = last = _BEFORE - 20 + int(fall[_BEFORE - 20 : _BEFORE + 50].argmax())
    half = (fall[first] + fall.min()) / 2
    while first > 0 and (fall[first - 1] < fall[first] or fall[first] > half):
        first -= 1
    while last < len(fall) - 1 and (fall[last + 1] < fall[last] or fall[last] > half):
        last += 1
    return first, last + 1
