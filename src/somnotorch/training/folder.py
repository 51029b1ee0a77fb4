"""A run folder: claiming it, and the files in it. ``docs/checkpoints.md`` gives the format."""

import csv
import datetime
import hashlib
import json
import os
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from somnotorch.config.building import METHOD_KEYS
from somnotorch.data.splits import Fold
from somnotorch.errors import DataError, FormatError
from somnotorch.evaluation.tally import Tallies
from somnotorch.files import atomic, new_folder, to_json, write_table, write_text
from somnotorch.inference.checkpoint import ADDED_IN_FORMAT_2
from somnotorch.recording.targets import CHALLENGE_RATE

FORMAT = 2

#: What may change when a run is resumed.
_FREE = (
    *("output", "resume", "cache", "cache_limit", "trainer", "logger"),
    *("patience", "trust", "callbacks", "tags"),
)
#: A config without this key is of a release whose experiments had other defaults.
_MARK = "montages"


def fresh_path(kind: str) -> Path:
    """A folder under ``runs`` that no one else has."""
    stamp = datetime.datetime.now().strftime("%Y-%m-%d_%H-%M-%S")
    for attempt in range(1, 10_000):
        path = Path("runs", kind, stamp if attempt == 1 else f"{stamp}_{attempt}").absolute()
        try:
            path.mkdir(parents=True)
        except FileExistsError:
            continue
        return path
    raise DataError("runs", "has no free name. Set output=FOLDER.")


def default_path(config: Mapping[str, Any]) -> Path:
    """A fresh folder. Under SLURM it is the job's own, so that a requeued job finds its run."""
    if job := os.environ.get("SLURM_JOB_ID"):
        digest = hashlib.sha256(repr([config["data"], _comparable(config)]).encode()).hexdigest()[
            :8
        ]
        path = Path("runs", config["experiment_name"], f"slurm_{job}_{digest}").absolute()
        if not (path / "metrics.json").exists():
            return path
    return fresh_path(config["experiment_name"])


def as_started(folder: Path, config: Mapping[str, Any]) -> Mapping[str, Any]:
    """`config`, but an earlier release's run goes on with the method that it started with."""
    path = folder / "config.yaml"
    if not path.is_file() or _MARK in (stored := yaml.safe_load(path.read_bytes())):
        return config
    rest = {key: value for key, value in config.items() if key not in (*ADDED_IN_FORMAT_2, _MARK)}
    return rest | {key: stored[key] for key in (*METHOD_KEYS, "split") if key in stored}


def check_free(folder: Path, config: Mapping[str, Any]) -> None:
    """Refuse a folder unless it is empty, or holds this same run and may be continued."""
    if not (folder / "config.yaml").is_file():
        for leftover in folder.glob(".*.part") if folder.is_dir() else ():
            if all(path.name.endswith(".part") for path in folder.iterdir()):
                leftover.unlink()
        new_folder(folder)
        return
    if (folder / "metrics.json").exists() and not config["resume"]:
        cause = (
            "holds a finished run. Name another output=, or add resume=true to train it further."
        )
        raise DataError(folder, cause)
    try:
        before = _comparable(yaml.safe_load((folder / "config.yaml").read_bytes()))
    except (yaml.YAMLError, AttributeError) as error:
        raise FormatError(
            folder / "config.yaml", "is not a run's. Name another output=."
        ) from error
    now = _comparable(config)
    if _MARK not in before:  # these are today's defaults, and not the user's changes
        if now.get("model.network.front_end") == "bands":
            before.pop("model.network.front_end", None)
        if [config["channels"]] == config.get(_MARK, [])[:1]:
            before.pop("channels", None)
        if (config["split"]["name"], config["split"]["val"]) == ("random_windows", 0):
            before.pop("split.val", None)
    if changed := [key for key in before if before[key] != now.get(key)]:
        cause = f"holds a run with another {changed[0]} ({before[changed[0]]!r})."
        raise DataError(
            folder, f"{cause} Name another output=, or repeat its settings to resume it."
        )


def _comparable(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in config.items():
        key = f"{prefix}{name}"
        if isinstance(value, Mapping) and key not in _FREE:
            flat |= _comparable(value, f"{key}.") | {
                key: sorted(map(str, value))
                if key.startswith(("montage.", "data.labels"))
                else None
            }
        elif key not in (*_FREE, "loader.workers", "data.root"):
            flat[key] = value
    return flat


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep a second run out of a folder while this one lives. A killed run leaves no lock."""
    if os.name != "posix":
        yield
        return
    import fcntl

    handle = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError as error:
            raise DataError(folder, "is in use by a run that is still going.") from error
        except OSError:
            pass  # some network file systems have no locks
        yield
    finally:
        os.close(handle)


def write_config(folder: Path, config: Mapping[str, Any]) -> None:
    write_text(
        folder / "config.yaml", yaml.safe_dump(dict(config), sort_keys=False, allow_unicode=True)
    )


def write_splits(folder: Path, folds: Mapping[int, Fold]) -> None:
    """A row for each record's share of a fold. ``windows`` lists ranges, if not all are in it."""
    rows = [
        (part.night.name, part.night.subject, role, number, _ranges(part.chosen))
        for number, fold in folds.items()
        for role, parts in fold.items()
        for part in parts
    ]
    path, fresh = folder / "splits.csv", folder / ".splits.csv"
    write_table(fresh, ["record", "subject", "split", "fold", "windows"], rows)
    if path.exists() and path.read_bytes() != fresh.read_bytes():
        fresh.unlink()
        raise DataError(
            path, "no longer fits the data, so the run cannot resume. Name another output=."
        )
    fresh.replace(path)


def read_splits(folder: Path) -> list[dict[str, str]]:
    """The rows of a run's ``splits.csv``; none if it has no such file."""
    if not (folder / "splits.csv").is_file():
        return []
    csv.field_size_limit(2**30)
    with (folder / "splits.csv").open(encoding="utf-8", errors="replace", newline="") as file:
        return list(csv.DictReader(file))


def _ranges(indices: np.ndarray | None) -> str:
    if indices is None:
        return "all"
    runs = np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1)
    return " ".join(f"{run[0]}..{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def write_results(folder: Path, metrics: Mapping[str, Any], test: Tallies) -> None:
    """``metrics.json`` comes last: it marks the run as finished."""
    index: list[Sequence[str]] = []
    arrays: dict[str, Any] = {}
    for output, subjects in test.items():
        for subject, counts in subjects.items():
            for name, array in counts.items():
                arrays[str(len(index))] = array
                index.append((output, subject, name))
    with atomic(folder / "counts.npz") as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, index=np.array(index, str), **arrays)
    write_text(folder / "metrics.json", to_json({"format": FORMAT, **metrics}))


def read_results(folder: Path) -> tuple[dict[str, Any], Tallies]:
    """A finished run's metrics, and its test counts by subject."""
    test: Tallies = {}
    try:
        metrics = json.loads((folder / "metrics.json").read_bytes())
        if metrics.pop("format") > FORMAT:
            raise FormatError(folder, "was written by a newer somnotorch. Upgrade somnotorch.")
        with np.load(folder / "counts.npz") as arrays:
            for number, (output, subject, name) in enumerate(arrays["index"].tolist()):
                test.setdefault(output, {}).setdefault(subject, {})[name] = arrays[str(number)]
        for counts in (counts for subjects in test.values() for counts in subjects.values()):
            if "events" in counts and "index" not in counts:  # format 1
                hours = counts["histogram"].sum() / CHALLENGE_RATE / 3600
                counts["index"] = np.append(counts["events"][1:], hours)
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise FormatError(folder, f"does not hold a finished run ({error}).") from error
    return {key: np.nan if value is None else value for key, value in metrics.items()}, test
