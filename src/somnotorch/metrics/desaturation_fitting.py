"""Fitting the rule that makes events of desaturations: their timing, and a scorer's criterion."""

from collections.abc import Sequence
from dataclasses import replace
from statistics import median
from typing import NamedTuple

import numpy as np

from somnotorch.metrics.counts import IndexCounts
from somnotorch.metrics.fitting import index_spread
from somnotorch.postprocessing.desaturations import DesaturationRule
from somnotorch.recording.oximetry import Oximetry
from somnotorch.recording.statistics import (
    EventList,
    ScoredNight,
    shared_index_key,
    side_by_side,
)
from somnotorch.recording.track import as_array, complement, share_within

#: With fewer events than this, the criterion or a lag stays as it was.
_MIN_EVENTS = 100
#: From when to when after an event's end the lowest point of its fall may come, in seconds.
_AFTER_END = (0, 45)
#: The points that may be added to the criterion. Of equals the first wins.
_DEEPER = (0.0, -1.0, 1.0, -0.5, 0.5, 2.0, 1.5)
#: Another criterion must bring every cohort's error down to this share of counting's.
_CLEARLY_BETTER = 0.9


class ScoredOximetry(NamedTuple):
    """One night's `oximetry` beside its `reference`, whose scorer counts by `criterion` percent.

    Unless it `is_timed`, the scorer's events are coarse labels.
    """

    subject: str
    cohort: str
    criterion: int
    oximetry: Oximetry
    reference: ScoredNight
    is_timed: bool

    def counts(self, rule: DesaturationRule) -> IndexCounts:
        """The rule's and the scorer's events, both within the time that has SpO2."""
        scored, duration = self.reference.events["apnea"], self.reference.duration
        unscored = [*scored.unscored, *complement(self.oximetry.watched, duration)]
        spans, probabilities = rule.candidates(self.oximetry, self.criterion)
        sides = []
        for events in (as_array(scored.spans), spans[probabilities >= rule.threshold]):
            watched = events[share_within(events, unscored) <= 0.5].tolist()
            sides.append(replace(self.reference, events={"apnea": EventList(watched, unscored)}))
        both = side_by_side(*sides)
        key, hours = shared_index_key("apnea", both), sides[0].counted_seconds("apnea") / 3600
        return IndexCounts(hours * both[key], hours * both[f"{key}_reference"], hours)


def fit_rule(nights: Sequence[ScoredOximetry], start: DesaturationRule) -> DesaturationRule:
    """What `nights` have too few events for stays as it is in `start`."""
    nights = [night for night in nights if night.counts(start).hours > 0]
    rule = _with_lags(start, [night for night in nights if night.is_timed])
    if sum(len(night.reference.events["apnea"].spans) for night in nights) >= _MIN_EVENTS:
        rule = _with_criterion(rule, nights)
    spread = index_spread([(night.subject, night.counts(rule)) for night in nights])
    return replace(rule, spread=spread or start.spread)


def _with_lags(rule: DesaturationRule, nights: Sequence[ScoredOximetry]) -> DesaturationRule:
    """The median lags. Each event is set against the deepest fall that follows it."""
    onset_lags, end_lags = [], []
    for night in nights:
        falls = night.oximetry.desaturations
        for onset, end in night.reference.events["apnea"].spans:
            lags = falls.nadirs - end
            following = np.flatnonzero((lags >= _AFTER_END[0]) & (lags <= _AFTER_END[1]))
            if len(following):
                deepest = following[falls.depths[following].argmax()]
                onset_lags.append(float(falls.starts[deepest] - onset))
                end_lags.append(float(lags[deepest]))
    if len(end_lags) < _MIN_EVENTS:
        return rule
    return replace(rule, onset_lag=round(median(onset_lags)), end_lag=round(median(end_lags)))


def _with_criterion(rule: DesaturationRule, nights: Sequence[ScoredOximetry]) -> DesaturationRule:
    """Depart from counting only if every cohort agrees. What suits one hospital does not travel."""
    candidates = [replace(rule, deeper=points) for points in _DEEPER]
    errors = np.array([_errors_by_cohort(candidate, nights) for candidate in candidates])
    is_agreed = (errors < _CLEARLY_BETTER * errors[0]).all(axis=1)
    return candidates[np.where(is_agreed, errors.mean(axis=1), np.inf).argmin()]


def _errors_by_cohort(rule: DesaturationRule, nights: Sequence[ScoredOximetry]) -> list[float]:
    """The mean absolute error of each cohort's index, in events per hour."""
    errors: dict[str, list[float]] = {}
    for night in nights:
        detected, scored, hours = night.counts(rule)
        errors.setdefault(night.cohort, []).append(abs(detected - scored) / hours)
    return [float(np.mean(of_cohort)) for of_cohort in errors.values()]
