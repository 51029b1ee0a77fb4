"""The model of SpO2's dips that checkpoints of format 3 hold. New ones count desaturations.

It is kept as it was, so that those checkpoints find the same events.
"""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import find_peaks, peak_widths
from scipy.special import expit

from somnotorch.recording.oximetry import Oximetry
from somnotorch.recording.targets import SHORTEST_APNEA

_SMOOTHING = 1.5  # seconds; it evens out an oximeter's whole percents
_SHALLOWEST = 1.45  # points of prominence after smoothing, which a fall of two points has
_WITHIN, _APART = 121, 15  # seconds in which a prominence is measured, and between two dips
_LONGEST_FALL = 90  # seconds
_LEVEL = 0.3  # points under its highest value, within which SpO2 has not begun to fall
_NEAR, _FAR = 180, 900  # seconds to each side
_USUAL_WIDTH = 20  # seconds at half the depth
_USUAL_LOG_DEPTH = 0.7  # of two points; it counts as one more dip, for a night that has few
_CROWDED = 33  # dips an hour
_PAUSE = 3.0  # seconds between two events, or an `EventRule` would join them
#: A dip of so many points is an event by any criterion, unless its ``odd_width`` is above this.
_SURE_DEPTH, _SURE_WIDTH = 5.0, 0.7
#: So much of each dip's probability is not counted, or a healthy night's flicker would add up.
_BACKGROUND = 0.12


class Dips(NamedTuple):
    """A night's dips, in order.

    Attributes
    ----------
    tops, nadirs : array
        The seconds at which each one's fall begins, and at which it is lowest.
    measures : dict
        A value for each dip, by the measure's name. `find_dips` defines them.
    """

    tops: np.ndarray
    nadirs: np.ndarray
    measures: dict[str, np.ndarray]


def find_dips(saturation: np.ndarray) -> Dips:
    """The dips of SpO2 at 1 Hz.

    Their measures are these.

    - ``depth`` is the log of the prominence.
    - ``night_depth`` is the mean of that over the night's other dips.
    - ``neighbours`` and ``density`` are the logs of the dips within 3 and 15 minutes, itself too.
    - ``odd_width`` is the squared log of the width, relative to the usual 20 s.
    - ``crowding`` is the log of the night's dips an hour relative to 33, or 0 if it has fewer.
    """
    is_valid = np.isfinite(saturation)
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
    return Dips(_tops(level, nadirs), nadirs, measures)


def _count_within(nadirs: np.ndarray, seconds: int) -> np.ndarray:
    return np.searchsorted(nadirs, nadirs + seconds + 1) - np.searchsorted(nadirs, nadirs - seconds)


def _minima(level: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The second, the prominence and the width at half of that, of each minimum that stands out."""
    with warnings.catch_warnings(action="ignore"):  # of level stretches, which have no prominence
        nadirs, properties = find_peaks(
            -level, prominence=_SHALLOWEST, wlen=_WITHIN, distance=_APART
        )
    prominences = properties["prominences"], properties["left_bases"], properties["right_bases"]
    return nadirs, prominences[0], peak_widths(-level, nadirs, prominence_data=prominences)[0]


def _tops(level: np.ndarray, nadirs: np.ndarray) -> np.ndarray:
    """For each dip, the last second at which SpO2 is near its highest since the dip before."""
    tops = []
    for before, nadir in zip(np.append(0, nadirs), nadirs, strict=False):
        first = max(before, nadir - _LONGEST_FALL)
        fall = level[first : nadir + 1]
        tops.append(first + np.flatnonzero(fall >= fall.max() - _LEVEL)[-1])
    return np.array(tops, int)


@dataclass(frozen=True)
class DipRule:
    """A logistic regression on some of the dips' measures."""

    weights: Mapping[str, float]
    bias: float

    def probabilities(self, dips: Dips) -> np.ndarray:
        terms = [weight * dips.measures[name] for name, weight in self.weights.items()]
        return expit(self.bias + np.sum(terms, axis=0))


@dataclass(frozen=True)
class DipModel:
    """Scorers count a hypopnea by a fall of 3% or of 4%, and each criterion has its rule here.

    By 3%, a dip is an event if its probability reaches the `threshold`. By 4%, many dips are near
    even odds, and a threshold would take all or none of a night's. So their probabilities are
    summed, and multiplied by the `gain`. That many of the likeliest are the events.

    Attributes
    ----------
    onset_lag, end_lag : float
        The seconds by which an event's onset precedes the start of its dip's fall, and by which its
        end precedes the dip's lowest point.
    spread : float or None
        The standard error of the root of a night's index.
    """

    by_3: DipRule
    threshold: float
    by_4: DipRule
    gain: float
    onset_lag: float
    end_lag: float
    spread: float | None

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> "DipModel":
        rules: dict[str, Any] = {name: DipRule(**stored[name]) for name in ("by_3", "by_4")}
        return cls(**{**stored, **rules})

    def candidates(self, oximetry: Oximetry, criterion: int) -> tuple[np.ndarray, np.ndarray]:
        """As `DesaturationRule.candidates`."""
        dips = find_dips(oximetry.saturation)
        return self.spans(dips), self.probabilities(dips, criterion)

    def probabilities(self, dips: Dips, criterion: int) -> np.ndarray:
        """Each dip's probability. The criterion's events are those that reach the `threshold`.

        An event by the stricter criterion is always one by the other, so it gets at least that.
        """
        probabilities = self.by_3.probabilities(dips)
        others = probabilities if criterion == 3 else 0.0
        return np.where(self._by_4_percent(dips), probabilities.clip(min=self.threshold), others)

    def _by_4_percent(self, dips: Dips) -> np.ndarray:
        is_sure = dips.measures["depth"] > math.log(_SURE_DEPTH)
        is_sure &= dips.measures["odd_width"] < _SURE_WIDTH
        probabilities = self.by_4.probabilities(dips)
        expected = (probabilities[~is_sure] - _BACKGROUND).clip(0).sum()
        count = is_sure.sum() + round(self.gain * expected)
        likeliest_first = np.argsort(-(is_sure + probabilities), kind="stable")
        return np.isin(np.arange(len(is_sure)), likeliest_first[:count])

    def spans(self, dips: Dips) -> np.ndarray:
        """The start and the end ``(N, 2)`` that each dip's event would have. None overlap."""
        ends = dips.nadirs - round(self.end_lag)
        starts = np.minimum(dips.tops - round(self.onset_lag), ends - SHORTEST_APNEA)
        starts[1:] = np.maximum(starts[1:], ends[:-1] + _PAUSE)
        return np.column_stack([starts, ends])
