"""What the night network asks of an encoder, and what the encoders of waveforms share."""

from typing import Any

import torch
from torch import Tensor, nn

from somnotorch.models.night_net.signals import Signals
from somnotorch.models.standardise import Standardise
from somnotorch.runtime import released

__getattr__ = released.getattr_of(__name__)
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


def with_level(values: Tensor, signals: Signals) -> Tensor:
    """Append each second's level, and whether it is known."""
    level = by_channel(signals.levels)
    known = level.isfinite().to(values.dtype)
    return torch.cat([values, level.nan_to_num().clamp(-4, 4), known], dim=-1)
