"""The LightningModule of the methods that are fitted in one go."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from somnotorch.data.datamodule import SleepDataModule
from somnotorch.data.pipeline import fill_missing
from somnotorch.data.windows import Chunks
from somnotorch.devices import no_autocast
from somnotorch.errors import require
from somnotorch.models.base import Fitted, Interface, Model
from somnotorch.models.classical.forest import Forest
from somnotorch.models.classical.svm import Svm


class Reducer(Fitted):
    """Maps a window's many features to the few that a head takes."""

    def fit(self, data: SleepDataModule, device: torch.device) -> None:
        raise NotImplementedError

    def columns(self) -> list[int] | None:
        return None

    def notes(self) -> dict[str, Any]:
        return {}


class Classical(Model):
    """A forest or SVM `head`, behind an optional `reducer`, on at most `max_windows` windows."""

    learns_by_gradient = False

    def __init__(
        self,
        interface: Interface,
        *,
        head: Forest | Svm,
        reducer: Reducer | None = None,
        max_windows: int = 2_000_000,
    ) -> None:
        super().__init__(interface)
        dense = isinstance(interface.windows, Chunks)
        require(
            not dense, "windows", "must be Windows for a forest or an SVM, which give one label."
        )
        self.head, self.reducer, self.max_windows = head, reducer, max_windows

    def prepare(self, data: SleepDataModule) -> None:
        self.head.fit(*self.training_table(data), data.seed)

    def training_table(self, data: SleepDataModule) -> tuple[np.ndarray, np.ndarray]:
        """Fit the reducer, and return the reduced training windows with their labels."""
        if self.reducer is not None:
            self.reducer.fit(data, self.device)
        positions = data.windows.sample(self.max_windows, np.random.default_rng(data.seed))
        table = torch.cat(
            [self.reduce(x).cpu() for x in data.windows.stream(positions, self.device)]
        )
        return table.numpy(), data.windows.label[positions].astype(np.int64)

    def reduce(self, inputs: Tensor) -> Tensor:
        inputs = fill_missing(inputs).flatten(1).float()
        return inputs if self.reducer is None else self.reducer(inputs)

    def probabilities(self, inputs: Tensor) -> dict[str, Tensor]:
        with no_autocast(inputs.device):  # a flat signal's distances overflow half precision
            return {self.interface.output: self.head(self.reduce(inputs))[:, None]}

    def columns(self) -> list[int] | None:
        return None if self.reducer is None else self.reducer.columns()

    def notes(self) -> dict[str, Any]:
        return {} if self.reducer is None else self.reducer.notes()
