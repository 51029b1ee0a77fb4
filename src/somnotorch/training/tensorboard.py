"""A run's loggers, and writing curves, pictures and the final metrics to TensorBoard."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pytorch_lightning.loggers import Logger, TensorBoardLogger

from somnotorch.config.building import find_class, instantiate, listed
from somnotorch.evaluation.areas import at_or_above
from somnotorch.evaluation.counts import CountsByGroup, total
from somnotorch.evaluation.metrics import COMPARED_KEY
from somnotorch.plots import pictures
from somnotorch.recording.scoring import STAGES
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


def writer_of(loggers: Sequence[Logger]) -> Any:
    """TensorBoard's writer, if there is one and this is the first process."""
    boards = [logger for logger in loggers if isinstance(logger, TensorBoardLogger)]
    return boards[0].experiment if boards and distributed.is_first() else None


def show_picture(writer: Any, tag: str, picture: np.ndarray, step: int) -> None:
    writer.add_image(tag, picture, step, dataformats="HWC")


def show_counts(loggers: Sequence[Logger], split: str, groups: CountsByGroup, step: int) -> None:
    """Each output's precision-recall curve, or its confusion matrix."""
    if not (writer := writer_of(loggers)):
        return
    for group, subjects in groups.items():
        if not group.is_overall:
            continue
        counts = total(subjects.values())
        if counts.confusion is not None:
            title = "Epochs by the scorer (rows) and the model (columns)"
            picture = pictures.confusion(title, STAGES, counts.confusion)
            show_picture(writer, f"{split}/{group}/confusion", picture, step)
        elif counts.histogram is not None:
            _show_pr_curve(writer, f"{split}/{group}", counts.histogram, step)


def _show_pr_curve(writer: Any, tag: str, histogram: np.ndarray, step: int) -> None:
    false_positives, true_positives = at_or_above(histogram)[:, ::10]
    writer.add_pr_curve_raw(
        tag,
        true_positive_counts=true_positives,
        false_positive_counts=false_positives,
        true_negative_counts=false_positives[0] - false_positives,
        false_negative_counts=true_positives[0] - true_positives,
        precision=true_positives / np.maximum(true_positives + false_positives, 1),
        recall=true_positives / max(true_positives[0], 1),
        global_step=step,
        num_thresholds=len(true_positives),
    )


def show_results(loggers: Sequence[Logger], config: Mapping[str, Any], results: Results) -> None:
    """Log the test's metrics and curves, and the hyperparameters. Then close the loggers.

    TensorBoard draws a chart for each number, so it gets only those by which runs are compared.
    """
    numbers = {k: v for k, v in results.metrics.items() if isinstance(v, float) and np.isfinite(v)}
    compared = {key: value for key, value in numbers.items() if COMPARED_KEY.fullmatch(key)}
    left_out = ("logger", "montage", "overrides")
    settings = {key: value for key, value in config.items() if key not in left_out}
    show_counts(loggers, "test", results.test, 0)
    for logger in loggers:
        is_board = isinstance(logger, TensorBoardLogger)
        shown = compared if is_board else numbers
        # The validation metrics are there already, by epoch.
        logger.log_metrics({k: v for k, v in shown.items() if "test" in k.split("/")}, step=0)
        if isinstance(logger, TensorBoardLogger):
            logger.log_hyperparams(settings, {f"hp/{k}": v for k, v in compared.items()})
        else:
            logger.log_hyperparams(settings)
        logger.finalize("success")
