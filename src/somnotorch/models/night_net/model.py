"""The LightningModule of the night network."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from somnotorch.data.datamodule import SleepDataModule
from somnotorch.data.interface import Interface
from somnotorch.data.windows import Chunks
from somnotorch.models.base import Explanation
from somnotorch.models.classifier import GradientModel, softmax
from somnotorch.models.losses import Loss
from somnotorch.models.night_net.augment import Augment
from somnotorch.models.night_net.leave_out import LeaveOut
from somnotorch.models.night_net.network import Measured, NightNetwork
from somnotorch.models.optimizer import OptimizerChoice
from somnotorch.runtime.errors import ConfigError, construct, require

_SCALER_CHUNKS = 100


class NightModel(GradientModel):
    """Trains a `NightNetwork` on chunks. Each output is learnt only where it has labels."""

    seen: Tensor

    def __init__(
        self,
        interface: Interface,
        *,
        network: NightNetwork,
        optimizer: OptimizerChoice = None,
        loss_weights: Mapping[str, float] | None = None,
        augment: Mapping[str, float] | None = None,
        loss: Loss | None = None,
        scheduler: Callable[..., Any] | None = None,
    ) -> None:
        super().__init__(interface, optimizer, loss_weights, loss=loss, scheduler=scheduler)
        require(not interface.has_features, "features", "must be null for the night network.")
        self.network = network
        self.align = network.stride
        self.augment = construct(Augment, augment, "model.augment") if augment else None
        # A channel that only validation or test nights have would go through untrained weights.
        self.register_buffer("seen", torch.ones(len(network.names)))

    def prepare(self, data: SleepDataModule) -> None:
        """Note which channels training has, and fit the encoders' scalers."""
        found = {name for night in data.windows.nights for name in night.mapping}
        channels = list(zip(self.network.names, self.network.kinds, strict=True))
        # Channels of a kind share their weights, but each effort belt has some of its own.
        trained_kinds = {kind for name, kind in channels if name in found} - {"effort"}
        seen = [name in found or kind in trained_kinds for name, kind in channels]
        self.seen = self.seen.new_tensor(seen)
        positions = data.windows.sample(_SCALER_CHUNKS, np.random.default_rng(data.seed))
        self.network.fit_scalers(data.windows.stream(positions, self.device))

    def check(self) -> None:
        chunks, field, stride = self.interface.windows, self.network.receptive_field, self.align
        if not isinstance(chunks, Chunks) or chunks.context < field:
            cause = f"must be at least {field} s, or chunks leave seams."
            raise ConfigError("windows.context", cause)
        fits = chunks.length % stride == 0 and chunks.context % stride == 0
        require(fits, "windows", f"length and context must be multiples of the stride, {stride} s.")

    @property
    def seamless(self) -> bool:
        has_context = getattr(self.interface.windows, "context", 0) >= self.network.receptive_field
        is_local = all(encoder.is_strictly_local for encoder in self.network.encoders.values())
        return self._is_built_in and has_context and is_local

    @property
    def _is_built_in(self) -> bool:
        """Nothing is known of what a subclass does, so it gets no shortcuts."""
        return type(self) is NightModel and type(self.network) is NightNetwork

    def shared(self, inputs: Tensor) -> Tensor | Measured:
        learns = any(encoder.learns_to_measure for encoder in self.network.encoders.values())
        return self._measure(inputs) if self._is_built_in and not learns else inputs

    def _measure(self, inputs: Tensor) -> Measured:
        signals = self.network.unpack(inputs)
        if self.training and self.augment:
            forms = {kind: encoder.takes for kind, encoder in self.network.encoders.items()}
            signals = self.augment(signals, forms)
        return self.network.measure(signals)

    def _encode(self, inputs: Tensor | Measured) -> tuple[Tensor, Tensor]:
        measured = inputs if isinstance(inputs, Measured) else self._measure(inputs)
        vectors, present = self.network.encode(measured)
        return vectors, present * self.seen[:, None]

    def logits(self, inputs: Tensor | Measured) -> dict[str, Tensor]:
        return self.network.decide(*self._encode(inputs))

    def explain(self, inputs: Tensor | Measured) -> Explanation:
        """Channels are encoded once, and fused again without each of them."""
        vectors, present = self._encode(inputs)
        events = [output for output, classes in self.interface.outputs.items() if classes == 2]
        if self._is_built_in and not self.training and not torch.is_grad_enabled():
            leave_out = LeaveOut(self.network, vectors, present)
            logits, without_each = leave_out.logits, partial(leave_out.logits_without_each, events)
        else:
            logits = self.network.decide(vectors, present)
            without_each = partial(self._decide_without_each, vectors, present, events)

        def without(seconds: Tensor) -> dict[str, dict[str, Tensor]]:
            probabilities = softmax(without_each(seconds))
            return {
                name: {output: values[:, number] for output, values in probabilities.items()}
                for number, name in enumerate(self.network.names)
            }

        return Explanation(softmax(logits), without)

    def _decide_without_each(
        self, vectors: Tensor, present: Tensor, outputs: list[str], seconds: Tensor
    ) -> dict[str, Tensor]:
        """What `LeaveOut` gives, the plain way and for all seconds."""
        all_but_one = 1 - torch.eye(len(self.seen), device=self.device)
        each = [self.network.decide(vectors, present * kept[:, None]) for kept in all_but_one]
        return {output: torch.stack([own[output] for own in each], 1) for output in outputs}

    def explained(self, inputs: Tensor | Measured) -> dict[str, Tensor]:
        """`explain` in its released form: one dictionary, with ``OUTPUT without CHANNEL``."""
        probabilities, without = self.explain(inputs)
        assert without is not None
        seconds = next(iter(probabilities.values())).shape[1]
        for name, outputs in without(torch.ones(seconds, dtype=torch.bool)).items():
            probabilities |= {f"{o} without {name}": values for o, values in outputs.items()}
        return probabilities
