"""Protocols with many folds: running each, and summing them up."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from somnotorch.data.splits import ROLES
from somnotorch.evaluation.calibration import mean_calibration
from somnotorch.evaluation.counts import merge_folds
from somnotorch.evaluation.metrics import PRIMARY_METRICS
from somnotorch.evaluation.summary import summarise
from somnotorch.inference.checkpoint import Checkpoint
from somnotorch.runtime import distributed
from somnotorch.runtime.progress import progress
from somnotorch.training.fold import FoldRunner
from somnotorch.training.folder import Results, read_results, write_results
from somnotorch.training.plan import Plan

#: Each fold's metrics, by its number.
_Folds = Mapping[int, Mapping[str, Any]]


def cross_validate(runner: FoldRunner, path: Path) -> Results:
    """The metrics of all folds with intervals over subjects, their spread, and each fold's own.

    The run's checkpoint is the ensemble of the folds by subject. Folds within nights see the same
    people, so only the first of those keeps its model and its logs.
    """
    plan = runner.plan
    kept = list(plan.folds)[:1] if plan.split.within_nights else list(plan.folds)
    results = {}
    for number in progress(plan.folds, "Folds"):
        results[number] = _run_fold(runner, number, path / f"fold_{number}", keep=number in kept)
    if distributed.is_first():
        ensemble = _ensemble([path / f"fold_{number}" / "best.ckpt" for number in kept])
        ensemble.save(path / "best.ckpt")
        ensemble.save(path / "last.ckpt")
    test = merge_folds({number: result.test for number, result in results.items()})
    folds = {number: result.metrics for number, result in results.items()}
    metrics = _sizes(plan, folds) | summarise("test", test, plan.task.outputs, intervals=True)
    nights = [row | {"fold": number} for number, own in results.items() for row in own.nights]
    return Results(metrics | _mean_and_spread(folds) | _each_fold(plan, folds), test, nights)


def _run_fold(runner: FoldRunner, number: int, folder: Path, *, keep: bool) -> Results:
    """A fold that an earlier try has finished is not run again."""
    is_done = (folder / "metrics.json").exists() and runner.plan.config["resume"] is not True
    if earlier := distributed.broadcast(read_results(folder) if is_done else None):
        return earlier
    runner = replace(runner, has_loggers=keep)
    results = runner.run(runner.plan.folds[number], folder, folder.parent)
    if distributed.is_first():
        write_results(folder, results)
        if not keep:
            for unwanted in folder.rglob("*.ckpt"):
                unwanted.unlink()
    return results


def _ensemble(paths: Sequence[Path]) -> Checkpoint:
    """No data is held out from all folds, so the ensemble takes the mean of their calibrations."""
    folds = [Checkpoint.load(path, trust=True) for path in paths]
    calibrations = {}
    for group in dict.fromkeys(group for fold in folds for group in fold.calibrations):
        own = [fold.calibrations[group] for fold in folds if group in fold.calibrations]
        calibrations[group] = mean_calibration(own)
    members = [member for fold in folds for member in fold.members]
    return replace(folds[0], members=members, calibrations=calibrations)


def _sizes(plan: Plan, folds: _Folds) -> dict[str, Any]:
    """The test's sizes are those of all folds together, and the others those of the mean fold."""
    tested = [windows.night for fold in plan.folds.values() for windows in fold["test"]]
    sizes = {
        "folds": len(folds),
        "calibrated": all(metrics["calibrated"] for metrics in folds.values()),
        "test/subjects": len({night.subject for night in tested}),
        "test/records": len({night.name for night in tested}),
        "test/windows": sum(metrics["test/windows"] for metrics in folds.values()),
    }
    for key in ("train/subjects", "train/windows", "val/subjects", "val/windows"):
        sizes[key] = round(np.mean([metrics[key] for metrics in folds.values()]))
    return sizes


def _mean_and_spread(folds: _Folds) -> dict[str, float]:
    found = {}
    for key in (f"{role}/{name}" for role in ("val", "test") for name in PRIMARY_METRICS):
        values = [own[key] for own in folds.values() if np.isfinite(own.get(key, np.nan))]
        if values:
            found[f"{key}_mean"] = float(np.mean(values))
            found[f"{key}_std"] = float(np.std(values, ddof=1)) if len(values) > 1 else np.nan
    return found


def _each_fold(plan: Plan, folds: _Folds) -> dict[str, Any]:
    names = (*PRIMARY_METRICS, "subjects", "windows")
    shown = {f"{role}/{name}" for role in ROLES for name in names}
    found: dict[str, Any] = {}
    for number, metrics in folds.items():
        if plan.split.name == "cohort":
            found[f"fold_{number}/cohort"] = plan.folds[number]["test"][0].night.cohort
        for key, value in metrics.items():
            if key in shown or key.endswith(("kept_epoch", "calibration_kept")):
                found[f"fold_{number}/{key}"] = value
        if metrics.get("averaged"):
            found["averaged"] = True
    return found
