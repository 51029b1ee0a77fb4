"""Trying variants of a classical head on one fold, with the features reduced only once."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from somnotorch.data.prepared import NightWindows
from somnotorch.data.splits import Fold
from somnotorch.evaluation.outcome import Outcome
from somnotorch.models import stitching
from somnotorch.models.classical.model import Classical
from somnotorch.models.stitching import Answers
from somnotorch.runtime.errors import ConfigError
from somnotorch.training.fold import check_fold
from somnotorch.training.plan import Plan

_BATCH_SIZE = 1024


class _Reduced(NamedTuple):
    """Some `windows` of a night, and their reduced `features`."""

    windows: NightWindows
    features: Tensor


class Variants:
    """`x` and `y` are the training table, and `model` has its reducer fitted."""

    def __init__(self, plan: Plan, fold: Fold, roles: Sequence[str]) -> None:
        check_fold(fold, plan.task, alone=False)
        model = plan.untrained_model(fold)
        if not isinstance(model, Classical):
            raise ConfigError("model", "must be a forest or an SVM for this analysis.")
        data = plan.data(fold if "val" in roles else plan.split.final(fold), model)
        self.plan = plan
        self.model = model
        self.seed = data.seed
        self.x, self.y = model.training_table(data)
        self._nights = {role: [self._reduce(windows) for windows in fold[role]] for role in roles}

    def _reduce(self, windows: NightWindows) -> _Reduced:
        pipeline = self.plan.task.pipeline
        batches = pipeline.batches(windows.night.inputs, self.plan.device, windows.indices)
        return _Reduced(
            windows, torch.cat([self.model.reduce(batch).cpu() for _, batch in batches])
        )

    def fit(self, columns: Sequence[int], **settings: Any) -> Any:
        """A head on some columns, with some of its attributes changed."""
        head = copy.deepcopy(self.model.head)
        vars(head).update(settings)
        head.fit(self.x[:, columns], self.y, self.seed)
        return head

    def table(self, role: str) -> tuple[np.ndarray, np.ndarray]:
        """The reduced features and the labels of a role's labelled windows."""
        task, nights = self.plan.task, self._nights[role]
        x = torch.cat([night.features for night in nights]).numpy()
        y = np.concatenate([night.windows.labels(task)[task.outputs[0]][:, 0] for night in nights])
        return x[y >= 0], y[y >= 0]

    @torch.no_grad()
    def outcomes(
        self, role: str, head: Callable[[Tensor], Tensor], columns: Sequence[int]
    ) -> list[Outcome]:
        """What a head that was fitted on `columns` makes of each of a role's nights."""
        task, found = self.plan.task, list[Outcome]()
        for windows, features in self._nights[role]:
            batches = features[:, columns].to(self.plan.device).split(_BATCH_SIZE)
            probabilities = torch.cat([head(batch) for batch in batches])[:, None]
            answers = Answers.of(windows.indices, {task.outputs[0]: probabilities})
            found += stitching.outcomes(task, windows, [answers]).values()
        return found
