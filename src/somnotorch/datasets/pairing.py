"""Finding the recordings in a folder, and the scorings that belong to each."""

import os
import re
from collections import Counter
from collections.abc import Iterable
from datetime import datetime
from pathlib import Path

from somnotorch.formats import edf_header, wfdb_header
from somnotorch.formats.fields import read_bytes
from somnotorch.formats.o2ring import is_o2ring
from somnotorch.formats.read import EDF_ENDINGS, TEXT_ENDINGS, is_text_recording
from somnotorch.formats.through_mne import FORMATS
from somnotorch.runtime.errors import DataError, InputError

#: What follows a recording's name in its scorings' names, the most trusted first.
_SCORING_SUFFIXES = [
    re.compile(pattern)
    for pattern in (
        r"-arousal\.mat",
        r"\.(arousal|st|apn)",
        r"-nsrr\.xml",
        r"(-profusion|\.edf)?\.(xml|rml)",
        r"([-_. ](hypnogram|hypno|sleepscoring|scoring|annotations?|base)\.[eb]df|\.hyp)",
        r"(\.edf)?\.annot",
        r"\.(allscore\.txt|stg\.txt|sta)",
        r"[-_. ](hypnogram|hypno|hyp|sleepscoring|scoring|stages?|staging|sleep profile)"
        r"\.(txt|csv|tsv|json)",
        r"[-_. ]((flow )?events|respevt|(classification )?arousals?|annotations?)\.(txt|csv|tsv)",
        r"(\.edf)?\.(txt|csv|tsv|eannot|json)",
        r"_1\.txt",
    )
]
#: Domino's files, which are named for what they hold and lie in the folder of their one recording.
_DOMINO_KINDS = "sleep profile|flow events|classification arousals?"
_DOMINO = re.compile(rf"({_DOMINO_KINDS})\.txt")
#: Or they lie together, and have the night's date behind what they hold.
_DOMINO_DATED = re.compile(rf"({_DOMINO_KINDS}) - (.+)\.txt")
#: A ResMed CPAP names each file by its own start, and by what it holds.
_RESMED = re.compile(r"(\d{8}_\d{6})_(eve|brp|pld|sad|sa2)\.edf")
_O2RING = re.compile(r"\d{14}(\.(dat|vld|bin))?")
_SUFFIX = re.compile("(" + "|".join(p.pattern for p in _SCORING_SUFFIXES) + ")$")
_RECORDING_SUFFIX = re.compile(r"([-_ ](psg|eeg)){1,2}$")
#: acq-PSGScoring goes with acq-PSG, and acq-scoring with a recording that has no such part.
_BIDS_SCORING = re.compile(r"(_acq-[a-z0-9]+)scoring\b|_acq-scoring\b")
#: Philips Alice cuts a long night into files, which share one scoring.
_PART = re.compile(r"\[\d{3}\]$")
_SLEEP_EDF = re.compile(r"(s[ct]\d{4}[a-z])[a-z0-9]")  # the eighth character names the scorer

#: What ``predict`` writes beside its outputs, which must never be taken for a scorer's work.
PREDICTION_MARK = "_prediction.json"


def walk(root: Path) -> list[Path]:
    """Every file below a folder, hidden ones aside, following links once."""
    if not root.is_dir():
        raise DataError(root, "is not a folder. Check the path.")
    files, seen = [], set()
    for folder, subfolders, names in os.walk(root, followlinks=True):
        if (real := os.path.realpath(folder)) in seen:
            subfolders.clear()
            continue
        seen.add(real)
        subfolders[:] = sorted(name for name in subfolders if not name.startswith("."))
        files += [Path(folder, name) for name in sorted(names) if not name.startswith(".")]
    return files


def recordings_among(files: Iterable[Path]) -> list[Path]:
    """Files with signals, but no WFDB header that is a segment of another record.

    A table of readings counts only if it is not named for a recording of another format.
    """
    files = list(files)
    candidates = [f for f in files if f.suffix.lower() in (*EDF_ENDINGS, ".hea", *FORMATS)]
    taken = {file.with_suffix("") for file in candidates}
    tables = (
        f for f in files if f.suffix.lower() in TEXT_ENDINGS and f.with_suffix("") not in taken
    )
    rings = (file for file in files if _O2RING.fullmatch(file.name.casefold()) and is_o2ring(file))
    found = {*candidates, *filter(is_text_recording, tables), *rings}
    candidates = [file for file in files if file in found]
    segments = {part for file in candidates for part in _segments(file)}
    return [file for file in candidates if file not in segments and not _only_annotations(file)]


def _segments(file: Path) -> list[Path]:
    try:
        if file.suffix != ".hea" or not re.search(rb"(?m)^[\w-]+/\d", file.read_bytes()[:4096]):
            return []
        return [file.with_name(f"{name}.hea") for name, _ in wfdb_header.read_header(file).segments]
    except (InputError, OSError):
        return []  # reported when the record is opened


def _only_annotations(file: Path) -> bool:
    flags = edf_header.annotation_flags(file) if file.suffix.lower() in EDF_ENDINGS else []
    return bool(flags) and all(flags)


class ScoringIndex:
    """Looks up a recording's scorings: beside it, or else anywhere among `files`."""

    def __init__(self, files: Iterable[Path], *, takes_predictions: bool = False) -> None:
        self._by_name: dict[str, list[tuple[int, Path]]] = {}
        files = list(files)
        predicted = {
            (file.parent, _key(file.name.casefold().removesuffix(PREDICTION_MARK)))
            for file in files
            if file.name.endswith(PREDICTION_MARK) and not takes_predictions
        }
        alone = _lone_recordings(files)
        self._by_folder: dict[Path, list[Path]] = {}  # those that no common name pairs
        for file in files:
            name = file.name.casefold()
            if _is_of_a_session(name):
                self._by_folder.setdefault(file.parent, []).append(file)
            elif _DOMINO.fullmatch(name) and file.parent in alone:
                self._by_name.setdefault(alone[file.parent], []).append(
                    (len(_SCORING_SUFFIXES), file)
                )
            elif found := _SUFFIX.search(name):
                key = _key(name[: found.start()])
                own = found[0] in ("_events.tsv", "_hypnogram.csv", "_annotations.edf")
                if not (own and (file.parent, key) in predicted):
                    rank = next(i for i, p in enumerate(_SCORING_SUFFIXES) if p.fullmatch(found[0]))
                    self._by_name.setdefault(key, []).append((rank, file))

    def by_night(self) -> dict[str, tuple[Path, ...]]:
        """Every night's scorings, whether or not its recording is there, by `night_key`."""
        found = {
            key: tuple(file for _, file in sorted(files) if _could_score(file))
            for key, files in self._by_name.items()
        }
        return {key: files for key, files in found.items() if files}

    def _named_for(self, recording: Path) -> list[tuple[int, Path]]:
        """The files whose names fit a recording's, the most trusted first."""
        found = sorted(self._by_name.get(key := night_key(recording), []))
        whole = self._by_name.get(_PART.sub("", key), []) if _PART.search(key) else []
        return found + [(rank, file) for rank, file in whole if file.suffix.lower() == ".rml"]

    def find(self, recording: Path, *, elsewhere: bool = True) -> tuple[Path, ...]:
        found = self._named_for(recording)
        found = [(rank, file) for rank, file in found if file != recording and _could_score(file)]
        beside = [(rank, file) for rank, file in found if file.parent == recording.parent]
        if beside or not elsewhere:
            found = beside
        elif len({file.name for _, file in found}) < len(found):
            listing = ", ".join(str(file) for _, file in found)
            cause = (
                f"could belong to any of {listing}. Pair them in the scoring column of records.csv."
            )
            raise DataError(recording, cause)
        embedded = (
            recording.is_file()
            and edf_header.is_edf(recording)
            and any(edf_header.annotation_flags(recording))
        )
        others = _of_same_session(recording, self._by_folder.get(recording.parent, []))
        return (*(file for _, file in found), *others, *([recording] if embedded else []))


def _lone_recordings(files: list[Path]) -> dict[Path, str]:
    """For each folder with just one EDF file, that file's `night_key`."""
    signals = [file for file in files if file.suffix.lower() in EDF_ENDINGS]
    counts = Counter(file.parent for file in signals)
    return {file.parent: night_key(file) for file in signals if counts[file.parent] == 1}


def _is_of_a_session(name: str) -> bool:
    return bool(_DOMINO_DATED.fullmatch(name) or (_RESMED.fullmatch(name) and "_eve." in name))


def _of_same_session(recording: Path, scorings: list[Path]) -> list[Path]:
    """Domino's files of the same date, or the file of events that a CPAP had open at the start."""
    if (start := _resmed_start(recording)) is None:
        date = recording.stem.casefold().partition(" - ")[2] or recording.stem.casefold()
        dated = [(file, _DOMINO_DATED.fullmatch(file.name.casefold())) for file in scorings]
        return sorted(file for file, found in dated if found and found[2] == date)
    begun = [
        (own, file)
        for file in scorings
        if (own := _resmed_start(file)) and -60 <= (start - own).total_seconds() < 12 * 3600
    ]
    return [max(begun)[1]] if begun else []


def _resmed_start(file: Path) -> datetime | None:
    found = _RESMED.fullmatch(file.name.casefold())
    try:
        return datetime.strptime(found[1], "%Y%m%d_%H%M%S") if found else None
    except ValueError:
        return None


def _could_score(file: Path) -> bool:
    """A JSON file may be a sidecar, and a table may be a recording."""
    if file.suffix.lower() == ".json":
        return read_bytes(file, 64).lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"[")
    return file.suffix.lower() not in TEXT_ENDINGS or not is_text_recording(file)


def night_key(recording: Path) -> str:
    """What a recording's name and those of its scorings have in common."""
    return _key(recording.stem.casefold())


def _key(stem: str) -> str:
    stem = _RECORDING_SUFFIX.sub("", _BIDS_SCORING.sub(r"\1", stem))
    return found[1] if (found := _SLEEP_EDF.fullmatch(stem)) else stem


def unique_names(paths: list[Path]) -> list[str]:
    """Each file's stem, with as many of its folders in front as tell it from its namesakes."""
    parts = [(*path.absolute().parts[1:-1], path.stem) for path in paths]
    depths = [1] * len(paths)
    while True:
        names = ["_".join(p[-depth:]) for p, depth in zip(parts, depths, strict=True)]
        groups: dict[str, list[int]] = {}
        for index, name in enumerate(names):
            groups.setdefault(name.casefold(), []).append(index)
        clashes = [group for group in groups.values() if len(group) > 1]
        if not clashes:
            return names
        for group in clashes:
            exhausted = len({parts[i] for i in group}) == 1 or all(
                depths[i] >= len(parts[i]) for i in group
            )
            for number, i in enumerate(group, 1):
                if exhausted:
                    parts[i] = (*parts[i][:-1], f"{parts[i][-1]}_{number}")
                else:
                    depths[i] += 1
