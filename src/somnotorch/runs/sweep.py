"""A sweep's folder: its jobs, and the settings in which runs differ."""

import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser

from somnotorch.runs.folder import flattened, read_config, read_overrides, read_yaml

#: Settings that do not tell one job's result from another's.
_IGNORED = re.compile(
    r"(output|resume|cache|cache_limit|logger|hydra|objective|config_version|trainer\.devices)"
    r"(\..*)?"
)
#: Jobs that differ only in these belong to one setting.
SEED, FOLD = "seed", "split.fold"

_Settings = dict[str, str]


def is_sweep(folder: Path) -> bool:
    """Hydra leaves this file in a sweep's folder. A copy of a sweep may have only the runs."""
    is_run = (folder / "config.yaml").exists()
    return not is_run and ((folder / "multirun.yaml").exists() or bool(finished_jobs(folder)))


def is_job(folder: Path) -> bool:
    """Whether a run is one of a sweep's, whose folders all have the same name."""
    folder = folder.resolve()
    return (
        folder.name == "run" and folder.parent.name.isdigit() and (folder / "config.yaml").exists()
    )


def finished_jobs(folder: Path) -> list[Path]:
    """The run folders of a sweep, in the order of their numbers."""
    runs = [file.parent for file in folder.glob("*/run/metrics.json")]
    return sorted(runs, key=lambda run: (len(run.parent.name), run.parent.name))


def unfinished_jobs(folder: Path) -> list[str]:
    jobs = [path for path in folder.iterdir() if path.is_dir() and path.name.isdigit()]
    return sorted((job.name for job in jobs if not (job / "run/metrics.json").exists()), key=int)


def differences(runs: Sequence[Path]) -> list[dict[str, str]]:
    """For each run, the settings in which it differs from some other.

    A choice such as ``model=svm`` stands for all the settings that come with it. Those are listed
    one by one only where runs with the same overrides still differ.
    """
    configs = [_settings_as_text(run) for run in runs]
    typed = _overridden(runs, configs)
    swept = {key for run in runs for key in _swept(run)}
    columns = [key for key in typed[0] if key in swept or key in _differing(typed)]
    further = [key for key in _hidden_differences(configs, typed, columns) if key not in columns]
    return [
        {key: overridden[key] for key in columns} | {key: config.get(key, "-") for key in further}
        for config, overridden in zip(configs, typed, strict=True)
    ]


def _overridden(runs: Sequence[Path], configs: Sequence[_Settings]) -> list[_Settings]:
    """Each run's value for every key that any of their commands has set."""
    overrides = [read_overrides(run) or {} for run in runs]
    keys = dict.fromkeys(key for of_run in overrides for key in of_run)
    return [
        {key: of_run.get(key, config.get(key, "default")) for key in keys}
        for config, of_run in zip(configs, overrides, strict=True)
    ]


def _hidden_differences(
    configs: Sequence[_Settings], typed: Sequence[_Settings], columns: Sequence[str]
) -> list[str]:
    """The settings that differ between runs which have the same overrides, but seed and fold."""
    alike: dict[tuple[str, ...], list[_Settings]] = {}
    for config, overridden in zip(configs, typed, strict=True):
        typed_values = tuple(overridden[key] for key in columns if key not in (SEED, FOLD))
        alike.setdefault(typed_values, []).append(config)
    return [key for group in alike.values() for key in _differing(group)]


def _swept(run: Path) -> list[str]:
    """The keys that a job's sweep has varied, even if all jobs with other values have failed."""
    path = run.resolve().parents[1] / "multirun.yaml" if is_job(run) else None
    if path is None or not path.is_file():
        return []
    given = read_yaml(path).get("hydra", {}).get("overrides", {}).get("task", [])
    overrides = OverridesParser.create().parse_overrides(given)
    return [override.key_or_group for override in overrides if override.is_sweep_override()]


def _differing(tables: Sequence[Mapping[str, str]]) -> list[str]:
    keys = dict.fromkeys(key for table in tables for key in table if not _IGNORED.fullmatch(key))
    return [key for key in keys if len({table.get(key) for table in tables}) > 1]


def _settings_as_text(run: Path) -> dict[str, str]:
    return {
        key: value if isinstance(value, str) else json.dumps(value)
        for key, value in flattened(read_config(run)).items()
        if not isinstance(value, Mapping)
    }
