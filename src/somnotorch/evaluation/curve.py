"""Probabilities on a night's time axis."""

from dataclasses import dataclass

import numpy as np

_SMOOTHING_STEP = 0.1  # seconds


@dataclass(frozen=True, eq=False)
class Frames:
    """A model's outputs ``(N, classes)``, each for a stretch of seconds. Stretches may overlap."""

    starts: np.ndarray
    ends: np.ndarray
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class Curve:
    """`values[i]` holds from `edges[i]` to `edges[i + 1]`. NaN is no prediction."""

    edges: np.ndarray
    values: np.ndarray

    def means(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """The mean over the predicted part of each interval."""
        weights = np.diff(self.edges) * np.isfinite(self.values[:, 0])
        columns = np.column_stack([weights, np.nan_to_num(self.values) * weights[:, None]])
        totals = np.vstack([np.zeros(columns.shape[1]), columns.cumsum(axis=0)])
        inside = np.column_stack(
            [np.interp(ends, self.edges, t) - np.interp(starts, self.edges, t) for t in totals.T]
        )
        return (inside[:, 1:] / np.where(inside[:, :1] > 1e-6, inside[:, :1], np.nan)).clip(0, 1)

    def smoothed(self, seconds: float) -> "Curve":
        """The centred moving average, every 0.1 s. What has no prediction gets none."""
        if not seconds:
            return self
        edges = np.union1d(np.arange(0, self.edges[-1], _SMOOTHING_STEP).round(7), self.edges)
        middles = (edges[:-1] + edges[1:]) / 2
        values = self.means(middles - seconds / 2, middles + seconds / 2)
        values[np.isnan(self.values[np.searchsorted(self.edges, middles) - 1, 0])] = np.nan
        return Curve(edges, values)

    def sample_edges(self, rate: float) -> np.ndarray:
        return np.round(self.edges * rate).astype(np.int64)


def stitch(frames: Frames, duration: float) -> Curve:
    """At each moment, the mean of the frames that cover it."""
    starts, ends = (np.minimum(t, duration).round(7) for t in (frames.starts, frames.ends))
    edges = np.unique(np.concatenate([[0, round(duration, 7)], starts, ends]))
    columns = np.column_stack([np.ones(len(starts)), frames.values])
    changes = np.zeros((len(edges), columns.shape[1]))
    np.add.at(changes, np.searchsorted(edges, starts), columns)
    np.subtract.at(changes, np.searchsorted(edges, ends), columns)
    totals = changes.cumsum(axis=0)[:-1]
    return Curve(
        edges, (totals[:, 1:] / np.where(totals[:, :1] > 0, totals[:, :1], np.nan)).clip(0, 1)
    )
