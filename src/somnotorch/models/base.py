"""What every model is: a LightningModule that gives probabilities, validated on stitched nights."""

import contextlib
import pickle
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor, nn

from somnotorch.data.datamodule import SleepDataModule
from somnotorch.data.loading import Batch
from somnotorch.data.windows import Chunks, Windows
from somnotorch.errors import CheckpointError
from somnotorch.models.stitcher import Stitcher
from somnotorch.steps.base import Layout


@dataclass(frozen=True)
class Interface:
    """What a model takes and gives. A part that has an ``interface`` parameter is handed this.

    Attributes
    ----------
    shape : tuple of int
        Of one window's input.
    outputs : dict
        The number of classes of each output.
    layout : Layout
        The rows that the night steps give.
    names : list of str or None
        Of the features, if they have names.
    windows : Windows or Chunks or None
    rates : dict
        The Hz of the kinds of channel that have their own. If any has, a window has a column a
        second, and each of the layout's rows takes as many rows as it has samples in a second.
    has_features : bool
        Whether an input is what the features make of a window, and not its samples.
    """

    shape: tuple[int, ...]
    outputs: dict[str, int]
    layout: Layout
    names: list[str] | None = None
    windows: Windows | Chunks | None = None
    rates: dict[str, int] = field(default_factory=dict)
    has_features: bool = False

    @property
    def channels(self) -> int:
        """The length of an input's first axis."""
        return self.shape[0]

    @property
    def output(self) -> str:
        """The first output's name."""
        return next(iter(self.outputs))

    @property
    def classes(self) -> int:
        """The first output's number of classes."""
        return self.outputs[self.output]


class Fitted(nn.Module):
    """A module whose buffers get their shapes when it is fitted or loaded."""

    def declare(self, *names: str, dtype: torch.dtype = torch.float32) -> None:
        for name in names:
            self.register_buffer(name, torch.empty(0, dtype=dtype))

    def keep(self, **arrays: Any) -> None:
        """Set declared buffers, in their own type and on their own device."""
        for name, array in arrays.items():
            setattr(self, name, torch.as_tensor(array).to(getattr(self, name), copy=True))

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        self.keep(**{n: state_dict[prefix + n] for n in self._buffers if prefix + n in state_dict})
        super()._load_from_state_dict(state_dict, prefix, *args)


class Model(pl.LightningModule):
    """Subclasses give `probabilities`, and learn in `prepare` or by training steps."""

    #: Whether Lightning's training loop runs after `prepare`.
    learns_by_gradient = True

    #: The seconds of which a chunk's length must be a multiple.
    align = 1

    def __init__(self, interface: Interface) -> None:
        super().__init__()
        self.interface = interface
        self._stitcher = Stitcher()
        #: The histograms of the latest validation, from all processes.
        self.histograms: dict[str, np.ndarray] = {}

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *args: Any, **kwargs: Any) -> Any:
        """Lightning's own, for Lightning's checkpoints. A run's are opened by `somnotorch.load`."""
        if isinstance(checkpoint_path, str | PathLike) and Path(checkpoint_path).is_file():
            with contextlib.suppress(pickle.UnpicklingError, RuntimeError):
                if "somnotorch" in torch.load(checkpoint_path, "meta", weights_only=True):
                    cause = "holds a whole pipeline. Open it with somnotorch.load(PATH)"
                    raise CheckpointError(
                        checkpoint_path, f"{cause}, whose .models are the modules."
                    )
        return super().load_from_checkpoint(checkpoint_path, *args, **kwargs)

    @property
    def seamless(self) -> bool:
        """Whether longer chunks with the same context give the same result."""
        return False

    def shared(self, inputs: Tensor) -> Any:
        """What `probabilities` also takes, after the work that is the same for a whole ensemble."""
        return inputs

    def probabilities(self, inputs: Tensor) -> dict[str, Tensor]:
        """Each output's probabilities ``(B, frames, classes)``."""
        raise NotImplementedError

    def explained(self, inputs: Tensor) -> dict[str, Tensor]:
        """`probabilities`, and where it can be had also ``OUTPUT without CHANNEL``."""
        return self.probabilities(inputs)

    def check(self) -> None:
        """Refuse settings with which training would go wrong. A run calls this before it starts."""

    def prepare(self, data: SleepDataModule) -> None:
        """Fit what is not learnt by gradient, on the training data."""

    def columns(self) -> list[int] | None:
        """The features that this model reads, if not all."""
        return None

    def notes(self) -> dict[str, Any]:
        """What fitting found, for the run folder."""
        return {}

    def inputs_of(self, batch: Batch) -> Tensor:
        """A batch's inputs as `probabilities` takes them, with NaN for the missing samples."""
        inputs = batch["inputs"]
        # Not masked_fill, which would reorder folded rows in memory, and take far longer.
        return torch.where(batch["missing"], torch.nan, inputs) if "missing" in batch else inputs

    def batch_probabilities(self, batch: Batch) -> dict[str, Tensor]:
        """`probabilities` of a batch of `SleepDataModule`."""
        return self.probabilities(self.inputs_of(batch))

    def predict_step(self, batch: Batch, batch_idx: int) -> dict[str, Tensor]:
        return self.batch_probabilities(batch)

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        if batch["piece"] is not None:
            self._stitcher.add(batch["piece"], self.batch_probabilities(batch))

    def test_step(self, batch: Batch, batch_idx: int) -> None:
        self.validation_step(batch, batch_idx)

    def on_validation_epoch_end(self) -> None:
        """Logs ``val/score``, which picks the best epoch: the mean of the outputs' figures."""
        self._log_figures("val")

    def on_test_epoch_end(self) -> None:
        self._log_figures("test")

    def _log_figures(self, role: str) -> None:
        stitcher, self._stitcher = self._stitcher, Stitcher()
        figures, self.histograms = stitcher.figures(role)
        self.log(f"{role}/score", figures.pop(f"{role}/score"), prog_bar=True, batch_size=1)
        self.log_dict(figures, batch_size=1)
