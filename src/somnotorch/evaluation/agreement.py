"""Metrics of a confusion matrix, whose rows are the scorer's classes."""

from collections.abc import Sequence

import numpy as np


def ratio(numerator: float, denominator: float) -> float:
    return float(numerator / denominator) if denominator else np.nan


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
