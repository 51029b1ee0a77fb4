"""Putting windows and their labels together as a batch."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from somnotorch.data.missing import fill_missing
from somnotorch.data.pipeline import Pipeline
from somnotorch.data.prepared import Night
from somnotorch.recording.track import UNSCORED

#: ``docs/guides/own-loop.md`` lists the keys.
Batch = dict[str, Any]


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
            output: torch.from_numpy(own[:, frames]).long() for output, own in labels.items()
        },
        "record": [night.name for night in nights],
        "onset": torch.from_numpy(onsets).float(),
        "channels": torch.from_numpy(channels),
    }
    if pipeline.has_chunks and any(night.resolution for night in nights):
        resolutions = [night.resolution.seconds if night.resolution else 1 for night in nights]
        batch["resolution"] = torch.tensor(resolutions)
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
