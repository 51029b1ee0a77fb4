"""The one road from a batch to a metric: validation, the test and ``evaluate`` all take it."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from somnotorch.data.loading import NightBatches, Piece
from somnotorch.data.prepared import NightWindows
from somnotorch.evaluation.calibration import Calibration
from somnotorch.evaluation.counts import ARRAYS, Counts, CountsByGroup, by_group, count
from somnotorch.evaluation.groups import Group
from somnotorch.evaluation.outcome import Outcome
from somnotorch.models import stitching
from somnotorch.models.stitching import Answers
from somnotorch.runtime import distributed

#: Counts by the number of their night, and the number of their output.
_CountsByNight = dict[tuple[int, int], Counts]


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
        After `compute`: each record's counts with all its channels, by output.
    """

    full_state_update = False
    is_differentiable = False

    def __init__(
        self,
        nights: NightBatches,
        calibrations: Mapping[Group, Calibration] | None = None,
        on_night: Callable[[NightWindows, Mapping[str, Outcome]], None] | None = None,
    ) -> None:
        super().__init__(dist_sync_fn=_gather_on_cpu)
        self.nights = nights
        self.calibrations = calibrations or {}
        self.on_night = on_night
        self.by_record: dict[str, dict[str, Counts]] = {}
        self._incomplete: dict[int, list[Answers]] = {}
        for name in ARRAYS:
            self.add_state(name, [], dist_reduce_fx="cat")

    def update(self, piece: Piece | None, probabilities: Mapping[str, Tensor]) -> None:
        """Take a batch's ``piece`` and probabilities. A repeated batch has no piece."""
        if piece is None:
            return
        answers = self._incomplete.setdefault(piece.night, [])
        answers.append(Answers.of(self.nights.indices(piece), probabilities))
        if sum(len(own.indices) for own in answers) < len(self.nights.nights[piece.night].indices):
            return
        for key, counts in self._count(piece.night, self._incomplete.pop(piece.night)).items():
            for name, array in counts.arrays().items():
                row = np.concatenate([key, array.ravel()], dtype=np.float64)
                getattr(self, name).append(torch.from_numpy(row))

    def compute(self) -> CountsByGroup:
        """The counts of all processes' nights, by group and subject."""
        entries = []
        by_night = self._counted() | self._count_incomplete()
        for night_number, output_number in sorted(by_night):
            counts = by_night[night_number, output_number]
            windows = self.nights.nights[night_number]
            night = windows.night
            output = self.nights.task.outputs[output_number]
            if () in windows.counts_for:
                self.by_record.setdefault(night.name, {})[output] = counts
            for channels in windows.counts_for:
                group = Group(output, channels)
                entries.append((group, night.subject, counts))
                if night.cohort:
                    entries.append((group._replace(cohort=night.cohort), night.subject, counts))
        return by_group(entries)

    def reset(self) -> None:
        super().reset()
        self._incomplete = {}

    def _count(self, number: int, answers: list[Answers]) -> _CountsByNight:
        task = self.nights.task
        in_order = sorted(answers, key=lambda own: own.indices[0])
        windows = self.nights.nights[number]
        outcomes = {
            output: replace(own, estimate=own.estimate.calibrated(self.calibrations))
            for output, own in stitching.outcomes(task, windows, in_order).items()
        }
        if self.on_night is not None and () in windows.counts_for:
            self.on_night(windows, outcomes)
        return {(number, task.outputs.index(o)): count(own) for o, own in outcomes.items()}

    def _counted(self) -> _CountsByNight:
        """Read the rows of the states."""
        arrays: dict[tuple[int, int], dict[str, np.ndarray]] = {}
        for name, (shape, dtype) in ARRAYS.items():
            state = getattr(self, name)
            if not len(state):
                continue
            for row in dim_zero_cat(state).cpu().numpy().reshape(-1, 2 + math.prod(shape)):
                key = int(row[0]), int(row[1])
                arrays.setdefault(key, {})[name] = row[2:].reshape(shape).astype(dtype)
        return {key: Counts.from_arrays(own) for key, own in arrays.items()}

    def _count_incomplete(self) -> _CountsByNight:
        """The nights that are split between processes, or that the trainer has cut short.

        An event can span two processes' pieces, so those are stitched before they are counted.
        """
        nights: dict[int, list[Answers]] = {}
        for incomplete in distributed.gather(self._incomplete):
            for number, answers in incomplete.items():
                nights.setdefault(number, []).extend(answers)
        counted: _CountsByNight = {}
        for number, answers in nights.items():
            counted |= self._count(number, answers)
        return counted


def _gather_on_cpu(state: Tensor, group: Any = None) -> list[Tensor]:
    """Counting takes place on the CPU, but under NCCL torchmetrics gathers only GPU tensors."""
    return distributed.gather(state.cpu())
