"""The night network's encoder of SpO2 and of the heart rate, which come in their own units."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import gelu, pad

from somnotorch.devices import no_autocast
from somnotorch.models.night_net.context import Dilated, sums_around

#: The kinds that this encoder is for, up to this many Hz.
TRENDS, FASTEST = ("spo2", "pulse"), 4
_BASELINE, _PATCH = 60, 30  # seconds to each side, and seconds that a frame sees at once


class TrendEncoder(nn.Module):
    """Gives a vector every `stride` seconds: of the level, and of the course around a baseline.

    The course is taken as it is, and relative to its mean size over `memory` seconds to each side.
    """

    def __init__(self, kind: str, rate: int, width: int, stride: int, memory: int) -> None:
        super().__init__()
        self.kind, self.hop = kind, stride * rate
        self.margin = math.ceil((max(_PATCH, stride) * rate - self.hop) / 2)
        self.near, self.far = _BASELINE // stride, memory // stride
        self.course = nn.Linear(2 * (self.hop + 2 * self.margin), width)
        self.levels, self.block = nn.Linear(4, width), Dilated(width, 1, 0.0)
        #: The seconds on each side that can change a vector.
        self.reach = stride * (self.near + 2) + max(
            stride * self.near, stride * self.far + math.ceil(self.margin / rate)
        )

    def measures(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        """Samples ``(N, T)`` to each frame's course ``(N, F, values)`` and levels ``(N, F, 4)``."""
        valid = samples.isfinite().float().unflatten(1, (-1, self.hop))
        # A typical event moves either by about 1.
        x = (samples - 95) / 3 if self.kind == "spo2" else 15 * (samples.clamp(20, 250) / 65).log()
        x, count = x.nan_to_num().unflatten(1, (-1, self.hop)), valid.sum(-1, keepdim=True)

        def mean(values: Tensor, reach: int) -> Tensor:
            total = sums_around(values.sum(-1, keepdim=True), reach)
            return total / sums_around(count, reach).clamp_min(1)

        baseline = mean(x, self.near)
        course = (x - baseline) * valid
        size = mean(course.abs(), self.far) + 0.1
        flutter = mean(pad(course.flatten(1), (0, 1)).diff().abs().view_as(x) * valid, self.near)
        both = torch.stack([course, course / (1.5 * size)], -1).asinh().flatten(1)
        patches = pad(both, (2 * self.margin,) * 2).unfold(1, self.course.in_features, 2 * self.hop)
        levels = [baseline.asinh(), size.log(), (flutter + 0.02).log() + 2, count / self.hop]
        return patches, torch.cat(levels, -1)

    def forward(self, samples: Tensor, present: Tensor) -> Tensor:
        with no_autocast(samples.device):
            course, levels = self.measures(samples.float())
        return self.block(gelu(self.course(course) + self.levels(levels)), present)
