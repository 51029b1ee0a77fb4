"""One night's predictions for one target, set against the scorer's labels."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import stdtrit

from somnotorch.evaluation import events
from somnotorch.evaluation.calibration import Calibration, fit_calibration, subset_key
from somnotorch.evaluation.curve import Curve, Frames, Spans, stitch
from somnotorch.recording.coarse import Resolution
from somnotorch.recording.targets import CHALLENGE_RATE, Target
from somnotorch.recording.track import Track, epochs

_LEAST_SUBJECTS, _LEAST_HOURS = 4, 2  # of validation, for an index's interval
_THRESHOLDS = np.arange(0.02, 0.9, 0.02).round(2)
_EVENT_MASSES = np.geomspace(60, 6, 24).round(1)  # of equals the first wins, which divides least


@dataclass(frozen=True)
class Estimate:
    """What a model says of one night. Prediction and evaluation both read it from here.

    `dead` stretches get no prediction. `subsets` are the stretches in which only some channels
    are there, and `apart` are those of them that have a calibration of their own.
    """

    target: Target
    frames: Frames
    duration: float
    smoothing: float = 0.0
    calibration: Calibration = field(default_factory=Calibration)
    dead: Spans = ()
    subsets: Mapping[tuple[str, ...], Spans] = field(default_factory=dict)
    apart: Sequence[tuple[Spans, Calibration]] = ()

    def calibrated(self, calibrations: Mapping[str, Calibration]) -> "Estimate":
        """With a checkpoint's calibrations, which are by output and by `subset_key`."""
        output = self.target.output
        apart = [
            (spans, calibrations[key])
            for channels, spans in self.subsets.items()
            if (key := subset_key(output, channels)) in calibrations
        ]
        return replace(self, calibration=calibrations.get(output, Calibration()), apart=apart)

    @functools.cached_property
    def raw(self) -> Curve:
        """Stitched and smoothed, but not calibrated."""
        return stitch(self.frames, self.duration).without(self.dead).smoothed(self.smoothing)

    def curve(self) -> Curve:
        """Stitched, smoothed, pooled into epochs if the target has them, and then calibrated."""
        if self.target.is_event:
            return self._calibrated(self.raw)
        return self._by_epoch(self.raw.means, *epochs(self.duration))

    def steps(self, seconds: float) -> Curve:
        """The calibrated probability of an event in each coarse step."""
        return self._by_epoch(self.raw.pooled, *epochs(self.duration, seconds))

    def _by_epoch(
        self, pool: Callable[..., np.ndarray], starts: np.ndarray, ends: np.ndarray
    ) -> Curve:
        values, dead = pool(starts, ends), Track.paint((a, b, 0) for a, b in self.dead)
        values[dead.shares(starts, ends, 1)[:, 0] > 0.5] = np.nan
        return self._calibrated(Curve(np.append(starts, ends[-1]), values))

    def _calibrated(self, curve: Curve) -> Curve:
        values = self.calibration(curve.values).copy()
        for spans, calibration in self.apart:
            inside = curve.within(spans)
            values[inside] = calibration(curve.values[inside])
        return Curve(curve.edges, values)

    @property
    def main_calibration(self) -> Calibration:
        """The one that holds for most of the night."""
        shares = [(sum(b - a for a, b in spans), own) for spans, own in self.apart]
        rest = self.duration - sum(b - a for a, b in self.dead) - sum(s for s, _ in shares)
        return max([(rest, self.calibration), *shares], key=lambda share: share[0])[1]

    def detect(self, curve: Curve, threshold: float | None = None) -> np.ndarray:
        """Starts and ends ``(N, 2)`` of the events, by default at the calibrations' thresholds."""
        if threshold is not None:
            return events.detect(curve, threshold, self.target.shortest)
        rules = np.empty((2, len(curve.values)))
        for spans, own in (([(0, np.inf)], self.calibration), *self.apart):
            rules[:, curve.within(spans)] = [[own.threshold], [own.event_mass or np.inf]]
        found = events.detect(curve, rules[0], self.target.shortest)
        return events.divide(curve, found, rules[1, np.searchsorted(curve.edges, found[:, 0])])


@dataclass(frozen=True)
class Outcome:
    """`labels` are the windows', if each has one. Unless `whole`, only some of the night is in.

    `resolution` is that of `truth`, if its events have no times of their own.
    """

    subject: str
    estimate: Estimate
    truth: Track
    labels: np.ndarray | None
    whole: bool = True
    resolution: Resolution | None = None
    cohort: str = ""

    def calibrated(self, calibration: Calibration) -> "Outcome":
        return replace(self, estimate=replace(self.estimate, calibration=calibration, apart=()))

    def rows(self) -> tuple[np.ndarray, np.ndarray]:
        """Probabilities ``(N, classes)``, and the scored units of each class under each row."""
        estimate, classes = self.estimate, np.arange(len(self.estimate.target.classes))
        if self.resolution:
            values, counts = self._step_rows(estimate.steps(self.resolution.seconds), classes)
            counts = counts * self.resolution.seconds * CHALLENGE_RATE
        elif estimate.target.is_event:
            values, counts = self._sample_rows()
        elif self.labels is None or (estimate.target.unit == "epoch" and self.whole):
            values, counts = self._step_rows(estimate.curve(), classes)
        else:
            values, counts = (
                estimate.calibration(estimate.frames.values),
                self.labels[:, None] == classes,
            )
        keep = counts.any(axis=1) & np.isfinite(values[:, 0])
        return values[keep].astype(float), counts[keep].astype(np.int64)

    def _step_rows(self, curve: Curve, classes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        labels = self.truth.majority(curve.edges[:-1], curve.edges[1:], len(classes))
        return curve.values, labels[:, None] == classes

    def _sample_rows(self) -> tuple[np.ndarray, np.ndarray]:
        curve = self.estimate.curve()
        edges = curve.sample_edges(CHALLENGE_RATE)
        truth_edges = np.round(self.truth.edges * CHALLENGE_RATE)
        runs = np.diff(truth_edges)
        totals = [np.append(0, np.cumsum(runs * (self.truth.values == label))) for label in (0, 1)]
        counts = np.column_stack(
            [np.diff(np.interp(edges, truth_edges, t)) for t in totals]
        ).round()
        # What got no prediction is written as 0 in a .vec file, and so is scored as 0.
        blank = np.isnan(curve.values[:, :1]) & self.whole
        return np.where(blank, [1.0, 0.0], curve.values), counts

    @property
    def has_events(self) -> bool:
        """Whether the scorer's events have times, to which detections can be matched."""
        return self.whole and self.estimate.target.is_event and not self.resolution

    @property
    def has_count(self) -> bool:
        """Whether coarse labels still tell how many events there were."""
        return self.whole and self.resolution is not None and self.resolution.counts

    def match_events(
        self, curve: Curve, threshold: float | None = None
    ) -> tuple[np.ndarray, int, int]:
        """The onset errors of the hits, and the numbers of detections and of scored events.

        A detection that finds nothing and lies mostly in unscored time is not counted.
        """
        found = self.estimate.detect(curve, threshold)
        true = np.array([span[:2] for span in self.truth.spans(1)]).reshape(-1, 2)
        pairs = np.array(events.match(found, true), int).reshape(-1, 2)
        counted = self._in_scored_time(found)
        counted[pairs[:, 0]] = True
        return found[pairs[:, 0], 0] - true[pairs[:, 1], 0], int(counted.sum()), len(true)

    def _in_scored_time(self, found: np.ndarray) -> np.ndarray:
        return self.truth.shares(found[:, 0], found[:, 1], 2).sum(axis=1) >= 0.5

    def count_events(self, curve: Curve) -> np.ndarray:
        """The detections, the positive coarse steps and the scored hours."""
        found = self._in_scored_time(self.estimate.detect(curve)).sum()
        return np.array([found, *self._coarse_count()])

    def count_by_rule(self) -> np.ndarray:
        """What `count_events` would give with each threshold and each event mass."""
        curve = self.estimate.curve()
        table = np.empty((len(_THRESHOLDS), len(_EVENT_MASSES), 3))
        table[..., 1:] = self._coarse_count()
        for row, threshold in zip(table, _THRESHOLDS, strict=True):
            found = self.estimate.detect(curve, threshold)
            masses = events.masses(curve, found[self._in_scored_time(found)])
            row[:, 0] = events.pieces(masses, _EVENT_MASSES[:, None]).sum(axis=1)
        return table

    def _coarse_count(self) -> tuple[float, float]:
        assert self.resolution is not None
        seconds = self.rows()[1].sum(axis=0) / CHALLENGE_RATE
        return seconds[1] / self.resolution.seconds, seconds.sum() / 3600


def calibrate(outcomes: Sequence[Outcome]) -> Calibration:
    """Fit the calibration and then the threshold, on validation nights.

    The threshold is that of the best F1. Where the labels are coarse but can be counted, it and
    the mass of one event are those at which the nights' indices come nearest the scorer's.
    """
    rows = [outcome.rows() for outcome in outcomes]
    if not rows or np.count_nonzero(sum(counts.sum(axis=0) for _, counts in rows)) < 2:
        return Calibration()
    stride = 1 + sum(len(values) for values, _ in rows) // 500_000
    values, counts = (np.concatenate([row[k][::stride] for row in rows]) for k in (0, 1))
    calibration = fit_calibration(values, counts, len({outcome.subject for outcome in outcomes}))
    if not outcomes[0].estimate.target.is_binary:
        return calibration
    outcomes = [outcome.calibrated(calibration) for outcome in outcomes]
    timed = [outcome for outcome in outcomes if outcome.has_events]
    if (countable := [outcome for outcome in outcomes if outcome.has_count]) and not timed:
        counts = np.array([outcome.count_by_rule() for outcome in countable])
        level, mass = _nearest_index(counts)
        return replace(
            calibration,
            threshold=float(_THRESHOLDS[level]),
            event_mass=float(_EVENT_MASSES[mass]),
            spread=_spread(list(counts[:, level, mass]), countable),
        )
    low, high = np.quantile(calibration(values)[:, 1], [0.02, 0.999])
    thresholds = np.unique(np.linspace(low, high, 40).round(4)).clip(1e-4)
    tables = [_hits(outcome, thresholds) for outcome in timed or outcomes]
    found, true, _, hits = np.sum(tables, axis=0).T
    best = int((2 * hits / np.maximum(found + true, 1)).argmax())
    spread = _spread([table[best] for table in tables], timed)
    return replace(calibration, threshold=float(thresholds[best]), spread=spread)


def _hits(outcome: Outcome, thresholds: np.ndarray) -> np.ndarray:
    """At each threshold: what was found, what was true, the scored hours, and the hits."""
    curve, (scores, labels) = outcome.estimate.curve(), outcome.rows()
    table, hours = [], labels.sum() / CHALLENGE_RATE / 3600
    for threshold in thresholds:
        if outcome.has_events:
            errors, found, true = outcome.match_events(curve, threshold)
            table.append((found, true, hours, len(errors)))
        else:
            above = labels[scores[:, 1] >= threshold]
            table.append((above.sum(), labels[:, 1].sum(), hours, above[:, 1].sum()))
    return np.array(table)


def _nearest_index(tables: np.ndarray) -> tuple[int, int]:
    """The threshold and the event mass with the least error in events an hour.

    Below the threshold of the most detections, events run into each other, and a count can be
    right by accident.
    """
    found, true, hours = np.moveaxis(tables, -1, 0)
    errors = np.abs(found - true) / np.maximum(hours, 1e-6)
    # The bias counts twice: a few nights' absolute errors alone leave the minimum flat and noisy.
    cost = errors.mean(axis=0) + np.abs((found - true).sum(axis=0)) / hours.sum(axis=0).clip(1e-6)
    cost[: found[..., 0].sum(axis=0).argmax()] = np.inf
    return divmod(int(cost.argmin()), cost.shape[1])


def _spread(rows: Sequence[np.ndarray], outcomes: Sequence[Outcome]) -> float | None:
    """The error of a count grows with it, and that of its root hardly does.

    The nights are few, and the threshold was fitted to them, so Student's t widens the result.
    """
    long = [(row, o) for row, o in zip(rows, outcomes, strict=False) if row[2] >= _LEAST_HOURS]
    if len({outcome.subject for _, outcome in long}) < _LEAST_SUBJECTS:
        return None
    errors = [np.sqrt(row[0] / row[2]) - np.sqrt(row[1] / row[2]) for row, _ in long]
    freedom = len(errors) - 2
    return float(np.sqrt(np.square(errors).sum() / freedom) * stdtrit(freedom, 0.975) / 1.96)
