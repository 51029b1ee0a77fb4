"""What a model is trained to find, derived from a scoring."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import partial
from itertools import compress

import numpy as np

from somnotorch.errors import ConfigError, require, suggest
from somnotorch.recording.scoring import N1, STAGES, Event, Scoring, W, merged
from somnotorch.recording.track import UNSCORED, Track

#: The Challenge's rate: that of its labels, and of every ``.vec`` file.
CHALLENGE_RATE = 200


def challenge_arousals(scoring: Scoring, duration: float) -> Track:
    """The Challenge's labels where the scoring has them, or else its rule applied to the events.

    The margins, in samples, are those that reproduce the published files exactly.
    """
    if scoring.target is not None:
        return scoring.target
    known = scoring.complete or "arousal" in scoring.examined
    if not (known or scoring.spans("arousal", "rera", "airway")):
        return Track.paint([])

    def widened(start: float, end: float, before: int, after: int, label: int) -> tuple:
        return start - before / CHALLENGE_RATE, end + after / CHALLENGE_RATE, label

    background = [(0.0, duration, 0)] if scoring.complete else _staged(scoring, duration)
    return Track.paint(
        [
            *background,
            *(widened(*span, 401, 2000, 1) for span in scoring.spans("rera")),
            *(widened(*span, 401, 400, 1) for span in scoring.spans("arousal", "airway")),
            *(widened(*span, 2001, 2000, UNSCORED) for span in scoring.spans("apnea")),
            *(widened(a, b, 2002, 1999, UNSCORED) for a, b, _ in scoring.stages.spans(W)),
        ]
    )


def all_arousals(scoring: Scoring, duration: float) -> Track:
    """Every scored arousal as it was marked. The rest of wake is unscored."""
    return _events_in_sleep(scoring, duration, "arousal", "rera")


def apneas(scoring: Scoring, duration: float) -> Track:
    """Apneas and hypopneas. The rest of wake is unscored."""
    return _events_in_sleep(scoring, duration, "apnea")


def stages(scoring: Scoring, duration: float) -> Track:
    return scoring.stages


def drowsiness(scoring: Scoring, duration: float) -> Track:
    """Stage 1 against wake."""
    return Track.paint((a, b, int(v == N1)) for a, b, v in scoring.stages.spans() if v in (W, N1))


def _events_in_sleep(scoring: Scoring, duration: float, *kinds: str) -> Track:
    events = [(start, end, 1) for start, end in scoring.spans(*kinds) if end > start]
    if not (events or scoring.complete or kinds[0] in scoring.examined):
        return Track.paint([])
    awake = [(start, end, UNSCORED) for start, end, _ in scoring.stages.spans(W)]
    track = Track.paint([*_staged(scoring, duration), *awake, *events])
    return track.only(*scoring.examined[kinds[0]]) if kinds[0] in scoring.examined else track


def _staged(scoring: Scoring, duration: float) -> list[tuple[float, float, int]]:
    """The time that the scorer went through: what has a stage, or all if nothing has."""
    staged = [(start, end, 0) for start, end, stage in scoring.stages.spans() if stage != UNSCORED]
    return staged or [(0.0, duration, 0)]


def _none(event: Event) -> bool:
    return False


@dataclass(frozen=True)
class Target:
    """One output of a model.

    `unit` is what its figures count: 200 Hz samples, 30 s epochs or the model's windows. `uses`
    says whether an event is one of its own, and `shortest` is the seconds that a detection lasts
    at least.
    """

    output: str
    name: str
    meaning: str
    classes: tuple[str, ...]
    unit: str
    derive: Callable[[Scoring, float], Track]
    uses: Callable[[Event], bool] = _none
    shortest: float = 3.0

    @property
    def is_binary(self) -> bool:
        return len(self.classes) == 2

    @property
    def is_event(self) -> bool:
        return self.unit == "sample"

    def labels(self, scoring: Scoring, duration: float) -> Track:
        """What `derive` gives, with events in coarse steps if the scoring has a resolution."""
        track, resolution = self.derive(scoring, duration), scoring.resolution
        if resolution is None or not self.is_event or not track.is_scored:
            return track
        return resolution.coarsened(track, self.events(scoring, track), duration)

    def events(self, scoring: Scoring, track: Track) -> list[tuple[float, float]]:
        """The events behind a derived `track`, in which those that touch have become one."""
        spans = merged(filter(self.uses, scoring.events)) or [s[:2] for s in track.spans(1)]
        spans = [span for span in spans if span[1] > span[0]]
        starts, ends = np.array(spans).reshape(-1, 2).T
        return list(compress(spans, track.shares(starts, ends, 2)[:, 1] > 0))


@dataclass(frozen=True)
class EventTarget:
    """An output of your own: the scored events with some labels.

    Parameters
    ----------
    name : str
        What figures, exports and the report call it: letters, digits, ``_`` and ``-``.
    match : list of str
        The labels, in any case. ``*`` stands for any text. Of a label with parts between bars, as
        in NSRR's files, any part may match.
    during : list of str, optional
        The stages in which it is scored, out of W, N1, N2, N3 and R. Time in others is unscored.
    """

    name: str
    match: Sequence[str]
    during: Sequence[str] | None = None

    def __post_init__(self) -> None:
        free = self.name not in ("arousal", *_OTHER_TARGETS)
        named = isinstance(self.name, str) and re.fullmatch(r"[A-Za-z][\w-]{0,39}", self.name)
        cause = f"must be one word that is no built-in output's name, not {self.name!r}."
        require(free and named, "EventTarget.name", cause)
        for key in ("match", "during"):
            if isinstance(value := getattr(self, key), str):
                object.__setattr__(self, key, [value])
        require(self.match, "EventTarget.match", "must list at least one label.")
        for stage in {*(self.during or ())} - {*STAGES}:
            raise ConfigError(
                "EventTarget.during", f"{stage!r} is no stage. {suggest(stage, STAGES)}"
            )

    def uses(self, event: Event) -> bool:
        """Whether a scored event has one of the labels."""
        texts = {part.strip().casefold() for part in (event.text, *event.text.split("|"))}
        # Only * is special: labels have brackets and question marks of their own.
        patterns = [re.sub(r"[\[?]", r"[\g<0>]", str(m).strip().casefold()) for m in self.match]
        return any(fnmatchcase(text, pattern) for text in texts for pattern in patterns)

    def derive(self, scoring: Scoring, duration: float) -> Track:
        """1 in those events, 0 in the rest of the scored time, and -1 elsewhere."""
        events = [(*span, 1) for span in merged(filter(self.uses, scoring.events))]
        if not (events or self.name in scoring.examined):
            return Track.paint([])
        track = Track.paint([*_staged(scoring, duration), *events])
        if not self.during:
            return track
        wanted = [STAGES.index(stage) for stage in self.during]
        others = [(a, b) for a, b, stage in scoring.stages.spans() if stage not in wanted]
        return track.only(scoring.stages.edges[0], scoring.stages.edges[-1], others)


def _of_kinds(*kinds: str) -> Callable[[Event], bool]:
    return partial(_has_kind, kinds)


def _has_kind(kinds: tuple[str, ...], event: Event) -> bool:
    return event.kind in kinds


_AROUSAL = ("none", "arousal")
_AROUSAL_TARGETS = {
    "challenge": ("arousals as the Challenge 2018 defines them, apneas masked", challenge_arousals),
    "all": ("all scored arousals", all_arousals),
}
_OTHER_TARGETS = {
    target.output: target
    for target in (
        Target("stage", "stage", "sleep stages", STAGES, "epoch", stages),
        Target(
            "apnea",
            "apnea",
            "apneas and hypopneas",
            ("none", "apnea"),
            "sample",
            apneas,
            _of_kinds("apnea"),
        ),
        Target(
            "drowsiness", "drowsiness", "stage 1 against wake", ("W", "N1"), "window", drowsiness
        ),
    )
}


def find_target(output: str | EventTarget, arousal_target: str) -> Target:
    """The target of an `output`; for arousals, in the definition that `arousal_target` names."""
    if arousal_target not in _AROUSAL_TARGETS:
        cause = f"{arousal_target!r} is unknown. {suggest(arousal_target, _AROUSAL_TARGETS)}"
        raise ConfigError("target", cause)
    if isinstance(output, EventTarget):
        name, labels = output.name, ", ".join(map(str, output.match))
        meaning = f"events labelled {labels}" + f" in {', '.join(output.during or ())}" * bool(
            output.during
        )
        # A spindle or a leg movement can be as short as the second that a model answers for.
        return Target(
            name, name, meaning, ("none", name), "sample", output.derive, output.uses, 0.5
        )
    if output == "arousal":
        meaning, derive = _AROUSAL_TARGETS[arousal_target]
        kinds = _of_kinds("arousal", "rera", *["airway"] * (arousal_target == "challenge"))
        return Target(output, arousal_target, meaning, _AROUSAL, "sample", derive, kinds)
    if not isinstance(output, str) or output not in _OTHER_TARGETS:
        cause = f"{output!r} is unknown. {suggest(output, ['arousal', *_OTHER_TARGETS])}"
        cause += " For labels of your own, use somnotorch.EventTarget."
        raise ConfigError("outputs", cause)
    return _OTHER_TARGETS[output]
