"""Reading a night's windows, wherever they are kept."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import repeat

import numpy as np
import torch
from torch import Tensor

from somnotorch.data.entry import Entry
from somnotorch.data.windows import Grid
from somnotorch.devices import CPU
from somnotorch.recording.channel import Channel
from somnotorch.steps.tensors import read_tensor

_LARGEST_HALF = torch.finfo(torch.float16).max


@dataclass(frozen=True)
class Inputs:
    """Where a night's windows come from: its channels, cached rows, or cached features.

    With `folds`, a channel gives that many rows, which take its samples in turn: so channels of
    different rates share one array, with a column a second. `hidden` rows are read as missing.
    A `latest` list keeps the block last read from the channels, for the next to take their overlap.
    Channels are put together on `device`.
    """

    grid: Grid
    rate: float
    channels: Sequence[Channel] = ()
    rows: Entry | None = None
    features: Entry | None = None
    latest: list[tuple[int, Tensor]] | None = None
    folds: Sequence[int] = ()
    hidden: Sequence[int] = ()
    device: torch.device = CPU

    @property
    def height(self) -> int:
        return self.rows.shape[1] if self.rows else sum(self.folds) or len(self.channels)

    def read(self, indices: np.ndarray, seconds: float = 0) -> np.ndarray:
        """Features if they are cached, or else windows ``(B, C, T)``, NaN-padded to `seconds`."""
        values = self.tensor(indices, seconds)
        return (values if self.features else values.float()).cpu().numpy()

    def tensor(self, indices: np.ndarray, seconds: float = 0) -> Tensor:
        """What `read` gives, but folded rows in half precision, and with a second's together."""
        if self.features:
            return torch.from_numpy(self.features.read(indices))
        onsets, ends = self.grid.starts[indices], self.grid.ends[indices]
        starts, lengths = np.round(np.array([onsets, ends - onsets]) * self.rate).astype(np.int64)
        width = max(lengths.max(), round(seconds * self.rate))
        is_one = len(indices) == 1 and width == lengths[0] and not self.hidden
        if is_one and self.folds and self.rows and starts[0] + width <= self.rows.shape[0]:
            return self.block(starts[0], starts[0] + width)[None]  # which is a copy already
        windows = self._empty(len(indices), width)
        # Windows that touch are read in one piece.
        steps = np.diff(starts)
        breaks = np.flatnonzero((steps < 0) | (steps > lengths[:-1])) + 1
        for run in np.split(np.arange(len(indices)), breaks):
            first = starts[run[0]]
            block = self.block(first, (starts + lengths)[run].max())
            for i in run:
                window = block[:, starts[i] - first : starts[i] - first + lengths[i]]
                windows[i, :, : window.shape[1]] = window
                if window.shape[1] < windows.shape[2]:
                    windows[i, :, window.shape[1] :] = torch.nan
        if self.hidden:
            windows[:, list(self.hidden)] = torch.nan
        return windows

    def _empty(self, count: int, length: int) -> Tensor:
        if not self.folds:
            return torch.empty(count, self.height, length, dtype=torch.float32, device=self.device)
        # Folded rows are scaled, so half precision holds them, and halves the cache.
        return torch.empty(count, length, self.height, dtype=torch.float16, device=self.device).mT

    def block(self, start: int, stop: int) -> Tensor:
        if self.rows:
            return torch.from_numpy(self.rows.read(slice(start, stop))).T
        start, stop = int(start), int(stop)
        block, known = self._empty(1, stop - start)[0], 0
        if self.latest and self.latest[0][0] <= start:
            first, earlier = self.latest[0]
            overlap = earlier[:, start - first : stop - first]
            known = overlap.shape[1]
            block[:, :known] = overlap
        row = 0
        for channel, fold in zip(self.channels, self.folds or repeat(1), strict=False):
            values = read_tensor(channel, (start + known) * fold, stop * fold, self.device)
            if self.folds:
                values = values.float().clamp(-_LARGEST_HALF, _LARGEST_HALF)
            rows = values.view(-1, fold).T if fold > 1 else values
            block[row : (row := row + fold), known:] = rows
        if self.latest is not None:
            self.latest[:] = [(start, block)]
        return block

    def mended_by(self, rebuild: Callable[[], object]) -> "Inputs":
        """With a way to make the cache's entry again, should it turn out damaged or gone."""
        rows, features = (e and replace(e, rebuild=rebuild) for e in (self.rows, self.features))
        return replace(self, rows=rows, features=features)

    @property
    def is_available(self) -> bool:
        return all(entry.path.exists() for entry in (self.rows, self.features) if entry)
