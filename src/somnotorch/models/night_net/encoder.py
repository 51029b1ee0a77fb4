"""What the night network asks of an encoder, and what the encoders of waveforms share."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import max_pool1d

from somnotorch.models.night_net.context import sums_around
from somnotorch.models.night_net.signals import Signals
from somnotorch.models.standardise import Standardise

_STEADINESS_SPANS = (20, 60)  # seconds on each side
#: How many measures of steadiness there are, and the seconds on each side that can change one.
STEADINESS = 6 * len(_STEADINESS_SPANS)
STEADINESS_FIELD = max(_STEADINESS_SPANS) + 2
#: A band that one lab's filters leave empty must not be magnified in another lab's nights.
MIN_VARIANCE = 0.02
#: Standardised measures are clipped to this.
LARGEST = 6.0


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


def steadiness(samples: Tensor, present: Tensor) -> Tensor:
    """How much the log amplitude over 1 s and over 5 s varies around each second: ``(N, S, 12)``.

    Unsteady breathing marks an arousal, and a network is slow to learn that from few nights.
    """
    seconds = samples.unflatten(-1, (present.shape[1], -1))
    power = seconds.norm(dim=-1, keepdim=True).square() / seconds.shape[-1] * present
    longer = sums_around(power, 2) / sums_around(present, 2).clamp_min(1)
    logs = 0.5 * (torch.cat([power, longer], dim=-1).clamp_min(0) + 1e-3).log() * present
    both_signs = torch.cat([logs, -logs], dim=-1).masked_fill(present == 0, -9).mT
    measures = []
    for span in _STEADINESS_SPANS:
        count = sums_around(present, span).clamp_min(1)
        mean = sums_around(logs, span) / count
        variance = (sums_around(logs.square(), span) / count - mean.square()).clamp_min(0)
        extremes = max_pool1d(both_signs, 2 * span + 1, 1, span).mT
        excursions = extremes - torch.cat([mean, -mean], dim=-1)
        measures += [variance + 1e-3, excursions.square() + 1e-2]
    return torch.cat(measures, dim=-1).log()


def with_level(values: Tensor, signals: Signals) -> Tensor:
    """Append each second's level, and whether it is known."""
    level = by_channel(signals.levels)
    known = level.isfinite().to(values.dtype)
    return torch.cat([values, level.nan_to_num().clamp(-4, 4), known], dim=-1)
