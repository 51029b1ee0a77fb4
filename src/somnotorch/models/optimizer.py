"""Optimisers, from plain settings or from a function that makes one."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch.optim import lr_scheduler

_SCHEDULES = ("constant", "cosine")


@dataclass(frozen=True, kw_only=True)
class Optimizer:
    """`weight_decay` acts on weights, not on biases. ``cosine`` warms up for a tenth of the run."""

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

    def rate(self, step: int, steps: float) -> float:
        """The learning rate at a step. It has no state, so a resumed run needs none."""
        if self.schedule == "constant":
            return self.lr
        progress = (step + 1) / (steps + 1)
        return self.lr * min(10 * progress, (1 + math.cos(math.pi * progress)) / 2)


#: Settings of `Optimizer`, or a function of the parameters such as ``partial(torch.optim.SGD)``.
OptimizerChoice = Mapping[str, Any] | Callable[..., torch.optim.Optimizer] | None


def scheduled(
    optimizer: torch.optim.Optimizer, make: Callable[..., Any], steps: int
) -> dict[str, Any]:
    """Lightning's settings for the scheduler that `make` gives.

    Cycles advance with each batch, and the others with each epoch. One that waits for a plateau
    watches ``val/loss``, or with ``mode="max"`` ``val/score``.
    """
    kind, given = getattr(make, "func", make), getattr(make, "keywords", {})
    open_ended = kind is lr_scheduler.OneCycleLR and not {"total_steps", "epochs"} & set(given)
    scheduler = make(optimizer, **({"total_steps": steps} if open_ended else {}))
    by_batch = isinstance(scheduler, lr_scheduler.OneCycleLR | lr_scheduler.CyclicLR)
    settings = {"scheduler": scheduler, "interval": "step" if by_batch else "epoch"}
    if isinstance(scheduler, lr_scheduler.ReduceLROnPlateau):
        # Not strict, because an epoch may go without validation.
        settings |= {
            "monitor": "val/loss" if scheduler.mode == "min" else "val/score",
            "strict": False,
        }
    return settings
