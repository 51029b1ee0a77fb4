"""Fitting calibrations and thresholds to labelled nights."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import stdtrit

from somnotorch.metrics.counts import IndexCounts, LabelledNight
from somnotorch.postprocessing.calibration import Calibration, fit_calibration
from somnotorch.recording.targets import SHORTEST_APNEA

#: An index gets an interval only if this many validation subjects have a night of so many hours.
_MIN_SUBJECTS, _MIN_HOURS = 4, 2
_MAX_ROWS = 500_000
_THRESHOLDS = np.arange(0.02, 0.9, 0.02).round(2).tolist()
#: An event takes two thirds of its spacing, which must leave an apnea its shortest length.
_MIN_SPACING = 1.5 * SHORTEST_APNEA


def calibrate(nights: Sequence[LabelledNight]) -> Calibration:
    """Fit the calibration and then the threshold. With only one class, nothing is fitted.

    The threshold is that of the best F1. Where most labels are coarse but can be counted, it is
    the one at which the nights' indices come nearest the scorer's.
    """
    rows = [night.rows() for night in nights]
    if not rows or np.count_nonzero(sum(night_rows.units.sum(axis=0) for night_rows in rows)) < 2:
        return Calibration()
    stride = 1 + sum(len(night_rows.units) for night_rows in rows) // _MAX_ROWS
    probabilities = np.concatenate([night_rows.probabilities[::stride] for night_rows in rows])
    units = np.concatenate([night_rows.units[::stride] for night_rows in rows])
    subjects = {night.subject for night in nights}
    calibration = fit_calibration(probabilities, units, len(subjects))
    if not nights[0].estimate.target.is_binary:
        return calibration
    return _with_threshold(calibration, nights, probabilities)


def _with_threshold(
    calibration: Calibration, nights: Sequence[LabelledNight], probabilities: np.ndarray
) -> Calibration:
    timed = [night for night in nights if night.has_timed_events]
    countable = [night for night in nights if night.has_coarse_count]
    if len(countable) > len(timed):
        return _for_nearest_index(calibration, countable)
    low, high = np.quantile(calibration(probabilities)[:, 1], [0.02, 0.999])
    thresholds = np.unique(np.linspace(low, high, 40).round(4)).clip(1e-4)
    return _for_best_f1(calibration, timed or nights, thresholds.tolist())


def _for_best_f1(
    calibration: Calibration, nights: Sequence[LabelledNight], thresholds: Sequence[float]
) -> Calibration:
    nights = [night.calibrated(calibration) for night in nights]
    hits, detected, scored = np.sum([_sweep(night, thresholds) for night in nights], axis=0).T
    best = thresholds[int(np.argmax(2 * hits / np.maximum(detected + scored, 1)))]
    timed = [night for night in nights if night.has_timed_events]
    return replace(calibration, threshold=best, spread=_spread_at(best, timed))


def _sweep(night: LabelledNight, thresholds: Sequence[float]) -> list[tuple[int, int, int]]:
    """The hits, the detected and the scored: events if they have times, and else the units."""
    if night.has_timed_events:
        matches = map(night.match_events, thresholds)
        return [(len(errors), detected, scored) for errors, detected, scored in matches]
    rows = night.rows()
    flagged = [rows.units[rows.probabilities[:, 1] >= threshold] for threshold in thresholds]
    return [(units[:, 1].sum(), units.sum(), rows.units[:, 1].sum()) for units in flagged]


def _for_nearest_index(calibration: Calibration, nights: Sequence[LabelledNight]) -> Calibration:
    """A label holds one event at most, so the events are kept as far apart as the labels are."""
    resolution = min(night.resolution.seconds for night in nights if night.resolution)
    calibration = replace(calibration, event_spacing=max(float(resolution), _MIN_SPACING))
    nights = [night.calibrated(calibration) for night in nights]

    def cost(threshold: float) -> float:
        counts = [one for night in nights if (one := night.index_counts(threshold))]
        errors = np.array([(one.detected - one.scored) / one.hours for one in counts] or [0])
        # A few nights' absolute errors alone leave the minimum flat and noisy.
        return float(np.abs(errors).mean() + abs(errors.mean()))

    costs = np.array([cost(threshold) for threshold in _THRESHOLDS])
    equals = np.flatnonzero(costs <= costs.min() + 1e-9)
    best = _THRESHOLDS[equals[len(equals) // 2]]
    return replace(calibration, threshold=best, spread=_spread_at(best, nights))


def _spread_at(threshold: float, nights: Sequence[LabelledNight]) -> float | None:
    long_nights = [night for night in nights if night.estimate.duration >= 3600 * _MIN_HOURS]
    counts = [(night.subject, night.index_counts(threshold)) for night in long_nights]
    return index_spread([(subject, one) for subject, one in counts if one is not None])


def index_spread(nights: Sequence[tuple[str, IndexCounts]]) -> float | None:
    """The standard error of the root of a night's index, from each night's subject and counts.

    The error of a count grows with it, and that of its root hardly does. The nights are few, and
    the threshold was fitted to them, so Student's t widens the result.
    """
    long_nights = [(subject, counts) for subject, counts in nights if counts.hours >= _MIN_HOURS]
    if len({subject for subject, _ in long_nights}) < _MIN_SUBJECTS:
        return None
    errors = [
        np.sqrt(counts.detected / counts.hours) - np.sqrt(counts.scored / counts.hours)
        for _, counts in long_nights
    ]
    freedom = len(errors) - 2
    return float(np.sqrt(np.square(errors).sum() / freedom) * stdtrit(freedom, 0.975) / 1.96)
