"""Apneas and hypopneas from SpO2: each desaturation that reaches the criterion is one."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median_low
from typing import ClassVar

import numpy as np
from scipy.special import expit

from somnotorch.recording.oximetry import ROUNDING, Oximetry
from somnotorch.recording.targets import SHORTEST_APNEA

_PAUSE = 3.0  # seconds between two events, or an `EventRule` would join them


@dataclass(frozen=True)
class DesaturationRule:
    """Counts the desaturations that the ODI counts, and places an event before each.

    Attributes
    ----------
    deeper : float
        The points that are added to the criterion's 3 or 4, for a scorer who counts differently.
    onset_lag, end_lag : float
        The seconds by which an event's onset precedes the start of its fall, and by which its end
        precedes the fall's lowest point.
    spread : float or None
        The standard error of the root of a night's index.
    """

    deeper: float = 0.0
    onset_lag: float = 15.0
    end_lag: float = 20.0
    spread: float | None = None
    threshold: ClassVar[float] = 0.5

    def candidates(self, oximetry: Oximetry, criterion: int) -> tuple[np.ndarray, np.ndarray]:
        """For each fall, its event's start and end ``(N, 2)``, and a probability. None overlap.

        The probability is no fitted one. It grows with the depth, and is at the `threshold` where
        the fall just reaches the criterion.
        """
        falls = oximetry.desaturations
        spans, free_from = [], 0.0
        for start, nadir in zip(falls.starts.tolist(), falls.nadirs.tolist(), strict=True):
            end = nadir - round(self.end_lag)
            onset = max(min(start - round(self.onset_lag), end - SHORTEST_APNEA), free_from)
            spans.append((onset, max(end, onset + SHORTEST_APNEA)))
            free_from = spans[-1][1] + _PAUSE
        excess = falls.depths - (criterion + self.deeper - ROUNDING)
        return np.array(spans, float).reshape(-1, 2), expit(excess)


def mean_rule(rules: Sequence[DesaturationRule]) -> DesaturationRule:
    """One rule for the folds of a cross-validation."""
    squares = [rule.spread**2 for rule in rules if rule.spread is not None]
    return DesaturationRule(
        deeper=median_low(rule.deeper for rule in rules),
        onset_lag=float(np.mean([rule.onset_lag for rule in rules])),
        end_lag=float(np.mean([rule.end_lag for rule in rules])),
        spread=float(np.mean(squares) ** 0.5) if squares else None,
    )
