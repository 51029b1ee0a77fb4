"""What one or more models say of one night."""

import functools
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from somnotorch.evaluation.sleep_statistics import in_wake, severity, sleep_statistics, titles
from somnotorch.inference.output import Detection, Output
from somnotorch.inference.statistics import index_key, output_statistics
from somnotorch.recording.staged import Staged
from somnotorch.recording.track import UNSCORED, Spans, Track, total_seconds
from somnotorch.runtime.errors import DataError


class Prediction(Staged):
    """Calibrated probabilities and events, in seconds from the first sample.

    `Predictor.predict` makes one. It is a set of outputs, each with its own model and meaning.

    Attributes
    ----------
    name : str
    duration : float
    gaps : list of (float, float)
        Stretches in which nothing was recorded, and which have no prediction.
    unscored : list of (float, float)
        Those, and the stretches in which all of the model's channels are flat or missing.
    channels : dict
        Where in the file each of the model's channels was found.
    model : dict
        The ``experiment``, the ``data`` it was trained on, and whether that was ``simulated``.
        Of several models, it is the first output's.
    targets : dict
        What each output means. For ``arousal`` it is ``challenge`` or ``all``.
    """

    def __init__(
        self, name: str, outputs: Sequence[Output], saturation: np.ndarray | None = None
    ) -> None:
        first = outputs[0]
        self.name = name
        self.outputs = {output.name: output for output in outputs}
        if len(self.outputs) < len(outputs):
            raise ValueError("two outputs have the same name")
        self.duration = first.estimate.duration
        self.gaps = list(first.gaps)
        self.model = dict(first.model)
        self.channels = {k: v for output in outputs for k, v in output.channels.items()}
        self.targets = {output.name: output.target.name for output in outputs}
        self.estimates = {output.name: output.estimate for output in outputs}
        self.curves = {output.name: output.curve for output in outputs}
        self.unscored = _common_to_all([output.unscored for output in outputs], self.duration)
        #: The output that gives the stages, and the one that gives the apnea index, or None.
        self.staging = next((o for o in outputs if o.target.is_staging), None)
        self.respiratory = next((o for o in outputs if o.target.is_respiratory), None)
        self._saturation = saturation

    def __repr__(self) -> str:
        counts = Counter(event.kind for event in self.events)
        contents = []
        for name, output in self.outputs.items():
            if output is self.staging:
                contents.append(f"{(self.stage_codes >= 0).sum()} staged epochs")
            else:
                contents.append(f"{counts[name]} {name}")
        return f"Prediction({self.name!r}, {self.duration:g} s, {', '.join(contents)})"

    def renamed(self, name: str) -> "Prediction":
        """A copy with another name."""
        return Prediction(name, list(self.outputs.values()), self._saturation)

    def probability(self, output: str | None = None) -> np.ndarray:
        """The probabilities of an output, by default the model's first. NaN is no prediction.

        Arousal and apnea have one for each sample at 200 Hz, and drowsiness one every 30 s. Stage
        has a row every 30 s, with the columns W, N1, N2, N3 and R.
        """
        output = output or next(iter(self.outputs))
        if output not in self.outputs:
            raise self._lacks(output)
        return self.outputs[output].probability()

    def _lacks(self, output: str) -> DataError:
        return DataError(self.name, f"the model predicts {', '.join(self.outputs)}, not {output}.")

    @property
    def hypnogram(self) -> list[str]:
        """The likeliest stage every 30 s, or ``unscored``."""
        return self.stage_names

    @property
    def stage_codes(self) -> np.ndarray:
        """The stage every 30 s as 0 to 4 for W, N1, N2, N3 and R, and -1 where unscored."""
        if self.staging is None:
            raise self._lacks("stage")
        values = self.staging.probability()
        return np.where(np.isnan(values[:, 0]), UNSCORED, np.nan_to_num(values).argmax(axis=1))

    def stage_track(self) -> Track | None:
        """The stages as runs of time, if the model has any."""
        if self.staging is None:
            return None
        edges = self.staging.curve.edges
        track = Track.paint(zip(edges[:-1], edges[1:], self.stage_codes, strict=True))
        return track.only(0, self.duration, self.staging.unscored)

    @functools.cached_property
    def events(self) -> list[Detection]:
        """Where a probability reaches the threshold that was chosen on validation data."""
        events = [event for output in self.outputs.values() for event in output.detect()]
        return sorted(events, key=lambda event: (event.onset, event.duration, event.kind))

    @property
    def in_wake(self) -> list[bool | None]:
        """For each event, whether the model's own stages put it in wake; None without stages."""
        stages = self.stage_track()
        if stages is None:
            return [None] * len(self.events)
        return in_wake([event.span for event in self.events], stages).tolist()

    def event_table(self) -> dict[str, list[Any]]:
        """The columns ``onset``, ``duration``, ``kind``, ``probability`` and ``in_wake``."""
        columns = ("onset", "duration", "kind", "probability")
        table = {name: [getattr(event, name) for event in self.events] for name in columns}
        return table | {"in_wake": self.in_wake}

    @property
    def doubts(self) -> list[str]:
        """What a user must know before trusting this night's results."""
        doubts = [doubt for output in self.outputs.values() for doubt in output.doubts()]
        return list(dict.fromkeys(doubts))

    @property
    def statistics(self) -> dict[str, float]:
        """The statistics that the model's outputs and channels allow. NaN is undefined.

        With stages, an index is for each hour of sleep. Without, it is for each hour that has a
        valid signal, under a name that ends in ``_per_recorded_hour``.
        """
        return dict(self._statistics)

    @functools.cached_property
    def _statistics(self) -> dict[str, float]:
        stages = self.stage_track()
        found = sleep_statistics(stages, self.duration) if stages else {}
        found["recording_min"] = self.duration / 60
        found["valid_min"] = (self.duration - total_seconds(self.unscored)) / 60
        for name, output in self.outputs.items():
            spans = [event.span for event in self.events if event.kind == name]
            found |= output_statistics(output, spans, stages, self._saturation)
        return {name: found[name] for name in titles(self.outputs) if name in found}

    @property
    def apnea_index(self) -> float:
        """Apneas and hypopneas per hour of sleep, or without stages per hour of valid signal.

        It is NaN if the model does not detect them, or if the night has too little signal.
        """
        if self.respiratory is None:
            return np.nan
        return self._statistics[index_key(self.respiratory.name, self._statistics)]

    @property
    def severity(self) -> str | None:
        """Normal, or from an `apnea_index` of 5, 15 and 30 mild, moderate and severe."""
        return severity(self.apnea_index)


def _common_to_all(span_lists: Sequence[Spans], duration: float) -> list[tuple[float, float]]:
    """The stretches that every one of the lists covers."""
    common = Track.paint((start, end, 0) for start, end in span_lists[0])
    for spans in span_lists[1:]:
        others = Track.paint([(0, duration, 0), *((start, end, 1) for start, end in spans)])
        common = common.only(0, duration, [(start, end) for start, end, _ in others.spans(0)])
    return [(start, end) for start, end, _ in common.spans(0)]
