"""Fitting a `DipModel` to scored nights."""

from collections.abc import Sequence
from dataclasses import replace
from statistics import median
from typing import Any, NamedTuple

import numpy as np

from somnotorch.evaluation.dip_model import DipModel, DipRule
from somnotorch.evaluation.dips import Dips
from somnotorch.evaluation.outcome import IndexCounts
from somnotorch.evaluation.sleep_statistics import SEVERITIES
from somnotorch.evaluation.thresholds import index_spread
from somnotorch.recording.coarse import Resolution
from somnotorch.recording.track import Track, epochs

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
_THRESHOLDS = np.arange(0.1, 0.81, 0.01).round(2).tolist()
_GAINS = np.arange(0.5, 2.51, 0.05).round(2).tolist()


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
        cls, subject: str, criterion: int, dips: Dips, truth: Track, resolution: Resolution | None
    ) -> "ScoredDips":
        """`truth` must be timed, or have a `resolution` that counts."""
        edges = np.append(0, np.ravel(dips.watched))
        unwatched = edges[:-1].reshape(-1, 2).tolist()
        truth = truth.only(0, edges[-1], [(start, end) for start, end in unwatched if end > start])
        if resolution is None:
            events = np.array([span[:2] for span in truth.spans(1)]).reshape(-1, 2)
            windows = events[:, 1:] + _AFTER_END
        else:
            starts, ends = epochs(edges[-1], resolution.seconds)
            events = np.column_stack([starts, ends])[truth.majority(starts, ends, 2) == 1]
            windows = events.mean(axis=1, keepdims=True) + _AFTER_MIDDLE
        partners = _partners(dips, windows)
        starts, ends = DipModel().spans(dips).T
        is_counted = (truth.shares(starts, ends, 2).sum(axis=1) >= 0.5) | (partners >= 0)
        seconds = sum(end - start for start, end, label in truth.spans() if label >= 0)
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
    return min(candidates, key=lambda own: _index_error(own, [*normal, *patients], 4))


def _with_3_percent_rule(
    model: DipModel, normal: Sequence[ScoredDips], patients: Sequence[ScoredDips]
) -> DipModel:
    """The two groups weigh the same, or many normal nights would outvote a few patients."""
    if (rule := _fit_rule(normal, patients, _MEASURES[3])) is None:
        return model
    candidates = [replace(model, by_3=rule, threshold=threshold) for threshold in _THRESHOLDS]
    groups = [group for group in (normal, patients) if group]
    return min(candidates, key=lambda own: sum(_index_error(own, group, 3) for group in groups))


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
    return float(np.mean([abs(own.detected - own.scored) / own.hours for own in counts]))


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
