"""Trained models as one: the mean of their probabilities, and its calibration."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from somnotorch.data.datasets import Batch
from somnotorch.data.windows import Chunking
from somnotorch.models.base import Explanation, Model
from somnotorch.postprocessing.calibration import Calibration, Group


class Ensemble(Model):
    """The mean of one or more trained models. It predicts nights, and ``trainer.test`` gets it.

    The `calibrations` are applied to stitched nights, so `probabilities` comes before them.
    """

    writes_to_loggers = False  # a run logs its test metrics once, when all its folds are done

    def __init__(
        self, members: Sequence[Model], calibrations: Mapping[Group, Calibration] | None = None
    ) -> None:
        super().__init__(members[0].interface, calibrations)
        self.members: Any = nn.ModuleList(members)

    @property
    def chunking(self) -> Chunking:
        return self.members[0].chunking

    def inputs_of(self, batch: Batch) -> Tensor:
        return self.members[0].inputs_of(batch)

    def shared(self, inputs: Tensor) -> Any:
        first = self.members[0]
        return first.shared(inputs.to(first.device))

    def probabilities(self, inputs: Tensor) -> dict[str, Tensor]:
        shared = self.shared(inputs)
        return _mean([member.probabilities(shared) for member in self.members])

    def explain(self, inputs: Tensor) -> Explanation:
        shared = self.shared(inputs)
        each = [member.explain(shared) for member in self.members]
        probabilities = _mean([result.probabilities for result in each])
        functions = [result.without for result in each if result.without]

        def without(seconds: Tensor) -> dict[str, dict[str, Tensor]]:
            of_members = [function(seconds) for function in functions]
            return {name: _mean([result[name] for result in of_members]) for name in of_members[0]}

        return Explanation(probabilities, without if functions else None)

    def predict_step(self, batch: Batch, batch_idx: int) -> Any:
        """The batch's ``piece`` beside its probabilities, so that they can be stitched."""
        return batch["piece"], self.batch_probabilities(batch)


def _mean(members: Sequence[Mapping[str, Tensor]]) -> dict[str, Tensor]:
    return {
        output: torch.stack([member[output] for member in members]).mean(0) for output in members[0]
    }
