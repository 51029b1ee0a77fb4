"""Night steps: work that needs more than a window."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import torch

from somnotorch.recording.channel import Channel


class Layout(NamedTuple):
    """The channels of a night, and their common rate."""

    names: list[str]
    kinds: list[str]
    rate: float

    def rows_per_channel(self, rates: Mapping[str, int]) -> list[int]:
        """The values that each channel has in a second, where some kinds have their own `rates`."""
        return [rates.get(kind, round(self.rate)) for kind in self.kinds]

    def folds(self, rates: Mapping[str, int]) -> list[int]:
        """`rows_per_channel`, under its released name."""
        return self.rows_per_channel(rates)


class ChannelRules(NamedTuple):
    """What a method with optional channels can and cannot do without.

    Attributes
    ----------
    required : list of str
        A night that lacks one of these is refused. Where all those of one kind have no signal,
        it is left unscored.
    essential : list of str
        Where all of these have no signal, even a short excerpt is left unscored.
    dispensable : list of str
        The absence of these is not worth a warning.
    nearest : dict
        For a channel's place, the channels that fill it if it is absent, the best first.
    needs : dict
        For an output, the kind of channel without which it is left out.
    relies_on : dict
        For an output, the kind of channel whose loss leaves it unscored for that time.
    """

    required: Sequence[str] = ()
    essential: Sequence[str] = ()
    dispensable: Sequence[str] = ()
    nearest: Mapping[str, Sequence[str]] = {}
    needs: Mapping[str, str] = {}
    relies_on: Mapping[str, str] = {}


class Step:
    """Maps a night's channels to others. Deterministic, and fitted to nothing but that night.

    A channel has a ``label``, a ``kind``, a ``rate`` and ``read(start, stop)``, which gives its
    samples with NaN for the missing. Subclasses give ``__call__(channels, device)``.
    """

    #: What the step that prepares a published network's inputs asks of the montage.
    rules: ChannelRules | None = None
    #: Whether the step, if it is the first, takes the channels at the file's own rates.
    resamples = False
    #: Whether the channels that it gives share nothing, so that threads can read them at once.
    #: Those of the kind ``level`` may share with their own channel, since they are read later.
    keeps_channels_apart = False
    #: For each kind of channel that reaches the model in microvolts, the least and the most that
    #: a night may typically deviate from its median. Another night is refused.
    amplitudes: Mapping[str, tuple[float, float]] = MappingProxyType({})

    def doubts(self, duration: float) -> list[str]:
        """What a user must know, for a night of so many seconds. Each follows the model's name."""
        return []

    def layout(self, before: Layout) -> Layout:
        """The channels that this step gives. Called once, before any night."""
        return before

    def sources(self, rows: set[str]) -> set[str]:
        """The names of the channels that this step needs to give those that `rows` names."""
        return rows

    def __call__(self, channels: list[Channel], device: torch.device) -> list[Channel]:
        raise NotImplementedError


class FrontEnd(Step):
    """A model's fixed first layers as a night step. It replaces samples by measures."""

    def measures(self, layout: Layout, rates: Mapping[str, int]) -> dict[str, int]:
        """For each kind of channel that it takes, the measures that one second gives."""
        raise NotImplementedError


def bridged(values: np.ndarray) -> np.ndarray:
    """Missing samples interpolated linearly; zeros if all are missing."""
    missing = np.isnan(values)
    if missing.all():
        return np.zeros_like(values)
    if missing.any():
        values = values.copy()
        values[missing] = np.interp(
            np.flatnonzero(missing), np.flatnonzero(~missing), values[~missing]
        )
    return values
