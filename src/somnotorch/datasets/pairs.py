"""The nights that two folders both have a scoring or a prediction of."""

from pathlib import Path
from typing import NamedTuple

from somnotorch.datasets.pairing import (
    PREDICTION_MARK,
    ScoringIndex,
    night_key,
    recordings_among,
    walk,
)
from somnotorch.runtime.errors import DataError, counted, warn

#: The tables that a folder of ours has beside its nights.
_NO_NIGHTS = ("records", "summary", "nights")


class Pair(NamedTuple):
    """A night's `scorings` in each of the two folders, and its `recording` if either has that."""

    name: str
    scorings: tuple[tuple[Path, ...], tuple[Path, ...]]
    recording: Path | None


def paired_nights(first: Path, second: Path) -> list[Pair]:
    """They are paired by name. A night that only one folder has is left out, with a warning."""
    recordings: dict[str, Path] = {}
    sides = [_nights(folder, recordings) for folder in (first, second)]
    common = sorted(sides[0].keys() & sides[1].keys())
    if not common:
        raise DataError(f"{first} and {second}", "have no night's scoring under the same name.")
    for folder, side in zip((first, second), sides, strict=True):
        if alone := sorted(side.keys() - set(common)):
            cause = f"has {counted(len(alone), 'night')} that the other lacks, such as {alone[0]}"
            warn(folder, f"{cause}: left out.")
    return [
        Pair(
            recordings[key].stem if key in recordings else key,
            (sides[0][key], sides[1][key]),
            recordings.get(key),
        )
        for key in common
    ]


def _nights(folder: Path, recordings: dict[str, Path]) -> dict[str, tuple[Path, ...]]:
    """Each night's scorings. The folder's recordings are added to `recordings`."""
    files = walk(folder)
    has_predictions = any(file.name.endswith(PREDICTION_MARK) for file in files)
    index = ScoringIndex(files, takes_predictions=True)
    nights = {key: own for key, own in index.by_night().items() if key not in _NO_NIGHTS}
    for recording in recordings_among(files):
        recordings.setdefault(night_key(recording), recording)
        if scorings := index.find(recording):  # which may lie within the recording
            nights[night_key(recording)] = scorings
    for key, scorings in nights.items():
        if len({file.name for file in scorings}) < len(scorings):
            raise DataError(
                folder, f"has several nights called {key}. Compare their folders apart."
            )
    if has_predictions:
        _check_not_mixed(folder, files, nights)
    return {key: own for key, own in nights.items() if not key.endswith("_drowsiness")}


def _check_not_mixed(folder: Path, files: list[Path], nights: dict[str, tuple[Path, ...]]) -> None:
    by_scorers = ScoringIndex(files).by_night()
    for key, scorings in by_scorers.items():
        if len(nights.get(key, ())) > len(scorings):
            cause = f"has both a scoring and a prediction of {key}."
            raise DataError(folder, f"{cause} Keep predictions in their own folder.")
