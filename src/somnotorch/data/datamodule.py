"""The Lightning DataModule: of a user's own loop, and of every run of ours."""

import hashlib
import inspect
import pickle
import tempfile
import uuid
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from torch import nn
from torch.utils.data import DataLoader

from somnotorch import devices
from somnotorch.data.cache import Cache, find_cache
from somnotorch.data.cohort import prepare_nights
from somnotorch.data.loading import Batch, NightBatches, WindowSet, finished
from somnotorch.data.montage import MontageSettings
from somnotorch.data.pipeline import Pipeline
from somnotorch.data.samplers import BALANCES, EpochSampler, InOrder
from somnotorch.data.splits import Fold, Split
from somnotorch.data.windows import Chunks, Windows
from somnotorch.datasets.catalog import find_records, named_apart, scored
from somnotorch.datasets.record import Record
from somnotorch.errors import DataError, construct, require, suggest
from somnotorch.recording.targets import EventTarget
from somnotorch.steps.base import Step


@dataclass(frozen=True, kw_only=True)
class Loader:
    """The settings of the training loader; ``conf/config.yaml`` explains each."""

    batch_size: int
    batch_seconds: float = 0
    balance: str = "none"
    epoch_size: int | None = None
    least_batches: int = 0
    workers: int = 0

    def __post_init__(self) -> None:
        require(
            self.balance in BALANCES,
            "loader.balance",
            f"is unknown. {suggest(self.balance, BALANCES)}",
        )
        require(self.batch_size >= 1, "loader.batch_size", "must be at least 1.")
        whole = isinstance(self.least_batches, int) and self.least_batches >= 0
        require(whole, "loader.least_batches", "must be a whole number, 0 or more.")
        require(self.workers >= 0, "loader.workers", "must not be negative.")


class SleepDataModule(pl.LightningDataModule):
    """Scored nights as batches, for a plain ``pl.Trainer`` and any ``LightningModule``.

    A batch is a dictionary. ``inputs`` is float32 ``(B, C, T)`` and finite, or what `features`
    makes of that. ``labels`` maps each output to int64 classes, ``(B,)`` for `Windows` and
    ``(B, seconds)`` for `Chunks`, with -1 where nothing was scored. ``record`` and ``onset`` say
    where each row is from, and ``channels`` ``(B, C)`` which channels its night has. Without
    `features`, ``missing`` ``(B, C, T)`` is True for the samples that were filled in.

    Parameters
    ----------
    data : path or list of Record
        A folder of recordings and scorings, or the records themselves.
    channels : list of str
        Such as ``["C3-M2", "EOG"]``. They are found by meaning, however a file spells them.
    rate : float
        The Hz to which they are resampled.
    windows : Windows or Chunks
    outputs : list of str or EventTarget
        Out of ``stage``, ``arousal``, ``apnea`` and ``drowsiness``, or your own.
    batch_size : int
        Of training, over all processes. Other batches keep to one night, and can be smaller.
    steps : list of Step
        Work on whole nights, such as filters and scaling.
    features : torch.nn.Module, optional
        Maps windows to a model's inputs. It is not trained.
    split : str or dict
        A protocol's name, or its settings such as ``{"name": "kfold", "fold": 2}``. By default the
        records' own splits, or else a fifth of the subjects each for validation and testing.
    num_workers : int
    cache : path, "auto" or None
        Where resampled nights and features are kept. It never changes a batch.
    seed : int
        Of the order of the training batches. The split has a seed of its own.
    balance : str
        ``none``, ``bootstrap`` or ``undersample``, for the classes of the first output.
    optional_channels : bool
        Take nights that lack some channels. Those are zeros, and False in ``channels``.
    target : str
        Which arousals count: ``all``, or those of the ``challenge``.
    montage : dict, optional
        ``map``, ``units`` and ``spellings``, as for `load`.
    """

    def __init__(
        self,
        data: str | PathLike[str] | Sequence[Record],
        *,
        channels: Sequence[str],
        rate: float,
        windows: Windows | Chunks,
        outputs: Sequence[str | EventTarget],
        batch_size: int = 32,
        steps: Sequence[Step] | Mapping[str, Step] = (),
        features: nn.Module | None = None,
        split: str | Mapping[str, Any] = "auto",
        num_workers: int = 0,
        cache: str | PathLike[str] | bool | None = "auto",
        seed: int = 0,
        balance: str = "none",
        optional_channels: bool = False,
        target: str = "all",
        montage: Mapping[str, Any] | None = None,
    ) -> None:
        require(not isinstance(channels, str), "channels", f"must be a list: [{channels!r}].")
        require(isinstance(outputs, list | tuple), "outputs", f"must be a list: [{outputs!r}].")
        steps = list(steps.values() if isinstance(steps, Mapping) else steps)
        config = {"channels": list(channels), "rate": rate, "optional_channels": optional_channels}
        config |= {"outputs": list(outputs), "target": target, "smoothing": 0}
        config |= {
            "steps": _digest(steps),
            "features": _digest([features]),
            "windows": repr(windows),
        }
        choices = construct(MontageSettings, montage or {}, "montage")
        parts: dict[str, Any] = {"windows": windows, "features": features, "outputs": outputs}
        pipeline = Pipeline(config, choices, steps=steps, **parts)
        # A user's module may depend on what its digest does not see.
        pipeline.caches_features &= type(features).__module__.startswith("somnotorch.")
        loader = Loader(batch_size=batch_size, balance=balance, workers=num_workers)
        self._start(pipeline, None, loader, seed)
        is_folder = isinstance(data, str | PathLike)
        records = find_records(Path(data)) if is_folder else named_apart(list(data))  # type: ignore[arg-type]
        self._records = scored(records, data if is_folder else "data")
        settings = {"name": split} if isinstance(split, str) else split
        self._split: Split = construct(Split, settings, "split").settled(self._records)
        self._cache = find_cache(cache)  # type: ignore[arg-type]

    def _start(self, pipeline: Pipeline, fold: Fold | None, loader: Loader, seed: int) -> None:
        super().__init__()
        self.pipeline, self.loader, self.seed = pipeline, loader, seed
        self._fold, self._is_run = fold, fold is not None
        self._windows: WindowSet | None = None

    @classmethod
    def of_fold(
        cls, pipeline: Pipeline, fold: Fold, loader: Loader, seed: int
    ) -> "SleepDataModule":
        """For a run of ours, whose nights are prepared and split once for all its models."""
        module = cls.__new__(cls)
        module._start(pipeline, fold, loader, seed)
        return module

    def setup(self, stage: str | None = None) -> None:
        """Prepare and split the nights. Lightning calls this, and so does the first loader."""
        if self._fold is not None:
            return
        cache = self._cache
        if cache is None and self.pipeline.steps:  # or they would hold every night in memory
            self._scratch = _Scratch()
            cache = Cache(self._scratch.path, np.inf)
        nights = prepare_nights(self._records, self.pipeline, devices.exact(self._device), cache)
        self._fold = next(iter(self._split.chosen(nights, self.pipeline).values()))

    @property
    def fold(self) -> Fold:
        """The portions of nights that are for ``train``, ``val`` and ``test``."""
        self.setup()
        assert self._fold is not None
        return self._fold

    @property
    def windows(self) -> WindowSet:
        """The labelled training windows. Their ``counts`` say how often each class occurs."""
        if self._windows is None:
            self._windows = WindowSet(self.fold["train"], self.pipeline)
        return self._windows

    @property
    def _device(self) -> torch.device:
        return self.trainer.strategy.root_device if self.trainer else devices.CPU

    def train_dataloader(self) -> DataLoader:
        """Labelled windows of all training nights, shuffled anew for each epoch."""
        settings = self.loader
        if not len(self.windows):
            raise DataError("the train split", "has no labelled window. Check outputs and split.")
        grids = [night.inputs.grid for night in self.windows.nights]
        seconds = np.median([grid.ends[0] - grid.starts[0] for grid in grids])
        sampler = EpochSampler(
            self.windows.label,
            balance=settings.balance,
            batch_size=max(settings.batch_size, round(settings.batch_seconds / seconds)),
            epoch_size=settings.epoch_size,
            seed=self.seed,
            least_batches=settings.least_batches,
        )
        sampler.exact = not self._is_run
        return self._loader(self.windows, sampler)

    def val_dataloader(self) -> DataLoader:
        """The validation nights' labelled windows, in order."""
        return self._in_order("val")

    def test_dataloader(self) -> DataLoader:
        """The test nights' labelled windows, in order."""
        return self._in_order("test")

    def predict_dataloader(self) -> DataLoader:
        """Every window of the test nights, labelled or not, in order."""
        return self._in_order("test", predicting=True)

    def _in_order(self, role: str, *, predicting: bool = False) -> DataLoader:
        # A run stitches whole nights, and so needs the unlabelled windows too.
        size = None if self._is_run else self.loader.batch_size
        labelled = not (self._is_run or predicting)
        batches = NightBatches(self.fold[role], self.pipeline, size, labelled=labelled)
        return self._loader(batches, InOrder(len(batches), even=not predicting))

    def _loader(self, dataset: WindowSet | NightBatches, sampler: Any) -> DataLoader:
        dataset.raw = self._device != devices.CPU
        return _Loader(
            dataset,
            batch_size=None,
            sampler=sampler,
            num_workers=self.loader.workers,
            pin_memory=self._device.type == "cuda",
            generator=torch.Generator(),  # or starting the loader would draw from dropout's
        )

    def on_after_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        """Do the work that was left to the batch's device."""
        if isinstance(batch, dict) and batch.get("is_raw"):
            rest = {key: value for key, value in batch.items() if key != "is_raw"}
            return rest | finished(batch["inputs"], self.pipeline)
        return batch


class _Loader(DataLoader):
    """Turns a batch's ``piece`` from a number, which a worker can send, into what it stands for."""

    def __iter__(self) -> Iterator[Batch]:  # type: ignore[override]
        return map(self._with_piece, super().__iter__())

    def _with_piece(self, batch: Batch) -> Batch:
        if isinstance(self.dataset, NightBatches):
            batch["piece"] = self.dataset.piece(batch["piece"])
        return batch


class _Scratch:
    """A folder that lasts as long as this object. A copy in another process does not own it."""

    def __init__(self) -> None:
        self._folder = tempfile.TemporaryDirectory(prefix="somnotorch-")
        self.path = Path(self._folder.name)

    def __getstate__(self) -> dict[str, Path]:
        return {"path": self.path}


def _digest(parts: Sequence[object]) -> str:
    """Names objects in the cache by their state and their code; uniquely if either is unknown."""
    try:
        code = [inspect.getsource(type(part)) for part in parts if part is not None]
        return hashlib.sha256(pickle.dumps([parts, code])).hexdigest()
    except (OSError, TypeError, AttributeError, pickle.PicklingError):
        return uuid.uuid4().hex
