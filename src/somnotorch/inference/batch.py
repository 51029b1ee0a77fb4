"""Scoring many recordings into one folder, so that the work can stop and go on."""

import contextlib
import hashlib
import json
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from somnotorch.datasets.pairing import (
    PREDICTION_MARK,
    ScoringIndex,
    recordings_among,
    unique_names,
    walk,
)
from somnotorch.datasets.record import Record
from somnotorch.errors import DataError, InputError, InputWarning, warn
from somnotorch.evaluation.sleep_statistics import titles
from somnotorch.files import fingerprint, to_json, write_table, write_text
from somnotorch.formats.read import read_recording
from somnotorch.inference import exports
from somnotorch.inference.prediction import Prediction
from somnotorch.inference.predictor import Predictor
from somnotorch.recording.channel import Channel
from somnotorch.recording.scoring import Scoring
from somnotorch.recording.signals import Recording

FORMAT = 1
_SUMMARY_HEAD = ["record", "status", "experiment", "target", "simulated_model"]


def find_inputs(paths: Sequence[Path], **options: Any) -> list[Record]:
    """The recordings that are named or lie in named folders, each with a name of its own.

    `options` say how to read the scorings beside them.
    """
    found: dict[Path, tuple[Path, ScoringIndex]] = {}
    indices: dict[Path, ScoringIndex] = {}
    for path in paths:
        if path.is_dir():
            files = walk(path)
            index, members = ScoringIndex(files), recordings_among(files)
        else:
            if path.parent not in indices:
                beside = path.parent.iterdir() if path.parent.is_dir() else ()
                indices[path.parent] = ScoringIndex(file for file in beside if file.is_file())
            bare = (
                path.with_suffix(".hea") if path.suffix in (".mat", ".dat") else Path(f"{path}.hea")
            )
            index, members = indices[path.parent], [bare if bare.is_file() else path]
        # A folder with no recording is kept, so that it is reported like any other bad input.
        for member in members or [path]:
            found.setdefault(member.resolve(), (member, index))
    names = unique_names([path for path, _ in found.values()])
    return [
        Record(path, index.find(path, elsewhere=False), name=name, **options)
        for name, (path, index) in zip(names, found.values(), strict=True)
    ]


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, default=str).encode()).hexdigest()[:16]


@contextlib.contextmanager
def noting_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """Collect warnings, and pass them on at the end."""
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", InputWarning)
            yield caught
    finally:
        for warning in caught:
            warnings.warn(warning.message, stacklevel=1)


@dataclass(frozen=True)
class Batch:
    """Writes `kinds` of output to `folder`. `model` identifies the checkpoint and its settings.

    Each record has a mark, which says what its outputs were made from and whether they are whole.
    Only files under a mark of the same recording and model are ever replaced.
    """

    predictor: Predictor
    model: str
    folder: Path
    kinds: list[str]
    write_report: Callable[[Path, Prediction, list[Channel], Scoring | None, list[str]], None]

    def score(self, record: Record) -> dict[str, str] | None:
        """Returns where the channels were found, or None if an earlier run did this record."""
        if record.path.is_dir():
            raise DataError(record.path, "holds no recording (.edf, .bdf, .rec, .hea).")
        with noting_warnings() as caught:
            recording = read_recording(record.path)
            # Hashed, because a path can name a patient.
            origin = {"source": _digest(recording.files[0].resolve()), "model": self.model}
            origin["contents"] = _digest([entry[1:3] for entry in fingerprint(recording.files)])
            name, earlier = self._claim(record, origin)
            paths = {kind: self.folder / f"{name}{exports.ENDINGS[kind]}" for kind in self.kinds}
            owned = earlier.get("files", [])
            if "statistics" in earlier and all(
                p.exists() and p.name in owned for p in paths.values()
            ):
                return None
            for path in paths.values():
                if path.exists() and path.name not in owned:
                    raise DataError(
                        path, "is there already, and is not this run's. Name another --out."
                    )
            prediction = self.predictor.predict(
                recording, explain=bool({"events", "report"} & set(paths))
            )
            prediction.name = name
            mark = {
                "format": FORMAT,
                **origin,
                "files": sorted({*owned, *(p.name for p in paths.values())}),
            }
            write_text(self.folder / f"{name}{PREDICTION_MARK}", to_json(mark))
            scoring = _reference(record, recording, prediction) if "report" in paths else None
            notes = list(dict.fromkeys(getattr(w.message, "cause", "") for w in caught))
            self._export(prediction, recording, scoring, paths, [note for note in notes if note])
        mark |= {"targets": prediction.targets, "channels": prediction.channels}
        mark |= {"trained": prediction.model, "statistics": prediction.statistics}
        mark |= {"severity": prediction.severity, "notes": prediction.doubts}
        write_text(self.folder / f"{name}{PREDICTION_MARK}", to_json(mark))
        return prediction.channels

    def _claim(self, record: Record, origin: dict[str, str]) -> tuple[str, dict[str, Any]]:
        """A name that no other recording has in the folder, and this one's earlier mark."""
        for name in (record.name, f"{record.name}_{origin['source'][:6]}"):
            path = self.folder / f"{name}{PREDICTION_MARK}"
            mark = _read_mark(path) if path.exists() else {}
            if mark and mark.get("source") != origin["source"]:
                continue
            if mark and any(mark.get(key) != value for key, value in origin.items()):
                cause = (
                    "was scored with another checkpoint or other settings, or has changed since."
                )
                raise DataError(self.folder / name, f"{cause} Name another --out.")
            return name, mark
        raise DataError(path, "belongs to another recording. Name another --out.")

    def _export(
        self,
        prediction: Prediction,
        recording: Recording,
        scoring: Scoring | None,
        paths: dict[str, Path],
        notes: list[str],
    ) -> None:
        for kind, path in paths.items():
            if kind == "edf":
                exports.export_edf(prediction, path, recording.clock)
            elif kind == "report":
                self.write_report(
                    path, prediction, self.predictor.signals(recording), scoring, notes
                )
            else:
                exports.TABLES[kind](prediction, path)


def _reference(record: Record, recording: Recording, prediction: Prediction) -> Scoring | None:
    """A scoring that cannot be read is no reason to withhold a prediction."""
    try:
        scoring = record.read_scoring(recording)
    except InputError as error:
        warn(error.source, f"is left out of the report: it {error.cause}")
        return None
    if scoring is None:
        return None
    if scoring.lists_events and not scoring.events:
        return replace(scoring, examined=dict.fromkeys(prediction.targets, (0, recording.duration)))
    targets = [prediction.estimates[output].target for output in prediction.targets]
    labelled = any(target.derive(scoring, recording.duration).is_scored for target in targets)
    return scoring if labelled or scoring.stages.is_scored else None


def _read_mark(path: Path) -> dict[str, Any]:
    try:
        mark = json.loads(path.read_bytes())
    except ValueError as error:
        raise DataError(
            path, "is damaged. Remove it and its outputs, or name another --out."
        ) from error
    if not isinstance(mark, dict) or mark.get("format") != FORMAT:
        raise DataError(path, "was not written by this somnotorch. Name another --out.")
    return mark


def check_summary(folder: Path) -> None:
    """Refuse a folder whose ``summary.csv`` is someone else's."""
    path = folder / "summary.csv"
    if path.exists() and not path.read_bytes().startswith(",".join(_SUMMARY_HEAD).encode()):
        raise DataError(path, "is there already, and is not somnotorch's. Name another --out.")


def write_summary(folder: Path, failures: dict[str, str]) -> None:
    """A row for each night that is finished in the folder, and for each that just failed."""
    marks = {}
    for path in sorted(folder.glob(f"*{PREDICTION_MARK}")):
        with contextlib.suppress(DataError):  # reported if its record is asked for
            marks[path.name.removesuffix(PREDICTION_MARK)] = _read_mark(path)
    done = {name: mark for name, mark in marks.items() if "statistics" in mark}
    known = titles(output for mark in done.values() for output in mark["targets"])
    texts = ["severity"] * any("apnea" in mark["targets"] for mark in done.values())
    columns = [name for name in known if any(name in mark["statistics"] for mark in done.values())]
    rows = []
    for name, mark in done.items():
        values = [mark["statistics"].get(column) for column in columns]
        trained, target = mark["trained"], next(iter(mark["targets"].values()))
        cells = ["" if value is None else round(value, 2) for value in values]
        cells += [*(mark.get(key) or "" for key in texts), " ".join(mark.get("notes", []))]
        rows.append([name, "ok", trained["experiment"], target, trained["simulated"], *cells, ""])
    rows += [
        [n, "failed", *[""] * (4 + len(columns) + len(texts)), why]
        for n, why in failures.items()
        if n not in done
    ]
    write_table(folder / "summary.csv", [*_SUMMARY_HEAD, *columns, *texts, "note", "error"], rows)
