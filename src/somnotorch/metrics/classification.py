"""Metrics of a confusion matrix, and AUROC and AUPRC as the Challenge 2018 defines them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from somnotorch.recording.track import ratio

#: Predictions are rounded to thousandths.
BINS = 1001


def agreement(confusion: np.ndarray) -> dict[str, float]:
    """Accuracy, Cohen's kappa, and the mean F1 of the classes that were scored or predicted."""
    hits = np.diag(confusion)
    scored = confusion.sum(axis=1)
    predicted = confusion.sum(axis=0)
    accuracy = ratio(hits.sum(), confusion.sum())
    chance = ratio(scored @ predicted.astype(float), float(confusion.sum()) ** 2)
    occurs = scored + predicted > 0
    f1 = 2 * hits[occurs] / (scored + predicted)[occurs]
    return {
        "accuracy": accuracy,
        "kappa": ratio(accuracy - chance, 1 - chance),
        "macro_f1": ratio(f1.sum(), len(f1)),
    }


def by_class(confusion: np.ndarray, classes: Sequence[str]) -> dict[str, float]:
    """Each class's sensitivity, specificity and rest accuracy.

    Rest accuracy is what Wu et al. (2015) call specificity: the share of the other classes' epochs
    that get their own right class. The usual specificity asks only that they do not get this one.
    """
    metrics = {}
    for index, name in enumerate(classes):
        hits, rest = confusion[index, index], confusion.sum() - confusion[index].sum()
        metrics[f"sensitivity_{name}"] = ratio(hits, confusion[index].sum())
        metrics[f"specificity_{name}"] = ratio(rest - confusion[:, index].sum() + hits, rest)
        metrics[f"rest_accuracy_{name}"] = ratio(np.trace(confusion) - hits, rest)
    return metrics


class AurocAuprc(NamedTuple):
    """The areas under the ROC curve and under the precision-recall curve."""

    auroc: float
    auprc: float


def to_bins(probabilities: Tensor) -> Tensor:
    """The nearest thousandth, as an integer. Refuses what the official scorer refuses."""
    values = probabilities.double()
    if not ((values >= -0.0005) & (values <= 1.0005)).all():
        raise ValueError("probabilities must lie between 0 and 1, and none may be NaN")
    return (values * 1000 + 0.5).floor().clamp(0, BINS - 1).long()


def histogram(probabilities: Tensor, labels: Tensor, weight: Tensor | None = None) -> Tensor:
    """Counts ``(2, BINS)`` of negatives and positives. Labels below 0 are ignored."""
    if probabilities.shape != labels.shape:
        raise ValueError(f"{probabilities.numel()} predictions do not fit {labels.numel()} labels")
    cell = (to_bins(probabilities) + BINS * (labels > 0)).flatten()
    counts = (labels >= 0).flatten().long() * (1 if weight is None else weight.flatten())
    return cell.new_zeros(2 * BINS).index_add_(0, cell, counts).view(2, BINS)


def at_or_above(counts: np.ndarray) -> np.ndarray:
    """The false and the true positives ``(2, BINS)`` at each threshold."""
    return counts[..., ::-1].cumsum(axis=-1)[..., ::-1].astype(float)


def auroc_auprc(counts: np.ndarray) -> AurocAuprc:
    """Trapezoids under the ROC curve, and rectangles under the PR curve. NaN with one class."""
    return AurocAuprc(*batched_auroc_auprc(counts).tolist())


def batched_auroc_auprc(counts: np.ndarray) -> np.ndarray:
    """The AUROC and the AUPRC ``(2, ...)`` of histograms ``(..., 2, BINS)``."""
    negatives, positives = np.moveaxis(counts, -2, 0)
    false_positives, true_positives = np.moveaxis(at_or_above(counts), -2, 0)
    all_negatives = false_positives[..., 0]
    has_both_classes = all_negatives * true_positives[..., 0] > 0
    all_positives = np.where(has_both_classes, true_positives[..., 0], np.nan)
    # A positive in a negative's own bin is a tie, which counts half.
    pairs_in_order = (negatives * (true_positives - positives / 2)).sum(axis=-1)
    flagged = np.maximum(true_positives + false_positives, 1)
    summed_precision = (positives * true_positives / flagged).sum(axis=-1)
    auroc = pairs_in_order / (all_negatives * all_positives)
    return np.array([auroc, summed_precision / all_positives])
