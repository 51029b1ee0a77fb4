"""The loss of one output, over its scored frames. Frames are pooled where labels are coarse."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from somnotorch.data.datasets import Batch
from somnotorch.postprocessing.stitching import POOLING_SECONDS
from somnotorch.recording.targets import BUILT_IN

#: A function of the logits ``(N, classes)`` and the labels ``(N,)`` of the scored frames.
Loss = Callable[[Tensor, Tensor], Tensor]


class Labels(dict[str, Tensor]):
    """A batch's labels by output, which also know each row's onset and label resolution.

    The `onsets` count from the start of the night's first coarse label.
    """

    def __init__(self, batch: Batch) -> None:
        super().__init__(batch["labels"])
        self.onsets = batch.get("onset")
        self.resolutions = batch.get("resolution")
        if "label_lead" in batch:
            self.onsets = batch["onset"] + batch["label_lead"]


class WeightedFrames(NamedTuple):
    """What a loss is taken over: `logits` ``(B, frames, classes)``, labels and weights.

    `labels` and `weights` are ``(B, frames)``.
    """

    logits: Tensor
    labels: Tensor
    weights: Tensor


def frames_of(output: str, logits: Tensor, labels: Mapping[str, Tensor]) -> WeightedFrames:
    """What an output's loss is taken over. Only the labels of events can be coarse."""
    is_event = output not in BUILT_IN or BUILT_IN[output].is_event
    if is_event and isinstance(labels, Labels) and labels.resolutions is not None:
        assert labels.onsets is not None
        return pooled(logits, labels[output], labels.onsets, labels.resolutions)
    return WeightedFrames(logits, labels[output], torch.ones_like(labels[output]))


def pooled(logits: Tensor, labels: Tensor, onsets: Tensor, resolutions: Tensor) -> WeightedFrames:
    """Pool two classes' logits ``(B, S, 2)`` and labels ``(B, S)`` to each row's resolution.

    The odds of a coarse label's seconds add up, as they do in evaluation, and its weight is its
    seconds. One that is not wholly within the chunk and scored becomes unscored.
    """
    resolution = resolutions[:, None]
    seconds = torch.arange(labels.shape[1], device=labels.device)
    coarse_index = (onsets.round().long()[:, None] % resolution + seconds) // resolution

    def summed(values: Tensor) -> Tensor:
        return values.new_zeros(len(values), len(seconds) + 1).scatter_add(1, coarse_index, values)

    odds = summed((logits[..., 1] - logits[..., 0]).float().clamp(-30, 30).exp())
    log_odds = (odds / torch.where(resolution > 1, POOLING_SECONDS, 1.0) + 1e-20).log()
    is_whole = summed((labels >= 0).float()) == resolution
    has_event = summed((labels == 1).float()) > 0
    coarse_labels = torch.where(is_whole, has_event.long(), -1)
    coarse_logits = torch.stack([torch.zeros_like(log_odds), log_odds], -1)
    return WeightedFrames(coarse_logits, coarse_labels, resolution.expand_as(coarse_labels))


class FrameLoss:
    """The mean of a user's `loss` over the scored frames, or by default of the cross-entropy.

    It is no module, so that a loss's class weights stay out of the checkpoint.
    """

    def __init__(self, loss: Loss | None) -> None:
        self.loss = loss

    def __call__(self, frames: WeightedFrames) -> Tensor:
        logits = frames.logits.flatten(0, 1).float()
        labels = frames.labels.flatten()
        is_scored = labels >= 0
        if self.loss is None:
            weights = frames.weights.flatten()
            each = cross_entropy(logits, labels, ignore_index=-1, reduction="none")
            return (each * weights).sum() / (is_scored * weights).sum().clamp_min(1)
        if not is_scored.any():
            return 0 * logits.sum()  # every process must give every weight a gradient
        loss = self.loss.to(logits.device) if isinstance(self.loss, nn.Module) else self.loss
        return loss(logits[is_scored], labels[is_scored]).mean()
