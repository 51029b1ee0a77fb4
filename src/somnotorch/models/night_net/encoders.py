"""A batch's channels by kind, the base of their encoders, and the encoder of SpO2 and pulse."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import gelu, pad

from somnotorch.data.task import Interface
from somnotorch.models.fitted import Standardise
from somnotorch.models.night_net.context import Dilated, sums_around
from somnotorch.runtime.devices import no_autocast

#: A band that one lab's filters leave empty must not be magnified in another lab's nights.
MIN_VARIANCE = 0.02
#: Standardised measures are clipped to this.
LARGEST = 6.0

#: The kinds that this encoder is for, up to this many Hz.
TRENDS, FASTEST = ("spo2", "pulse"), 4
_BASELINE, _PATCH = 60, 30  # seconds to each side, and seconds that a frame sees at once


class Signals(NamedTuple):
    """One kind's channels: `samples` ``(B, C, T)`` at its rate, and `levels` ``(B, C, S)``.

    Behind `Bands`, a second's measures stand for its samples.
    """

    samples: Tensor
    levels: Tensor

    @property
    def rate(self) -> int:
        return self.samples.shape[-1] // self.levels.shape[-1]

    @property
    def present(self) -> Tensor:
        """1 for each second ``(B, C, S)`` that is there, and 0 for each that is missing."""
        return self.samples[..., self.rate // 2 :: self.rate].isfinite().float()


class ChannelRows:
    """Knows in which rows of a window each channel and its level lie.

    Attributes
    ----------
    names, kinds : list of str
        Of the channels, without their levels.
    members : dict
        The numbers of each kind's channels.
    """

    def __init__(self, interface: Interface) -> None:
        all_names, all_kinds, _ = interface.layout
        self.kinds = [kind for kind in all_kinds if kind != "level"]
        self.names = all_names[: len(self.kinds)]
        self.members: dict[str, list[int]] = {}
        for number, kind in enumerate(self.kinds):
            self.members.setdefault(kind, []).append(number)
        self._levels = {
            number: all_names.index(f"{name} level")
            for number, name in enumerate(self.names)
            if f"{name} level" in all_names
        }
        self._is_packed = interface.is_packed
        self._heights = interface.rows_per_channel
        self._firsts = np.cumsum([0, *self._heights]).tolist()

    def unpack(self, windows: Tensor, stride: int) -> dict[str, Signals]:
        """A batch ``(B, rows, columns)`` by kind, padded to a multiple of `stride` seconds."""
        columns_per_second = 1 if self._is_packed else self._heights[0]
        if lacking := -windows.shape[-1] % (stride * columns_per_second):
            windows = pad(windows, (0, lacking), value=torch.nan)
        signals = {}
        for kind, numbers in self.members.items():
            samples = torch.stack([self._by_second(windows, number) for number in numbers], 1)
            levels = torch.stack([self._level(windows, number) for number in numbers], 1)
            signals[kind] = Signals(samples.flatten(2), levels)
        return signals

    def _by_second(self, windows: Tensor, number: int) -> Tensor:
        """One channel as ``(B, seconds, rate)``."""
        if self._is_packed:
            return windows[:, self._firsts[number] : self._firsts[number + 1]].mT
        return windows[:, number].unflatten(-1, (-1, self._heights[number]))

    def _level(self, windows: Tensor, number: int) -> Tensor:
        """A channel's level in the middle of each second, or NaN if it has none."""
        if number not in self._levels:
            return torch.full_like(self._by_second(windows, number)[..., 0], torch.nan)
        level = self._levels[number]
        return self._by_second(windows, level)[..., self._heights[level] // 2]


class Encoder(nn.Module):
    """Maps each channel of one kind to a vector for each frame, in two stages.

    `measure` comes first. If it learns nothing, the members of an ensemble share its result.
    Below, N is the batch's size times the kind's channels.

    Attributes
    ----------
    receptive_field : int
        The seconds on each side that can change a vector.
    takes : str
        What its signals hold, which decides how they are augmented: scaled ``samples``, the
        ``measures`` of the fixed front end, or a ``trend`` in its own units.
    scaler : Standardise or None
        Is fitted to what `measure` gives, which must then be ``(N, seconds, values)``.
    """

    receptive_field: int
    takes = "samples"
    scaler: Standardise | None
    #: Whether `measure` has weights that are trained.
    learns_to_measure = False
    #: Whether nothing beyond the receptive field has any effect at all.
    is_strictly_local = True
    #: Whether the network is to add the mean and the spread of its vectors over two minutes.
    wants_summary = False

    def measure(self, signals: Signals) -> Any:
        raise NotImplementedError

    def forward(self, measures: Any, signals: Signals) -> Tensor:
        """The vectors ``(N, frames, width)``."""
        raise NotImplementedError


def by_channel(values: Tensor) -> Tensor:
    """``(B, C, S) -> (N, S, 1)``."""
    return values.flatten(0, 1)[..., None]


def by_frame(vectors: Tensor, stride: int) -> Tensor:
    """Average ``(N, seconds, width)`` over frames of `stride` seconds."""
    return vectors if stride == 1 else vectors.unflatten(1, (-1, stride)).mean(2)


def frame_presence(signals: Signals, stride: int) -> Tensor:
    """1 for each frame ``(N, frames, 1)`` that has any second."""
    return by_channel(signals.present).unflatten(1, (-1, stride)).amax(2)


def with_level(values: Tensor, signals: Signals) -> Tensor:
    """Append each second's level, and whether it is known."""
    level = by_channel(signals.levels)
    known = level.isfinite().to(values.dtype)
    return torch.cat([values, level.nan_to_num().clamp(-4, 4), known], dim=-1)


class TrendEncoder(Encoder):
    """Gives a vector every `stride` seconds: of the level, and of the course around a baseline.

    The course is taken as it is, and relative to its mean size over `memory` seconds to each side.
    """

    takes = "trend"
    scaler = None

    def __init__(self, kind: str, rate: int, width: int, stride: int, memory: int) -> None:
        super().__init__()
        self.kind = kind
        self.stride = stride
        self.hop = stride * rate
        #: The samples that a frame sees on each side of its own.
        self.margin = math.ceil((max(_PATCH, stride) * rate - self.hop) / 2)
        self.baseline_frames = _BASELINE // stride
        self.memory_frames = memory // stride
        self.course = nn.Linear(2 * (self.hop + 2 * self.margin), width)
        self.levels = nn.Linear(4, width)
        self.block = Dilated(width, 1, 0.0)
        of_flutter = stride * self.baseline_frames
        of_size = stride * self.memory_frames + math.ceil(self.margin / rate)
        self.receptive_field = stride * (self.baseline_frames + 2) + max(of_flutter, of_size)

    def measure(self, signals: Signals) -> tuple[Tensor, Tensor]:
        """Each frame's course ``(N, F, values)`` and its levels ``(N, F, 4)``."""
        with no_autocast(signals.samples.device):
            return self._course_and_levels(signals.samples.flatten(0, 1).float())

    def _course_and_levels(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        valid = samples.isfinite().float().unflatten(1, (-1, self.hop))
        count = valid.sum(-1, keepdim=True)
        # A typical event moves either by about 1.
        x = (samples - 95) / 3 if self.kind == "spo2" else 15 * (samples.clamp(20, 250) / 65).log()
        x = x.nan_to_num().unflatten(1, (-1, self.hop))

        def mean_around(values: Tensor, frames: int) -> Tensor:
            total = sums_around(values.sum(-1, keepdim=True), frames)
            return total / sums_around(count, frames).clamp_min(1)

        baseline = mean_around(x, self.baseline_frames)
        course = (x - baseline) * valid
        size = mean_around(course.abs(), self.memory_frames) + 0.1
        changes = pad(course.flatten(1), (0, 1)).diff().abs().view_as(x)
        flutter = mean_around(changes * valid, self.baseline_frames)
        both = torch.stack([course, course / (1.5 * size)], -1).asinh().flatten(1)
        patches = pad(both, (2 * self.margin,) * 2).unfold(1, self.course.in_features, 2 * self.hop)
        levels = [baseline.asinh(), size.log(), (flutter + 0.02).log() + 2, count / self.hop]
        return patches, torch.cat(levels, -1)

    def forward(self, measures: tuple[Tensor, Tensor], signals: Signals) -> Tensor:
        course, levels = measures
        vectors = gelu(self.course(course) + self.levels(levels))
        return self.block(vectors, frame_presence(signals, self.stride))
