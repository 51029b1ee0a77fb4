"""What a run does about Lightning's own tools: weight averaging, tuning and ``torch.compile``."""

import contextlib
import copy
import logging
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import (
    LearningRateFinder,
    StochasticWeightAveraging,
    WeightAveraging,
)

from somnotorch.models.classifier import GradientModel
from somnotorch.runtime.errors import ConfigError, construct, require, warn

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
        needs_one = isinstance(callback, Averaging | LearningRateFinder)
        require(not needs_one, type(callback).__name__, cause)


def without_finder(callbacks: Sequence[pl.Callback]) -> list[pl.Callback]:
    """For a resumed run, which has its learning rate. A search would discard what it resumes."""
    return [c for c in callbacks if not isinstance(c, LearningRateFinder)]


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
