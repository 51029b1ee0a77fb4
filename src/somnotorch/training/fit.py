"""Training, calibrating and testing on one fold."""

import logging
import signal
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import Logger
from pytorch_lightning.utilities import move_data_to_device
from pytorch_lightning.utilities.exceptions import MisconfigurationException, SIGTERMException

from somnotorch import distributed
from somnotorch.config.building import build_model, instantiate, listed
from somnotorch.data.datamodule import SleepDataModule
from somnotorch.data.loading import WindowSet
from somnotorch.data.pipeline import Pipeline
from somnotorch.data.splits import ROLES, Fold
from somnotorch.errors import CheckpointError, ConfigError, DataError, require
from somnotorch.evaluation.tally import Tallies, summarise
from somnotorch.files import to_json, write_text
from somnotorch.inference import checkpoint
from somnotorch.models.base import Model
from somnotorch.models.classifier import GradientModel, WindowClassifier
from somnotorch.models.sequence import SequenceClassifier
from somnotorch.training import assess, board
from somnotorch.training.folder import write_splits
from somnotorch.training.plan import Plan
from somnotorch.training.trainer import Checkpointer, make_trainer

log = logging.getLogger("somnotorch")


@dataclass(frozen=True)
class Fitter:
    """`callbacks` are a Python caller's, beside those of the config."""

    plan: Plan
    callbacks: Sequence[pl.Callback] = ()
    logs: bool = True
    _loggers: dict[Path, list[Logger]] = field(default_factory=dict)

    def loggers(self, folder: Path) -> list[Logger]:
        """A folder's, made once: a second one would start another log, or empty the first."""
        if self.logs and folder not in self._loggers:
            self._loggers[folder] = board.make_loggers(self.plan.config, folder)
        return self._loggers.get(folder, [])

    def all_callbacks(self) -> list[pl.Callback]:
        """Those of the config are made anew for each model."""
        config = self.plan.config
        given = {
            "callbacks": config.get("callbacks"),
            "trainer.callbacks": config["trainer"].get("callbacks"),
        }
        made = [instantiate(one, key) for key, all_ in given.items() for one in listed(all_, key)]
        known = all(isinstance(callback, pl.Callback) for callback in [*made, *self.callbacks])
        require(known, "callbacks", "must each be a Callback of pytorch_lightning.")
        return [*made, *self.callbacks]

    def run(self, fold: Fold, folder: Path, *, intervals: bool) -> tuple[dict[str, Any], Tallies]:
        """Returns the fold's figures and its test counts."""
        pipeline, metrics, final = self.plan.pipeline, dict[str, Any](), self.plan.split.final(fold)
        for role in ROLES:
            metrics |= assess.sizes(role, final[role] or fold[role], pipeline)
        first = folder if final is fold else folder / "inner"
        models, epochs = self._members(fold, first)
        assessor = assess.Assessor(pipeline, models, self.plan.device)
        calibrations, val = assessor.calibrate(fold["val"])
        if final is not fold:
            if distributed.rank() == 0:
                write_splits(first, {0: {role: fold[role] for role in ("train", "val")}})
            models, _ = self._members(final, folder, epochs)
            assessor = assess.Assessor(pipeline, models, self.plan.device)
        if distributed.rank() == 0:
            description = self._describe(models[0])
            parts = [{checkpoint.KEY: description, "state_dict": _on_cpu(m)} for m in models]
            combined = checkpoint.combine(parts, calibrations)
            checkpoint.write(folder / "best.ckpt", combined)
            if len(models) > 1 or not models[0].learns_by_gradient:
                checkpoint.write(folder / "last.ckpt", combined)
            if notes := models[0].notes():
                write_text(folder / "model.json", to_json(notes))
        test = assessor.count(fold["test"], calibrations)
        metrics["calibrated"] = any(calibration.biases for calibration in calibrations.values())
        if pipeline.targets[0].is_binary:
            metrics["threshold"] = calibrations[pipeline.outputs[0]].threshold
        metrics |= summarise("val", val, pipeline.outputs, intervals=False)
        return metrics | summarise("test", test, pipeline.outputs, intervals=intervals), test

    def _describe(self, model: Model) -> dict[str, Any]:
        return checkpoint.describe(self.plan.pipeline, model.interface.shape, self.plan.origin)

    def _members(
        self, fold: Fold, folder: Path, epochs: Sequence[int | None] = ()
    ) -> tuple[Sequence[Model], Sequence[int | None]]:
        count = max(self.plan.config["ensemble"], len(self.plan.initial))
        places = [folder] if count == 1 else [folder / f"member_{i}" for i in range(count)]
        lengths = epochs or [None] * count
        found = [self._member(fold, place, i, lengths[i]) for i, place in enumerate(places)]
        return [model for model, _ in found], [best for _, best in found]

    def _member(
        self, fold: Fold, folder: Path, number: int, epochs: int | None
    ) -> tuple[Model, int | None]:
        """Train one model, or go on with it. Returns it at its best, and the epochs that took.

        `epochs` is the length of a refit, which has no validation to stop it.
        """
        data = self.plan.data(fold, number)
        model = untrained_model(data, self.plan.device)
        last = folder / "last.ckpt"
        resuming = distributed.from_first(model.learns_by_gradient and last.exists())
        if initial := self.plan.initial:
            self._take_over(model, initial[number % len(initial)])
        elif not resuming:
            if distributed.rank() == 0:
                model.prepare(data)
            model.load_state_dict(distributed.from_first(_on_cpu(model)))
        loggers, callbacks = self.loggers(folder), self.all_callbacks()
        board.show_inputs(loggers, data.windows, self.plan.device)
        settings = dict(self.plan.config["trainer"]) | (
            {} if fold["val"] else {"limit_val_batches": 0}
        )
        if epochs is not None:
            settings["max_epochs"] = epochs
            callbacks = [
                c for c in callbacks if not str(getattr(c, "monitor", "")).startswith("val")
            ]
        if model.learns_by_gradient:
            if resuming:
                log.info("Resuming from %s", last)
            checkpointer = Checkpointer(folder, self._describe(model), self.plan.config["patience"])
            trainer = make_trainer(
                settings, [board.PrCurves(), *callbacks, checkpointer], loggers, folder
            )
            try:
                trainer.fit(model, datamodule=data, ckpt_path=last if resuming else None)
            except SIGTERMException as error:  # which would exit with 0, as if the run were done
                raise SystemExit(128 + signal.SIGTERM) from error
            except MisconfigurationException as error:
                raise ConfigError("trainer or callbacks", str(error)) from error
            best = folder / "best.ckpt"
            saved = distributed.rank() == 0 and checkpointer.best > -np.inf
            last_state: dict[str, Any] = {
                "state_dict": _on_cpu(model),
                "epoch": trainer.current_epoch - 1,
            }
            kept = checkpoint.read(best) if saved else last_state
            model.load_state_dict(distributed.from_first(kept["state_dict"]))
            # A finished run's best.ckpt is for prediction, and has no epoch.
            epochs = distributed.from_first(kept.get("epoch", last_state["epoch"]) + 1)
        elif fold["val"] and (loggers or callbacks):
            if self.plan.device.type == "cpu":
                settings["accelerator"] = "cpu"
            settings["precision"] = "32-true"
            trainer = make_trainer(settings, [board.PrCurves(), *callbacks], loggers, folder)
            trainer.validate(model, datamodule=data, verbose=False)
        else:
            for logger in loggers:
                logger.finalize("success")
        return model.to(self.plan.device).eval(), epochs

    def _take_over(self, model: Model, weights: dict[str, torch.Tensor]) -> None:
        if not model.learns_by_gradient:
            raise CheckpointError(
                self.plan.config["init"], "holds no network, so it cannot be fine-tuned."
            )
        try:
            model.load_state_dict(weights)
        except RuntimeError as error:
            cause = "holds another network. Use the settings that it was trained with."
            raise CheckpointError(self.plan.config["init"], cause) from error


def untrained_model(data: SleepDataModule, device: torch.device) -> Model:
    pl.seed_everything(data.seed, verbose=False)
    shape = tuple(data.windows.table(np.array([0]), device).shape[1:])
    model = build_model(data.pipeline, shape).to(device)
    if isinstance(model, GradientModel):
        model.seed = data.seed
    return model


def rehearse(data: SleepDataModule, device: torch.device) -> None:
    """Build a model and show it a batch, so that what does not fit is said before any training."""
    model = untrained_model(data, device).eval()
    model.check()
    if isinstance(model, SequenceClassifier | WindowClassifier):
        with torch.no_grad():
            model.batch_logits(move_data_to_device(data.windows[np.array([0])], device))


def check_fold(fold: Fold, pipeline: Pipeline, *, alone: bool) -> None:
    """One fold of many may lack a class in validation or test, and still adds its counts."""
    for role in ROLES:
        if role == "train" or (alone and fold[role]):
            _check_classes(role, WindowSet(fold[role], pipeline))


def _on_cpu(model: Model) -> dict[str, torch.Tensor]:
    return {name: value.cpu() for name, value in model.state_dict().items()}


def _check_classes(role: str, windows: WindowSet) -> None:
    """Some output must have two classes."""
    if any((counts > 0).sum() > 1 for counts in windows.counts.values()):
        return
    target = windows.pipeline.targets[0]
    found = [target.classes[i] for i in np.flatnonzero(windows.counts[target.output])]
    problem = f"has only one class ({found[0]})" if found else "has no labelled window"
    names = ", ".join(night.name for night in windows.nights[:3]) or "no records"
    raise DataError(
        f"the {role} split ({names}{', ...' if len(windows.nights) > 3 else ''})",
        f"{problem} of {target.meaning}. Add nights, or choose another split or split.seed.",
    )
