"""Reading a night's windows, wherever they are kept."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import repeat

import numpy as np

from somnotorch.data.cache import Entry
from somnotorch.data.windows import Grid
from somnotorch.recording.channel import Channel

_LARGEST_HALF = float(np.finfo(np.float16).max)


@dataclass(frozen=True)
class Inputs:
    """Where a night's windows come from: its channels, cached rows, or cached features.

    With `folds`, a channel gives that many rows, which take its samples in turn: so channels of
    different rates share one array, with a column a second. `hidden` rows are read as missing.
    A `latest` list keeps the block last read from the channels, for the next to take their overlap.
    """

    grid: Grid
    rate: float
    channels: Sequence[Channel] = ()
    rows: Entry | None = None
    features: Entry | None = None
    latest: list[tuple[int, np.ndarray]] | None = None
    folds: Sequence[int] = ()
    hidden: Sequence[int] = ()

    @property
    def height(self) -> int:
        return self.rows.shape[1] if self.rows else sum(self.folds) or len(self.channels)

    def read(self, indices: np.ndarray, seconds: float = 0) -> np.ndarray:
        """Features if they are cached, or else windows ``(B, C, T)``, NaN-padded to `seconds`."""
        if self.features:
            return self.features.read(indices)
        onsets, ends = self.grid.starts[indices], self.grid.ends[indices]
        starts, lengths = np.round(np.array([onsets, ends - onsets]) * self.rate).astype(np.int64)
        width = max(lengths.max(), round(seconds * self.rate))
        windows = np.full((len(indices), self.height, width), np.nan, np.float32)
        # Windows that touch are read in one piece.
        steps = np.diff(starts)
        breaks = np.flatnonzero((steps < 0) | (steps > lengths[:-1])) + 1
        for run in np.split(np.arange(len(indices)), breaks):
            first = starts[run[0]]
            block = self.block(first, (starts + lengths)[run].max())
            for i in run:
                window = block[:, starts[i] - first :][:, : lengths[i]]
                windows[i, :, : window.shape[1]] = window
        windows[:, list(self.hidden)] = np.nan
        return windows

    def block(self, start: int, stop: int) -> np.ndarray:
        if self.rows:
            return self.rows.read(slice(start, stop)).T
        # Folded rows are scaled, so half precision holds them, and halves the cache.
        kind = np.float16 if self.folds else np.float32
        block, known = np.empty((self.height, stop - start), kind), 0
        if self.latest and self.latest[0][0] <= start:
            first, earlier = self.latest[0]
            overlap = earlier[:, start - first : stop - first]
            known = overlap.shape[1]
            block[:, :known] = overlap
        row = 0
        for channel, fold in zip(self.channels, self.folds or repeat(1), strict=False):
            values = channel.read((start + known) * fold, stop * fold)
            if self.folds:
                values = values.clip(-_LARGEST_HALF, _LARGEST_HALF)
            block[row : (row := row + fold), known:] = values.reshape(-1, fold).T
        if self.latest is not None:
            self.latest[:] = [(start, block)]
        return block

    @property
    def is_available(self) -> bool:
        return all(entry.path.exists() for entry in (self.rows, self.features) if entry)
