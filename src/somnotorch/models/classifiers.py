"""The LightningModules that train a network: on windows, or on sequences."""

import contextlib
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from somnotorch.data.datamodule import SleepDataModule
from somnotorch.data.datasets import Batch
from somnotorch.data.task import Interface
from somnotorch.data.window_reader import fill_missing
from somnotorch.data.windows import Chunks
from somnotorch.errors import ConfigError, construct, require
from somnotorch.models.base import Model
from somnotorch.models.fitted import Standardise
from somnotorch.models.losses import FrameLoss, Labels, Loss, frames_of
from somnotorch.models.optim import Optimizer, OptimizerChoice, WarmupCosine, scheduler_config
from somnotorch.recording.targets import BUILT_IN, Target
from somnotorch.runtime import distributed

#: The most training windows that a scaler is fitted to.
_SCALER_WINDOWS = 200_000
_STEPS_PER_SHOWN_LOSS = 20

_LAYERS = (nn.Linear, nn.Conv1d, nn.Conv2d)
_NO_LAYER = "has no linear or convolutional layer that could be its head."


def check_shape(logits: object, wanted: tuple[int, ...], meaning: str, inputs: Tensor) -> None:
    """Refuse what a user's network gave, unless it has the shape that is `wanted`."""
    given = tuple(logits.shape) if isinstance(logits, Tensor) else f"a {type(logits).__name__}"
    if given != wanted:
        cause = f"maps inputs {tuple(inputs.shape)} to {given}, but must give logits {wanted}"
        raise ConfigError("model.network", f"{cause}, which is {meaning}.")


class GradientModel(Model):
    """A model that learns by gradient descent. A subclass gives `logits`.

    Each output's loss counts only its scored frames.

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
        """`logits` of a batch of `SleepDataModule`."""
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
            output_loss = self._frame_loss(frames_of(output, logits, labels))
            total = total + self.loss_weights.get(output, 1.0) * output_loss
        return total

    def batch_loss(self, batch: Batch) -> Tensor:
        """`loss` of a batch of `SleepDataModule`."""
        return self.loss(self.inputs_of(batch), Labels(batch))

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        loss = self.batch_loss(batch)
        size = len(batch["inputs"])
        self.log("train/loss", loss, on_epoch=True, batch_size=size, sync_dist=True)
        if batch_idx % _STEPS_PER_SHOWN_LOSS == 0:  # prog_bar=True would wait for a GPU every step
            self.trainer.progress_bar_metrics["train/loss"] = loss.item()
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


class SequenceClassifier(GradientModel):
    """Trains a network that answers every `step` seconds of a chunk. It goes with `Chunks`.

    Parameters
    ----------
    network : torch.nn.Module
        Maps finite inputs ``(B, C, T)``, or their features, to logits
        ``(B, classes, seconds / step)``. For several outputs it gives a dictionary of them.
    step : float
        Whole seconds, or a second divided by a whole number. Labels are by the second, and so are
        predictions unless the chunks have a ``frame_rate``. Finer logits are averaged.
    loss : callable, optional
        Of the scored seconds' logits ``(N, classes)`` and labels ``(N,)``. The default is
        cross-entropy.
    optimizer : callable or dict, optional
        A function of the parameters, such as ``partial(torch.optim.SGD, lr=0.1)``, or ``name``,
        ``lr``, ``momentum``, ``weight_decay`` and ``schedule``. The default is AdamW at 0.001.
    scheduler : callable, optional
        A function of the optimiser that gives a learning-rate scheduler.
    loss_weights : dict, optional
        A factor for each output's loss.
    interface : Interface, optional
        A run hands this in. Under your own ``pl.Trainer`` the batches tell all that is needed.
    """

    def __init__(
        self,
        network: nn.Module,
        step: float = 1,
        *,
        loss: Loss | None = None,
        optimizer: OptimizerChoice = None,
        scheduler: Callable[..., Any] | None = None,
        loss_weights: Mapping[str, float] | None = None,
        interface: Interface | None = None,
    ) -> None:
        super().__init__(interface, optimizer, loss_weights, loss=loss, scheduler=scheduler)  # type: ignore[arg-type]
        require(isinstance(network, nn.Module), "model.network", "must be a torch.nn.Module.")
        ratio = max(step, 1 / step) if step > 0 else math.nan
        is_whole = step > 0 and math.isclose(ratio, round(ratio), rel_tol=1e-3)
        require(is_whole, "model.step", f"must be whole seconds, or 1/2, 1/3..., not {step}.")
        self.network = network
        self.align = math.ceil(step)
        self._frames_per_second = max(1, round(1 / step))
        self._frame_rate = 1
        if interface and interface.windows:
            chunks = interface.windows
            if not isinstance(chunks, Chunks):
                raise ConfigError("windows", "must be Chunks for a SequenceClassifier.")
            fits = chunks.length % self.align == 0 and chunks.context % self.align == 0
            require(fits, "windows", f"length and context must be multiples of the step, {step} s.")
            self._frame_rate = chunks.frame_rate
            fits = self._frames_per_second % chunks.frame_rate == 0
            require(fits, "windows.frame_rate", "must divide the network's answers in a second.")

    def forward(self, inputs: Tensor) -> Any:
        """The network's own logits."""
        return self.network(inputs)

    def inputs_of(self, batch: Batch) -> Tensor:
        return batch["inputs"]

    def logits(self, inputs: Tensor) -> dict[str, Tensor]:
        """Each output's logits ``(B, frames, classes)``, at the frame rate of the chunks."""
        interface = self.interface
        require(interface, "SequenceClassifier", "needs a run's interface here. Call it instead.")
        rate = 1 if interface.is_packed else interface.layout.rate
        seconds = None if interface.has_features else round(inputs.shape[-1] / rate)
        return self._run_network(self._filled(inputs), interface.outputs, seconds, self._frame_rate)

    def _filled(self, inputs: Tensor) -> Tensor:
        return (inputs.nan_to_num() if self.interface.is_packed else fill_missing(inputs)).float()

    def embed(self, inputs: Tensor) -> Tensor:
        """A network can choose the layer itself, in a method ``last_hidden_layer``."""
        networks_method = getattr(self.network, "last_hidden_layer", None)
        return networks_method(self._filled(inputs)) if networks_method else super().embed(inputs)

    def logits_for(self, inputs: Tensor, labels: Mapping[str, Tensor]) -> dict[str, Tensor]:
        return self._shaped_by(labels, inputs, rate=1)

    def _shaped_by(
        self, labels: Mapping[str, Tensor], inputs: Tensor, rate: int
    ) -> dict[str, Tensor]:
        if not labels:  # of nights without a scoring
            known = self.interface.outputs if self.interface else None
            return self._run_network(inputs, known, None, rate)
        first = next(iter(labels.values()))
        require(first.ndim == 2, "windows", "must be Chunks for a SequenceClassifier.")
        classes = {output: self._classes_of(output) for output in labels}
        return self._run_network(inputs, classes, first.shape[1], rate)

    def _classes_of(self, output: str) -> int:
        if self.interface and output in self.interface.outputs:
            return self.interface.outputs[output]
        targets: Iterable[Target] = BUILT_IN.values()
        with contextlib.suppress(RuntimeError, AttributeError):  # no Trainer, or not our DataModule
            targets = self.trainer.datamodule.task.targets  # type: ignore[attr-defined]
        return next((len(target.classes) for target in targets if target.output == output), 2)

    def batch_probabilities(self, batch: Batch) -> dict[str, Tensor]:
        return softmax(self._shaped_by(batch["labels"], self.inputs_of(batch), self._frame_rate))

    def _run_network(
        self, inputs: Tensor, classes: Mapping[str, int] | None, seconds: int | None, rate: int
    ) -> dict[str, Tensor]:
        """Each output's logits at `rate`. Only the logits can tell what is None."""
        given = self.network(inputs.contiguous())
        if not classes:
            given = given if isinstance(given, Mapping) else {"output": given}
            classes = {output: logits.shape[1] for output, logits in given.items()}
        if not isinstance(given, Mapping) and len(classes) == 1:
            given = dict.fromkeys(classes, given)
        if not isinstance(given, Mapping) or not set(classes) <= set(given):
            cause = f"must give a dictionary of logits with the keys {', '.join(classes)}."
            raise ConfigError("model.network", cause)
        results = {}
        for output, count in classes.items():
            logits = given[output]
            wanted = (inputs.shape[0], count, self._frames_due(logits, seconds))
            check_shape(logits, wanted, f"(batch, classes of {output}, seconds / step)", inputs)
            results[output] = self._at_rate(logits, seconds, rate)
        return results

    def _frames_due(self, logits: object, seconds: int | None) -> int:
        """How many frames the network must give. It may leave out a last one that is cut short."""
        given = logits.shape[-1] if isinstance(logits, Tensor) and logits.ndim == 3 else 0
        if not seconds or given == max(1, seconds // self.align) * self._frames_per_second:
            return given
        return math.ceil(seconds / self.align) * self._frames_per_second

    def _at_rate(self, logits: Tensor, seconds: int | None, rate: int) -> Tensor:
        """Average frames that are shorter than those at `rate`, and repeat longer ones."""
        frames = logits.unflatten(-1, (-1, self._frames_per_second // rate)).mean(-1).mT
        count = seconds * rate if seconds else frames.shape[1] * self.align
        wanted = torch.arange(count, device=frames.device)
        return frames[:, (wanted // self.align).clamp(max=frames.shape[1] - 1)]


def heads_of(network: nn.Module) -> dict[str, nn.Module]:
    """Its modules ``head`` and ``heads``, or else its last linear or convolutional layer."""
    named = {name: one for name, one in network.named_children() if name in ("head", "heads")}
    if named:
        return named
    layers = [(name, one) for name, one in network.named_modules() if isinstance(one, _LAYERS)]
    if not layers:
        raise ConfigError("model.network", f"{_NO_LAYER} Name its head `head`.")
    return dict(layers[-1:])


def last_layers_input(network: nn.Module, run: Callable[[], object]) -> Tensor:
    """What the last linear or convolutional layer gets during `run`, with its width last."""
    latest: dict[str, Tensor] = {}

    def keep(layer: nn.Module, arguments: tuple[Tensor, ...]) -> None:
        is_linear = isinstance(layer, nn.Linear)
        latest["input"] = arguments[0] if is_linear else arguments[0].movedim(1, -1)

    layers = [one for one in network.modules() if isinstance(one, _LAYERS)]
    hooks = [layer.register_forward_pre_hook(keep) for layer in layers]
    try:
        run()
    finally:
        for hook in hooks:
            hook.remove()
    if not latest:
        raise ConfigError("model.network", f"{_NO_LAYER} Give it a method last_hidden_layer.")
    return latest["input"]
