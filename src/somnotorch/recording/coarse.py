"""Labels that say only in which step of time an event lies."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from somnotorch.recording.track import UNSCORED, Track, epochs
from somnotorch.runtime.errors import require


@dataclass(frozen=True)
class Resolution:
    """A label every `seconds`, which `marks` that an event has its ``end`` there, or ``any`` part.

    Only ends can be counted: a long event has parts in several steps.
    """

    seconds: int
    marks: str = "any"

    def __post_init__(self) -> None:
        whole = isinstance(self.seconds, int) and 2 <= self.seconds <= 3600
        require(whole, "data.resolution", f"must be 2 to 3600 whole seconds, not {self.seconds!r}.")
        require(self.marks in ("any", "end"), "data.marks", f"is any or end, not {self.marks!r}.")

    def __str__(self) -> str:
        return f"{self.seconds} s steps in which an event {'ends' if self.counts else 'falls'}"

    @property
    def counts(self) -> bool:
        """Whether a positive step stands for one event."""
        return self.marks == "end"

    def coarsened(
        self, track: Track, events: Sequence[tuple[float, float]], duration: float
    ) -> Track:
        """The steps' labels. One without an event is negative if most of it was scored."""
        starts, ends = epochs(duration, self.seconds)
        shares = track.shares(starts, ends, 2)
        labels = np.where(shares.sum(axis=1) >= 0.5, 0, UNSCORED)
        if self.counts:
            # An event that ends on a boundary belongs to the step before it.
            lasts = np.array([max(end - 1e-3, start) for start, end in events])
            steps = (lasts // self.seconds).astype(int)
            labels[steps[(steps >= 0) & (steps < len(labels))]] = 1
        else:
            labels[shares[:, 1] > 0] = 1
        return Track.paint(zip(starts, ends, labels, strict=True))
