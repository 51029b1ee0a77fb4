"""Models that learn by gradient."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from somnotorch import distributed
from somnotorch.data.datamodule import SleepDataModule
from somnotorch.data.loading import Batch
from somnotorch.data.pipeline import fill_missing
from somnotorch.data.windows import Chunks
from somnotorch.errors import ConfigError, construct, require
from somnotorch.models.base import Interface, Model
from somnotorch.models.losses import pooled
from somnotorch.models.optimizer import Optimizer, OptimizerChoice, scheduled
from somnotorch.models.standardise import Standardise

Loss = Callable[[Tensor, Tensor], Tensor]


def check_shape(scores: object, wanted: tuple[int, ...], meaning: str, inputs: Tensor) -> None:
    """Refuse what a user's network gave, unless it has the shape that is `wanted`."""
    found = tuple(scores.shape) if isinstance(scores, Tensor) else f"a {type(scores).__name__}"
    if found != wanted:
        cause = f"maps inputs {tuple(inputs.shape)} to {found}, but must give logits {wanted}"
        raise ConfigError("model.network", f"{cause}, which is {meaning}.")


class GradientModel(Model):
    """Subclasses give `logits`. Each output's loss counts only its scored frames.

    `loss` takes their scores ``(N, classes)`` and labels ``(N,)``; the default is cross-entropy.
    `scheduler` makes a learning-rate scheduler of the optimiser.
    """

    #: With it, every epoch draws the same dropout and augmentation, also in a resumed run.
    seed: int | None = None

    def __init__(
        self,
        interface: Interface,
        optimizer: OptimizerChoice = None,
        loss_weights: Mapping[str, float] | None = None,
        *,
        loss: Loss | None = None,
        scheduler: Callable[..., Any] | None = None,
    ) -> None:
        super().__init__(interface)
        for name, value in {"loss": loss, "scheduler": scheduler}.items():
            require(
                value is None or callable(value),
                f"model.{name}",
                "must be callable. Give it a _target_.",
            )
        self.optimizer: Any = optimizer
        if optimizer is None or isinstance(optimizer, Mapping):
            self.optimizer = construct(Optimizer, optimizer or {}, "model.optimizer")
        else:
            require(callable(optimizer), "model.optimizer", "must make one: add _partial_: true.")
        self._is_cosine = getattr(self.optimizer, "schedule", None) == "cosine"
        cause = "cannot run beside a cosine schedule. Set model.optimizer.schedule=constant."
        require(not (scheduler and self._is_cosine), "model.scheduler", cause)
        learns = isinstance(loss, nn.Module) and list(loss.parameters())
        require(not learns, "model.loss", "must have no parameters. Put them in the network.")
        self.loss_weights = dict(loss_weights or {})
        # In a tuple, a loss's class weights stay out of the checkpoint, which predicts without it.
        self._recipe = (loss, scheduler)

    def logits(self, inputs: Tensor) -> dict[str, Tensor]:
        """Each output's scores ``(B, frames, classes)``."""
        raise NotImplementedError

    def probabilities(self, inputs: Tensor) -> dict[str, Tensor]:
        return {
            output: scores.float().softmax(-1) for output, scores in self.logits(inputs).items()
        }

    def penalty(self, batch_size: int) -> Tensor | float:
        return 0.0

    def batch_logits(self, batch: Batch) -> dict[str, Tensor]:
        return self.logits(self.inputs_of(batch))

    def loss(self, inputs: Tensor, labels: Mapping[str, Tensor]) -> Tensor:
        return self.batch_loss({"inputs": inputs, "labels": labels})

    def batch_loss(self, batch: Batch) -> Tensor:
        total = batch["inputs"].new_zeros((), dtype=torch.float32) + self.penalty(
            len(batch["inputs"])
        )
        for output, scores in self.batch_logits(batch).items():
            labels = batch["labels"][output]
            weights = torch.ones_like(labels)
            if "resolution" in batch and scores.shape[-1] == 2 and output != "drowsiness":
                scores, labels, weights = pooled(
                    scores, labels, batch["onset"], batch["resolution"]
                )
            own = self._mean_loss(scores.flatten(0, 1).float(), labels.flatten(), weights.flatten())
            total = total + self.loss_weights.get(output, 1.0) * own
        return total

    def _mean_loss(self, scores: Tensor, labels: Tensor, weights: Tensor) -> Tensor:
        scored = labels >= 0
        if (loss := self._recipe[0]) is None:
            each = cross_entropy(scores, labels, ignore_index=-1, reduction="none")
            return (each * weights).sum() / (scored * weights).sum().clamp_min(1)
        if not scored.any():
            return 0 * scores.sum()  # every process must give every weight a gradient
        loss = loss.to(scores.device) if isinstance(loss, nn.Module) else loss
        return loss(scores[scored], labels[scored]).mean()

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        if isinstance(self.optimizer, Optimizer) and self._recipe[1] is None:
            steps = self.trainer.estimated_stepping_batches if self._is_cosine else 0
            for group in self.trainer.optimizers[0].param_groups:
                group["lr"] = self.optimizer.rate(self.global_step, steps)
        # A subclass may have a loss of its own.
        is_own = type(self).loss is not GradientModel.loss
        loss = (
            self.loss(self.inputs_of(batch), batch["labels"]) if is_own else self.batch_loss(batch)
        )
        size = len(batch["inputs"])
        self.log("train/loss", loss, prog_bar=True, on_epoch=True, batch_size=size, sync_dist=True)
        return loss

    def on_train_epoch_start(self) -> None:
        if self.seed is not None:
            entropy = [self.seed, self.current_epoch, distributed.rank()]
            torch.manual_seed(int(np.random.SeedSequence(entropy).generate_state(1)[0]))

    def configure_optimizers(self) -> Any:
        make = self.optimizer.make if isinstance(self.optimizer, Optimizer) else self.optimizer
        try:
            optimizer = make(self.parameters())
            if (scheduler := self._recipe[1]) is None:
                return optimizer
            steps = int(self.trainer.estimated_stepping_batches)
            return {"optimizer": optimizer, "lr_scheduler": scheduled(optimizer, scheduler, steps)}
        except (TypeError, ValueError) as error:
            raise ConfigError("model.optimizer or model.scheduler", f"{error}.") from error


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
        optimizer: OptimizerChoice = None,
        standardise: bool = False,
        l2: float = 0.0,
        loss: Loss | None = None,
        scheduler: Callable[..., Any] | None = None,
    ) -> None:
        super().__init__(interface, optimizer, loss=loss, scheduler=scheduler)
        require(l2 >= 0, "model.l2", "must not be negative.")
        cause = "must be Windows for a WindowClassifier. For Chunks, use a SequenceClassifier."
        require(not isinstance(interface.windows, Chunks), "windows", cause)
        self.network, self.l2 = network, l2
        self.scaler = Standardise(interface.shape) if standardise else None

    def prepare(self, data: SleepDataModule) -> None:
        if self.scaler is not None:
            positions = data.windows.sample(200_000, np.random.default_rng(data.seed))
            self.scaler.fit(map(fill_missing, data.windows.stream(positions, self.device)))

    def inputs_of(self, batch: Batch) -> Tensor:
        return batch["inputs"]

    def logits(self, inputs: Tensor) -> dict[str, Tensor]:
        inputs = fill_missing(inputs).float()
        scores = self.network(inputs if self.scaler is None else self.scaler(inputs))
        check_shape(scores, (inputs.shape[0], self.interface.classes), "(batch, classes)", inputs)
        return {self.interface.output: scores[:, None]}

    def penalty(self, batch_size: int) -> Tensor | float:
        if not self.l2:
            return 0.0
        squares = sum(p.square().sum() for p in self.network.parameters() if p.ndim > 1)
        return self.l2 / (2 * batch_size * distributed.world_size()) * squares
