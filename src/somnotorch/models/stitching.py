"""Putting a model's probabilities back onto each night's time axis, and counting them there."""

import math
from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from somnotorch.data.datasets import NightDataset, Piece
from somnotorch.data.night import (
    Night,
    NightWindows,
    has_all_channels,
    lacking_channel,
    outputs_left_out,
    unscored,
)
from somnotorch.data.task import Task
from somnotorch.data.windows import Chunks
from somnotorch.errors import DataError
from somnotorch.metrics.counts import (
    ARRAYS,
    Counts,
    CountsByGroup,
    LabelledNight,
    RecordResults,
    by_group,
    count,
)
from somnotorch.postprocessing.calibration import Calibration, Group
from somnotorch.postprocessing.night import Sleep, find_events, predicted_night, sleep_by_model
from somnotorch.postprocessing.output import Output
from somnotorch.postprocessing.probabilities import NightProbabilities
from somnotorch.postprocessing.stitching import Frames
from somnotorch.recording.statistics import ScoredNight, doubts_of_both, side_by_side
from somnotorch.recording.targets import counted_stage_classes
from somnotorch.runtime import distributed

#: Counts by the number of their night, and the number of their output.
_CountsByNight = dict[tuple[int, int], Counts]


class BatchProbabilities(NamedTuple):
    """The `indices` of some windows, and each output's `probabilities` ``(B, frames, classes)``."""

    indices: np.ndarray
    probabilities: Mapping[str, np.ndarray]

    @classmethod
    def of(cls, indices: np.ndarray, probabilities: Mapping[str, Tensor]) -> "BatchProbabilities":
        """Bring a batch's probabilities from their device."""
        arrays = {o: values.detach().float().cpu().numpy() for o, values in probabilities.items()}
        return cls(indices, arrays)


def estimates(
    task: Task, night: Night, predicted: Sequence[BatchProbabilities]
) -> dict[str, NightProbabilities]:
    """Each output's probabilities over the night, not yet calibrated."""
    pipeline = task.pipeline
    frames: dict[str, list[Frames]] = {}
    for indices, probabilities in predicted:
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
        output: NightProbabilities(
            targets[output],
            Frames.concatenate(pieces),
            night.duration,
            task.smoothing,
            dead=unscored(pipeline, night, output),
            subsets=subsets,
            interpolates=isinstance(windows, Chunks) and windows.interpolate,
            oximetry=night.oximetry if targets[output].is_respiratory else None,
            criterion=night.criterion,
        )
        for output, pieces in frames.items()
        if output not in left_out
    }


def as_output(task: Task, night: Night, estimate: NightProbabilities) -> Output:
    """An estimate with what the night's channels mean for it. It does not yet name its model."""
    return Output(
        estimate,
        {},
        night.mapping,
        night.gaps,
        had_all_channels=has_all_channels(task.pipeline, night),
        lacks=lacking_channel(task.pipeline, night, estimate.target.output),
    )


def labelled_nights(
    task: Task,
    windows: NightWindows,
    predicted: Sequence[BatchProbabilities],
    calibrations: Mapping[Group, Calibration] | None = None,
) -> dict[str, LabelledNight]:
    """Each output that the night has labels for, set against those.

    With `calibrations`, a whole night also gets the model's account of it.
    """
    night = windows.night
    answered = np.concatenate([batch.indices for batch in predicted])
    if len(answered) < len(windows.indices):  # the trainer has limited the batches
        windows = NightWindows(night, answered)
    labels = None if task.pipeline.has_chunks else windows.labels(task)
    by_output, account = estimates(task, night, predicted), None
    if calibrations is not None:
        by_output = {output: one.calibrated(calibrations) for output, one in by_output.items()}
        if windows.chosen is None and by_output:
            account = _account([as_output(task, night, one) for one in by_output.values()], night)
    return {
        output: LabelledNight(
            night.subject,
            estimate,
            night.labels[output],
            window_labels=None if labels is None else labels[output][:, 0],
            is_whole=windows.chosen is None,
            resolution=night.resolution if estimate.target.is_event else None,
            reference=night.counted_reference,
            predicted=account,
        )
        for output, estimate in by_output.items()
        if output in night.labels
    }


def _account(outputs: Sequence[Output], night: Night) -> ScoredNight:
    """As `predict` gives it. A model that does not tell the sleep gets the scorer's stages."""
    reference = night.reference or ScoredNight(night.duration)
    sleep = sleep_by_model(outputs, reference.lights)
    if sleep is None and reference.sleep is not None:
        sleep = Sleep(reference.sleep, True, reference.lights, None)
    return predicted_night(outputs, find_events(outputs, sleep), sleep, night.oximetry)


class NightMetrics(Metric):
    """Stitches the batches of `nights` together, and counts each night against its labels.

    A night is counted as soon as its last window arrives, so its probabilities are not kept.
    There is one state for each array of `Counts`. It has a row for each night and output, which
    starts with their two numbers, and the processes' rows are concatenated.

    Attributes
    ----------
    on_night : callable or None
        Is shown each night's calibrated outcomes, in the process that has stitched the night.
    by_record : dict
        After `compute`: each record's results with all its channels.
    """

    full_state_update = False
    is_differentiable = False

    def __init__(
        self,
        nights: NightDataset,
        calibrations: Mapping[Group, Calibration] | None = None,
        on_night: Callable[[NightWindows, Mapping[str, LabelledNight]], None] | None = None,
    ) -> None:
        super().__init__(dist_sync_fn=_gather_on_cpu)
        self.nights = nights
        self.calibrations = calibrations or {}
        self.on_night = on_night
        self.by_record: dict[str, RecordResults] = {}
        self._statistics: dict[int, RecordResults] = {}
        self._incomplete: dict[int, list[BatchProbabilities]] = {}
        for name in ARRAYS:
            self.add_state(name, [], dist_reduce_fx="cat")

    def update(self, piece: Piece | None, probabilities: Mapping[str, Tensor]) -> None:
        """Take a batch's ``piece`` and probabilities. A repeated batch has no piece."""
        if piece is None:
            return
        predicted = self._incomplete.setdefault(piece.night, [])
        predicted.append(BatchProbabilities.of(self.nights.indices(piece), probabilities))
        if sum(len(batch.indices) for batch in predicted) < len(
            self.nights.nights[piece.night].indices
        ):
            return
        for key, counts in self._count(piece.night, self._incomplete.pop(piece.night)).items():
            for name, array in counts.arrays().items():
                row = np.concatenate([key, array.ravel()], dtype=np.float64)
                getattr(self, name).append(torch.from_numpy(row))

    def compute(self) -> CountsByGroup:
        """The counts of all processes' nights, by group and subject."""
        entries = []
        by_night = self._counted() | self._count_incomplete()
        statistics = dict(ChainMap(*distributed.gather(self._statistics)))
        for night_number, output_number in sorted(by_night):
            counts = by_night[night_number, output_number]
            windows = self.nights.nights[night_number]
            night = windows.night
            output = self.nights.task.outputs[output_number]
            if () in windows.counts_for:
                results = self.by_record.get(night.name) or statistics.get(night_number)
                results = results or RecordResults({})
                self.by_record[night.name] = results._replace(
                    counts={**results.counts, output: counts}
                )
            for channels in windows.counts_for:
                group = Group(output, channels)
                entries.append((group, night.subject, counts))
                if night.cohort:
                    entries.append((group._replace(cohort=night.cohort), night.subject, counts))
        return by_group(entries)

    def reset(self) -> None:
        super().reset()
        self._incomplete, self._statistics = {}, {}

    def _count(self, number: int, predicted: list[BatchProbabilities]) -> _CountsByNight:
        task = self.nights.task
        in_order = sorted(predicted, key=lambda night: night.indices[0])
        windows = self.nights.nights[number]
        calibrated = labelled_nights(task, windows, in_order, self.calibrations)
        first = next(iter(calibrated.values()), None)
        if first and first.reference and first.predicted and () in windows.counts_for:
            sides = first.reference, first.predicted
            self._statistics[number] = RecordResults(
                {}, side_by_side(*sides), doubts_of_both(*sides)
            )
        if self.on_night is not None and () in windows.counts_for:
            self.on_night(windows, calibrated)
        return {(number, task.outputs.index(o)): count(night) for o, night in calibrated.items()}

    def _counted(self) -> _CountsByNight:
        """Read the rows of the states."""
        arrays: dict[tuple[int, int], dict[str, np.ndarray]] = {}
        stages = counted_stage_classes(self.nights.task.targets).size
        forms = ARRAYS | {"confusion": ((stages, stages), np.int64)}
        for name, (shape, dtype) in forms.items():
            state = getattr(self, name)
            if not len(state):
                continue
            for row in dim_zero_cat(state).cpu().numpy().reshape(-1, 2 + math.prod(shape)):
                key = int(row[0]), int(row[1])
                arrays.setdefault(key, {})[name] = row[2:].reshape(shape).astype(dtype)
        return {key: Counts.from_arrays(of_night) for key, of_night in arrays.items()}

    def _count_incomplete(self) -> _CountsByNight:
        """The nights that are split between processes, or that the trainer has cut short.

        An event can span two processes' pieces, so those are stitched before they are counted.
        """
        nights: dict[int, list[BatchProbabilities]] = {}
        for incomplete in distributed.gather(self._incomplete):
            for number, predicted in incomplete.items():
                nights.setdefault(number, []).extend(predicted)
        counted: _CountsByNight = {}
        for number, predicted in nights.items():
            counted |= self._count(number, predicted)
        return counted


def _gather_on_cpu(state: Tensor, group: Any = None) -> list[Tensor]:
    """Counting takes place on the CPU, but under NCCL torchmetrics gathers only GPU tensors."""
    return distributed.gather(state.cpu())


class NightCallback(pl.Callback):
    """A callback that is shown each night of a validation or a test, once that is stitched."""

    def on_night_stitched(
        self, trainer: pl.Trainer, windows: NightWindows, by_output: Mapping[str, LabelledNight]
    ) -> None:
        """`by_output` has each output's calibrated probabilities and labels."""
