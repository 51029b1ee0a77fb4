"""Models that learn by gradient."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from somnotorch import distributed
from somnotorch.data.datamodule import NightsDataModule
from somnotorch.models.base import Interface, Model
from somnotorch.models.optimizer import Optimizer
from somnotorch.models.standardise import Standardise


class GradientModel(Model):
    """Subclasses give `logits`. Each output's cross-entropy counts only its scored frames."""

    def __init__(
        self,
        interface: Interface,
        optimizer: Mapping[str, Any],
        loss_weights: Mapping[str, float] | None = None,
    ) -> None:
        super().__init__(interface)
        self.optimizer = Optimizer(**optimizer)
        self.loss_weights = dict(loss_weights or {})

    def logits(self, inputs: Tensor) -> dict[str, Tensor]:
        """Each output's scores ``(B, frames, classes)``."""
        raise NotImplementedError

    def probabilities(self, inputs: Tensor) -> dict[str, Tensor]:
        return {
            output: scores.float().softmax(-1) for output, scores in self.logits(inputs).items()
        }

    def penalty(self, batch_size: int) -> Tensor | float:
        return 0.0

    def loss(self, inputs: Tensor, labels: Mapping[str, Tensor]) -> Tensor:
        total = inputs.new_zeros((), dtype=torch.float32) + self.penalty(len(inputs))
        for output, scores in self.logits(inputs).items():
            truth = labels[output].flatten()
            summed = cross_entropy(
                scores.flatten(0, 1).float(), truth, ignore_index=-1, reduction="sum"
            )
            total = total + self.loss_weights.get(output, 1.0) * summed / (
                truth >= 0
            ).sum().clamp_min(1)
        return total

    def training_step(self, batch: dict[str, Any], batch_idx: int) -> Tensor:
        rate = self.optimizer.rate(self.global_step, self.trainer.estimated_stepping_batches)
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = rate
        loss = self.loss(batch["inputs"], batch["labels"])
        size = len(batch["inputs"])
        self.log("train/loss", loss, prog_bar=True, on_epoch=True, batch_size=size, sync_dist=True)
        return loss

    def on_train_epoch_start(self) -> None:
        # A resumed run then draws the same dropout and augmentation as one that never stopped.
        entropy = [self.trainer.datamodule.seed, self.current_epoch, distributed.rank()]  # type: ignore[attr-defined]
        torch.manual_seed(int(np.random.SeedSequence(entropy).generate_state(1)[0]))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.optimizer.make(self.parameters())


class WindowClassifier(GradientModel):
    """A `network` that maps a window's features to one score a class.

    Parameters
    ----------
    standardise : bool
        Give each input value zero mean and unit variance over the training windows.
    l2 : float
        λ of the penalty λ/(2m) Σw² on the weights, where m is the batch size.
    """

    def __init__(
        self,
        interface: Interface,
        *,
        network: nn.Module,
        optimizer: Mapping[str, Any],
        standardise: bool = False,
        l2: float = 0.0,
    ) -> None:
        super().__init__(interface, optimizer)
        self.network, self.l2 = network, l2
        self.scaler = Standardise(interface.shape) if standardise else None

    def prepare(self, data: NightsDataModule) -> None:
        if self.scaler is not None:
            positions = data.windows.sample(200_000, np.random.default_rng(data.seed))
            self.scaler.fit(data.windows.stream(positions, self.device))

    def logits(self, inputs: Tensor) -> dict[str, Tensor]:
        inputs = inputs.float() if self.scaler is None else self.scaler(inputs)
        return {self.interface.output: self.network(inputs)[:, None]}

    def penalty(self, batch_size: int) -> Tensor | float:
        if not self.l2:
            return 0.0
        squares = sum(p.square().sum() for p in self.network.parameters() if p.ndim > 1)
        return self.l2 / (2 * batch_size * distributed.world_size()) * squares
