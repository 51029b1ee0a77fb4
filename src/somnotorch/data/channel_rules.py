"""What follows for a night from the channels that it lacks or loses."""

from somnotorch.data.montage import in_words
from somnotorch.data.pipeline import Pipeline
from somnotorch.data.prepared import Night
from somnotorch.recording.track import Spans, total_seconds, union
from somnotorch.runtime.errors import counted

#: A channel counts as absent if it has no signal for more than this share of the night.
_TOLERATED = 0.1
_WORTH_SAYING = 30  # seconds


def outputs_left_out(pipeline: Pipeline, night: Night) -> dict[str, str]:
    """The outputs that this night cannot give, each with the kind of channel that it lacks."""
    montage = pipeline.montage
    if montage.rules is None:
        return {}
    pairs = zip(montage.names, montage.kinds, strict=True)
    lacking = set(montage.kinds) - {kind for name, kind in pairs if name in night.mapping}
    return {output: kind for output, kind in montage.rules.needs.items() if kind in lacking}


def unscored(pipeline: Pipeline, night: Night, output: str) -> Spans:
    """Where the night is dead, or has lost the kind of channel that this one output relies on."""
    montage = pipeline.montage
    kind = montage.rules.relies_on.get(output) if montage.rules else None
    if kind is None:
        return night.coverage.dead
    present = [name for name in montage.of_kind(kind) if name in night.mapping]
    return union([*night.coverage.dead, *night.coverage.lost(present, night.duration, kind)])


def has_all_channels(pipeline: Pipeline, night: Night) -> bool:
    """Whether the model got the channels that it was trained on. Either eye is as good."""
    montage = pipeline.montage
    for name, kind in zip(montage.names, montage.kinds, strict=True):
        is_other_channel = name in night.stand_ins and kind != "eog"
        lost = _seconds_lost(night, name)
        if name not in night.mapping or is_other_channel or lost > _TOLERATED * night.duration:
            return False
    return True


def doubts_of(pipeline: Pipeline, night: Night, model: str = "the model") -> list[str]:
    """How the night's inputs differ from those that the method expects, in sentences."""
    doubts = []
    for step in pipeline.steps:
        doubts += [f"{model} {doubt}" for doubt in step.doubts(night.duration)]
    if (rules := pipeline.montage.rules) is None:
        return doubts + _lost_signals(pipeline, night)
    places: dict[str, list[str]] = {}
    for name in night.stand_ins:
        places.setdefault(night.mapping[name], []).append(name)
    for origin, names in places.items():
        doubts.append(f"{model} reads {origin} in place of {', '.join(names)}.")
    expected = [name for name in pipeline.montage.names if name not in rules.dispensable]
    if absent := [name for name in expected if name not in night.mapping]:
        doubts.append(
            f"{model} runs without {', '.join(map(in_words, absent))}, and is less reliable."
        )
    for output, kind in outputs_left_out(pipeline, night).items():
        doubts.append(f"{model} gives no {output} without an {kind.upper()}.")
    return doubts + _lost_signals(pipeline, night)


def _seconds_lost(night: Night, name: str) -> float:
    """How long a channel has no signal while the recording is running."""
    lacking = night.coverage.lost([name], night.duration)
    return total_seconds(union([*lacking, *night.gaps])) - total_seconds(night.gaps)


def _lost_signals(pipeline: Pipeline, night: Night) -> list[str]:
    """One sentence for all the channels that were lost for the same time, while others went on."""
    montage, coverage = pipeline.montage, night.coverage
    lost: dict[int, dict[str, None]] = {}
    for name, kind in zip(montage.names, montage.kinds, strict=True):
        if name not in night.mapping:
            continue
        for_all = [*night.gaps, *coverage.lost(night.mapping, night.duration, kind)]
        own = coverage.lost([name], night.duration, kind)
        seconds = total_seconds(union([*own, *for_all])) - total_seconds(union(for_all))
        if seconds >= _WORTH_SAYING:
            minutes = max(1, round(seconds / 60))
            lost.setdefault(minutes, {})[night.mapping[name]] = None  # it may fill several places
    return [
        f"for {counted(minutes, 'minute')} there is no signal in {', '.join(origins)}."
        for minutes, origins in lost.items()
    ]
