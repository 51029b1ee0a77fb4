"""Putting a model's probabilities for some windows back onto their night's time axis."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from somnotorch.data.channel_rules import outputs_left_out, unscored
from somnotorch.data.prepared import Night, NightWindows
from somnotorch.data.task import Task
from somnotorch.data.windows import Chunks
from somnotorch.evaluation.curve import Frames
from somnotorch.evaluation.estimate import Estimate
from somnotorch.evaluation.outcome import Outcome
from somnotorch.runtime.errors import DataError


class Answers(NamedTuple):
    """The `indices` of some windows, and each output's `probabilities` ``(B, frames, classes)``."""

    indices: np.ndarray
    probabilities: Mapping[str, np.ndarray]

    @classmethod
    def of(cls, indices: np.ndarray, probabilities: Mapping[str, Tensor]) -> "Answers":
        """Bring a batch's probabilities from their device."""
        arrays = {o: values.detach().float().cpu().numpy() for o, values in probabilities.items()}
        return cls(indices, arrays)


def estimates(task: Task, night: Night, answers: Sequence[Answers]) -> dict[str, Estimate]:
    """Each output's probabilities over the night, not yet calibrated."""
    pipeline = task.pipeline
    frames: dict[str, list[Frames]] = {}
    for indices, probabilities in answers:
        for output, values in probabilities.items():
            if not np.isfinite(values).all():
                remedy = "Train it again with a lower model.optimizer.lr, into another output=."
                raise DataError(night.name, f"the model's output is not finite. {remedy}")
            placed = pipeline.windows.frames(night.inputs.grid, indices, values, night.gaps)
            frames.setdefault(output, []).append(placed)
    subsets = {}
    if pipeline.channel_subsets:
        subsets = night.coverage.stretches(list(night.mapping), night.duration)
    windows, left_out = pipeline.windows, outputs_left_out(pipeline, night)
    targets = {target.output: target for target in task.targets}
    return {
        output: Estimate(
            targets[output],
            Frames.concatenate(pieces),
            night.duration,
            task.smoothing,
            dead=unscored(pipeline, night, output),
            subsets=subsets,
            interpolates=isinstance(windows, Chunks) and windows.interpolate,
            dips=night.dips if targets[output].is_respiratory else None,
            criterion=night.criterion,
        )
        for output, pieces in frames.items()
        if output not in left_out
    }


def outcomes(task: Task, windows: NightWindows, answers: Sequence[Answers]) -> dict[str, Outcome]:
    """Each output that the night has labels for, set against those."""
    night = windows.night
    answered = np.concatenate([own.indices for own in answers])
    if len(answered) < len(windows.indices):  # the trainer has limited the batches
        windows = NightWindows(night, answered)
    labels = None if task.pipeline.has_chunks else windows.labels(task)
    return {
        output: Outcome(
            night.subject,
            estimate,
            night.truth[output],
            window_labels=None if labels is None else labels[output][:, 0],
            is_whole=windows.chosen is None,
            resolution=night.resolution if estimate.target.is_event else None,
        )
        for output, estimate in estimates(task, night, answers).items()
        if output in night.truth
    }
