"""Counts that add up over nights, subjects, folds and processes. Every metric is made of them."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch

from somnotorch.evaluation.areas import BINS, histogram, to_bins
from somnotorch.evaluation.calibration import RELIABILITY_BINS, reliability
from somnotorch.evaluation.groups import Group
from somnotorch.evaluation.outcome import IndexCounts, Outcome, Rows
from somnotorch.recording.scoring import STAGES
from somnotorch.recording.targets import CHALLENGE_RATE

#: Onset errors are counted in bins of this many seconds. The last bin takes all longer ones.
ONSET_BIN = 0.1
_ONSET_BINS = 600


class EventCounts(NamedTuple):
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


#: The shape and the type of each array that `Counts.arrays` can give.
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


def count(outcome: Outcome) -> Counts:
    """Count one night."""
    rows = outcome.rows()
    log_loss = -(rows.units * np.log(rows.probabilities + 1e-7)).sum()
    counts = Counts(reliability=reliability(*rows), log_loss=Mean(log_loss, rows.units.sum()))
    if not outcome.estimate.target.is_binary:
        return counts._replace(confusion=_confusion(rows))
    is_interpolated = outcome.estimate.interpolates and outcome.estimate.target.is_event
    if is_interpolated and outcome.is_whole and not outcome.resolution:
        counts = counts._replace(histogram=_histogram_of_samples(outcome))
    else:
        counts = counts._replace(histogram=_histogram(rows))
    if outcome.resolution:
        counts = counts._replace(coarse_accuracy=_accuracy(rows))
    if outcome.has_coarse_count:
        return counts._replace(event_index=outcome.count_coarse_events(outcome.estimate.curve()))
    if not outcome.has_timed_events:
        return counts
    errors, detected, scored = outcome.match_events(outcome.estimate.curve())
    bins = np.minimum((np.abs(errors) / ONSET_BIN).round().astype(int), _ONSET_BINS - 1)
    return counts._replace(
        events=EventCounts(len(errors), detected, scored),
        onset_errors=np.bincount(bins, minlength=_ONSET_BINS),
        event_index=IndexCounts(detected, scored, rows.hours),
    )


def _confusion(rows: Rows) -> np.ndarray:
    classes = rows.units.shape[1]
    predicted = np.eye(classes, dtype=np.int64)[rows.probabilities.argmax(axis=1)]
    return rows.units.T @ predicted


def _histogram(rows: Rows) -> np.ndarray:
    """Each row is entered twice: weighted by its negative units, and by its positive ones."""
    probabilities = torch.from_numpy(rows.probabilities[:, 1:]).expand(-1, 2)
    truth = torch.tensor([0, 1]).expand(len(rows.units), 2)
    return histogram(probabilities, truth, torch.from_numpy(rows.units)).numpy()


def _histogram_of_samples(outcome: Outcome) -> np.ndarray:
    """Sample by sample, as a ``.vec`` file has the probabilities."""
    samples = outcome.estimate.samples(outcome.estimate.curve())
    bins = to_bins(torch.from_numpy(samples)).numpy()
    labels = outcome.truth.samples(CHALLENGE_RATE, len(samples))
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
                own = {} if counts.histogram is None else {number: counts.histogram}
                entries.append((group, subject, counts._replace(fold_histograms=own)))
    return by_group(entries)
