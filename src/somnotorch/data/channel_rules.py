"""What follows for a night from the channels that it lacks, for a method that has rules on that."""

from somnotorch.data.montage import in_words
from somnotorch.data.pipeline import Pipeline
from somnotorch.data.prepared import Night
from somnotorch.recording.track import total_seconds, union
from somnotorch.runtime.errors import counted

#: A channel counts as absent if it has no signal for more than this share of the night.
_TOLERATED = 0.1


def outputs_left_out(pipeline: Pipeline, night: Night) -> dict[str, str]:
    """The outputs that this night cannot give, each with the kind of channel that it lacks."""
    montage = pipeline.montage
    if montage.rules is None:
        return {}
    pairs = zip(montage.names, montage.kinds, strict=True)
    lacking = set(montage.kinds) - {kind for name, kind in pairs if name in night.mapping}
    return {output: kind for output, kind in montage.rules.needs.items() if kind in lacking}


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
        return doubts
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
    return doubts + _lost_signals(night)


def _seconds_lost(night: Night, name: str) -> float:
    """How long a channel has no signal while the recording is running."""
    lacking = night.coverage.lacking.get(name, [])
    return total_seconds(union([*lacking, *night.gaps])) - total_seconds(night.gaps)


def _lost_signals(night: Night) -> list[str]:
    """One sentence for all the channels that were lost for the same time."""
    lost: dict[int, dict[str, None]] = {}
    for name, origin in night.mapping.items():
        if minutes := round(_seconds_lost(night, name) / 60):
            lost.setdefault(minutes, {})[origin] = None  # a channel may fill several places
    return [
        f"for {counted(minutes, 'minute')} there is no signal in {', '.join(origins)}."
        for minutes, origins in lost.items()
    ]
