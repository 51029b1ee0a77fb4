"""The records of a data folder."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from somnotorch.datasets import apnea_ecg
from somnotorch.datasets.manifest import read_manifest
from somnotorch.datasets.pairing import ScoringIndex, recordings_among, unique_names, walk
from somnotorch.datasets.record import RECORD_OPTIONS, Record
from somnotorch.datasets.subjects import subjects_of
from somnotorch.formats.scorings.vocabulary import find_coding, read_labels
from somnotorch.runtime.errors import ConfigError, DataError, counted, require, suggest, warn

#: The endings of each database's recordings; None takes any.
_DATABASES: dict[str, tuple[str, ...] | None] = {
    "challenge2018": (".hea",),
    "apnea_ecg": (".hea",),
    "hugcdn": None,
    "simulated": None,
    "slpdb": (".hea",),
    "sleep_edf": (".edf", ".rec"),
    "folder": None,
}

#: The databases whose own split has nights of the same people on both sides.
SHARE_PEOPLE = ("apnea_ecg",)
_DEFAULTS: dict[str, dict[str, Any]] = {
    "hugcdn": {"resolution": 30, "marks": "end", "criterion": 4}
}


def find_records(
    name: str | Path = "folder", root: str | Path | None = None, **options: Any
) -> list[Record]:
    """Every record below a folder, scored or not. A ``records.csv`` there says which count.

    Call it as ``find_records(FOLDER)``, or as ``find_records(DATABASE, FOLDER)`` with one of the
    names that ``data=`` takes. `options` go to each `Record`, such as ``coding="nsrr"``.
    """
    name, root = ("folder", name) if root is None else (str(name), root)
    if name not in _DATABASES:
        raise ConfigError("data.name", f"{name!r} is unknown. {suggest(name, _DATABASES)}")
    options = _checked_options(name, options)
    root = Path(root).expanduser()
    endings = _DATABASES[name]
    files = walk(root)
    paths = [p for p in recordings_among(files) if endings is None or p.suffix.lower() in endings]
    if not paths:
        wanted = ", ".join(
            endings or (".edf", ".bdf", ".rec", ".hea", ".csv", ".txt", ".vhdr", ".set")
        )
        raise DataError(root, f"holds no recording ({wanted}). Check data= and data.root=.")
    labels = unique_names(paths)
    records = [
        Record(path, None, subject, name=label, **options)
        for path, label, subject in zip(paths, labels, subjects_of(name, labels), strict=True)
    ]
    if name == "apnea_ecg":
        records = apnea_ecg.identified(records, root)
    if (root / "records.csv").is_file():
        records = _apply_manifest(root / "records.csv", records)
    index = ScoringIndex(files)
    stems = Counter(path.stem.casefold() for path in paths)
    return [_with_scoring(record, index, stems) for record in records]


def _checked_options(database: str, options: dict[str, Any]) -> dict[str, Any]:
    """The user's options for each record, on top of the database's own."""
    for key in set(options) - set(RECORD_OPTIONS):
        raise ConfigError(f"data.{key}", f"is no setting. {suggest(key, RECORD_OPTIONS)}")
    given = {key: value for key, value in options.items() if value is not None}
    options = _DEFAULTS.get(database, {}) | given
    find_coding(options.get("coding"))
    if "labels" in options:
        options["labels"] = read_labels(options["labels"])
    require(options.get("trim_wake", 0) >= 0, "data.trim_wake", "must be minutes, or null.")
    return options


def _with_scoring(record: Record, index: ScoringIndex, stems: Counter[str]) -> Record:
    """A scoring in another folder counts only if no other recording has the same name."""
    if record.scorings:
        return record
    is_unique = stems[record.path.stem.casefold()] == 1
    return replace(record, scoring=index.find(record.path, elsewhere=is_unique))


def scored(records: list[Record], root: object) -> list[Record]:
    """Leave out records that have no scoring, such as the Challenge's test set."""
    kept = [record for record in records if record.scorings]
    if not kept:
        cause = (
            "has no scoring for any recording. Name them as the recordings (night.edf, night.xml)"
        )
        raise DataError(root, f"{cause}, or pair them in the scoring column of records.csv.")
    if left := [record.name for record in records if not record.scorings]:
        warn(
            root,
            f"has no scoring for {counted(len(left), 'recording')}, such as {left[0]}: left out.",
        )
    return kept


def named_apart(records: Sequence[Record]) -> list[Record]:
    """A user's own records, checked, and with folders in front of the names that clash."""
    if not records or not all(isinstance(record, Record) for record in records):
        raise ConfigError("data", "must be a folder, or a list of somnotorch.Record.")
    paths = [record.path.resolve() for record in records]
    for path, count in Counter(paths).items():
        if count > 1:
            raise DataError(path, "is in the list of records twice. Give all its scorings to one.")
    if len({record.name for record in records}) == len(records):
        return list(records)
    return [
        replace(
            record, name=name, subject=name if record.subject == record.name else record.subject
        )
        for record, name in zip(records, unique_names([r.path for r in records]), strict=True)
    ]


def _apply_manifest(path: Path, records: list[Record]) -> list[Record]:
    by_alias: dict[str, list[Record]] = {}
    for record in records:
        relative = record.path.relative_to(path.parent)
        aliases = {record.name, relative.name, relative.stem, relative.as_posix()}
        aliases |= {relative.with_suffix("").as_posix(), relative.stem.removesuffix("-PSG")}
        for alias in {alias.casefold() for alias in aliases}:
            by_alias.setdefault(alias, []).append(record)
    listed: dict[str, Record] = {}
    subjects: dict[str, str] = {}
    for entry in read_manifest(path):
        found = by_alias.get(entry.record.replace("\\", "/").casefold(), [])
        if len(found) != 1 or found[0].name in listed:
            problem = "is listed twice or fits several files" if found else "is not in the folder"
            raise DataError(
                path, f"line {entry.line}: {entry.record!r} {problem}. Correct the line."
            )
        scorings = (path.parent / entry.scoring.replace("\\", "/"),) if entry.scoring else ()
        # One person typed in two ways must not end up on both sides of a split.
        subject = subjects.setdefault(entry.subject.casefold(), entry.subject)
        listed[found[0].name] = replace(
            found[0],
            subject=subject,
            split=entry.split or found[0].split,
            scoring=scorings,
            columns=entry.further,
        )
    if left := [record.name for record in records if record.name not in listed]:
        warn(path, f"does not list {counted(len(left), 'recording')}, such as {left[0]}: left out.")
    return [listed[record.name] for record in records if record.name in listed]
