"""The records of a data folder."""

import re
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from somnotorch.datasets.manifest import read_manifest
from somnotorch.datasets.pairing import ScoringIndex, recordings_among, unique_names, walk
from somnotorch.datasets.record import Record
from somnotorch.errors import ConfigError, DataError, require, suggest, warn
from somnotorch.formats.scorings.vocabulary import find_coding


def _first_group(pattern: str) -> Callable[[str], str]:
    return lambda name: found[1] if (found := re.search(pattern, name, re.IGNORECASE)) else name


_KNOWN = r"(?:^|_)(sub-[a-z0-9]+|s[ct][47]\d\d(?=\d[a-z]\w-psg)|slp\d\d(?=[abx]?$))"

#: For each database: the endings of its recordings (None for any), and a record's subject.
_DATABASES: dict[str, tuple[tuple[str, ...] | None, Callable[[str], str]]] = {
    "challenge2018": ((".hea",), str),
    "simulated": (None, str),
    "slpdb": ((".hea",), _first_group(r"(slp\d+)")),
    "sleep_edf": ((".edf", ".rec"), _first_group(r"(s[ct][47]\d\d)")),
    "folder": (None, _first_group(_KNOWN)),
}


def find_records(
    name: str,
    root: str | Path,
    *,
    coding: str | Mapping[Any, str] | None = None,
    epoch: float | None = None,
    trim_wake: float | None = None,
) -> list[Record]:
    """Every record below `root`, scored or not. A ``records.csv`` there says which count."""
    if name not in _DATABASES:
        raise ConfigError("data.name", f"{name!r} is unknown. {suggest(name, _DATABASES)}")
    find_coding(coding)
    require(trim_wake is None or trim_wake >= 0, "data.trim_wake", "must be minutes, or null.")
    root = Path(root).expanduser()
    endings, subject_of = _DATABASES[name]
    files = walk(root)
    paths = [p for p in recordings_among(files) if endings is None or p.suffix.lower() in endings]
    if not paths:
        wanted = ", ".join(endings or (".edf", ".bdf", ".rec", ".hea"))
        raise DataError(root, f"holds no recording ({wanted}). Check data= and data.root=.")
    records = [
        Record(label, path, subject_of(label), coding=coding, epoch=epoch, trim_wake=trim_wake)
        for label, path in zip(unique_names(paths), paths, strict=True)
    ]
    if (root / "records.csv").is_file():
        records = _apply_manifest(root / "records.csv", records)
    index, stems = ScoringIndex(files), Counter(path.stem.casefold() for path in paths)
    return [
        record
        if record.scorings
        else replace(
            record,
            scorings=index.find(record.path, elsewhere=stems[record.path.stem.casefold()] == 1),
        )
        for record in records
    ]


def scored(records: list[Record], root: object) -> list[Record]:
    """Leave out records that have no scoring, such as the Challenge's test set."""
    kept = [record for record in records if record.scorings]
    if not kept:
        cause = (
            "has no scoring for any recording. Name them as the recordings (night.edf, night.xml)"
        )
        raise DataError(root, f"{cause}, or pair them in the scoring column of records.csv.")
    if left := [record.name for record in records if not record.scorings]:
        warn(root, f"{len(left)} recordings have no scoring and are left out, such as {left[0]}.")
    return kept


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
            found[0], subject=subject, split=entry.split, scorings=scorings
        )
    if left := [record.name for record in records if record.name not in listed]:
        warn(path, f"does not list {len(left)} recordings, which are left out, such as {left[0]}.")
    return [listed[record.name] for record in records if record.name in listed]
