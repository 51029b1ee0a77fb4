"""A network's last hidden layer over a night."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d

from somnotorch.data.pipeline import Pipeline
from somnotorch.data.prepared import Night
from somnotorch.models.base import Model
from somnotorch.runtime.devices import float64_device


@torch.no_grad()
def embedding_table(model: Model, pipeline: Pipeline, night: Night) -> Any:
    """A row for each window, or for each of the network's steps within chunks."""
    import pandas

    grid, step = night.inputs.grid, model.align
    seconds = pipeline.windows.padded_length([grid], step)
    starts, ends, rows = [], [], []
    for indices, inputs in pipeline.batches(night.inputs, float64_device(model.device), None, step):
        hidden = model.embed(inputs.to(model.device)).float()
        if grid.cores is None:
            starts.append(grid.starts[indices])
            ends.append(grid.ends[indices])
            rows.append(hidden[:, 0].cpu().numpy())
            continue
        times = grid.starts[indices, None] + np.arange(0, seconds, step)
        is_core = (times >= grid.cores[indices, :1]) & (times < grid.cores[indices, 1:])
        starts.append(times[is_core])
        ends.append(times[is_core] + step)
        rows.append(_in_frames(hidden, times.shape[1]).cpu().numpy()[is_core])
    onsets, values = np.concatenate(starts), np.concatenate(rows)
    values[night.lacks_signal(onsets, np.concatenate(ends))] = np.nan
    table = pandas.DataFrame(values, columns=[f"hidden_{n}" for n in range(values.shape[1])])
    table.insert(0, "onset", onsets)
    return table


def _in_frames(hidden: Tensor, count: int) -> Tensor:
    """Average a layer ``(B, frames, width)`` that is finer than the step."""
    return hidden if hidden.shape[1] == count else adaptive_avg_pool1d(hidden.mT, count).mT
