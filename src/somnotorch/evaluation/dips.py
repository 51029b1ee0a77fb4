"""The dips of a night's SpO2. Each is a candidate for an apnea or a hypopnea."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import find_peaks, peak_widths

from somnotorch.recording.track import Spans, runs_of

_SMOOTHING = 1.5  # seconds; it evens out an oximeter's whole percents
_SHALLOWEST = 1.45  # points of prominence after smoothing, which a fall of two points has
_WITHIN, _APART = 121, 15  # seconds in which a prominence is measured, and between two dips
_LONGEST_FALL = 90  # seconds
_LEVEL = 0.3  # points under its highest value, within which SpO2 has not begun to fall
_NEAR, _FAR = 180, 900  # seconds to each side
_USUAL_WIDTH = 20  # seconds at half the depth
_USUAL_LOG_DEPTH = 0.7  # of two points; it counts as one more dip, for a night that has few
_CROWDED = 33  # dips an hour
#: A hole in the SpO2 of this many seconds or more is left to the other channels.
_LONG_HOLE = 300


class Dips(NamedTuple):
    """A night's dips, in order.

    Attributes
    ----------
    tops, nadirs : array
        The seconds at which each one's fall begins, and at which it is lowest.
    measures : dict
        A value for each dip, by the measure's name. `find_dips` defines them.
    watched : list of (float, float)
        The stretches in which the night has SpO2, but for short holes.
    """

    tops: np.ndarray
    nadirs: np.ndarray
    measures: dict[str, np.ndarray]
    watched: Spans


def find_dips(saturation: np.ndarray) -> Dips | None:
    """The dips of SpO2 at 1 Hz, or None if it is NaN throughout.

    Their measures are these.

    - ``depth`` is the log of the prominence.
    - ``night_depth`` is the mean of that over the night's other dips.
    - ``neighbours`` and ``density`` are the logs of the dips within 3 and 15 minutes, itself too.
    - ``odd_width`` is the squared log of the width, relative to the usual 20 s.
    - ``crowding`` is the log of the night's dips an hour relative to 33, or 0 if it has fewer.
    """
    is_valid = np.isfinite(saturation)
    if not is_valid.any():
        return None
    seconds = np.arange(len(saturation))
    level = gaussian_filter1d(
        np.interp(seconds, seconds[is_valid], saturation[is_valid]), _SMOOTHING
    )
    nadirs, depths, widths = _minima(level.round(4))
    is_seen = is_valid[nadirs]
    nadirs, log_depths, widths = nadirs[is_seen], np.log(depths[is_seen]), widths[is_seen]

    per_hour = 3600 * max(len(nadirs), 1) / is_valid.sum()
    measures = {
        "depth": log_depths,
        "night_depth": (log_depths.sum() - log_depths + _USUAL_LOG_DEPTH) / max(len(nadirs), 1),
        "neighbours": np.log(_count_within(nadirs, _NEAR)),
        "density": np.log(_count_within(nadirs, _FAR)),
        "odd_width": np.log(widths / _USUAL_WIDTH) ** 2,
        "crowding": np.full(len(nadirs), max(0.0, np.log(per_hour / _CROWDED))),
    }
    return Dips(_tops(level, nadirs), nadirs, measures, _watched(is_valid))


def _count_within(nadirs: np.ndarray, seconds: int) -> np.ndarray:
    return np.searchsorted(nadirs, nadirs + seconds + 1) - np.searchsorted(nadirs, nadirs - seconds)


def _minima(level: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The second, the prominence and the width at half of that, of each minimum that stands out."""
    with warnings.catch_warnings(action="ignore"):  # of level stretches, which have no prominence
        nadirs, found = find_peaks(-level, prominence=_SHALLOWEST, wlen=_WITHIN, distance=_APART)
    prominences = found["prominences"], found["left_bases"], found["right_bases"]
    return nadirs, prominences[0], peak_widths(-level, nadirs, prominence_data=prominences)[0]


def _tops(level: np.ndarray, nadirs: np.ndarray) -> np.ndarray:
    """For each dip, the last second at which SpO2 is near its highest since the dip before."""
    tops = []
    for before, nadir in zip(np.append(0, nadirs), nadirs, strict=False):
        first = max(before, nadir - _LONGEST_FALL)
        fall = level[first : nadir + 1]
        tops.append(first + np.flatnonzero(fall >= fall.max() - _LEVEL)[-1])
    return np.array(tops, int)


def _watched(is_valid: np.ndarray) -> Spans:
    is_watched = np.ones(len(is_valid), bool)
    for start, end in runs_of(~is_valid, _LONG_HOLE):
        is_watched[start:end] = False
    return [(float(start), float(end)) for start, end in runs_of(is_watched)]
