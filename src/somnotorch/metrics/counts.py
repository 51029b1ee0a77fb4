"""A night's probabilities beside its labels, and the counts from which every metric follows.

Counts add up over nights, subjects, folds and processes.
"""

import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch

from somnotorch.metrics.classification import BINS, histogram, to_bins
from somnotorch.postprocessing.calibration import RELIABILITY_BINS, Calibration, Group, reliability
from somnotorch.postprocessing.events import Matches, Pairing
from somnotorch.postprocessing.probabilities import NightProbabilities
from somnotorch.postprocessing.stitching import Curve
from somnotorch.recording.scoring import Resolution
from somnotorch.recording.stages import STAGES
from somnotorch.recording.statistics import EventList, ScoredNight, shared_index_key, side_by_side
from somnotorch.recording.targets import CHALLENGE_RATE
from somnotorch.recording.track import Track, complement

#: Onset errors are counted in bins of this many seconds. The last bin takes all longer ones.
ONSET_BIN = 0.1
_ONSET_BINS = 600


class Rows(NamedTuple):
    """A night's predictions and labels as a table, with a row for each stretch of time.

    `probabilities` are ``(N, classes)``. `units` ``(N, classes)`` count the scored units of each
    class in each row. A unit is a sample at 200 Hz, an epoch or a window, as the target says.
    """

    probabilities: np.ndarray
    units: np.ndarray


class IndexCounts(NamedTuple):
    """The model's and the scorer's index, each times the `hours` of the scorer's. These add up."""

    detected: float
    scored: float
    hours: float


@dataclass(frozen=True)
class LabelledNight:
    """One output's probabilities over a night (`estimate`), beside the scorer's `labels`.

    Attributes
    ----------
    window_labels : array or None
        The label of each frame, if the model gives one answer for a window.
    is_whole : bool
        False if only some of the night's windows were predicted.
    resolution : Resolution or None
        That of `labels`, if its events have no times of their own.
    reference, predicted : ScoredNight or None
        The scorer's account of the night, and that of all the model's outputs together.
    """

    subject: str
    estimate: NightProbabilities
    labels: Track
    window_labels: np.ndarray | None
    is_whole: bool = True
    resolution: Resolution | None = None
    reference: ScoredNight | None = None
    predicted: ScoredNight | None = None

    def calibrated(self, calibration: Calibration) -> "LabelledNight":
        """A copy in which one calibration holds for the whole night."""
        estimate = replace(self.estimate, calibration=calibration, local_calibrations=())
        return replace(self, estimate=estimate, predicted=None)

    def rows(self) -> Rows:
        """All that has both a prediction and a label."""
        probabilities, units = self._all_rows()
        keep = units.any(axis=1) & np.isfinite(probabilities[:, 0])
        return Rows(probabilities[keep].astype(float), units[keep].astype(np.int64))

    def _all_rows(self) -> Rows:
        estimate = self.estimate
        if self.resolution:
            probabilities, units = self._epoch_rows(estimate.coarse_curve(self.resolution))
            return Rows(probabilities, units * self.resolution.seconds * CHALLENGE_RATE)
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
        labels = self.labels.majority(curve.edges[:-1], curve.edges[1:], classes)
        return Rows(curve.values, self._one_hot(labels))

    def _sample_rows(self) -> Rows:
        curve = self.estimate.curve()
        edges = curve.sample_edges(CHALLENGE_RATE)
        label_edges = np.round(self.labels.edges * CHALLENGE_RATE)
        samples = []
        for label in (0, 1):
            running = np.append(0, np.cumsum(np.diff(label_edges) * (self.labels.values == label)))
            samples.append(np.diff(np.interp(edges, label_edges, running)).round())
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

    def detections(self, threshold: float | None = None) -> EventList:
        """The model's events, by its calibration or else by another `threshold`."""
        if self.predicted is not None and threshold is None:
            return self.predicted.events[self._output]
        sleep = self.reference.sleep if self.reference else None
        spans = self.estimate.detect(self._curve, threshold, sleep).tolist()
        return EventList(spans, self.estimate.dead)

    def match_events(self, threshold: float | None = None) -> Matches:
        """Pair the `detections` with the scored events."""
        return self._pairing.match(self.detections(threshold).spans)

    def index_counts(self, threshold: float | None = None) -> IndexCounts | None:
        """The two sides' indices as their statistics give them, or None if either has none."""
        reference, output = self.reference, self._output
        if reference is None or output not in reference.events:
            return None
        predicted = self.predicted
        if predicted is None or threshold is not None:
            listed = self.detections(threshold)
            unscored = [*listed.unscored, *reference.events[output].unscored]
            predicted = replace(reference, events={output: listed._replace(unscored=unscored)})
        both = side_by_side(reference, predicted)
        key = shared_index_key(output, both)
        hours = reference.counted_seconds(output) / 3600
        counts = IndexCounts(hours * both[key], hours * both[f"{key}_reference"], hours)
        return counts if np.isfinite(counts).all() else None

    @property
    def _output(self) -> str:
        return self.estimate.target.output

    @functools.cached_property
    def _curve(self) -> Curve:
        return self.estimate.curve()

    @functools.cached_property
    def _pairing(self) -> Pairing:
        """The Challenge's target is paired with its labels, also where they are derived."""
        reference, duration = self.reference, self.estimate.duration
        if reference is None or self.estimate.target.is_rera:
            spans = [(start, end) for start, end, _ in self.labels.spans(1)]
            labels = (
                self.labels.only(*reference.lights)
                if reference and reference.lights
                else self.labels
            )
            listed = EventList(spans, masked=complement(labels.scored, duration))
            reference = ScoredNight(duration, {self._output: listed})
        return Pairing(reference, self._output, self.estimate.dead)


class EventCounts(NamedTuple):
    """How many events were `detected` and `scored`, and how many pairs of those are `hits`."""

    hits: int
    detected: int
    scored: int


class Mean(NamedTuple):
    """A mean, as the `total` over some `units`."""

    total: float
    units: float


class Counts(NamedTuple):
    """What was counted for one output. A field is None where the labels do not allow it.

    Attributes
    ----------
    reliability : array
        The expected and the actual hits, by confidence.
    histogram : array
        For two classes: the negative and the positive units, by probability.
    confusion : array
        For stages: the scorer's in the rows, and the model's in the columns.
    events, onset_errors
        For events with times: how many were matched, and how far off their onsets were.
    event_index : IndexCounts
        For events that can be counted: what the model's and the scorer's index are made of.
    coarse_accuracy : Mean
        For coarse labels: how many were predicted rightly.
    fold_histograms : dict
        After cross-validation: each fold's share of `histogram`, by the fold's number.
    """

    reliability: np.ndarray | None = None
    histogram: np.ndarray | None = None
    confusion: np.ndarray | None = None
    events: EventCounts | None = None
    onset_errors: np.ndarray | None = None
    event_index: IndexCounts | None = None
    coarse_accuracy: Mean | None = None
    log_loss: Mean | None = None
    fold_histograms: Mapping[int, np.ndarray] = {}

    def arrays(self) -> dict[str, np.ndarray]:
        """The fields that are there, as arrays. `fold_histograms` is not among them."""
        fields = {name: getattr(self, name) for name in ARRAYS}
        return {name: np.asarray(value) for name, value in fields.items() if value is not None}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Counts":
        """Undo `arrays`."""
        fields: dict[str, Any] = dict(arrays)
        for name in arrays.keys() & _TABLES.keys():
            fields[name] = _TABLES[name](*arrays[name].tolist())
        return cls(**fields)


#: The shape and the type of each array that `Counts.arrays` can give. With fewer stages, the
#: confusion matrix is smaller.
ARRAYS: dict[str, tuple[tuple[int, ...], type]] = {
    "reliability": ((2, RELIABILITY_BINS), np.float64),
    "histogram": ((2, BINS), np.int64),
    "confusion": ((len(STAGES), len(STAGES)), np.int64),
    "events": ((3,), np.int64),
    "onset_errors": ((_ONSET_BINS,), np.int64),
    "event_index": ((3,), np.float64),
    "coarse_accuracy": ((2,), np.int64),
    "log_loss": ((2,), np.float64),
}
_TABLES: dict[str, Any] = {
    "events": EventCounts,
    "event_index": IndexCounts,
    "coarse_accuracy": Mean,
    "log_loss": Mean,
}

#: Counts by group, and then by subject.
CountsByGroup = dict[Group, dict[str, Counts]]


class RecordResults(NamedTuple):
    """A record's `counts` by output, and its two sides' `statistics` with their `doubts`."""

    counts: Mapping[str, Counts]
    statistics: Mapping[str, float] = {}
    doubts: Sequence[str] = ()


def count(night: LabelledNight) -> Counts:
    """The histograms, confusion matrix and event counts of one night."""
    rows = night.rows()
    log_loss = -(rows.units * np.log(rows.probabilities + 1e-7)).sum()
    counts = Counts(reliability=reliability(*rows), log_loss=Mean(log_loss, rows.units.sum()))
    if not night.estimate.target.is_binary:
        classes = night.estimate.target.counted_classes
        return counts._replace(confusion=classes.grouped(_confusion(rows)))
    is_interpolated = night.estimate.interpolates and night.estimate.target.is_event
    if is_interpolated and night.is_whole and not night.resolution:
        counts = counts._replace(histogram=_histogram_of_samples(night))
    else:
        counts = counts._replace(histogram=_histogram(rows))
    if night.resolution:
        counts = counts._replace(coarse_accuracy=_accuracy(rows))
    if night.has_coarse_count:
        return counts._replace(event_index=night.index_counts())
    if not night.has_timed_events:
        return counts
    errors, detected, scored = night.match_events()
    bins = np.minimum((np.abs(errors) / ONSET_BIN).round().astype(int), _ONSET_BINS - 1)
    return counts._replace(
        events=EventCounts(len(errors), detected, scored),
        onset_errors=np.bincount(bins, minlength=_ONSET_BINS),
        event_index=night.index_counts(),
    )


def _confusion(rows: Rows) -> np.ndarray:
    classes = rows.units.shape[1]
    predicted = np.eye(classes, dtype=np.int64)[rows.probabilities.argmax(axis=1)]
    return rows.units.T @ predicted


def _histogram(rows: Rows) -> np.ndarray:
    """Each row is entered twice: weighted by its negative units, and by its positive ones."""
    probabilities = torch.from_numpy(rows.probabilities[:, 1:]).expand(-1, 2)
    labels = torch.tensor([0, 1]).expand(len(rows.units), 2)
    return histogram(probabilities, labels, torch.from_numpy(rows.units)).numpy()


def _histogram_of_samples(night: LabelledNight) -> np.ndarray:
    """Sample by sample, as a ``.vec`` file has the probabilities."""
    samples = night.estimate.samples(night.estimate.curve())
    bins = to_bins(torch.from_numpy(samples)).numpy()
    labels = night.labels.samples(CHALLENGE_RATE, len(samples))
    return np.array([np.bincount(bins[labels == label], minlength=BINS) for label in (0, 1)])


def _accuracy(rows: Rows) -> Mean:
    is_positive = rows.probabilities[:, 1] >= 0.5
    right = rows.units[is_positive, 1].sum() + rows.units[~is_positive, 0].sum()
    return Mean(right, rows.units.sum())


def total(many: Iterable[Counts]) -> Counts:
    """The sum of some counts. A field is there if any of them has it."""
    arrays: dict[str, np.ndarray] = {}
    folds: dict[int, np.ndarray] = {}
    for counts in many:
        for name, array in counts.arrays().items():
            arrays[name] = arrays.get(name, 0) + array
        for number, array in counts.fold_histograms.items():
            folds[number] = folds.get(number, 0) + array
    return Counts.from_arrays(arrays)._replace(fold_histograms=folds)


def by_group(entries: Iterable[tuple[Group, str, Counts]]) -> CountsByGroup:
    """Sum the entries that have the same group and the same subject."""
    lists: dict[Group, dict[str, list[Counts]]] = {}
    for group, subject, counts in entries:
        lists.setdefault(group, {}).setdefault(subject, []).append(counts)
    return {
        group: {subject: total(many) for subject, many in subjects.items()}
        for group, subjects in lists.items()
    }


def merge_folds(folds: Mapping[int, CountsByGroup]) -> CountsByGroup:
    """Sum the counts of some folds, and also keep each fold's histograms apart."""
    entries = []
    for number, groups in folds.items():
        for group, subjects in groups.items():
            for subject, counts in subjects.items():
                of_fold = {} if counts.histogram is None else {number: counts.histogram}
                entries.append((group, subject, counts._replace(fold_histograms=of_fold)))
    return by_group(entries)
