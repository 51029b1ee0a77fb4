"""Runs side by side, and the jobs of a sweep in one table."""

import base64
import json
import re
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from hydra.core.override_parser.overrides_parser import OverridesParser

from somnotorch.datasets.discovery import unique_names
from somnotorch.errors import DataError, warn
from somnotorch.metrics.classification import agreement, at_or_above, auroc_auprc
from somnotorch.metrics.counts import Counts, CountsByGroup, total
from somnotorch.metrics.summary import (
    COMPARED,
    COMPARED_KEY,
    MIN_SUBJECTS_FOR_INTERVAL,
    bootstrap,
    bootstrap_events,
    event_summary,
    interval,
    primary_metrics,
)
from somnotorch.postprocessing.calibration import Group
from somnotorch.recording.stages import class_names
from somnotorch.report.figures import figure
from somnotorch.report.html import plain_page, table
from somnotorch.runs.folder import (
    flattened,
    read_config,
    read_overrides,
    read_results,
    read_splits,
    read_yaml,
)
from somnotorch.runtime.files import write_table, write_text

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
    """The settings that differ between runs which have the same overrides, but for the seed."""
    alike: dict[tuple[str, ...], list[_Settings]] = {}
    for config, overridden in zip(configs, typed, strict=True):
        alike.setdefault(tuple(overridden[key] for key in columns if key != "seed"), []).append(
            config
        )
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


def job_names(runs: Sequence[Path]) -> list[str]:
    """Each job by its settings, and also by its number if those are not enough."""
    names = [" ".join(f"{k}={v}" for k, v in settings.items()) for settings in differences(runs)]
    return [
        name
        if name and names.count(name) == 1
        else f"{name} job {run.resolve().parent.name}".strip()
        for name, run in zip(names, runs, strict=True)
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
            dict(settings),
            len(group),
            {k: [run_metrics.get(k, np.nan) for run_metrics in group] for k in in_order},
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


class Row(NamedTuple):
    """One metric of one run, and its difference from the first run's, each with its interval."""

    output: str
    figure: str  # the metric's name; the column has been released under this one
    run: str
    value: float
    low: float
    high: float
    difference: float = np.nan
    difference_low: float = np.nan
    difference_high: float = np.nan


HEADER = Row._fields
SUBJECT_HEADER = ("output", "figure", "subject", "run", "value")


class ComparedRun(NamedTuple):
    """One run of a comparison, with its metrics and its test's counts.

    `notes` say in what way the run is not comparable with the first.
    """

    name: str
    metrics: dict[str, Any]
    test: CountsByGroup
    notes: list[str]


def read_runs(folders: Sequence[Path]) -> list[ComparedRun]:
    """Read runs, and warn where one is not comparable with the first."""
    if all(is_job(folder) for folder in folders):
        names = job_names(folders)
    else:
        names = unique_names([Path(f"{folder.resolve()}.run") for folder in folders])
    results = [read_results(folder) for folder in folders]
    first_splits, first_target = read_splits(folders[0]), results[0].metrics["target"]
    runs = []
    for name, folder, (metrics, test, _) in zip(names, folders, results, strict=True):
        notes = []
        if read_splits(folder) != first_splits:
            notes.append(
                f"its splits differ from those of {names[0]}, so differences are taken over "
                "the test subjects that both have"
            )
        if {metrics["target"], first_target} == {"challenge", "all"}:
            notes.append(f"its arousal target differs from that of {names[0]}")
        if "warning" in metrics:
            notes.append(metrics["warning"])
        for note in notes:
            warn(folder, f"{note}.")
        runs.append(ComparedRun(name, metrics, test, notes))
    if not any(run.test for run in runs):
        raise DataError(folders[0], "has no test results to compare.")
    return runs


def compare(runs: Sequence[ComparedRun]) -> list[Row]:
    """Each run's primary metrics. A difference is from the first run that has the output."""
    rows = []
    for group, (first, *others) in _by_group(runs).items():
        for run in (first, *others):
            values, draws = _metrics_and_draws(run.test[group], run.test[group])
            differences = {} if run is first else _differences(run.test[group], first.test[group])
            for name, value in values.items():
                ends = interval(draws[name])
                rows.append(
                    Row(str(group), name, run.name, value, *ends, *differences.get(name, ()))
                )
    return sorted(rows, key=lambda row: (row.output, COMPARED.index(row.figure)))


def _differences(run: dict[str, Counts], base: dict[str, Counts]) -> dict[str, tuple[float, ...]]:
    """Each metric's difference and its interval, with both runs on the same resampled subjects."""
    shared = run.keys() & base.keys()
    if not shared:
        return {}
    values, draws = _metrics_and_draws(run, shared)
    base_values, base_draws = _metrics_and_draws(base, shared)
    return {
        name: (values[name] - base_values[name], *interval(draws[name] - base_draws[name]))
        for name in values
        if name in base_values
    }


def _metrics_and_draws(
    counts: dict[str, Counts], subjects: Iterable[str]
) -> tuple[dict[str, float], dict[str, np.ndarray]]:
    chosen = [counts[subject] for subject in sorted(subjects)]
    values = primary_metrics(total(chosen)) | event_summary(chosen)
    return values, bootstrap(chosen) | bootstrap_events(chosen)


def by_subject(runs: Sequence[ComparedRun]) -> list[tuple[Any, ...]]:
    """Rows of `SUBJECT_HEADER`, for the runs with too few subjects for an interval."""
    rows = []
    for run in runs:
        for group, subjects in run.test.items():
            if not 1 < len(subjects) < MIN_SUBJECTS_FOR_INTERVAL:
                continue
            for subject, counts in subjects.items():
                metrics = (primary_metrics(counts) | event_summary([counts])).items()
                rows += [(str(group), name, subject, run.name, value) for name, value in metrics]
    return sorted(rows)


def _by_group(runs: Sequence[ComparedRun]) -> dict[Group, list[ComparedRun]]:
    groups = dict.fromkeys(group for run in runs for group in run.test)
    return {group: [run for run in runs if group in run.test] for group in groups}


def draw_comparison(runs: Sequence[ComparedRun], path: Path) -> None:
    """PR and ROC curves of each output; for stages, each stage's sensitivity and precision."""
    groups = _by_group(runs)
    note = "Test subjects pooled."
    if any(run.metrics["simulated"] for run in runs):
        note = f"Simulated data. {note}"
    with figure(path, len(groups), 2, note=note) as axes:
        for (group, having), pair in zip(groups.items(), axes.reshape(-1, 2), strict=True):
            for run in having:
                counts = total(run.test[group].values())
                if counts.histogram is not None:
                    _draw_curves(pair, counts.histogram, run.name)
                if counts.confusion is not None:
                    _draw_stages(pair, counts.confusion, run.name)
            for ax in pair:
                ax.set(title=str(group), ylim=(0, 1.02))
                ax.legend(ax.lines, [line.get_label() for line in ax.lines])


def compare_folders(folders: Sequence[Path], out: Path | None) -> list[tuple[Any, Any]]:
    """The tables that compare runs or sweeps, each as its header and its rows.

    Single runs may stand beside sweeps, such as a baseline. By its ending, `out` gets the first
    table, a page or the curves.
    """
    has_sweep = any(is_sweep(folder) for folder in folders)
    jobs = []
    for folder in folders:
        jobs += _jobs_of(folder) if is_sweep(folder) else [folder]
    runs = read_runs(jobs)  # which warns of those that are not comparable
    summaries = summarise(jobs) if has_sweep else []
    rows = [] if has_sweep else compare(runs)
    if out:
        _write_comparison(runs, rows, summaries, out)
    if has_sweep:
        return [readable(summaries)]
    subjects = by_subject(runs)
    return [(HEADER, rows), (SUBJECT_HEADER, subjects)] if subjects else [(HEADER, rows)]


def _write_comparison(
    runs: Sequence[ComparedRun], rows: list[Row], summaries: Sequence[Summary], out: Path
) -> None:
    ending = out.suffix.lower()
    if ending == ".csv":
        write_table(out, *(numeric(summaries) if summaries else (HEADER, rows)))
    elif ending == ".html":
        write_page(runs, rows or compare(runs), out, summaries)
    else:
        draw_comparison(runs, out)


def _jobs_of(folder: Path) -> list[Path]:
    if not (jobs := finished_jobs(folder)):
        raise DataError(folder, "has no finished job. Repeat the sweep's command to go on with it.")
    if unfinished := unfinished_jobs(folder):
        warn(
            folder, f"has jobs that have not finished, which are left out: {', '.join(unfinished)}."
        )
    return jobs


def write_page(
    runs: Sequence[ComparedRun],
    rows: list[Row],
    path: Path,
    over_seeds: Sequence[Summary] = (),
) -> None:
    """The tables and the curves in one self-contained page."""
    with tempfile.TemporaryDirectory() as scratch:
        draw_comparison(runs, image := Path(scratch, "curves.png"))
        encoded = base64.b64encode(image.read_bytes()).decode()
    tables = table(HEADER, _cells(rows))
    if subjects := by_subject(runs):
        tables += table(SUBJECT_HEADER, _cells(subjects))
    described = ("experiment", "data", "target", "protocol", "test/subjects")
    about = [
        (run.name, *(run.metrics[key] for key in described), "; ".join(run.notes)) for run in runs
    ]
    body = table(*readable(over_seeds)) + "<h2>Each run</h2>" if over_seeds else ""
    body += table(("run", *described, "notes"), about)
    body += (
        f"<p>95% bootstrap intervals over test subjects, if there are "
        f"{MIN_SUBJECTS_FOR_INTERVAL}. Differences are from the first run, and paired.</p>"
        f'{tables}<img alt="Curves of each run" src="data:image/png;base64,{encoded}">'
    )
    write_text(path, plain_page("Runs compared", body))


def _cells(rows: Sequence[tuple[Any, ...]]) -> list[list[str]]:
    return [[c if isinstance(c, str) else f"{c:.3f}".replace("nan", "–") for c in r] for r in rows]


def _draw_curves(axes: Any, histogram: np.ndarray, name: str) -> None:
    pr_axes, roc_axes = axes
    areas = auroc_auprc(histogram)
    false_positives, true_positives = at_or_above(histogram)
    flagged = true_positives + false_positives
    recall = true_positives / max(true_positives[0], 1)
    precision = true_positives[flagged > 0] / flagged[flagged > 0]
    pr_axes.step(recall[flagged > 0], precision, where="post", label=f"{name} ({areas.auprc:.3f})")
    pr_axes.set(xlabel="Recall", ylabel="Precision")
    false_rate = false_positives / max(false_positives[0], 1)
    roc_axes.plot([*false_rate, 0], [*recall, 0], label=f"{name} ({areas.auroc:.3f})")
    roc_axes.set(xlabel="False positive rate", ylabel="True positive rate")


def _draw_stages(axes: Any, confusion: np.ndarray, name: str) -> None:
    label = f"{name} (kappa {agreement(confusion)['kappa']:.3f})"
    for ax, axis, title in zip(axes, (1, 0), ("Sensitivity", "Precision"), strict=True):
        totals = confusion.sum(axis)
        shares = np.diag(confusion) / np.where(totals, totals, np.nan)
        ax.plot(class_names(confusion), shares, marker="o", label=label)
        ax.set(ylabel=title)
