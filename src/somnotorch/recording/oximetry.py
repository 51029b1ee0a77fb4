"""SpO2: cleaning an oximeter's readings, and the usual statistics of a night."""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import maximum_filter1d, median_filter, uniform_filter1d

from somnotorch.recording.channel import Channel, array_channel
from somnotorch.recording.quality import dead_seconds
from somnotorch.recording.track import mask_of, ratio, runs_of

_LOWEST = 40.0  # percent; no oximeter is calibrated anywhere near it
_SPIKE = 8.0  # points from the median of the 9 s around, which blood cannot do
_SETTLING, _STEEPEST = 5, 4.0  # seconds beside a dropout, and points a second there

_BASELINE, _SHORTEST_FALL = 120, 8  # seconds
_LAG = 30  # seconds by which a fall may follow the sleep in which it was caused
_ROUNDING = 0.05  # points; a file stores 97 and 94 as 96.999 and 94.001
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


def desaturations(saturation: np.ndarray, drop: float) -> np.ndarray:
    """The seconds from which SpO2 is `drop` points or more under its baseline, for 8 s or more.

    The baseline is the mean of the two minutes before, back to the latest missing second. A rule
    from peak to trough would count the flicker of an oximeter's whole percents. Two falls are one
    unless SpO2 comes back to within half of `drop` of the baseline between them.
    """
    seconds = np.arange(len(saturation))
    after_hole = np.maximum.accumulate(np.where(np.isnan(saturation), seconds + 1, 0))
    firsts = np.maximum(seconds - _BASELINE, after_hole).clip(max=seconds)
    totals = np.append(0, np.cumsum(np.nan_to_num(saturation)))
    counts = np.where(seconds > firsts, seconds - firsts, np.nan)
    falls = (totals[seconds] - totals[firsts]) / counts - saturation
    recoveries = np.cumsum(~(falls > drop / 2))
    starts = runs_of(falls >= drop - _ROUNDING, _SHORTEST_FALL)[:, 0]
    return starts[np.diff(recoveries[starts], prepend=-1) > 0]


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


def oximetry_statistics(
    saturation: np.ndarray, ends: np.ndarray, asleep: np.ndarray | None = None
) -> dict[str, float]:
    """The statistics of the valid seconds; if it is known which are `asleep`, of those alone.

    `ends` are those of the events that count. A fall lags its cause, so it belongs to sleep if
    there was any in the 30 s before it.
    """
    is_valid = np.isfinite(saturation)
    if not is_valid.any():
        return {}
    if asleep is None:
        asleep = np.ones(len(saturation), bool)
    statistics = {"valid_spo2_min": int(is_valid.sum()) / 60}
    counted = saturation[is_valid & asleep]
    if not counted.size:
        return statistics
    for drop in (3, 4):
        falls = desaturations(saturation, drop)
        in_sleep = sum(asleep[max(second - _LAG, 0) : second + 1].any() for second in falls)
        statistics[f"odi{drop}"] = 3600 * int(in_sleep) / len(counted)
    low = counted < 90 - _ROUNDING
    return statistics | {
        "t90_percent": 100 * float(low.mean()),
        "t90_min": float(low.sum()) / 60,
        "mean_spo2": float(counted.mean()),
        "lowest_spo2": float(counted.min()),
        "hypoxic_burden": hypoxic_burden(saturation, ends, len(counted)),
    }
