"""The agreement of two scorings or predictions of one night, by epoch and by event."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from somnotorch.errors import ConfigError, DataError, require, warn
from somnotorch.formats.read import read_recording, read_scoring
from somnotorch.inference.prediction import Prediction
from somnotorch.inference.written import Written, as_written, labels_for
from somnotorch.metrics import classification as of_confusion
from somnotorch.metrics.counts import EventCounts
from somnotorch.metrics.summary import event_scores
from somnotorch.postprocessing.events import Pairing
from somnotorch.recording.reference import reference_night
from somnotorch.recording.scoring import Scoring
from somnotorch.recording.stages import (
    STAGE_CLASSES,
    STAGES,
    StageClasses,
    class_names,
    find_stage_classes,
)
from somnotorch.recording.statistics import ScoredNight, doubts_of_both, side_by_side, titles_of
from somnotorch.recording.targets import Target

_EPOCHS_APART = 2  # more than this, and two hypnograms are hardly of the same night

Side = Scoring | Prediction | Written


class Comparison(NamedTuple):
    """The `metrics` that `agreement` gives, their `doubts`, and the `kinds` of event in common.

    `titles` has what a table calls each of the two sides' statistics.
    """

    metrics: dict[str, float]
    doubts: list[str]
    kinds: list[str]
    titles: dict[str, str]

    @property
    def has_common_ground(self) -> bool:
        """Whether both sides have stages, or the same kind of event."""
        return "kappa" in self.metrics or bool(self.kinds)


def agreement(
    reference: Scoring | Prediction | str | PathLike[str],
    other: Scoring | Prediction | str | PathLike[str],
    *,
    recording: Any = None,
    stage_classes: int | None = None,
) -> dict[str, float]:
    """Compare two scorings or predictions of one night, by epoch and by event.

    Epochs count where both have a stage. Events are paired one to one at an intersection over
    union of 0.3. Those in the reference's wake, outside the lights, or where a model had no signal
    are left out. A file that ``predict`` has written gives the numbers of its prediction.

    Parameters
    ----------
    reference, other : Scoring, Prediction or the path of a scoring
        Precision and recall are those of `other`.
    recording : Recording or path, optional
        Aligns the scorings that are given as paths.
    stage_classes : int, optional
        Groups both sides' stages into 4, 3 or 2 classes. By default, a side with more classes is
        grouped into those of the other.

    Returns
    -------
    dict
        With stages: ``epochs``, ``kappa``, ``accuracy``, ``macro_f1``, and counts such as
        ``confusion_N2_N1``, which has the reference's stage first. For each kind of event that both
        have: ``apnea_event_precision``, ``_recall``, ``_f1``, ``_hits``, ``_extra`` and
        ``_missed``. Then all of `other`'s statistics, and the reference's with the ending
        ``_reference``. If only one side knows the sleep, both have an index per recorded hour.
    """
    night = None if recording is None else read_recording(recording)
    sides = _opened(reference, night), _opened(other, night)
    return checked_comparison(*sides, common_classes(sides, stage_classes)).metrics


def _opened(side: Any, recording: Any) -> Side:
    if isinstance(side, str | PathLike):
        side = read_scoring(str(side), recording, labels=labels_for([Path(side)]))
    if isinstance(side, Scoring):
        return as_written(side, [Path(side.source)]) or side
    if not isinstance(side, Prediction):
        cause = f"takes a Scoring, a Prediction or a file, and not a {type(side).__name__}."
        raise ConfigError("agreement", cause)
    return side


def common_classes(sides: Iterable[Side], wanted: int | None = None) -> StageClasses:
    """The classes in which stages are compared: those `wanted`, or the finest that all have."""
    finest = min((_own_classes(side).size for side in sides), default=len(STAGES))
    classes = find_stage_classes(finest if wanted is None else wanted)
    cause = f"cannot be {wanted}, because one side has only {finest}."
    require(classes.size <= finest, "stage_classes", cause)
    return classes


def _own_classes(side: Side) -> StageClasses:
    if isinstance(side, Prediction) and side.staging:
        return side.staging.target.stage_classes
    return side.stage_classes


def checked_comparison(reference: Side, other: Side, classes: StageClasses) -> Comparison:
    """`compared`, or an error if the two have nothing in common."""
    comparison = compared(reference, other, classes)
    if not comparison.has_common_ground:
        cause = "have neither stages nor a kind of event in common to compare."
        raise DataError(f"{_name(reference)} and {_name(other)}", cause)
    return comparison


def compared(reference: Side, other: Side, classes: StageClasses | None = None) -> Comparison:
    """The agreement as far as there is any, and the statistics of both."""
    classes = classes or common_classes([reference, other])
    first, second = (replace(one, stage_classes=classes) for one in _nights(reference, other))
    metrics = _by_epoch(_stages(reference), _stages(other), classes, _name(other))
    kinds = [kind for kind in first.events if kind in second.events]
    if not any(isinstance(side, Scoring) and side.resolution for side in (reference, other)):
        for kind in kinds:
            listed = second.events[kind]
            errors, detected, scored = Pairing(first, kind, listed.unscored).match(listed.spans)
            metrics |= event_agreement(kind, len(errors), detected, scored)
    metrics |= _stored(other, second) | side_by_side(first, second)
    metrics |= {f"{key}_reference": value for key, value in _stored(reference, first).items()}
    return Comparison(metrics, doubts_of_both(first, second), kinds, titles_of(second, first))


def _nights(reference: Side, other: Side) -> tuple[ScoredNight, ScoredNight]:
    """Both sides' accounts. What only one knows of the recording and the lights holds for both."""
    models = [side for side in (other, reference) if not isinstance(side, Scoring)]
    targets = [target for model in models for target in _targets(model)]
    models_lights = next((model.night.lights for model in models if model.night.lights), None)

    def night_of(side: Side, opposite: Side) -> ScoredNight:
        if not isinstance(side, Scoring):
            return side.night
        if side.lists_events and not side.events:  # it has been scored, and nothing was found
            side = side.examined_for(kinds_of(opposite))
        known = opposite.scoring if isinstance(opposite, Written) else opposite
        if side.duration is None:
            side = replace(side, duration=known.duration, gaps=known.gaps)
        return reference_night(side, targets, models_lights)

    first, second = night_of(reference, other), night_of(other, reference)
    lights = first.lights or second.lights
    return replace(first, lights=first.lights or lights), replace(
        second, lights=second.lights or lights
    )


def kinds_of(side: Side) -> list[str]:
    """The kinds of event that a side is known to have looked for."""
    return list(side.events_by_output() if isinstance(side, Scoring) else side.night.events)


def _targets(model: Prediction | Written) -> Sequence[Target]:
    if isinstance(model, Written):
        return model.targets
    return [output.target for output in model.outputs.values()]


def _name(side: Side) -> str:
    if isinstance(side, Prediction):
        return side.name
    return side.source if isinstance(side, Scoring) else side.scoring.source


def _stages(side: Side) -> np.ndarray:
    """A model's own stages, even if a person's have said what is sleep."""
    if isinstance(side, Prediction):
        codes = side.staging.stage_codes() if side.staging else np.empty(0, int)
        return _own_classes(side).to_stages(codes)
    scoring = side if isinstance(side, Scoring) else side.scoring
    return scoring.hypnogram(float(scoring.stages.edges[-1]))


def _stored(side: Side, night: ScoredNight) -> dict[str, float]:
    """A written prediction's stored statistics, unless its files or its lights have changed."""
    if not isinstance(side, Written):
        return {}
    values = replace(night, stage_classes=side.night.stage_classes).statistics.values
    stored = [side.statistics.get(key, np.inf) for key in values]
    if not np.allclose(list(values.values()), stored, atol=1e-3, equal_nan=True):
        return {}
    of_finer_classes = values.keys() - night.statistics.values.keys()
    return {key: value for key, value in side.statistics.items() if key not in of_finer_classes}


def _by_epoch(
    first: np.ndarray, second: np.ndarray, classes: StageClasses, name: str
) -> dict[str, float]:
    lengths = len(first), len(second)
    codes = np.array([first[: min(lengths)], second[: min(lengths)]], int)
    codes = codes[:, (codes >= 0).all(axis=0)]
    if not codes.size:
        return {}
    if max(lengths) - min(lengths) > max(_EPOCHS_APART, 0.1 * max(lengths)):
        cause = f"has {lengths[1]} epochs, and the reference {lengths[0]}."
        warn(name, f"{cause} Both are taken to start together.")
    confusion = np.zeros((len(STAGES), len(STAGES)), int)
    np.add.at(confusion, tuple(codes), 1)
    return stage_agreement(classes.grouped(confusion))


def stage_agreement(confusion: np.ndarray) -> dict[str, float]:
    names = class_names(confusion)
    counts = {f"confusion_{names[a]}_{names[b]}": int(n) for (a, b), n in np.ndenumerate(confusion)}
    return {"epochs": int(confusion.sum()), **of_confusion.agreement(confusion), **counts}


def confusion_of(metrics: Mapping[str, Any]) -> np.ndarray:
    """The matrix within what `agreement` gives, if there were stages."""
    choices = [classes.names for classes in STAGE_CLASSES.values()]
    names = next(names for names in choices if f"confusion_W_{names[1]}" in metrics)
    return np.array([[metrics[f"confusion_{a}_{b}"] for b in names] for a in names])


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
    confusions = [confusion_of(night) for night in nights if "kappa" in night]
    metrics = stage_agreement(np.sum(confusions, axis=0)) if confusions else {}
    for kind in dict.fromkeys(kind for night in nights for kind in event_kinds(night)):
        hits, extra, missed = (
            sum(night.get(f"{kind}_event_{what}", 0) for night in nights)
            for what in ("hits", "extra", "missed")
        )
        metrics |= event_agreement(kind, hits, hits + extra, hits + missed)
    return metrics
