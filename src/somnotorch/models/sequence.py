"""The LightningModule of any network that labels a sequence."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from somnotorch.data.loading import Batch
from somnotorch.data.pipeline import fill_missing
from somnotorch.data.windows import Chunks
from somnotorch.errors import ConfigError, require
from somnotorch.models.base import Interface
from somnotorch.models.classifier import GradientModel, Loss, check_shape
from somnotorch.models.optimizer import OptimizerChoice
from somnotorch.recording.scoring import STAGES


class SequenceClassifier(GradientModel):
    """Trains a network that answers every `step` seconds of a chunk. It goes with `Chunks`.

    Parameters
    ----------
    network : torch.nn.Module
        Maps finite inputs ``(B, C, T)``, or their features, to logits
        ``(B, classes, seconds / step)``. For several outputs it gives a dictionary of them.
    step : float
        Whole seconds, or a second divided by a whole number. Labels and predictions are by the
        second, so finer logits are averaged.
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
        whole = step > 0 and math.isclose(size := max(step, 1 / step), round(size), rel_tol=1e-3)
        require(whole, "model.step", f"must be whole seconds, or 1/2, 1/3..., not {step}.")
        self.network, self.align, self._each_second = (
            network,
            math.ceil(step),
            max(1, round(1 / step)),
        )
        if interface and interface.windows:
            windows = interface.windows
            require(
                isinstance(windows, Chunks), "windows", "must be Chunks for a SequenceClassifier."
            )
            fits = not (windows.length % self.align or getattr(windows, "context", 0) % self.align)
            require(fits, "windows", f"length and context must be multiples of the step, {step} s.")

    def forward(self, inputs: Tensor) -> Any:
        """The network's own logits."""
        return self.network(inputs)

    def logits(self, inputs: Tensor) -> dict[str, Tensor]:
        """Each output's scores ``(B, seconds, classes)``."""
        interface = self.interface
        require(interface, "SequenceClassifier", "needs a run's interface here. Call it instead.")
        rate = 1 if interface.rates else interface.layout.rate
        seconds = None if interface.has_features else round(inputs.shape[-1] / rate)
        filled = inputs.nan_to_num() if interface.rates else fill_missing(inputs)
        return self._by_second(filled.float(), interface.outputs, seconds)

    def batch_logits(self, batch: Batch) -> dict[str, Tensor]:
        labels = batch["labels"]
        first = next(iter(labels.values()))
        require(first.ndim == 2, "windows", "must be Chunks for a SequenceClassifier.")
        outputs = {output: len(STAGES) if output == "stage" else 2 for output in labels}
        return self._by_second(batch["inputs"], outputs, first.shape[1])

    def batch_probabilities(self, batch: Batch) -> dict[str, Tensor]:
        return {o: scores.float().softmax(-1) for o, scores in self.batch_logits(batch).items()}

    def _by_second(
        self, inputs: Tensor, outputs: Mapping[str, int], seconds: int | None
    ) -> dict[str, Tensor]:
        given = self.network(inputs.contiguous())
        if not isinstance(given, Mapping) and len(outputs) == 1:
            given = dict.fromkeys(outputs, given)
        if not isinstance(given, Mapping) or not set(outputs) <= set(given):
            cause = f"must give a dictionary of logits with the keys {', '.join(outputs)}."
            raise ConfigError("model.network", cause)
        result = {}
        for output, classes in outputs.items():
            scores = given[output]
            frames = scores.shape[-1] if isinstance(scores, Tensor) and scores.ndim == 3 else 0
            # A last step that is cut short may be left out.
            if seconds and frames != max(1, seconds // self.align) * self._each_second:
                frames = math.ceil(seconds / self.align) * self._each_second
            meaning = f"(batch, classes of {output}, seconds / step)"
            check_shape(scores, (inputs.shape[0], classes, frames), meaning, inputs)
            scores = scores.unflatten(-1, (-1, self._each_second)).mean(-1).mT
            index = torch.arange(seconds or scores.shape[1] * self.align, device=scores.device)
            result[output] = scores[:, (index // self.align).clamp(max=scores.shape[1] - 1)]
        return result
