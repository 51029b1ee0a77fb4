"""Probabilities on a night's time axis."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from somnotorch.recording.track import Spans

#: The seconds for which a probability must hold to be also that of a whole coarse label.
POOLING_SECONDS = 10.0
_SMOOTHING_STEP = 0.1  # seconds
_LARGEST_ODDS = 1e4


@dataclass(frozen=True, eq=False)
class Frames:
    """A model's outputs ``(N, classes)``, each for a stretch of seconds. Stretches may overlap."""

    starts: np.ndarray
    ends: np.ndarray
    values: np.ndarray

    @classmethod
    def concatenate(cls, pieces: Sequence["Frames"]) -> "Frames":
        return cls(
            np.concatenate([piece.starts for piece in pieces]),
            np.concatenate([piece.ends for piece in pieces]),
            np.concatenate([piece.values for piece in pieces]),
        )


@dataclass(frozen=True, eq=False)
class Curve:
    """Class probabilities ``(N, classes)`` over a night, constant between `edges` ``(N + 1,)``.

    `values[i]` holds from `edges[i]` to `edges[i + 1]`. NaN is no prediction.
    """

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

    def pooled(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """The probability of an event somewhere in each interval: the odds add up over time."""
        p = self.values[:, 1:].clip(0, 1 - 1 / _LARGEST_ODDS)
        odds = Curve(self.edges, p / (1 - p) / _LARGEST_ODDS).means(starts, ends)[:, 0]
        odds *= _LARGEST_ODDS * (ends - starts) / POOLING_SECONDS
        return np.column_stack([np.ones_like(odds), odds]) / (1 + odds[:, None])

    def within(self, spans: Spans) -> np.ndarray:
        """Which values have their middle in one of `spans`, which are in order."""
        middles = (self.edges[:-1] + self.edges[1:]) / 2
        return np.searchsorted(np.ravel(spans), middles) % 2 == 1

    def without(self, spans: Spans) -> "Curve":
        """With no prediction in `spans`."""
        if not spans:
            return self
        edges = np.union1d(self.edges, np.clip(spans, 0, self.edges[-1]).round(7))
        cut = Curve(edges, self.values[np.searchsorted(self.edges, edges[:-1], "right") - 1])
        cut.values[cut.within(spans)] = np.nan
        return cut

    def raised(self, spans: np.ndarray, probabilities: np.ndarray) -> "Curve":
        """The second of two classes has at least `probabilities` in `spans`, which are in order."""
        edges = np.union1d(self.edges, np.clip(spans, 0, self.edges[-1]).round(7))
        values = self.values[np.searchsorted(self.edges, edges[:-1], "right") - 1]
        places = np.searchsorted(np.ravel(spans), (edges[:-1] + edges[1:]) / 2)
        inside = places % 2 == 1
        # np.maximum keeps NaN, so time without a prediction stays so.
        highest = np.maximum(values[inside, 1], probabilities[places[inside] // 2])
        values[inside] = np.column_stack([1 - highest, highest])
        return Curve(edges, values)

    def sample_edges(self, rate: float) -> np.ndarray:
        """The `edges` as numbers of samples at `rate` Hz."""
        return np.round(self.edges * rate).astype(np.int64)


def stitch(frames: Frames, duration: float) -> Curve:
    """At each moment, the mean of the frames that cover it."""
    starts, ends = (np.minimum(t, duration).round(7) for t in (frames.starts, frames.ends))
    edges = np.unique(np.concatenate([[0, round(duration, 7)], starts, ends]))
    columns = np.column_stack([np.ones(len(starts)), frames.values])
    firsts, lasts = np.searchsorted(edges, starts), np.searchsorted(edges, ends)
    changes = np.zeros((len(edges), columns.shape[1]))
    for change, column in zip(changes.T, columns.T, strict=True):  # one at a time is faster
        np.add.at(change, firsts, column)
        np.subtract.at(change, lasts, column)
    totals = changes.cumsum(axis=0)[:-1]
    return Curve(
        edges, (totals[:, 1:] / np.where(totals[:, :1] > 0, totals[:, :1], np.nan)).clip(0, 1)
    )
