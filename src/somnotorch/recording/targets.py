"""What a model is trained to find, derived from a scoring."""

from collections.abc import Callable
from dataclasses import dataclass

from somnotorch.errors import ConfigError, suggest
from somnotorch.recording.scoring import N1, STAGES, Scoring, W
from somnotorch.recording.track import UNSCORED, Track

#: The Challenge's rate: that of its labels, and of every ``.vec`` file.
CHALLENGE_RATE = 200


def challenge_arousals(scoring: Scoring, duration: float) -> Track:
    """The Challenge's labels where the scoring has them, or else its rule applied to the events.

    The margins, in samples, are those that reproduce the published files exactly.
    """
    if scoring.target is not None:
        return scoring.target
    if not (scoring.complete or scoring.spans("arousal", "rera", "airway")):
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
    if not (events or scoring.complete):
        return Track.paint([])
    awake = [(start, end, UNSCORED) for start, end, _ in scoring.stages.spans(W)]
    return Track.paint([*_staged(scoring, duration), *awake, *events])


def _staged(scoring: Scoring, duration: float) -> list[tuple[float, float, int]]:
    """The time that the scorer went through: what has a stage, or all if nothing has."""
    staged = [(start, end, 0) for start, end, stage in scoring.stages.spans() if stage != UNSCORED]
    return staged or [(0.0, duration, 0)]


@dataclass(frozen=True)
class Target:
    """One output of a model.

    `unit` is what its figures count: 200 Hz samples, 30 s epochs or the model's windows.
    """

    output: str
    name: str
    meaning: str
    classes: tuple[str, ...]
    unit: str
    derive: Callable[[Scoring, float], Track]

    @property
    def is_binary(self) -> bool:
        return len(self.classes) == 2


_AROUSAL = ("none", "arousal")
_AROUSAL_TARGETS = {
    "challenge": ("arousals as the Challenge 2018 defines them, apneas masked", challenge_arousals),
    "all": ("all scored arousals", all_arousals),
}
_OTHER_TARGETS = {
    target.output: target
    for target in (
        Target("stage", "stage", "sleep stages", STAGES, "epoch", stages),
        Target("apnea", "apnea", "apneas and hypopneas", ("none", "apnea"), "sample", apneas),
        Target(
            "drowsiness", "drowsiness", "stage 1 against wake", ("W", "N1"), "window", drowsiness
        ),
    )
}


def find_target(output: str, arousal_target: str) -> Target:
    """The target of an `output`; for arousals, in the definition that `arousal_target` names."""
    if arousal_target not in _AROUSAL_TARGETS:
        cause = f"{arousal_target!r} is unknown. {suggest(arousal_target, _AROUSAL_TARGETS)}"
        raise ConfigError("target", cause)
    if output == "arousal":
        meaning, derive = _AROUSAL_TARGETS[arousal_target]
        return Target(output, arousal_target, meaning, _AROUSAL, "sample", derive)
    if output not in _OTHER_TARGETS:
        cause = f"{output!r} is unknown. {suggest(output, ['arousal', *_OTHER_TARGETS])}"
        raise ConfigError("outputs", cause)
    return _OTHER_TARGETS[output]
