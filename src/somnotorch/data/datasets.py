"""The torch datasets of shuffled windows and of whole nights, and the batches that they give."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.data import Dataset, Sampler, SequentialSampler, Subset

from somnotorch.data.augment import Augmentation
from somnotorch.data.cache.store import read_runs
from somnotorch.data.night import Night, NightWindows
from somnotorch.data.pipeline import Pipeline
from somnotorch.data.task import Task
from somnotorch.data.window_reader import WindowReader, fill_missing
from somnotorch.data.windows import Chunking
from somnotorch.recording.track import UNSCORED
from somnotorch.runtime.devices import CPU
from somnotorch.runtime.memory import release_freed_memory

#: ``docs/guides/own-loop.md`` lists the keys.
Batch = dict[str, Any]

#: A night's inputs, and the numbers of some of its windows.
Part = tuple[WindowReader, np.ndarray]


class WindowDataset(Dataset):
    """The labelled windows of some nights, without their context. An item is a raw batch.

    A window is known by its *position*, from 0 to the length of the set. Chunks are padded to a
    multiple of `align` seconds.

    Attributes
    ----------
    counts : dict
        For each output, how often each class occurs.
    label, night, window : array
        For each position: its label for the first output (of a chunk, the highest), the number of
        its night, and its number within that night.
    """

    def __init__(self, nights: Sequence[NightWindows], task: Task, align: int = 1) -> None:
        self.task = task
        self.nights = [of_night.night.without_context() for of_night in nights]
        self._align = align
        grids = [night.inputs.grid for night in self.nights]
        self._seconds = task.pipeline.windows.padded_length(grids, align)
        windows, labels = [], []
        for night, of_night in zip(self.nights, nights, strict=True):
            indices, night_labels = NightWindows(night, of_night.chosen).labelled(task)
            windows.append(indices)
            labels.append({o: padded_labels(v, self._seconds) for o, v in night_labels.items()})
        self.night = np.repeat(np.arange(len(nights), dtype=np.int32), list(map(len, windows)))
        self.window = np.concatenate([np.empty(0, int), *windows])
        onsets = [grid.starts[of_night] for grid, of_night in zip(grids, windows, strict=True)]
        self._onsets = np.concatenate([np.empty(0), *onsets], dtype=np.float32)
        self._channels = np.array([has_channels(night, task.pipeline) for night in self.nights])
        no_labels = np.empty((0, self._seconds or 1), np.int8)
        self._labels = {
            output: np.concatenate([no_labels, *(of_night[output] for of_night in labels)])
            for output in task.outputs
        }
        self.counts = {t.output: self._count(t.output, len(t.classes)) for t in task.targets}
        self.label = np.zeros(len(self.night), np.int8)
        if task.targets:
            self.label = self._labels[task.outputs[0]].max(axis=1)

    def _count(self, output: str, classes: int) -> np.ndarray:
        return np.array([np.count_nonzero(self._labels[output] == k) for k in range(classes)])

    def __len__(self) -> int:
        return len(self.night)

    def __getitem__(self, positions: np.ndarray) -> Batch:
        positions = np.sort(positions)
        numbers = self.night[positions]
        nights = [self.nights[number] for number in numbers.tolist()]
        windows = self.window[positions].tolist()
        return raw_batch(
            self.task.pipeline,
            nights=nights,
            onsets=self._onsets[positions],
            channels=self._channels[numbers],
            inputs=gather([night.inputs for night in nights], windows, self._seconds),
            labels={output: values[positions] for output, values in self._labels.items()},
        )

    def batch(self, positions: np.ndarray) -> Batch:
        """The finished batch of the windows at `positions`, in ascending order."""
        return finish_batch(self[positions], self.task.pipeline)

    def stream(self, positions: np.ndarray, device: torch.device) -> Iterator[torch.Tensor]:
        """The model's inputs at ascending `positions`, in batches."""
        nights = [self.nights[number].inputs for number in self.night[positions].tolist()]
        for night, indices in by_night(nights, self.window[positions].tolist()):
            for _, inputs in self.task.pipeline.batches(night, device, indices, self._align):
                yield inputs

    def table(self, positions: np.ndarray, device: torch.device) -> torch.Tensor:
        """The model's inputs at ascending `positions`, all at once."""
        return torch.cat(list(self.stream(positions, device)))

    def sample(self, limit: int, rng: np.random.Generator) -> np.ndarray:
        """Ascending positions: all of them, or `limit` of them at random."""
        return np.sort(rng.choice(len(self), min(limit, len(self)), replace=False))


class Piece(NamedTuple):
    """Which windows a batch holds: those from `start` to `stop` of the loader's `night`."""

    night: int
    start: int
    stop: int


class NightDataset(Dataset):
    """The windows of some nights in order, with their context. An item is a raw batch of one night.

    Parameters
    ----------
    size : int or None
        The windows in a batch. With None, a batch is as large as suits `device`, and chunks are
        as long as `chunking` allows.
    only_labelled : bool
        Leave out the windows that have no label.
    """

    def __init__(
        self,
        nights: Sequence[NightWindows],
        task: Task,
        *,
        size: int | None,
        only_labelled: bool,
        chunking: Chunking,
        device: torch.device = CPU,
    ) -> None:
        pipeline = task.pipeline
        if size is None:
            nights = [windows.in_long_chunks(pipeline, chunking) for windows in nights]
        if only_labelled:
            nights = [_without_unlabelled(windows, task) for windows in nights]
        self.task = task
        self.nights = nights
        grids = [windows.night.inputs.grid for windows in nights]
        self._seconds = [pipeline.windows.padded_length([grid], chunking.align) for grid in grids]
        if size is not None:  # batches of a user's size also all have one length
            self._seconds = [max(self._seconds, default=0)] * len(nights)
        self.pieces = []
        for number, windows in enumerate(nights):
            count, hop = len(windows.indices), size or pipeline.batch_size(grids[number], device)
            self.pieces += [Piece(number, a, min(a + hop, count)) for a in range(0, count, hop)]

    def __len__(self) -> int:
        return len(self.pieces)

    def __getitem__(self, item: tuple[int, bool]) -> Batch:
        """Takes a batch's number, and whether it is only repeated to keep processes in step."""
        number, is_repeat = item
        piece = self.pieces[number]
        windows = NightWindows(self.nights[piece.night].night, self.indices(piece))
        inputs, seconds = windows.night.inputs, self._seconds[piece.night]
        pipeline = self.task.pipeline
        batch = raw_batch(
            pipeline,
            nights=[windows.night] * len(windows.indices),
            onsets=inputs.grid.starts[windows.indices],
            channels=np.array([has_channels(windows.night, pipeline)] * len(windows.indices)),
            inputs=inputs.tensor(windows.indices, seconds),
            labels={o: padded_labels(v, seconds) for o, v in windows.labels(self.task).items()},
        )
        return batch | {"piece": None if is_repeat else piece}

    def indices(self, piece: Piece) -> np.ndarray:
        """The numbers of a piece's windows within their night."""
        return self.nights[piece.night].indices[piece.start : piece.stop]


def batches_of_night(
    night: Night, task: Task, chunking: Chunking, device: torch.device
) -> tuple[Night, Iterator[tuple[np.ndarray, Tensor]]]:
    """One night in the batches of a test: their windows' numbers, and a model's inputs on `device`.

    Also returns the night, whose chunks may have been made longer. Missing samples stay NaN.
    """
    night = replace(night, inputs=night.inputs.for_reading_in_order(ahead=True))
    dataset = NightDataset(
        [NightWindows(night)],
        task,
        size=None,
        only_labelled=False,
        chunking=chunking,
        device=device,
    )

    def batches() -> Iterator[tuple[np.ndarray, Tensor]]:
        for number, piece in enumerate(dataset.pieces):
            release_freed_memory()
            batch = dataset[number, False]
            inputs = batch["inputs"].to(device).float()
            yield (
                dataset.indices(piece),
                task.pipeline.transform(inputs) if "is_raw" in batch else inputs,
            )

    return dataset.nights[0].night, batches()


def _without_unlabelled(windows: NightWindows, task: Task) -> NightWindows:
    labelled, _ = windows.labelled(task)
    return windows if len(labelled) == len(windows.indices) else replace(windows, chosen=labelled)


def raw_batch(
    pipeline: Pipeline,
    *,
    nights: Sequence[Night],
    onsets: np.ndarray,
    channels: np.ndarray,
    inputs: Tensor,
    labels: Mapping[str, np.ndarray],
) -> Batch:
    """A batch of windows, each with its night, onset, `has_channels` and labels ``(B, frames)``.

    Unless its features come from the cache, the batch ``is_raw``, and `finish_batch` is still due.
    """
    frames = slice(None) if pipeline.has_chunks else 0
    batch: Batch = {
        "inputs": inputs,
        "labels": {
            output: torch.from_numpy(values[:, frames]).long() for output, values in labels.items()
        },
        "record": [night.name for night in nights],
        "onset": torch.from_numpy(onsets).float(),
        "channels": torch.from_numpy(channels),
    }
    if pipeline.has_chunks and any(night.resolution for night in nights):
        resolutions = [night.resolution.seconds if night.resolution else 1 for night in nights]
        leads = [night.resolution.lead if night.resolution else 0 for night in nights]
        batch |= {"resolution": torch.tensor(resolutions), "label_lead": torch.tensor(leads)}
    if nights[0].inputs.features:
        return batch | {"inputs": inputs.float()}
    return batch | {"is_raw": True}


def has_channels(night: Night, pipeline: Pipeline) -> list[bool]:
    """Which of the method's channels the night has."""
    return [name in night.mapping for name in pipeline.montage.names]


def padded_labels(labels: np.ndarray, seconds: int) -> np.ndarray:
    """Labels ``(B, frames)`` of chunks that are padded to `seconds`."""
    lacking = max(0, seconds - labels.shape[1])
    return np.pad(labels, ((0, 0), (0, lacking)), constant_values=UNSCORED)


def finish_batch(
    batch: Batch, pipeline: Pipeline, augmentation: Augmentation | None = None
) -> Batch:
    """Compute a raw batch's features, or else fill in its missing samples, on its own device."""
    if not batch.get("is_raw"):
        return batch
    batch = {key: value for key, value in batch.items() if key != "is_raw"}
    if augmentation is not None:
        batch["inputs"] = augmentation(batch["inputs"])
    if pipeline.features is not None:
        return batch | {"inputs": pipeline.transform(batch["inputs"]).float()}
    windows = batch["inputs"].float()
    if windows.is_cpu and not windows.sum().isnan():  # one fast pass in place of two slow ones
        return batch | {"inputs": windows, "missing": torch.zeros_like(windows, dtype=torch.bool)}
    filled = windows.nan_to_num() if pipeline.rows_per_channel else fill_missing(windows)
    return batch | {"inputs": filled, "missing": windows.isnan()}


def gather(nights: Sequence[WindowReader], windows: Sequence[int], seconds: int) -> Tensor:
    """One window of each of the `nights`, as `WindowReader.tensor` gives it, and on the CPU.

    Cached windows are read straight into the batch, which spares a dozen small array operations
    for each of them.
    """
    features = [inputs.features for inputs in nights if inputs.features is not None]
    if len(features) == len(nights):
        return torch.from_numpy(read_runs(features, windows, 1, like=features[0]))[:, 0]
    is_packed = bool(nights[0].rows_per_channel)
    if (samples := _cached_samples(nights, windows, seconds)) is not None:
        return samples if is_packed else samples.contiguous()
    pieces = [inputs.tensor(part, seconds).cpu() for inputs, part in by_night(nights, windows)]
    if is_packed:
        return torch.cat([piece.mT for piece in pieces]).mT  # joined as they lie in memory
    longest = max(piece.shape[-1] for piece in pieces)
    return torch.cat([pad(part, (0, longest - part.shape[-1]), value=torch.nan) for part in pieces])


def by_night(nights: Sequence[WindowReader], windows: Sequence[int]) -> list[Part]:
    """Join the consecutive windows of a night."""
    parts = []
    for _, group in groupby(zip(nights, windows, strict=True), key=lambda pair: id(pair[0])):
        same_night, numbers = zip(*group, strict=True)
        parts.append((same_night[0], np.array(numbers)))
    return parts


def _cached_samples(
    nights: Sequence[WindowReader], windows: Sequence[int], seconds: int
) -> Tensor | None:
    """None unless each window lies in the cache as it is wanted, with no need for padding."""
    entries, starts, lengths = [], [], set()
    for inputs, window in zip(nights, windows, strict=True):
        if inputs.rows is None or inputs.hidden:
            return None
        onset, end = inputs.grid.starts.item(window), inputs.grid.ends.item(window)
        start, length = round(onset * inputs.rate), round((end - onset) * inputs.rate)
        if start + length > inputs.rows.shape[0] or length < round(seconds * inputs.rate):
            return None
        entries.append(inputs.rows)
        starts.append(start)
        lengths.add(length)
    if len(lengths) > 1:
        return None
    return torch.from_numpy(read_runs(entries, starts, lengths.pop(), like=entries[0])).mT


def fixed_batches(dataset: Dataset, sampler: Sampler) -> tuple[Dataset, Sampler]:
    """The batches that `sampler` draws first, as a dataset that is read in order.

    To overfit, Lightning replaces any sampler with a sequential one. Ours give whole batches, so
    that would break them, and a sequential one is left alone.
    """
    batches = Subset(dataset, list(sampler))
    return batches, SequentialSampler(batches)
