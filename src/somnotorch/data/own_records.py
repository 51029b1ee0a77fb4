"""Preparing and splitting the records that a user hands to the DataModule."""

import tempfile
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch

from somnotorch.data.cache import Cache, find_cache
from somnotorch.data.cohort import prepare_nights
from somnotorch.data.prepared import Night, NightWindows
from somnotorch.data.splits import Fold, Split
from somnotorch.data.task import Task
from somnotorch.datasets.catalog import find_records, named_apart, scored
from somnotorch.runtime.errors import construct


class OwnRecords:
    """A user's records. Once `prepare` has run, they have their `nights` and a `fold`."""

    nights: list[Night]
    fold: Fold

    def __init__(self, data: Any, task: Task, split: str | Mapping[str, Any], cache: Any) -> None:
        self.task = task
        is_folder = isinstance(data, str | PathLike)
        self._records = find_records(Path(data)) if is_folder else named_apart(list(data))
        if task.targets:
            self._records = scored(self._records, data if is_folder else "data")
        settings = {"name": split} if isinstance(split, str) else split
        self._split: Split = construct(Split, settings, "split").settled(self._records)
        self._may_stay_whole = (
            split == "auto" and self._split.name == "subject" and not task.targets
        )
        self._cache = find_cache(cache)

    def prepare(self, device: torch.device, workers: int) -> None:
        if hasattr(self, "fold"):
            return
        cache = self._cache
        if cache is None and self.task.pipeline.steps:  # or they would hold every night in memory
            self._scratch = _Scratch()
            cache = Cache(self._scratch.path, np.inf)
        self.nights = prepare_nights(self._records, self.task, device, cache, workers)
        is_too_few_to_split = len({night.subject for night in self.nights}) < 3
        if self._may_stay_whole and is_too_few_to_split:
            self.fold = {"train": list(map(NightWindows, self.nights)), "val": [], "test": []}
        else:
            self.fold = next(iter(self._split.chosen(self.nights, self.task).values()))


class _Scratch:
    """A folder that lasts as long as this object. A copy in another process does not own it."""

    def __init__(self) -> None:
        self._folder = tempfile.TemporaryDirectory(prefix="somnotorch-")
        self.path = Path(self._folder.name)

    def __getstate__(self) -> dict[str, Path]:
        return {"path": self.path}
