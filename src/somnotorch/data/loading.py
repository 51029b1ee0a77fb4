"""Streaming labelled windows from many nights."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch.utils.data import Dataset, Sampler

from somnotorch import distributed
from somnotorch.data.pipeline import Pipeline
from somnotorch.data.prepared import Night, Portion

BALANCES = ("none", "bootstrap", "undersample")


class WindowSet(Dataset):
    """The labelled windows of some parts, at nine bytes each. An item is a batch of positions."""

    def __init__(self, parts: Sequence[Portion], pipeline: Pipeline) -> None:
        self.pipeline, self.nights = pipeline, [_bare(part.night) for part in parts]
        #: For each output, how often each class occurs.
        self.counts = {t.output: np.zeros(len(t.classes), np.int64) for t in pipeline.targets}
        windows, highest = [], [np.empty(0, np.int8)]
        for part in parts:
            indices, labels = part.labelled(pipeline)
            windows.append(indices.astype(np.int32))
            highest.append(labels[pipeline.outputs[0]].max(axis=1))
            for output, counts in self.counts.items():
                counts += np.bincount(labels[output][labels[output] >= 0], minlength=len(counts))
        self.window = np.concatenate([np.empty(0, np.int32), *windows])
        self.night = np.repeat(np.arange(len(parts), dtype=np.int32), [len(w) for w in windows])
        #: Each window's label for the first output; of several, the highest.
        self.label = np.concatenate(highest)

    def __len__(self) -> int:
        return len(self.window)

    def __getitem__(self, positions: np.ndarray) -> dict[str, Any]:
        """The windows at `positions`, in ascending order."""
        positions = np.sort(positions)
        inputs, labels = [], []
        for group in np.split(positions, np.flatnonzero(np.diff(self.night[positions])) + 1):
            part = Portion(self.nights[self.night[group[0]]], self.window[group])
            inputs.append(part.night.inputs.read(part.indices))
            if self.pipeline.is_dense:
                labels.append(part.labels(self.pipeline))
            else:
                labels.append({self.pipeline.outputs[0]: self.label[group, None]})
        return {
            "inputs": _stacked(inputs, np.nan),
            "labels": {
                name: _stacked([one[name] for one in labels], -1).long() for name in labels[0]
            },
            "is_raw": self.nights[0].inputs.features is None,
        }

    def stream(self, positions: np.ndarray, device: torch.device) -> Iterator[torch.Tensor]:
        """The model's inputs at ascending `positions`, in batches."""
        for group in np.split(positions, np.flatnonzero(np.diff(self.night[positions])) + 1):
            inputs = self.nights[self.night[group[0]]].inputs
            yield from (
                batch for _, batch in self.pipeline.batches(inputs, device, self.window[group])
            )

    def table(self, positions: np.ndarray, device: torch.device) -> torch.Tensor:
        """The model's inputs at ascending `positions`, all at once."""
        return torch.cat(list(self.stream(positions, device)))

    def sample(self, most: int, rng: np.random.Generator) -> np.ndarray:
        """Ascending positions: all of them, or `most` at random."""
        return np.sort(rng.choice(len(self), min(most, len(self)), replace=False))


def _bare(night: Night) -> Night:
    return replace(night, inputs=replace(night.inputs, grid=night.inputs.grid.without_context()))


def _stacked(arrays: list[np.ndarray], filler: float) -> torch.Tensor:
    """Join batches, padding their last axis to the longest."""
    longest = max(array.shape[-1] for array in arrays)
    shape = (sum(map(len, arrays)), *arrays[0].shape[1:-1], longest)
    joined, row = np.full(shape, filler, arrays[0].dtype), 0
    for array in arrays:
        joined[row : row + len(array), ..., : array.shape[-1]] = array
        row += len(array)
    return torch.from_numpy(joined)


class EpochSampler(Sampler):
    """Shuffled batches that depend only on the seed and the epoch. Processes split each batch.

    ``bootstrap`` draws the rarer classes with replacement up to the size of the commonest, and
    ``undersample`` draws from every class as many as the rarest has. An epoch draws with
    replacement up to `least_batches`, and is cut down to `epoch_size` windows.
    """

    def __init__(
        self,
        labels: np.ndarray,
        *,
        balance: str,
        batch_size: int,
        epoch_size: int | None,
        seed: int,
        least_batches: int = 0,
    ) -> None:
        self.batch_size, self.seed, self.epoch = batch_size, seed, 0
        keys = np.zeros_like(labels) if balance == "none" else labels
        self.groups = [np.flatnonzero(keys == key).astype(np.int32) for key in np.unique(keys)]
        sizes = [len(group) for group in self.groups]
        self.each = min(sizes) if balance == "undersample" else max(sizes)
        self.each = max(self.each, -(-least_batches * batch_size // len(sizes)))
        if epoch_size:
            self.each = min(self.each, max(1, epoch_size // len(sizes)))

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    def __len__(self) -> int:
        return max(1, round(self.each * len(self.groups) / self.batch_size))

    def __iter__(self) -> Iterator[np.ndarray]:
        rng = np.random.default_rng([self.seed, self.epoch])
        drawn = [
            rng.choice(group, self.each, replace=self.each > len(group)) for group in self.groups
        ]
        world = distributed.world_size()
        for batch in np.array_split(rng.permutation(np.concatenate(drawn)), len(self)):
            yield np.resize(batch, max(len(batch), world))[distributed.rank() :: world]
