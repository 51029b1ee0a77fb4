"""Night steps: work that needs more than a window."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch

from somnotorch.recording.channel import Channel


class Layout(NamedTuple):
    """The rows of a night, and their common rate."""

    names: list[str]
    kinds: list[str]
    rate: float

    def folds(self, rates: Mapping[str, int]) -> list[int]:
        """The samples that each row has in a second, where some kinds have `rates` of their own."""
        return [rates.get(kind, round(self.rate)) for kind in self.kinds]


class Step:
    """Maps a night's channels to others. Deterministic, and fitted to nothing but that night.

    A channel has a ``label``, a ``kind``, a ``rate`` and ``read(start, stop)``, which gives its
    samples with NaN for the missing. Subclasses give ``__call__(channels, device)``.
    """

    def layout(self, before: Layout) -> Layout:
        """The rows that this step gives. Called once, before any night."""
        return before

    def sources(self, rows: set[str]) -> set[str]:
        """The rows that are needed to give these."""
        return rows

    def __call__(self, channels: list[Channel], device: torch.device) -> list[Channel]:
        raise NotImplementedError


class FrontEnd(Step):
    """A model's own last step, after which a row has other values in a second than its samples."""

    def rates(self, layout: Layout, before: Mapping[str, int]) -> dict[str, int]:
        """The values a second of each kind."""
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
