"""The Lightning DataModule: of a user's own loop, and of every run of ours."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pytorch_lightning as pl
import torch
from torch import nn
from torch.utils.data import DataLoader, Dataset, Sampler

from somnotorch.data.augment import Augmentation
from somnotorch.data.cache.store import find_cache
from somnotorch.data.cohort import cache_for, prepare_folds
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
from somnotorch.recording.targets import EventTarget, find_target, with_stage_classes
from somnotorch.runtime.devices import CPU, float64_device
from somnotorch.runtime.slurm import cpus_per_process
from somnotorch.steps.base import Step

_MAX_WORKERS = 8
_SMALL_TENSOR = 2**16  # bytes, which CUDA copies without waiting even if they are not pinned


@dataclass(frozen=True, kw_only=True)
class LoaderConfig:
    """How the loaders make batches. The defaults are those of a user's own loop.

    Attributes
    ----------
    batch_size, batch_seconds, balance, epoch_size, least_batches, workers
        As ``conf/config.yaml`` explains them under ``loader``.
    equal_sizes : bool
        Even the training batches out, so that the last is not smaller than the others.
    whole_nights : bool
        Outside training, give every window, labelled or not, in batches that suit the memory.
        Events can be counted only in whole nights.
    chunking : Chunking
        What the model requires of the lengths of chunks.
    """

    batch_size: int
    batch_seconds: float = 0
    balance: str = "none"
    epoch_size: int | None = None
    least_batches: int = 0
    workers: int | None = 0
    equal_sizes: bool = False
    whole_nights: bool = False
    chunking: Chunking = field(default_factory=Chunking)

    def __post_init__(self) -> None:
        is_known = self.balance in BALANCES
        require(is_known, "loader.balance", f"is unknown. {suggest(self.balance, BALANCES)}")
        require(self.batch_size >= 1, "loader.batch_size", "must be at least 1.")
        is_whole = isinstance(self.least_batches, int) and self.least_batches >= 0
        require(is_whole, "loader.least_batches", "must be a whole number, 0 or more.")
        require((self.workers or 0) >= 0, "loader.workers", "must not be negative.")

    def datamodule(
        self, task: Task, fold: Fold, chunking: Chunking, seed: int = 0
    ) -> "SleepDataModule":
        """The DataModule that a run uses for one model on one fold."""
        loader = replace(self, equal_sizes=True, whole_nights=True, chunking=chunking)
        return SleepDataModule(PreparedFold(task, fold, loader), seed=seed)


class PreparedFold(NamedTuple):
    """Nights that are prepared and split already. A run does that once for all its models."""

    task: Task
    fold: Fold
    loader: LoaderConfig | None = None


class Batching(NamedTuple):
    """The `LoaderConfig` fields that `SleepDataModule` takes as its argument ``batching``."""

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
        Further settings of the loaders.
    augment : list of str or torch.nn.Module
        Random changes to the training batches' signals, before their `features`: ``gain``,
        ``noise``, ``sign``, ``drop_channels``, ``mask_time``, or modules that map ``(B, C, T)``
        to the same shape. They draw from torch's generator, which ``pl.seed_everything`` seeds.
    stage_classes : int
        5, or 4 for W, Light, Deep and R, or 3 for W, NREM and R, or 2 for W and Sleep.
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
        augment: Sequence[str | nn.Module] = (),
        stage_classes: int = 5,
    ) -> None:
        super().__init__()
        further = (batching or Batching())._asdict()
        further["least_batches"] = further.pop("min_batches")
        self.loader = LoaderConfig(
            batch_size=batch_size, balance=balance, workers=num_workers, **further
        )
        self.seed = seed
        self._fold: Fold | None = None
        #: All of a user's nights, whatever their split.
        self._nights: list[Night] | None = None
        if isinstance(data, PreparedFold):
            self.task, self._fold, self.loader = data.task, data.fold, data.loader or self.loader
            return
        pipeline = Pipeline.of(
            _montage(channels, rate, optional_channels, montage),
            steps=list(steps.values() if isinstance(steps, Mapping) else steps),
            windows=windows,  # type: ignore[arg-type]
            features=features,
        )
        require(isinstance(outputs, list | tuple), "outputs", f"must be a list: [{outputs!r}].")
        targets = [find_target(output, target) for output in outputs or ()]
        task = Task(pipeline, with_stage_classes(targets, stage_classes))
        self.task = task.with_augmentation(augment)
        require(self.task.targets or balance == "none", "balance", "needs an output.")
        self._records = _records(data, needs_scorings=bool(self.task.targets))
        settings = {"name": split} if isinstance(split, str) else split
        self._split: Split = construct(Split, settings, "split").settled(self._records)
        # Unscored nights of one or two subjects are all for training, unless a split is named.
        self._may_stay_whole = split == "auto" and self._split.name == "subject" and not outputs
        self._cache = cache_for(self.task, self._split, find_cache(cache))

    @property
    def pipeline(self) -> Pipeline:
        return self.task.pipeline

    def setup(self, stage: str | None = None) -> None:
        """Prepare and split the nights. Lightning calls this, and so does the first use of them.

        It is not in ``prepare_data``, because all processes share the work.
        """
        if self._fold is not None:
            return
        self._nights, folds = prepare_folds(
            self._records,
            self.task,
            self._split,
            device=float64_device(self._device),
            cache=self._cache,
            workers=self._workers(),
            may_stay_whole=self._may_stay_whole,
        )
        self._fold = next(iter(folds.values()))

    @property
    def fold(self) -> Fold:
        """The nights, or the windows of nights, that are for ``train``, ``val`` and ``test``."""
        self.setup()
        assert self._fold is not None
        return self._fold

    @functools.cached_property
    def windows(self) -> WindowDataset:
        """The labelled training windows. Their ``counts`` say how often each class occurs."""
        return WindowDataset(self.fold["train"], self.task, self.loader.chunking.align)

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

    @property
    def _is_in_a_trainer(self) -> bool:
        return self.trainer is not None and self.trainer.state.status == "running"

    def train_dataloader(self) -> DataLoader:
        """Labelled windows of all training nights, shuffled anew for each epoch."""
        if not len(self.windows):
            raise DataError("the train split", "has no labelled window. Check outputs and split.")
        grids = [night.inputs.grid for night in self.windows.nights]
        window_seconds = np.median([grid.ends[0] - grid.starts[0] for grid in grids])
        enough_seconds = round(self.loader.batch_seconds / window_seconds)
        sampler = EpochSampler(
            self.windows.label,
            balance=self.loader.balance,
            batch_size=max(self.loader.batch_size, enough_seconds),
            epoch_size=self.loader.epoch_size,
            seed=self.seed,
            min_batches=self.loader.least_batches,
            equal_sizes=self.loader.equal_sizes,
        )
        return self._dataloader(self.windows, sampler, self.task.augmentation)

    def val_dataloader(self) -> DataLoader:
        """The validation nights' labelled windows, in order."""
        return self._in_order(self.fold["val"], predicting=False)

    def test_dataloader(self) -> DataLoader:
        """The test nights' labelled windows, in order."""
        return self._in_order(self.fold["test"], predicting=False)

    def predict_dataloader(self) -> DataLoader:
        """Every window of the test nights, labelled or not, in order. Without outputs, of all."""
        nights = self.fold["test"]
        if self._nights is not None and not self.task.targets:
            nights = [NightWindows(night) for night in self._nights]
        return self._in_order(nights, predicting=True)

    def _in_order(self, nights: list[NightWindows], *, predicting: bool) -> DataLoader:
        whole_nights = self.loader.whole_nights
        batches = NightDataset(
            nights,
            self.task,
            size=None if whole_nights else self.loader.batch_size,
            only_labelled=not (whole_nights or predicting),
            chunking=self.loader.chunking,
            device=self._device,
        )
        # A user would get a repeated batch's predictions twice, but stitching knows to skip it.
        return self._dataloader(batches, InOrder(len(batches), even=whole_nights or not predicting))

    def _dataloader(
        self, dataset: Dataset, sampler: Sampler, augmentation: Augmentation | None = None
    ) -> DataLoader:
        if self.trainer and self.trainer.overfit_batches:  # type: ignore[attr-defined]
            dataset, sampler = fixed_batches(dataset, sampler)
        pipeline = self.pipeline
        # A GPU is faster at features, and packed windows get there faster in half precision.
        suits_a_gpu = pipeline.features is not None or bool(pipeline.rows_per_channel)
        finishes_later = suits_a_gpu and self._device != CPU
        # Draws in the Trainer's own process are the same with any number of workers.
        finishes_later |= augmentation is not None and self._is_in_a_trainer
        workers = self._workers()
        collate: Callable[[Any], Batch]
        collate = partial(finish_batch, pipeline=pipeline, augmentation=augmentation)
        if finishes_later:
            collate = _small_tensors_as_arrays if workers else dict
        return _LazyLoader(
            dataset,
            batch_size=None,  # the sampler gives whole batches
            sampler=sampler,
            collate_fn=collate,
            num_workers=workers,
            persistent_workers=workers > 0,  # under spawn, starting one takes seconds
            pin_memory=self._device.type == "cuda",
            # Without one of its own, starting the loader would draw from dropout's.
            generator=torch.Generator().manual_seed(self.seed),
        )

    def _workers(self) -> int:
        processes = self.trainer.num_devices if self.trainer else 1
        return worker_count(self.loader.workers, self._device, processes)

    def on_after_batch_transfer(self, batch: Batch, dataloader_idx: int) -> Batch:
        """Do the work that was left to the batch's device."""
        if not isinstance(batch, dict):
            return batch
        is_training = self.trainer is not None and self.trainer.training
        return finish_batch(batch, self.pipeline, self.task.augmentation if is_training else None)


class _LazyLoader(DataLoader):
    """Draws from its sampler only once the first batch is asked for.

    Lightning makes the iterator before it tells the sampler a resumed run's epoch. Workers would
    be given the batches of epoch 0 at that moment.
    """

    def __iter__(self) -> Any:
        for batch in super().__iter__():
            yield _arrays_as_tensors(batch)


def _small_tensors_as_arrays(value: Any) -> Any:
    """A worker sends each tensor through a connection of its own, and arrays with the batch."""
    if isinstance(value, dict):
        return {key: _small_tensors_as_arrays(item) for key, item in value.items()}
    is_small = isinstance(value, torch.Tensor) and value.nbytes <= _SMALL_TENSOR
    return value.numpy() if is_small else value


def _arrays_as_tensors(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _arrays_as_tensors(item) for key, item in value.items()}
    return torch.from_numpy(value) if isinstance(value, np.ndarray) else value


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


def _montage(channels: Any, rate: Any, optional: bool, settings: Mapping | None) -> Montage:
    require(not isinstance(channels, str), "channels", f"must be a list: [{channels!r}].")
    names = [] if channels is None else list(channels)
    parsed = construct(MontageSettings, settings or {}, "montage")
    return Montage.of(names, rate, parsed, optional=optional)


def _records(data: Any, *, needs_scorings: bool) -> list[Record]:
    is_folder = isinstance(data, str | PathLike)
    records = find_records(Path(data)) if is_folder else named_apart(list(data))
    return scored(records, data if is_folder else "data") if needs_scorings else records
