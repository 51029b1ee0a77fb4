"""What a recording and its scoring hold."""

import warnings
from collections import Counter
from pathlib import Path
from typing import Any

from somnotorch.datasets.pairing import ScoringIndex
from somnotorch.datasets.record import Record
from somnotorch.formats.read import read_recording
from somnotorch.recording.naming import load_spellings
from somnotorch.recording.quality import signal_quality
from somnotorch.recording.scoring import REMEDY, STAGES, UNKNOWN, Scoring, listing
from somnotorch.recording.signals import Recording
from somnotorch.runtime.errors import InputError, InputWarning, counted, warn


def inspect(path: Path | None, scoring: Path | None, **options: Any) -> dict[str, Any]:
    """Describe a recording with the scoring that is named or lies beside it, or a scoring alone.

    `options` say how to read the scoring.
    """
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        recording = read_recording(path) if path else None
        files = (scoring,) if scoring else _beside(recording.files[0]) if recording else ()
        try:
            marks = Record("", files, **options).read_scoring(recording)
            if marks and files != (path,):  # a recording's own annotations may be mere notes
                marks.check_understood()
        except InputError as error:
            if scoring:
                raise
            warn(error.source, f"is left out: it {error.cause}")  # it was not asked for
            marks, files = None, ()
        duration = recording.duration if recording else marks.end if marks else 0.0
        result: dict[str, Any] = {
            "duration": duration,
            "channels": _channels(recording) if recording else [],
            "mapping": _mapping(recording) if recording else {},
            "gaps": recording.gaps if recording else [],
            "scoring": [file.name for file in files],
            **_scoring(marks or Scoring(""), duration),
        }
    said = [str(w.message) for w in caught if isinstance(w.message, InputWarning)]
    said += [*(recording.notes if recording else ()), *(marks.notes if marks else ())]
    if unknown := {
        row["label"]: row["count"] for row in result["labels"] if row["taken_for"] == UNKNOWN
    }:
        said.append(
            f"{files[0].name}: has labels that are not understood: {listing(unknown)}. {REMEDY}"
        )
    return result | {"warnings": list(dict.fromkeys(said))}


def _beside(path: Path) -> tuple[Path, ...]:
    return ScoringIndex(file for file in path.parent.iterdir() if file.is_file()).find(path)


def _channels(recording: Recording) -> list[dict[str, Any]]:
    rows = []
    for channel in recording.channels:
        if not channel.fault:
            channel = recording.pick(channel.label)[0]
        facts = {
            "label": channel.label,
            "kind": channel.kind,
            "rate": channel.rate,
            "unit": channel.unit,
        }
        rows.append(
            facts
            | (
                {"missing": 1.0, "flat": 0.0, "clipped": 0.0}
                if channel.fault
                else signal_quality(channel)
            )
        )
    if absent := [c for c in recording.channels if c.fault]:
        warn(
            recording.source,
            f"{counted(len(absent), 'channel')} cannot be read, such as "
            f"{absent[0].label}: {absent[0].fault}",
        )
    return rows


def _mapping(recording: Recording) -> dict[str, str]:
    """What each standard name would be read from."""
    found = {name: recording.find(name) for name in load_spellings().names}
    return {
        name: str(matches[0]) if len(matches) == 1 else f"ambiguous: {', '.join(map(str, matches))}"
        for name, matches in found.items()
        if matches
    }


def _scoring(scoring: Scoring, duration: float) -> dict[str, Any]:
    hypnogram = scoring.hypnogram(duration).tolist()
    arousals = scoring.spans("arousal", "rera")
    if scoring.target is not None and not scoring.complete:
        arousals = [span[:2] for span in scoring.target.spans(1)]
    return {
        "stages": {name: hypnogram.count(k) for k, name in [*enumerate(STAGES), (-1, "unscored")]},
        "arousals": len(arousals),
        "apneas": len(scoring.spans("apnea")),
        "labels": [
            {"label": text, "count": count, "taken_for": meaning}
            for (text, meaning), count in Counter(scoring.labels).most_common()
        ],
    }
