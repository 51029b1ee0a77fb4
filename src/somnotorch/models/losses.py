"""The rows that a loss is taken over: scored frames, pooled where the labels are coarse."""

import torch
from torch import Tensor

from somnotorch.evaluation.curve import POOLING_SECONDS


def pooled(
    scores: Tensor, labels: Tensor, onsets: Tensor, resolutions: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Two classes' scores ``(B, S, 2)`` and labels ``(B, S)`` by steps of each row's resolution.

    The odds of a step's seconds add up, as they do in evaluation. A step that is not wholly in the
    chunk and scored gets no label. Also returns each step's weight, which is its seconds.
    """
    step = resolutions[:, None]
    seconds = torch.arange(labels.shape[1], device=labels.device)
    index = (onsets.round().long()[:, None] % step + seconds) // step

    def summed(values: Tensor) -> Tensor:
        return values.new_zeros(len(values), len(seconds) + 1).scatter_add(1, index, values)

    odds = summed((scores[..., 1] - scores[..., 0]).float().clamp(-30, 30).exp())
    logits = (odds / torch.where(step > 1, POOLING_SECONDS, 1.0) + 1e-20).log()
    whole = summed((labels >= 0).float()) == step
    steps = torch.where(whole, (summed((labels == 1).float()) > 0).long(), -1)
    return torch.stack([torch.zeros_like(logits), logits], -1), steps, step.expand_as(steps)
