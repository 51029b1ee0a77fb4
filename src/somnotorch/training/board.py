"""What TensorBoard shows beside the losses: inputs, PR curves and hyperparameters."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
from pytorch_lightning.loggers import Logger, TensorBoardLogger

from somnotorch import distributed
from somnotorch.config.building import find_part, instantiate, listed
from somnotorch.data.loading import WindowSet
from somnotorch.errors import parameters_of, require
from somnotorch.evaluation.areas import at_or_above
from somnotorch.evaluation.tally import HEADLINES, Tallies, total


def make_loggers(config: Mapping[str, Any], folder: Path) -> list[Logger]:
    """Those of ``trainer.logger``, or else of ``logger``: one, a list, or a dictionary of them.

    One that takes a ``save_dir``, and is given none, writes to `folder`.
    """
    key, settings = "logger", config["logger"]
    if config["trainer"].get("logger", True) is not True:
        key, settings = "trainer.logger", config["trainer"]["logger"]
    loggers = []
    for one in listed(settings or None, key):
        has_folder = "save_dir" in (parameters_of(find_part(one["_target_"], key)) or ())
        place = {"save_dir": str(folder)} if has_folder and not one.get("save_dir") else {}
        loggers.append(instantiate({**one, **place}, key))
        require(isinstance(loggers[-1], Logger), key, "must name a logger of pytorch_lightning.")
    return loggers


def _writer(loggers: Sequence[Logger]) -> Any:
    boards = [logger for logger in loggers if isinstance(logger, TensorBoardLogger)]
    return boards[0].experiment if boards and distributed.rank() == 0 else None


class PrCurves(pl.Callback):
    def on_validation_end(self, trainer: pl.Trainer, pl_module: Any) -> None:
        for output, counts in pl_module.histograms.items():
            _pr_curve(trainer.loggers, f"val/{output}", counts, trainer.global_step)


def _pr_curve(loggers: Sequence[Logger], tag: str, counts: np.ndarray, step: int) -> None:
    if writer := _writer(loggers):
        false, true = at_or_above(counts)[:, ::10]
        precision, recall = true / np.maximum(true + false, 1), true / max(true[0], 1)
        rows = (true, false, false[0] - false, true[0] - true, precision, recall)
        writer.add_pr_curve_raw(tag, *rows, step, num_thresholds=len(true))


def show_inputs(loggers: Sequence[Logger], windows: WindowSet, device: Any) -> None:
    """A picture of one training input of each class."""
    if not (writer := _writer(loggers)):
        return
    target = windows.pipeline.targets[0]
    for label in np.unique(windows.label[windows.label >= 0]):
        positions = np.flatnonzero(windows.label == label)
        values = (
            windows.table(positions[len(positions) // 2 :][:1], device)[0].float().cpu().numpy()
        )
        if folds := windows.pipeline.folds:
            values = values[np.cumsum(folds) - 1]  # a sample a second of each channel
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
    loggers: Sequence[Logger], config: Mapping[str, Any], metrics: Mapping[str, Any], test: Tallies
) -> None:
    figures = {k: v for k, v in metrics.items() if isinstance(v, float) and np.isfinite(v)}
    settings = {key: value for key, value in config.items() if key not in ("logger", "montage")}
    for output, subjects in test.items():
        if "histogram" in (counts := total(subjects.values())):
            _pr_curve(loggers, f"test/{output}", counts["histogram"], 0)
    for logger in loggers:
        # The validation figures are there already, by epoch.
        logger.log_metrics({k: v for k, v in figures.items() if "test" in k.split("/")}, step=0)
        if isinstance(logger, TensorBoardLogger):
            shown = {f"hp/{k}": v for k, v in figures.items() if k.partition("/")[2] in HEADLINES}
            logger.log_hyperparams(settings, shown)
        else:
            logger.log_hyperparams(settings)
        logger.finalize("success")
