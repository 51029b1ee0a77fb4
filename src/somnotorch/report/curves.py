"""ROC and precision-recall curves, of one test or as the mean of several folds or seeds."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from somnotorch.metrics.classification import at_or_above, batched_auroc_auprc
from somnotorch.metrics.counts import Counts
from somnotorch.metrics.summary import histograms_by_fold, primary_metrics

_POINTS = np.linspace(0, 1, 501)


def draw_curves(roc: Axes, precision_recall: Axes, runs: Sequence[Counts], name: str = "") -> None:
    """Draw the mean over all folds of the `runs`, within a band of one standard deviation.

    Each fold has its own model and calibration, so their probabilities are never pooled. The
    labels have the areas that the tables have.
    """
    histograms = [one for counts in runs for one in histograms_by_fold(counts).values()]
    histograms = [one for one in histograms if np.isfinite(batched_auroc_auprc(one)).all()]
    for axes, curve, area in ((roc, _roc, "auroc"), (precision_recall, _precisions, "auprc")):
        value = np.mean([primary_metrics(counts)[area] for counts in runs])
        label = f"{name} ({value:.3f})" if name else f"{area.upper()} {value:.3f}"
        curves = np.array([curve(one) for one in histograms] or [np.nan * _POINTS])
        mean = curves.mean(axis=0)
        [line] = axes.plot(_POINTS, mean, label=label)
        if len(curves) > 1:
            spread = curves.std(axis=0, ddof=1)
            low, high = (mean - spread).clip(0, 1), (mean + spread).clip(0, 1)
            axes.fill_between(_POINTS, low, high, color=line.get_color(), alpha=0.15, linewidth=0)
    roc.set(xlabel="False positive rate", ylabel="True positive rate")
    precision_recall.set(xlabel="Recall", ylabel="Precision")


def _roc(histogram: np.ndarray) -> np.ndarray:
    """The true positive rate at each false positive rate of `_POINTS`."""
    false_positives, true_positives = (np.append(0, row[::-1]) for row in at_or_above(histogram))
    rates = false_positives / false_positives[-1], true_positives / true_positives[-1]
    return np.interp(_POINTS, *rates)


def _precisions(histogram: np.ndarray) -> np.ndarray:
    """The precision of the highest threshold that reaches each recall of `_POINTS`."""
    false_positives, true_positives = at_or_above(histogram)[:, ::-1]
    wanted = np.maximum(_POINTS * true_positives[-1], 0.5)
    reached = np.searchsorted(true_positives, wanted)
    return true_positives[reached] / (true_positives + false_positives)[reached]
