"""The night network's encoder: one channel's samples to a vector a second."""

import torch
from torch import Tensor, nn
from torch.nn.functional import gelu, max_pool1d

from somnotorch.devices import no_autocast
from somnotorch.models.night_net.context import Summary, sums_around
from somnotorch.models.night_net.front_ends import FRONT_ENDS
from somnotorch.models.standardise import Standardise

_STEADINESS_REACHES = (20, 60)  # seconds on each side
#: How many measures of steadiness there are, and the seconds on each side that can change one.
STEADINESS, STEADINESS_REACH = 6 * len(_STEADINESS_REACHES), max(_STEADINESS_REACHES) + 2
#: A band that one lab's filters leave empty must not be magnified in another lab's nights.
LEAST_VARIANCE = 0.02
LARGEST = 6.0


def steadiness(samples: Tensor, present: Tensor) -> Tensor:
    """How much the log amplitude over 1 s and over 5 s varies around each second: ``(N, S, 12)``.

    Unsteady breathing marks an arousal, and a network is slow to learn that from few nights.
    """
    seconds = samples.unflatten(-1, (present.shape[1], -1))
    power = seconds.norm(dim=-1, keepdim=True).square() / seconds.shape[-1] * present
    longer = sums_around(power, 2) / sums_around(present, 2).clamp_min(1)
    logs = 0.5 * (torch.cat([power, longer], dim=-1).clamp_min(0) + 1e-3).log() * present
    both = torch.cat([logs, -logs], dim=-1).masked_fill(present == 0, -9).mT
    parts = []
    for reach in _STEADINESS_REACHES:
        count = sums_around(present, reach).clamp_min(1)
        mean, square = (sums_around(values, reach) / count for values in (logs, logs.square()))
        extremes = max_pool1d(both, 2 * reach + 1, 1, reach).mT - torch.cat([mean, -mean], dim=-1)
        parts += [(square - mean.square()).clamp_min(0) + 1e-3, extremes.square() + 1e-2]
    return torch.cat(parts, dim=-1).log()


class Encoder(nn.Module):
    """Serves all channels of one kind. `samples` are ``(N, T)``, and the rest ``(N, S, 1)``."""

    def __init__(self, front_end: str, width: int, rate: int) -> None:
        super().__init__()
        self.front = FRONT_ENDS[front_end](rate)
        count = self.front.width + STEADINESS
        self.scaler = Standardise((count,), LEAST_VARIANCE)
        self.project = nn.Linear(count + 2, width)
        self.summary, self.norm = Summary(width), nn.LayerNorm(width)
        #: The seconds on each side that can change a vector.
        self.reach = max(self.front.reach, STEADINESS_REACH) + Summary.reach

    def measures(self, samples: Tensor, present: Tensor) -> Tensor:
        """What `scaler` is fitted to."""
        with no_autocast(samples.device):  # powers overflow
            samples = samples.nan_to_num()
            return torch.cat([self.front(samples), steadiness(samples, present)], dim=-1)

    def forward(self, measures: Tensor, present: Tensor, level: Tensor) -> Tensor:
        values = with_level(self.scaler(measures).clamp(-LARGEST, LARGEST), level)
        return self.norm(self.summary(gelu(self.project(values)), present))


def with_level(values: Tensor, level: Tensor) -> Tensor:
    """With the level behind them, and whether it is known."""
    known = level.isfinite().to(values.dtype)
    return torch.cat([values, level.nan_to_num().clamp(-4, 4), known], dim=-1)
