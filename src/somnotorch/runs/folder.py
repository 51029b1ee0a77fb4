"""A run folder and the files in it. ``docs/reference/checkpoints.md`` gives the format."""

import csv
import datetime
import hashlib
import json
import logging
import os
import re
import zipfile
from collections.abc import Container, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import yaml

from somnotorch.config import migrations
from somnotorch.data.splits import Fold
from somnotorch.errors import DataError, FormatError, InputError, warn
from somnotorch.metrics.counts import Counts, CountsByGroup
from somnotorch.postprocessing.calibration import Group
from somnotorch.runtime.files import as_given, atomic, new_folder, to_json, write_table, write_text

FORMAT = 2
log = logging.getLogger("somnotorch")

#: What a config holds beside its settings.
NO_SETTINGS = ("overrides", "command")

#: The settings that may change when a run is resumed.
_FREE = {"output", "resume", "cache", "cache_limit", "trainer", "logger", "patience", "trust"}
_FREE |= {"callbacks", "tags", "compile", "objective", "loader.workers", "data.root", *NO_SETTINGS}
#: Those of them that affect the training, and those that only say how long it goes on.
_AFFECTS_TRAINING = re.compile(
    r"patience|callbacks\..*|trainer\.(?!(accelerator|devices|num_nodes|strategy|enable_\w+"
    r"|logger|log_every_n_steps|profiler)\b).*"
)
_LENGTH = ("trainer.max_epochs", "trainer.max_steps", "trainer.max_time", "patience")
#: The name that ``counts.npz`` has for each field of `Counts` that it holds.
_STORED_COUNTS = {
    "reliability": "reliability",
    "histogram": "histogram",
    "confusion": "confusion",
    "events": "events",
    "onset_errors": "onset_errors",
    "event_index": "index",
    "coarse_accuracy": "steps",
}
#: The files that a run writes or removes before it trains.
_REWRITTEN = (
    "config.yaml",
    "requested.yaml",
    "overrides.yaml",
    "splits.csv",
    "metrics.json",
    "hparams.yaml",
    "environment.json",
)
_REQUESTED = "requested.yaml"
_FOLD_HISTOGRAM = "histogram of fold "


class Results(NamedTuple):
    """A finished run's `metrics`, the counts of its `test`, and a row for each of its `nights`."""

    metrics: dict[str, Any]
    test: CountsByGroup
    nights: Sequence[dict[str, Any]] = ()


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
        settings = repr([config["data"], _comparable(config)])
        digest = hashlib.sha256(settings.encode()).hexdigest()[:8]
        path = Path("runs", config["experiment_name"], f"slurm_{job}_{digest}").absolute()
        if not (path / "metrics.json").exists():
            return path
    return fresh_path(config["experiment_name"])


def config_to_resume(folder: Path, config: Mapping[str, Any]) -> Mapping[str, Any]:
    """`config`, but an earlier release's run goes on with the method that it started with."""
    if not (folder / "config.yaml").is_file():
        return config
    return migrations.as_started(config, _read_requested(folder))


def check_free(folder: Path, config: Mapping[str, Any]) -> None:
    """Refuse a folder unless it is empty, or holds this same run and may be continued."""
    if not (folder / "config.yaml").is_file():
        _clear_leftovers(folder)
        new_folder(folder)
        return
    if (folder / "metrics.json").exists() and config["resume"] is not True:
        remedy = "Name another output=, or add resume=true to train it further."
        raise DataError(folder, f"holds a finished run. {remedy}")
    check_same(folder, config)


def check_same(folder: Path, config: Mapping[str, Any]) -> None:
    """Refuse to go on with a folder's run under other settings."""
    stored = _read_requested(folder)
    then, now = (migrations.with_event_rules_of(one, stored) for one in (stored, config))
    if difference := describe_differences(then, now, migrations.changed_defaults(config, stored)):
        remedy = "Name another output=, or repeat its settings to resume it."
        raise DataError(folder, f"holds a run with another {difference}. {remedy}")


def describe_differences(
    stored: Mapping[str, Any], config: Mapping[str, Any], ignored: Container[str] = ()
) -> str:
    """The key and the `stored` value of each setting that a resumed run must not have changed."""
    then, now = (_comparable(migrations.upgrade_run_config(one)) for one in (stored, config))
    keys = [key for key in then if then[key] != now.get(key) and key not in ignored]
    return ", ".join(f"{key} ({then[key]!r})" for key in keys)


def changes_to_training(folder: Path, config: Mapping[str, Any]) -> dict[str, tuple[Any, Any]]:
    """The earlier and the new value of the settings that `check_same` lets pass, but that matter.

    An earlier release's run lacks the settings of today's, so there only typed ones count as added.
    """
    stored = _read_requested(folder)
    then, now = _leaves(stored), _leaves(config)
    is_of_today = stored.get("config_version") == config.get("config_version")
    typed = tuple(config.get("overrides", ()))
    must_stay = _comparable(config)
    changes = {}
    for key in {**then, **now}:
        is_added = key not in then
        if is_added and not (is_of_today or key.startswith(typed)):
            continue
        matters = _AFFECTS_TRAINING.fullmatch(key) or (is_added and key in must_stay)
        if matters and then.get(key) != now.get(key):
            changes[key] = then.get(key), now.get(key)
    return changes


def _leaves(config: Mapping[str, Any]) -> dict[str, Any]:
    settings = flattened(migrations.upgrade_run_config(config))
    return {key: value for key, value in settings.items() if not isinstance(value, Mapping)}


def name_changes(folder: Path, config: Mapping[str, Any]) -> None:
    """Say with which other settings a folder's run goes on, if it holds one."""
    if not (folder / "config.yaml").is_file():
        return
    for key, (then, now) in changes_to_training(folder, config).items():
        change = f"was {'not set' if then is None else then}, and the run goes on with {now}."
        if key in _LENGTH:
            log.info("%s %s", key, change)
        else:
            warn(key, f"{change} Its earlier epochs stay as they were trained.")


def _clear_leftovers(folder: Path) -> None:
    """A run that was killed before it wrote ``config.yaml`` has left nothing that counts."""
    if not folder.is_dir():
        return
    leftovers = {*folder.glob(".*.part"), *folder.glob(_REQUESTED)}
    if leftovers == set(folder.iterdir()):
        for leftover in leftovers:
            leftover.unlink()


def read_config(folder: Path) -> dict[str, Any]:
    return read_yaml(folder / "config.yaml")


def _read_requested(folder: Path) -> dict[str, Any]:
    """The settings that a run was asked for, which the same command gives again."""
    path = folder / _REQUESTED
    return read_config(folder) | (read_yaml(path) if path.is_file() else {})


def read_yaml(path: Path) -> dict[str, Any]:
    try:
        stored = yaml.safe_load(path.read_bytes())
    except yaml.YAMLError:
        stored = None
    if not isinstance(stored, dict):
        raise FormatError(path, "is not a run's. Name another output=.")
    return stored


def flattened(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Every setting by its dotted key. A table follows its contents, under a key of its own."""
    flat: dict[str, Any] = {}
    for name, value in config.items():
        if isinstance(value, Mapping):
            flat |= flattened(value, f"{prefix}{name}.")
        flat[f"{prefix}{name}"] = value
    return flat


def _comparable(config: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that must stay the same when a run is resumed, by their dotted keys."""
    comparable = {}
    for key, value in flattened(config).items():
        if any(key == free or key.startswith(f"{free}.") for free in _FREE):
            continue
        if isinstance(value, Mapping):
            # A new key elsewhere comes with a new release. In these tables, the user has added it.
            is_users_table = key.startswith(("montage.", "data.labels", "events"))
            is_users_table |= key == "features" and "_target_" not in value  # a list of them
            value = sorted(map(str, value)) if is_users_table else None
        comparable[key] = value
    return comparable


@contextmanager
def restored_if_refused(folder: Path) -> Iterator[None]:
    """If a run that is resumed is refused before it has trained, its folder stays as it was."""
    is_earlier_run = (folder / "config.yaml").is_file()
    before = _stamps(folder) if is_earlier_run else {}
    kept = {name: (folder / name).read_bytes() for name in _REWRITTEN if folder / name in before}
    try:
        yield
    except InputError:
        now = _stamps(folder) if is_earlier_run else {}
        has_trained = any(now[p] != before.get(p) for p in now if p.suffix == ".ckpt")
        if not has_trained:
            for path in now.keys() - before.keys():
                path.unlink()
            for name, contents in kept.items():
                with atomic(folder / name) as scratch:
                    scratch.write_bytes(contents)
        raise


def _stamps(folder: Path) -> dict[Path, int]:
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()}


def write_config(
    folder: Path, config: Mapping[str, Any], requested: Mapping[str, Any] | None = None
) -> None:
    """``config.yaml`` has only the settings that ran.

    The overrides get a file of their own, and so do the `requested` settings that were otherwise.
    """
    if others := {key: value for key, value in (requested or {}).items() if value != config[key]}:
        _write_yaml(folder / _REQUESTED, others)
    else:
        (folder / _REQUESTED).unlink(missing_ok=True)
    _write_yaml(folder / "config.yaml", {k: v for k, v in config.items() if k not in NO_SETTINGS})
    if "overrides" in config:
        _write_yaml(folder / "overrides.yaml", config["overrides"])


def _write_yaml(path: Path, values: Mapping[str, Any]) -> None:
    write_text(path, yaml.safe_dump(dict(values), sort_keys=False, allow_unicode=True))


def read_overrides(folder: Path) -> dict[str, str] | None:
    """What a run's command set, by key. Earlier releases did not store that."""
    return read_yaml(path) if (path := folder / "overrides.yaml").is_file() else None


def write_splits(folder: Path, folds: Mapping[int, Fold]) -> None:
    """A row for each record's share of a fold. ``windows`` lists ranges, if not all are in it."""
    rows = [
        (windows.night.name, windows.night.subject, role, number, _ranges(windows.chosen))
        for number, fold in folds.items()
        for role, side in fold.items()
        for windows in side
    ]
    path, fresh = folder / "splits.csv", folder / ".splits.csv"
    write_table(fresh, ["record", "subject", "split", "fold", "windows"], rows)
    if path.exists() and _read_rows(path) != _read_rows(fresh):
        fresh.unlink()
        raise DataError(
            path, "no longer fits the data, so the run cannot resume. Name another output=."
        )
    fresh.replace(path)


def read_splits(folder: Path) -> list[dict[str, str]]:
    """The rows of a run's ``splits.csv``; none if it has no such file."""
    return _read_rows(folder / "splits.csv") if (folder / "splits.csv").is_file() else []


def _read_rows(path: Path) -> list[dict[str, str]]:
    csv.field_size_limit(2**30)
    with path.open(encoding="utf-8", errors="replace", newline="") as file:
        rows = list(csv.DictReader(file))
    return [{key: as_given(str(cell)) for key, cell in row.items()} for row in rows]


def _ranges(indices: np.ndarray | None) -> str:
    if indices is None:
        return "all"
    runs = np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1)
    return " ".join(f"{run[0]}..{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def write_nights(folder: Path, results: Results) -> None:
    """Write ``nights.csv``, if whole nights were tested."""
    if not results.nights:
        return
    columns = list(dict.fromkeys(column for row in results.nights for column in row))
    rows = [[row.get(column, np.nan) for column in columns] for row in results.nights]
    cells = [["" if cell != cell else cell for cell in row] for row in rows]
    write_table(folder / "nights.csv", columns, cells)


def write_results(folder: Path, results: Results) -> None:
    """``metrics.json`` comes last: it marks the run as finished."""
    index: list[Sequence[str]] = []
    arrays: dict[str, Any] = {}
    for group, subjects in results.test.items():
        for subject, counts in subjects.items():
            for name, array in _to_stored(counts).items():
                arrays[str(len(index))] = array
                index.append((str(group), subject, name))
    arrays["nights"] = np.frombuffer(json.dumps(results.nights).encode(), np.uint8)
    with atomic(folder / "counts.npz") as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, index=np.array(index, str), **arrays)
    write_text(folder / "metrics.json", to_json({"format": FORMAT, **results.metrics}))


def read_results(folder: Path) -> Results:
    """A finished run's results. A metric that is undefined is NaN."""
    try:
        metrics = json.loads((folder / "metrics.json").read_bytes())
        if metrics.pop("format") > FORMAT:
            raise FormatError(folder, "was written by a newer somnotorch. Upgrade somnotorch.")
        test, nights = _read_counts(folder / "counts.npz")
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise FormatError(folder, f"does not hold a finished run ({error}).") from error
    return Results({key: np.nan if v is None else v for key, v in metrics.items()}, test, nights)


def _read_counts(path: Path) -> tuple[CountsByGroup, list[dict[str, Any]]]:
    stored: dict[tuple[str, str], dict[str, np.ndarray]] = {}
    with np.load(path) as arrays:
        nights = json.loads(arrays["nights"].tobytes()) if "nights" in arrays else []
        for number, (group, subject, name) in enumerate(arrays["index"].tolist()):
            stored.setdefault((group, subject), {})[name] = arrays[str(number)]
    test: CountsByGroup = {}
    for (group, subject), of_subject in stored.items():
        counts = _from_stored(migrations.upgrade_counts(of_subject))
        test.setdefault(Group.from_stored(group), {})[subject] = counts
    return test, nights


def _to_stored(counts: Counts) -> dict[str, np.ndarray]:
    arrays = counts.arrays()
    stored = {name: arrays[field] for field, name in _STORED_COUNTS.items() if field in arrays}
    for number, histogram in counts.fold_histograms.items():
        stored[f"{_FOLD_HISTOGRAM}{number}"] = histogram
    return stored


def _from_stored(stored: Mapping[str, np.ndarray]) -> Counts:
    arrays = {field: stored[name] for field, name in _STORED_COUNTS.items() if name in stored}
    folds = {
        int(name.removeprefix(_FOLD_HISTOGRAM)): histogram
        for name, histogram in stored.items()
        if name.startswith(_FOLD_HISTOGRAM)
    }
    return Counts.from_arrays(arrays)._replace(fold_histograms=folds)
