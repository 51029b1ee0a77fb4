"""What every model is: a LightningModule that gives probabilities, validated on stitched nights."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor, nn

from somnotorch import distributed
from somnotorch.data.datamodule import NightsDataModule
from somnotorch.evaluation import tally
from somnotorch.evaluation.areas import GrossAreas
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
    """

    shape: tuple[int, ...]
    outputs: dict[str, int]
    layout: Layout
    names: list[str] | None = None

    @property
    def output(self) -> str:
        return next(iter(self.outputs))

    @property
    def classes(self) -> int:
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

    def __init__(self, interface: Interface) -> None:
        super().__init__()
        self.interface = interface
        self.areas = nn.ModuleDict(
            {o: GrossAreas() for o, n in interface.outputs.items() if n == 2}
        )
        self._confusions: dict[str, np.ndarray] = {}
        self._log_loss = np.zeros(2)
        #: The histograms of the latest validation, from all processes.
        self.histograms: dict[str, np.ndarray] = {}

    def probabilities(self, inputs: Tensor) -> dict[str, Tensor]:
        """Each output's probabilities ``(B, frames, classes)``."""
        raise NotImplementedError

    def explained(self, inputs: Tensor) -> dict[str, Tensor]:
        """`probabilities`, and where it can be had also ``OUTPUT without CHANNEL``."""
        return self.probabilities(inputs)

    def prepare(self, data: NightsDataModule) -> None:
        """Fit what is not learnt by gradient, on the training data."""

    def columns(self) -> list[int] | None:
        """The features that this model reads, if not all."""
        return None

    def notes(self) -> dict[str, Any]:
        """What fitting found, for the run folder."""
        return {}

    def on_validation_epoch_start(self) -> None:
        sizes = self.interface.outputs.items()
        self._confusions = {output: np.zeros((n, n), np.int64) for output, n in sizes if n > 2}
        self._log_loss = np.zeros(2)

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        pipeline = self.trainer.datamodule.pipeline  # type: ignore[attr-defined]
        for part in batch.parts:
            for outcome in part.outcomes(pipeline, self.probabilities, self.device):
                output, (values, counts) = outcome.estimate.target.output, outcome.rows()
                self._log_loss += -(counts * np.log(values + 1e-7)).sum(), counts.sum()
                if output in self.areas:
                    arguments = (x.to(self.device) for x in tally.as_weighted(values, counts))
                    self.areas[output].update(*arguments)  # type: ignore[operator]
                else:
                    self._confusions[output] += tally.tally(outcome)["confusion"]

    def on_validation_epoch_end(self) -> None:
        """Logs ``val/score``, which picks the best epoch: the mean of the outputs' figures."""
        counts = {o: {"confusion": sum(distributed.gather(c))} for o, c in self._confusions.items()}
        metric: Any
        for output, metric in self.areas.items():
            with metric.sync_context():
                self.histograms[output] = metric.counts.cpu().numpy().copy()
            counts[output] = {"histogram": self.histograms[output]}
            metric.reset()
        logged: dict[str, float] = {}
        scores = []
        for output, total in counts.items():
            figures = {k: v for k, v in tally.headline(total).items() if np.isfinite(v)}  # type: ignore[arg-type]
            logged |= {
                tally.key("val", output, k, self.interface.outputs): v for k, v in figures.items()
            }
            scores += [figures[name] for name in ("auprc", "kappa") if name in figures]
        loss, units = np.sum(distributed.gather(self._log_loss), axis=0)
        logged["val/loss"] = float(loss / max(units, 1))
        self.log_dict(logged, batch_size=1)
        score = float(np.mean(scores)) if scores else -logged["val/loss"]
        self.log("val/score", score, prog_bar=True, batch_size=1)
