"""The analyses of Bhattacharjee et al. (2018), on validation data, so they may guide choices."""

from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from somnotorch.analyses.variants import Variants
from somnotorch.errors import require
from somnotorch.evaluation import tally
from somnotorch.evaluation.outcome import Outcome
from somnotorch.features.bank import GENERIC
from somnotorch.files import write_table
from somnotorch.progress import progress
from somnotorch.report.style import COLOURS, figure
from somnotorch.training.plan import Plan

OVERRIDES = ["experiment=arousal_sleeptight", "model.reducer.count=100"]
COUNTS, KEPT = (5, 10, 20, 35, 50, 75, 100), 50


def analyse(plan: Plan, folder: Path, note: str) -> None:
    scores: dict[tuple[str, int, bool], list[float]] = defaultdict(list)
    selections = []
    for fold in progress(plan.folds.values(), "Folds"):
        require(fold["val"], "split.val", "must be above 0: this analysis is of validation data.")
        variants = Variants(plan, fold, ["val"])
        selections.append(variants.model.notes()["selected"][:KEPT])
        for count in sorted({min(count, variants.x.shape[1]) for count in COUNTS}):
            columns = list(range(count))
            head = variants.fit(columns)
            heads = {("features", count): head}
            if count == len(selections[-1]):
                heads |= {("forests", k): _first(head, k) for k in range(1, head.forests + 1)}
            for key, scorer in heads.items():
                outcomes = variants.outcomes("val", scorer, columns)
                scores[*key, True].append(_auprc(outcomes))
                scores[*key, False].append(
                    _auprc(
                        [replace(o, estimate=replace(o.estimate, smoothing=0)) for o in outcomes]
                    )
                )
    rows = [
        (*key, round(float(np.mean(v)), 4), round(float(np.std(v)), 4))
        for key, v in sorted(scores.items())
    ]
    write_table(
        folder / "auprc.csv", ["varied", "count", "smoothed", "val_auprc", "std_over_folds"], rows
    )
    with figure(folder / "auprc.png", 1, 2, note=note, sharey=True) as axes:
        for ax, varied in zip(axes, ("features", "forests"), strict=True):
            for smoothed in (True, False):
                points = np.array(
                    [row[1:] for row in rows if row[0] == varied and row[2] == smoothed]
                )
                label = "smoothed" if smoothed else "not smoothed"
                ax.errorbar(points[:, 0], points[:, 2], points[:, 3], marker="o", label=label)
            ax.set(xlabel=f"Number of {varied}", ylabel="Validation AUPRC")
            ax.legend()
    _selected(plan, selections[0], folder, note)


def _first(head: Any, forests: int) -> Callable[[Tensor], Tensor]:
    return lambda x: head.by_tree(x)[:, : forests * head.trees].mean(dim=1)


def _auprc(outcomes: list[Outcome]) -> float:
    counts = tally.total(map(tally.tally, outcomes))
    return tally.headline(counts)["auprc"]


def _selected(plan: Plan, selected: list[dict[str, Any]], folder: Path, note: str) -> None:
    """The first fold's features, by strength and by sensor."""
    bank: Any = plan.pipeline.features
    units = {bank.names[column]: unit for unit in bank.units for column in unit.columns}
    groups = ("generic", "sensor-specific")
    rows = [
        (
            rank,
            one["name"],
            units[one["name"]].sensor,
            groups[units[one["name"]].family not in GENERIC],
            one["relevance"],
            one["score"],
        )
        for rank, one in enumerate(selected, 1)
    ]
    write_table(
        folder / "selected.csv", ["rank", "feature", "sensor", "group", "relevance", "score"], rows
    )
    with figure(folder / "selected.png", 1, 2, note=note, size=(11, 8.5), width_ratios=[3, 2]) as (
        left,
        right,
    ):
        counts = Counter(row[2:4] for row in rows)
        sensors = [sensor for sensor, _ in Counter(row[2] for row in rows).most_common()]
        start = np.zeros(len(sensors))
        for group, colour, hatch in zip(groups, COLOURS, ("", "///"), strict=False):
            style = {"color": colour, "hatch": hatch, "edgecolor": "white", "label": group}
            own = [row for row in rows if row[3] == group]
            left.barh([row[0] for row in own], [row[4] for row in own], **style)
            widths = [counts[sensor, group] for sensor in sensors]
            right.barh(sensors, widths, left=start, **style)
            start = start + widths
        left.set_yticks([row[0] for row in rows], [row[1] for row in rows], fontsize=7)
        left.set(
            xlabel="Mutual information with the label (nats)",
            title="In the order of selection",
            ylim=(len(rows) + 1, 0),
        )
        right.set(xlabel="Selected features", title="By sensor")
        right.invert_yaxis()
        right.legend(loc="lower right")
