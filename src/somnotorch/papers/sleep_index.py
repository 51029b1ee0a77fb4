"""The comparison of the three indices, and the figures, of Wu et al. (2015)."""

from collections import defaultdict
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.stats import mannwhitneyu

from somnotorch.data.splits import Fold
from somnotorch.features.synchrosqueezing import STEP, breathing, synchrosqueeze
from somnotorch.metrics.classification import agreement, by_class
from somnotorch.metrics.counts import count
from somnotorch.metrics.fitting import calibrate
from somnotorch.papers.analysis import Result, Results, Variants, each_fold
from somnotorch.recording.stages import STAGES
from somnotorch.recording.track import ratio
from somnotorch.report.figures import COLOURS, STAGE_COLOURS, figure
from somnotorch.runtime.files import write_table
from somnotorch.steps.base import bridged
from somnotorch.steps.sleep_index import BREATHING_KINDS
from somnotorch.training.plan import Plan

OVERRIDES = ["experiment=sleep_index"]


def analyse(plan: Plan, folder: Path, note: str) -> Results:
    """Each fold gives a confusion matrix for each of its test subjects and each index.

    Returns the paper's results, which are means over those matrices.
    """
    indices = _channels_by_index(plan)
    confusions: dict[str, list[np.ndarray]] = defaultdict(list)
    owners: dict[str, list[str]] = defaultdict(list)  # the subject of each matrix

    def test_each_index(fold: Fold) -> dict[str, dict[str, list]]:
        variants = Variants(plan, fold, ["val", "test"])
        if fold is next(iter(plan.folds.values())):
            _draw_embedding(variants, folder / "embedding.png", note)
        return {name: _test(variants, channels) for name, channels in indices.items()}

    for by_index in each_fold(plan, folder, test_each_index):
        for name, by_subject in by_index.items():
            confusions[name] += map(np.array, by_subject.values())
            owners[name] += by_subject
    _write_tables(confusions, folder)
    _draw_by_subject(confusions, owners, folder / "by_subject.png", note)
    _draw_confusions(confusions, folder / "confusion.png", note)
    if "Respiratory" in indices:
        _draw_ridge(plan, min(indices["Respiratory"]), folder / "synchrosqueezing.png", note)
    return _main_results(confusions)


def _main_results(confusions: dict[str, list[np.ndarray]]) -> Results:
    results = {}
    for name, matrices in confusions.items():
        each = [_metrics(matrix) for matrix in matrices]
        by_chance = [chance_metrics(matrix) for matrix in matrices]
        for key in each[0]:
            chance = float(_mean([metrics[key] for metrics in by_chance]))
            values = [metrics[key] for metrics in each]
            results[f"{name} Index, {key}"] = Result.mean_of(values, "tests", chance)
    return results


def chance_metrics(matrix: np.ndarray) -> dict[str, float]:
    """Of guessing each stage as often as it occurs. For the accuracy, always the commonest."""
    scored = matrix.sum(axis=1)
    guessed = np.outer(scored, scored) / max(scored.sum(), 1)
    return _metrics(guessed) | {"accuracy": ratio(scored.max(), scored.sum())}


def _channels_by_index(plan: Plan) -> dict[str, set[str]]:
    """The indices that the run's channels allow. The Sleep Index joins the other two."""
    montage = plan.task.pipeline.montage
    pairs = zip(montage.names, montage.kinds, strict=True)
    breathing_channels = {name for name, kind in pairs if kind in BREATHING_KINDS}
    indices = {"Respiratory": breathing_channels, "EEG": set(montage.names) - breathing_channels}
    if all(indices.values()):
        return indices | {"Sleep": set(montage.names)}
    return {name: channels for name, channels in indices.items() if channels}


def _test(variants: Variants, channels: set[str]) -> dict[str, list]:
    """Fit and calibrate a head on some channels. Returns each test subject's confusion matrix."""
    reducer: Any = variants.model.reducer
    columns = [column for column, source in enumerate(reducer.sources()) if source in channels]
    head = variants.fit(columns)
    calibration = calibrate(variants.labelled_nights("val", head, columns))
    confusions: dict[str, Any] = defaultdict(int)
    for night in variants.labelled_nights("test", head, columns):
        confusions[night.subject] += count(night.calibrated(calibration)).confusion
    return {subject: matrix.tolist() for subject, matrix in confusions.items()}


def _write_tables(confusions: dict[str, list[np.ndarray]], folder: Path) -> None:
    pooled = [_metrics(np.sum(matrices, axis=0)) for matrices in confusions.values()]
    rows = [(key, *(round(metrics[key], 4) for metrics in pooled)) for key in pooled[0]]
    write_table(folder / "indices.csv", ["figure", *confusions], rows)
    if "Sleep" in confusions:
        header = ["figure", "against", "samples", "u", "p", "p_two_sided"]
        write_table(folder / "mann_whitney.csv", header, mann_whitney(confusions))


def _metrics(matrix: np.ndarray) -> dict[str, float]:
    return agreement(matrix) | by_class(matrix, STAGES)


def _mean(values: Any) -> np.ndarray:
    """Over the first axis, of the values that are defined."""
    return np.ma.masked_invalid(values).mean(axis=0, keepdims=True).filled(np.nan)[0]


def mean_shares(matrices: list[np.ndarray]) -> np.ndarray:
    """The mean of the confusion percentage matrices. A long night weighs as much as a short one."""
    totals = np.sum(matrices, axis=2, keepdims=True)
    return _mean(np.array(matrices) / np.where(totals, totals, np.nan))


def mann_whitney(confusions: dict[str, list[np.ndarray]]) -> list[tuple[Any, ...]]:
    """Whether the Sleep Index's metrics exceed each other index's, and whether they differ."""
    samples = {name: list(map(_metrics, values)) for name, values in confusions.items()}

    def defined(index: str, key: str) -> list[float]:
        return [metrics[key] for metrics in samples[index] if np.isfinite(metrics[key])]

    rows = []
    others = [name for name in samples if name != "Sleep"]
    for other, key in product(others, samples["Sleep"][0]):
        values, theirs = defined("Sleep", key), defined(other, key)
        if values and theirs:
            greater = mannwhitneyu(values, theirs, alternative="greater")
            different = mannwhitneyu(values, theirs, alternative="two-sided")
            p_values = [float(f"{test.pvalue:.3g}") for test in (greater, different)]
            rows.append((key, other, len(values), float(greater.statistic), *p_values))
    return rows


def _draw_by_subject(
    confusions: dict[str, list[np.ndarray]], owners: dict[str, list[str]], path: Path, note: str
) -> None:
    """The paper's Figure 3: each subject's mean and deviation over the repetitions."""
    kinds = {"sensitivity": "Sensitivity", "rest_accuracy": "Specificity (rest accuracy)"}
    with figure(path, 2, len(STAGES), note=note, size=(14, 6), sharex=True, sharey=True) as axes:
        for ax, (kind, stage) in zip(axes, product(kinds, STAGES), strict=True):
            for shift, (name, matrices) in enumerate(confusions.items()):
                values = np.array([_metrics(matrix)[f"{kind}_{stage}"] for matrix in matrices])
                subject_values = [
                    values[np.array(owners[name]) == s] for s in sorted(set(owners[name]))
                ]
                means = np.array([_mean(v) for v in subject_values])
                spreads = [
                    _mean((v - m) ** 2) ** 0.5 for v, m in zip(subject_values, means, strict=True)
                ]
                places = np.arange(1, len(subject_values) + 1) + 0.08 * (shift - 1)
                ax.errorbar(places, means, spreads, marker="o", markersize=3, label=name)
            ax.set(title=stage, xlim=(0.5, len(subject_values) + 0.5), ylim=(0, 1.02))
            ax.set(xlabel="Subject", ylabel=kinds[kind])
            ax.label_outer()
            ax.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
        axes[0].legend()


def _draw_confusions(confusions: dict[str, list[np.ndarray]], path: Path, note: str) -> None:
    """The paper's Figure 4."""
    with figure(path, 1, len(confusions), note=note) as axes:
        for ax, (name, matrices) in zip(axes, confusions.items(), strict=True):
            shares = mean_shares(matrices)
            accuracy = _mean([agreement(matrix)["accuracy"] for matrix in matrices])
            ax.imshow(shares, cmap="Blues", vmin=0, vmax=1)
            for (row, column), share in np.ndenumerate(shares):
                text = f"{share:.0%}" if np.isfinite(share) else "–"
                ax.text(
                    column,
                    row,
                    text,
                    ha="center",
                    va="center",
                    color="white" if share > 0.55 else "black",
                )
            ax.set(xticks=range(5), yticks=range(5), xticklabels=STAGES, yticklabels=STAGES)
            ax.set(
                xlabel="Predicted",
                ylabel="Scored",
                title=f"{name} Index, accuracy {accuracy:.2f}",
            )


def _draw_embedding(variants: Variants, path: Path, note: str) -> None:
    reducer: Any = variants.model.reducer
    sources = reducer.sources()
    shown = np.random.default_rng(0).permutation(len(variants.y))[:3000]
    x, y = variants.x[shown], variants.y[shown]
    with figure(path, len(reducer.channels), 2, note=note) as axes:
        for pair, name in zip(axes.reshape(-1, 2), reducer.channels, strict=True):
            columns = [
                i for i, source in enumerate(sources) if source == name and i >= len(reducer.plain)
            ]
            for k, ax in enumerate(pair, 1):
                other = columns[min(k, len(columns) - 1)]
                for stage in np.unique(y):
                    style = {
                        "c": STAGE_COLOURS[stage],
                        "marker": "os^vD"[stage],
                        "edgecolors": "#444",
                        "linewidths": 0.15,
                    }
                    ax.scatter(
                        *x[y == stage][:, [columns[0], other]].T, s=9, label=STAGES[stage], **style
                    )
                ax.set(title=name, xlabel="φ₂", ylabel=f"φ{'₃₄'[k - 1]}")
        axes[0].legend(markerscale=2)


def _draw_ridge(plan: Plan, name: str, path: Path, note: str) -> None:
    """Five minutes from the middle of the first night."""
    recording, rate = plan.records[0].open()[0], 4
    channels = plan.task.pipeline.montage.pick(recording).channels
    channel = next(channel for channel in channels if channel.label == name).at_rate(rate)
    start = max(0, channel.length // 2 - 150 * rate)
    x = torch.from_numpy(
        bridged(channel.read(start, min(start + 300 * rate, channel.length)))
    ).float()
    image = synchrosqueeze((x - x.mean())[None], rate).coefficients[0].abs().T.numpy()
    time = (start + np.arange(len(x))) / rate
    with figure(path, 2, 1, note=note, size=(8, 4.6), sharex=True, height_ratios=[1, 3]) as (
        top,
        ax,
    ):
        top.plot(time, x, linewidth=0.7)
        top.set(ylabel=name)
        ax.pcolormesh(time, np.arange(len(image)) * STEP, image**0.5, cmap="Greys")
        ax.plot(time, breathing(x, rate).frequency, color=COLOURS[1], linewidth=1, label="Ridge")
        ax.set(xlabel="Seconds", ylabel="Hz", ylim=(0, 1))
        ax.legend()
