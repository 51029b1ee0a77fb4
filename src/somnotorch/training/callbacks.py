"""The callbacks that every run has, and making those that a config names."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import Checkpoint, ProgressBar

from somnotorch.config.building import instantiate, listed
from somnotorch.config.upgrade import CHECKPOINTER_STATE_KEY
from somnotorch.inference import checkpoint
from somnotorch.runtime import distributed
from somnotorch.runtime.errors import require
from somnotorch.runtime.progress import Pace, say
from somnotorch.training import tools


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
        averaging: tools.Averaging | None = None,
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
        if self.averaging is None or not tools.has_averaged(self.averaging, trainer):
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
