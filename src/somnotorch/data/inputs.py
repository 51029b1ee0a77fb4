"""Reading a night's windows, wherever they are kept."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from somnotorch.data.cache import Entry
from somnotorch.data.windows import Grid
from somnotorch.recording.channel import Channel


@dataclass(frozen=True)
class Inputs:
    """Where a night's windows come from: its channels, cached rows, or cached features.

    A `latest` list keeps the block last read from the channels, for the next to take their overlap.
    """

    grid: Grid
    rate: float
    channels: Sequence[Channel] = ()
    rows: Entry | None = None
    features: Entry | None = None
    latest: list[tuple[int, np.ndarray]] | None = None

    def read(self, indices: np.ndarray) -> np.ndarray:
        """Features if they are cached, or else windows ``(B, C, T)``, padded with NaN."""
        if self.features:
            return self.features.read(indices)
        onsets, ends = self.grid.starts[indices], self.grid.ends[indices]
        starts, lengths = np.round(np.array([onsets, ends - onsets]) * self.rate).astype(np.int64)
        count = self.rows.shape[1] if self.rows else len(self.channels)
        windows = np.full((len(indices), count, lengths.max()), np.nan, np.float32)
        # Windows that touch are read in one piece.
        steps = np.diff(starts)
        breaks = np.flatnonzero((steps < 0) | (steps > lengths[:-1])) + 1
        for run in np.split(np.arange(len(indices)), breaks):
            first = starts[run[0]]
            block = self.block(first, (starts + lengths)[run].max())
            for i in run:
                window = block[:, starts[i] - first :][:, : lengths[i]]
                windows[i, :, : window.shape[1]] = window
        return windows

    def block(self, start: int, stop: int) -> np.ndarray:
        if self.rows:
            return self.rows.read(slice(start, stop)).T
        block, known = np.empty((len(self.channels), stop - start), np.float32), 0
        if self.latest and self.latest[0][0] <= start:
            first, earlier = self.latest[0]
            overlap = earlier[:, start - first : stop - first]
            known = overlap.shape[1]
            block[:, :known] = overlap
        for row, channel in zip(block, self.channels, strict=True):
            row[known:] = channel.read(start + known, stop)
        if self.latest is not None:
            self.latest[:] = [(start, block)]
        return block

    @property
    def is_available(self) -> bool:
        return all(entry.path.exists() for entry in (self.rows, self.features) if entry)
