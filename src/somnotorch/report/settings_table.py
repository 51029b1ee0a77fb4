"""A row for each setting of a sweep: its validation, whether that is the best, and its test."""

import re
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from somnotorch.errors import require
from somnotorch.metrics.summary import (
    COMPARED,
    compared_metrics,
    draws_by_key,
    interval,
    is_better_lower,
    value_of,
)
from somnotorch.runs.compared import ComparedRun, read_runs
from somnotorch.runs.sweep import SEED, is_job

Table = tuple[list[str], list[list[Any]]]


class Estimate(NamedTuple):
    """A metric's `mean` over the seeds, their standard deviation, and a 95% interval of the mean.

    The interval is a bootstrap over the test subjects. NaN stands for what there is not.
    """

    mean: float
    deviation: float
    low: float
    high: float

    def __str__(self) -> str:
        if not np.isfinite(self.mean):
            return "-"
        spread = f" ± {self.deviation:.3f}" if np.isfinite(self.deviation) else ""
        ends = f" ({self.low:.3f} to {self.high:.3f})" if np.isfinite(self.low) else ""
        return f"{self.mean:.3f}{spread}{ends}"


class Setting(NamedTuple):
    """The `runs` that differ only by their seed, and what sets them apart from the others."""

    values: dict[str, str]
    runs: list[ComparedRun]
    metrics: dict[str, Estimate]

    @property
    def name(self) -> str:
        return " ".join(f"{key}={value}" for key, value in self.values.items()) or "all runs"

    @property
    def missing_folds(self) -> str:
        return " ".join(map(str, sorted({k for run in self.runs for k in run.missing_folds})))


class SettingsTable(NamedTuple):
    """The `settings`, and the one that is `best` by the validation metric `objective`, if any."""

    settings: list[Setting]
    objective: str
    best: Setting | None

    @classmethod
    def of(cls, runs: Sequence[ComparedRun]) -> "SettingsTable":
        objective = next((run.objective for run in runs if _has_objective(run)), runs[0].objective)
        keys = {key for run in runs for key in compared_metrics(run.metrics)}
        if any(map(_has_objective, runs)):
            keys.add(objective)
        in_order = sorted(keys, key=lambda key: (key.startswith("test/"), _rank(key), key))
        settings = [
            Setting(dict(values), group, _estimates(group, in_order))
            for values, group in _by_setting(runs).items()
        ]
        return cls(settings, objective, _best(settings, objective))

    def _keys(self, *, of_test: bool) -> list[str]:
        return [key for key in self.settings[0].metrics if key.startswith("test/") == of_test]

    def readable(self) -> Table:
        """The choice stands between the validation, which has made it, and the test."""
        rows = []
        for setting in self.settings:
            row = setting.values | {"runs": str(len(setting.runs))}
            if any(one.missing_folds for one in self.settings):
                row["missing folds"] = setting.missing_folds
            row |= {key: str(setting.metrics[key]) for key in self._keys(of_test=False)}
            if self.best is not None:
                row[f"best by {self.objective}"] = "yes" if setting is self.best else ""
            rows.append(row | {key: str(setting.metrics[key]) for key in self._keys(of_test=True)})
        return list(rows[0]), [list(row.values()) for row in rows]

    def numeric(self) -> Table:
        """For a spreadsheet, with a column for each number."""
        rows = []
        for setting in self.settings:
            row: dict[str, Any] = setting.values | {"runs": len(setting.runs)}
            for key, one in setting.metrics.items():
                row |= {f"{key}_mean": one.mean, f"{key}_std": one.deviation}
            row |= self._intervals(setting)
            rows.append(
                row | {"best": setting is self.best, "missing_folds": setting.missing_folds}
            )
        return list(rows[0]), [[None if v != v else v for v in row.values()] for row in rows]

    def _intervals(self, setting: Setting) -> dict[str, float]:
        ends: dict[str, float] = {}
        for key in self._keys(of_test=True):
            ends |= {
                f"{key}_low": setting.metrics[key].low,
                f"{key}_high": setting.metrics[key].high,
            }
        return ends

    def dataframe(self) -> Any:
        import pandas

        rows = []
        for setting in self.settings:
            row: dict[str, Any] = setting.values | {"runs": len(setting.runs)}
            row |= {"missing_folds": setting.missing_folds}
            row |= {key: setting.metrics[key].mean for key in self._keys(of_test=False)}
            row |= {"best": setting is self.best}
            row |= {key: setting.metrics[key].mean for key in self._keys(of_test=True)}
            row |= self._intervals(setting)
            rows.append(
                row | {f"{k}_seed_std": one.deviation for k, one in setting.metrics.items()}
            )
        table = pandas.DataFrame(rows)
        table.attrs["objective"] = self.objective
        return table

    def markdown(self) -> str:
        def escaped(text: str) -> str:
            return re.sub(r"[\\|<*`\[&]|\b_|_\b", r"\\\g<0>", " ".join(text.split()))

        table = self._text().map(escaped).rename(columns=escaped)
        return table.to_markdown(index=False, disable_numparse=True) + "\n"

    def latex(self) -> str:
        """It needs the package booktabs."""
        text = self._text().to_latex(index=False, escape=True).replace("±", r"$\pm$")
        return re.sub(r"(?m)^[\[*]", r"{\g<0>}", text)  # or the row's end above would take it in

    def _text(self) -> Any:
        import pandas

        header, rows = self.readable()
        return pandas.DataFrame(rows, columns=header)


def _has_objective(run: ComparedRun) -> bool:
    return bool(np.isfinite(value_of(run.objective, run.metrics)))


def _rank(key: str) -> int:
    return next((place for place, name in enumerate(COMPARED) if key.endswith(name)), -1)


def _by_setting(runs: Sequence[ComparedRun]) -> dict[tuple, list[ComparedRun]]:
    """Single runs whose settings and seeds are the same are told apart by their names."""
    are_jobs = all(is_job(run.folders[0]) for run in runs)
    has_twins = not are_jobs and len({tuple(run.settings.items()) for run in runs}) < len(runs)
    groups: dict[tuple, list[ComparedRun]] = {}
    for run in runs:
        values = {key: value for key, value in run.settings.items() if key != SEED}
        values |= {"run": run.name} if has_twins else {}
        groups.setdefault(tuple(values.items()), []).append(run)
    return groups


def _estimates(runs: Sequence[ComparedRun], keys: Sequence[str]) -> dict[str, Estimate]:
    """Runs on the same subjects have the same draws of them, so their draws can be averaged."""
    has_same_subjects = all(run.test_subjects == runs[0].test_subjects for run in runs)
    draws = [draws_by_key(run.test, run.outputs) if has_same_subjects else {} for run in runs]
    estimates = {}
    for key in keys:
        values = [value_of(key, run.metrics) for run in runs]
        deviation = float(np.std(values, ddof=1)) if len(values) > 1 else np.nan
        ends = np.nan, np.nan
        if all(key in of_run for of_run in draws):
            ends = interval(np.mean([of_run[key] for of_run in draws], axis=0))
        estimates[key] = Estimate(float(np.mean(values)), deviation, *ends)
    return estimates


def _best(settings: Sequence[Setting], objective: str) -> Setting | None:
    """One that lacks folds was validated on other people, and competes only if all do."""
    validated = [
        one
        for one in settings
        if objective in one.metrics and np.isfinite(one.metrics[objective].mean)
    ]
    candidates = [one for one in validated if not one.missing_folds] or validated
    sign = -1 if is_better_lower(objective) else 1
    return max(candidates, key=lambda one: sign * one.metrics[objective].mean, default=None)


def compare(*runs: Any) -> Any:
    """Set sweeps and runs side by side, as ``somnotorch compare`` does for a sweep.

    Folds that ran as separate jobs are one cross-validation, and runs that differ only by their
    seed are averaged. It warns where runs differ in their test subjects or their environment.

    Parameters
    ----------
    runs : path or Run, or a list of them
        The folders of sweeps and of runs.

    Returns
    -------
    pandas.DataFrame
        A row for each setting. It has the settings that differ, the number of ``runs``, any
        ``missing_folds``, and the metrics by their names in ``metrics.json``. ``best`` is true for
        the row with the best validation result, by the metric ``table.attrs["objective"]``. A test
        metric's 95% interval over the subjects ends in ``_low`` and ``_high``, and any metric's
        standard deviation over the seeds in ``_seed_std``.
    """
    given = [one for run in runs for one in (run if isinstance(run, list | tuple) else [run])]
    folders = [getattr(one, "folder", one) for one in given]
    are_folders = folders and all(isinstance(folder, str | PathLike) for folder in folders)
    require(are_folders, "compare", "takes the folders of sweeps and of runs.")
    paths = [Path(folder).expanduser() for folder in folders]
    return SettingsTable.of(read_runs(paths)).dataframe()
