"""What someone who watches a run in TensorBoard sees: inputs, validations and fitted features."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import Logger

from somnotorch.data.loading import WindowSet
from somnotorch.data.pipeline import Pipeline
from somnotorch.data.prepared import NightWindows
from somnotorch.evaluation.outcome import Outcome
from somnotorch.plots import pictures
from somnotorch.training.tensorboard import show_counts, show_picture, writer_of

#: The seconds of a night that are shown of events, and of other outputs.
_EVENT_SECONDS, _STATE_SECONDS = 720, 7200
_MAX_BARS = 30


class Watch(pl.Callback):
    """Logs the learning rate, and each validation's stretch of a night, curves and confusions."""

    def __init__(self) -> None:
        self._stretches: dict[str, tuple[str, np.ndarray]] = {}

    def on_train_batch_start(
        self, trainer: pl.Trainer, pl_module: Any, batch: Any, batch_idx: int
    ) -> None:
        step = trainer.global_step
        is_due = batch_idx == 0 or step % max(trainer.log_every_n_steps, 1) == 0  # type: ignore[attr-defined]
        if is_due and pl_module.learns_by_gradient and (writer := writer_of(trainer.loggers)):
            rate = trainer.optimizers[0].param_groups[0]["lr"]
            writer.add_scalar("train/learning_rate", rate, step)

    def on_night_stitched(
        self, trainer: pl.Trainer, windows: NightWindows, outcomes: Mapping[str, Outcome]
    ) -> None:
        if not trainer.validating or not (writer := writer_of(trainer.loggers)):
            return
        for output, outcome in outcomes.items():
            if output not in self._stretches:
                self._stretches[output] = windows.night.name, _liveliest_stretch(outcome)
            name, edges = self._stretches[output]
            if name == windows.night.name:
                picture = _stretch_picture(name, outcome, edges)
                show_picture(writer, f"val/{output}/night", picture, _last_step(trainer))

    def on_validation_end(self, trainer: pl.Trainer, pl_module: Any) -> None:
        if not trainer.sanity_checking:
            show_counts(trainer.loggers, "val", pl_module.latest_counts, _last_step(trainer))


def _last_step(trainer: pl.Trainer) -> int:
    """The step at which Lightning logs a validation's metrics."""
    return max(trainer.global_step - 1, 0)


def _liveliest_stretch(outcome: Outcome) -> np.ndarray:
    """The edges of a picture's points, over the stretch in which the labels change most often."""
    estimate = outcome.estimate
    seconds = min(_EVENT_SECONDS if estimate.target.is_event else _STATE_SECONDS, estimate.duration)
    starts = np.arange(0, estimate.duration - seconds + 1, 30)
    edges = outcome.truth.edges
    changes = np.searchsorted(edges, starts + seconds) - np.searchsorted(edges, starts)
    is_predicted = np.isfinite(estimate.curve().means(starts, starts + seconds)[:, 0])
    start = starts[np.argmax((changes + 1) * is_predicted)]
    return np.linspace(start, start + seconds, pictures.WIDTH + 1)


def _stretch_picture(night: str, outcome: Outcome, edges: np.ndarray) -> np.ndarray:
    target = outcome.estimate.target
    probabilities = outcome.estimate.curve().means(edges[:-1], edges[1:])
    labels = outcome.truth.majority(edges[:-1], edges[1:], len(target.classes))
    shown = list(enumerate(target.classes))[1 if target.is_binary else 0 :]
    return pictures.lanes(
        f"{night}: probability (line, 0 to 1) over the scorer's labels (shaded)",
        {name: probabilities[:, number] for number, name in shown},
        (edges[0], edges[-1]),
        {name: labels == number for number, name in shown},
    )


def show_inputs(loggers: Sequence[Logger], windows: WindowSet, device: torch.device) -> None:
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
        picture = _input_picture(title, values, windows.task.pipeline, (start, end))
        show_picture(writer, f"inputs/{classes[label]}", picture, 0)


def _input_picture(
    title: str, values: np.ndarray, pipeline: Pipeline, seconds: tuple[float, float]
) -> np.ndarray:
    if names := pipeline.value_names(values.shape):
        return pictures.vector(title, names, np.nan_to_num(values.ravel()))
    channels = pipeline.layout.names
    if heights := pipeline.rows_per_channel:
        return pictures.signals(title, _unpacked(values, heights, pipeline), seconds)
    if len(values) != len(channels):
        channels = [f"feature {number}" for number in range(len(values))]
    named = dict(zip(channels[:64], values, strict=False))
    if values.ndim == 2:
        return pictures.signals(title, named, seconds)
    return pictures.images(title, {name: one.reshape(len(one), -1) for name, one in named.items()})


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
    for key, found in notes.items():
        if key == "selected":
            relevances = {feature["name"]: feature["relevance"] for feature in found}
            charts[key] = "The chosen features in order, and their relevance", relevances
        elif key == "importances":
            charts[key] = "The features' shares of the forest's decrease in impurity", found
        elif isinstance(found, Mapping) and "eigenvalues" in found:
            values = {f"eigenvalue {n}": one for n, one in enumerate(found["eigenvalues"], 1)}
            charts[f"diffusion/{key}"] = f"The diffusion map of {key}", values
    for tag, (title, named) in charts.items():
        picture = pictures.bars(title, dict(list(named.items())[:_MAX_BARS]))
        show_picture(writer, f"features/{tag}", picture, 0)
