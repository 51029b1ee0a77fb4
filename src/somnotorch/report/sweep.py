"""The jobs of a sweep in one table: the settings that differ, and the metrics over seeds."""

import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from hydra.core.override_parser.overrides_parser import OverridesParser

from somnotorch.evaluation.metrics import COMPARED, COMPARED_KEY
from somnotorch.training.folder import read_config, read_overrides, read_results, read_yaml

#: Settings that do not tell one job's result from another's.
_IGNORED = re.compile(r"(output|resume|cache|cache_limit|logger|hydra)(\..*)?")

_Settings = dict[str, str]


class Summary(NamedTuple):
    """Jobs that differ only by their seed. `metrics` has each job's value."""

    settings: dict[str, str]
    runs: int
    metrics: dict[str, list[float]]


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
    configs = [_flattened(read_config(run)) for run in runs]
    typed = _overridden(runs, configs)
    swept = {key for run in runs for key in _swept(run)}
    columns = [key for key in typed[0] if key in swept or key in _differing(typed)]
    further = [key for key in _hidden_differences(configs, typed, columns) if key not in columns]
    return [
        {key: own[key] for key in columns} | {key: config.get(key, "-") for key in further}
        for config, own in zip(configs, typed, strict=True)
    ]


def _overridden(runs: Sequence[Path], configs: Sequence[_Settings]) -> list[_Settings]:
    """Each run's value for every key that any of their commands has set."""
    overrides = [read_overrides(run) or {} for run in runs]
    keys = dict.fromkeys(key for own in overrides for key in own)
    return [
        {key: own.get(key, config.get(key, "default")) for key in keys}
        for config, own in zip(configs, overrides, strict=True)
    ]


def _hidden_differences(
    configs: Sequence[_Settings], typed: Sequence[_Settings], columns: Sequence[str]
) -> list[str]:
    """The settings that differ between runs which have the same overrides, but for the seed."""
    alike: dict[tuple[str, ...], list[_Settings]] = {}
    for config, own in zip(configs, typed, strict=True):
        alike.setdefault(tuple(own[key] for key in columns if key != "seed"), []).append(config)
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


def _flattened(config: Mapping[str, Any], prefix: str = "") -> dict[str, str]:
    flat: dict[str, str] = {}
    for name, value in config.items():
        if isinstance(value, Mapping):
            flat |= _flattened(value, f"{prefix}{name}.")
        else:
            flat[f"{prefix}{name}"] = value if isinstance(value, str) else json.dumps(value)
    return flat


def names(runs: Sequence[Path]) -> list[str]:
    """Each job by its settings, and also by its number if those are not enough."""
    found = [" ".join(f"{k}={v}" for k, v in own.items()) for own in differences(runs)]
    return [
        name
        if name and found.count(name) == 1
        else f"{name} job {run.resolve().parent.name}".strip()
        for name, run in zip(found, runs, strict=True)
    ]


def summarise(runs: Sequence[Path]) -> list[Summary]:
    groups: dict[tuple[tuple[str, str], ...], list[dict[str, float]]] = {}
    for run, settings in zip(runs, differences(runs), strict=True):
        settings.pop("seed", None)
        groups.setdefault(tuple(settings.items()), []).append(_primary_metrics(run))
    keys = {key for group in groups.values() for metrics in group for key in metrics}
    in_order = sorted(keys, key=lambda key: (not key.startswith("val"), _rank(key), key))
    return [
        Summary(
            dict(settings), len(group), {k: [own.get(k, np.nan) for own in group] for k in in_order}
        )
        for settings, group in groups.items()
    ]


def _rank(key: str) -> int:
    return next(place for place, name in enumerate(COMPARED) if key.endswith(name))


def _primary_metrics(run: Path) -> dict[str, float]:
    """After cross-validation, validation has only its means over the folds."""
    metrics = read_results(run).metrics
    means = {key.removesuffix("_mean"): v for key, v in metrics.items() if key.startswith("val/")}
    return {key: value for key, value in (means | metrics).items() if COMPARED_KEY.fullmatch(key)}


def _mean_and_deviation(values: Sequence[float]) -> tuple[float, float]:
    deviation = float(np.std(values, ddof=1)) if len(values) > 1 else np.nan
    return float(np.mean(values)), deviation


def readable(summaries: Sequence[Summary]) -> tuple[list[str], list[list[Any]]]:
    """A header and rows, with each mean and its standard deviation in one cell."""
    header = [*summaries[0].settings, "runs", *summaries[0].metrics]
    rows = []
    for summary in summaries:
        cells = []
        for mean, deviation in map(_mean_and_deviation, summary.metrics.values()):
            spread = f" ± {deviation:.3f}" if np.isfinite(deviation) else ""
            cells.append(f"{mean:.3f}{spread}" if np.isfinite(mean) else "-")
        rows.append([*summary.settings.values(), str(summary.runs), *cells])
    return header, rows


def numeric(summaries: Sequence[Summary]) -> tuple[list[str], list[list[Any]]]:
    """A header and rows for a spreadsheet, with a column for each mean and each deviation."""
    metrics = [f"{key}_{what}" for key in summaries[0].metrics for what in ("mean", "std")]
    rows = []
    for summary in summaries:
        numbers = [x for values in summary.metrics.values() for x in _mean_and_deviation(values)]
        cells = [number if np.isfinite(number) else None for number in numbers]
        rows.append([*summary.settings.values(), summary.runs, *cells])
    return [*summaries[0].settings, "runs", *metrics], rows
