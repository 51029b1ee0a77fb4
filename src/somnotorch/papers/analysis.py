"""What the papers' analyses share: running one, resuming its folds, and varying a head."""

import copy
import json
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from somnotorch.config.data import scored_records
from somnotorch.data.night import NightWindows
from somnotorch.data.splits import Fold
from somnotorch.datasets.record import Record
from somnotorch.errors import ConfigError, require
from somnotorch.metrics.counts import LabelledNight
from somnotorch.models import stitching
from somnotorch.models.classical.model import Classical
from somnotorch.models.stitching import BatchProbabilities
from somnotorch.runs import folder, resume
from somnotorch.runtime.devices import float64_device
from somnotorch.runtime.files import claimed, new_folder, write_text
from somnotorch.runtime.progress import progress
from somnotorch.training.cross_validation import check_fold
from somnotorch.training.plan import Plan, planned
from somnotorch.training.trainer import join_processes, session

_UNFINISHED = ".unfinished"
_KEPT_FOLDS = "[0-9]*.json"

#: The choices that a paper's tables go through themselves.
_VARIED = {"drowsiness": ("features", "features.parts"), "distance_cnn": ("features", "model")}

_BATCH_SIZE = 1024


class Result(NamedTuple):
    """A `value`, and what it would be by `chance`. NaN stands for what is not known.

    `spread` is the standard deviation over the folds, repetitions or subjects that `spread_over`
    names. `unseen` is the value on unseen subjects, if the paper's protocol has none.
    """

    value: float
    chance: float = np.nan
    spread: float = np.nan
    spread_over: str = ""
    unseen: float = np.nan

    @classmethod
    def mean_of(cls, values: Sequence[float], over: str, chance: float) -> "Result":
        """The mean of the defined `values`, with their spread."""
        defined = [value for value in values if np.isfinite(value)]
        mean = float(np.mean(defined)) if defined else np.nan
        if len(defined) < 2:
            return cls(mean, chance)
        return cls(mean, chance, float(np.std(defined, ddof=1)), f"{len(defined)} {over}")


#: By the names that ``published.yaml`` has for them.
Results = dict[str, Result]


def claim(path: Path, config: Mapping[str, Any], records: Sequence[Record]) -> None:
    """Refuse a folder unless it is empty, or holds the start of this same analysis."""
    started = path / _UNFINISHED
    if not started.is_dir():
        new_folder(path)
    elif any(started.glob(_KEPT_FOLDS)):
        folder.check_same(started, config)
        resume.check_same_inputs(started, resume.digests_of(records))


def each_fold(plan: Plan, path: Path, analyse: Callable[[Fold], Any]) -> Iterator[Any]:
    """What `analyse` gives for each fold. That must be plain values, with lists for tuples."""
    started = path / _UNFINISHED
    if not any(started.glob(_KEPT_FOLDS)):
        (started / "splits.csv").unlink(missing_ok=True)
    folder.write_splits(started, plan.folds)  # which refuses other nights than before
    folder.write_config(started, plan.config.values)
    resume.write_inputs(started, resume.digests_of(plan.records))
    for number, fold in progress(plan.folds.items(), "Folds"):
        kept = started / f"{number}.json"
        if not kept.exists():
            write_text(kept, json.dumps(analyse(fold)))
        yield json.loads(kept.read_bytes())


def finish(path: Path, config: Mapping[str, Any]) -> None:
    folder.write_config(path, config)
    shutil.rmtree(path / _UNFINISHED, ignore_errors=True)


def check_overrides(paper: str, overrides: Sequence[str]) -> None:
    for key in (override.lstrip("+").partition("=")[0] for override in overrides):
        require(key not in _VARIED.get(paper, ()), key, "cannot be chosen: the tables have each.")


def run_analysis(
    paper: ModuleType, config: Mapping[str, Any], given: Sequence[Record] | None = None
) -> tuple[Path, Results]:
    """Returns the folder with its tables and plots, and its main results."""
    records = scored_records(config["data"], given)
    name = paper.__name__.rpartition(".")[2]
    path = Path(config["output"]).expanduser() if config["output"] else folder.fresh_path(name)
    with claimed(path), session():
        claim(path, config, records)
        device = float64_device(join_processes(config["trainer"]))
        with planned(config, records, device) as plan:
            results = paper.analyse(plan, path, _note(plan))
            finish(path, config)
    return path, results or {}


def _note(plan: Plan) -> str:
    """What every plot says of its data and its protocol."""
    note = plan.origin["data"]
    if plan.origin["simulated"]:
        note += " (simulated)"
    note += f", protocol {plan.split.name}"
    if plan.split.name == "random_windows":
        note += " (optimistic: windows overlap)"
    if plan.is_transductive:
        note += ", transductive"
    return note


class _Reduced(NamedTuple):
    """Some `windows` of a night, and their reduced `features`."""

    windows: NightWindows
    features: Tensor


class Variants:
    """Fits variants of a classical model to one fold, for a paper's tables.

    `x` and `y` are the training table, and `model` has its reducer fitted.
    """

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
    def labelled_nights(
        self, role: str, head: Callable[[Tensor], Tensor], columns: Sequence[int]
    ) -> list[LabelledNight]:
        """What a head that was fitted on `columns` makes of each of a role's nights."""
        task, labelled = self.plan.task, list[LabelledNight]()
        for windows, features in self._nights[role]:
            batches = features[:, columns].to(self.plan.device).split(_BATCH_SIZE)
            probabilities = torch.cat([head(batch) for batch in batches])[:, None]
            predicted = BatchProbabilities.of(windows.indices, {task.outputs[0]: probabilities})
            labelled += stitching.labelled_nights(task, windows, [predicted]).values()
        return labelled
