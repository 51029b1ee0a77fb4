"""One night's predictions for one target, set against the scorer's labels."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from somnotorch.evaluation import events
from somnotorch.evaluation.calibration import Calibration, fit_calibration
from somnotorch.evaluation.curve import Curve, Frames, stitch
from somnotorch.recording.targets import CHALLENGE_RATE, Target
from somnotorch.recording.track import Track, epochs


@dataclass(frozen=True)
class Estimate:
    """What a model says of one night. Prediction and evaluation both read it from here."""

    target: Target
    frames: Frames
    duration: float
    smoothing: float = 0.0
    calibration: Calibration = field(default_factory=Calibration)

    def curve(self) -> Curve:
        """Stitched, smoothed, pooled into epochs if the target has them, and then calibrated."""
        curve = stitch(self.frames, self.duration).smoothed(self.smoothing)
        if self.target.unit != "sample":
            starts, ends = epochs(self.duration)
            curve = Curve(np.append(starts, ends[-1]), curve.means(starts, ends))
        return Curve(curve.edges, self.calibration(curve.values))


@dataclass(frozen=True)
class Outcome:
    """`labels` are the windows', if each has one. Unless `whole`, only some of the night is in."""

    subject: str
    estimate: Estimate
    truth: Track
    labels: np.ndarray | None
    whole: bool = True

    def calibrated(self, calibration: Calibration) -> "Outcome":
        return replace(self, estimate=replace(self.estimate, calibration=calibration))

    def rows(self) -> tuple[np.ndarray, np.ndarray]:
        """Probabilities ``(N, classes)``, and the scored units of each class under each row."""
        estimate, classes = self.estimate, np.arange(len(self.estimate.target.classes))
        if estimate.target.unit == "sample":
            values, counts = self._sample_rows()
        elif self.labels is None or (estimate.target.unit == "epoch" and self.whole):
            curve = estimate.curve()
            labels = self.truth.majority(curve.edges[:-1], curve.edges[1:], len(classes))
            values, counts = curve.values, labels[:, None] == classes
        else:
            values, counts = (
                estimate.calibration(estimate.frames.values),
                self.labels[:, None] == classes,
            )
        keep = counts.any(axis=1) & np.isfinite(values[:, 0])
        return values[keep].astype(float), counts[keep].astype(np.int64)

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
        return self.whole and self.estimate.target.unit == "sample"

    def match_events(self, curve: Curve, threshold: float) -> tuple[np.ndarray, int, int]:
        """The onset errors of the hits, and the numbers of detections and of scored events.

        A detection that finds nothing and lies mostly in unscored time is not counted.
        """
        found = events.detect(curve, threshold)
        true = np.array([span[:2] for span in self.truth.spans(1)]).reshape(-1, 2)
        pairs = np.array(events.match(found, true), int).reshape(-1, 2)
        counted = self.truth.shares(found[:, 0], found[:, 1], 2).sum(axis=1) >= 0.5
        counted[pairs[:, 0]] = True
        return found[pairs[:, 0], 0] - true[pairs[:, 1], 0], int(counted.sum()), len(true)


def calibrate(outcomes: Sequence[Outcome]) -> Calibration:
    """Fit the calibration, and then the threshold with the best F1, on validation nights."""
    rows = [outcome.rows() for outcome in outcomes]
    if not rows or np.count_nonzero(sum(counts.sum(axis=0) for _, counts in rows)) < 2:
        return Calibration()
    stride = 1 + sum(len(values) for values, _ in rows) // 500_000
    values, counts = (np.concatenate([row[k][::stride] for row in rows]) for k in (0, 1))
    calibration = fit_calibration(values, counts, len({outcome.subject for outcome in outcomes}))
    if not outcomes[0].estimate.target.is_binary:
        return calibration
    positive = calibration(values)[:, 1]
    low, high = np.quantile(positive, [0.02, 0.999])
    thresholds = np.unique(np.linspace(low, high, 40).round(4))
    totals = np.zeros((len(thresholds), 2))
    for outcome in (outcome.calibrated(calibration) for outcome in outcomes):
        curve = outcome.estimate.curve()
        scores, labels = outcome.rows()
        for total, threshold in zip(totals, thresholds, strict=True):
            if outcome.has_events:
                errors, found, true = outcome.match_events(curve, threshold)
                total += 2 * len(errors), found + true
            else:
                above = labels[scores[:, 1] >= threshold]
                total += 2 * above[:, 1].sum(), above.sum() + labels[:, 1].sum()
    best = (totals[:, 0] / np.maximum(totals[:, 1], 1)).argmax()
    return replace(calibration, threshold=float(thresholds[best]))
