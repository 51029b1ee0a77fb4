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
