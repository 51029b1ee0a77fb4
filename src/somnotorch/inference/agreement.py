"""The agreement of two scorings or predictions of one night, by epoch and by event."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from somnotorch.datasets.discovery import paired_nights
from somnotorch.datasets.record import Record
from somnotorch.errors import ConfigError, DataError, warn
from somnotorch.formats.read import read_recording, read_scoring
from somnotorch.inference.prediction import Prediction
from somnotorch.metrics import classification as of_confusion
from somnotorch.metrics.counts import EventCounts
from somnotorch.metrics.summary import event_scores
from somnotorch.postprocessing import events
from somnotorch.recording.scoring import STAGES, Scoring, kept_apart
from somnotorch.recording.statistics import in_wake, scoring_statistics
from somnotorch.recording.targets import Target
from somnotorch.recording.track import Spans, Track

_EPOCHS_APART = 2  # more than this, and two hypnograms are hardly of the same night


class _Side(NamedTuple):
    """A scoring or a prediction, reduced to what is compared.

    `stage_codes` has a stage every 30 s. `events` and `unscored` have spans in seconds by the kind
    of event; where a kind is unscored, none of its events could have been found.
    """

    name: str
    stage_codes: np.ndarray
    stages: Track | None
    events: Mapping[str, Spans]
    unscored: Mapping[str, Spans]
    statistics: Mapping[str, float]


def agreement(
    reference: Scoring | Prediction | str | PathLike[str],
    other: Scoring | Prediction | str | PathLike[str],
    *,
    recording: Any = None,
) -> dict[str, float]:
    """Compare two scorings or predictions of one night, by epoch and by event.

    Epochs count where both have a stage. Events are paired one to one at an intersection over
    union of 0.3. Those in the reference's wake, or where a model had no signal, are left out.

    Parameters
    ----------
    reference, other : Scoring, Prediction or the path of a scoring
        Precision and recall are those of `other`.
    recording : Recording or path, optional
        Aligns the scorings that are given as paths.

    Returns
    -------
    dict
        With stages: ``epochs``, ``kappa``, ``accuracy``, ``macro_f1``, and counts such as
        ``confusion_N2_N1``, which has the reference's stage first. For each kind of event that both
        have: ``apnea_event_precision``, ``_recall``, ``_f1``, ``_hits``, ``_extra`` and
        ``_missed``. Then all of `other`'s statistics, and the reference's with the ending
        ``_reference``.
    """
    night = None if recording is None else read_recording(recording)
    first, second = (_opened(one, night) for one in (reference, other))
    if metrics := compared(first, second):
        return metrics
    names = " and ".join(_side(one, {}).name for one in (first, second))
    raise DataError(names, "have neither stages nor a kind of event in common to compare.")


def compared(reference: Scoring | Prediction, other: Scoring | Prediction) -> dict[str, float]:
    """`agreement`, or nothing if the two have nothing in common."""
    models = [one for one in (reference, other) if isinstance(one, Prediction)]
    targets = {name: output.target for one in models for name, output in one.outputs.items()}
    first, second = _side(reference, targets), _side(other, targets)
    metrics = _by_epoch(first, second)
    is_timed = not any(isinstance(one, Scoring) and one.resolution for one in (reference, other))
    kinds = [kind for kind in first.events if kind in second.events]
    if is_timed:
        for kind in kinds:
            metrics |= _by_event(kind, first, second)
    if not (metrics or kinds):
        return {}
    return (
        metrics
        | dict(second.statistics)
        | {f"{k}_reference": v for k, v in first.statistics.items()}
    )


def _opened(side: Any, recording: Any) -> Scoring | Prediction:
    if isinstance(side, str | PathLike):
        return read_scoring(str(side), recording)
    if not isinstance(side, Scoring | Prediction):
        cause = f"takes a Scoring, a Prediction or a file, and not a {type(side).__name__}."
        raise ConfigError("agreement", cause)
    return side


def _side(side: Scoring | Prediction, targets: Mapping[str, Target]) -> _Side:
    return _of_prediction(side) if isinstance(side, Prediction) else _of_scoring(side, targets)


def _of_prediction(prediction: Prediction) -> _Side:
    outputs = {name: one for name, one in prediction.outputs.items() if one.target.makes_events}
    spans = {name: [e.span for e in prediction.events if e.kind == name] for name in outputs}
    unscored = {name: output.unscored for name, output in outputs.items()}
    codes = prediction.staging.stage_codes() if prediction.staging else np.empty(0, int)
    stages = prediction.sleep.track if prediction.sleep else None
    return _Side(prediction.name, codes, stages, spans, unscored, prediction.statistics)


def _of_scoring(scoring: Scoring, targets: Mapping[str, Target]) -> _Side:
    """`targets` are those of any model. They define the events that are not the usual kinds."""
    spans = scoring.events_by_output()
    is_countable = scoring.resolution is None or scoring.resolution.counts
    for name, target in targets.items():
        if not (is_countable and target.makes_events) or (name in spans and not target.is_rera):
            continue
        spans.pop(name, None)
        labels = reference_labels(target, scoring, scoring.duration or scoring.end)
        if labels.is_scored:
            spans[name] = target.events(scoring, labels)
    statistics = scoring_statistics(scoring, spans)
    if not scoring.stages.is_scored:
        return _Side(scoring.source, np.empty(0, int), None, spans, {}, statistics)
    codes = scoring.hypnogram(float(scoring.stages.edges[-1]))
    return _Side(scoring.source, codes, scoring.stages, spans, {}, statistics)


def reference_labels(target: Target, scoring: Scoring, duration: float) -> Track:
    """In a lab's own scoring, the Challenge's rule would take every arousal for a RERA."""
    if target.is_rera and scoring.target is None and not scoring.complete:
        return Track.paint(kept_apart(scoring.spans("rera")))
    return target.derive(scoring, duration)


def _by_epoch(first: _Side, second: _Side) -> dict[str, float]:
    lengths = len(first.stage_codes), len(second.stage_codes)
    codes = np.array([first.stage_codes[: min(lengths)], second.stage_codes[: min(lengths)]], int)
    codes = codes[:, (codes >= 0).all(axis=0)]
    if not codes.size:
        return {}
    if max(lengths) - min(lengths) > max(_EPOCHS_APART, 0.1 * max(lengths)):
        cause = f"has {lengths[1]} epochs, and the reference {lengths[0]}."
        warn(second.name, f"{cause} Both are taken to start together.")
    confusion = np.zeros((len(STAGES), len(STAGES)), int)
    np.add.at(confusion, tuple(codes), 1)
    return stage_agreement(confusion)


def stage_agreement(confusion: np.ndarray) -> dict[str, float]:
    counts = {
        f"confusion_{STAGES[a]}_{STAGES[b]}": int(n) for (a, b), n in np.ndenumerate(confusion)
    }
    return {"epochs": int(confusion.sum()), **of_confusion.agreement(confusion), **counts}


def confusion_of(metrics: Mapping[str, Any]) -> np.ndarray:
    """The matrix within what `agreement` gives. It is all zeros if there were no stages."""
    return np.array([[metrics.get(f"confusion_{a}_{b}", 0) for b in STAGES] for a in STAGES])


def _by_event(kind: str, reference: _Side, other: _Side) -> dict[str, float]:
    stretches = [*reference.unscored.get(kind, ()), *other.unscored.get(kind, ())]
    unscored = Track.paint((start, end, 0) for start, end in stretches)

    def is_excluded(spans: np.ndarray) -> np.ndarray:
        excluded = unscored.shares(spans[:, 0], spans[:, 1], 1)[:, 0] >= 0.5
        if reference.stages is not None:
            excluded |= in_wake(spans.tolist(), reference.stages)
        return excluded

    detected, scored = _as_array(other.events[kind]), _as_array(reference.events[kind])
    matches = events.match_events(detected, scored, is_excluded, keep_hits=False)
    return event_agreement(kind, len(matches.onset_errors), matches.detected, matches.scored)


def _as_array(spans: Spans) -> np.ndarray:
    array = np.array(spans, float).reshape(-1, 2)
    array[:, 1] = np.maximum(array[:, 1], array[:, 0] + 1e-3)  # a mark may have no length
    return array


def event_agreement(kind: str, hits: int, detected: int, scored: int) -> dict[str, float]:
    scores = event_scores(EventCounts(hits=hits, detected=detected, scored=scored))
    return {
        **{f"{kind}_{name}": value for name, value in scores.items()},
        f"{kind}_event_hits": hits,
        f"{kind}_event_extra": detected - hits,
        f"{kind}_event_missed": scored - hits,
    }


def event_kinds(metrics: Mapping[str, Any]) -> list[str]:
    return [key.removesuffix("_event_f1") for key in metrics if key.endswith("_event_f1")]


def pooled(nights: Sequence[Mapping[str, Any]]) -> dict[str, float]:
    """The agreement over all epochs and all events of several nights."""
    confusion = np.sum([confusion_of(night) for night in nights], axis=0)
    metrics = stage_agreement(confusion) if confusion.any() else {}
    for kind in dict.fromkeys(kind for night in nights for kind in event_kinds(night)):
        hits, extra, missed = (
            sum(night.get(f"{kind}_event_{what}", 0) for night in nights)
            for what in ("hits", "extra", "missed")
        )
        metrics |= event_agreement(kind, hits, hits + extra, hits + missed)
    return metrics


def agreement_of_paths(
    sides: Sequence[Path],
    recording: Path | None,
    scorers: Sequence[str | None],
    **options: Any,
) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """The agreement of two files; or of two folders, pooled and then for each night.

    `scorers` says whose scoring to read on each side, and `options` are those of a `Record`.
    """

    def of_night(files: Sequence[Sequence[Path]], path: Path | None) -> dict[str, Any]:
        night = read_recording(path) if path else None
        scorings: list[Any] = [
            replace(Record(side[0], side, **options), scorer=scorer).read_scoring(night)
            for side, scorer in zip(files, scorers, strict=True)
        ]
        return agreement(*scorings)

    if not sides[0].is_dir():
        return of_night([(side,) for side in sides], recording), []
    pairs = paired_nights(*sides)
    nights = [{"record": pair.name, **of_night(pair.scorings, pair.recording)} for pair in pairs]
    return pooled(nights), nights
