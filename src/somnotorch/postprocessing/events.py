"""Turning probabilities into events, and scoring events."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from somnotorch.postprocessing.stitching import Curve
from somnotorch.recording.targets import EventRule
from somnotorch.recording.track import runs_of

#: A detection finds an event if their intersection is at least this share of their union.
OVERLAP = 0.3


def detect(curve: Curve, threshold: float | np.ndarray, rule: EventRule) -> np.ndarray:
    """Starts and ends ``(N, 2)`` of the stretches in which the last class reaches `threshold`."""
    above = np.nan_to_num(curve.values[:, -1], nan=-1) >= threshold
    candidates = join(curve.edges[runs_of(above)], rule.shortest_pause)
    return candidates[np.diff(candidates)[:, 0] >= rule.shortest - 1e-6]


def join(spans: np.ndarray, pause: float, groups: np.ndarray | None = None) -> np.ndarray:
    """Join neighbours that are less than `pause` seconds apart, unless their `groups` differ."""
    if not len(spans):
        return spans
    starts, ends = spans.T
    is_apart = starts[1:] - ends[:-1] >= pause
    if groups is not None:
        is_apart |= groups[1:] != groups[:-1]
    return np.column_stack([starts[np.append(True, is_apart)], ends[np.append(is_apart, True)]])


def lengthened(spans: np.ndarray, shortest: float, duration: float) -> np.ndarray:
    """A span under `shortest` starts earlier if there is room, and else ends later."""
    longer, free_from = [], 0.0
    for start, end in spans.tolist():
        start = max(min(start, end - shortest), free_from)
        free_from = max(end, start + shortest)
        if free_from <= duration:
            longer.append((start, free_from))
    return np.array(longer).reshape(-1, 2)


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
    counts = pieces(masses(curve, spans), event_mass)
    if (counts == 1).all():
        return spans
    totals = _cumulative(curve)
    divided = []
    for (start, end), count in zip(spans, counts, strict=True):
        first, last = np.interp([start, end], curve.edges, totals)
        levels = np.linspace(first, last, count + 1)[1:-1]
        cuts = np.interp(levels, totals, curve.edges).round(1)
        divided.append(np.column_stack([np.append(start, cuts), np.append(cuts, end)]))
    return np.concatenate(divided)


def _cumulative(curve: Curve) -> np.ndarray:
    return np.append(0, np.cumsum(np.nan_to_num(curve.values[:, -1]) * np.diff(curve.edges)))


class Matches(NamedTuple):
    """The hits' `onset_errors` in seconds, and how many events were `detected` and `scored`."""

    onset_errors: np.ndarray
    detected: int
    scored: int


def match_events(
    detected: np.ndarray,
    scored: np.ndarray,
    is_excluded: Callable[[np.ndarray], np.ndarray],
    *,
    keep_hits: bool,
) -> Matches:
    """Pair `detected` with `scored` events ``(N, 2)``, leaving out those in excluded time.

    Parameters
    ----------
    is_excluded : callable
        Maps events ``(N, 2)`` to a mask of those that lie in time which does not count.
    keep_hits : bool
        True pairs first, and then leaves out only the excluded detections that have found nothing,
        as a test's metrics do. False leaves out the excluded events of both sides before pairing,
        as `agreement` does.
    """
    if not keep_hits:
        detected, scored = detected[~is_excluded(detected)], scored[~is_excluded(scored)]
    hits, partners = np.array(match(detected, scored), int).reshape(-1, 2).T
    is_counted = ~is_excluded(detected)
    is_counted[hits] = True
    return Matches(detected[hits, 0] - scored[partners, 0], int(is_counted.sum()), len(scored))


def match(detected: np.ndarray, scored: np.ndarray) -> list[tuple[int, int]]:
    """Pair detections with events one to one, the best overlaps first. Both are in order."""
    candidates = []
    firsts = np.searchsorted(scored[:, 1], detected[:, 0], side="right")
    lasts = np.searchsorted(scored[:, 0], detected[:, 1])
    for i in np.flatnonzero(lasts > firsts).tolist():
        for j in range(firsts[i], lasts[i]):
            shared = min(detected[i, 1], scored[j, 1]) - max(detected[i, 0], scored[j, 0])
            overlap = shared / (
                max(detected[i, 1], scored[j, 1]) - min(detected[i, 0], scored[j, 0])
            )
            if overlap >= OVERLAP:
                candidates.append((overlap, i, j))
    pairs: dict[int, int] = {}
    taken: set[int] = set()
    for _, i, j in sorted(candidates, reverse=True):
        if i not in pairs and j not in taken:
            pairs[i] = j
            taken.add(j)
    return sorted(pairs.items())
