"""A prediction: the outputs of one or more models for a night, with its events and statistics."""

import functools
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from somnotorch.errors import ConfigError, DataError, require, warn
from somnotorch.formats.text import to_clock, to_number
from somnotorch.formats.timestamps import DAY, nearest_to_recording
from somnotorch.inference.output import MIN_INDEX_SECONDS, Detection, Output
from somnotorch.recording.oximetry import oximetry_statistics
from somnotorch.recording.recording import Recording
from somnotorch.recording.scoring import Scoring, Staged, W
from somnotorch.recording.statistics import (
    SLEEP,
    EventList,
    in_wake,
    index_interval,
    night_statistics,
    seconds_in,
    severity,
    severity_doubt,
    stages_of,
    titles,
    valid_stages,
)
from somnotorch.recording.track import Spans, Track, epochs, total_seconds
from somnotorch.recording.words import folded

Lights = tuple[float, float]

_LIGHT = r"(?<![a-z])(?:lights?|licht|lumieres?)[\W_]*"
_OFF = re.compile(rf"{_LIGHT}(?:off|out|aus|uit|eteintes?)\b")
_ON = re.compile(rf"{_LIGHT}(?:on|an|ein|aan|allumees?)\b")

_OXIMETRY_INDICES = ("odi3", "odi4", "hypoxic_burden")

Events = list[tuple[float, float]]


def lights_of(scoring: Scoring, duration: float) -> Lights | None:
    """From the first lights off to the last lights on. The recording's ends fill in for either."""
    texts = [(event.onset, folded(event.text)) for event in scoring.events]
    offs = [onset for onset, text in texts if _OFF.search(text)]
    ons = [onset for onset, text in texts if _ON.search(text)]
    if not offs and not ons:
        return None
    off = max(min(offs, default=0.0), 0.0)
    on = min(max(ons, default=duration), duration)
    if on <= off or (offs and max(offs) > on):  # they were last put out, and stayed so
        on = duration
    if on <= off:
        warn(scoring.source, "has its lights off after the recording's end, so they are not used.")
        return None
    return off, on


def check_lights(given: Sequence[float | str]) -> None:
    """Refuse what could be the lights of no recording."""
    is_pair = isinstance(given, Sequence) and not isinstance(given, str) and len(given) == 2
    require(is_pair, "lights", "must be two times: off, and on.")
    for time in map(str, given):
        if to_number(time) is None and to_clock(time) is None:
            cause = "is neither seconds from the start nor a time of day such as 22:30."
            raise ConfigError("lights", f"{time!r} {cause}")


def placed_lights(given: Sequence[float | str], recording: Recording) -> Lights:
    """Two times as seconds of the recording. Each is such seconds already, or a time of day."""
    check_lights(given)
    off, on = (_seconds(str(time), recording) for time in given)
    if not max(off, 0) < min(on, recording.duration):
        cause = f"has no time between lights off at {off:g} s and lights on at {on:g} s."
        raise DataError(recording.source, f"{cause} It lasts {recording.duration:g} s.")
    if off < -1 or on > recording.duration + 1:
        warn(recording.source, "covers only part of the time in bed, and only that part counts.")
    return max(off, 0.0), min(on, recording.duration)


def _seconds(time: str, recording: Recording) -> float:
    if (seconds := to_number(time)) is not None:
        return seconds
    if recording.clock is None:
        cause = f"has no start time, so {time} cannot be placed. Give the lights in seconds."
        raise DataError(recording.source, cause)
    if recording.duration > DAY:
        cause = f"lasts over a day, so {time} is ambiguous. Give the lights in seconds."
        raise DataError(recording.source, cause)
    return nearest_to_recording(to_clock(time) or 0, recording.clock, recording.duration)


class Sleep(NamedTuple):
    """When the person slept, as a track over the night.

    Attributes
    ----------
    track : Track
        The stages. Unless `has_stages`, it only tells wake from sleep.
    lights : (float, float) or None
        The seconds at which the lights went off and on.
    output : Output or None
        The output that says so, or None for a person's hypnogram.
    """

    track: Track
    has_stages: bool
    lights: tuple[float, float] | None
    output: Output | None

    @property
    def in_bed(self) -> Track:
        """The track while the lights are off. Only that sleep counts."""
        return self.track.only(*self.lights) if self.lights else self.track

    def statistics(self, duration: float) -> dict[str, float]:
        """The sleep statistics of a recording of `duration` seconds."""
        return _shared_statistics({}, self, duration)


def respiratory_disturbance(
    outputs: Sequence[Output], statistics: Mapping[str, float]
) -> dict[str, float]:
    """The RERA index, whatever its output is called, and the RDI, which adds the AHI to it."""
    indices = {}
    for output in outputs:
        if output.target.is_rera and f"{output.name}_index" in statistics:
            indices["rera_index"] = statistics[f"{output.name}_index"]
    if indices and "apnea_index" in statistics:
        indices["rdi"] = statistics["apnea_index"] + indices["rera_index"]
    return indices


def index_key(name: str, statistics: Mapping[str, float]) -> str:
    """An index is per hour of sleep if that is known, and else per recorded hour."""
    return f"{name}_index" if f"{name}_index" in statistics else f"{name}s_per_recorded_hour"


def _shared_statistics(
    events: Mapping[str, EventList], sleep: Sleep | None, duration: float
) -> dict[str, float]:
    if sleep is None:
        return night_statistics(events, None, duration)
    return night_statistics(
        events, sleep.track, duration, sleep.lights, has_stages=sleep.has_stages
    )


def _event_list(output: Output, spans: Events) -> EventList:
    """A night that cannot give an index gets none for REM or NREM sleep either."""
    by_stage = output.target.is_respiratory and not output.why_no_index()
    return EventList(spans, output.valid_seconds, output.unscored, is_respiratory=by_stage)


def _index_with_interval(
    output: Output, statistics: Mapping[str, float], sleep: Sleep | None
) -> dict[str, float]:
    """The index's 95% interval, or NaN in the index's place if the night is too poor for one."""
    key, spread = index_key(output.name, statistics), output.estimate.main_calibration.spread
    if output.why_no_index():
        return {key: np.nan}
    if spread is None or not np.isfinite(statistics[key]):
        return {}
    seconds = output.valid_seconds
    if sleep and key == f"{output.name}_index":
        seconds = seconds_in(valid_stages(sleep.track, sleep.lights, output.unscored), SLEEP)
    low, high = index_interval(statistics[key], seconds / 3600, spread)
    return {f"{output.name}_index_low": low, f"{output.name}_index_high": high}


def _by_4_percent(output: Output, sleep: Sleep | None) -> dict[str, float]:
    """The count and the index by the stricter criterion for a hypopnea."""
    estimate = replace(output.estimate, criterion=4)
    spans = estimate.detect(estimate.curve(), stages=sleep.track if sleep else None).tolist()
    events = {output.name: _event_list(output, spans)}
    statistics = _shared_statistics(events, sleep, estimate.duration)
    key = index_key(output.name, statistics)
    index = np.nan if output.why_no_index() else statistics[key]
    return {f"{output.name}s_4pct": len(spans), f"{key}_4pct": index}


def _oximetry(
    output: Output, events: Events, sleep: Sleep | None, saturation: np.ndarray
) -> dict[str, float]:
    ends, asleep = np.array([end for _, end in events]), None
    if sleep:
        ends = ends[~in_wake(events, sleep.in_bed)]
        asleep = sleep.in_bed.samples(1, len(saturation)) > W
    statistics = oximetry_statistics(saturation, ends, asleep)
    needed_seconds = min(MIN_INDEX_SECONDS, output.estimate.duration / 2)
    if output.why_no_index() or np.isfinite(saturation).sum() < needed_seconds:
        statistics |= {name: np.nan for name in _OXIMETRY_INDICES if name in statistics}
    return statistics


@dataclass(frozen=True)
class Context:
    """What is known of a night apart from the models' outputs.

    Attributes
    ----------
    saturation : array or None
        SpO2 at 1 Hz.
    stages : Track or None
        A person's hypnogram, which takes the place of a model's.
    lights : (float, float) or None
        The seconds at which the lights went off and on.
    clock : float or None
        The time of day of the first sample, in seconds after midnight.
    warnings : list of str
        What is in doubt about the recording or its stages, and so about every number.
    left_out : list of str
        The models that could not run, each with the reason.
    """

    saturation: np.ndarray | None = None
    stages: Track | None = None
    lights: tuple[float, float] | None = None
    clock: float | None = None
    warnings: Sequence[str] = ()
    left_out: Sequence[str] = ()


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
        Of several models it names them all, and `models` has each output's own.
    targets : dict
        What each output means. For ``arousal`` it is ``challenge`` or ``all``.
    """

    def __init__(
        self, name: str, outputs: Sequence[Output], context: Context | None = None
    ) -> None:
        first = outputs[0]
        self.name = name
        self.outputs = {output.name: output for output in outputs}
        if len(self.outputs) < len(outputs):
            raise ValueError("two outputs have the same name")
        self.duration = first.estimate.duration
        self.gaps = list(first.gaps)
        self.models = {output.name: dict(output.model) for output in outputs}
        self.model = joined_origin(list(self.models.values()))
        self.channels = {k: v for output in outputs for k, v in output.channels.items()}
        self.targets = {output.name: output.target.name for output in outputs}
        self.estimates = {output.name: output.estimate for output in outputs}
        self.curves = {output.name: output.curve for output in outputs}
        self.unscored = _common_to_all([output.unscored for output in outputs], self.duration)
        #: The output that gives the stages, and the one that gives the apnea index, or None.
        self.staging = next((o for o in outputs if o.target.is_staging), None)
        self.respiratory = next((o for o in outputs if o.target.is_respiratory), None)
        self.context = context or Context()

    def __repr__(self) -> str:
        counts = Counter(event.kind for event in self.events)
        contents = []
        for name, output in self.outputs.items():
            if output is self.staging:
                contents.append(f"{(output.stage_codes() >= 0).sum()} staged epochs")
            elif output.target.event_rule is None:
                contents.append(name)
            else:
                contents.append(f"{counts[name]} {name}")
        return f"Prediction({self.name!r}, {self.duration:g} s, {', '.join(contents)})"

    def renamed(self, name: str, doubts: Sequence[str] = ()) -> "Prediction":
        """A copy with another name, and with further `doubts` about the recording."""
        context = replace(self.context, warnings=[*doubts, *self.context.warnings])
        return Prediction(name, list(self.outputs.values()), context)

    def probability(self, output: str | None = None) -> np.ndarray:
        """The probabilities of an output, by default the model's first. NaN is no prediction.

        Arousal, apnea and wake have one for each sample at 200 Hz, and drowsiness one every 30 s.
        Stage has a row every 30 s, with the columns W, N1, N2, N3 and R.
        """
        output = output or next(iter(self.outputs))
        if output not in self.outputs:
            raise self._lacks(output)
        return self.outputs[output].probability()

    def _lacks(self, output: str) -> DataError:
        return DataError(self.name, f"the model predicts {', '.join(self.outputs)}, not {output}.")

    @property
    def hypnogram(self) -> list[str]:
        """The stage every 30 s, or ``unscored``: the one that was given, or the likeliest."""
        return self.stage_names

    @property
    def stage_codes(self) -> np.ndarray:
        """The stage every 30 s as 0 to 4 for W, N1, N2, N3 and R, and -1 where unscored."""
        if self.context.stages is not None:
            return self.context.stages.majority(*epochs(self.duration), len(self.NAMES))
        if self.staging is None:
            raise self._lacks("stage")
        return self.staging.stage_codes()

    def stage_track(self) -> Track | None:
        """The stages as runs of time, if there are any."""
        return self.sleep.track if self.sleep and self.sleep.has_stages else None

    @functools.cached_property
    def sleep(self) -> Sleep | None:
        """When the person slept: by a given hypnogram, a model's stages, or else a model's wake.

        A model's wake is poor without the channels that it was trained on, and then does not count.
        """
        stages, lights = self.context.stages, self.context.lights
        if stages is not None:
            return Sleep(stages.only(0, self.duration, self.gaps), True, lights, None)
        wakes = [o for o in self.outputs.values() if o.target.is_wake and o.had_all_channels]
        output = self.staging or next(iter(wakes), None)
        if output is None:
            return None
        return Sleep(output.stage_track(), output is self.staging, lights, output)

    @functools.cached_property
    def events(self) -> list[Detection]:
        """Where a probability reaches its threshold. Those in wake are among them."""
        stages = self.sleep.track if self.sleep else None
        events = []
        for output in self.outputs.values():
            events += output.only_where_meant(self.stage_track()).detect(stages)
        events.sort(key=lambda event: (event.onset, event.duration, event.kind))
        if self.sleep is None:
            return events
        names = (*self.NAMES, "unscored") if self.sleep.has_stages else ("W", "sleep", "unscored")
        codes = stages_of([event.span for event in events], self.sleep.track)
        return [event.in_stage(names[code]) for event, code in zip(events, codes, strict=True)]

    @property
    def in_wake(self) -> list[bool | None]:
        """For each event, whether it lies outside sleep; None if sleep is not known."""
        if self.sleep is None:
            return [None] * len(self.events)
        return in_wake([event.span for event in self.events], self.sleep.in_bed).tolist()

    def event_table(self) -> dict[str, list[Any]]:
        """The columns ``onset``, ``duration``, ``kind``, ``probability`` and ``in_wake``.

        If sleep is known, ``stage`` follows them.
        """
        columns = ("onset", "duration", "kind", "probability")
        table = {name: [getattr(event, name) for event in self.events] for name in columns}
        table["in_wake"] = self.in_wake
        if self.sleep is not None:
            table["stage"] = [event.stage for event in self.events]
        return table

    @property
    def doubts(self) -> list[str]:
        """What a user must know before trusting this night's results."""
        doubts = [*self.context.warnings, *self.context.left_out]
        doubts += [doubt for output in self.outputs.values() for doubt in output.warnings()]
        return list(dict.fromkeys(doubts))

    @property
    def remarks(self) -> list[str]:
        """What each output is for, if a reader could take it for more. These are no warnings."""
        remarks = []
        for output in self.outputs.values():
            if output.target.purpose:
                counted = "counts only the time in W and N1"
                if self.stage_track() is None:
                    counted = "includes any deeper sleep, because no stages are known"
                remarks.append(f"{output.target.purpose} Its total {counted}.")
        return remarks

    @property
    def statistics(self) -> dict[str, float]:
        """The statistics that the model's outputs and channels allow. NaN is undefined.

        Where sleep is known, an index is for each hour of sleep. Otherwise it is for each hour that
        has a valid signal, under a name that ends in ``_per_recorded_hour``.
        """
        return dict(self._statistics)

    @functools.cached_property
    def _statistics(self) -> dict[str, float]:
        """`night_statistics`, and what only a model has: intervals, and its SpO2's statistics."""
        spans = {name: [e.span for e in self.events if e.kind == name] for name in self.outputs}
        outputs = [o for o in self.outputs.values() if o.target.event_rule is not None]
        counted = [output for output in outputs if not output.target.duration_statistic]
        events = {output.name: _event_list(output, spans[output.name]) for output in counted}
        statistics = _shared_statistics(events, self.sleep, self.duration)
        statistics["recording_min"] = self.duration / 60
        statistics["valid_min"] = (self.duration - total_seconds(self.unscored)) / 60
        for output in outputs:
            if name := output.target.duration_statistic:
                statistics[name] = total_seconds(spans[output.name]) / 60
        saturation = self.context.saturation
        for output in counted:
            statistics |= _index_with_interval(output, statistics, self.sleep)
            if output.estimate.uses_dips:
                statistics |= _by_4_percent(output, self.sleep)
            if output.target.is_respiratory and saturation is not None:
                statistics |= _oximetry(output, spans[output.name], self.sleep, saturation)
        statistics |= respiratory_disturbance(outputs, statistics)
        return {name: statistics[name] for name in titles(self.outputs) if name in statistics}

    @property
    def apnea_index(self) -> float:
        """The AHI if the time asleep is known, and else the REI.

        The AHI counts the apneas and hypopneas in sleep, for each hour of sleep, and is also in
        `statistics` as ``apnea_index``. The respiratory event index (REI) counts all of them for
        each hour of valid signal, and is there as ``apneas_per_recorded_hour``.

        It is NaN if the model does not detect them, or if the night has too little signal.
        """
        if self.respiratory is None:
            return np.nan
        return self._statistics[index_key(self.respiratory.name, self._statistics)]

    @property
    def severity(self) -> str | None:
        """Normal, or from an `apnea_index` of 5, 15 and 30 mild, moderate and severe."""
        return severity(self.apnea_index)

    @property
    def severity_doubt(self) -> str | None:
        """Why `severity` should not be relied on for this night, or None.

        Either the index and the ODI disagree badly, or the interval spans three classes or more.
        """
        if self.respiratory is None or self.severity is None:
            return None
        keys = (f"{self.respiratory.name}_index_low", f"{self.respiratory.name}_index_high", "odi3")
        low, high, odi3 = (self._statistics.get(key, np.nan) for key in keys)
        return severity_doubt(self.apnea_index, (low, high), odi3)


def joined_origin(origins: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """One account of the training of several models."""
    joined = dict(origins[0])
    for key in ("experiment", "data"):
        values = list(dict.fromkeys(origin[key] for origin in origins))
        joined[key] = values[0] if len(values) == 1 else " + ".join(map(str, values))
    joined["simulated"] = any(origin["simulated"] for origin in origins)
    return joined


def _common_to_all(span_lists: Sequence[Spans], duration: float) -> list[tuple[float, float]]:
    """The stretches that every one of the lists covers."""
    common = Track.paint((start, end, 0) for start, end in span_lists[0])
    for spans in span_lists[1:]:
        others = Track.paint([(0, duration, 0), *((start, end, 1) for start, end in spans)])
        common = common.only(0, duration, [(start, end) for start, end, _ in others.spans(0)])
    return [(start, end) for start, end, _ in common.spans(0)]
