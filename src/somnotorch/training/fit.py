"""Fitting one model with Lightning's Trainer."""

import logging
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import LearningRateMonitor
from pytorch_lightning.loggers import Logger
from pytorch_lightning.utilities import move_data_to_device

from somnotorch.data.datamodule import SleepDataModule
from somnotorch.data.splits import Fold
from somnotorch.inference import checkpoint
from somnotorch.models.base import Model
from somnotorch.models.classifiers import SequenceClassifier, WindowClassifier
from somnotorch.runtime import distributed
from somnotorch.training import fine_tuning
from somnotorch.training.callbacks import (
    AverageBuffers,
    Checkpointer,
    SeedEachEpoch,
    ShowSuggestion,
    averaging_among,
    compiled,
    refuse_without_gradients,
    without_finder,
)
from somnotorch.training.loggers import LogFigures, show_inputs, show_notes
from somnotorch.training.plan import Plan
from somnotorch.training.trainer import in_full_precision, make_trainer, reporting_faults

log = logging.getLogger("somnotorch")


class Kept(NamedTuple):
    """The `epoch` whose weights a network keeps, counted from 1, or at which its average ends."""

    epoch: int
    is_averaged: bool = False


class Trained(NamedTuple):
    """A `model` at its best, what it has `kept` if it has epochs, and the user's `callbacks`."""

    model: Model
    kept: Kept | None
    callbacks: Sequence[pl.Callback]


@dataclass(frozen=True)
class Fitting:
    """The training of one `member` of an ensemble on one `fold`, which writes to `folder`."""

    plan: Plan
    fold: Fold
    member: int
    folder: Path
    loggers: Sequence[Logger]
    callbacks: Sequence[pl.Callback]

    def run(self, epochs: int | None = None) -> Trained:
        """Train the model, or go on with it. A refit has no validation, and takes `epochs`."""
        plan = self.plan
        model = plan.untrained_model(self.fold, self.member)
        match = plan.load_start(model, self.member)
        if plan.only_calibrates:
            return Trained(model.eval(), None, self.callbacks)
        data = plan.data(self.fold, model, self.member)
        if plan.config.init:
            model.prepare_new_parts(data)
        show_inputs(self.loggers, data.windows, plan.device)
        settings = dict(plan.config.trainer)
        if not self.fold["val"]:
            settings["limit_val_batches"] = 0
        kept = None
        if model.learns_by_gradient:
            kept = self._train(model, data, settings, epochs, match.loaded if match else None)
        else:
            self._fit_in_one_go(model, data, settings)
            show_notes(self.loggers, model.notes())
        return Trained(model.to(plan.device).eval(), kept, self.callbacks)

    def _train(
        self,
        model: Model,
        data: SleepDataModule,
        settings: dict[str, Any],
        epochs: int | None,
        loaded: Collection[str] | None,
    ) -> Kept:
        """Leaves the model with the weights of its best epoch, or with their average."""
        callbacks = list(self.callbacks)
        if epochs is not None:
            settings["max_epochs"] = epochs
            callbacks = _without_validation(callbacks)
        if settings.get("fast_dev_run"):  # which has no logger
            callbacks = [c for c in callbacks if not isinstance(c, LearningRateMonitor)]
        last = self.folder / "last.ckpt"
        is_resuming = distributed.broadcast(last.exists())
        if is_resuming:
            log.info("Resuming from %s", last)
            callbacks = without_finder(callbacks)
        checkpointer = self._checkpointer(model)
        built_in = [ShowSuggestion(), SeedEachEpoch(data.seed), AverageBuffers(), checkpointer]
        frozen = [fine_tuning.freezing(model, loaded)] if self.plan.config.freeze else []
        callbacks = [*frozen, LogFigures(), *callbacks, *built_in]
        with reporting_faults(), compiled(model, self.plan.config.compile):
            trainer = make_trainer(settings, callbacks, self.loggers, self.folder)
            trainer.fit(model, datamodule=data, ckpt_path=last if is_resuming else None)
        if checkpointer.best == -np.inf and not checkpointer.is_averaged:
            # Nothing was validated, so the last epoch stands.
            if checkpointer.averaging:  # which has put its untrained copy into the model
                self._restore(model, last)
            return Kept(trainer.current_epoch)
        stored_epoch = self._restore(model, self.folder / "best.ckpt")
        epoch = checkpointer.kept or stored_epoch or trainer.current_epoch
        return Kept(epoch, checkpointer.is_averaged)

    def _checkpointer(self, model: Model) -> Checkpointer:
        config = self.plan.config
        patience, averaging = config.patience, averaging_among(self.callbacks)
        if patience is not None and (averaging or config.trainer.get("overfit_batches")):
            log.info("Averaging or overfitting takes all the epochs, so patience does not apply.")
            patience = None
        description = self.plan.checkpoint(model).description()
        return Checkpointer(self.folder, description, patience, averaging)

    @staticmethod
    def _restore(model: Model, path: Path) -> int | None:
        """Load a file's weights. Returns its epoch, which a finished run's ``best.ckpt`` lacks."""
        contents = checkpoint.read(path) if distributed.is_first() else {}
        # Lightning's WeightAveraging stores its average as the state_dict, even an empty one.
        is_empty = contents.get("averaging_state", {}).get("n_averaged") == 0
        weights = contents.get("current_model_state" if is_empty else "state_dict")
        model.load_state_dict(distributed.broadcast(weights))
        return distributed.broadcast(contents["epoch"] + 1 if "epoch" in contents else None)

    def _fit_in_one_go(self, model: Model, data: SleepDataModule, settings: dict[str, Any]) -> None:
        settings = in_full_precision(settings, self.plan.device)
        settings |= {"max_epochs": 1, "check_val_every_n_epoch": 1, "enable_progress_bar": False}
        settings["overfit_batches"] = 0
        callbacks = [c for c in self.callbacks if not isinstance(c, LearningRateMonitor)]
        if not self.loggers and not callbacks:  # no one would see the validation
            settings["limit_val_batches"] = 0
        if not self.fold["val"]:
            callbacks = _without_validation(callbacks)
        with reporting_faults():
            callbacks = [LogFigures(), *callbacks]
            make_trainer(settings, callbacks, self.loggers, self.folder).fit(model, datamodule=data)


def _without_validation(callbacks: Sequence[pl.Callback]) -> list[pl.Callback]:
    """Those that watch no validation metric."""
    return [c for c in callbacks if not str(getattr(c, "monitor", "")).startswith("val")]


def dry_run(plan: Plan, fold: Fold, callbacks: Sequence[pl.Callback]) -> None:
    """Build a model and show it a batch, so that what does not fit is said before any training."""
    model = plan.untrained_model(fold).eval()
    model.check()
    if match := plan.load_start(model):
        match.log(plan.config.init)
    if not model.learns_by_gradient:
        refuse_without_gradients(callbacks)
    if plan.task.augmentation is not None:
        windows = plan.data(fold, model).windows[np.array([0])]["inputs"]
        plan.task.augmentation(windows.to(plan.device))
    if isinstance(model, SequenceClassifier | WindowClassifier):
        batch = plan.data(fold, model).windows.batch(np.array([0]))
        with torch.no_grad():
            model.batch_logits(move_data_to_device(batch, plan.device))
