"""Cutting a night into a model's inputs, and labelling them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from somnotorch.errors import ConfigError
from somnotorch.postprocessing.stitching import Frames
from somnotorch.recording.track import UNSCORED, Spans, Track

#: A chunk is never lengthened beyond this many of a model's frames. Over more, the model's running
#: sums would lose precision.
_MAX_FRAMES = 3600


class Chunking(NamedTuple):
    """What a model asks of chunks.

    They are padded to a multiple of `align` seconds. If the model is `seamless`, it gives the same
    answers for longer chunks, so a night can be predicted in fewer of them.
    """

    align: int = 1
    seamless: bool = False


@dataclass(frozen=True, eq=False)
class Grid:
    """Where a night's N windows lie: their `starts` and `ends` ``(N,)`` in seconds.

    A chunk also has a core, which is the chunk without its context. Only the core gets labels and
    predictions. `cores` ``(N, 2)`` are their starts and ends.
    """

    starts: np.ndarray
    ends: np.ndarray
    cores: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def longest(self) -> float:
        """The seconds of the longest window."""
        return float((self.ends - self.starts).max())

    def without_context(self) -> "Grid":
        return self if self.cores is None else Grid(self.cores[:, 0], self.cores[:, 1], self.cores)


@dataclass(frozen=True, kw_only=True)
class Windows:
    """Windows of `length` seconds every `hop`, each with one label and one prediction.

    Parameters
    ----------
    purity : list of float, optional
        The least share of a window that each class must take to label it. By default the label is
        the commonest one, and a window that is mostly unscored has none.
    cover_edges : bool
        Add a window flush with the end of the night and with each gap, so that none is left over.
    skip_start, zero_tail
        The rules of Macias et al.: the first seconds, and what the last window leaves over, are
        not learnt from and get probability 0.
    rules_from : float
        The seconds that a record must last for those rules to apply.
    """

    length: float
    hop: float | None = None
    purity: Sequence[float] | None = None
    cover_edges: bool = True
    skip_start: float = 0.0
    zero_tail: bool = False
    rules_from: float = 1800.0

    def __post_init__(self) -> None:
        if not (self.length > 0 and 0 < self.stride <= self.length and self.skip_start >= 0):
            raise ValueError(
                f"needs 0 < hop <= length, not hop={self.hop} and length={self.length}"
            )
        if self.purity is not None and not all(0.5 < share <= 1 for share in self.purity):
            raise ValueError(f"each purity must be above 0.5 and at most 1, not {self.purity}")

    @property
    def stride(self) -> float:
        """The seconds from one window's start to the next."""
        return self.length if self.hop is None else self.hop

    @property
    def shortest(self) -> float:
        return self.length

    def grid(self, duration: float, gaps: Spans) -> Grid:
        """The windows of a night of `duration` seconds. None reaches into a gap."""
        rules_apply = duration >= max(self.rules_from, self.skip_start + self.length)
        earliest = self.skip_start if rules_apply else 0
        edges = [0.0, *(time for gap in gaps for time in gap), duration]
        pieces: list[np.ndarray] = [np.empty(0)]
        for start, end in zip(edges[::2], edges[1::2], strict=True):
            first, last = max(start, earliest), end - self.length
            if last < first - 1e-6:
                continue
            numbers = np.arange(math.ceil(first / self.stride - 1e-6), last / self.stride + 1e-6)
            pieces.append(numbers * self.stride)
            if self.cover_edges:
                leaves_tail = rules_apply and self.zero_tail and end == duration
                pieces.append(np.array([first] if leaves_tail else [first, last]))
        starts = np.unique(np.concatenate(pieces).round(6))
        return Grid(starts, starts + self.length)

    def padded_length(self, grids: Sequence[Grid], align: int) -> int:
        """0, because these windows all have one length and need no padding."""
        return 0

    def commonest(self, track: Track, grid: Grid, indices: np.ndarray, classes: int) -> np.ndarray:
        """The label ``(N, 1)`` that takes most of each window, whatever the `purity`."""
        return track.majority(grid.starts[indices], grid.ends[indices], classes)[:, None]

    def labels(self, track: Track, grid: Grid, indices: np.ndarray, classes: int) -> np.ndarray:
        """One label ``(N, 1)`` for each window."""
        if self.purity is None:
            return self.commonest(track, grid, indices, classes)
        starts, ends = grid.starts[indices], grid.ends[indices]
        pure = track.shares(starts, ends, classes) >= np.asarray(self.purity)
        return np.where(pure.any(axis=1), pure.argmax(axis=1), UNSCORED).astype(np.int8)[:, None]

    def frames(self, grid: Grid, indices: np.ndarray, values: np.ndarray, gaps: Spans) -> Frames:
        """Put a model's outputs ``(N, 1, classes)`` on the time axis."""
        return Frames(grid.starts[indices], grid.ends[indices], values[:, 0])


@dataclass(frozen=True, kw_only=True)
class Chunks:
    """Stretches of up to `length` seconds with a label and a prediction every second.

    When scoring, the model also sees `context` seconds on each side. If it looks no further than
    that, the result is that of the whole night in one piece. Training takes the stretches bare.

    Parameters
    ----------
    frame_rate : int
        The predictions in a second, for a `SequenceClassifier` whose step is that short or
        shorter. Labels stay by the second.
    interpolate : bool
        Give an event's probabilities at 200 Hz by linear interpolation between the predictions'
        centres, and not by holding each.
    """

    length: int
    context: int = 0
    frame_rate: int = 1
    interpolate: bool = False

    shortest = 30.0

    def __post_init__(self) -> None:
        if self.length < 30 or self.context < 0 or self.length % 1 or self.context % 1:
            raise ValueError(f"needs whole seconds and a length of 30 or more, not {self}")
        if not isinstance(self.frame_rate, int) or self.frame_rate < 1:
            raise ValueError(f"frame_rate must be a whole number, not {self.frame_rate}")

    def grid(self, duration: float, gaps: Spans) -> Grid:
        """The chunks of a night of `duration` seconds. They run through its gaps."""
        end = math.ceil(duration - 1e-6) if duration >= self.shortest else 0
        firsts = np.arange(0, end, self.length, dtype=float)
        cores = np.column_stack([firsts, np.minimum(firsts + self.length, end)])
        return Grid(
            (firsts - self.context).clip(0), (cores[:, 1] + self.context).clip(max=end), cores
        )

    def padded_length(self, grids: Sequence[Grid], align: int) -> int:
        """The seconds of the longest chunk in `grids`, rounded up to a multiple of `align`."""
        longest = max((grid.longest for grid in grids), default=0)
        return math.ceil(longest / align) * align

    def lengthened(self, duration: float, longest: float, align: int) -> "Chunks":
        """Chunks that each span several of these, and so share their context.

        They cover `duration` evenly, and last at most `longest` seconds with their context.
        """
        longest_core = min(longest - 2 * self.context, _MAX_FRAMES * align)
        max_joined = max(1, longest_core // self.length)
        count = math.ceil(duration / self.length)
        long_count = math.ceil(count / max_joined)
        return replace(self, length=self.length * math.ceil(count / long_count))

    def _times(self, grid: Grid, indices: np.ndarray, rate: int) -> tuple[np.ndarray, np.ndarray]:
        """The starts ``(N, S)`` of the chunks' frames at `rate`, and which lie in the cores."""
        assert grid.cores is not None
        longest = round((grid.ends - grid.starts)[indices].max())
        times = grid.starts[indices, None] + np.arange(longest * rate) / rate
        cores = grid.cores[indices]
        return times, (times >= cores[:, :1]) & (times < cores[:, 1:])

    def labels(self, track: Track, grid: Grid, indices: np.ndarray, classes: int) -> np.ndarray:
        """One label ``(N, S)`` for each second; the context is unscored."""
        times, core = self._times(grid, indices, 1)
        labels = np.full(times.shape, UNSCORED, np.int8)
        labels[core] = track.majority(times[core], times[core] + 1, classes)
        return labels

    commonest = labels

    def frames(self, grid: Grid, indices: np.ndarray, values: np.ndarray, gaps: Spans) -> Frames:
        """Put a model's outputs ``(N, S, classes)`` on the time axis."""
        times, keep = self._times(grid, indices, self.frame_rate)
        if values.shape[1] < times.shape[1]:
            given, due = (one.shape[1] / self.frame_rate for one in (values, times))
            cause = f"answers for {given:g} s of a chunk of {due:g} s."
            raise ConfigError("model", f"{cause} Check model.step, and the network's last axis.")
        values = values[:, : times.shape[1]]
        starts, ends = times.copy(), times + 1 / self.frame_rate
        for first, last in gaps:
            starts[(starts >= first) & (starts < last)] = last
            ends[(starts < first) & (ends > first)] = first
        keep &= ends > starts
        return Frames(starts[keep], ends[keep], values[keep])
