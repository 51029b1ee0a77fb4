"""Trying variants of a classical head on one fold, with the features reduced only once."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from somnotorch.data.prepared import Portion
from somnotorch.data.splits import Fold
from somnotorch.errors import ConfigError
from somnotorch.evaluation.outcome import Outcome
from somnotorch.models.classical.model import Classical
from somnotorch.training.fit import check_fold, untrained_model
from somnotorch.training.plan import Plan


@dataclass(frozen=True)
class _Reduced:
    """Stands in for a cache entry."""

    indices: np.ndarray
    values: np.ndarray

    def read(self, rows: np.ndarray) -> np.ndarray:
        return self.values[np.searchsorted(self.indices, rows)]


class Variants:
    """`x` and `y` are the training table, and `model` has its reducer fitted."""

    def __init__(self, plan: Plan, fold: Fold, roles: Sequence[str]) -> None:
        check_fold(fold, plan.pipeline, alone=False)
        data = plan.data(fold if "val" in roles else plan.split.final(fold))
        model = untrained_model(data, plan.device)
        if not isinstance(model, Classical):
            raise ConfigError("model", "must be a forest or an SVM for this analysis.")
        self.plan, self.model, self.seed = plan, model, data.seed
        self.x, self.y = model.training_table(data)
        self.parts = {role: [self._reduced(part) for part in fold[role]] for role in roles}

    def _reduced(self, part: Portion) -> Portion:
        batches = self.plan.pipeline.batches(part.night.inputs, self.plan.device, part.indices)
        values = torch.cat([self.model.reduce(batch).cpu() for _, batch in batches]).numpy()
        stored: Any = _Reduced(part.indices, values)
        return replace(
            part, night=replace(part.night, inputs=replace(part.night.inputs, features=stored))
        )

    def fit(self, columns: Sequence[int], **settings: Any) -> Any:
        """A head on some columns, with some of its attributes changed."""
        head = copy.deepcopy(self.model.head)
        vars(head).update(settings)
        head.fit(self.x[:, columns], self.y, self.seed)
        return head

    def table(self, role: str) -> tuple[np.ndarray, np.ndarray]:
        """The reduced features and the labels of a role's labelled windows."""
        parts, output = self.parts[role], self.plan.pipeline.outputs[0]
        x = np.concatenate([part.night.inputs.read(part.indices) for part in parts])
        y = np.concatenate([part.labels(self.plan.pipeline)[output][:, 0] for part in parts])
        return x[y >= 0], y[y >= 0]

    def outcomes(
        self, role: str, head: Callable[[Tensor], Tensor], columns: Sequence[int]
    ) -> list[Outcome]:
        def scorer(batch: Tensor) -> dict[str, Tensor]:
            return {self.plan.pipeline.outputs[0]: head(batch[:, columns])[:, None]}

        parts = self.parts[role]
        return [
            o for part in parts for o in part.outcomes(self.plan.pipeline, scorer, self.plan.device)
        ]
