"""Turning probabilities into events, and pairing events with a reference's."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import find_peaks
from scipy.special import expit, logit

from somnotorch.postprocessing.stitching import Curve
from somnotorch.recording.statistics import ScoredNight, in_wake
from somnotorch.recording.targets import EventRule
from somnotorch.recording.track import Spans, Track, as_array, runs_of

#: A detection finds an event if their intersection is at least this share of their union.
OVERLAP = 0.3
_LONGEST_AT_PEAK = 20  # seconds, which is the usual length of an apnea


def above(curve: Curve, threshold: float | np.ndarray) -> np.ndarray:
    """Starts and ends ``(N, 2)`` of the stretches in which the last class reaches `threshold`."""
    return curve.edges[runs_of(np.nan_to_num(curve.values[:, -1], nan=-1) >= threshold)]


def at_peaks(curve: Curve, thresholds: np.ndarray, spacing: float) -> np.ndarray:
    """Starts and ends ``(N, 2)`` of an event for each peak that reaches its moment's threshold.

    A model that has learnt from coarse labels stays above any threshold through a run of events,
    but still rises and falls with each. Its labels mark where events end, so each ends at its peak.
    Where it stays above without any peak, it cannot tell the moments, and every second label is
    taken to have an event. A pause always remains between two events.
    """
    seconds = np.arange(np.floor(curve.edges[-1]))
    probabilities = np.nan_to_num(curve.means(seconds, seconds + 1)[:, -1])
    log_odds = gaussian_filter1d(logit(probabilities.clip(1e-4, 1 - 1e-4)), spacing / 10)
    peaks, _ = find_peaks(log_odds, distance=spacing)
    is_above = (
        expit(log_odds) >= thresholds[np.searchsorted(curve.edges, seconds, side="right") - 1]
    )
    ends = []
    for start, stop in runs_of(is_above):
        within = peaks[(peaks >= start) & (peaks < stop)]
        ends += _with_gaps_filled([start - spacing, *within, stop + spacing], 2 * spacing)
    length = min(_LONGEST_AT_PEAK, round(2 / 3 * spacing))
    return np.column_stack([np.subtract(ends, length).clip(0), ends]).astype(float)


def _with_gaps_filled(times: list[float], usual: float) -> list[float]:
    """The `times` between the first and the last, with more at about the `usual` distance."""
    filled = []
    for before, after in pairwise(times):
        count = max(1, round((after - before) / usual))
        filled += np.linspace(before, after, count + 1)[1:].round().tolist()
    return filled[:-1]


def by_rule(candidates: np.ndarray, rule: EventRule) -> np.ndarray:
    """Bridge the short pauses between `candidates` ``(N, 2)``, and drop those that stay short."""
    joined = join(candidates, rule.shortest_pause)
    return joined[np.diff(joined)[:, 0] >= rule.shortest - 1e-6]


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


def divide(curve: Curve, spans: np.ndarray, event_mass: np.ndarray) -> np.ndarray:
    """Cut each span into events of equal mass, as near its `event_mass` as can be.

    A mass is the probability times its seconds. Only checkpoints up to format 3 have this rule.
    """
    if np.isinf(event_mass).all():
        return spans
    totals = _cumulative(curve)
    masses = np.diff(np.interp(spans, curve.edges, totals))[:, 0]
    counts = np.round(masses / event_mass).clip(1).astype(int)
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


class Pairing:
    """Pairs detections with a `reference`'s events of one `kind`.

    The reference's wake does not count, nor does the time that either side has left `unscored`.
    A pair counts if its scored event does. So no hit is lost to a boundary between the two.
    """

    def __init__(self, reference: ScoredNight, kind: str, unscored: Spans) -> None:
        listed = reference.events[kind]
        left_out = [*listed.unscored, *unscored, *(listed.masked or ())]
        self._left_out = Track.paint((start, end, 0) for start, end in left_out)
        self._sleep = reference.in_bed() if listed.masked is None else None
        self._scored = as_array(listed.spans)
        self._scored_counts = self.counts(self._scored)

    def counts(self, spans: np.ndarray) -> np.ndarray:
        """Which of the `spans` ``(N, 2)`` lie in time that counts."""
        counts = self._left_out.shares(spans[:, 0], spans[:, 1], 1)[:, 0] <= 0.5
        return counts if self._sleep is None else counts & ~in_wake(spans, self._sleep)

    def match(self, detections: Spans | np.ndarray) -> Matches:
        detected = as_array(detections)
        hits, partners = np.array(match(detected, self._scored), int).reshape(-1, 2).T
        is_counted = self.counts(detected)
        is_counted[hits] = self._scored_counts[partners]
        onset_errors = (detected[hits, 0] - self._scored[partners, 0])[is_counted[hits]]
        return Matches(onset_errors, int(is_counted.sum()), int(self._scored_counts.sum()))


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
