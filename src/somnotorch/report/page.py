"""One night as a self-contained HTML page."""

import html
import itertools
import json
import math
import warnings
from collections.abc import Iterable, Mapping
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

import somnotorch
from somnotorch.evaluation.sleep_statistics import event_statistics, sleep_statistics, titles
from somnotorch.inference.agreeing import compared, reference_labels
from somnotorch.inference.exports import describe_attributions
from somnotorch.inference.output import Output
from somnotorch.inference.prediction import Prediction
from somnotorch.plots.agreement import agreement_tables
from somnotorch.plots.markup import table
from somnotorch.plots.style import STAGE_COLOURS
from somnotorch.recording.channel import Channel
from somnotorch.recording.naming import load_spellings
from somnotorch.recording.quality import signal_quality
from somnotorch.recording.scoring import STAGES, Scoring
from somnotorch.recording.track import Track
from somnotorch.report.excerpts import TRENDS, add_excerpts, trace
from somnotorch.report.spectrogram import spectrogram
from somnotorch.report.summary import summary
from somnotorch.runtime.errors import InputWarning
from somnotorch.runtime.files import write_text
from somnotorch.runtime.threads import map_on_cores

_POINTS = 4000  # of a curve over the whole night


def write_report(
    path: Path,
    prediction: Prediction,
    channels: list[Channel],
    scoring: Scoring | None,
    notes: list[str],
    eeg: Channel | None = None,
) -> None:
    """`channels` are those that the models read, and `notes` what was warned of."""
    truths = _truths(prediction, scoring)
    read = _without_repeats(channels, prediction)
    data = _data(prediction, read, scoring, truths)
    data["spectrogram"] = eeg and spectrogram(eeg)
    quality = [
        (c.label, prediction.channels[c.label], *(f"{100 * v:.1f}" for v in shares.values()))
        for c, shares in zip(read, map_on_cores(signal_quality, read), strict=True)
    ]
    said = prediction.doubts
    notes = [note for note in notes if note not in said and f"the file {note}" not in said]
    is_simulated = any(output.model["simulated"] for output in prediction.outputs.values())
    assets = files("somnotorch.report")
    page = Template(assets.joinpath("night.html").read_text("utf-8")).substitute(
        title=html.escape(prediction.name),
        simulated="" if is_simulated else "hidden",
        headline=summary(prediction),
        statistics=_statistics(prediction, scoring, truths),
        agreement=_agreement(prediction, scoring),
        facts=table((), _facts(prediction, scoring)),
        quality=table(("Channel", "In the file", "Missing %", "Flat %", "Clipped %"), quality),
        notes="".join(f"<li>{html.escape(note)}</li>" for note in notes),
        data=json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
        script=assets.joinpath("night.js").read_text("utf-8"),
    )
    write_text(path, page)


def _without_repeats(channels: list[Channel], prediction: Prediction) -> list[Channel]:
    """A signal that fills several places is shown once, under the name that is nearest its own."""
    shown: dict[str, Channel] = {}
    for channel in channels:
        origin = prediction.channels[channel.label]
        is_own_name = bool(load_spellings().find(channel.label, [origin]))
        if origin not in shown or is_own_name:
            shown[origin] = channel
    return list(shown.values())


def _label(output: Output) -> str:
    """What the page calls an output's events."""
    return "RERA" if output.target.is_rera else output.name


def _truths(prediction: Prediction, scoring: Scoring | None) -> dict[str, Track]:
    """The reference's labels for each of the model's kinds of event, by the model's definition."""
    if scoring is None:
        return {}
    targets = [output.target for output in prediction.outputs.values()]
    tracks = {
        t.output: reference_labels(t, scoring, prediction.duration) for t in targets if t.event_rule
    }
    return {output: track for output, track in tracks.items() if track.is_scored}


def _data(
    prediction: Prediction,
    channels: list[Channel],
    scoring: Scoring | None,
    truths: dict[str, Track],
) -> dict[str, Any]:
    """What ``night.js`` draws."""
    events = [
        event._asdict() | {"drivers": describe_attributions(event), "stage": event.stage}
        for event in prediction.events
    ]
    for event, awake in zip(events, prediction.in_wake, strict=True):
        event["inWake"] = bool(awake)  # training leaves wake out, so models may fire there
    reference, sleep = scoring.stages if scoring else prediction.context.stages, prediction.sleep
    marked = {output: [span[:2] for span in track.spans(1)] for output, track in truths.items()}
    return {
        "duration": prediction.duration,
        "clock": prediction.context.clock,
        "lights": prediction.context.lights,
        "gaps": prediction.unscored,
        "trends": [_trend(c, prediction.duration) for c in channels if c.kind in TRENDS],
        "stageNames": STAGES,
        "stageColours": STAGE_COLOURS,
        "stages": _rounded(prediction.staging.probability()) if prediction.staging else None,
        "referenceStages": reference.spans() if reference and reference.is_scored else None,
        "sleep": sleep.track.spans() if sleep and not sleep.has_stages else None,
        "curves": [
            {
                "name": name,
                "label": _label(output),
                "hasEvents": output.target.event_rule is not None,
                "gaps": output.unscored,
                "values": _peaks(output, prediction.duration),
                "threshold": output.estimate.threshold,
                "reference": marked.get(name),
            }
            for name, output in prediction.outputs.items()
            if output.target.is_binary
        ],
        "events": events,
        "signals": add_excerpts(channels, events, prediction.duration),
    }


def _trend(channel: Channel, duration: float) -> dict[str, Any]:
    """A slow channel over the whole night, as each stretch's extremes."""
    channel = channel.at_rate(min(channel.rate, 4), held=True)
    rate = min(channel.rate, _POINTS / duration)
    return {"name": TRENDS[channel.kind], "trace": trace(channel, 0, math.ceil(duration), rate)}


def _facts(prediction: Prediction, scoring: Scoring | None) -> list[tuple[str, str]]:
    """Each model, with the outputs that it gave."""
    facts = []
    for model, outputs in itertools.groupby(prediction.outputs.values(), lambda o: o.model):
        facts += _model_facts(model, outputs)
    if scoring:
        facts.append(("Reference", f"the scoring in {Path(scoring.source).name}"))
    return facts


def _model_facts(model: Mapping[str, Any], outputs: Iterable[Output]) -> list[tuple[str, str]]:
    ensemble = f", an ensemble of {model['members']}" if model["members"] > 1 else ""
    data = f"simulated nights (data={model['data']})" if model["simulated"] else model["data"]
    facts = [
        ("Model", f"{model['experiment']}{ensemble}, somnotorch {somnotorch.__version__}"),
        ("Trained on", f"{data}; protocol: {model['protocol']}"),
    ]
    for output in outputs:
        target = output.target
        definition = "" if target.name == output.name else f" (target {target.name})"
        facts.append((f"Gives: {_label(output)}", f"{target.meaning}{definition}"))
        if "resolution" in model and target.is_event and not output.estimate.uses_dips:
            caveat = "So a mark shows where an event is, not how long it lasts."
            facts.append(("Training labels", f"{model['resolution']}. {caveat}"))
    if "parent" in model:
        facts.append(
            ("Starts from", f"{model['parent']}, which learnt from {model['parent_data']}")
        )
    return facts


def _agreement(prediction: Prediction, scoring: Scoring | None) -> str:
    if scoring is None:
        return ""
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # reading gave them
        tables = agreement_tables(compared(scoring, prediction), "model")
    return tables and f"<h2>Agreement with the reference</h2>{tables}"


def _statistics(prediction: Prediction, scoring: Scoring | None, truths: dict[str, Track]) -> str:
    columns = {"Model": prediction.statistics}
    if scoring is not None and (reference := _reference_statistics(prediction, scoring, truths)):
        columns["Reference"] = reference
    reras = next((name for name, o in prediction.outputs.items() if o.target.is_rera), "rera")
    named = titles(prediction.outputs, reras)
    if reras != "rera":  # the same index is there under the output's own name
        del named["rera_index"]
    rows = [
        (title, *(_cell(column.get(name, math.nan)) for column in columns.values()))
        for name, title in named.items()
        if any(name in column for column in columns.values())
    ]
    return table(("", *columns), rows)


def _reference_statistics(
    prediction: Prediction, scoring: Scoring, truths: dict[str, Track]
) -> dict[str, float]:
    statistics = {}
    lights = prediction.context.lights
    off, on = lights or (0, prediction.duration)
    stages = scoring.stages.only(off, on, prediction.gaps)
    if stages.is_scored:
        statistics = sleep_statistics(stages, prediction.duration, lights)
    if scoring.resolution and not scoring.resolution.counts:
        return statistics  # its labels mark stretches of time, which are no events
    for name, truth in truths.items():
        target = prediction.outputs[name].target
        if target.is_event:
            spans = target.events(scoring, truth)
            statistics |= event_statistics(name, spans, stages, prediction.duration)
    return statistics


def _cell(value: float) -> str:
    if math.isnan(value):
        return "–"
    return str(value) if isinstance(value, int) else f"{value:.1f}"


def _rounded(values: np.ndarray) -> list[Any]:
    return np.nan_to_num(values, nan=-1).round(3).tolist()


def _peaks(output: Output, duration: float) -> list[float]:
    """The highest probability in each of equal stretches: a mean would hide short events."""
    curve = output.curve
    count = min(_POINTS, math.ceil(duration))
    values = np.nan_to_num(curve.values[:, 1], nan=-1)
    times = np.arange(count) * duration / count
    firsts = (np.searchsorted(curve.edges, times, side="right") - 1).clip(0, len(values) - 1)
    return _rounded(np.maximum.reduceat(values, firsts))
