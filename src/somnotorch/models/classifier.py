"""Models that learn by gradient."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from somnotorch.data.batch import Batch
from somnotorch.data.datamodule import SleepDataModule
from somnotorch.data.interface import Interface
from somnotorch.data.missing import fill_missing
from somnotorch.data.windows import Chunks
from somnotorch.models.base import Model
from somnotorch.models.heads import last_layers_input
from somnotorch.models.losses import FrameLoss, Labels, Loss, frames_of
from somnotorch.models.optimizer import Optimizer, OptimizerChoice, WarmupCosine, scheduler_config
from somnotorch.models.standardise import Standardise
from somnotorch.runtime import distributed
from somnotorch.runtime.errors import ConfigError, construct, require

#: The most training windows that a scaler is fitted to.
_SCALER_WINDOWS = 200_000


def check_shape(logits: object, wanted: tuple[int, ...], meaning: str, inputs: Tensor) -> None:
    """Refuse what a user's network gave, unless it has the shape that is `wanted`."""
    found = tuple(logits.shape) if isinstance(logits, Tensor) else f"a {type(logits).__name__}"
    if found != wanted:
        cause = f"maps inputs {tuple(inputs.shape)} to {found}, but must give logits {wanted}"
        raise ConfigError("model.network", f"{cause}, which is {meaning}.")


class GradientModel(Model):
    """Subclasses give `logits`. Each output's loss counts only its scored frames.

    `loss` takes their logits ``(N, classes)`` and labels ``(N,)``; the default is cross-entropy.
    `scheduler` makes a learning-rate scheduler of the optimiser.
    """

    #: If set, it replaces the optimiser's learning rate. Lightning's learning-rate finder sets it.
    lr: float | None = None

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
            is_usable = value is None or callable(value)
            require(is_usable, f"model.{name}", "must be callable. Give it a _target_.")
        learns = isinstance(loss, nn.Module) and list(loss.parameters())
        require(not learns, "model.loss", "must have no parameters. Put them in the network.")
        self.optimizer: Any = optimizer
        if optimizer is None or isinstance(optimizer, Mapping):
            self.optimizer = construct(Optimizer, optimizer or {}, "model.optimizer")
        else:
            require(callable(optimizer), "model.optimizer", "must make one: add _partial_: true.")
        self._is_cosine = getattr(self.optimizer, "schedule", None) == "cosine"
        cause = "cannot run beside a cosine schedule. Set model.optimizer.schedule=constant."
        require(not (scheduler and self._is_cosine), "model.scheduler", cause)
        self._make_scheduler = scheduler
        self._frame_loss = FrameLoss(loss)
        self.loss_weights = dict(loss_weights or {})

    def logits(self, inputs: Tensor) -> dict[str, Tensor]:
        """Each output's logits ``(B, frames, classes)``."""
        raise NotImplementedError

    def logits_for(self, inputs: Tensor, labels: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """`logits`, where a model without an interface can tell their shape by the labels."""
        return self.logits(inputs)

    def batch_logits(self, batch: Batch) -> dict[str, Tensor]:
        return self.logits_for(self.inputs_of(batch), batch["labels"])

    def probabilities(self, inputs: Tensor) -> dict[str, Tensor]:
        return softmax(self.logits(inputs))

    def embed(self, inputs: Tensor) -> Tensor:
        hidden = last_layers_input(self, lambda: self.logits(inputs))
        if isinstance(self.interface.windows, Chunks):
            return hidden.reshape(len(inputs), -1, hidden.shape[-1])
        return hidden.reshape(len(inputs), 1, -1)

    def penalty(self, batch_size: int) -> Tensor | float:
        """What is added to the loss, such as a penalty on the weights."""
        return 0.0

    def loss(self, inputs: Tensor, labels: Mapping[str, Tensor]) -> Tensor:
        """The penalty plus each output's weighted loss. A subclass may replace it."""
        total = inputs.new_zeros((), dtype=torch.float32) + self.penalty(len(inputs))
        for output, logits in self.logits_for(inputs, labels).items():
            own = self._frame_loss(frames_of(output, logits, labels))
            total = total + self.loss_weights.get(output, 1.0) * own
        return total

    def batch_loss(self, batch: Batch) -> Tensor:
        return self.loss(self.inputs_of(batch), Labels(batch))

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        loss = self.batch_loss(batch)
        size = len(batch["inputs"])
        self.log("train/loss", loss, prog_bar=True, on_epoch=True, batch_size=size, sync_dist=True)
        return loss

    def configure_optimizers(self) -> Any:
        make = self.optimizer.make if isinstance(self.optimizer, Optimizer) else self.optimizer
        try:
            optimizer = make(self.parameters())
            if self.lr is not None:
                for group in optimizer.param_groups:
                    group["lr"] = self.lr
            if self._is_cosine:
                cosine = WarmupCosine(optimizer, self.optimizer.lr, self.trainer)
                scheduler = {"scheduler": cosine, "interval": "step"}
            elif self._make_scheduler is not None:
                scheduler = scheduler_config(optimizer, self._make_scheduler, self.trainer)
            else:
                return optimizer
        except (TypeError, ValueError) as error:
            raise ConfigError("model.optimizer or model.scheduler", f"{error}.") from error
        return {"optimizer": optimizer, "lr_scheduler": scheduler}

    def on_train_start(self) -> None:
        for config in self.trainer.lr_scheduler_configs:
            if isinstance(config.scheduler, WarmupCosine):
                config.scheduler.start(self.optimizer.lr if self.lr is None else self.lr)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self.lr is not None:
            checkpoint["lr"] = float(self.lr)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.lr = checkpoint.get("lr", self.lr)


def softmax(logits: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Each output's probabilities, in full precision."""
    return {output: values.float().softmax(-1) for output, values in logits.items()}


class WindowClassifier(GradientModel):
    """A `network` that maps a window's features to one logit for each class.

    Parameters
    ----------
    interface : Interface
        ``data.interface`` of a `SleepDataModule`. A run hands it in.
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
        self.network = network
        self.l2 = l2
        self.scaler = Standardise(interface.shape) if standardise else None

    def prepare(self, data: SleepDataModule) -> None:
        if self.scaler is not None:
            positions = data.windows.sample(_SCALER_WINDOWS, np.random.default_rng(data.seed))
            self.scaler.fit(map(fill_missing, data.windows.stream(positions, self.device)))

    def inputs_of(self, batch: Batch) -> Tensor:
        return batch["inputs"]

    def logits(self, inputs: Tensor) -> dict[str, Tensor]:
        inputs = fill_missing(inputs).float()
        logits = self.network(inputs if self.scaler is None else self.scaler(inputs))
        check_shape(logits, (inputs.shape[0], self.interface.classes), "(batch, classes)", inputs)
        return {self.interface.output: logits[:, None]}

    def penalty(self, batch_size: int) -> Tensor | float:
        if not self.l2:
            return 0.0
        squares = sum(p.square().sum() for p in self.network.parameters() if p.ndim > 1)
        return self.l2 / (2 * batch_size * distributed.world_size()) * squares
