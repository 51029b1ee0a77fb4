"""How a probability becomes events."""

import math
from dataclasses import dataclass, fields


@dataclass(frozen=True)
class EventRule:
    """The stretches in which a probability reaches its threshold are the candidates.

    The defaults follow the AASM's 3 s for an arousal. All lengths are in seconds.

    Attributes
    ----------
    smoothing : float
        The length of a moving average that the probability goes through first.
    threshold : float or None
        Takes the place of the threshold that was chosen on validation data.
    shortest_pause : float
        Candidates that are less far apart are joined.
    shortest : float
        Candidates that then last less than this are dropped.
    separation : float
        Of the events that are left, those that are less far apart are joined.
    """

    shortest: float = 3.0
    shortest_pause: float = 3.0
    smoothing: float = 0.0
    separation: float = 0.0
    threshold: float | None = None

    def __post_init__(self) -> None:
        for one in fields(self):
            value = getattr(self, one.name)
            if one.name == "threshold" and value is None:
                continue
            if not isinstance(value, int | float) or not 0 <= value < math.inf:
                raise ValueError(f"{one.name} must be a number, 0 or more, and not {value!r}")
        if self.threshold is not None and not 0 < self.threshold <= 1:
            raise ValueError(f"threshold must be above 0 and at most 1, not {self.threshold}")
