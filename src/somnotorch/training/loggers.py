"""A run's loggers, and the figures, curves and final metrics that it writes to TensorBoard."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import Logger, TensorBoardLogger

from somnotorch.config.build import find_class, instantiate, listed
from somnotorch.data.datasets import WindowDataset
from somnotorch.data.night import NightWindows
from somnotorch.data.pipeline import Pipeline
from somnotorch.errors import parameters_of, require
from somnotorch.metrics.classification import at_or_above
from somnotorch.metrics.counts import CountsByGroup, LabelledNight, total
from somnotorch.metrics.summary import compared_metrics
from somnotorch.models.stitching import NightCallback
from somnotorch.recording.stages import class_names
from somnotorch.report import figures
from somnotorch.runs.folder import NO_SETTINGS, Results
from somnotorch.runtime import distributed

#: The seconds of a night that are shown of events, and of other outputs.
_EVENT_SECONDS, _STATE_SECONDS = 720, 7200
_MAX_BARS = 30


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


def show_image(writer: Any, tag: str, image: np.ndarray, step: int) -> None:
    writer.add_image(tag, image, step, dataformats="HWC")


def show_counts(
    loggers: Sequence[Logger], split: str, groups: CountsByGroup, step: int, *, images: bool = True
) -> None:
    """Each output's precision-recall curve, or with `images` its confusion matrix."""
    if not (writer := writer_of(loggers)):
        return
    for group, subjects in groups.items():
        if not group.is_overall:
            continue
        counts = total(subjects.values())
        if counts.confusion is not None and images:
            title = "Epochs by the scorer (rows) and the model (columns)"
            image = figures.confusion(title, class_names(counts.confusion), counts.confusion)
            show_image(writer, f"{split}/{group}/confusion", image, step)
        elif counts.fold_histograms:  # which were calibrated apart, and so cannot be pooled
            for number, histogram in counts.fold_histograms.items():
                _show_pr_curve(writer, f"{split}/{group}/fold_{number}", histogram, step)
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
    compared = compared_metrics(numbers)
    left_out = ("logger", "montage", *NO_SETTINGS)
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


class LogFigures(NightCallback):
    """Logs the learning rate, and a validation's curves, confusion matrix and stretch of a night.

    An image takes longer to draw than a small epoch to train. So the validations that get images
    are the 1st, 2nd, 4th, 8th and so on, and that of the last epoch.
    """

    def __init__(self) -> None:
        self._stretches: dict[str, tuple[str, np.ndarray]] = {}
        self._validations = 0
        self._draws = False

    def on_validation_start(self, trainer: pl.Trainer, pl_module: Any) -> None:
        self._validations += not trainer.sanity_checking
        is_last = trainer.current_epoch + 1 == trainer.max_epochs
        self._draws = is_last or self._validations.bit_count() == 1

    def on_train_batch_start(
        self, trainer: pl.Trainer, pl_module: Any, batch: Any, batch_idx: int
    ) -> None:
        step = trainer.global_step
        is_due = batch_idx == 0 or step % max(trainer.log_every_n_steps, 1) == 0  # type: ignore[attr-defined]
        if is_due and pl_module.learns_by_gradient and (writer := writer_of(trainer.loggers)):
            rate = trainer.optimizers[0].param_groups[0]["lr"]
            writer.add_scalar("train/learning_rate", rate, step)

    def on_night_stitched(
        self, trainer: pl.Trainer, windows: NightWindows, by_output: Mapping[str, LabelledNight]
    ) -> None:
        if not (trainer.validating and self._draws) or not (writer := writer_of(trainer.loggers)):
            return
        for output, night in by_output.items():
            if output not in self._stretches:
                self._stretches[output] = windows.night.name, _liveliest_stretch(night)
            name, edges = self._stretches[output]
            if name == windows.night.name:
                image = _stretch_image(name, night, edges)
                show_image(writer, f"val/{output}/night", image, _last_step(trainer))

    def on_validation_end(self, trainer: pl.Trainer, pl_module: Any) -> None:
        if not trainer.sanity_checking:
            counts, step = pl_module.latest_counts, _last_step(trainer)
            show_counts(trainer.loggers, "val", counts, step, images=self._draws)


def _last_step(trainer: pl.Trainer) -> int:
    """The step at which Lightning logs a validation's metrics."""
    return max(trainer.global_step - 1, 0)


def _liveliest_stretch(night: LabelledNight) -> np.ndarray:
    """The edges of a picture's points, over the stretch in which the labels change most often."""
    estimate = night.estimate
    seconds = min(_EVENT_SECONDS if estimate.target.is_event else _STATE_SECONDS, estimate.duration)
    starts = np.arange(0, estimate.duration - seconds + 1, 30)
    edges = night.labels.edges
    changes = np.searchsorted(edges, starts + seconds) - np.searchsorted(edges, starts)
    is_predicted = np.isfinite(estimate.curve().means(starts, starts + seconds)[:, 0])
    start = starts[np.argmax((changes + 1) * is_predicted)]
    return np.linspace(start, start + seconds, figures.WIDTH + 1)


def _stretch_image(night: str, labelled: LabelledNight, edges: np.ndarray) -> np.ndarray:
    target = labelled.estimate.target
    probabilities = labelled.estimate.curve().means(edges[:-1], edges[1:])
    labels = labelled.labels.majority(edges[:-1], edges[1:], len(target.classes))
    shown = list(enumerate(target.classes))[1 if target.is_binary else 0 :]
    return figures.lanes(
        f"{night}: probability (line, 0 to 1) over the scorer's labels (shaded)",
        {name: probabilities[:, number] for number, name in shown},
        (edges[0], edges[-1]),
        {name: labels == number for number, name in shown},
    )


def show_inputs(loggers: Sequence[Logger], windows: WindowDataset, device: torch.device) -> None:
    """A picture of one training input of each class."""
    if not (writer := writer_of(loggers)):
        return
    classes = windows.task.targets[0].classes
    for label in np.unique(windows.label[windows.label >= 0]):
        positions = np.flatnonzero(windows.label == label)
        position = positions[len(positions) // 2]
        values = windows.table(np.array([position]), device)[0].float().cpu().numpy()
        night, window = windows.nights[windows.night[position]], windows.window[position]
        start, end = night.inputs.grid.starts[window], night.inputs.grid.ends[window]
        title = f"{classes[label]}: {night.name} from {start:g} s to {end:g} s"
        image = _input_image(title, values, windows.task.pipeline, (start, end))
        show_image(writer, f"inputs/{classes[label]}", image, 0)


def _input_image(
    title: str, values: np.ndarray, pipeline: Pipeline, seconds: tuple[float, float]
) -> np.ndarray:
    if names := pipeline.value_names(values.shape):
        return figures.vector(title, names, np.nan_to_num(values.ravel()))
    channels = pipeline.layout.names
    if heights := pipeline.rows_per_channel:
        return figures.signals(title, _unpacked(values, heights, pipeline), seconds)
    if len(values) != len(channels):
        channels = [f"feature {number}" for number in range(len(values))]
    named = dict(zip(channels[:64], values, strict=False))
    if values.ndim == 2:
        return figures.signals(title, named, seconds)
    return figures.images(title, {name: one.reshape(len(one), -1) for name, one in named.items()})


def _unpacked(values: np.ndarray, heights: list[int], pipeline: Pipeline) -> dict[str, np.ndarray]:
    """Each channel's samples in order, or the last of the measures that have replaced them."""
    traces = {}
    layout = pipeline.layout
    each = zip(layout.names, layout.kinds, np.split(values, np.cumsum(heights)[:-1]), strict=True)
    for name, kind, rows in each:
        if kind in pipeline.measures:
            traces[f"{name}, a measure"] = rows[-1]
        elif kind != "level":
            traces[name] = rows.T.ravel()
    return traces


def show_notes(loggers: Sequence[Logger], notes: Mapping[str, Any]) -> None:
    """The features that a classical model has chosen or relies on, and its diffusion maps."""
    if not (writer := writer_of(loggers)):
        return
    charts: dict[str, tuple[str, dict[str, float]]] = {}
    for key, note in notes.items():
        if key == "selected":
            relevances = {feature["name"]: feature["relevance"] for feature in note}
            charts[key] = "The chosen features in order, and their relevance", relevances
        elif key == "importances":
            charts[key] = "The features' shares of the forest's decrease in impurity", note
        elif isinstance(note, Mapping) and "eigenvalues" in note:
            values = {f"eigenvalue {n}": one for n, one in enumerate(note["eigenvalues"], 1)}
            charts[f"diffusion/{key}"] = f"The diffusion map of {key}", values
    for tag, (title, named) in charts.items():
        image = figures.bars(title, dict(list(named.items())[:_MAX_BARS]))
        show_image(writer, f"features/{tag}", image, 0)
