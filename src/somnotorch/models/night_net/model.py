"""The LightningModule of the night network."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from somnotorch.data.datamodule import SleepDataModule
from somnotorch.data.windows import Chunks
from somnotorch.errors import construct, require
from somnotorch.models.base import Interface
from somnotorch.models.classifier import GradientModel, Loss
from somnotorch.models.night_net.augment import Augment
from somnotorch.models.night_net.network import Measured, NightNetwork
from somnotorch.models.optimizer import OptimizerChoice

_SCALER_CHUNKS = 100


class NightModel(GradientModel):
    """Dense outputs for several targets, each learnt only where it has labels."""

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
        self.network, self.align = network, network.stride
        self.augment = construct(Augment, augment, "model.augment") if augment else None
        # A channel that only validation or test nights have would go through untrained weights.
        self.register_buffer("seen", torch.ones(len(network.names)))

    def prepare(self, data: SleepDataModule) -> None:
        found = {name for night in data.windows.nights for name in night.mapping}
        pairs = list(zip(self.network.names, self.network.kinds, strict=True))
        kinds = {kind for name, kind in pairs if name in found} - {"effort"}
        self.seen = self.seen.new_tensor([name in found or kind in kinds for name, kind in pairs])
        positions = data.windows.sample(_SCALER_CHUNKS, np.random.default_rng(data.seed))
        self.network.fit_scalers(data.windows.stream(positions, self.device))

    def check(self) -> None:
        windows, reach, stride = self.interface.windows, self.network.reach, self.align
        enough = isinstance(windows, Chunks) and windows.context >= reach
        require(enough, "windows.context", f"must be at least {reach} s, or chunks leave seams.")
        whole = isinstance(windows, Chunks) and not (
            windows.length % stride or windows.context % stride
        )
        require(
            whole, "windows", f"length and context must be multiples of the stride, {stride} s."
        )

    @property
    def seamless(self) -> bool:
        # Scattering's filters have no end, so it keeps the chunks that it was tested with.
        enough = getattr(self.interface.windows, "context", 0) >= self.network.reach
        return self._is_plain and enough and self.network.front_end != "scattering"

    @property
    def _is_plain(self) -> bool:
        """Nothing is known of what a subclass does."""
        return type(self) is NightModel and type(self.network) is NightNetwork

    def shared(self, inputs: Tensor) -> Tensor | Measured:
        is_fixed = self._is_plain and self.network.front_end != "learned"
        return self._measure(inputs) if is_fixed else inputs

    def _measure(self, inputs: Tensor) -> Measured:
        signals = self.network.unpack(inputs)
        if self.training and self.augment:
            signals = self.augment(signals, self.network.trends, self.network.measured)
        return self.network.measure(signals)

    def _encode(self, inputs: Tensor | Measured) -> tuple[Tensor, Tensor]:
        measured = inputs if isinstance(inputs, Measured) else self._measure(inputs)
        vectors, present = self.network.encode(measured)
        return vectors, present * self.seen[:, None]

    def logits(self, inputs: Tensor | Measured) -> dict[str, Tensor]:
        return self.network.decide(*self._encode(inputs))

    def explained(self, inputs: Tensor | Measured) -> dict[str, Tensor]:
        """Channels are encoded once, and fused again without each of them."""
        vectors, present = self._encode(inputs)
        scores = self.network.decide(vectors, present)
        events = [output for output, classes in self.interface.outputs.items() if classes == 2]
        for name, row in zip(
            self.network.names, torch.eye(len(self.seen), device=self.device), strict=True
        ):
            without = self.network.decide(vectors, present * (1 - row[:, None]))
            scores |= {f"{output} without {name}": without[output] for output in events}
        return {name: values.float().softmax(-1) for name, values in scores.items()}
