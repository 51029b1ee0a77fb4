"""Reading the windows of a shuffled batch, each of which may come from another night."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from somnotorch.data.entry import Entry
from somnotorch.data.inputs import Inputs

#: A night's inputs, and the numbers of some of its windows.
Part = tuple[Inputs, Sequence[int]]


def gather(parts: Sequence[Part], seconds: int) -> Tensor:
    """What `Inputs.tensor` gives for each part, joined and on the CPU.

    In a large cohort nearly every window is a part of its own. So cached windows are read straight
    into the batch, which spares a dozen small array operations for each.
    """
    features = [inputs.features for inputs, _ in parts if inputs.features]
    if len(features) == len(parts):
        return _read(features, [[(k, k + 1) for k in indices] for _, indices in parts])[:, 0]
    rows = [inputs.rows for inputs, _ in parts if inputs.rows and not inputs.hidden]
    if len(rows) == len(parts) and (runs := _whole_runs(parts, rows, seconds)):
        windows = _read(rows, runs).mT
        return windows if parts[0][0].rows_per_channel else windows.contiguous()
    return _joined([inputs.tensor(np.array(k), seconds).cpu() for inputs, k in parts], parts[0][0])


def _whole_runs(
    parts: Sequence[Part], entries: Sequence[Entry], seconds: int
) -> list[list[tuple[int, int]]] | None:
    """Each part's stored rows, window by window; None if any window would have to be padded."""
    all_runs, lengths = [], set()
    for (inputs, indices), entry in zip(parts, entries, strict=True):
        runs = []
        for index in indices:
            onset, end = float(inputs.grid.starts[index]), float(inputs.grid.ends[index])
            start, length = round(onset * inputs.rate), round((end - onset) * inputs.rate)
            if start + length > entry.shape[0] or length < round(seconds * inputs.rate):
                return None
            runs.append((start, start + length))
            lengths.add(length)
        all_runs.append(runs)
    return all_runs if len(lengths) == 1 else None


def _read(entries: Sequence[Entry], runs: Sequence[Sequence[tuple[int, int]]]) -> Tensor:
    """Runs of one length, as ``(runs, length, ...)``."""
    start, stop = runs[0][0]
    out = np.empty((sum(map(len, runs)), stop - start, *entries[0].shape[1:]), entries[0].dtype)
    row = 0
    for entry, own in zip(entries, runs, strict=True):
        entry.read_into(out[row : row + len(own)], own)
        row += len(own)
    return torch.from_numpy(out)


def _joined(pieces: list[Tensor], like: Inputs) -> Tensor:
    if len(pieces) == 1:
        return pieces[0]
    if like.rows_per_channel:
        return torch.cat([piece.mT for piece in pieces]).mT  # joined as they lie in memory
    longest = max(piece.shape[-1] for piece in pieces)
    return torch.cat([pad(own, (0, longest - own.shape[-1]), value=torch.nan) for own in pieces])
