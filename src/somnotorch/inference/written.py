"""A prediction that ``predict`` has written, as `agreement` reads it again.

Its tables and annotations hold the events and the stages. They do not say what the model has looked
for, where it had no signal, or whose sleep has counted. So its ``NAME_prediction.json`` says that.
"""

import contextlib
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from somnotorch.datasets.discovery import STATUS_ENDING
from somnotorch.errors import DataError, warn
from somnotorch.inference.exports import ENDINGS, labels_of
from somnotorch.inference.prediction import Prediction
from somnotorch.recording.scoring import Scoring, merged
from somnotorch.recording.stages import FIVE_STAGES, StageClasses, find_stage_classes
from somnotorch.recording.statistics import EventList, ScoredNight
from somnotorch.recording.targets import BUILT_IN, EventTarget, Target, find_target
from somnotorch.recording.track import UNSCORED, Spans, Track

_OF_EVENT_LIST = ("unscored", "is_respiratory", "is_rera", "why_no_index", "spread")
_WITH_EVENTS = (ENDINGS["events"], ENDINGS["edf"])


class Written(NamedTuple):
    """The `scoring` that a prediction's files hold, its `night`, and its outputs' `targets`.

    `statistics` are those that were stored. They include what needs the signals, such as the ODI.
    `stage_classes` are those in its files.
    """

    scoring: Scoring
    night: ScoredNight
    targets: Sequence[Target]
    statistics: dict[str, float]
    stage_classes: StageClasses


def description(prediction: Prediction) -> dict[str, Any]:
    """All that the statistics are made of, but the events and SpO2, as plain values."""
    night, sleep = prediction.night, prediction.sleep
    events = {}
    for kind, listed in night.events.items():
        events[kind] = {key: getattr(listed, key) for key in _OF_EVENT_LIST}
        if definition := prediction.outputs[kind].target.definition:
            events[kind]["definition"] = {"match": definition.match, "during": definition.during}
    return {
        "duration": night.duration,
        "gaps": prediction.gaps,
        "unscored": night.unscored,
        "lights": night.lights,
        "sleep": None if sleep is None else sleep.track.spans(),
        "has_stages": night.has_stages,
        "has_own_stages": bool(sleep and sleep.has_stages and sleep.output),
        "stage_classes": len(prediction.staging.target.classes) if prediction.staging else None,
        "events": events,
    }


def labels_for(files: Sequence[Path]) -> dict[str, str]:
    """What it takes to read `files` if a model with fewer than five stages has written them."""
    with contextlib.suppress(ValueError, KeyError, TypeError):  # `as_written` says what is wrong
        if path := _status_path(files[0]):
            night = json.loads(path.read_bytes())["night"]
            return labels_of(find_stage_classes(night["stage_classes"]))
    return {}


def as_written(scoring: Scoring, files: Sequence[Path]) -> Written | None:
    """The prediction whose `files` hold this `scoring`, or None if a person has written them."""
    if (path := _status_path(files[0])) is None:
        return None
    try:
        status = json.loads(path.read_bytes())
        if files[0].name not in status["files"]:
            return None
        if "night" not in status:
            cause = "is unfinished or of an earlier release, and does not say which time is valid."
            warn(path, f"{cause} Score its night again to get the right numbers.")
            return None
        return _written(scoring, status, any(file.name.endswith(_WITH_EVENTS) for file in files))
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise DataError(path, "is damaged. Score its night again, into another --out.") from error


def _status_path(file: Path) -> Path | None:
    for ending in filter(file.name.endswith, ENDINGS.values()):
        if (path := file.with_name(file.name.removesuffix(ending) + STATUS_ENDING)).is_file():
            return path
    return None


def _written(scoring: Scoring, status: Mapping[str, Any], has_events: bool) -> Written:
    stored = status["night"]
    events, targets = {}, []
    for kind, listed in stored["events"].items() if has_events else ():
        fields = {key: listed[key] for key in _OF_EVENT_LIST}
        events[kind] = EventList(_spans_of(kind, scoring, stored["events"]), **fields)
        targets.append(_target(kind, listed))
    lights = stored["lights"]
    classes = find_stage_classes(stored.get("stage_classes"))
    night = ScoredNight(
        stored["duration"],
        events,
        _sleep(scoring, stored),
        stored["has_stages"],
        (lights[0], lights[1]) if lights else None,
        unscored=stored["unscored"],
        stage_classes=classes if stored["has_own_stages"] else FIVE_STAGES,
    )
    statistics = {key: math.nan if v is None else v for key, v in status["statistics"].items()}
    scoring = replace(scoring, duration=stored["duration"], gaps=stored["gaps"])
    return Written(scoring, night, targets, statistics, classes)


def _spans_of(kind: str, scoring: Scoring, outputs: Mapping[str, Any]) -> Spans:
    """An event is of the output that it names. One that a scorer has added goes by its kind."""
    events = [e for e in scoring.events if (e.text if e.text in outputs else e.kind) == kind]
    return merged(events)


def _target(kind: str, listed: Mapping[str, Any]) -> Target:
    if "definition" in listed:
        return find_target(EventTarget(kind, **listed["definition"]), "all")
    if listed["is_rera"]:
        return replace(find_target("arousal", "challenge"), output=kind)
    return BUILT_IN[kind]


def _sleep(scoring: Scoring, stored: Mapping[str, Any]) -> Track | None:
    """The model's own stages are those in its files, which a scorer may have corrected."""
    if stored["sleep"] is None:
        return None
    track = Track.paint(stored["sleep"])
    if not (stored["has_own_stages"] and scoring.stages.is_scored):
        return track
    unscored = [(start, end) for start, end, _ in track.spans(UNSCORED)]
    return scoring.stages.only(track.edges[0], track.edges[-1], unscored)
