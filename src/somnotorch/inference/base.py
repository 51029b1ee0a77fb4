"""What one model and a combination of models have in common: scoring a recording."""

from collections.abc import Callable, Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from somnotorch.evaluation.sleep_statistics import seconds_in
from somnotorch.formats.read import read_recording, read_scoring
from somnotorch.inference.lights import Lights, lights_of, placed_lights
from somnotorch.inference.output import Output
from somnotorch.inference.prediction import Context, Prediction
from somnotorch.recording.channel import Channel
from somnotorch.recording.scoring import STAGES, Scoring
from somnotorch.recording.signals import Recording
from somnotorch.recording.targets import Target
from somnotorch.recording.track import Track, total_seconds
from somnotorch.runtime.errors import ConfigError, DataError, warn


class Findings(NamedTuple):
    """The `outputs` for one night, its SpO2 at 1 Hz, and why any model was `left_out`."""

    outputs: Sequence[Output]
    saturation: np.ndarray | None = None
    left_out: Sequence[str] = ()


class BasePredictor:
    """A subclass gives `targets`, `origin`, `findings` and `signals`."""

    origin: dict[str, Any]

    @property
    def targets(self) -> Sequence[Target]:
        """What each output means."""
        raise NotImplementedError

    @property
    def outputs(self) -> list[str]:
        """Some of arousal, apnea, stage, wake, rera and drowsiness, and any of a user's own."""
        return [target.output for target in self.targets]

    def findings(self, recording: Recording, *, explain: bool) -> Findings:
        """Run the models over a night."""
        raise NotImplementedError

    def signals(self, recording: Recording, kind: str | None = None) -> list[Channel]:
        """The channels that are read, or those of one `kind`, at the file's rates."""
        raise NotImplementedError

    def predict(
        self,
        recording: Any,
        *,
        explain: bool = False,
        stages: Scoring | str | PathLike[str] | None = None,
        lights: Sequence[float | str] | None = None,
    ) -> Prediction:
        """Score a `Recording`, a file or an MNE ``Raw``.

        Parameters
        ----------
        explain : bool
            A model whose channels are optional also says how much each has added to each event.
        stages : Scoring or path, optional
            A person's hypnogram, which says what is sleep in place of any model.
        lights : pair, optional
            When the lights went off and on: seconds from the start, or times of day such as
            ``"22:30"``. By default they are those that the scoring in `stages` has noted.
        """
        find = partial(self.findings, explain=explain)
        return predict_night(read_recording(recording), find, stages, lights)


def predict_night(
    recording: Recording,
    find: Callable[[Recording], Findings],
    stages: Scoring | str | PathLike[str] | None,
    lights: Sequence[float | str] | None,
) -> Prediction:
    """Put the models' findings, which `find` gives, together with the stages and the lights."""
    scoring = _as_scoring(stages, recording)
    track = None if scoring is None else _stages_within(scoring, recording)
    in_bed: Lights | None = None
    if lights is not None:
        in_bed = placed_lights(lights, recording)
    elif scoring is not None:
        in_bed = lights_of(scoring, recording.duration)

    findings = find(recording)
    context = Context(
        saturation=findings.saturation,
        stages=track,
        lights=in_bed,
        clock=recording.clock,
        doubts=[] if track is None else _doubts_about(track, recording),
        left_out=findings.left_out,
    )
    prediction = Prediction(recording.name, findings.outputs, context)
    for doubt in prediction.doubts:
        warn(recording.source, doubt)
    if lights is not None and prediction.sleep is None:
        warn("lights", "have no effect, because nothing says when the person slept.")
    return prediction


def _as_scoring(stages: Any, recording: Recording) -> Scoring | None:
    if isinstance(stages, str | PathLike):
        return read_scoring(Path(stages), recording)
    if stages is None or isinstance(stages, Scoring):
        return stages
    raise ConfigError("stages", f"must be a Scoring or its file, not a {type(stages).__name__}.")


def _stages_within(scoring: Scoring, recording: Recording) -> Track:
    track = scoring.stages.only(0, recording.duration, recording.long_gaps)
    if not track.is_scored:
        cause = "has no stages within the recording. Name a hypnogram with --scoring."
        raise DataError(scoring.source, cause)
    return track


def _doubts_about(stages: Track, recording: Recording) -> list[str]:
    staged = seconds_in(stages, range(len(STAGES)))
    recorded = recording.duration - total_seconds(recording.long_gaps)
    if staged >= recorded / 2:
        return []
    share = f"the given stages cover only {staged / 60:.0f} of {recorded / 60:.0f} minutes"
    return [f"{share}, and the indices count only those."]
