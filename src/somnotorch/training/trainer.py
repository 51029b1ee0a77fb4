"""Lightning's Trainer, set up for a run."""

import contextlib
import logging
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from lightning_fabric.plugins import CheckpointIO, ClusterEnvironment
from lightning_fabric.utilities.exceptions import MisconfigurationException
from pytorch_lightning.callbacks import Checkpoint, ProgressBar, TQDMProgressBar
from pytorch_lightning.loggers import Logger
from pytorch_lightning.plugins.io import TorchCheckpointIO
from pytorch_lightning.strategies import DDPStrategy

from somnotorch import distributed, watchdog
from somnotorch.config.building import instantiate, listed
from somnotorch.errors import ConfigError, construct, require
from somnotorch.inference import checkpoint
from somnotorch.progress import Pace, is_watched, say
from somnotorch.state import preserved_state
from somnotorch.training import slurm

# Advice that does not apply: nights are validated in the main process, and metrics are summed here.
_NOISE = "num_workers|sync_dist|logging interval|LeafSpec|is not empty|in eval mode|no logger|srun"
_FIXED = {
    "enable_checkpointing": (True, "a run needs its checkpoints"),
    "use_distributed_sampler": (False, "the loaders share their batches themselves"),
    "default_root_dir": (None, "the run's folder is output="),
    "fast_dev_run": (
        False,
        "it saves nothing. Use trainer.max_epochs=1 trainer.limit_train_batches=1",
    ),
}


def make_trainer(
    settings: Mapping[str, Any],
    callbacks: Sequence[pl.Callback] = (),
    loggers: Sequence[Logger] = (),
    folder: Path | None = None,
) -> pl.Trainer:
    """`callbacks` and `loggers` already hold those of ``trainer.callbacks`` and ``.logger``."""
    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", f"(?s).*({_NOISE})")
    for key, (value, reason) in _FIXED.items():
        require(settings.get(key, value) == value, f"trainer.{key}", f"cannot be set: {reason}.")
    settings = {"num_sanity_val_steps": 0, "enable_model_summary": False} | dict(settings)
    if settings["enable_progress_bar"] and not any(isinstance(c, ProgressBar) for c in callbacks):
        callbacks = [*callbacks, TQDMProgressBar(refresh_rate=10) if is_watched() else _Lines()]
    torch.utils.deterministic.fill_uninitialized_memory = False  # type: ignore[attr-defined]
    plugins = [
        instantiate(p, "trainer.plugins")
        for p in listed(settings.get("plugins"), "trainer.plugins")
    ]
    own_io = any(isinstance(plugin, CheckpointIO) for plugin in plugins)
    require(not own_io, "trainer.plugins", "cannot have a CheckpointIO: a run writes its own.")
    if not any(isinstance(plugin, ClusterEnvironment) for plugin in plugins):
        plugins += slurm.environment()
    fixed = {
        "callbacks": list(callbacks),
        "logger": list(loggers) or False,
        "plugins": [_CheckedIO(), *plugins],
        "enable_checkpointing": any(isinstance(callback, Checkpoint) for callback in callbacks),
        "use_distributed_sampler": False,
        # Under SLURM, Lightning resumes from any hpc_ckpt_*.ckpt that lies in this folder.
        "default_root_dir": folder,
    }
    settings = {
        key: instantiate(v, f"trainer.{key}") for key, v in settings.items() if key not in fixed
    }
    try:
        trainer = construct(pl.Trainer, settings | fixed, "trainer")
        if settings["strategy"] in ("auto", "ddp") and isinstance(trainer.strategy, DDPStrategy):
            # One process may work for hours while others wait; the watchdog ends a wait in vain.
            settings["strategy"] = DDPStrategy(broadcast_buffers=False, timeout=timedelta(days=1))
            trainer = construct(pl.Trainer, settings | fixed, "trainer")
    except MisconfigurationException as error:
        raise ConfigError("trainer", f"{error}{slurm.advice()}") from error
    return trainer


def processes_to_start(settings: Mapping[str, Any]) -> int:
    """How many processes this machine needs; 0 if this one is alone, or was started with others."""
    if settings["devices"] == 1 and settings["num_nodes"] == 1:
        slurm.check_layout(1, 1)
        return 0
    with preserved_state():
        trainer = make_trainer(settings)
    slurm.check_layout(trainer.num_devices, settings["num_nodes"])
    environment = getattr(trainer.strategy, "cluster_environment", None)
    return (
        0
        if environment is None or environment.creates_processes_externally
        else trainer.num_devices
    )


@contextlib.contextmanager
def session() -> Iterator[None]:
    """Around a command's work: it keeps the caller's state, and a failure ends all processes."""
    try:
        with preserved_state():
            yield
    finally:
        watchdog.stop(failed=True)  # after `distributed.leave`, there is no one left to tell


def join_processes(settings: Mapping[str, Any]) -> torch.device:
    """Join the run's other processes, if it has any. Returns this one's device."""
    trainer = make_trainer(settings)
    with watchdog.joining(trainer.num_devices * settings["num_nodes"]):
        trainer.strategy.setup_environment()
    if (
        "TORCHELASTIC_RUN_ID" in os.environ
        and int(os.environ["WORLD_SIZE"]) > distributed.world_size()
    ):
        raise ConfigError(
            "trainer", "must match torchrun: set trainer.devices and trainer.num_nodes."
        )
    if distributed.rank():
        logging.getLogger("somnotorch").setLevel(logging.WARNING)
    return trainer.strategy.root_device


class _Lines(ProgressBar):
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
            figures = trainer.progress_bar_metrics.items()
            place = f"Epoch {trainer.current_epoch + 1}/{trainer.max_epochs}, "
            place += f"batch {batch_idx + 1}/{self.total_train_batches}"
            say(", ".join([place, *(f"{name} {value:.3f}" for name, value in figures)]))


class _CheckedIO(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint_: dict, path: Any, storage_options: Any = None) -> None:
        checkpoint.write(Path(path), checkpoint_)

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return checkpoint.read(Path(path))


class Checkpointer(Checkpoint):
    """After each epoch, saves ``last.ckpt``, and first ``best.ckpt`` if validation improved.

    It stops after `patience` validations without improvement. Its state holds no path, so a run
    folder that was moved still resumes.
    """

    def __init__(self, folder: Path, description: Mapping[str, Any], patience: int | None) -> None:
        self.folder, self.description, self.patience = folder, description, patience
        self.best, self.waited = -float("inf"), 0

    @property
    def state_key(self) -> str:
        return "Keeper"  # what stored runs call this state

    def state_dict(self) -> dict[str, Any]:
        return {"best": self.best, "waited": self.waited}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best, self.waited = state_dict["best"], state_dict["waited"]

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
            trainer.save_checkpoint(self.folder / "best.ckpt", weights_only=False)
        elif score is not None:
            self.waited += 1
        trainer.save_checkpoint(self.folder / "last.ckpt", weights_only=False)
        self.on_fit_start(trainer, pl_module)

    def on_fit_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if self.patience is not None and self.waited >= max(self.patience, 1):
            trainer.should_stop = True
