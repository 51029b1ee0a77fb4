"""The two tables and four figures of Lucas et al. (2022)."""

from collections import defaultdict
from dataclasses import replace
from itertools import combinations_with_replacement, product
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn.metrics import roc_auc_score, roc_curve

from somnotorch.data.night import NightWindows
from somnotorch.data.splits import Fold
from somnotorch.data.window_reader import fill_missing
from somnotorch.errors import DataError
from somnotorch.features.selfsimilar import selfsimilarity
from somnotorch.papers.analysis import Result, Results, Variants, each_fold
from somnotorch.report.figures import figure
from somnotorch.runtime.files import write_table
from somnotorch.training.plan import Plan

OVERRIDES = [
    *("experiment=drowsiness_eigenwavelet", "split=random_windows"),
    "features.parts=[univariate,cross,eigen]",
]
TREES = (10, 25, 50)
COSTS = np.geomspace(0.001, 6, 10)

_RATES = np.linspace(0, 1, 101)  # of false alarms, at which ROC curves are averaged


def feature_sets(channels: int) -> dict[str, list[int]]:
    """The columns of features1, 2 and 3 among the univariate, cross and eigenvalue exponents."""
    univariate, crossed = list(range(channels)), channels + channels * (channels - 1) // 2
    return {
        "features1": univariate,
        "features2": list(range(crossed)),
        "features3": univariate + [crossed + m for m in univariate],
    }


def traced_roc(points: list[tuple[float, float]]) -> tuple[float, np.ndarray]:
    """The area under false-alarm and hit rates that the costs gave, and the curve at `_RATES`."""
    false, true = np.array(sorted([(0.0, 0.0), *points, (1.0, 1.0)])).T
    return float(np.trapezoid(true, false)), np.interp(_RATES, false, true)


def analyse(plan: Plan, folder: Path, note: str) -> Results:
    """Returns the mean areas of Tables I and II."""
    channels = plan.task.pipeline.montage.names
    results: dict[tuple, list[Any]] = defaultdict(list)
    for curves in each_fold(plan, folder, lambda fold: _repetition(plan, fold)):
        for key, area, curve in curves:
            results[tuple(key)].append((area, np.array(curve)))
    if not results:
        cause = "has no repetition that tests both wake and stage 1. Add nights."
        raise DataError(f"split={plan.split.name}", cause)
    unseen = _on_unseen_subjects(plan)
    single = [(c, *_spread(results["single", c]), unseen.get(c, "")) for c in channels]
    write_table(folder / "table1.csv", ["channel", "auc", "auc_std", "auc_unseen_subjects"], single)
    forests = [
        (
            *key,
            *_spread(results["cost", *key]),
            *_spread(results["score", *key]),
            unseen.get(key, ""),
        )
        for key in product(TREES, feature_sets(len(channels)))
    ]
    header = ["trees", "features", "auc_cost", "auc_cost_std", "auc_score", "auc_score_std"]
    write_table(folder / "table2.csv", [*header, "auc_score_unseen_subjects"], forests)
    _draw_window(plan, folder, note)
    with figure(folder / "figure3_single_roc.png", note=note, size=(5, 4.2)) as (ax,):
        _draw_rocs(
            ax, {channel: results["single", channel] for channel in channels}, "One exponent"
        )
    with figure(folder / "figure4_forest_roc.png", 2, len(TREES), note=note) as axes:
        ways = {"cost": "traced by the cost", "score": "from the scores"}
        for ax, (way, trees) in zip(axes, product(ways, TREES), strict=True):
            curves = {name: results[way, trees, name] for name in feature_sets(len(channels))}
            _draw_rocs(ax, curves, f"{trees} trees, {ways[way]}")
    return _main_results(results, unseen, channels)


def _main_results(
    curves: dict[tuple, list[Any]], unseen: dict[Any, float], channels: list[str]
) -> Results:
    def result(key: tuple, unseen_key: Any) -> Result:
        areas = [area for area, _ in curves[key]]
        mean = Result.mean_of(areas, "repetitions", chance=0.5)
        return mean._replace(unseen=unseen.get(unseen_key, np.nan))

    results = {f"AUC of {channel}": result(("single", channel), channel) for channel in channels}
    for trees, name in product(TREES, feature_sets(len(channels))):
        results[f"AUC of {name}, {trees} trees"] = result(("cost", trees, name), (trees, name))
    return results


def _roc(labels: np.ndarray, scores: np.ndarray) -> tuple[float, np.ndarray]:
    return roc_auc_score(labels, scores), np.interp(_RATES, *roc_curve(labels, scores)[:2])


def _scores(variants: Variants, x: np.ndarray, channels: list[str]) -> dict[Any, np.ndarray]:
    """Each exponent, turned the way that suits the training windows, and each forest's scores."""
    scores: dict[Any, np.ndarray] = {}
    for column, channel in enumerate(channels):
        rises_with_drowsiness = roc_auc_score(variants.y, variants.x[:, column]) >= 0.5
        scores[channel] = x[:, column] if rises_with_drowsiness else -x[:, column]
    for name, columns in feature_sets(len(channels)).items():
        votes = _votes(variants, x, columns, None)
        scores |= {(trees, name): votes[:, :trees].mean(axis=1) for trees in TREES}
    return scores


def _votes(variants: Variants, x: np.ndarray, columns: list[int], cost: float | None) -> np.ndarray:
    """Trees are independent, so the first of a large forest are a small one."""
    forest = variants.fit(columns, trees=max(TREES), cost=cost)
    features = torch.from_numpy(x[:, columns]).to(variants.plan.device)
    return forest.by_tree(features)[..., 1].cpu().numpy()


def _repetition(plan: Plan, fold: Fold) -> list[tuple[tuple, float, list[float]]]:
    """The key, the area and the curve of each ROC. There are none if the test lacks a class."""
    variants, channels = Variants(plan, fold, ["test"]), plan.task.pipeline.montage.names
    x, y = variants.table("test")
    if len(set(y)) < 2:
        return []
    rocs: dict[tuple, tuple[float, np.ndarray]] = {}
    for key, scores in _scores(variants, x, channels).items():
        rocs[("single", key) if key in channels else ("score", *key)] = _roc(y, scores)
    grown: dict[tuple[int, ...], list[np.ndarray]] = {}
    for name, columns in feature_sets(len(channels)).items():
        if tuple(columns) not in grown:  # with one channel, two of the sets are the same
            by_cost = [_votes(variants, x, columns, cost) > 0.5 for cost in COSTS.tolist()]
            grown[tuple(columns)] = by_cost
        for trees in TREES:
            decisions = [votes[:, :trees].mean(axis=1) > 0.5 for votes in grown[tuple(columns)]]
            points = [(alarms[y == 0].mean(), alarms[y == 1].mean()) for alarms in decisions]
            rocs["cost", trees, name] = traced_roc(points)
    return [(key, float(area), curve.tolist()) for key, (area, curve) in rocs.items()]


def _on_unseen_subjects(plan: Plan) -> dict[Any, float]:
    """The leak-free areas: the mean over the folds by subject that have both classes."""
    subjects = len({night.subject for night in plan.nights})
    if subjects < 2:
        return {}
    areas: dict[Any, list[float]] = defaultdict(list)
    by_subject = replace(plan.split, name="kfold", folds=min(5, subjects), val=0)
    for fold in by_subject.make(plan.nights, plan.task):
        variants = Variants(plan, fold, ["test"])
        x, y = variants.table("test")
        for key, scores in _scores(variants, x, plan.task.pipeline.montage.names).items():
            if len(set(y)) == 2:
                areas[key].append(roc_auc_score(y, scores))
    return {key: round(float(np.mean(values)), 4) for key, values in areas.items() if values}


def _spread(results: list[tuple[float, np.ndarray]]) -> tuple[float, float]:
    areas = [area for area, _ in results]
    return round(float(np.mean(areas)), 4), round(float(np.std(areas)), 4)


def _draw_rocs(ax: Any, curves: dict[str, list[tuple[float, np.ndarray]]], title: str) -> None:
    for name, results in curves.items():
        rates = np.array([curve for _, curve in results])
        (line,) = ax.plot(
            _RATES, mean := rates.mean(axis=0), label=f"{name} ({_spread(results)[0]:.3f})"
        )
        ax.fill_between(
            _RATES,
            mean - rates.std(axis=0),
            mean + rates.std(axis=0),
            color=line.get_color(),
            alpha=0.15,
        )
    ax.set(title=title, xlabel="False alarm rate", ylabel="Hit rate", xlim=(0, 1), ylim=(0, 1.02))
    ax.legend(loc="lower right")


def _draw_window(plan: Plan, folder: Path, note: str) -> None:
    """The wavelet spectrum and the eigenvalues of the first labelled window."""
    pipeline, settings = plan.task.pipeline, plan.config.values["features"]
    night, indices = next(
        (n, w) for n in plan.nights if len(w := NightWindows(n).labelled(plan.task)[0])
    )
    recording, _ = next(record for record in plan.records if record.name == night.name).open()
    window = torch.from_numpy(pipeline.open(recording, plan.device)[0].read(indices[:1]))
    result = selfsimilarity(fill_missing(window)[0], settings["j1"], settings["j2"])
    names, octaves = pipeline.montage.names, list(range(settings["j1"], settings["j2"] + 1))
    count = len(names)
    with figure(
        folder / "figure1_spectrum.png",
        count,
        count,
        note=note,
        size=(2 * count + 2.5, 1.7 * count + 1.5),
    ) as axes:
        for ax in axes:
            ax.set_visible(False)
        for a, b in combinations_with_replacement(range(count), 2):
            ax = axes[a * count + b]
            ax.plot(octaves, result.spectrum[:, a, b].abs().log2(), marker="o")
            title = names[a] if a == b else f"{names[a]}, {names[b]}"
            ax.set(visible=True, xticks=octaves, title=f"{title}\nH = {result.cross[a, b]:.2f}")
            ax.set(**{"xlabel": "Octave", "ylabel": "log₂ |S|"} if a == b else {})
    with figure(folder / "figure2_eigenvalues.png", note=note, size=(5, 4)) as (ax,):
        for m in range(count):
            ax.plot(
                octaves,
                result.log_eigenvalues[:, m],
                marker="o",
                label=f"λ{m + 1}: H = {result.eigen[m]:.2f}",
            )
        ax.set(xlabel="Octave", ylabel="log₂ eigenvalue", xticks=octaves)
        ax.legend()
