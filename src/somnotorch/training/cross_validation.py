"""Training, calibrating and testing on one fold, and summing up many folds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
from pytorch_lightning.loggers import Logger

from somnotorch.data.datasets import WindowDataset
from somnotorch.data.splits import ROLES, Fold
from somnotorch.data.task import Task
from somnotorch.errors import DataError, warn
from somnotorch.inference.checkpoint import Checkpoint
from somnotorch.metrics.summary import CALIBRATED, PRIMARY_METRICS, summarise
from somnotorch.postprocessing.calibration import Calibration, Group, mean_calibration
from somnotorch.runs.folder import Results, read_results, write_results, write_splits
from somnotorch.runs.folds import joined
from somnotorch.runs.results import KeepProbabilities, night_rows, sizes
from somnotorch.runtime import distributed
from somnotorch.runtime.files import to_json, write_text
from somnotorch.runtime.progress import progress
from somnotorch.training import loggers
from somnotorch.training.calibration import calibrate
from somnotorch.training.callbacks import users_callbacks, with_fresh_averaging
from somnotorch.training.fit import Fitting, Trained
from somnotorch.training.plan import Plan
from somnotorch.training.testing import Tester

#: Each fold's metrics, by its number.
_Folds = Mapping[int, Mapping[str, Any]]


@dataclass(frozen=True)
class FoldRunner:
    """Fits, calibrates and tests the models of a plan, fold by fold.

    `callbacks` are a Python caller's, beside those of the config.
    """

    plan: Plan
    callbacks: Sequence[pl.Callback] = ()
    has_loggers: bool = True
    _loggers: dict[Path, list[Logger]] = field(default_factory=dict)

    def loggers(self, folder: Path) -> list[Logger]:
        """A folder's loggers, made once: a second would start another log, or empty the first."""
        if self.has_loggers and folder not in self._loggers:
            self._loggers[folder] = loggers.make_loggers(self.plan.config.values, folder)
        return self._loggers.get(folder, [])

    def run(self, fold: Fold, folder: Path, root: Path) -> Results:
        """Train the fold's models, calibrate them, refit them if the split says so, and test.

        `root` is the whole run's folder. Only a run's one fold gets intervals.
        """
        task, final = self.plan.task, self.plan.split.final(fold)
        refits = final is not fold and not self.plan.only_calibrates
        members = self._train_members(fold, folder / "inner" if refits else folder)
        calibrations, before, after, kept = calibrate(
            self.plan, fold, self._tester(members, folder)
        )
        if refits:
            if distributed.is_first():
                write_splits(folder / "inner", {0: {"train": fold["train"], "val": fold["val"]}})
            epochs = [member.kept.epoch if member.kept else None for member in members]
            members = self._train_members(final, folder, epochs)
        if distributed.is_first():
            self._save(members, calibrations, folder)
        tester = self._tester(members, folder)
        callbacks = [*members[-1].callbacks, KeepProbabilities(root)]
        test, by_record = tester.test(fold["test"], calibrations, callbacks, self.loggers(folder))

        metrics: dict[str, Any] = {}
        for role in ROLES:
            metrics |= sizes(role, final[role] or fold[role], task)
        metrics |= _kept_epochs(members)
        metrics["calibrated"] = any(calibration.biases for calibration in calibrations.values())
        if self.plan.pretrained:
            metrics["calibration_kept"] = ",".join(kept)
        if task.targets[0].is_binary:
            metrics["threshold"] = calibrations.get(Group(task.outputs[0]), Calibration()).threshold
        metrics |= summarise("val", before, task.outputs, intervals=False)
        metrics |= summarise(CALIBRATED, after, task.outputs, intervals=False)
        metrics |= summarise("test", test, task.outputs, intervals=folder == root)
        if self.plan.split.within_nights:
            return Results(metrics, test)
        return Results(metrics, test, night_rows(by_record, self.plan.records, task.outputs))

    def _train_members(
        self, fold: Fold, folder: Path, epochs: Sequence[int | None] = ()
    ) -> list[Trained]:
        plan, members = self.plan, []
        for number in range(plan.members):
            place = folder if plan.members == 1 else folder / f"member_{number}"
            given = self.callbacks if plan.fits_once else with_fresh_averaging(self.callbacks)
            callbacks = users_callbacks(plan.config.values, given)
            fitting = Fitting(plan, fold, number, place, self.loggers(place), callbacks)
            members.append(fitting.run(epochs[number] if epochs else None))
        return members

    def _tester(self, members: Sequence[Trained], folder: Path) -> Tester:
        plan, models = self.plan, [member.model for member in members]
        settings = plan.config.trainer
        return Tester(plan.task, models, settings, plan.device, plan.config.loader.workers, folder)

    def _save(
        self, members: Sequence[Trained], calibrations: Mapping[Group, Calibration], folder: Path
    ) -> None:
        first = members[0].model
        weights = [member.model.state_on_cpu() for member in members]
        finished = replace(self.plan.checkpoint(first), members=weights, calibrations=calibrations)
        finished.save(folder / "best.ckpt")
        if len(members) > 1 or members[0].kept is None:  # else it is there, to resume from
            finished.save(folder / "last.ckpt")
        if notes := first.notes():
            write_text(folder / "model.json", to_json(notes))


def _kept_epochs(members: Sequence[Trained]) -> dict[str, Any]:
    """Which epoch each network has kept, for ``metrics.json``."""
    epochs: dict[str, Any] = {}
    for number, member in enumerate(members):
        if member.kept is None:
            continue
        prefix = f"member_{number}/" if len(members) > 1 else ""
        epochs[f"{prefix}kept_epoch"] = member.kept.epoch
        if member.kept.is_averaged:
            epochs["averaged"] = True
    return epochs


def check_fold(fold: Fold, task: Task, *, alone: bool) -> None:
    """One fold of many may lack a class in validation or test, and still adds its counts."""
    for role in ROLES:
        if role == "train" or (alone and fold[role]):
            _check_classes(role, windows := WindowDataset(fold[role], task))
            if role == "train" and distributed.is_first():
                _warn_of_unseen_classes(windows)


def _warn_of_unseen_classes(windows: WindowDataset) -> None:
    for target in windows.task.targets:
        counts = windows.counts[target.output]
        if unseen := [target.classes[number] for number in np.flatnonzero(counts == 0)]:
            cause = f"no training window has {' or '.join(unseen)}, so the model cannot learn that."
            warn(target.output, f"{cause} Add nights that have it.")


def _check_classes(role: str, windows: WindowDataset) -> None:
    """Some output must have two classes."""
    if any((counts > 0).sum() > 1 for counts in windows.counts.values()):
        return
    target = windows.task.targets[0]
    present = [target.classes[i] for i in np.flatnonzero(windows.counts[target.output])]
    problem = f"has only one class ({present[0]})" if present else "has no labelled window"
    names = ", ".join(night.name for night in windows.nights[:3]) or "no records"
    raise DataError(
        f"the {role} split ({names}{', ...' if len(windows.nights) > 3 else ''})",
        f"{problem} of {target.meaning}. Add nights, or choose another split or split.seed.",
    )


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
    folds = {number: result.metrics for number, result in results.items()}
    whole = joined(results, plan.task.outputs, plan.objective)
    return whole._replace(metrics=_sizes(plan, folds) | whole.metrics | _each_fold(plan, folds))


def _run_fold(runner: FoldRunner, number: int, folder: Path, *, keep: bool) -> Results:
    """A fold that an earlier try has finished is not run again."""
    is_done = (folder / "metrics.json").exists() and runner.plan.config.resume is not True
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
        of_folds = [fold.calibrations[group] for fold in folds if group in fold.calibrations]
        calibrations[group] = mean_calibration(of_folds)
    members = [member for fold in folds for member in fold.members]
    return replace(folds[0], members=members, calibrations=calibrations)


def _sizes(plan: Plan, folds: _Folds) -> dict[str, Any]:
    """The test's sizes are those of all folds together, and the others those of the mean fold."""
    tested = [windows.night for fold in plan.folds.values() for windows in fold["test"]]
    totals = {
        "folds": len(folds),
        "calibrated": all(metrics["calibrated"] for metrics in folds.values()),
        "test/subjects": len({night.subject for night in tested}),
        "test/records": len({night.name for night in tested}),
        "test/windows": sum(metrics["test/windows"] for metrics in folds.values()),
    }
    for key in ("train/subjects", "train/windows", "val/subjects", "val/windows"):
        totals[key] = round(np.mean([metrics[key] for metrics in folds.values()]))
    return totals


def _each_fold(plan: Plan, folds: _Folds) -> dict[str, Any]:
    names = (*PRIMARY_METRICS, "subjects", "windows")
    shown = {f"{role}/{name}" for role in ROLES for name in names}
    by_key: dict[str, Any] = {}
    for number, metrics in folds.items():
        if plan.split.name == "cohort":
            by_key[f"fold_{number}/cohort"] = plan.folds[number]["test"][0].night.cohort
        for key, value in metrics.items():
            if key in shown or key.endswith(("kept_epoch", "calibration_kept")):
                by_key[f"fold_{number}/{key}"] = value
        if metrics.get("averaged"):
            by_key["averaged"] = True
    return by_key
