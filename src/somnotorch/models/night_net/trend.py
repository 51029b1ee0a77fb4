"""The night network's encoder of SpO2 and of the heart rate, which come in their own units."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import gelu, pad

from somnotorch.models.night_net.context import Dilated, sums_around
from somnotorch.models.night_net.encoder import Encoder, frame_presence
from somnotorch.models.night_net.signals import Signals
from somnotorch.runtime.devices import no_autocast

#: The kinds that this encoder is for, up to this many Hz.
TRENDS, FASTEST = ("spo2", "pulse"), 4
_BASELINE, _PATCH = 60, 30  # seconds to each side, and seconds that a frame sees at once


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
