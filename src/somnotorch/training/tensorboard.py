"""What TensorBoard shows beside the losses: inputs, PR curves and hyperparameters."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import Logger, TensorBoardLogger

from somnotorch.config.building import find_class, instantiate, listed
from somnotorch.data.loading import WindowSet
from somnotorch.evaluation.areas import at_or_above
from somnotorch.evaluation.counts import CountsByGroup, total
from somnotorch.evaluation.metrics import PRIMARY_METRICS
from somnotorch.runtime import distributed
from somnotorch.runtime.errors import parameters_of, require
from somnotorch.training.folder import Results


def logger_settings(config: Mapping[str, Any]) -> tuple[str, list[Mapping[str, Any]]]:
    """The key that names the loggers, and each one's settings."""
    key, settings = "logger", config["logger"]
    if config["trainer"].get("logger", True) is not True:
        key, settings = "trainer.logger", config["trainer"]["logger"]
    return key, listed(settings or None, key)


def make_loggers(config: Mapping[str, Any], folder: Path) -> list[Logger]:
    """Those of ``trainer.logger``, or else of ``logger``: one, a list, or a dictionary of them.

    One that takes a ``save_dir``, and is given none, writes to `folder`.
    """
    key, chosen = logger_settings(config)
    loggers = []
    for one in chosen:
        has_folder = "save_dir" in (parameters_of(find_class(one["_target_"], key)) or ())
        place = {"save_dir": str(folder)} if has_folder and not one.get("save_dir") else {}
        loggers.append(instantiate({**one, **place}, key))
        require(isinstance(loggers[-1], Logger), key, "must name a logger of pytorch_lightning.")
    return loggers


def _writer(loggers: Sequence[Logger]) -> Any:
    boards = [logger for logger in loggers if isinstance(logger, TensorBoardLogger)]
    return boards[0].experiment if boards and distributed.is_first() else None


class PrCurves(pl.Callback):
    """Adds each two-class output's precision-recall curve after every validation."""

    def on_validation_end(self, trainer: pl.Trainer, pl_module: Any) -> None:
        overall = {group: own for group, own in pl_module.latest_counts.items() if group.is_overall}
        _show_pr_curves(trainer.loggers, "val", overall, trainer.global_step)


def _show_pr_curves(
    loggers: Sequence[Logger], split: str, groups: CountsByGroup, step: int
) -> None:
    if not (writer := _writer(loggers)):
        return
    for group, subjects in groups.items():
        histogram = total(subjects.values()).histogram
        if histogram is None:
            continue
        false_positives, true_positives = at_or_above(histogram)[:, ::10]
        writer.add_pr_curve_raw(
            f"{split}/{group}",
            true_positive_counts=true_positives,
            false_positive_counts=false_positives,
            true_negative_counts=false_positives[0] - false_positives,
            false_negative_counts=true_positives[0] - true_positives,
            precision=true_positives / np.maximum(true_positives + false_positives, 1),
            recall=true_positives / max(true_positives[0], 1),
            global_step=step,
            num_thresholds=len(true_positives),
        )


def show_inputs(loggers: Sequence[Logger], windows: WindowSet, device: torch.device) -> None:
    """A picture of one training input of each class."""
    if not (writer := _writer(loggers)):
        return
    classes = windows.task.targets[0].classes
    for label in np.unique(windows.label[windows.label >= 0]):
        positions = np.flatnonzero(windows.label == label)
        middle = positions[[len(positions) // 2]]
        values = windows.table(middle, device)[0].float().nan_to_num().cpu().numpy()
        if heights := windows.task.pipeline.rows_per_channel:
            values = values[np.cumsum(heights) - 1]  # one row of each channel
        writer.add_image(f"inputs/{classes[label]}", _picture(values), dataformats="HWC")


def _picture(values: np.ndarray) -> np.ndarray:
    """Draw images side by side, signals as traces, and a vector as one line."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    canvas = FigureCanvasAgg(Figure((8, 3)))
    axes = canvas.figure.add_axes((0, 0, 1, 1))
    axes.set_axis_off()
    if values.ndim == 3:
        axes.imshow(np.hstack(list(values)), cmap="gray")
    elif values.ndim == 2 and values.shape[1] > 1:
        traces = values[:, :: max(1, values.shape[1] // 1200)]
        traces = traces - traces.min(axis=1, keepdims=True)
        traces /= traces.max(axis=1, keepdims=True).clip(1e-12)
        axes.plot((0.9 * traces - np.arange(len(traces))[:, None]).T, "k", linewidth=0.6)
    else:
        axes.plot(np.arcsinh(values.ravel()), "k", linewidth=0.8)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]


def show_results(loggers: Sequence[Logger], config: Mapping[str, Any], results: Results) -> None:
    """Log the test's metrics and curves, and the hyperparameters. Then close the loggers."""
    numbers = {k: v for k, v in results.metrics.items() if isinstance(v, float) and np.isfinite(v)}
    # The validation metrics are there already, by epoch.
    of_test = {key: value for key, value in numbers.items() if "test" in key.split("/")}
    primary = [f"{split}/{name}" for split in ("val", "test") for name in PRIMARY_METRICS]
    left_out = ("logger", "montage", "overrides")
    settings = {key: value for key, value in config.items() if key not in left_out}
    _show_pr_curves(loggers, "test", results.test, 0)
    for logger in loggers:
        logger.log_metrics(of_test, step=0)
        if isinstance(logger, TensorBoardLogger):
            logger.log_hyperparams(
                settings, {f"hp/{k}": numbers[k] for k in primary if k in numbers}
            )
        else:
            logger.log_hyperparams(settings)
        logger.finalize("success")
