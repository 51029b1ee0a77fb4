"""The LightningModule of the methods that are fitted in one go."""

import logging
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from somnotorch.data.datamodule import SleepDataModule
from somnotorch.data.datasets import Batch
from somnotorch.data.task import Interface
from somnotorch.data.window_reader import fill_missing
from somnotorch.data.windows import Chunks
from somnotorch.errors import require
from somnotorch.models.base import Model
from somnotorch.models.classical.forest import Forest
from somnotorch.models.classical.svm import Svm
from somnotorch.models.fitted import Fitted
from somnotorch.runtime.devices import no_autocast

log = logging.getLogger("somnotorch")

#: The most values that a head is fitted to, which is 4 GB. Only images and raw windows reach it.
_TABLE_VALUES = 2**30
_MAX_IMPORTANCES = 200


class Reducer(Fitted):
    """Maps a window's many features to the few that a head takes."""

    def fit(self, data: SleepDataModule, device: torch.device) -> None:
        raise NotImplementedError

    def columns(self) -> list[int] | None:
        return None

    def notes(self) -> dict[str, Any]:
        return {}


class _Placeholder(nn.Module):
    """One parameter that no checkpoint holds. Lightning's loop and DDP both need a parameter."""

    def __init__(self) -> None:
        super().__init__()
        self.value = nn.Parameter(torch.zeros(()))

    def _save_to_state_dict(self, *args: Any) -> None:
        pass

    def _load_from_state_dict(self, *args: Any) -> None:
        pass


class Classical(Model):
    """A forest or an SVM, which ``Trainer.fit`` fits in one go and then validates once.

    Parameters
    ----------
    interface : Interface
        ``data.interface`` of a `SleepDataModule`. A run hands it in.
    head : Forest or Svm
    reducer : Reducer, optional
        Is fitted first, and maps a window's features to the few that the head takes.
    max_windows : int
        The most training windows that the head is fitted to.
    """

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
        cause = "must be Windows for a forest or an SVM, which give one label."
        require(not isinstance(interface.windows, Chunks), "windows", cause)
        self.head = head
        self.reducer = reducer
        self.max_windows = max_windows
        self._placeholder = _Placeholder()

    def setup(self, stage: str) -> None:
        precision = self.trainer.precision
        cause = f"is {precision}, which would round a forest's or an SVM's values. Use 32-true."
        require(precision not in ("16-true", "bf16-true"), "trainer.precision", cause)
        if stage == "fit":
            self._has_state = False  # nothing here can be fine-tuned, so each fit starts afresh
        super().setup(stage)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD(self._placeholder.parameters(), lr=0.0)

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        """All was fitted in `setup`. One idle step lets Lightning validate, save and stop."""
        self.trainer.should_stop = True
        return 0 * self._placeholder.value

    def prepare(self, data: SleepDataModule) -> None:
        with no_autocast(self.device):
            self.head.fit(*self.training_table(data), data.seed)

    def training_table(self, data: SleepDataModule) -> tuple[np.ndarray, np.ndarray]:
        """Fit the reducer, and return the reduced training windows with their labels."""
        if self.reducer is not None:
            self.reducer.fit(data, self.device)
        width = self.reduce(data.windows.table(np.array([0]), self.device)).shape[1]
        limit = min(self.max_windows, _TABLE_VALUES // width)
        if limit < min(self.max_windows, len(data.windows.label)):
            log.info(
                "With %d features, the head is fitted to a sample of %d windows.", width, limit
            )
        positions = data.windows.sample(limit, np.random.default_rng(data.seed))
        batches = data.windows.stream(positions, self.device)
        table = torch.cat([self.reduce(inputs).cpu() for inputs in batches])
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
        notes = {} if self.reducer is None else self.reducer.notes()
        importances = getattr(self.head, "importances", None)
        if importances is None:
            return notes
        names = self.interface.names if self.reducer is None else None
        names = names or [feature["name"] for feature in notes.get("selected", ())]
        ranked = np.argsort(-importances, kind="stable")[:_MAX_IMPORTANCES]
        named = {names[i] if names else f"feature {i}": float(importances[i]) for i in ranked}
        return notes | {"importances": named}
