"""One night as a self-contained HTML page."""

import base64
import html
import json
import math
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

import somnotorch
from somnotorch.evaluation.sleep_statistics import event_statistics, sleep_statistics, titles
from somnotorch.files import write_text
from somnotorch.inference.exports import describe_drivers
from somnotorch.inference.prediction import Prediction
from somnotorch.recording.channel import Channel
from somnotorch.recording.quality import signal_quality
from somnotorch.recording.scoring import STAGES, Scoring
from somnotorch.recording.track import Track
from somnotorch.report.markup import table
from somnotorch.report.style import STAGE_COLOURS

_SIGNAL_BYTES = 6_000_000  # before base64, which keeps the page under 10 MB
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
    assets = files("somnotorch.report")
    page = Template(assets.joinpath("night.html").read_text("utf-8")).substitute(
        title=html.escape(prediction.name),
        simulated="" if prediction.model["simulated"] else "hidden",
        headline=_headline(prediction),
        statistics=_statistics(prediction, scoring, truths),
        facts=table((), _facts(prediction, scoring)),
        quality=table(("Channel", "In the file", "Missing %", "Flat %", "Clipped %"), quality),
        notes="".join(f"<li>{html.escape(note)}</li>" for note in notes),
        data=json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
        script=assets.joinpath("night.js").read_text("utf-8"),
    )
    write_text(path, page)


def _headline(prediction: Prediction) -> str:
    """The apnea index in words, with what it is and is not; and whatever is in doubt."""
    statistics, index = prediction.statistics, prediction.apnea_index
    parts = [
        f'<p class="banner">{html.escape(n[0].upper() + n[1:])}</p>' for n in prediction.doubts
    ]
    if "apnea" not in prediction.targets:
        return "".join(parts)
    staged = "apnea_index" in statistics
    if math.isfinite(index):
        low, high = (statistics.get(f"apnea_index_{end}") for end in ("low", "high"))
        interval = "" if low is None else f" (95% interval {low:.1f} to {high:.1f})"
        hour = "an hour of sleep" if staged else "a recorded hour"
        parts.append(
            f'<p class="index"><strong>{index:.1f} apneas and hypopneas {hour}</strong>{interval}. '
            f"Severity class: <strong>{prediction.severity}</strong>.</p>"
        )
    if not staged:
        parts.append(
            "<p>An index per recorded hour is not an AHI. The model does not know when the person "
            "slept, so it counts over all time with a valid signal, and time awake lowers it. The "
            "classes start at 5 (mild), 15 (moderate) and 30 (severe).</p>"
        )
    return "".join(parts)


def _truths(prediction: Prediction, scoring: Scoring | None) -> dict[str, Track]:
    """The reference's labels for each of the model's kinds of event, by the model's definition."""
    if scoring is None:
        return {}
    targets = [prediction.estimates[output].target for output in prediction.targets]
    tracks = {t.output: t.derive(scoring, prediction.duration) for t in targets if t.is_binary}
    return {output: track for output, track in tracks.items() if track.is_scored}


def _data(
    prediction: Prediction,
    channels: list[Channel],
    scoring: Scoring | None,
    truths: dict[str, Track],
) -> dict[str, Any]:
    """What ``night.js`` draws."""
    events = [event._asdict() | {"drivers": describe_drivers(event)} for event in prediction.events]
    for event, awake in zip(events, prediction.in_wake, strict=True):
        event["inWake"] = bool(awake)  # training leaves wake out, so models may fire there
    marked = {output: [span[:2] for span in track.spans(1)] for output, track in truths.items()}
    return {
        "duration": prediction.duration,
        "gaps": prediction.unscored,
        "trends": [_trend(c, prediction.duration) for c in channels if c.kind in _TRENDS],
        "stageNames": STAGES,
        "stageColours": STAGE_COLOURS,
        "stages": _rounded(prediction.probability("stage"))
        if "stage" in prediction.targets
        else None,
        "referenceStages": scoring.stages.spans() if scoring and scoring.stages.is_scored else None,
        "curves": [
            {
                "name": output,
                "values": _peaks(prediction, output),
                "threshold": prediction.estimates[output].main_calibration.threshold,
                "reference": marked.get(output),
            }
            for output in prediction.targets
            if output != "stage"
        ],
        "events": events,
        "signals": _signals(channels, events, prediction.duration),
    }


def _trend(channel: Channel, duration: float) -> dict[str, Any]:
    """A slow channel over the whole night, as each stretch's extremes."""
    rate = min(channel.rate, _POINTS / duration)
    return {"name": _TRENDS[channel.kind], "trace": _trace(channel, 0, math.ceil(duration), rate)}


def _facts(prediction: Prediction, scoring: Scoring | None) -> list[tuple[str, str]]:
    model = prediction.model
    ensemble = f", an ensemble of {model['members']}" if model["members"] > 1 else ""
    data = f"simulated nights (data={model['data']})" if model["simulated"] else model["data"]
    targets = [prediction.estimates[output].target for output in prediction.targets]
    coarse = f"{model.get('resolution')}. So a mark shows where an event is, not how long it lasts."
    return [
        ("Model", f"{model['experiment']}{ensemble}, somnotorch {somnotorch.__version__}"),
        ("Trained on", f"{data}, protocol {model['protocol']}"),
        *((f"Target: {t.output}", f"{t.name}: {t.meaning}") for t in targets),
        *[("Training labels", coarse)] * ("resolution" in model),
        *([("Reference", f"the scoring in {Path(scoring.source).name}")] if scoring else []),
    ]


def _statistics(prediction: Prediction, scoring: Scoring | None, truths: dict[str, Any]) -> str:
    columns = {"Model": prediction.statistics}
    if scoring is not None:
        reference = (
            sleep_statistics(scoring.stages, prediction.duration)
            if scoring.stages.is_scored
            else {}
        )
        for kind in truths.keys() - {"drowsiness"}:
            if scoring.resolution and not scoring.resolution.counts:
                continue  # it marks steps of time, which are no events
            target = prediction.estimates[kind].target
            spans = target.events(scoring, truths[kind])
            reference |= event_statistics(kind, spans, scoring.stages, prediction.duration)
        columns |= {"Reference": reference} if reference else {}

    def cell(value: float) -> str:
        return (
            "–" if math.isnan(value) else str(value) if isinstance(value, int) else f"{value:.1f}"
        )

    rows = [
        (title, *(cell(column.get(name, math.nan)) for column in columns.values()))
        for name, title in titles(prediction.targets).items()
        if any(name in column for column in columns.values())
    ]
    return table(("", *columns), rows)


def _rounded(values: np.ndarray) -> list[Any]:
    return np.nan_to_num(values, nan=-1).round(3).tolist()


def _peaks(prediction: Prediction, output: str) -> list[float]:
    """The highest probability in each of equal stretches: a mean would hide short events."""
    curve, count = prediction.curves[output], min(_POINTS, math.ceil(prediction.duration))
    values, times = (
        np.nan_to_num(curve.values[:, 1], nan=-1),
        np.arange(count) * prediction.duration / count,
    )
    firsts = (np.searchsorted(curve.edges, times, side="right") - 1).clip(0, len(values) - 1)
    return _rounded(np.maximum.reduceat(values, firsts))


def _signals(
    channels: list[Channel], events: list[dict[str, Any]], duration: float
) -> list[dict[str, Any]]:
    """Add each event's excerpt to it, at a byte a sample, and return the channels' names and units.

    Excerpts get coarser as events get more. Beyond a quarter of the rate, the likeliest go first.
    """
    slow = 5 if all(channel.kind in _TRENDS for channel in channels) else 1  # these take minutes
    around, longest = slow * _AROUND, slow * _LONGEST
    spans = [
        (
            start := max(0, math.floor(e["onset"] - around)),
            math.ceil(min(e["onset"] + e["duration"] + around, start + longest, duration)),
        )
        for e in events
    ]
    rates = [min(channel.rate, _RATES.get(channel.kind, _FAST_RATE)) for channel in channels]
    room = max(0, _SIGNAL_BYTES - 150 * len(events))
    wanted = sum(end - start for start, end in spans) * sum(rates) + 50 * len(channels) * len(
        events
    )
    fast = _FAST_RATE * float(np.clip(0.8 * room / max(wanted, 1), 0.25, 1))
    rates = [min(rate, fast) for rate in rates]
    for index in np.argsort([-event["probability"] for event in events], kind="stable"):
        start, end = spans[index]
        if (room := room - (end - start) * sum(rates) - 50 * len(channels)) < 0:
            break
        traces = [
            _trace(channel, start, end, rate) for channel, rate in zip(channels, rates, strict=True)
        ]
        events[index] |= {"start": start, "end": end, "traces": traces}
    return [
        {"name": channel.label, "unit": channel.unit.replace("uV", "µV")} for channel in channels
    ]


def _trace(channel: Channel, start: int, end: int, rate: float) -> list[Any]:
    """The lowest and the highest value, and pairs of each stretch's extremes; 255 is missing."""
    values = channel.read(round(start * channel.rate), round(end * channel.rate))
    if np.isnan(values).all():
        return [0, 0, ""]
    edges = np.linspace(
        0, len(values), max(1, int((end - start) * rate / 2)), endpoint=False
    ).astype(int)
    lows, highs = np.fmin.reduceat(values, edges), np.fmax.reduceat(values, edges)
    falling = (np.diff(lows + highs, append=np.nan) < 0)[:, None]
    pairs = np.where(
        falling, np.column_stack([highs, lows]), np.column_stack([lows, highs])
    ).ravel()
    low, high = float(np.nanmin(pairs)), float(np.nanmax(pairs))
    codes = (
        np.nan_to_num((pairs - low) / ((high - low) or 1) * 254, nan=255).round().astype(np.uint8)
    )
    return [float(f"{low:.3g}"), float(f"{high:.3g}"), base64.b64encode(codes.tobytes()).decode()]
