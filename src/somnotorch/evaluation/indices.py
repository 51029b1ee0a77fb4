"""How well two sets of nightly indices agree."""

import numpy as np

from somnotorch.evaluation.agreement import ratio
from somnotorch.evaluation.sleep_statistics import SEVERITIES, severity


def intraclass_correlation(first: np.ndarray, second: np.ndarray) -> float:
    """ICC(2,1) of Shrout and Fleiss: single ratings' absolute agreement, which a bias lowers."""
    ratings, count = np.column_stack([first, second]), len(first)
    if count < 2:
        return np.nan
    between_nights = 2 * ratings.mean(axis=1).var(ddof=1)
    between_raters = count * ratings.mean(axis=0).var(ddof=1)
    error = np.var(second - first, ddof=1) / 2
    return ratio(
        between_nights - error, between_nights + error + 2 * (between_raters - error) / count
    )


def limits_of_agreement(differences: np.ndarray) -> tuple[float, float, float]:
    """Bland and Altman's lower limit, the bias, and the upper limit. One night has no limits."""
    bias = float(differences.mean())
    half = 1.96 * float(differences.std(ddof=1)) if len(differences) > 1 else np.nan
    return bias - half, bias, bias + half


def severity_confusion(reference: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The nights by the class of the `reference`'s apnea index in the rows, and the `other`'s."""
    classes = list(SEVERITIES)
    confusion = np.zeros((len(classes), len(classes)), int)
    for pair in zip(reference, other, strict=True):
        confusion[tuple(classes.index(str(severity(index))) for index in pair)] += 1
    return confusion
