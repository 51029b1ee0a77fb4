"""Metrics under the flat keys of ``metrics.json`` and of Lightning's loggers."""

from collections.abc import Mapping, Sequence

import numpy as np

from somnotorch.evaluation.counts import Counts, CountsByGroup, total
from somnotorch.evaluation.metrics import (
    MIN_SUBJECTS_FOR_INTERVAL,
    all_metrics,
    bootstrap,
    interval,
    primary_metrics,
)


def summarise(
    split: str, groups: CountsByGroup, outputs: Sequence[str], *, intervals: bool
) -> dict[str, float]:
    """Every metric of every group. `outputs` are the model's, in its order.

    `intervals` adds intervals over the subjects or, if those are too few, each one's metrics.
    """
    summary: dict[str, float] = {}
    for group in sorted(groups, key=lambda g: (not g.is_overall, outputs.index(g.output), str(g))):
        subjects = groups[group]
        is_staging = any(counts.confusion is not None for counts in subjects.values())
        names = _Names(group.output, outputs, is_staging)
        metrics = all_metrics(subjects)
        if intervals:
            metrics |= _intervals(subjects)
        if not group.is_overall:
            metrics["subjects"] = len(subjects)
        summary |= names.keyed(group.prefix + split, metrics)
        if intervals and group.is_overall and 1 < len(subjects) < MIN_SUBJECTS_FOR_INTERVAL:
            for subject in sorted(subjects):
                own = primary_metrics(subjects[subject])
                summary |= names.keyed(f"subject_{subject}/{split}", own)
    return summary


def _intervals(subjects: Mapping[str, Counts]) -> dict[str, float]:
    if len(subjects) < MIN_SUBJECTS_FOR_INTERVAL:
        return {}
    ends = {}
    for name, draws in bootstrap([subjects[subject] for subject in sorted(subjects)]).items():
        ends[f"{name}_low"], ends[f"{name}_high"] = interval(draws)
    return ends


def logged_metrics(split: str, groups: CountsByGroup, outputs: Sequence[str]) -> dict[str, float]:
    """What Lightning logs: the primary metrics that are defined, the ``loss`` and the ``score``.

    The score picks the best epoch. It is the mean of each output's AUPRC or kappa, or minus the
    loss if none of those is defined.
    """
    overall = {g.output: total(subjects.values()) for g, subjects in groups.items() if g.is_overall}
    logged: dict[str, float] = {}
    scores = []
    for output, counts in overall.items():
        defined = {name: v for name, v in primary_metrics(counts).items() if np.isfinite(v)}
        logged |= _Names(output, outputs, counts.confusion is not None).keyed(split, defined)
        scores += [defined[name] for name in ("auprc", "kappa") if name in defined]
    summed = total(Counts(log_loss=counts.log_loss) for counts in overall.values()).log_loss
    loss = summed.total / max(summed.units, 1) if summed else 0.0
    logged[f"{split}/loss"] = loss
    logged[f"{split}/score"] = float(np.mean(scores)) if scores else -loss
    return logged


class _Names:
    """Names one output's metrics.

    The first output's have their plain names, and the others get their output's name in front.
    The metrics of stages need none, apart from the one that events have too.
    """

    def __init__(self, output: str, outputs: Sequence[str], is_staging: bool) -> None:
        self.output = output
        self.is_first = output == outputs[0]
        self.is_staging = is_staging

    def keyed(self, prefix: str, metrics: Mapping[str, float]) -> dict[str, float]:
        return {f"{prefix}/{self._name(metric)}": value for metric, value in metrics.items()}

    def _name(self, metric: str) -> str:
        if self.is_first or (self.is_staging and metric != "calibration_error"):
            return metric
        return f"{self.output}_{metric}"
