"""Fitting calibrations, thresholds and the desaturation model to labelled nights."""

from collections.abc import Sequence
from dataclasses import replace
from statistics import median
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from somnotorch.metrics.counts import IndexCounts, LabelledNight
from somnotorch.postprocessing import events
from somnotorch.postprocessing.calibration import Calibration, fit_calibration
from somnotorch.postprocessing.desaturations import DipModel, DipRule, Dips
from somnotorch.recording.scoring import Resolution
from somnotorch.recording.statistics import SEVERITIES
from somnotorch.recording.track import Track, epochs

#: An index gets an interval only if this many validation subjects have a night of so many hours.
_MIN_SUBJECTS, _MIN_HOURS = 4, 2
_MAX_ROWS = 500_000
_THRESHOLDS = np.arange(0.02, 0.9, 0.02).round(2)
#: A smaller mass would cut a sure label of 30 s into three events, which a few mild validation
#: nights do not rule out. So only a model that is never sure may have one.
_MIN_MASS_IF_SURE = 15
#: Of equals the first wins, which divides least.
_EVENT_MASSES = np.append(np.geomspace(60, 15, 16), np.geomspace(13.7, 6, 10)).round(1)

#: The measures that each criterion's rule reads. Few nights with timed events teach the first.
_MEASURES = {
    3: ("depth", "night_depth"),
    4: ("depth", "odd_width", "neighbours", "density", "crowding"),
}
#: With fewer events than this, a rule or a lag stays as it was.
_MIN_EVENTS = 100
#: From when to when a dip's lowest point may come: after a timed event's end, and after the middle
#: of a coarse label.
_AFTER_END, _AFTER_MIDDLE = (0, 45), (-22, 32)
_DIP_THRESHOLDS = np.arange(0.1, 0.81, 0.01).round(2).tolist()
_GAINS = np.arange(0.5, 2.51, 0.05).round(2).tolist()


class _Sweep(NamedTuple):
    """One night's `hits` and `detected` at each threshold, its `scored` events, and its `hours`."""

    hits: np.ndarray
    detected: np.ndarray
    scored: int
    hours: float


def calibrate(nights: Sequence[LabelledNight]) -> Calibration:
    """Fit the calibration and then the threshold. With only one class, nothing is fitted.

    The threshold is that of the best F1. Where most labels are coarse but can be counted, it and
    the mass of one event are those at which the nights' indices come nearest the scorer's.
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
    nights = [night.calibrated(calibration) for night in nights]
    timed = [night for night in nights if night.has_timed_events]
    countable = [night for night in nights if night.has_coarse_count]
    if len(countable) > len(timed):
        return _for_nearest_index(calibration, countable)
    low, high = np.quantile(calibration(probabilities)[:, 1], [0.02, 0.999])
    thresholds = np.unique(np.linspace(low, high, 40).round(4)).clip(1e-4)
    return _for_best_f1(calibration, timed or nights, thresholds)


def _for_best_f1(
    calibration: Calibration, labelled: Sequence[LabelledNight], thresholds: np.ndarray
) -> Calibration:
    sweeps = [_sweep(night, thresholds) for night in labelled]
    hits = sum(sweep.hits for sweep in sweeps)
    detected_and_scored = sum(sweep.detected + sweep.scored for sweep in sweeps)
    best = int(np.argmax(2 * hits / np.maximum(detected_and_scored, 1)))
    nights = [
        (night.subject, IndexCounts(sweep.detected[best], sweep.scored, sweep.hours))
        for night, sweep in zip(labelled, sweeps, strict=True)
        if night.has_timed_events
    ]
    return replace(calibration, threshold=float(thresholds[best]), spread=index_spread(nights))


def _sweep(night: LabelledNight, thresholds: np.ndarray) -> _Sweep:
    """Count events if they have times, and else the target's own units."""
    rows = night.rows()
    if night.has_timed_events:
        curve = night.estimate.curve()
        matches = [night.match_events(curve, threshold) for threshold in thresholds]
        hits = [len(match.onset_errors) for match in matches]
        detected = [match.detected for match in matches]
        return _Sweep(np.array(hits), np.array(detected), matches[0].scored, rows.hours)
    flagged = [rows.units[rows.probabilities[:, 1] >= threshold] for threshold in thresholds]
    hits = [units[:, 1].sum() for units in flagged]
    detected = [units.sum() for units in flagged]
    return _Sweep(np.array(hits), np.array(detected), rows.units[:, 1].sum(), rows.hours)


def _for_nearest_index(calibration: Calibration, labelled: Sequence[LabelledNight]) -> Calibration:
    """Choose the threshold and the event mass with the least error in events per hour."""
    references = [night.count_coarse_events(night.estimate.curve()) for night in labelled]
    scored = np.array([reference.scored for reference in references])[:, None, None]
    hours = np.array([reference.hours for reference in references])[:, None, None]
    detected = np.array([_detections_by_rule(night) for night in labelled])
    absolute_error = (np.abs(detected - scored) / hours.clip(1e-6)).mean(axis=0)
    bias = np.abs((detected - scored).sum(axis=0)) / hours.sum(axis=0).clip(1e-6)
    # A few nights' absolute errors alone leave the minimum flat and noisy.
    cost = absolute_error + bias
    # Below the threshold of the most detections, events run into each other, and a count can be
    # right by accident.
    cost[: detected[..., 0].sum(axis=0).argmax()] = np.inf
    if any((night.estimate.curve().values[:, 1] > 0.5).any() for night in labelled):
        cost[:, _EVENT_MASSES < _MIN_MASS_IF_SURE] = np.inf
    threshold, mass = np.unravel_index(cost.argmin(), cost.shape)
    nights = [
        (night.subject, reference._replace(detected=counts[threshold, mass]))
        for night, reference, counts in zip(labelled, references, detected, strict=True)
    ]
    return replace(
        calibration,
        threshold=float(_THRESHOLDS[threshold]),
        event_mass=float(_EVENT_MASSES[mass]),
        spread=index_spread(nights),
    )


def _detections_by_rule(night: LabelledNight) -> np.ndarray:
    """The events ``(thresholds, event masses)`` that each pair of those would detect."""
    curve = night.estimate.curve()
    table = []
    for threshold in _THRESHOLDS:
        detected = night.estimate.detect(curve, threshold)
        masses = events.masses(curve, detected[night.in_scored_time(detected)])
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


class ScoredDips(NamedTuple):
    """One night's dips in its scored time, and its scorer's events.

    Attributes
    ----------
    criterion : int
        The percent by which its scorer counts a hypopnea.
    is_counted : array
        For each dip, whether it lies in scored time.
    partners : array
        For each dip, the number of its event among `events`, or -1.
    events : array
        Starts and ends ``(N, 2)``. Unless `is_timed`, they are those of coarse labels.
    """

    subject: str
    criterion: int
    dips: Dips
    is_counted: np.ndarray
    partners: np.ndarray
    events: np.ndarray
    is_timed: bool
    hours: float

    @classmethod
    def of(
        cls, subject: str, criterion: int, dips: Dips, labels: Track, resolution: Resolution | None
    ) -> "ScoredDips":
        """`labels` must be timed, or have a `resolution` that counts."""
        edges = np.append(0, np.ravel(dips.watched))
        unwatched = edges[:-1].reshape(-1, 2).tolist()
        labels = labels.only(
            0, edges[-1], [(start, end) for start, end in unwatched if end > start]
        )
        if resolution is None:
            events = np.array([span[:2] for span in labels.spans(1)]).reshape(-1, 2)
            windows = events[:, 1:] + _AFTER_END
        else:
            starts, ends = epochs(edges[-1], resolution.seconds)
            events = np.column_stack([starts, ends])[labels.majority(starts, ends, 2) == 1]
            windows = events.mean(axis=1, keepdims=True) + _AFTER_MIDDLE
        partners = _partners(dips, windows)
        starts, ends = DipModel().spans(dips).T
        is_counted = (labels.shares(starts, ends, 2).sum(axis=1) >= 0.5) | (partners >= 0)
        seconds = sum(end - start for start, end, label in labels.spans() if label >= 0)
        is_timed = resolution is None
        return cls(subject, criterion, dips, is_counted, partners, events, is_timed, seconds / 3600)

    @property
    def is_normal(self) -> bool:
        return len(self.events) / self.hours < SEVERITIES["mild"]

    def counts(self, model: DipModel, criterion: int) -> IndexCounts:
        is_event = model.probabilities(self.dips, criterion) >= model.threshold
        return IndexCounts((is_event & self.is_counted).sum(), len(self.events), self.hours)


def _partners(dips: Dips, windows: np.ndarray) -> np.ndarray:
    """Each event takes the deepest dip in its window that no earlier event has taken."""
    partners = np.full(len(dips.nadirs), -1)
    for number, (first, last) in enumerate(windows):
        free = np.flatnonzero((dips.nadirs >= first) & (dips.nadirs <= last) & (partners < 0))
        if len(free):
            partners[free[dips.measures["depth"][free].argmax()]] = number
    return partners


def fit_dip_model(nights: Sequence[ScoredDips], start: DipModel) -> DipModel:
    """What `nights` have too few events for stays as it is in `start`."""
    nights = [night for night in nights if night.hours > 0]
    model = replace(start, **_fit_lags([night for night in nights if night.is_timed]))
    # A night that its scorer found normal teaches both criteria what is no event.
    normal = [night for night in nights if night.is_normal]
    patients = [night for night in nights if not night.is_normal]
    model = _with_4_percent_rule(model, normal, [n for n in patients if n.criterion == 4])
    model = _with_3_percent_rule(model, normal, [n for n in patients if n.criterion == 3])
    counts = [(night.subject, night.counts(model, night.criterion)) for night in nights]
    return replace(model, spread=index_spread(counts) or start.spread)


def _with_4_percent_rule(
    model: DipModel, normal: Sequence[ScoredDips], patients: Sequence[ScoredDips]
) -> DipModel:
    if (rule := _fit_rule(normal, patients, _MEASURES[4])) is None:
        return model
    candidates = [replace(model, by_4=rule, gain=gain) for gain in _GAINS]
    return min(candidates, key=lambda candidate: _index_error(candidate, [*normal, *patients], 4))


def _with_3_percent_rule(
    model: DipModel, normal: Sequence[ScoredDips], patients: Sequence[ScoredDips]
) -> DipModel:
    """The two groups weigh the same, or many normal nights would outvote a few patients."""
    if (rule := _fit_rule(normal, patients, _MEASURES[3])) is None:
        return model
    candidates = [replace(model, by_3=rule, threshold=threshold) for threshold in _DIP_THRESHOLDS]
    groups = [group for group in (normal, patients) if group]
    return min(
        candidates, key=lambda candidate: sum(_index_error(candidate, group, 3) for group in groups)
    )


def _fit_rule(
    normal: Sequence[ScoredDips], patients: Sequence[ScoredDips], names: Sequence[str]
) -> DipRule | None:
    """None if there are too few of the patients' events, or too few dips that are no event."""
    from sklearn.linear_model import LogisticRegression

    if sum((night.partners >= 0).sum() for night in patients) < _MIN_EVENTS:
        return None
    tables, labels = [], []
    for night in (*normal, *patients):
        table = np.column_stack([night.dips.measures[name] for name in names])
        tables.append(table[night.is_counted])
        labels.append(night.partners[night.is_counted] >= 0)
    is_event = np.concatenate(labels)
    if (~is_event).sum() < _MIN_EVENTS:
        return None
    fitted = LogisticRegression(max_iter=1000).fit(np.vstack(tables), is_event)
    return DipRule(
        dict(zip(names, fitted.coef_[0].tolist(), strict=True)), fitted.intercept_.item()
    )


def _index_error(model: DipModel, nights: Sequence[ScoredDips], criterion: int) -> float:
    """The mean absolute error, in events an hour."""
    counts = [night.counts(model, criterion) for night in nights]
    return float(
        np.mean([abs(of_night.detected - of_night.scored) / of_night.hours for of_night in counts])
    )


def _fit_lags(nights: Sequence[ScoredDips]) -> dict[str, Any]:
    onset_lags, end_lags = [], []
    for night in nights:
        has_event = night.partners >= 0
        starts, ends = night.events[night.partners[has_event]].T
        onset_lags += (night.dips.tops[has_event] - starts).tolist()
        end_lags += (night.dips.nadirs[has_event] - ends).tolist()
    if len(end_lags) < _MIN_EVENTS:
        return {}
    return {"onset_lag": round(median(onset_lags)), "end_lag": round(median(end_lags))}
