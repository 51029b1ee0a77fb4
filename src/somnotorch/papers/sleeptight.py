"""The analyses of Bhattacharjee et al. (2018), on validation data, so they may guide choices."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from somnotorch.errors import require
from somnotorch.features.sleeptight.bank import GENERIC
from somnotorch.metrics import counts
from somnotorch.metrics.counts import LabelledNight
from somnotorch.metrics.summary import primary_metrics
from somnotorch.papers.analysis import Variants
from somnotorch.report.figures import COLOURS, figure
from somnotorch.runtime.files import write_table
from somnotorch.runtime.progress import progress
from somnotorch.training.plan import Plan

OVERRIDES = ["experiment=arousal_sleeptight", "model.reducer.count=100"]
COUNTS, KEPT = (5, 10, 20, 35, 50, 75, 100), 50


class _Variant(NamedTuple):
    """A head with so many ``features``, or with so many ``forests``, and whether it is smoothed."""

    varied: str
    number: int
    smoothed: bool


class _Selected(NamedTuple):
    """A row of ``selected.csv``."""

    rank: int
    feature: str
    sensor: str
    group: str
    relevance: float
    score: float


def analyse(plan: Plan, folder: Path, note: str) -> None:
    auprcs: dict[_Variant, list[float]] = defaultdict(list)
    selections = []
    for fold in progress(plan.folds.values(), "Folds"):
        require(fold["val"], "split.val", "must be above 0: this analysis is of validation data.")
        variants = Variants(plan, fold, ["val"])
        selections.append(variants.model.notes()["selected"][:KEPT])
        for variant, auprc in _validate(variants, len(selections[-1])):
            auprcs[variant].append(auprc)
    results = {
        variant: (round(float(np.mean(values)), 4), round(float(np.std(values)), 4))
        for variant, values in sorted(auprcs.items())
    }
    header = ["varied", "count", "smoothed", "val_auprc", "std_over_folds"]
    write_table(folder / "auprc.csv", header, [(*key, *values) for key, values in results.items()])
    _draw_auprcs(results, folder / "auprc.png", note)
    selected = _describe(plan, selections[0])
    write_table(folder / "selected.csv", _Selected._fields, selected)
    _draw_selected(selected, folder / "selected.png", note)


def _validate(variants: Variants, kept: int) -> Iterator[tuple[_Variant, float]]:
    """Vary the number of features and, with the `kept` number of those, that of the forests."""
    for number in sorted({min(number, variants.x.shape[1]) for number in COUNTS}):
        columns = list(range(number))
        head = variants.fit(columns)
        heads = {("features", number): head}
        if number == kept:
            heads |= {("forests", k): _first(head, k) for k in range(1, head.forests + 1)}
        for (varied, size), variant_heads in heads.items():
            nights = variants.labelled_nights("val", variant_heads, columns)
            unsmoothed = [replace(o, estimate=replace(o.estimate, smoothing=0)) for o in nights]
            yield _Variant(varied, size, True), _auprc(nights)
            yield _Variant(varied, size, False), _auprc(unsmoothed)


def _first(head: Any, forests: int) -> Callable[[Tensor], Tensor]:
    return lambda x: head.by_tree(x)[:, : forests * head.trees].mean(dim=1)


def _auprc(nights: list[LabelledNight]) -> float:
    return primary_metrics(counts.total(map(counts.count, nights)))["auprc"]


def _draw_auprcs(results: dict[_Variant, tuple[float, float]], path: Path, note: str) -> None:
    with figure(path, 1, 2, note=note, sharey=True) as axes:
        for ax, varied in zip(axes, ("features", "forests"), strict=True):
            for smoothed, label in ((True, "smoothed"), (False, "not smoothed")):
                shown = [v for v in results if v.varied == varied and v.smoothed == smoothed]
                means, deviations = np.array([results[variant] for variant in shown]).T
                ax.errorbar([v.number for v in shown], means, deviations, marker="o", label=label)
            ax.set(xlabel=f"Number of {varied}", ylabel="Validation AUPRC")
            ax.legend()


def _describe(plan: Plan, selected: list[dict[str, Any]]) -> list[_Selected]:
    bank: Any = plan.task.pipeline.features
    units = {bank.names[column]: unit for unit in bank.units for column in unit.columns}
    rows = []
    for rank, one in enumerate(selected, 1):
        unit = units[one["name"]]
        group = "generic" if unit.family in GENERIC else "sensor-specific"
        rows.append(
            _Selected(rank, one["name"], unit.sensor, group, one["relevance"], one["score"])
        )
    return rows


def _draw_selected(rows: list[_Selected], path: Path, note: str) -> None:
    """The selected features, by strength and by sensor."""
    sensors = [sensor for sensor, _ in Counter(row.sensor for row in rows).most_common()]
    with figure(path, 1, 2, note=note, size=(11, 8.5), width_ratios=[3, 2]) as (left, right):
        stacked = np.zeros(len(sensors))
        groups = zip(("generic", "sensor-specific"), COLOURS, ("", "///"), strict=False)
        for group, colour, hatch in groups:
            style = {"color": colour, "hatch": hatch, "edgecolor": "white", "label": group}
            in_group = [row for row in rows if row.group == group]
            left.barh([row.rank for row in in_group], [row.relevance for row in in_group], **style)
            by_sensor = Counter(row.sensor for row in in_group)
            widths = [by_sensor[sensor] for sensor in sensors]
            right.barh(sensors, widths, left=stacked, **style)
            stacked = stacked + widths
        left.set_yticks([row.rank for row in rows], [row.feature for row in rows], fontsize=7)
        left.set(
            xlabel="Mutual information with the label (nats)",
            title="In the order of selection",
            ylim=(len(rows) + 1, 0),
        )
        right.set(xlabel="Selected features", title="By sensor")
        right.invert_yaxis()
        right.legend(loc="lower right")
