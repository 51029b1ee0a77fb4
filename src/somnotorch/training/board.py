"""What TensorBoard shows beside the losses: inputs, PR curves and hyperparameters."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
from pytorch_lightning.loggers import Logger, TensorBoardLogger

from somnotorch import distributed
from somnotorch.config.building import instantiate
from somnotorch.data.loading import WindowSet
from somnotorch.evaluation.areas import at_or_above
from somnotorch.evaluation.tally import HEADLINES, Tallies, total


def make_logger(settings: Mapping[str, Any] | None, folder: Path) -> Logger | None:
    return instantiate({**settings, "save_dir": str(folder)}, "logger") if settings else None


def _writer(logger: Logger | None) -> Any:
    is_shown = isinstance(logger, TensorBoardLogger) and distributed.rank() == 0
    return logger.experiment if is_shown else None  # type: ignore[union-attr]


class PrCurves(pl.Callback):
    def on_validation_end(self, trainer: pl.Trainer, pl_module: Any) -> None:
        for output, counts in pl_module.histograms.items():
            _pr_curve(trainer.logger, f"val/{output}", counts, trainer.global_step)


def _pr_curve(logger: Logger | None, tag: str, counts: np.ndarray, step: int) -> None:
    if writer := _writer(logger):
        false, true = at_or_above(counts)[:, ::10]
        precision, recall = true / np.maximum(true + false, 1), true / max(true[0], 1)
        rows = (true, false, false[0] - false, true[0] - true, precision, recall)
        writer.add_pr_curve_raw(tag, *rows, step, num_thresholds=len(true))


def show_inputs(logger: Logger | None, windows: WindowSet, device: Any) -> None:
    """A picture of one training input of each class."""
    if not (writer := _writer(logger)):
        return
    target = windows.pipeline.targets[0]
    for label in np.unique(windows.label[windows.label >= 0]):
        positions = np.flatnonzero(windows.label == label)
        values = (
            windows.table(positions[len(positions) // 2 :][:1], device)[0].float().cpu().numpy()
        )
        writer.add_image(f"inputs/{target.classes[label]}", _picture(values), dataformats="HW")


def _picture(values: np.ndarray) -> np.ndarray:
    """Images side by side, signals as traces, and a vector as bars."""
    values = np.nan_to_num(values)
    if values.ndim == 3:
        return np.hstack(list(values)).repeat(4, axis=0).repeat(4, axis=1)
    rows = values if values.ndim == 2 and values.shape[1] > 1 else np.arcsinh(values.reshape(1, -1))
    rows = rows[:, :: max(1, rows.shape[1] // 1200)]
    low, height = rows.min(axis=1, keepdims=True), max(30, 200 // len(rows))
    levels = (rows - low) / np.maximum(np.ptp(rows, axis=1, keepdims=True), 1e-12) * (
        height - 3
    ) + 1
    before = np.concatenate([levels[:, :1], levels[:, :-1]], axis=1)
    y = np.arange(height)[::-1, None]
    ink = (y >= np.minimum(levels, before)[:, None] - 0.5) & (
        y <= np.maximum(levels, before)[:, None] + 0.5
    )
    return 1.0 - ink.reshape(-1, rows.shape[1]).repeat(max(1, 600 // rows.shape[1]), axis=1)


def show_results(
    logger: Logger | None, config: Mapping[str, Any], metrics: Mapping[str, Any], test: Tallies
) -> None:
    if logger is None:
        return
    figures = {k: v for k, v in metrics.items() if isinstance(v, float) and np.isfinite(v)}
    # The validation figures are there already, by epoch.
    logger.log_metrics({k: v for k, v in figures.items() if k.startswith("test/")}, step=0)
    settings = {key: value for key, value in config.items() if key not in ("logger", "montage")}
    if isinstance(logger, TensorBoardLogger):
        shown = {f"hp/{k}": v for k, v in figures.items() if k.partition("/")[2] in HEADLINES}
        logger.log_hyperparams(settings, shown)
    else:
        logger.log_hyperparams(settings)
    for output, subjects in test.items():
        if "histogram" in (counts := total(subjects.values())):
            _pr_curve(logger, f"test/{output}", counts["histogram"], 0)
    logger.finalize("success")
