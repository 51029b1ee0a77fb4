"""The results of a cross-validation from those of its folds, whether one job ran them or many."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from somnotorch.metrics.counts import merge_folds
from somnotorch.metrics.summary import CALIBRATED, COMPARED_KEY, PRIMARY_METRICS, summarise
from somnotorch.runs.folder import Results


def joined(folds: Mapping[int, Results], outputs: Sequence[str], objective: str) -> Results:
    """The test metrics of all folds with intervals, and the folds' means and spreads."""
    test = merge_folds({number: results.test for number, results in folds.items()})
    metrics = summarise("test", test, outputs, intervals=True)
    each = [results.metrics for results in folds.values()]
    validated = [key for one in each for key in one if key.startswith("val/")]
    keys = [key for key in validated if COMPARED_KEY.fullmatch(key)]
    keys += [f"{role}/{name}" for role in (CALIBRATED, "test") for name in PRIMARY_METRICS]
    for key in dict.fromkeys([*keys, objective]):
        metrics |= _mean_and_spread(key, each)
    nights = [row | {"fold": k} for k, results in folds.items() for row in results.nights]
    return Results(metrics, test, nights)


def _mean_and_spread(key: str, folds: Sequence[Mapping[str, Any]]) -> dict[str, float]:
    values = [metrics[key] for metrics in folds if np.isfinite(metrics.get(key, np.nan))]
    if not values:
        return {}
    spread = float(np.std(values, ddof=1)) if len(values) > 1 else np.nan
    return {f"{key}_mean": float(np.mean(values)), f"{key}_std": spread}
