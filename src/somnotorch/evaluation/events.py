"""Turning probabilities into events, and scoring events."""

import numpy as np

from somnotorch.evaluation.curve import Curve

#: A detection finds an event if their intersection is at least this share of their union.
OVERLAP = 0.3
#: Arousals last 3 s or more. Shorter dips are bridged, and shorter detections dropped.
SHORTEST = 3.0


def detect(curve: Curve, threshold: float | np.ndarray, shortest: float = SHORTEST) -> np.ndarray:
    """Starts and ends ``(N, 2)`` of the stretches in which the last class reaches `threshold`."""
    probability = curve.values[:, -1]
    above = np.nan_to_num(probability, nan=-1) >= threshold
    spans = curve.edges[np.flatnonzero(np.diff(above, prepend=False, append=False))].reshape(-1, 2)
    if len(spans):
        apart = spans[1:, 0] - spans[:-1, 1] >= shortest
        spans = np.column_stack([spans[np.r_[True, apart], 0], spans[np.r_[apart, True], 1]])
    return spans[spans[:, 1] - spans[:, 0] >= shortest - 1e-6]


def masses(curve: Curve, spans: np.ndarray) -> np.ndarray:
    """The probability under each span, times its seconds."""
    return np.diff(np.interp(spans, curve.edges, _cumulative(curve)))[:, 0]


def pieces(mass: np.ndarray, event_mass: np.ndarray) -> np.ndarray:
    """How many events a stretch of this `mass` holds."""
    return np.round(mass / event_mass).clip(1).astype(int)


def divide(curve: Curve, spans: np.ndarray, event_mass: np.ndarray) -> np.ndarray:
    """Cut each span into events of equal mass, as near its `event_mass` as can be.

    A model that is sure of a run of events, but not of their moments, stays above any threshold
    throughout. Counted as one, such runs would give the worst nights the lowest index.
    """
    totals, parts = _cumulative(curve), [np.empty((0, 2))]
    for span, count in zip(spans, pieces(masses(curve, spans), event_mass), strict=True):
        first, last = np.interp(span, curve.edges, totals)
        shares = np.linspace(first, last, count + 1)[1:-1]
        cuts = np.interp(shares, totals, curve.edges).round(1)
        parts.append(np.column_stack([np.r_[span[0], cuts], np.r_[cuts, span[1]]]))
    return np.concatenate(parts)


def _cumulative(curve: Curve) -> np.ndarray:
    return np.append(0, np.cumsum(np.nan_to_num(curve.values[:, -1]) * np.diff(curve.edges)))


def match(found: np.ndarray, true: np.ndarray) -> list[tuple[int, int]]:
    """Pair detections with events one to one, the best overlaps first. Both are in order."""
    candidates = []
    firsts = np.searchsorted(true[:, 1], found[:, 0], side="right")
    lasts = np.searchsorted(true[:, 0], found[:, 1])
    for i in np.flatnonzero(lasts > firsts).tolist():
        for j in range(firsts[i], lasts[i]):
            shared = min(found[i, 1], true[j, 1]) - max(found[i, 0], true[j, 0])
            overlap = shared / (max(found[i, 1], true[j, 1]) - min(found[i, 0], true[j, 0]))
            if overlap >= OVERLAP:
                candidates.append((overlap, i, j))
    pairs: dict[int, int] = {}
    taken: set[int] = set()
    for _, i, j in sorted(candidates, reverse=True):
        if i not in pairs and j not in taken:
            pairs[i] = j
            taken.add(j)
    return sorted(pairs.items())
