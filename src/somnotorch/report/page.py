"""One night as a self-contained HTML page."""

import base64
import html
import itertools
import json
import math
from collections.abc import Iterable, Mapping
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

import somnotorch
from somnotorch.evaluation.sleep_statistics import event_statistics, sleep_statistics, titles
from somnotorch.inference.exports import describe_attributions
from somnotorch.inference.output import Output
from somnotorch.inference.prediction import Prediction
from somnotorch.recording.channel import Channel
from somnotorch.recording.quality import signal_quality
from somnotorch.recording.scoring import STAGES, Scoring
from somnotorch.recording.track import Track, total_seconds
from somnotorch.report.markup import table
from somnotorch.report.style import STAGE_COLOURS
from somnotorch.runtime.files import write_text

_SIGNAL_BYTES = 6_000_000  # before base64, which keeps the page under 10 MB
_EVENT_BYTES, _TRACE_BYTES = 150, 50  # of JSON, beside the samples
_AROUND, _LONGEST = 15, 90  # seconds shown on each side of an event, and in all
_RATES = {"effort": 10, "airflow": 10, "spo2": 2, "pulse": 2, "pressure": 25}
_FAST_RATE, _POINTS = 100, 4000
_TRENDS = {"spo2": "SpO2 (%)", "pulse": "Pulse (bpm)"}


def write_report(
    path: Path,
    prediction: Prediction,
    channels: list[Channel],
    scoring: Scoring | None,
    notes: list[str],
) -> None:
    """`channels` are those that the model read, and `notes` what was warned of."""
    truths = _truths(prediction, scoring)
    data = _data(prediction, channels, scoring, truths)
    quality = [
        (c.label, prediction.channels[c.label], *(f"{100 * v:.1f}" for v in shares.values()))
        for c, shares in zip(channels, map(signal_quality, channels), strict=True)
    ]
    is_simulated = any(output.model["simulated"] for output in prediction.outputs.values())
    assets = files("somnotorch.report")
    page = Template(assets.joinpath("night.html").read_text("utf-8")).substitute(
        title=html.escape(prediction.name),
        simulated="" if is_simulated else "hidden",
        headline=_banners(prediction) + _apnea_index(prediction),
        statistics=_statistics(prediction, scoring, truths),
        facts=table((), _facts(prediction, scoring)),
        quality=table(("Channel", "In the file", "Missing %", "Flat %", "Clipped %"), quality),
        notes="".join(f"<li>{html.escape(note)}</li>" for note in notes),
        data=json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
        script=assets.joinpath("night.js").read_text("utf-8"),
    )
    write_text(path, page)


def _banners(prediction: Prediction) -> str:
    """Whatever is in doubt."""
    sentences = [doubt[0].upper() + doubt[1:] for doubt in prediction.doubts]
    return "".join(f'<p class="banner">{html.escape(sentence)}</p>' for sentence in sentences)


def _apnea_index(prediction: Prediction) -> str:
    """The apnea index in words, with what it is and is not."""
    if prediction.respiratory is None:
        return ""
    key, statistics = f"{prediction.respiratory.name}_index", prediction.statistics
    is_per_sleep = key in statistics
    text = ""
    if math.isfinite(prediction.apnea_index):
        hour = "an hour of sleep" if is_per_sleep else "a recorded hour"
        text = f"<strong>{prediction.apnea_index:.1f} apneas and hypopneas {hour}</strong>"
        if f"{key}_low" in statistics:
            low, high = statistics[f"{key}_low"], statistics[f"{key}_high"]
            text += f" (95% interval {low:.1f} to {high:.1f})"
        severity = f"Severity class: <strong>{prediction.severity}</strong>"
        text = f'<p class="index">{text}. {severity}.</p>'
    if not is_per_sleep:
        text += (
            "<p>An index per recorded hour is not an AHI. The model does not know when the person "
            "slept, so it counts over all time with a valid signal, and time awake lowers it. The "
            "classes start at 5 (mild), 15 (moderate) and 30 (severe).</p>"
        )
    return text


def _truths(prediction: Prediction, scoring: Scoring | None) -> dict[str, Track]:
    """The reference's labels for each of the model's kinds of event, by the model's definition."""
    if scoring is None:
        return {}
    targets = [output.target for output in prediction.outputs.values()]
    tracks = {t.output: t.derive(scoring, prediction.duration) for t in targets if t.is_binary}
    return {output: track for output, track in tracks.items() if track.is_scored}


def _data(
    prediction: Prediction,
    channels: list[Channel],
    scoring: Scoring | None,
    truths: dict[str, Track],
) -> dict[str, Any]:
    """What ``night.js`` draws."""
    events = [
        event._asdict() | {"drivers": describe_attributions(event)} for event in prediction.events
    ]
    for event, awake in zip(events, prediction.in_wake, strict=True):
        event["inWake"] = bool(awake)  # training leaves wake out, so models may fire there
    marked = {output: [span[:2] for span in track.spans(1)] for output, track in truths.items()}
    return {
        "duration": prediction.duration,
        "gaps": prediction.unscored,
        "trends": [_trend(c, prediction.duration) for c in channels if c.kind in _TRENDS],
        "stageNames": STAGES,
        "stageColours": STAGE_COLOURS,
        "stages": _rounded(prediction.staging.probability()) if prediction.staging else None,
        "referenceStages": scoring.stages.spans() if scoring and scoring.stages.is_scored else None,
        "curves": [
            {
                "name": name,
                "values": _peaks(output, prediction.duration),
                "threshold": output.estimate.main_calibration.threshold,
                "reference": marked.get(name),
            }
            for name, output in prediction.outputs.items()
            if output.target.is_binary
        ],
        "events": events,
        "signals": _signals(channels, events, prediction.duration),
    }


def _trend(channel: Channel, duration: float) -> dict[str, Any]:
    """A slow channel over the whole night, as each stretch's extremes."""
    rate = min(channel.rate, _POINTS / duration)
    return {"name": _TRENDS[channel.kind], "trace": _trace(channel, 0, math.ceil(duration), rate)}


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
        ("Trained on", f"{data}, protocol {model['protocol']}"),
    ]
    facts += [(f"Target: {o.name}", f"{o.target.name}: {o.target.meaning}") for o in outputs]
    if "resolution" in model:
        caveat = "So a mark shows where an event is, not how long it lasts."
        facts.append(("Training labels", f"{model['resolution']}. {caveat}"))
    return facts


def _statistics(prediction: Prediction, scoring: Scoring | None, truths: dict[str, Track]) -> str:
    columns = {"Model": prediction.statistics}
    if scoring is not None and (reference := _reference_statistics(prediction, scoring, truths)):
        columns["Reference"] = reference
    rows = [
        (title, *(_cell(column.get(name, math.nan)) for column in columns.values()))
        for name, title in titles(prediction.outputs).items()
        if any(name in column for column in columns.values())
    ]
    return table(("", *columns), rows)


def _reference_statistics(
    prediction: Prediction, scoring: Scoring, truths: dict[str, Track]
) -> dict[str, float]:
    statistics = {}
    if scoring.stages.is_scored:
        statistics = sleep_statistics(scoring.stages, prediction.duration)
    if scoring.resolution and not scoring.resolution.counts:
        return statistics  # its labels mark stretches of time, which are no events
    for name, truth in truths.items():
        target = prediction.outputs[name].target
        if target.is_event:
            spans = target.events(scoring, truth)
            statistics |= event_statistics(name, spans, scoring.stages, prediction.duration)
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


def _signals(
    channels: list[Channel], events: list[dict[str, Any]], duration: float
) -> list[dict[str, Any]]:
    """Add each event's excerpt to it, at a byte a sample, and return the channels' names and units.

    To keep the report under 10 MB, excerpts are downsampled when there are many events. If a
    quarter of the rate is still too much, only the likeliest events get one.
    """
    is_slow = all(channel.kind in _TRENDS for channel in channels)
    spans = [_excerpt(event, duration, zoom=5 if is_slow else 1) for event in events]
    overhead = _TRACE_BYTES * len(channels)
    room: float = max(0, _SIGNAL_BYTES - _EVENT_BYTES * len(events))
    rates = [min(channel.rate, _RATES.get(channel.kind, _FAST_RATE)) for channel in channels]
    wanted = total_seconds(spans) * sum(rates) + overhead * len(events)
    max_rate = _FAST_RATE * float(np.clip(0.8 * room / max(wanted, 1), 0.25, 1))
    rates = [min(rate, max_rate) for rate in rates]
    for index in np.argsort([-event["probability"] for event in events], kind="stable"):
        start, end = spans[index]
        room -= (end - start) * sum(rates) + overhead
        if room < 0:
            break
        traces = [_trace(c, start, end, rate) for c, rate in zip(channels, rates, strict=True)]
        events[index] |= {"start": start, "end": end, "traces": traces}
    return [{"name": c.label, "unit": c.unit.replace("uV", "µV")} for c in channels]


def _excerpt(event: dict[str, Any], duration: float, zoom: int) -> tuple[int, int]:
    """The seconds that are shown of an event. Slow channels need `zoom` times as many."""
    start = max(0, math.floor(event["onset"] - zoom * _AROUND))
    end = min(event["onset"] + event["duration"] + zoom * _AROUND, start + zoom * _LONGEST)
    return start, math.ceil(min(end, duration))


def _trace(channel: Channel, start: int, end: int, rate: float) -> list[Any]:
    """The lowest and the highest value, and pairs of each stretch's extremes; 255 is missing."""
    values = channel.read(round(start * channel.rate), round(end * channel.rate))
    if np.isnan(values).all():
        return [0, 0, ""]
    stretches = max(1, int((end - start) * rate / 2))
    edges = np.linspace(0, len(values), stretches, endpoint=False).astype(int)
    extremes = np.column_stack([np.fmin.reduceat(values, edges), np.fmax.reduceat(values, edges)])
    is_falling = np.diff(extremes.sum(axis=1), append=np.nan) < 0
    points = np.where(is_falling[:, None], extremes[:, ::-1], extremes).ravel()
    low, high = float(np.nanmin(points)), float(np.nanmax(points))
    scaled = (points - low) / ((high - low) or 1) * 254
    codes = np.nan_to_num(scaled, nan=255).round().astype(np.uint8)
    return [float(f"{low:.3g}"), float(f"{high:.3g}"), base64.b64encode(codes.tobytes()).decode()]
