"""From the intervals between heartbeats, and any times beside them, to a recording."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.ndimage import minimum_filter1d

from somnotorch.recording.channel import array_channel
from somnotorch.recording.limits import check_size
from somnotorch.recording.signals import Recording
from somnotorch.runtime.errors import FormatError

_RATE = 4  # Hz of the heart rate's channel
_LATE = 3.0  # seconds by which a packet of beats may arrive late
_PACKET = 30  # beats at most
_ROUNDING = 0.016  # seconds by which exact times and intervals may disagree
_LONGEST_INTERVAL, _LOST = 3.0, 10.0  # seconds: of a heartbeat, and of an interval that is a gap


class Beats(NamedTuple):
    """Each interval `ends` at a beat, in seconds from the recording's start."""

    ends: np.ndarray
    intervals: np.ndarray


def in_turn(intervals: np.ndarray) -> Beats:
    return Beats(np.cumsum(intervals), intervals)


def by_exact_times(times: np.ndarray, intervals: np.ndarray, min_share: float = 0) -> Beats | None:
    """None unless `times` are those of the beats at which the intervals end, or begin.

    Between exact times, a step is as long as its interval, or longer by a hole. Times of arrival
    are as often shorter. At least `min_share` of the steps must equal their intervals.
    """
    steps = np.diff(times)
    if not (times % 1).any():  # whole seconds are too coarse to show a single missing beat
        return None
    candidates = []
    for ends, expected in ((times, intervals[1:]), (times + intervals, intervals[:-1])):
        misfit = steps - expected
        matching = np.mean(np.abs(misfit) <= _ROUNDING)
        if matching >= min_share and np.mean(misfit < -2 * _ROUNDING) < 0.02 and (steps > 0).all():
            candidates.append((matching, Beats(ends - ends[0] + intervals[0], intervals)))
    return max(candidates, key=lambda pair: pair[0])[1] if candidates else None


def by_any_times(path: Path, times: np.ndarray, intervals: np.ndarray) -> Beats:
    """Exact `times` decide. Times of arrival only show where beats were lost."""
    if (exact := by_exact_times(times, intervals)) is not None:
        return exact
    ends = np.cumsum(intervals)
    lag = times - ends
    if (excess := lag[0] - lag[-1]) > max(30, 0.05 * ends[-1]):
        cause = f"has intervals that add up to {excess:.0f} s more than its times span."
        raise FormatError(path, f"{cause} Export it again, with each beat once.")
    lost = _dropouts(lag)
    # Single beats that are missing make no jump, but let the lag creep up for good.
    lasting = np.minimum.accumulate((lag - lost)[::-1])[::-1]
    lasting[-_PACKET:] = lasting[-_PACKET:][0]  # the last packet may be late without any loss
    return Beats(ends + lost + (lasting - lasting[0]) // _LATE * _LATE, intervals)


def _dropouts(lag: np.ndarray) -> np.ndarray:
    """The seconds lost before each beat. A late packet catches up, and a dropout does not."""
    ahead = minimum_filter1d(lag, 11, origin=-5, mode="nearest")
    jumps = np.diff(lag, prepend=lag[0])
    lasting = (jumps > _LATE) & (ahead - np.append(lag[0], lag[:-1]) > _LATE)
    return np.cumsum(np.where(lasting, ahead - np.append(ahead[0], ahead[:-1]), 0))


def beats_recording(
    path: Path, beats: Beats, clock: float | None, is_doubtful: np.ndarray | None = None
) -> Recording:
    """The time that no believable interval covers is a gap, however short."""
    duration = float(beats.ends[-1])
    check_size(path, seconds=duration)
    is_kept = (beats.intervals > 0) & (beats.intervals < _LOST)
    if is_doubtful is not None:
        is_kept &= ~is_doubtful
    if not is_kept.any():
        raise FormatError(path, "marks all its beats as doubtful. Check the sensor's contact.")
    ends, intervals = beats.ends[is_kept], beats.intervals[is_kept]
    starts, ends_before = ends - intervals, np.append(0, ends[:-1])
    follows_hole = starts - ends_before > 2 * _ROUNDING
    gaps = list(zip(ends_before[follows_hole].tolist(), starts[follows_hole].tolist(), strict=True))
    if duration > ends[-1]:
        gaps.append((float(ends[-1]), duration))

    times = np.arange(max(1, int(duration * _RATE))) / _RATE
    number = np.searchsorted(ends[:-1], times, "right")
    is_covered = (times >= starts[number] - 2 * _ROUNDING) & (times <= ends[number])
    is_covered &= intervals[number] < _LONGEST_INTERVAL
    rates = np.where(is_covered, 60 / intervals[number], np.nan)
    all_beats = np.unique(np.concatenate([starts[:1].clip(0), starts[follows_hole], ends]))
    channel = array_channel("Heart rate", rates, _RATE, "bpm")
    return Recording(path.stem, [channel], files=[path], gaps=gaps, clock=clock, beats=all_beats)
