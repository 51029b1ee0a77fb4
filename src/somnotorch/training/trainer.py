"""Lightning's Trainer, set up for a run."""

import contextlib
import logging
import os
import signal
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
from pytorch_lightning.plugins import Precision
from pytorch_lightning.plugins.io import TorchCheckpointIO
from pytorch_lightning.strategies import DDPStrategy
from pytorch_lightning.utilities.exceptions import SIGTERMException

from somnotorch.config.build import instantiate, listed
from somnotorch.errors import ConfigError, construct, require
from somnotorch.inference import checkpoint
from somnotorch.runtime import distributed, slurm
from somnotorch.runtime.devices import ieee_float32
from somnotorch.runtime.distributed import joining, stop
from somnotorch.runtime.progress import is_watched
from somnotorch.runtime.state import preserved_state
from somnotorch.training.callbacks import ProgressLines

# Advice that does not apply: nights are validated in the main process, and metrics are summed here.
_NOISE = "num_workers|sync_dist|logging interval|LeafSpec|is not empty|in eval mode|no logger|srun"
_NOISE += "|broadcast_buffers"  # its successor is not in the oldest torch that we support
_FIXED = {
    "enable_checkpointing": (True, "a run needs its checkpoints"),
    "use_distributed_sampler": (False, "the loaders share their batches themselves"),
    "default_root_dir": (None, "the run's folder is output="),
}


def make_trainer(
    settings: Mapping[str, Any],
    callbacks: Sequence[pl.Callback] = (),
    loggers: Sequence[Logger] = (),
    folder: Path | None = None,
) -> pl.Trainer:
    """`callbacks` and `loggers` already hold those of ``trainer.callbacks`` and ``.logger``."""
    _quieten_lightning()
    for key, (value, reason) in _FIXED.items():
        require(settings.get(key, value) == value, f"trainer.{key}", f"cannot be set: {reason}.")
    torch.utils.deterministic.fill_uninitialized_memory = False  # type: ignore[attr-defined]
    fixed = {
        "callbacks": _with_progress(callbacks) if settings["enable_progress_bar"] else [*callbacks],
        "logger": list(loggers) or False,
        "plugins": _plugins(settings.get("plugins")),
        "enable_checkpointing": any(isinstance(callback, Checkpoint) for callback in callbacks),
        "use_distributed_sampler": False,
        # Under SLURM, Lightning resumes from any hpc_ckpt_*.ckpt that lies in this folder.
        "default_root_dir": folder,
    }
    arguments: dict[str, Any] = {"num_sanity_val_steps": 0, "enable_model_summary": False} | fixed
    for key in settings.keys() - fixed.keys():
        arguments[key] = instantiate(settings[key], f"trainer.{key}")
    try:
        trainer = construct(pl.Trainer, arguments, "trainer")
        if settings["strategy"] in ("auto", "ddp") and isinstance(trainer.strategy, DDPStrategy):
            # One process may work for hours while others wait; the watchdog ends a wait in vain.
            patient = DDPStrategy(broadcast_buffers=False, timeout=timedelta(days=1))
            trainer = construct(pl.Trainer, arguments | {"strategy": patient}, "trainer")
    except MisconfigurationException as error:
        raise ConfigError("trainer", f"{error}{slurm.advice()}") from error
    return trainer


def _quieten_lightning() -> None:
    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    logging.getLogger("pytorch_lightning.profilers").setLevel(logging.INFO)  # their report
    warnings.filterwarnings("ignore", f"(?s).*({_NOISE})")


def _with_progress(callbacks: Sequence[pl.Callback]) -> list[pl.Callback]:
    if any(isinstance(callback, ProgressBar) for callback in callbacks):
        return list(callbacks)
    return [*callbacks, TQDMProgressBar(refresh_rate=10) if is_watched() else ProgressLines()]


def _plugins(settings: Any) -> list[Any]:
    key = "trainer.plugins"
    plugins = [instantiate(one, key) for one in listed(settings, key)]
    has_checkpoint_io = any(isinstance(plugin, CheckpointIO) for plugin in plugins)
    require(not has_checkpoint_io, key, "cannot have a CheckpointIO: a run writes its own.")
    if not any(isinstance(plugin, ClusterEnvironment) for plugin in plugins):
        plugins += slurm.environment()
    return [_CheckedIO(), *plugins]


def in_full_precision(settings: Mapping[str, Any], device: torch.device) -> dict[str, Any]:
    """Settings for work that must not depend on training's precision, on a float64 `device`."""
    key = "trainer.plugins"
    plugins = [
        plugin
        for plugin in listed(settings.get("plugins"), key)
        if not isinstance(instantiate(plugin, key), Precision)
    ]
    on_cpu = {"accelerator": "cpu"} if device.type == "cpu" else {}
    return {**settings, "precision": "32-true", "plugins": plugins, **on_cpu}


@contextlib.contextmanager
def reporting_faults() -> Iterator[None]:
    """Around a call of the Trainer: turn its ways of stopping into those of our commands."""
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SIGTERMException as error:  # which would exit with 0, as if the run were done
        raise SystemExit(128 + signal.SIGTERM) from error
    except MisconfigurationException as error:
        raise ConfigError("trainer or callbacks", str(error)) from error
    except SystemExit as error:
        if not isinstance(error.__context__, KeyboardInterrupt):
            raise
        # Lightning answers Ctrl-C by ignoring it from then on, and by ending the process.
        signal.signal(signal.SIGINT, on_interrupt)
        raise error.__context__ from None


def processes_to_start(settings: Mapping[str, Any]) -> int:
    """How many processes this machine needs; 0 if this one is alone, or was started with others."""
    if settings["devices"] == 1 and settings["num_nodes"] == 1:
        slurm.check_layout(1, 1)
        return 0
    with preserved_state():
        trainer = make_trainer(settings)
    slurm.check_layout(trainer.num_devices, settings["num_nodes"])
    environment = getattr(trainer.strategy, "cluster_environment", None)
    if environment is None or environment.creates_processes_externally:
        return 0
    return trainer.num_devices


def processes_per_node(settings: Mapping[str, Any]) -> int:
    """How many processes share this machine, once they have joined."""
    return max(1, distributed.world_size() // settings["num_nodes"])


@contextlib.contextmanager
def session() -> Iterator[None]:
    """Around a command's work: it keeps the caller's state, and a failure ends all processes."""
    try:
        with preserved_state():
            yield
    finally:
        stop(failed=True)  # after `distributed.leave`, there is no one left to tell


def join_processes(settings: Mapping[str, Any]) -> torch.device:
    """Join the run's other processes, if it has any. Returns this one's device."""
    trainer = make_trainer(settings)
    # On its first use of a GPU, Lightning reads the older TF32 setting, which can raise.
    with joining(trainer.num_devices * settings["num_nodes"]), ieee_float32():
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


class _CheckedIO(TorchCheckpointIO):
    """Writes atomically, and reads only our own checkpoints, after checking them."""

    def save_checkpoint(self, checkpoint_: dict, path: Any, storage_options: Any = None) -> None:
        checkpoint.write(Path(path), checkpoint_)

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return checkpoint.read(Path(path))
