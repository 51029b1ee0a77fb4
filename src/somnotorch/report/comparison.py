"""Runs side by side: their paired differences, their curves, and the files that show those."""

import base64
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from somnotorch.metrics.counts import Counts, total
from somnotorch.metrics.summary import (
    COMPARED,
    MIN_SUBJECTS_FOR_INTERVAL,
    bootstrap,
    bootstrap_events,
    event_summary,
    interval,
    primary_metrics,
)
from somnotorch.postprocessing.calibration import Group
from somnotorch.recording.stages import class_names
from somnotorch.report.curves import draw_curves
from somnotorch.report.figures import figure
from somnotorch.report.html import plain_page, table
from somnotorch.report.settings_table import SettingsTable
from somnotorch.runs.compared import ComparedRun, read_runs
from somnotorch.runs.sweep import is_sweep
from somnotorch.runtime.files import write_table, write_text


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


def draw_comparison(lines: Mapping[str, Sequence[ComparedRun]], path: Path) -> None:
    """PR and ROC curves of each output; for stages, each stage's sensitivity and precision.

    `lines` has the runs whose mean each line is, by its name.
    """
    runs = [run for of_line in lines.values() for run in of_line]
    groups = _by_group(runs)
    note = "On the test subjects."
    are_means = len(runs) > len(lines) or any("test/auroc_mean" in run.metrics for run in runs)
    if are_means:
        note += " Curves are means over the folds and seeds, within one standard deviation."
    if any(run.metrics["simulated"] for run in runs):
        note = f"Simulated data. {note}"
    with figure(path, len(groups), 2, note=note) as axes:
        for group, pair in zip(groups, axes.reshape(-1, 2), strict=True):
            for name, of_line in lines.items():
                counts = [total(run.test[group].values()) for run in of_line if group in run.test]
                if counts and counts[0].histogram is not None:
                    draw_curves(pair[1], pair[0], counts, name)
                elif counts:
                    _draw_stages(pair, counts, name)
            for ax in pair:
                ax.set(title=str(group), ylim=(0, 1.02))
                ax.legend(ax.lines, [line.get_label() for line in ax.lines])


def compare_folders(folders: Sequence[Path], out: Path | None) -> list[tuple[Any, Any]]:
    """The tables that compare runs or sweeps, each as its header and its rows.

    Single runs may stand beside sweeps, such as a baseline. By its ending, `out` gets a table, a
    page or the curves.
    """
    runs = read_runs(folders)
    settings = SettingsTable.of(runs) if any(map(is_sweep, folders)) else None
    if out:
        _write_comparison(runs, settings, out)
    if settings:
        return [settings.readable()]
    rows, subjects = compare(runs), by_subject(runs)
    return [(HEADER, rows), (SUBJECT_HEADER, subjects)] if subjects else [(HEADER, rows)]


def _write_comparison(
    runs: Sequence[ComparedRun], settings: SettingsTable | None, out: Path
) -> None:
    ending = out.suffix.lower()
    if ending == ".csv":
        write_table(out, *(settings.numeric() if settings else (HEADER, compare(runs))))
    elif ending in (".md", ".tex"):
        settings = settings or SettingsTable.of(runs)
        write_text(out, settings.markdown() if ending == ".md" else settings.latex())
    elif ending == ".html":
        write_page(runs, compare(runs), out, settings)
    else:
        draw_comparison(_lines(runs, settings), out)


def _lines(
    runs: Sequence[ComparedRun], settings: SettingsTable | None
) -> dict[str, Sequence[ComparedRun]]:
    """A figure has a line for each row of the table that it goes with."""
    if settings:
        return {setting.name: setting.runs for setting in settings.settings}
    return {run.name: [run] for run in runs}


def write_page(
    runs: Sequence[ComparedRun],
    rows: list[Row],
    path: Path,
    settings: SettingsTable | None = None,
) -> None:
    """The tables and the curves in one self-contained page."""
    with tempfile.TemporaryDirectory() as scratch:
        draw_comparison(_lines(runs, settings), image := Path(scratch, "curves.png"))
        encoded = base64.b64encode(image.read_bytes()).decode()
    tables = table(HEADER, _cells(rows))
    if subjects := by_subject(runs):
        tables += table(SUBJECT_HEADER, _cells(subjects))
    described = ("experiment", "data", "target", "protocol", "test/subjects")
    about = [
        (run.name, *(run.metrics[key] for key in described), "; ".join(run.notes)) for run in runs
    ]
    body = table(*settings.readable()) + "<h2>Each run</h2>" if settings else ""
    body += table(("run", *described, "notes"), about)
    body += (
        f"<p>95% bootstrap intervals over test subjects, if there are "
        f"{MIN_SUBJECTS_FOR_INTERVAL}. Differences are from the first run, and paired.</p>"
        f'{tables}<img alt="Curves of each run" src="data:image/png;base64,{encoded}">'
    )
    write_text(path, plain_page("Runs compared", body))


def _cells(rows: Sequence[tuple[Any, ...]]) -> list[list[str]]:
    return [[c if isinstance(c, str) else f"{c:.3f}".replace("nan", "–") for c in r] for r in rows]


def _draw_stages(axes: Any, runs: Sequence[Counts], name: str) -> None:
    """A confusion matrix holds decisions, so those of folds and seeds can be summed."""
    kappa = np.mean([primary_metrics(counts)["kappa"] for counts in runs])
    confusion = total(runs).confusion
    assert confusion is not None
    for ax, axis, title in zip(axes, (1, 0), ("Sensitivity", "Precision"), strict=True):
        totals = confusion.sum(axis)
        shares = np.diag(confusion) / np.where(totals, totals, np.nan)
        ax.plot(class_names(confusion), shares, marker="o", label=f"{name} (kappa {kappa:.3f})")
        ax.set(ylabel=title)
