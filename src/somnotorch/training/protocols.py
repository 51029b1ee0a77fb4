"""Protocols with many folds: running each, and summing them up."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from somnotorch import distributed
from somnotorch.evaluation.calibration import Calibration, mean_calibration
from somnotorch.evaluation.tally import HEADLINES, Tallies, merge, of_fold, summarise
from somnotorch.inference import checkpoint
from somnotorch.progress import progress
from somnotorch.training import folder
from somnotorch.training.fit import Fitter


def cross_validate(fitter: Fitter, path: Path) -> tuple[dict[str, Any], Tallies]:
    """The figures of all folds with intervals over subjects, their spread, and each fold's.

    The run's checkpoint is the ensemble of the folds by subject. Folds within nights see the same
    people, so only the first is kept.
    """
    folds = fitter.plan.folds
    kept = list(folds)[:1] if fitter.plan.split.within_nights else list(folds)
    results = []
    for number in progress(folds, "Folds"):
        place = path / f"fold_{number}"
        done = (place / "metrics.json").exists() and not fitter.plan.config["resume"]
        result = distributed.from_first(folder.read_results(place) if done else None)
        if result is None:
            runner = fitter if number in kept else replace(fitter, logs=False)
            result = runner.run(folds[number], place, intervals=False)
            if distributed.rank() == 0:
                folder.write_results(place, *result)
                for stale in () if number in kept else place.rglob("*.ckpt"):
                    stale.unlink()
        results.append(result)
    if distributed.rank() == 0:
        parts = [checkpoint.read(path / f"fold_{number}" / "best.ckpt") for number in kept]
        combined = checkpoint.combine(parts, _mean_calibrations(parts))
        for name in ("best.ckpt", "last.ckpt"):
            checkpoint.write(path / name, combined)
    test = merge(of_fold(counts, k) for k, (_, counts) in zip(folds, results, strict=True))
    metrics: dict[str, Any] = {
        "folds": len(folds),
        "calibrated": all(m["calibrated"] for m, _ in results),
    }
    tested = [part.night for fold in folds.values() for part in fold["test"]]
    metrics["test/subjects"] = len({night.subject for night in tested})
    metrics["test/records"] = len({night.name for night in tested})
    metrics["test/windows"] = sum(m["test/windows"] for m, _ in results)
    for key in (f"{role}/{size}" for role in ("train", "val") for size in ("subjects", "windows")):
        metrics[key] = round(np.mean([m[key] for m, _ in results]))
    metrics |= summarise("test", test, fitter.plan.pipeline.outputs, intervals=True)
    for key in (f"{role}/{name}" for role in ("val", "test") for name in HEADLINES):
        values = [m[key] for m, _ in results if np.isfinite(m.get(key, np.nan))]
        if values:
            spread = float(np.std(values, ddof=1)) if len(values) > 1 else np.nan
            metrics |= {f"{key}_mean": float(np.mean(values)), f"{key}_std": spread}
    for number, (figures, _) in zip(folds, results, strict=True):
        shown = (*HEADLINES, "subjects", "windows")
        if fitter.plan.split.name == "cohort":
            metrics[f"fold_{number}/cohort"] = folds[number]["test"][0].night.cohort
        metrics |= {
            f"fold_{number}/{k}": v for k, v in figures.items() if k.partition("/")[2] in shown
        }
    return metrics, test


def _mean_calibrations(parts: list[dict[str, Any]]) -> dict[str, Calibration]:
    """No data is held out from all folds, so the ensemble takes the mean of their calibrations."""
    folds = [checkpoint.calibrations(part) for part in parts]
    names = dict.fromkeys(name for fold in folds for name in fold)
    return {
        name: mean_calibration([fold[name] for fold in folds if name in fold]) for name in names
    }
