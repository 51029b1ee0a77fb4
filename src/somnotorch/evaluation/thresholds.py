"""Fitting an output's calibration, and then its threshold, on validation nights."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from somnotorch.evaluation import events
from somnotorch.evaluation.calibration import Calibration, fit_calibration
from somnotorch.evaluation.outcome import IndexCounts, Outcome

#: An index gets an interval only if this many validation subjects have a night of so many hours.
_MIN_SUBJECTS, _MIN_HOURS = 4, 2
_MAX_ROWS = 500_000
_THRESHOLDS = np.arange(0.02, 0.9, 0.02).round(2)
#: A smaller mass would cut a sure label of 30 s into three events, which a few mild validation
#: nights do not rule out. So only a model that is never sure may have one.
_LEAST_MASS_IF_SURE = 15
#: Of equals the first wins, which divides least.
_EVENT_MASSES = np.append(np.geomspace(60, 15, 16), np.geomspace(13.7, 6, 10)).round(1)


class _Sweep(NamedTuple):
    """One night's `hits` and `detected` at each threshold, its `scored` events, and its `hours`."""

    hits: np.ndarray
    detected: np.ndarray
    scored: int
    hours: float


def calibrate(outcomes: Sequence[Outcome]) -> Calibration:
    """Fit the calibration and then the threshold. With only one class, nothing is fitted.

    The threshold is that of the best F1. Where most labels are coarse but can be counted, it and
    the mass of one event are those at which the nights' indices come nearest the scorer's.
    """
    rows = [outcome.rows() for outcome in outcomes]
    if not rows or np.count_nonzero(sum(own.units.sum(axis=0) for own in rows)) < 2:
        return Calibration()
    stride = 1 + sum(len(own.units) for own in rows) // _MAX_ROWS
    probabilities = np.concatenate([own.probabilities[::stride] for own in rows])
    units = np.concatenate([own.units[::stride] for own in rows])
    subjects = {outcome.subject for outcome in outcomes}
    calibration = fit_calibration(probabilities, units, len(subjects))
    if not outcomes[0].estimate.target.is_binary:
        return calibration
    return _with_threshold(calibration, outcomes, probabilities)


def _with_threshold(
    calibration: Calibration, outcomes: Sequence[Outcome], probabilities: np.ndarray
) -> Calibration:
    outcomes = [outcome.calibrated(calibration) for outcome in outcomes]
    timed = [outcome for outcome in outcomes if outcome.has_timed_events]
    countable = [outcome for outcome in outcomes if outcome.has_coarse_count]
    if len(countable) > len(timed):
        return _for_nearest_index(calibration, countable)
    low, high = np.quantile(calibration(probabilities)[:, 1], [0.02, 0.999])
    thresholds = np.unique(np.linspace(low, high, 40).round(4)).clip(1e-4)
    return _for_best_f1(calibration, timed or outcomes, thresholds)


def _for_best_f1(
    calibration: Calibration, outcomes: Sequence[Outcome], thresholds: np.ndarray
) -> Calibration:
    sweeps = [_sweep(outcome, thresholds) for outcome in outcomes]
    hits = sum(sweep.hits for sweep in sweeps)
    detected_and_scored = sum(sweep.detected + sweep.scored for sweep in sweeps)
    best = int(np.argmax(2 * hits / np.maximum(detected_and_scored, 1)))
    nights = [
        (outcome.subject, IndexCounts(sweep.detected[best], sweep.scored, sweep.hours))
        for outcome, sweep in zip(outcomes, sweeps, strict=True)
        if outcome.has_timed_events
    ]
    return replace(calibration, threshold=float(thresholds[best]), spread=index_spread(nights))


def _sweep(outcome: Outcome, thresholds: np.ndarray) -> _Sweep:
    """Count events if they have times, and else the target's own units."""
    rows = outcome.rows()
    if outcome.has_timed_events:
        curve = outcome.estimate.curve()
        matches = [outcome.match_events(curve, threshold) for threshold in thresholds]
        hits = [len(match.onset_errors) for match in matches]
        detected = [match.detected for match in matches]
        return _Sweep(np.array(hits), np.array(detected), matches[0].scored, rows.hours)
    flagged = [rows.units[rows.probabilities[:, 1] >= threshold] for threshold in thresholds]
    hits = [units[:, 1].sum() for units in flagged]
    detected = [units.sum() for units in flagged]
    return _Sweep(np.array(hits), np.array(detected), rows.units[:, 1].sum(), rows.hours)


def _for_nearest_index(calibration: Calibration, outcomes: Sequence[Outcome]) -> Calibration:
    """Choose the threshold and the event mass with the least error in events per hour."""
    references = [outcome.count_coarse_events(outcome.estimate.curve()) for outcome in outcomes]
    scored = np.array([reference.scored for reference in references])[:, None, None]
    hours = np.array([reference.hours for reference in references])[:, None, None]
    detected = np.array([_detections_by_rule(outcome) for outcome in outcomes])
    absolute_error = (np.abs(detected - scored) / hours.clip(1e-6)).mean(axis=0)
    bias = np.abs((detected - scored).sum(axis=0)) / hours.sum(axis=0).clip(1e-6)
    # A few nights' absolute errors alone leave the minimum flat and noisy.
    cost = absolute_error + bias
    # Below the threshold of the most detections, events run into each other, and a count can be
    # right by accident.
    cost[: detected[..., 0].sum(axis=0).argmax()] = np.inf
    if any((outcome.estimate.curve().values[:, 1] > 0.5).any() for outcome in outcomes):
        cost[:, _EVENT_MASSES < _LEAST_MASS_IF_SURE] = np.inf
    threshold, mass = np.unravel_index(cost.argmin(), cost.shape)
    nights = [
        (outcome.subject, reference._replace(detected=counts[threshold, mass]))
        for outcome, reference, counts in zip(outcomes, references, detected, strict=True)
    ]
    return replace(
        calibration,
        threshold=float(_THRESHOLDS[threshold]),
        event_mass=float(_EVENT_MASSES[mass]),
        spread=index_spread(nights),
    )


def _detections_by_rule(outcome: Outcome) -> np.ndarray:
    """The events ``(thresholds, event masses)`` that each pair of those would detect."""
    curve = outcome.estimate.curve()
    table = []
    for threshold in _THRESHOLDS:
        detected = outcome.estimate.detect(curve, threshold)
        masses = events.masses(curve, detected[outcome.in_scored_time(detected)])
        table.append(events.pieces(masses, _EVENT_MASSES[:, None]).sum(axis=1))
    return np.array(table, float)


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
