"""Figures of a confusion matrix, whose rows are the scorer's classes."""

from collections.abc import Sequence

import numpy as np


def ratio(numerator: float, denominator: float) -> float:
    return float(numerator / denominator) if denominator else np.nan


def agreement(confusion: np.ndarray) -> dict[str, float]:
    """Accuracy, Cohen's kappa, and the mean F1 of the classes that were scored or predicted."""
    total, hits = confusion.sum(), np.diag(confusion)
    scored, predicted = confusion.sum(axis=1), confusion.sum(axis=0)
    accuracy, chance = (
        ratio(hits.sum(), total),
        ratio(scored @ predicted.astype(float), float(total) ** 2),
    )
    present = scored + predicted > 0
    return {
        "accuracy": accuracy,
        "kappa": ratio(accuracy - chance, 1 - chance),
        "macro_f1": ratio((2 * hits[present] / (scored + predicted)[present]).sum(), present.sum()),
    }


def by_class(confusion: np.ndarray, classes: Sequence[str]) -> dict[str, float]:
    """Each class's sensitivity, specificity and rest accuracy.

    Rest accuracy is what Wu et al. (2015) call specificity: the share of the other classes' epochs
    that get their own right class. The usual specificity asks only that they do not get this one.
    """
    figures = {}
    for index, name in enumerate(classes):
        hits, rest = confusion[index, index], confusion.sum() - confusion[index].sum()
        figures[f"sensitivity_{name}"] = ratio(hits, confusion[index].sum())
        figures[f"specificity_{name}"] = ratio(rest - confusion[:, index].sum() + hits, rest)
        figures[f"rest_accuracy_{name}"] = ratio(np.trace(confusion) - hits, rest)
    return figures
