"""Reading the windows of a shuffled batch, each of which may come from another night."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from somnotorch.data.entry import read_runs
from somnotorch.data.inputs import Inputs

#: A night's inputs, and the numbers of some of its windows.
Part = tuple[Inputs, np.ndarray]


def gather(nights: Sequence[Inputs], windows: Sequence[int], seconds: int) -> Tensor:
    """One window of each of the `nights`, as `Inputs.tensor` gives it, and on the CPU.

    Cached windows are read straight into the batch, which spares a dozen small array operations
    for each of them.
    """
    features = [inputs.features for inputs in nights if inputs.features is not None]
    if len(features) == len(nights):
        return torch.from_numpy(read_runs(features, windows, 1, like=features[0]))[:, 0]
    is_packed = bool(nights[0].rows_per_channel)
    if (samples := _cached_samples(nights, windows, seconds)) is not None:
        return samples if is_packed else samples.contiguous()
    pieces = [inputs.tensor(own, seconds).cpu() for inputs, own in by_night(nights, windows)]
    if is_packed:
        return torch.cat([piece.mT for piece in pieces]).mT  # joined as they lie in memory
    longest = max(piece.shape[-1] for piece in pieces)
    return torch.cat([pad(own, (0, longest - own.shape[-1]), value=torch.nan) for own in pieces])


def by_night(nights: Sequence[Inputs], windows: Sequence[int]) -> list[Part]:
    """Join the consecutive windows of a night."""
    parts = []
    for _, group in groupby(zip(nights, windows, strict=True), key=lambda pair: id(pair[0])):
        same_night, own = zip(*group, strict=True)
        parts.append((same_night[0], np.array(own)))
    return parts


def _cached_samples(
    nights: Sequence[Inputs], windows: Sequence[int], seconds: int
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
