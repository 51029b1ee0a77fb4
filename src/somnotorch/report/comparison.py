"""Runs side by side."""

import base64
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from somnotorch.datasets.pairing import unique_names
from somnotorch.errors import DataError, warn
from somnotorch.evaluation import tally
from somnotorch.evaluation.areas import areas, at_or_above
from somnotorch.evaluation.tally import Tallies
from somnotorch.files import write_text
from somnotorch.recording.scoring import STAGES
from somnotorch.report.markup import table
from somnotorch.report.style import figure
from somnotorch.training.folder import read_results, read_splits

HEADER = (
    "output",
    "figure",
    "run",
    "value",
    "low",
    "high",
    "difference",
    "difference_low",
    "difference_high",
)
SUBJECT_HEADER = ("output", "figure", "subject", "run", "value")


@dataclass(frozen=True)
class Run:
    name: str
    metrics: dict[str, Any]
    test: Tallies
    notes: list[str] = field(default_factory=list)


def read_runs(folders: Sequence[Path]) -> list[Run]:
    """Read runs, and warn where one is not comparable with the first."""
    names = unique_names([Path(f"{folder.resolve()}.run") for folder in folders])
    runs = [Run(name, *read_results(folder)) for name, folder in zip(names, folders, strict=True)]
    first = read_splits(folders[0])
    for folder, run in zip(folders, runs, strict=True):
        if read_splits(folder) != first:
            run.notes.append(
                f"its splits differ from those of {runs[0].name}, so differences are taken over "
                "the test subjects that both have"
            )
        if {run.metrics["target"], runs[0].metrics["target"]} == {"challenge", "all"}:
            run.notes.append(f"its arousal target differs from that of {runs[0].name}")
        run.notes.extend([run.metrics["warning"]] if "warning" in run.metrics else [])
        for note in run.notes:
            warn(folder, f"{note}.")
    if not any(run.test for run in runs):
        raise DataError(folders[0], "has no test results to compare.")
    return runs


def compare(runs: Sequence[Run]) -> list[tuple[Any, ...]]:
    """Rows of `HEADER`. A difference is from the first run that has the output.

    Its interval is paired: both runs are scored on the same resampled subjects.
    """
    rows = []
    for output, having in _by_output(runs).items():
        base = having[0].test[output]
        for run in having:
            own = run.test[output]
            values, draws = _estimate(own, sorted(own))
            shared = sorted(own.keys() & base.keys()) if run is not having[0] else []
            pair = [_estimate(side, shared) for side in (own, base)] if shared else None
            for name, value in values.items():
                difference = (np.nan,) * 3
                if pair:
                    (a, a_draws), (b, b_draws) = pair
                    difference = (a[name] - b[name], *tally.interval(a_draws[name] - b_draws[name]))
                rows.append(
                    (output, name, run.name, value, *tally.interval(draws[name]), *difference)
                )
    return sorted(rows, key=lambda row: (row[0], tally.HEADLINES.index(row[1])))


def _estimate(
    counts: dict[str, tally.Tally], subjects: list[str]
) -> tuple[dict[str, float], dict[str, np.ndarray]]:
    chosen = [counts[subject] for subject in subjects]
    return tally.headline(tally.total(chosen)), tally.resample(chosen)


def by_subject(runs: Sequence[Run]) -> list[tuple[Any, ...]]:
    """Rows of `SUBJECT_HEADER`, for the runs with too few subjects for an interval."""
    return sorted(
        (output, name, subject, run.name, value)
        for output, having in _by_output(runs).items()
        for run in having
        if 1 < len(run.test[output]) < tally.LEAST_FOR_INTERVAL
        for subject, counts in sorted(run.test[output].items())
        for name, value in tally.headline(counts).items()
    )


def _by_output(runs: Sequence[Run]) -> dict[str, list[Run]]:
    outputs = dict.fromkeys(output for run in runs for output in run.test)
    return {output: [run for run in runs if output in run.test] for output in outputs}


def draw_comparison(runs: Sequence[Run], path: Path) -> None:
    """PR and ROC curves of each output; for stages, each stage's sensitivity and precision."""
    outputs = _by_output(runs)
    simulated = "Simulated data. " * any(run.metrics["simulated"] for run in runs)
    with figure(path, len(outputs), 2, note=f"{simulated}Test subjects pooled.") as axes:
        for (output, having), pair in zip(outputs.items(), axes.reshape(-1, 2), strict=True):
            for run in having:
                counts = tally.total(run.test[output].values())
                (_curves if "histogram" in counts else _stages)(pair, counts, run.name)
            for ax in pair:
                ax.set(title=output, ylim=(0, 1.02))
                ax.legend(ax.lines, [line.get_label() for line in ax.lines])


def write_page(runs: Sequence[Run], rows: list[tuple[Any, ...]], path: Path) -> None:
    """The table and the curves in one self-contained page."""
    with tempfile.TemporaryDirectory() as scratch:
        draw_comparison(runs, picture := Path(scratch, "curves.png"))
        encoded = base64.b64encode(picture.read_bytes()).decode()
    subjects = by_subject(runs)
    facts = ("experiment", "data", "target", "protocol", "test/subjects")
    about = [(run.name, *(run.metrics[key] for key in facts), "; ".join(run.notes)) for run in runs]
    write_text(
        path,
        '<!doctype html><meta charset="utf-8"><title>Runs compared</title>'
        "<style>body{font:14px system-ui;margin:24px}"
        "td,th{padding:2px 12px 2px 0;text-align:left}</style>"
        f"<h1>Runs compared</h1>{table(('run', *facts, 'notes'), about)}"
        f"<p>95% bootstrap intervals over test subjects, if there are {tally.LEAST_FOR_INTERVAL}. "
        "Differences are from the first run, and paired.</p>"
        f"{table(HEADER, _cells(rows))}{table(SUBJECT_HEADER, _cells(subjects)) * bool(subjects)}"
        f'<img alt="Curves of each run" src="data:image/png;base64,{encoded}">',
    )


def _cells(rows: list[tuple[Any, ...]]) -> list[list[str]]:
    return [[c if isinstance(c, str) else f"{c:.3f}".replace("nan", "–") for c in r] for r in rows]


def _curves(axes: Any, counts: tally.Tally, name: str) -> None:
    false, true = at_or_above(counts["histogram"])
    pooled, some = areas(counts["histogram"]), true + false > 0
    recall = true / max(true[0], 1)
    axes[0].step(
        recall[some],
        true[some] / (true + false)[some],
        where="post",
        label=f"{name} ({pooled.auprc:.3f})",
    )
    axes[1].plot(
        np.append(false / max(false[0], 1), 0),
        np.append(recall, 0),
        label=f"{name} ({pooled.auroc:.3f})",
    )
    axes[0].set(xlabel="Recall", ylabel="Precision")
    axes[1].set(xlabel="False positive rate", ylabel="True positive rate")


def _stages(axes: Any, counts: tally.Tally, name: str) -> None:
    confusion = counts["confusion"]
    for ax, axis, title in zip(axes, (1, 0), ("Sensitivity", "Precision"), strict=True):
        totals = confusion.sum(axis)
        shares = np.diag(confusion) / np.where(totals, totals, np.nan)
        ax.plot(
            STAGES,
            shares,
            marker="o",
            label=f"{name} (kappa {tally.headline(counts)['kappa']:.3f})",
        )
        ax.set(ylabel=title)
