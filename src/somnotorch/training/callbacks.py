"""The callbacks of every run, those that a config names, and Lightning's averaging and tuning."""

import contextlib
import copy
import logging
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import (
    Checkpoint,
    LearningRateFinder,
    ProgressBar,
    StochasticWeightAveraging,
    WeightAveraging,
)

from somnotorch.config.build import instantiate, listed
from somnotorch.config.migrations import CHECKPOINTER_STATE_KEY
from somnotorch.errors import ConfigError, construct, require, warn
from somnotorch.inference import checkpoint
from somnotorch.models.classifiers import GradientModel
from somnotorch.runtime import distributed
from somnotorch.runtime.progress import Pace, say

log = logging.getLogger("somnotorch")

Averaging = StochasticWeightAveraging | WeightAveraging


def averaging_among(callbacks: Sequence[pl.Callback]) -> Averaging | None:
    return next((callback for callback in callbacks if isinstance(callback, Averaging)), None)


def with_fresh_averaging(callbacks: Sequence[pl.Callback]) -> list[pl.Callback]:
    """An averaging callback serves only one model. It would leave a second one untrained."""
    return [copy.deepcopy(c) if isinstance(c, Averaging) else c for c in callbacks]


def has_averaged(averaging: Averaging, trainer: pl.Trainer) -> bool:
    """Whether, at the end of training, the model holds an average. Warns if it does not."""
    if isinstance(averaging, WeightAveraging):
        # Only a checkpoint gets its count of updates.
        saved: dict[str, Any] = {"state_dict": {}}
        averaging.on_save_checkpoint(trainer, trainer.lightning_module, saved)
        is_done = int(saved["averaging_state"]["n_averaged"]) > 0
    else:
        has_ended = trainer.max_epochs == -1 or trainer.current_epoch > averaging.swa_end
        is_done = has_ended and averaging.state_dict()["n_averaged"] > 0
    if not is_done:
        cause = (
            "has no average, because training ended too early for it. One epoch is kept instead."
        )
        warn(type(averaging).__name__, cause)
    return is_done


def refuse_without_gradients(callbacks: Sequence[pl.Callback]) -> None:
    for callback in callbacks:
        cause = "needs a network. A forest or an SVM is fitted in one go."
        needs_one = isinstance(callback, Averaging | LearningRateFinder | GradientNorm)
        require(not needs_one, type(callback).__name__, cause)


def without_finder(callbacks: Sequence[pl.Callback]) -> list[pl.Callback]:
    """For a resumed run, which has its learning rate. A search would discard what it resumes."""
    return [c for c in callbacks if not isinstance(c, LearningRateFinder)]


class GradientNorm(pl.Callback):
    """Logs the norm of all gradients as ``train/grad_norm``, before they are clipped."""

    def on_before_optimizer_step(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, optimizer: torch.optim.Optimizer
    ) -> None:
        gradients = [p.grad for p in pl_module.parameters() if p.grad is not None]
        pl_module.log("train/grad_norm", torch.nn.utils.get_total_norm(gradients), batch_size=1)


class ShowSuggestion(pl.Callback):
    """Says what the learning-rate finder has found, before training starts."""

    def on_train_start(self, trainer: pl.Trainer, pl_module: Any) -> None:
        callbacks = trainer.callbacks  # type: ignore[attr-defined]
        for finder in (c for c in callbacks if isinstance(c, LearningRateFinder)):
            if finder.optimal_lr is None:  # fast_dev_run skips the search
                continue
            suggestion = finder.optimal_lr.suggestion()
            if suggestion is None:
                remedy = "It needs 13 steps or more, so raise trainer.max_epochs or lower min_lr."
                warn("LearningRateFinder", f"has no suggestion. {remedy}")
                continue
            use = "does not use" if pl_module.lr is None else "uses"
            log.info("The suggested learning rate is %.3g, and training %s it.", suggestion, use)


@contextlib.contextmanager
def compiled(model: Any, setting: bool | Mapping[str, Any]) -> Iterator[None]:
    """Within the block, `model` takes its training steps through ``torch.compile``.

    Only that method is replaced, so the weights keep their names, and validation, whose nights all
    have other shapes, is not compiled again for each.
    """
    if not setting:
        yield
        return
    from torch._dynamo.exc import TorchDynamoException

    assert isinstance(model, GradientModel)
    options = setting if isinstance(setting, Mapping) else {}
    try:
        compiler = construct(torch.compile, options, "compile")
        model.logits_for = compiler(model.logits_for)  # type: ignore[method-assign]
    except RuntimeError as error:
        raise ConfigError("compile", f"has a bad setting: {error}") from error
    try:
        yield
    except TorchDynamoException as error:
        cause = str(error).strip().partition("\n")[0]
        raise ConfigError("compile", f"failed ({cause}). Train with compile=false.") from error
    finally:
        del model.logits_for


def for_fast_dev_run(config: Mapping[str, Any]) -> dict[str, Any]:
    """The config of one model on one fold, without loggers."""
    return {
        **config,
        "ensemble": 1,
        "resume": False,
        "logger": None,
        "trainer": {**config["trainer"], "logger": False},
        "split": {**config["split"], "fold": config["split"]["fold"] or 0, "refit": False},
    }


def users_callbacks(config: Mapping[str, Any], given: Sequence[pl.Callback]) -> list[pl.Callback]:
    """New objects for the callbacks that `config` names, and then those `given` in Python."""
    named = {
        "callbacks": config.get("callbacks"),
        "trainer.callbacks": config["trainer"].get("callbacks"),
    }
    callbacks = [instantiate(one, key) for key, all_ in named.items() for one in listed(all_, key)]
    callbacks += given
    are_callbacks = all(isinstance(callback, pl.Callback) for callback in callbacks)
    require(are_callbacks, "callbacks", "must each be a Callback of pytorch_lightning.")
    return callbacks


class SeedEachEpoch(pl.Callback):
    """Makes an epoch's dropout and augmentation the same in a resumed run as in an unbroken one."""

    def __init__(self, seed: int) -> None:
        self.seed = seed

    def on_train_epoch_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        entropy = [self.seed, trainer.current_epoch, distributed.rank()]
        torch.manual_seed(int(np.random.SeedSequence(entropy).generate_state(1)[0]))


class AverageBuffers(pl.Callback):
    """Under DDP, averages the processes' running statistics, such as those of a batch norm.

    Each process has followed its own batches. This makes them one model again, before it is
    validated and before it is saved.
    """

    def on_validation_epoch_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._average(pl_module)

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._average(pl_module)

    @staticmethod
    def _average(model: pl.LightningModule) -> None:
        if distributed.world_size() == 1:
            return
        stored = model.state_dict()
        buffers = {
            name: buffer
            for name, buffer in model.named_buffers()
            if name in stored and buffer.is_floating_point()
        }
        by_process = distributed.gather({name: buffer.cpu() for name, buffer in buffers.items()})
        for name, buffer in buffers.items():
            values = torch.stack([one[name] for one in by_process])
            if (values != values[0]).any():  # or rounding would move what is constant
                buffer.copy_(values.mean(0))


class ProgressLines(ProgressBar):
    """In place of a bar, where the output is a log: a line now and then."""

    def __init__(self) -> None:
        super().__init__()
        self._pace = Pace()

    def disable(self) -> None:
        self._pace.mute()

    def on_train_batch_end(
        self, trainer: pl.Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if self._pace.is_due():
            epoch = f"Epoch {trainer.current_epoch + 1}/{trainer.max_epochs}"
            metrics = [f"{name} {v:.3f}" for name, v in trainer.progress_bar_metrics.items()]
            say(", ".join([epoch, f"batch {batch_idx + 1}/{self.total_train_batches}", *metrics]))

    def on_predict_batch_end(
        self,
        trainer: pl.Trainer,
        pl_module: Any,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if self._pace.is_due():
            say(f"Calibrating: batch {batch_idx + 1}/{trainer.num_predict_batches[0]}")

    def on_test_batch_end(
        self,
        trainer: pl.Trainer,
        pl_module: Any,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if self._pace.is_due():
            say(f"Testing: batch {batch_idx + 1}/{trainer.num_test_batches[0]}")


class Checkpointer(Checkpoint):
    """After each epoch, saves ``last.ckpt``, and first ``best.ckpt`` if validation improved.

    It stops after `patience` validations without improvement. Lightning's ``ModelCheckpoint``
    forgets its best score when its folder is moved; this one's state holds no path. If an
    `averaging` callback leaves the model with an average, that is saved under both names.

    Attributes
    ----------
    kept : int or None
        The epoch of ``best.ckpt``, counted from 1. Earlier releases' states do not have it.
    """

    def __init__(
        self,
        folder: Path,
        description: Mapping[str, Any],
        patience: int | None,
        averaging: Averaging | None = None,
    ) -> None:
        self.folder = folder
        self.description = description
        self.patience = patience
        self.averaging = averaging
        self.best = -float("inf")
        self.waited = 0
        self.kept: int | None = None
        self.is_averaged = False

    @property
    def state_key(self) -> str:
        return CHECKPOINTER_STATE_KEY

    def state_dict(self) -> dict[str, Any]:
        kept = {"kept": self.kept, "is_averaged": self.is_averaged}
        return {"best": self.best, "waited": self.waited, **kept}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best, self.waited = state_dict["best"], state_dict["waited"]
        self.kept, self.is_averaged = state_dict.get("kept"), state_dict.get("is_averaged", False)

    def on_save_checkpoint(self, trainer: pl.Trainer, _: Any, contents: dict[str, Any]) -> None:
        contents[checkpoint.KEY] = self.description

    def on_train_epoch_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if trainer.current_epoch + 1 == trainer.max_epochs:
            trainer.check_val_every_n_epoch = 1  # or the last epochs could never be the best

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        # Popped, so that an epoch without validation does not show an earlier one's score.
        score = trainer.callback_metrics.pop("val/score", None)
        if score is not None and float(score) > self.best:
            self.best, self.waited = float(score), 0
            self.kept, self.is_averaged = trainer.current_epoch + 1, False
            trainer.save_checkpoint(self.folder / "best.ckpt", weights_only=False)
        elif score is not None:
            self.waited += 1
        trainer.save_checkpoint(self.folder / "last.ckpt", weights_only=False)
        self._stop_if_impatient(trainer)

    def on_train_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        """Lightning calls the checkpoint callbacks last, so the average is in place by now."""
        if self.averaging is None or not has_averaged(self.averaging, trainer):
            return
        # For batch norm, SWA adds an epoch in which nothing is learnt.
        limit = trainer.max_epochs or -1
        self.kept = trainer.current_epoch if limit < 0 else min(trainer.current_epoch, limit)
        self.is_averaged = True
        for name in ("best.ckpt", "last.ckpt"):
            trainer.save_checkpoint(self.folder / name, weights_only=False)

    def on_fit_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._stop_if_impatient(trainer)  # a resumed run may have waited long enough already

    def _stop_if_impatient(self, trainer: pl.Trainer) -> None:
        if self.patience is not None and self.waited >= max(self.patience, 1):
            trainer.should_stop = True
