"""What a scorer marked in a night."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from somnotorch.errors import warn
from somnotorch.recording.track import UNSCORED, Track, epochs

STAGES = ("W", "N1", "N2", "N3", "R")
W, N1, N2, N3, R = range(5)


class Event(NamedTuple):
    """`kind` is arousal, rera, airway (the Challenge's other targets), apnea or other."""

    onset: float
    duration: float
    kind: str
    text: str = ""

    @property
    def end(self) -> float:
        return self.onset + self.duration


@dataclass(frozen=True)
class Scoring:
    """Stages and events, in seconds from the recording's first sample.

    Attributes
    ----------
    stages : Track
        Indices into `STAGES`.
    events : tuple of Event
    target : Track or None
        The Challenge's own arousal labels, where the file has them.
    complete : bool
        Whether arousals and apneas are known to have been scored, so that none means none.
    """

    source: str
    stages: Track = field(default_factory=lambda: Track.paint([]))
    events: tuple[Event, ...] = ()
    target: Track | None = None
    complete: bool = False

    def hypnogram(self, duration: float | None = None) -> np.ndarray:
        """The stage of every 30 s epoch, -1 where unscored."""
        duration = self.end if duration is None else duration
        if duration <= 0:
            return np.empty(0, np.int8)
        return self.stages.majority(*epochs(duration), len(STAGES))

    def spans(self, *kinds: str) -> list[tuple[float, float]]:
        """Events of some kinds. Those that overlap, as when marked on two channels, are one."""
        merged: list[tuple[float, float]] = []
        for event in sorted(event for event in self.events if event.kind in kinds):
            if merged and (event.onset < merged[-1][1] or event.onset == merged[-1][0]):
                merged[-1] = (merged[-1][0], max(merged[-1][1], event.end))
            else:
                merged.append((event.onset, event.end))
        return merged

    @property
    def end(self) -> float:
        tracks = [self.stages] if self.target is None else [self.stages, self.target]
        return max([*(float(track.edges[-1]) for track in tracks), *(e.end for e in self.events)])

    def joined(self, other: "Scoring") -> "Scoring":
        """Take from `other` what this scoring lacks."""
        kinds = {event.kind for event in self.events}
        return Scoring(
            self.source,
            self.stages if self.stages.is_scored else other.stages,
            self.events + tuple(event for event in other.events if event.kind not in kinds),
            self.target or other.target,
            self.complete or other.complete,
        )

    def fitted(self, duration: float, gaps: list[tuple[float, float]]) -> "Scoring":
        """Cut the scoring to a recording, and report where the two disagree."""
        if self.stages.is_scored and self.target is None and not self.complete:
            self._report(duration)
        events = tuple(e for e in self.events if e.onset < duration and e.end >= 0)
        if lost := sum(e.kind != "other" for e in set(self.events) - set(events)):
            warn(self.source, f"{lost} events lie outside the signal, and are left out.")
        target = self.target and self.target.only(0, duration, gaps)
        return replace(
            self, stages=self.stages.only(0, duration, gaps), events=events, target=target
        )

    def _report(self, duration: float) -> None:
        start, end = self.stages.edges[[0, -1]]
        holes = [(a, b) for a, b, _ in self.stages.spans(UNSCORED) if start < a and b < end]
        if start >= 1:
            warn(self.source, f"the stages start {start:g} s into the signal; before is unscored.")
        if start <= -1:
            warn(self.source, f"the stages start {-start:g} s before the signal, and are cut.")
        if end >= duration + 30:
            warn(self.source, f"the stages outrun the signal by {end - duration:g} s, and are cut.")
        if end <= duration - 30:
            warn(self.source, f"the stages end {duration - end:g} s early; the rest is unscored.")
        if holes:
            seconds = sum(b - a for a, b in holes)
            warn(self.source, f"{len(holes)} stretches, {seconds:g} s in all, have no stage.")
