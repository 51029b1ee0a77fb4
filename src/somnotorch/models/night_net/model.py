"""The night network's LightningModule, and its predictions without each channel.

Running it again for each of 13 channels would take most of a prediction's time. Two facts spare
that. The channels are fused by linear layers, so each can take its own part out of the result.
And the last blocks look only a few frames to each side, so they need run only around the events.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from somnotorch.data.datamodule import SleepDataModule
from somnotorch.data.task import Interface
from somnotorch.data.windows import Chunks
from somnotorch.errors import ConfigError, construct, require
from somnotorch.models.base import Explanation
from somnotorch.models.classifiers import GradientModel, softmax
from somnotorch.models.losses import Loss
from somnotorch.models.night_net.augment import Augment
from somnotorch.models.night_net.context import COARSE, coarse_sums
from somnotorch.models.night_net.network import Fused, Measured, NightNetwork
from somnotorch.models.optim import OptimizerChoice
from somnotorch.runtime.parallel import map_on_cores

_SCALER_CHUNKS = 100

_FRAMES_ON_CPU = 4096  # at a time, so that they stay near the core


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
        present = {name for night in data.windows.nights for name in night.mapping}
        channels = list(zip(self.network.names, self.network.kinds, strict=True))
        # Channels of a kind share their weights, but each effort belt has some of its own.
        trained_kinds = {kind for name, kind in channels if name in present} - {"effort"}
        seen = [name in present or kind in trained_kinds for name, kind in channels]
        self.seen = self.seen.new_tensor(seen)
        self._fit_scalers(data)

    def prepare_new_parts(self, data: SleepDataModule) -> None:
        """Fit the scalers of the kinds of channel that the loaded weights did not have."""
        network = self.network
        kinds = {kind for kind, seen in zip(network.kinds, self.seen.tolist(), strict=True) if seen}
        scalers = {kind: network.encoders[kind].scaler for kind in sorted(kinds)}
        new = [kind for kind, scaler in scalers.items() if scaler and not scaler.is_fitted]
        # With none fitted, `prepare` is still to come.
        if new and any(scaler and scaler.is_fitted for scaler in scalers.values()):
            self._fit_scalers(data, new)

    def _fit_scalers(self, data: SleepDataModule, kinds: Sequence[str] | None = None) -> None:
        positions = data.windows.sample(_SCALER_CHUNKS, np.random.default_rng(data.seed))
        batches = data.windows.stream(positions, self.device)
        if kinds is None:  # a subclass of the network may know no other way
            self.network.fit_scalers(batches)
        else:
            self.network.fit_scalers(batches, kinds)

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
        events = [output for output in self.interface.outputs if output != "stage"]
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
        return {output: torch.stack([decided[output] for decided in each], 1) for output in outputs}

    def explained(self, inputs: Tensor | Measured) -> dict[str, Tensor]:
        """`explain` in its released form: one dictionary, with ``OUTPUT without CHANNEL``."""
        probabilities, without = self.explain(inputs)
        assert without is not None
        seconds = next(iter(probabilities.values())).shape[1]
        for name, outputs in without(torch.ones(seconds, dtype=torch.bool)).items():
            probabilities |= {f"{o} without {name}": values for o, values in outputs.items()}
        return probabilities


class LeaveOut:
    """Takes what `NightNetwork.encode` gives. The network must be in evaluation mode.

    Attributes
    ----------
    logits : dict
        Each output's logits with all channels.
    """

    def __init__(self, network: NightNetwork, vectors: Tensor, present: Tensor) -> None:
        self.network = network
        self.vectors, self.present = vectors, present[..., None]
        self.means, self.has_group, has_any = network.group_means(vectors, present)
        self.with_all = network.fuse_groups(self.means, self.has_group, has_any)
        self.logits = network.logits_of(self.with_all)

    def logits_without_each(self, outputs: Sequence[str], seconds: Tensor) -> dict[str, Tensor]:
        """Logits ``(B, C, S, classes)``. They hold where the mask `seconds` ``(S,)`` is True."""
        network, (batch, channels, frames, _) = self.network, self.vectors.shape
        results = {o: self.logits[o][:, None].repeat(1, channels, 1, 1) for o in outputs}
        kept = self._frames_around(seconds, frames)
        if not len(kept):
            return results
        fused = self._fused_without_each()
        x = fused.frames[:, kept]
        if network.has_slow_context:
            x = x + network.slow_context(fused)[:, kept // COARSE]
        # Where the kept stretches meet, the result is wrong, but only within their margins.
        logits = self._fine_logits(x, fused.has_any[:, kept], outputs)
        within = torch.arange(network.stride, device=kept.device)
        kept_seconds = (kept[:, None] * network.stride + within).flatten()
        for output, result in results.items():
            result[:, :, kept_seconds] = logits[output].unflatten(0, (batch, channels)).to(result)
        return results

    def _fine_logits(self, x: Tensor, has_any: Tensor, outputs: Sequence[str]) -> dict[str, Tensor]:
        rows = max(1, _FRAMES_ON_CPU // x.shape[1]) if x.is_cpu else len(x)
        pieces = list(zip(x.split(rows), has_any.split(rows), strict=True))
        each = map_on_cores(
            lambda piece: self.network.fine_logits(*piece, outputs), pieces, x.device
        )
        return {output: torch.cat([piece[output] for piece in each]) for output in outputs}

    def _frames_around(self, seconds: Tensor, frames: int) -> Tensor:
        """The numbers of the frames on which the logits of those `seconds` depend."""
        stride = self.network.stride
        margin = sum(block.span for block in self.network.blocks) + 1
        wanted = torch.zeros(frames * stride)
        wanted[: len(seconds)] = seconds[: len(wanted)]
        wanted = wanted.view(1, frames, stride).amax(-1)
        kept = max_pool1d(wanted, 2 * margin + 1, 1, margin)[0].nonzero()[:, 0]
        return kept.to(self.vectors.device)

    def _fused_without_each(self) -> Fused:
        """A batch with a row for each example and each channel that is left out of it."""
        network, present = self.network, self.present
        group_of = network.membership.argmax(0)
        # All of these are (B, C, F, ...), and tell of each channel's own group.
        mean = self.means.transpose(1, 2)[:, group_of]
        has_group = self.has_group.transpose(1, 2)[:, group_of]
        others = (network.membership @ present[..., 0])[:, group_of, :, None] - present
        has_rest = others.clamp(max=1)
        share = torch.where(others > 0, present / others.clamp_min(1), 0)
        change = (mean - self.vectors).mul_(share).addcmul_(mean, has_rest - has_group)

        weights = network.fuse.weight.unflatten(1, (len(network.membership), -1))[:, group_of]
        frames = torch.cat([change, has_rest - has_group], -1) @ weights.permute(1, 2, 0)
        frames += self.with_all.frames[:, None]
        has_any = (present.sum(1, keepdim=True) - present).clamp(max=1)
        summary = self.with_all.summary
        if summary is not None:
            before = self._summary_statistics(mean, has_group)
            after = self._summary_statistics(mean + change, has_rest)
            summary = summary[:, None] + (after - before) @ self._summary_weights(group_of)
            summary = summary.flatten(0, 1)
        return Fused(frames.flatten(0, 1), summary, has_any.flatten(0, 1))

    def _summary_statistics(self, mean: Tensor, has_group: Tensor) -> Tensor:
        assert self.network.summary is not None
        sums, counts = (coarse_sums(x.flatten(0, 1))[:, :, None] for x in (mean, has_group))
        statistics = self.network.summary.statistics(sums, counts)
        return statistics[:, :, 0].unflatten(0, mean.shape[:2])

    def _summary_weights(self, group_of: Tensor) -> Tensor:
        """``(C, statistics, width)``; zeros for a channel whose group is not summarised."""
        network = self.network
        assert network.summary is not None
        mixing = network.summary.mix.weight.T.unflatten(0, (len(network.summarised), -1))
        weights = mixing.new_zeros(len(network.membership), *mixing.shape[1:])
        return weights.index_copy(0, network.summarised, mixing)[group_of]
