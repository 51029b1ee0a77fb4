"""Streaming labelled windows from many nights."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch.utils.data import Dataset

from somnotorch import released
from somnotorch.data.pipeline import Pipeline, fill_missing
from somnotorch.data.prepared import Night, Portion

__getattr__ = released.getattr_of(__name__)

Batch = dict[str, Any]
Labels = dict[str, np.ndarray]


def make_batch(
    parts: Sequence[Portion],
    pipeline: Pipeline,
    seconds: int,
    *,
    raw: bool,
    known: list[Labels] | None = None,
) -> Batch:
    """The windows of some portions, with chunks padded to `seconds`.

    `known` are the portions' labels, if the caller has them.
    If `raw`, `finished` is left to the batch's device, if there are features or folded rows.
    """
    pieces = [part.night.inputs.tensor(part.indices, seconds) for part in parts]
    if pipeline.folds:  # joined as they lie in memory
        inputs = torch.cat([piece.mT for piece in pieces]).mT if len(pieces) > 1 else pieces[0]
    else:
        inputs = _stacked([piece.cpu().numpy() for piece in pieces], np.nan)
    labels = known or [part.labels(pipeline) for part in parts]
    rows = [part.night for part in parts for _ in part.indices]
    names = pipeline.montage.names
    batch: Batch = {
        "labels": {
            output: _stacked([one[output] for one in labels], -1, seconds).long()
            for output in pipeline.outputs
        },
        "record": [night.name for night in rows],
        "onset": _stacked([p.night.inputs.grid.starts[p.indices, None] for p in parts], 0)[
            :, 0
        ].float(),
        "channels": torch.tensor([[name in night.mapping for name in names] for night in rows]),
    }
    if not pipeline.is_dense:
        batch["labels"] = {output: values[:, 0] for output, values in batch["labels"].items()}
    elif any(night.resolution for night in rows):
        steps = [night.resolution.seconds if night.resolution else 1 for night in rows]
        batch["resolution"] = torch.tensor(steps)
    if parts[0].night.inputs.features:
        return {"inputs": inputs.float(), **batch}
    if raw and (pipeline.folds or pipeline.features is not None):
        return {
            "inputs": inputs if pipeline.folds else fill_missing(inputs),
            "is_raw": True,
            **batch,
        }
    return finished(inputs, pipeline) | batch


def finished(windows: torch.Tensor, pipeline: Pipeline) -> Batch:
    """A batch's ``inputs``, and without features its ``missing``."""
    if pipeline.features is not None:
        return {"inputs": pipeline.transform(windows).float()}
    windows = windows.float()
    if windows.is_cpu and not windows.sum().isnan():  # one fast pass in place of two slow ones
        return {"inputs": windows, "missing": torch.zeros_like(windows, dtype=torch.bool)}
    missing = windows.isnan()
    filled = windows.nan_to_num() if pipeline.folds else fill_missing(windows)
    return {"inputs": filled, "missing": missing}


class WindowSet(Dataset):
    """The labelled windows of some parts, without their samples. An item is a batch."""

    def __init__(self, parts: Sequence[Portion], pipeline: Pipeline) -> None:
        self.pipeline, self.nights = pipeline, [_bare(part.night) for part in parts]
        #: Whether features and unpacking are left to the batch's device.
        self.raw = False
        self._longest = max(
            (n.inputs.grid for n in self.nights), key=lambda g: g.longest, default=None
        )
        #: For each output, how often each class occurs.
        self.counts = {t.output: np.zeros(len(t.classes), np.int64) for t in pipeline.targets}
        windows, highest = [], [np.empty(0, np.int8)]
        self._labels: list[Labels] = []
        for part, night in zip(parts, self.nights, strict=True):
            indices, labels = Portion(night, part.chosen).labelled(pipeline)
            self._labels.append(labels)
            windows.append(indices.astype(np.int32))
            highest.append(labels[pipeline.outputs[0]].max(axis=1))
            for output, counts in self.counts.items():
                counts += np.bincount(labels[output][labels[output] >= 0], minlength=len(counts))
        self.window = np.concatenate([np.empty(0, np.int32), *windows])
        self.night = np.repeat(np.arange(len(parts), dtype=np.int32), [len(w) for w in windows])
        self._firsts = np.cumsum([0, *map(len, windows)])
        #: Each window's label for the first output; of several, the highest.
        self.label = np.concatenate(highest)

    def __len__(self) -> int:
        return len(self.window)

    def __getitem__(self, positions: np.ndarray) -> dict[str, Any]:
        """The windows at `positions`, in ascending order."""
        parts, known = list(self._portions(positions := np.sort(positions))), []
        for number in np.unique(nights := self.night[positions]):
            rows = positions[nights == number] - self._firsts[number]
            known.append({output: values[rows] for output, values in self._labels[number].items()})
        seconds = self.pipeline.padded([self._longest] if self._longest else [])
        return make_batch(parts, self.pipeline, seconds, raw=self.raw, known=known)

    def _portions(self, positions: np.ndarray) -> Iterator[Portion]:
        for group in np.split(positions, np.flatnonzero(np.diff(self.night[positions])) + 1):
            yield Portion(self.nights[self.night[group[0]]], self.window[group])

    def stream(self, positions: np.ndarray, device: torch.device) -> Iterator[torch.Tensor]:
        """The model's inputs at ascending `positions`, in batches."""
        for part in self._portions(positions):
            batches = self.pipeline.batches(part.night.inputs, device, part.indices)
            yield from (batch for _, batch in batches)

    def table(self, positions: np.ndarray, device: torch.device) -> torch.Tensor:
        """The model's inputs at ascending `positions`, all at once."""
        return torch.cat(list(self.stream(positions, device)))

    def sample(self, most: int, rng: np.random.Generator) -> np.ndarray:
        """Ascending positions: all of them, or `most` at random."""
        return np.sort(rng.choice(len(self), min(most, len(self)), replace=False))


class Piece:
    """Says which windows of which portion a batch holds, so that a model can stitch its night.

    It is no dataclass, because Lightning would look through one for tensors to move.
    """

    def __init__(self, nights: "NightBatches", number: int, indices: np.ndarray) -> None:
        self.nights, self.number, self.indices = nights, number, indices


class NightBatches(Dataset):
    """Every window of some portions in order, with its context. A batch keeps to one night.

    With `labelled`, only the windows that have a label. With no `size`, batches fit the memory.
    """

    def __init__(
        self, parts: Sequence[Portion], pipeline: Pipeline, size: int | None, *, labelled: bool
    ) -> None:
        self.pipeline, self.raw = pipeline, False
        self.parts = [part if size else part.joined(pipeline) for part in parts]
        for number, part in enumerate(parts if labelled else ()):
            if len(indices := part.labelled(pipeline)[0]) < len(part.indices):
                self.parts[number] = Portion(part.night, indices)
        self.seconds = pipeline.padded([part.night.inputs.grid for part in parts]) if size else 0
        self.slices = [
            (number, slice(start, start + step))
            for number, part in enumerate(self.parts)
            for step in [size or pipeline.batch_size(part.night.inputs)]
            for start in range(0, len(part.indices), step)
        ]

    def __len__(self) -> int:
        return len(self.slices)

    def __getitem__(self, item: tuple[int, bool]) -> Batch:
        """The batch's ``piece`` is its number, or -1 if it is only repeated to keep step."""
        (number, windows), is_repeat = self.slices[item[0]], item[1]
        part = Portion(self.parts[number].night, self.parts[number].indices[windows])
        seconds = self.seconds or self.pipeline.padded([part.night.inputs.grid])
        batch = make_batch([part], self.pipeline, seconds, raw=self.raw)
        return batch | {"piece": -1 if is_repeat else item[0]}

    def piece(self, number: int) -> Piece | None:
        if number < 0:
            return None
        part, windows = self.slices[number]
        return Piece(self, part, self.parts[part].indices[windows])


def _bare(night: Night) -> Night:
    return replace(night, inputs=replace(night.inputs, grid=night.inputs.grid.without_context()))


def _stacked(arrays: list[np.ndarray], filler: float, least: int = 0) -> torch.Tensor:
    """Join batches, padding their last axis to the longest."""
    longest = max(least, *(array.shape[-1] for array in arrays))
    if len(arrays) == 1 and arrays[0].shape[-1] == longest:
        return torch.from_numpy(arrays[0])
    shape = (sum(map(len, arrays)), *arrays[0].shape[1:-1], longest)
    joined, row = np.full(shape, filler, arrays[0].dtype), 0
    for array in arrays:
        joined[row : row + len(array), ..., : array.shape[-1]] = array
        row += len(array)
    return torch.from_numpy(joined)
