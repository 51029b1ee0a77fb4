"""Runs side by side."""

import base64
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from somnotorch.datasets.pairing import unique_names
from somnotorch.evaluation.agreement import agreement
from somnotorch.evaluation.areas import at_or_above, auroc_auprc
from somnotorch.evaluation.counts import Counts, CountsByGroup, total
from somnotorch.evaluation.groups import Group
from somnotorch.evaluation.metrics import (
    COMPARED,
    MIN_SUBJECTS_FOR_INTERVAL,
    bootstrap,
    bootstrap_events,
    event_summary,
    interval,
    primary_metrics,
)
from somnotorch.plots.markup import plain_page, table
from somnotorch.plots.style import figure
from somnotorch.recording.scoring import STAGES
from somnotorch.report import sweep
from somnotorch.runtime.errors import DataError, warn
from somnotorch.runtime.files import write_text
from somnotorch.training.folder import read_results, read_splits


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
    """`notes` say in what way the run is not comparable with the first."""

    name: str
    metrics: dict[str, Any]
    test: CountsByGroup
    notes: list[str]


def read_runs(folders: Sequence[Path]) -> list[ComparedRun]:
    """Read runs, and warn where one is not comparable with the first."""
    if all(sweep.is_job(folder) for folder in folders):
        names = sweep.names(folders)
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


def _differences(own: dict[str, Counts], base: dict[str, Counts]) -> dict[str, tuple[float, ...]]:
    """Each metric's difference and its interval, with both runs on the same resampled subjects."""
    shared = own.keys() & base.keys()
    if not shared:
        return {}
    values, draws = _metrics_and_draws(own, shared)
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


def write_page(
    runs: Sequence[ComparedRun],
    rows: list[Row],
    path: Path,
    over_seeds: Sequence[sweep.Summary] = (),
) -> None:
    """The tables and the curves in one self-contained page."""
    with tempfile.TemporaryDirectory() as scratch:
        draw_comparison(runs, picture := Path(scratch, "curves.png"))
        encoded = base64.b64encode(picture.read_bytes()).decode()
    tables = table(HEADER, _cells(rows))
    if subjects := by_subject(runs):
        tables += table(SUBJECT_HEADER, _cells(subjects))
    facts = ("experiment", "data", "target", "protocol", "test/subjects")
    about = [(run.name, *(run.metrics[key] for key in facts), "; ".join(run.notes)) for run in runs]
    body = table(*sweep.readable(over_seeds)) + "<h2>Each run</h2>" if over_seeds else ""
    body += table(("run", *facts, "notes"), about)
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
        ax.plot(
            STAGES, np.diag(confusion) / np.where(totals, totals, np.nan), marker="o", label=label
        )
        ax.set(ylabel=title)
