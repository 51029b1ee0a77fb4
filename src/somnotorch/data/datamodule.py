"""The Lightning DataModule: of a user's own loop, and of every run of ours."""

import functools
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pytorch_lightning as pl
import torch
from torch import nn
from torch.utils.data import DataLoader, Dataset, Sampler

from somnotorch.data.cache.store import Cache, find_cache
from somnotorch.data.cohort import prepare_nights
from somnotorch.data.datasets import Batch, NightDataset, WindowDataset, finish_batch, fixed_batches
from somnotorch.data.montage import Montage, MontageSettings
from somnotorch.data.night import Night, NightWindows
from somnotorch.data.pipeline import Pipeline
from somnotorch.data.samplers import BALANCES, EpochSampler, InOrder
from somnotorch.data.splits import Fold, Split
from somnotorch.data.task import Interface, Task
from somnotorch.data.windows import Chunking, Chunks, Windows
from somnotorch.datasets.discovery import find_records, named_apart, scored
from somnotorch.datasets.record import Record
from somnotorch.errors import DataError, construct, require, suggest
from somnotorch.recording.targets import EventTarget, find_target
from somnotorch.runtime.devices import CPU, float64_device
from somnotorch.runtime.slurm import cpus_per_process
from somnotorch.steps.base import Step

_MAX_WORKERS = 8


class PreparedFold(NamedTuple):
    """Nights that are opened and split already. A run does that once for all its models."""

    task: Task
    fold: Fold


class Batching(NamedTuple):
    """How batches are made, beyond their size. The defaults are those of a user's own loop.

    Attributes
    ----------
    batch_seconds, epoch_size, min_batches
        As ``conf/config.yaml`` explains them under ``loader``.
    equal_sizes : bool
        Even the training batches out, so that the last is not smaller than the others.
    whole_nights : bool
        Outside training, give every window, labelled or not, in batches that suit the memory.
        Events can be counted only in whole nights.
    chunking : Chunking
        What the model asks of chunks.
    """

    batch_seconds: float = 0
    epoch_size: int | None = None
    min_batches: int = 0
    equal_sizes: bool = False
    whole_nights: bool = False
    chunking: Chunking = Chunking()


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
        A folder of recordings and scorings, or the records themselves. somnotorch's own runs pass
        nights that they have prepared already, and then none of the settings that prepare them.
    channels : list of str
        Such as ``["C3-M2", "EOG"]``. They are found by meaning, however a file spells them.
    rate : float
        The Hz to which they are resampled.
    windows : Windows or Chunks
    outputs : list of str or EventTarget
        Out of ``stage``, ``arousal``, ``apnea`` and ``drowsiness``, or your own. With ``[]``,
        nights need no scoring, and ``labels`` is empty.
    batch_size : int
        The windows in a training batch, over all processes. Other batches keep to one night, and
        can be smaller.
    steps : list of Step
        Work on whole nights, such as filters and scaling.
    features : torch.nn.Module or list, optional
        Maps windows to a model's inputs. It is not trained. Several are joined.
    split : str or dict
        A protocol's name, or its settings such as ``{"name": "kfold", "fold": 2}``. By default the
        records' own splits, or else a fifth of the subjects each for validation and testing.
    num_workers : int or None
        The processes that read nights and batches. None takes the spare cores on a GPU, and none
        on a CPU.
    cache : path, "auto" or None
        Where resampled nights and features are kept. It never changes a batch.
    seed : int
        Decides the order of the training batches. The split has a seed of its own.
    balance : str
        ``none``, ``bootstrap`` or ``undersample``, for the classes of the first output.
    optional_channels : bool
        Take nights that lack some channels. Those are zeros, and False in ``channels``.
    target : str
        Which arousals count: ``all``, or those of the ``challenge``.
    montage : dict, optional
        ``map``, ``units`` and ``spellings``, as for `load`.
    batching : Batching, optional
        Further settings of the loaders, which somnotorch's own runs give.
    """

    def __init__(
        self,
        data: str | PathLike[str] | Sequence[Record] | PreparedFold,
        *,
        channels: Sequence[str] | None = None,
        rate: float | None = None,
        windows: Windows | Chunks | None = None,
        outputs: Sequence[str | EventTarget] | None = None,
        batch_size: int = 32,
        steps: Sequence[Step] | Mapping[str, Step] = (),
        features: nn.Module | Sequence[nn.Module] | None = None,
        split: str | Mapping[str, Any] = "auto",
        num_workers: int | None = 0,
        cache: str | PathLike[str] | bool | None = "auto",
        seed: int = 0,
        balance: str = "none",
        optional_channels: bool = False,
        target: str = "all",
        montage: Mapping[str, Any] | None = None,
        batching: Batching | None = None,
    ) -> None:
        super().__init__()
        self.loader = Loader(batch_size=batch_size, balance=balance, workers=num_workers)
        self.batching = batching or Batching()
        self.seed = seed
        self._source: PreparedFold | OwnRecords
        if isinstance(data, PreparedFold):
            self._source = data
            return
        pipeline = Pipeline.of(
            _montage(channels, rate, optional_channels, montage),
            steps=list(steps.values() if isinstance(steps, Mapping) else steps),
            windows=windows,  # type: ignore[arg-type]
            features=features,
        )
        require(isinstance(outputs, list | tuple), "outputs", f"must be a list: [{outputs!r}].")
        task = Task(pipeline, [find_target(output, target) for output in outputs or ()])
        require(task.targets or balance == "none", "balance", "needs an output.")
        self._source = OwnRecords(data, task, split, cache)

    @property
    def task(self) -> Task:
        return self._source.task

    @property
    def pipeline(self) -> Pipeline:
        return self.task.pipeline

    def setup(self, stage: str | None = None) -> None:
        """Prepare and split the nights. Lightning calls this, and so does the first use of them.

        It is not in ``prepare_data``, because all processes share the work.
        """
        if isinstance(self._source, OwnRecords):
            self._source.prepare(float64_device(self._device), self._workers())

    @property
    def fold(self) -> Fold:
        """The nights, or the windows of nights, that are for ``train``, ``val`` and ``test``."""
        self.setup()
        return self._source.fold

    @functools.cached_property
    def windows(self) -> WindowDataset:
        """The labelled training windows. Their ``counts`` say how often each class occurs."""
        return WindowDataset(self.fold["train"], self.task, self.batching.chunking.align)

    @functools.cached_property
    def interface(self) -> Interface:
        """What somnotorch's own networks, heads and LightningModules take as their first argument.

        It tells the shape of an input, so the nights are prepared when it is first asked for.
        """
        nights = [windows.night for side in self.fold.values() for windows in side]
        return interface_for(self.task, nights[0], float64_device(self._device))

    @property
    def _device(self) -> torch.device:
        return self.trainer.strategy.root_device if self.trainer else CPU

    def train_dataloader(self) -> DataLoader:
        """Labelled windows of all training nights, shuffled anew for each epoch."""
        if not len(self.windows):
            raise DataError("the train split", "has no labelled window. Check outputs and split.")
        grids = [night.inputs.grid for night in self.windows.nights]
        window_seconds = np.median([grid.ends[0] - grid.starts[0] for grid in grids])
        enough_seconds = round(self.batching.batch_seconds / window_seconds)
        sampler = EpochSampler(
            self.windows.label,
            balance=self.loader.balance,
            batch_size=max(self.loader.batch_size, enough_seconds),
            epoch_size=self.batching.epoch_size,
            seed=self.seed,
            min_batches=self.batching.min_batches,
            equal_sizes=self.batching.equal_sizes,
        )
        return self._dataloader(self.windows, sampler)

    def val_dataloader(self) -> DataLoader:
        """The validation nights' labelled windows, in order."""
        return self._in_order(self.fold["val"], predicting=False)

    def test_dataloader(self) -> DataLoader:
        """The test nights' labelled windows, in order."""
        return self._in_order(self.fold["test"], predicting=False)

    def predict_dataloader(self) -> DataLoader:
        """Every window of the test nights, labelled or not, in order. Without outputs, of all."""
        nights = self.fold["test"]
        if isinstance(self._source, OwnRecords) and not self.task.targets:
            nights = [NightWindows(night) for night in self._source.nights]
        return self._in_order(nights, predicting=True)

    def _in_order(self, nights: list[NightWindows], *, predicting: bool) -> DataLoader:
        whole_nights = self.batching.whole_nights
        batches = NightDataset(
            nights,
            self.task,
            size=None if whole_nights else self.loader.batch_size,
            only_labelled=not (whole_nights or predicting),
            chunking=self.batching.chunking,
            device=self._device,
        )
        # A user would get a repeated batch's predictions twice, but stitching knows to skip it.
        return self._dataloader(batches, InOrder(len(batches), even=whole_nights or not predicting))

    def _dataloader(self, dataset: Dataset, sampler: Sampler) -> DataLoader:
        if getattr(self.trainer, "overfit_batches", 0):
            dataset, sampler = fixed_batches(dataset, sampler)
        pipeline = self.pipeline
        # A GPU is faster at features, and packed windows get there faster in half precision.
        suits_a_gpu = pipeline.features is not None or bool(pipeline.rows_per_channel)
        finishes_later = suits_a_gpu and self._device != CPU
        workers = self._workers()
        return _LazyLoader(
            dataset,
            batch_size=None,  # the sampler gives whole batches
            sampler=sampler,
            collate_fn=dict if finishes_later else partial(finish_batch, pipeline=pipeline),
            num_workers=workers,
            persistent_workers=workers > 0,  # under spawn, starting one takes seconds
            pin_memory=self._device.type == "cuda",
            generator=torch.Generator(),  # or starting the loader would draw from dropout's
        )

    def _workers(self) -> int:
        processes = self.trainer.num_devices if self.trainer else 1
        return worker_count(self.loader.workers, self._device, processes)

    def on_after_batch_transfer(self, batch: Batch, dataloader_idx: int) -> Batch:
        """Do the work that was left to the batch's device."""
        return finish_batch(batch, self.pipeline) if isinstance(batch, dict) else batch


class _LazyLoader(DataLoader):
    """Draws from its sampler only once the first batch is asked for.

    Lightning makes the iterator before it tells the sampler a resumed run's epoch. Workers would
    be given the batches of epoch 0 at that moment.
    """

    def __iter__(self) -> Any:
        yield from super().__iter__()


def worker_count(asked: int | None, device: torch.device, processes: int) -> int:
    """The loader's workers, for each of the `processes` on this machine.

    Unless the user has `asked` for a number, a GPU gets the cores that its process does not need.
    """
    if asked is not None:
        require(asked >= 0, "loader.workers", "must not be negative.")
        return asked
    return min(cpus_per_process(processes) - 1, _MAX_WORKERS) if device.type == "cuda" else 0


def interface_for(task: Task, night: Night, device: torch.device) -> Interface:
    """The task's interface, with the shape that the first training input of `night` has."""
    inputs = night.without_context().inputs
    _, first = next(task.pipeline.batches(inputs, device, np.array([0])))
    return task.interface(first.shape[1:])


@dataclass(frozen=True, kw_only=True)
class Loader:
    """A run's settings for its loaders. ``conf/config.yaml`` explains each."""

    batch_size: int
    batch_seconds: float = 0
    balance: str = "none"
    epoch_size: int | None = None
    least_batches: int = 0
    workers: int | None = 0

    def __post_init__(self) -> None:
        is_known = self.balance in BALANCES
        require(is_known, "loader.balance", f"is unknown. {suggest(self.balance, BALANCES)}")
        require(self.batch_size >= 1, "loader.batch_size", "must be at least 1.")
        is_whole = isinstance(self.least_batches, int) and self.least_batches >= 0
        require(is_whole, "loader.least_batches", "must be a whole number, 0 or more.")
        require((self.workers or 0) >= 0, "loader.workers", "must not be negative.")

    def datamodule(
        self, task: Task, fold: Fold, chunking: Chunking, seed: int = 0
    ) -> SleepDataModule:
        """The DataModule that a run uses for one model."""
        return SleepDataModule(
            PreparedFold(task, fold),
            batch_size=self.batch_size,
            balance=self.balance,
            num_workers=self.workers,
            seed=seed,
            batching=Batching(
                batch_seconds=self.batch_seconds,
                epoch_size=self.epoch_size,
                min_batches=self.least_batches,
                equal_sizes=True,
                whole_nights=True,
                chunking=chunking,
            ),
        )


def _montage(channels: Any, rate: Any, optional: bool, settings: Mapping | None) -> Montage:
    require(not isinstance(channels, str), "channels", f"must be a list: [{channels!r}].")
    names = [] if channels is None else list(channels)
    own = construct(MontageSettings, settings or {}, "montage")
    return Montage.of(names, rate, own, optional=optional)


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
