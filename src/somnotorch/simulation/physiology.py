"""The course of a simulated night: its stages and its events."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from somnotorch.recording.scoring import Event, Scoring
from somnotorch.recording.stages import N1, N2, N3, R, W
from somnotorch.recording.track import UNSCORED, Track

#: Name, kind, least and most seconds, and events an hour of sleep in a typical subject.
#: The last three are look-alikes that no scorer marks.
_EVENTS = (
    ("arousal_rera", "rera", 10, 24, 7.0),
    ("arousal_spontaneous", "arousal", 4, 14, 7.0),
    ("resp_obstructiveapnea", "apnea", 12, 35, 3.0),
    ("resp_centralapnea", "apnea", 10, 22, 1.5),
    ("resp_hypopnea", "apnea", 12, 30, 3.5),
    ("twitch", "other", 1, 6, 8.0),
    ("shallow", "other", 8, 22, 6.0),
    ("sigh", "other", 4, 8, 4.0),
)
_PROPENSITY = {W: 0.0, N1: 1.6, N2: 1.0, N3: 0.35, R: 1.0}


@dataclass(frozen=True)
class Course:
    """What happens in a simulated night of `duration` seconds: its stages and its events.

    `events` include the look-alikes; each has a `strength` of about 1.
    """

    duration: int
    hypnogram: np.ndarray
    events: list[Event]
    strengths: list[float]

    @property
    def scoring(self) -> Scoring:
        """The stages and the events that are no look-alikes."""
        return self.scoring_with(())

    def scoring_with(self, arousals: Sequence[Event]) -> Scoring:
        """What a scorer would mark, who also sees these `arousals` in the signals.

        As in the Challenge, the first epoch has no stage.
        """
        stages = [UNSCORED, *self.hypnogram[1:].tolist()]
        spans = [(30.0 * i, min(30.0 * i + 30, self.duration), s) for i, s in enumerate(stages)]
        marked = [event for event in self.events if event.kind != "other"]
        return Scoring(
            "simulated", Track.paint(spans), tuple(sorted([*marked, *arousals])), complete=True
        )


def draw_course(rng: np.random.Generator, duration: int) -> Course:
    hypnogram = _hypnogram(rng, -(-duration // 30))
    rates = np.array([event[4] for event in _EVENTS]) * rng.lognormal(0, 0.35, len(_EVENTS))
    events: list[Event] = []
    time = 35.0
    while time < duration - 50:
        time += rng.exponential(3600 / rates.sum() / 2)
        name, kind, shortest, longest, _ = _EVENTS[rng.choice(len(_EVENTS), p=rates / rates.sum())]
        if not events:  # even a short night has a target, where it can be scored
            name, kind, shortest, longest, _ = _EVENTS[0]
            time = min(time, 30.0 * np.flatnonzero(hypnogram != W)[0] + 20)
        length = round(rng.uniform(shortest, longest) * 200) / 200
        if time + length + 15 > duration:
            break
        if rng.random() * 1.6 < _PROPENSITY[hypnogram[int(time // 30)]]:
            events.append(Event(round(time * 200) / 200, length, kind, name))
            time += length + 26
    return Course(duration, hypnogram, events, rng.lognormal(0, 0.45, len(events)).tolist())


def _hypnogram(rng: np.random.Generator, count: int) -> np.ndarray:
    """Cycles of about 90 minutes, deep sleep early and REM late. Short nights are compressed."""
    pace = min(1.0, count / 300)
    stages = [W] * max(1, round(rng.uniform(16, 40) * pace))
    while len(stages) < count:
        late = len(stages) / count
        minutes = [(N1, 7), (N2, 24), (N3, 28 * (1.1 - late)), (N2, 12), (R, 10 + 20 * late)]
        minutes += [(W, 6), (N1, 4), (N2, 6), (W, 2)]
        for stage, length in minutes:
            stages += [stage] * max(1, round(2 * length * pace * rng.lognormal(0, 0.3)))
    return np.array(stages[:count], np.int8)
