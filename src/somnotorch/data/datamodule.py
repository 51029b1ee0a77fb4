"""The Lightning DataModule of one fold."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader

from somnotorch import distributed
from somnotorch.data.loading import BALANCES, EpochSampler, WindowSet
from somnotorch.data.pipeline import Pipeline
from somnotorch.data.prepared import Portion
from somnotorch.data.splits import Fold
from somnotorch.errors import require, suggest


@dataclass(frozen=True, kw_only=True)
class Loader:
    """The settings of the training loader; ``conf/config.yaml`` explains each."""

    batch_size: int
    batch_seconds: float
    balance: str
    epoch_size: int | None
    least_batches: int
    workers: int

    def __post_init__(self) -> None:
        require(
            self.balance in BALANCES,
            "loader.balance",
            f"is unknown. {suggest(self.balance, BALANCES)}",
        )
        require(self.batch_size >= 1, "loader.batch_size", "must be at least 1.")
        whole = isinstance(self.least_batches, int) and self.least_batches >= 0
        require(whole, "loader.least_batches", "must be a whole number, 0 or more.")
        require(self.workers >= 0, "loader.workers", "must not be negative.")


class NightsDataModule(pl.LightningDataModule):
    """Trains on batches of windows from all nights, and validates a night at a time."""

    def __init__(self, pipeline: Pipeline, fold: Fold, loader: Loader, seed: int) -> None:
        super().__init__()
        self.pipeline, self.fold, self.loader, self.seed = pipeline, fold, loader, seed
        self.windows = WindowSet(fold["train"], pipeline)

    def train_dataloader(self) -> DataLoader:
        settings = self.loader
        grids = [night.inputs.grid for night in self.windows.nights]
        seconds = np.median([grid.ends[0] - grid.starts[0] for grid in grids])
        sampler = EpochSampler(
            self.windows.label,
            balance=settings.balance,
            batch_size=max(settings.batch_size, round(settings.batch_seconds / seconds)),
            epoch_size=settings.epoch_size,
            seed=self.seed,
            least_batches=settings.least_batches,
        )
        return DataLoader(
            self.windows,
            batch_size=None,
            sampler=sampler,
            num_workers=settings.workers,
            pin_memory=torch.cuda.is_available(),
            generator=torch.Generator(),  # or starting the loader would draw from dropout's
        )

    def val_dataloader(self) -> DataLoader:
        """Lists of one part. A process that runs out gets empty ones, and keeps step."""
        parts = self.fold["val"]
        steps = -(-len(parts) // distributed.world_size())
        own: list[list[Portion]] = [[part] for part in distributed.share(parts)]
        items: Any = own + [[]] * (steps - len(own))
        return DataLoader(items, batch_size=None, collate_fn=_Portions, generator=torch.Generator())

    def on_after_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        if isinstance(batch, dict) and batch["is_raw"]:
            return batch | {"inputs": self.pipeline.transform(batch["inputs"]), "is_raw": False}
        return batch


class _Portions:
    """Hides parts from Lightning, which would look through them for tensors to move."""

    def __init__(self, parts: list[Portion]) -> None:
        self.parts = parts
