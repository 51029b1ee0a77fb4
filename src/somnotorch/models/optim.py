"""Optimisers and schedulers, from plain settings or from a function that makes one."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import pytorch_lightning as pl
import torch
from torch.optim import lr_scheduler

_SCHEDULES = ("constant", "cosine")


@dataclass(frozen=True, kw_only=True)
class Optimizer:
    """The settings of a network's optimiser and of its learning rate's schedule.

    `weight_decay` acts on weights, not on biases. The ``cosine`` schedule is `WarmupCosine`.
    """

    name: str = "adamw"
    lr: float = 1e-3
    momentum: float = 0.9
    weight_decay: float = 0.0
    schedule: str = "constant"

    def __post_init__(self) -> None:
        if self.name not in ("sgd", "adam", "adamw") or self.schedule not in _SCHEDULES:
            raise ValueError(f"name must be sgd, adam or adamw, and schedule one of {_SCHEDULES}")
        if not (self.lr > 0 and self.weight_decay >= 0 and 0 <= self.momentum < 1):
            raise ValueError(f"lr, weight_decay or momentum is out of range in {self}")

    def make(self, parameters: Iterable[torch.nn.Parameter]) -> torch.optim.Optimizer:
        trained = [parameter for parameter in parameters if parameter.requires_grad]
        groups = [
            {"params": [p for p in trained if p.ndim > 1], "weight_decay": self.weight_decay},
            {"params": [p for p in trained if p.ndim <= 1], "weight_decay": 0.0},
        ]
        if self.name == "sgd":
            return torch.optim.SGD(groups, self.lr, self.momentum)
        adam = torch.optim.Adam if self.name == "adam" else torch.optim.AdamW
        return adam(groups, self.lr, (self.momentum, 0.999), foreach=True)


class WarmupCosine(lr_scheduler.LRScheduler):
    """The learning rate rises linearly to `peak` for a tenth of the run, and falls as a cosine.

    It asks `trainer` how far the run has come, and so has no state of its own. That lets a run
    resume on its schedule from a checkpoint that has no scheduler, and with more epochs.
    """

    def __init__(self, optimizer: torch.optim.Optimizer, peak: float, trainer: pl.Trainer) -> None:
        self.peak = peak
        self.trainer = trainer
        super().__init__(optimizer)

    def get_lr(self) -> Any:
        # Counting the steps starts the loader, which must wait until a resumed run has its epoch.
        is_being_built = self.last_epoch == 0
        return [self.peak if is_being_built else self._rate()] * len(self.optimizer.param_groups)

    def _rate(self) -> float:
        progress = (self.trainer.global_step + 1) / (self.trainer.estimated_stepping_batches + 1)
        return self.peak * min(10 * progress, (1 + math.cos(math.pi * progress)) / 2)

    def start(self, peak: float) -> None:
        """Set the rate for the first step of a run, which may be resumed, or have a new `peak`."""
        self.peak = peak
        for group in self.optimizer.param_groups:
            group["lr"] = self._rate()

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        pass


#: Settings of `Optimizer`, or a function of the parameters such as ``partial(torch.optim.SGD)``.
OptimizerChoice = Mapping[str, Any] | Callable[..., torch.optim.Optimizer] | None


def scheduler_config(
    optimizer: torch.optim.Optimizer, make: Callable[..., Any], trainer: pl.Trainer
) -> dict[str, Any]:
    """Lightning's settings for the scheduler that `make` gives.

    Cycles advance with each batch, and the others with each epoch. One that waits for a plateau
    watches ``val/loss``, or with ``mode="max"`` ``val/score``.
    """
    is_one_cycle = getattr(make, "func", make) is lr_scheduler.OneCycleLR
    has_length = {"total_steps", "epochs"} & set(getattr(make, "keywords", {}))
    if is_one_cycle and not has_length:
        scheduler = make(optimizer, total_steps=int(trainer.estimated_stepping_batches))
    else:
        scheduler = make(optimizer)
    by_batch = isinstance(scheduler, lr_scheduler.OneCycleLR | lr_scheduler.CyclicLR)
    config = {"scheduler": scheduler, "interval": "step" if by_batch else "epoch"}
    if isinstance(scheduler, lr_scheduler.ReduceLROnPlateau):
        config["monitor"] = "val/loss" if scheduler.mode == "min" else "val/score"
        config["strict"] = False  # an epoch may go without validation
    return config
