"""One night's estimate for one output, set against the scorer's labels."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from somnotorch.evaluation import events
from somnotorch.evaluation.calibration import Calibration
from somnotorch.evaluation.curve import Curve
from somnotorch.evaluation.estimate import Estimate
from somnotorch.recording.coarse import Resolution
from somnotorch.recording.targets import CHALLENGE_RATE
from somnotorch.recording.track import Track


class Rows(NamedTuple):
    """`probabilities` ``(N, classes)``, and how many scored units of each class each row covers.

    A unit is what the target counts: a sample at 200 Hz, an epoch or a window.
    """

    probabilities: np.ndarray
    units: np.ndarray

    @property
    def hours(self) -> float:
        """The scored time, if the units are samples."""
        return self.units.sum() / CHALLENGE_RATE / 3600


class Matches(NamedTuple):
    """The `onset_errors` of the hits in seconds, and the events that were detected and scored."""

    onset_errors: np.ndarray
    detected: int
    scored: int


class IndexCounts(NamedTuple):
    """The model's and the scorer's events, and the scored hours in which they were counted."""

    detected: float
    scored: float
    hours: float


@dataclass(frozen=True)
class Outcome:
    """An `estimate` beside the `truth`.

    Attributes
    ----------
    window_labels : array or None
        The label of each frame, if the model gives one answer for a window.
    is_whole : bool
        False if only some of the night's windows were predicted.
    resolution : Resolution or None
        That of `truth`, if its events have no times of their own.
    """

    subject: str
    estimate: Estimate
    truth: Track
    window_labels: np.ndarray | None
    is_whole: bool = True
    resolution: Resolution | None = None

    def calibrated(self, calibration: Calibration) -> "Outcome":
        """A copy in which one calibration holds for the whole night."""
        estimate = replace(self.estimate, calibration=calibration, local_calibrations=())
        return replace(self, estimate=estimate)

    def rows(self) -> Rows:
        """All that has both a prediction and a label."""
        probabilities, units = self._all_rows()
        keep = units.any(axis=1) & np.isfinite(probabilities[:, 0])
        return Rows(probabilities[keep].astype(float), units[keep].astype(np.int64))

    def _all_rows(self) -> Rows:
        estimate = self.estimate
        if self.resolution:
            seconds = self.resolution.seconds
            probabilities, units = self._epoch_rows(estimate.coarse_curve(seconds))
            return Rows(probabilities, units * seconds * CHALLENGE_RATE)
        if estimate.target.is_event:
            return self._sample_rows()
        if self.window_labels is None or (estimate.target.is_staging and self.is_whole):
            return self._epoch_rows(estimate.curve())
        probabilities = estimate.calibration(estimate.frames.values)
        return Rows(probabilities, self._one_hot(self.window_labels))

    def _one_hot(self, labels: np.ndarray) -> np.ndarray:
        return labels[:, None] == np.arange(len(self.estimate.target.classes))

    def _epoch_rows(self, curve: Curve) -> Rows:
        classes = len(self.estimate.target.classes)
        labels = self.truth.majority(curve.edges[:-1], curve.edges[1:], classes)
        return Rows(curve.values, self._one_hot(labels))

    def _sample_rows(self) -> Rows:
        curve = self.estimate.curve()
        edges = curve.sample_edges(CHALLENGE_RATE)
        truth_edges = np.round(self.truth.edges * CHALLENGE_RATE)
        samples = []
        for label in (0, 1):
            running = np.append(0, np.cumsum(np.diff(truth_edges) * (self.truth.values == label)))
            samples.append(np.diff(np.interp(edges, truth_edges, running)).round())
        # What got no prediction is written as 0 in a .vec file, and so is scored as 0.
        is_blank = np.isnan(curve.values[:, :1]) & self.is_whole
        return Rows(np.where(is_blank, [1.0, 0.0], curve.values), np.column_stack(samples))

    @property
    def has_timed_events(self) -> bool:
        """Whether the scorer's events have times, to which detections can be matched."""
        return self.is_whole and self.estimate.target.makes_events and not self.resolution

    @property
    def has_coarse_count(self) -> bool:
        """Whether the labels are coarse, but still tell how many events there were."""
        return self.is_whole and self.resolution is not None and self.resolution.counts

    def match_events(self, curve: Curve, threshold: float | None = None) -> Matches:
        """Pair the detections in `curve` with the scored events.

        A detection that finds nothing and lies mostly in unscored time is not counted.
        """
        detected = self.estimate.detect(curve, threshold)
        scored = np.array([span[:2] for span in self.truth.spans(1)]).reshape(-1, 2)
        hits, partners = np.array(events.match(detected, scored), int).reshape(-1, 2).T
        counts = self.in_scored_time(detected)
        counts[hits] = True
        return Matches(detected[hits, 0] - scored[partners, 0], int(counts.sum()), len(scored))

    def in_scored_time(self, spans: np.ndarray) -> np.ndarray:
        """Which of the `spans` ``(N, 2)`` lie at least half in scored time."""
        return self.truth.shares(spans[:, 0], spans[:, 1], 2).sum(axis=1) >= 0.5

    def count_coarse_events(self, curve: Curve) -> IndexCounts:
        """Count the detections in `curve`, and each positive coarse label as one event."""
        assert self.resolution is not None
        detected = self.in_scored_time(self.estimate.detect(curve)).sum()
        seconds = self.rows().units.sum(axis=0) / CHALLENGE_RATE
        return IndexCounts(detected, seconds[1] / self.resolution.seconds, seconds.sum() / 3600)
