"""Putting windows and their labels together as a batch."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from somnotorch.data.missing import fill_missing
from somnotorch.data.pipeline import Pipeline
from somnotorch.data.prepared import Night
from somnotorch.recording.track import UNSCORED

#: ``docs/own-loop.md`` lists the keys.
Batch = dict[str, Any]


class Selection(NamedTuple):
    """Some windows of one night, by their `indices`, and each output's `labels` for them."""

    night: Night
    indices: np.ndarray
    labels: Mapping[str, np.ndarray]


def read_batch(selections: Sequence[Selection], pipeline: Pipeline, seconds: int) -> Batch:
    """Read windows, with chunks padded to `seconds`.

    Unless its features come from the cache, the batch ``is_raw``, and `finish_batch` is still due.
    """
    nights = [selection.night for selection in selections for _ in selection.indices]
    onsets = [own.night.inputs.grid.starts[own.indices] for own in selections]
    names = pipeline.montage.names
    batch: Batch = {
        "inputs": _inputs(selections, pipeline, seconds),
        "labels": _labels(selections, pipeline, seconds),
        "record": [night.name for night in nights],
        "onset": torch.from_numpy(np.concatenate(onsets)).float(),
        "channels": torch.tensor([[name in night.mapping for name in names] for night in nights]),
    }
    if pipeline.has_chunks and any(night.resolution for night in nights):
        resolutions = [night.resolution.seconds if night.resolution else 1 for night in nights]
        batch["resolution"] = torch.tensor(resolutions)
    if nights[0].inputs.features:
        return batch | {"inputs": batch["inputs"].float()}
    return batch | {"is_raw": True}


def _inputs(selections: Sequence[Selection], pipeline: Pipeline, seconds: int) -> Tensor:
    pieces = [own.night.inputs.tensor(own.indices, seconds) for own in selections]
    if not pipeline.rows_per_channel:
        return _stack([piece.cpu().numpy() for piece in pieces], np.nan)
    if len(pieces) == 1:
        return pieces[0]
    return torch.cat([piece.mT for piece in pieces]).mT  # joined as they lie in memory


def _labels(selections: Sequence[Selection], pipeline: Pipeline, seconds: int) -> dict[str, Tensor]:
    labels = {}
    for output in selections[0].labels:
        values = _stack([own.labels[output] for own in selections], UNSCORED, seconds).long()
        labels[output] = values if pipeline.has_chunks else values[:, 0]
    return labels


def _stack(arrays: list[np.ndarray], filler: float, min_length: int = 0) -> Tensor:
    """Join arrays along their first axis, and pad their last axis to the longest."""
    length = max(min_length, *(array.shape[-1] for array in arrays))
    if len(arrays) == 1 and arrays[0].shape[-1] == length:
        return torch.from_numpy(arrays[0])
    shape = (sum(map(len, arrays)), *arrays[0].shape[1:-1], length)
    joined = np.full(shape, filler, arrays[0].dtype)
    row = 0
    for array in arrays:
        joined[row : row + len(array), ..., : array.shape[-1]] = array
        row += len(array)
    return torch.from_numpy(joined)


def finish_batch(batch: Batch, pipeline: Pipeline) -> Batch:
    """Compute a raw batch's features, or else fill in its missing samples, on its own device."""
    if not batch.get("is_raw"):
        return batch
    batch = {key: value for key, value in batch.items() if key != "is_raw"}
    if pipeline.features is not None:
        return batch | {"inputs": pipeline.transform(batch["inputs"]).float()}
    windows = batch["inputs"].float()
    if windows.is_cpu and not windows.sum().isnan():  # one fast pass in place of two slow ones
        return batch | {"inputs": windows, "missing": torch.zeros_like(windows, dtype=torch.bool)}
    filled = windows.nan_to_num() if pipeline.rows_per_channel else fill_missing(windows)
    return batch | {"inputs": filled, "missing": windows.isnan()}
