"""Several feature sets as one."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from somnotorch.features.base import Features, Wrapped
from somnotorch.runtime.errors import ConfigError, require, warn


class Joined(Features):
    """Concatenates feature sets that are vectors, and stacks those that are images of one size."""

    def __init__(self, sets: Mapping[str, Features]) -> None:
        super().__init__()
        self.labels = list(sets)
        self.sets: Any = nn.ModuleList(sets.values())

    def bind(self, channels: list[str], kinds: list[str], rate: float) -> None:
        for one in self.sets:
            one.bind(channels, kinds, rate)
        if all(one.names is not None for one in self.sets):
            pairs = zip(self.labels, self.sets, strict=True)
            self.names = [f"{label}: {name}" for label, one in pairs for name in one.names]

    def needs_unit(self, kind: str) -> bool:
        return any(one.needs_unit(kind) for one in self.sets)

    def forward(self, windows: Tensor) -> Tensor:
        results = [one(windows) for one in self.sets]
        are_vectors = all(result.ndim == 2 for result in results)
        are_images = all(result.ndim == 4 for result in results)
        has_one_size = len({result.shape[2:] for result in results}) == 1
        if are_vectors or (are_images and has_one_size):
            return torch.cat(results, dim=1)
        pairs = zip(self.labels, results, strict=True)
        given = " and ".join(f"{label} gives {_describe(result)}" for label, result in pairs)
        cause = f"cannot be joined, because {given}."
        raise ConfigError("features", f"{cause} Join only vectors, or only images of one size.")


def _describe(batch: Tensor) -> str:
    if batch.ndim == 2:
        return "a vector"
    if batch.ndim == 4:
        return f"images of {batch.shape[2]}×{batch.shape[3]}"
    return f"values of the shape {tuple(batch.shape[1:])}"


def as_features(given: Any) -> Features | None:
    """One `Features` of a module, or of a list or a dictionary of modules."""
    if given is None or isinstance(given, Features):
        return given
    if isinstance(given, list | tuple):
        given = {str(number): one for number, one in enumerate(given, 1)}
    if isinstance(given, Mapping):
        sets = {label: own for label, one in given.items() if (own := as_features(one)) is not None}
        return Joined(sets) if sets else None
    require(isinstance(given, nn.Module), "features", "must be a torch.nn.Module, or several.")
    if any(parameter.requires_grad for parameter in given.parameters()):
        cause = "have parameters, which are not trained there."
        warn("features", f"{cause} To train them, put them in the model.")
    return Wrapped(given)
