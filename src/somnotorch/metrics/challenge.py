"""Scoring ``.vec`` files as the Challenge's official scorer does."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from somnotorch.datasets.discovery import (
    STATUS_ENDING,
    ScoringIndex,
    recordings_among,
    unique_names,
    walk,
)
from somnotorch.datasets.record import Record
from somnotorch.errors import DataError, FormatError, InputError, warn
from somnotorch.formats.challenge import read_vec
from somnotorch.metrics.classification import BINS, histogram
from somnotorch.recording.targets import CHALLENGE_RATE, find_target
from somnotorch.recording.track import Track
from somnotorch.runtime.progress import progress, say


class ChallengeLabels:
    """The arousal labels in a data folder. As for the official scorer, label files are enough."""

    def __init__(self, folder: Path, **options: Any) -> None:
        files = walk(folder)
        paths = recordings_among(files)
        self.folder, self.options, self.index = folder, options, ScoringIndex(files)
        self.paths = dict(zip(unique_names(paths), paths, strict=True))

    def find(self, vec: Path, target: str) -> tuple[Track, float]:
        """The labels for a ``.vec`` file, and the seconds that its record lasts."""
        path = self.paths.get(vec.stem, self.folder / f"{vec.stem}.hea")
        record = Record(path, self.index.find(path), **self.options)
        recording = None
        if vec.stem in self.paths:
            recording, scoring = record.open()
        else:
            labels = tuple(file for file in record.scorings if file.suffix == ".mat")
            scoring = replace(record, scoring=labels).read_scoring(None)
        if scoring is not None:
            duration, gaps = (
                (recording.duration, recording.long_gaps) if recording else (scoring.end, [])
            )
            track = find_target("arousal", target).derive(scoring, duration)
            if len(track.values):
                return track.only(0, duration, gaps), duration
        raise DataError(vec, f"has no arousal labels (target {target}) in {self.folder}.")


def vec_counts(path: Path, track: Track, duration: float) -> np.ndarray:
    """The histogram of one file. One of another length is padded with zeros or cut."""
    values, count = read_vec(path), round(duration * CHALLENGE_RATE)
    if len(values) != count:
        action = "padded with zeros" if len(values) < count else "cut"
        warn(path, f"has {len(values)} lines for {count} samples, and is {action}.")
        values = np.pad(values[:count], (0, max(count - len(values), 0)))
    labels = torch.from_numpy(track.samples(CHALLENGE_RATE, count))
    counts = torch.zeros(2, BINS, dtype=torch.long)
    try:
        for part in zip(torch.from_numpy(values).split(2**20), labels.split(2**20), strict=True):
            counts += histogram(*part)
    except ValueError as error:
        raise FormatError(path, f"{error}.") from error
    return counts.numpy()


def count_folder(
    folder: Path, data: Path, target: str | None, options: dict[str, Any]
) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """The histogram of each ``.vec`` file in `folder`, and why each of the others has none."""
    vecs = [file for file in walk(folder) if file.suffix == ".vec"]
    if not vecs:
        raise DataError(folder, "holds no .vec file. Write some with somnotorch predict.")
    labels, counts, failures = ChallengeLabels(data, **options), {}, {}
    for vec in progress(vecs, "Scoring"):
        try:
            if vec.stem in counts:
                raise DataError(vec, "is the second file of that name. Score one folder at a time.")
            counts[vec.stem] = vec_counts(vec, *labels.find(vec, target or _noted_target(vec)))
        except InputError as error:
            say(f"error: {error}")
            failures[vec.stem] = str(error)
    return counts, failures


def _noted_target(vec: Path) -> str:
    try:
        mark = json.loads(vec.with_name(vec.stem + STATUS_ENDING).read_bytes())
        return mark["targets"]["arousal"]
    except (OSError, ValueError, KeyError):
        return "challenge"
