"""Gross AUROC and AUPRC, as the PhysioNet/CinC Challenge 2018 defines them."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torchmetrics import Metric

#: Predictions are rounded to thousandths.
BINS = 1001


class Areas(NamedTuple):
    auroc: float
    auprc: float


def to_bins(probabilities: Tensor) -> Tensor:
    """The nearest thousandth, as an integer. Refuses what the official scorer refuses."""
    values = probabilities.double()
    if not ((values >= -0.0005) & (values <= 1.0005)).all():
        raise ValueError("probabilities must lie between 0 and 1, and none may be NaN")
    return (values * 1000 + 0.5).floor().clamp(0, BINS - 1).long()


def histogram(probabilities: Tensor, truth: Tensor, weight: Tensor | None = None) -> Tensor:
    """Counts ``(2, BINS)`` of negatives and positives. Truth below 0 is ignored."""
    if probabilities.shape != truth.shape:
        raise ValueError(f"{probabilities.numel()} predictions do not fit {truth.numel()} labels")
    cell = (to_bins(probabilities) + BINS * (truth > 0)).flatten()
    counts = (truth >= 0).flatten().long() * (1 if weight is None else weight.flatten())
    return cell.new_zeros(2 * BINS).index_add_(0, cell, counts).view(2, BINS)


def at_or_above(counts: np.ndarray) -> np.ndarray:
    """The false and the true positives ``(2, BINS)`` at each threshold."""
    return counts[..., ::-1].cumsum(axis=-1)[..., ::-1].astype(float)


def areas(counts: np.ndarray) -> Areas:
    """Rectangles under the PR curve and trapezoids under the ROC. NaN with only one class."""
    return Areas(*many_areas(counts).tolist())


def many_areas(counts: np.ndarray) -> np.ndarray:
    """The `areas` ``(2, ...)`` of histograms ``(..., 2, BINS)``."""
    (negatives, positives), (false, true) = (
        np.moveaxis(values, -2, 0) for values in (counts, at_or_above(counts))
    )
    found = np.where(false[..., 0] * true[..., 0] > 0, true[..., 0], np.nan)
    auroc = (negatives * (true - positives / 2)).sum(axis=-1) / (false[..., 0] * found)
    auprc = (positives * true / np.maximum(true + false, 1)).sum(axis=-1) / found
    return np.array([auroc, auprc])


class GrossAreas(Metric):
    """The areas of all samples pooled, in constant memory, summed across processes."""

    higher_is_better = True
    full_state_update = False
    counts: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.add_state("counts", torch.zeros(2, BINS, dtype=torch.long), dist_reduce_fx="sum")

    def update(self, preds: Tensor, target: Tensor, weight: Tensor | None = None) -> None:
        """`target` is 1, 0, or -1 for unscored. An entry stands for `weight` samples."""
        self.counts += histogram(preds, target, weight)

    def compute(self) -> dict[str, Tensor]:
        result = areas(self.counts.cpu().numpy())._asdict()
        return {name: torch.tensor(value, dtype=torch.float64) for name, value in result.items()}
