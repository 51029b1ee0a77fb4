"""The LightningModule of any network that labels a sequence."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from somnotorch.data.batch import Batch
from somnotorch.data.interface import Interface
from somnotorch.data.missing import fill_missing
from somnotorch.data.windows import Chunks
from somnotorch.models.classifier import GradientModel, check_shape, softmax
from somnotorch.models.losses import Loss
from somnotorch.models.optimizer import OptimizerChoice
from somnotorch.recording.targets import BUILT_IN
from somnotorch.runtime.errors import ConfigError, require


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
        own = getattr(self.network, "last_hidden_layer", None)
        return own(self._filled(inputs)) if own else super().embed(inputs)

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
        classes = {o: len(BUILT_IN[o].classes) if o in BUILT_IN else 2 for o in labels}
        return self._run_network(inputs, classes, first.shape[1], rate)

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
