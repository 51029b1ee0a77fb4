"""What the night network would say without each channel, for the channel attributions.

Running it again for each of 13 channels would take most of a prediction's time. Two facts spare
that. The channels are fused by linear layers, so each can take its own part out of the result.
And the last blocks look only a few frames to each side, so they need run only around the events.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from somnotorch.models.night_net.context import COARSE, coarse_sums
from somnotorch.models.night_net.network import Fused, NightNetwork
from somnotorch.runtime.threads import map_on_cores

_FRAMES_ON_CPU = 4096  # at a time, so that they stay near the core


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
        each = map_on_cores(lambda own: self.network.fine_logits(*own, outputs), pieces, x.device)
        return {output: torch.cat([own[output] for own in each]) for output in outputs}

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
        own = network.summary.mix.weight.T.unflatten(0, (len(network.summarised), -1))
        weights = own.new_zeros(len(network.membership), *own.shape[1:])
        return weights.index_copy(0, network.summarised, own)[group_of]
