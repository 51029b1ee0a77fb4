"""A night's report: one self-contained HTML page."""

import html
import itertools
import json
import math
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any, NamedTuple

import numpy as np

import somnotorch
from somnotorch.errors import InputWarning
from somnotorch.inference.agreement import Comparison, compared
from somnotorch.inference.exports import describe_attributions, describe_overrides, time_of_day
from somnotorch.inference.prediction import Prediction
from somnotorch.postprocessing.output import Output
from somnotorch.recording.channel import Channel
from somnotorch.recording.channel_names import load_spellings
from somnotorch.recording.quality import signal_quality
from somnotorch.recording.reference import reference_labels
from somnotorch.recording.scoring import Scoring
from somnotorch.recording.stages import FIVE_STAGES, SLEEP_CLASSES
from somnotorch.recording.statistics import titles_of
from somnotorch.recording.titles import titles
from somnotorch.recording.track import Track
from somnotorch.report.agreement import agreement_tables, statistics_table
from somnotorch.report.figures import STAGE_COLOURS
from somnotorch.report.html import table
from somnotorch.report.signals import TRENDS, add_excerpts, spectrogram, trace
from somnotorch.runtime.files import write_text
from somnotorch.runtime.parallel import map_on_cores

_POINTS = 4000  # of a curve over the whole night

_PER_HOUR, _PER_RECORDED_HOUR = "/h", "/h recorded"


def write_report(
    path: Path,
    prediction: Prediction,
    channels: list[Channel],
    scoring: Scoring | None,
    notes: list[str],
    eeg: Channel | None = None,
) -> None:
    """`channels` are those that the models read, and `notes` what was warned of."""
    labels = _reference_tracks(prediction, scoring)
    read = _without_repeats(channels, prediction)
    data = _data(prediction, read, scoring, labels)
    data["spectrogram"] = eeg and spectrogram(eeg)
    quality = [
        (c.label, prediction.channels[c.label], *(f"{100 * v:.1f}" for v in shares.values()))
        for c, shares in zip(read, map_on_cores(signal_quality, read), strict=True)
    ]
    comparison = _compared(prediction, scoring)
    said = prediction.doubts
    notes = [note for note in notes if note not in said and f"the file {note}" not in said]
    is_simulated = any(output.model["simulated"] for output in prediction.outputs.values())
    assets = files("somnotorch.report")
    page = Template(assets.joinpath("night.html").read_text("utf-8")).substitute(
        title=html.escape(prediction.name),
        simulated="" if is_simulated else "hidden",
        headline=summary(prediction),
        statistics=_statistics(prediction, comparison),
        agreement=_agreement(comparison),
        facts=table((), _description(prediction, scoring)),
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
        is_its_name = bool(load_spellings().find(channel.label, [origin]))
        if origin not in shown or is_its_name:
            shown[origin] = channel
    return list(shown.values())


def _label(output: Output) -> str:
    """What the page calls an output's events."""
    return "RERA" if output.target.is_rera else output.name


def _reference_tracks(prediction: Prediction, scoring: Scoring | None) -> dict[str, Track]:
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
    labels: dict[str, Track],
) -> dict[str, Any]:
    """What ``night.js`` draws."""
    events = [
        event._asdict() | {"drivers": describe_attributions(event), "stage": event.stage}
        for event in prediction.events
    ]
    for event, awake in zip(events, prediction.in_wake, strict=True):
        event["inWake"] = bool(awake)  # training leaves wake out, so models may fire there
    reference, sleep = scoring.stages if scoring else prediction.context.stages, prediction.sleep
    classes = prediction.staging.target.stage_classes if prediction.staging else FIVE_STAGES
    marked = {output: [span[:2] for span in track.spans(1)] for output, track in labels.items()}
    return {
        "duration": prediction.duration,
        "clock": prediction.context.clock,
        "lights": prediction.context.lights,
        "gaps": prediction.unscored,
        "trends": [_trend(c, prediction.duration) for c in channels if c.kind in TRENDS],
        "stageNames": classes.names,
        "stageColours": [STAGE_COLOURS[stage] for stage in classes.first_stages],
        "stageOrder": classes.top_down,
        "stages": _rounded(prediction.staging.probability()) if prediction.staging else None,
        "referenceStages": (
            classes.track(reference).spans() if reference and reference.is_scored else None
        ),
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


def _description(prediction: Prediction, scoring: Scoring | None) -> list[tuple[str, str]]:
    """Each model, with the outputs that it gave."""
    described = []
    for model, outputs in itertools.groupby(prediction.outputs.values(), lambda o: o.model):
        described += _model_rows(model, outputs)
    if prediction.overrides:
        described.append(("Changed settings", describe_overrides(prediction.overrides)))
    if scoring:
        described.append(("Reference", f"the scoring in {Path(scoring.source).name}"))
    return described


def _model_rows(model: Mapping[str, Any], outputs: Iterable[Output]) -> list[tuple[str, str]]:
    ensemble = f", an ensemble of {model['members']}" if model["members"] > 1 else ""
    data = f"simulated nights (data={model['data']})" if model["simulated"] else model["data"]
    described = [
        ("Model", f"{model['experiment']}{ensemble}, somnotorch {somnotorch.__version__}"),
        ("Trained on", f"{data}; protocol: {model['protocol']}"),
    ]
    for output in outputs:
        target = output.target
        definition = "" if target.name == output.name else f" (target {target.name})"
        described.append((f"Gives: {_label(output)}", f"{target.meaning}{definition}"))
        if "resolution" in model and target.is_event and not output.estimate.uses_dips:
            message = "So a mark shows where an event is, not how long it lasts."
            described.append(("Training labels", f"{model['resolution']}. {message}"))
    if "parent" in model:
        described.append(
            ("Starts from", f"{model['parent']}, which learnt from {model['parent_data']}")
        )
    return described


def _compared(prediction: Prediction, scoring: Scoring | None) -> Comparison | None:
    if scoring is None:
        return None
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # reading gave them
        return compared(scoring, prediction)


def _agreement(comparison: Comparison | None) -> str:
    tables = agreement_tables(comparison.metrics, "model") if comparison else ""
    return tables and f"<h2>Agreement with the reference</h2>{tables}"


def _statistics(prediction: Prediction, comparison: Comparison | None) -> str:
    if comparison is None:
        named = titles_of(prediction.night)
        return table(*statistics_table(prediction.statistics, named, {"Model": ""}))
    columns = {"Model": "", "Reference": "_reference"}
    doubts = [doubt for doubt in comparison.doubts if doubt not in prediction.doubts]
    both = statistics_table(comparison.metrics, comparison.titles, columns)
    return table(*both) + "".join(map(_note, doubts))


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


class Number(NamedTuple):
    """One of a prediction's statistics, by its `key`, under the name that a lab knows."""

    key: str
    title: str
    unit: str


class Panel(NamedTuple):
    """Some `numbers`, and the `outputs` that they are made from."""

    title: str
    numbers: Sequence[Number]
    outputs: Sequence[Output]


_SLEEP = (
    Number("total_sleep_min", "Total sleep time (TST)", "min"),
    Number("time_in_bed_min", "Time in bed", "min"),
    Number("efficiency_percent", "Sleep efficiency", "%"),
    Number("waso_min", "WASO", "min"),
    Number("sleep_latency_min", "Sleep latency", "min"),
    Number("rem_latency_min", "REM latency", "min"),
    *(Number(f"{stage}_percent", f"Stage {stage}", "% of TST") for stage in SLEEP_CLASSES),
)
_APNEAS = (
    Number("apnea_index", "AHI", _PER_HOUR),
    Number("apneas_per_recorded_hour", "REI", _PER_RECORDED_HOUR),
    Number("apnea_index_4pct", "AHI (4% criterion)", _PER_HOUR),
    Number("apneas_per_recorded_hour_4pct", "REI (4% criterion)", _PER_RECORDED_HOUR),
    Number("apnea_index_rem", "AHI in REM", _PER_HOUR),
    Number("apnea_index_nrem", "AHI in NREM", _PER_HOUR),
    Number("rdi", "RDI", _PER_HOUR),
)


def summary(prediction: Prediction) -> str:
    """Each doubt is numbered. It is written out in the first panel whose numbers it affects."""
    numbered: dict[str, int] = {}
    panels = [_panel(panel, prediction, numbered) for panel in _panels(prediction)]
    general = [_note(doubt) for doubt in prediction.doubts if doubt not in numbered]
    remarks = [f'<p class="banner">{html.escape(remark)}</p>' for remark in prediction.remarks]
    if prediction.overrides:
        changed = html.escape(describe_overrides(prediction.overrides))
        remarks.append(f'<p class="quiet">Scored with changed settings: {changed}</p>')
    return "".join([*general, *remarks, _apnea_index(prediction), *panels, _basis(prediction)])


def _panels(prediction: Prediction) -> Iterator[Panel]:
    sleep = prediction.sleep
    by_sleep = [sleep.output] if sleep and sleep.output else []
    outputs = prediction.outputs.values()
    yield Panel("Sleep", _SLEEP, by_sleep)

    breathing = [o for o in outputs if o.target.is_respiratory or o.target.is_rera]
    numbers = list(_APNEAS)
    if criterion := _criterion(prediction):
        numbers[:2] = [one._replace(title=f"{one.title} ({criterion})") for one in numbers[:2]]
    if criterion == "4% criterion":
        del numbers[2:4]  # which would repeat them
    for output in breathing:
        if output.target.is_rera:
            numbers += _indices(output, "RERA index")
    yield Panel("Breathing", numbers, [*by_sleep, *breathing])

    for output in outputs:
        if output not in breathing:
            yield from _output_panel(output, by_sleep)

    per_hour = _PER_HOUR if sleep else _PER_RECORDED_HOUR
    oximetry = (
        Number("odi3", "ODI 3%", per_hour),
        Number("odi4", "ODI 4%", per_hour),
        Number("t90_percent", "T90", "% of TST" if sleep else "%"),
        Number("lowest_spo2", "Lowest SpO2", "%"),
        Number("hypoxic_burden", "Hypoxic burden", "%·min/h"),
    )
    yield Panel("Oxygen", oximetry, [*by_sleep, *(o for o in outputs if o.target.is_respiratory)])


def _output_panel(output: Output, by_sleep: Sequence[Output]) -> Iterator[Panel]:
    """That of a state's total minutes or of an index, if the output has either."""
    name = output.name[0].upper() + output.name[1:]
    if key := output.target.duration_statistic:
        total = Number(key, titles()[key].removesuffix(" (min)"), "min")
        yield Panel(name, [total], [*by_sleep, output])
    elif output.target.is_event:
        yield Panel(f"{name}s", _indices(output, f"{name} index"), [*by_sleep, output])


def _criterion(prediction: Prediction) -> str | None:
    """The one by which the apneas were counted, if they are made of desaturations."""
    if prediction.respiratory is None or not prediction.respiratory.estimate.uses_dips:
        return None
    return f"{prediction.respiratory.estimate.counted_criterion}% criterion"


def _indices(output: Output, title: str) -> list[Number]:
    """A night has one of the two."""
    return [
        Number(f"{output.name}_index", title, _PER_HOUR),
        Number(f"{output.name}s_per_recorded_hour", title, _PER_RECORDED_HOUR),
    ]


def _panel(panel: Panel, prediction: Prediction, numbered: dict[str, int]) -> str:
    statistics = prediction.statistics
    numbers = [number for number in panel.numbers if number.key in statistics]
    if not numbers:
        return ""
    general = [*prediction.context.warnings, *(d for one in panel.outputs for d in one.warnings())]
    specific = prediction.night.statistics.doubts
    notes, tiles = [], ""
    for number in numbers:
        doubts = [*general, *(doubt for doubt, keys in specific.items() if number.key in keys)]
        for doubt in doubts:
            if doubt not in numbered:
                numbered[doubt] = len(numbered) + 1
                notes.append(_note(doubt, f"<sup>{numbered[doubt]}</sup> "))
        marks = ",".join(map(str, sorted({numbered[doubt] for doubt in doubts})))
        tiles += _tile(number, statistics[number.key], marks)
    title = html.escape(panel.title)
    body = f"<dl>{tiles}</dl>{''.join(notes)}"
    return f'<section class="panel"><h2>{title}</h2><div>{body}</div></section>'


def _tile(number: Number, value: float, marks: str) -> str:
    shown = "–" if math.isnan(value) else f"{value:.1f}"
    doubt = f' <sup class="mark">{marks}</sup>' if marks else ""
    title = html.escape(number.title)
    return f"<div><dt>{title}</dt> <dd>{shown} <small>{number.unit}</small>{doubt}</dd></div>"


def _note(doubt: str, mark: str = "") -> str:
    return f'<p class="banner doubt">{mark}{html.escape(doubt[0].upper() + doubt[1:])}</p>'


def _apnea_index(prediction: Prediction) -> str:
    """The apnea index in words."""
    if prediction.respiratory is None or not math.isfinite(prediction.apnea_index):
        return ""
    key, statistics = f"{prediction.respiratory.name}_index", prediction.statistics
    name = "AHI" if key in statistics else "REI"
    text = f"<strong>{name} {prediction.apnea_index:.1f} events/h</strong>"
    if criterion := _criterion(prediction):
        text += f" by the {criterion}"
    if f"{key}_low" in statistics:
        low, high = statistics[f"{key}_low"], statistics[f"{key}_high"]
        text += f" (95% interval {low:.1f} to {high:.1f})"
    doubt = prediction.severity_doubt
    if prediction.shown_severity != prediction.severity:
        return f'<p class="index">{text}. The severity class is uncertain, because {doubt}.</p>'
    text += f". Severity class: <strong>{prediction.severity}</strong>."
    if doubt:
        text += f" {doubt[0].upper()}{doubt[1:]}."
    return f'<p class="index">{text}</p>'


def _basis(prediction: Prediction) -> str:
    """What the numbers count over."""
    sleep = prediction.sleep
    if sleep is None:
        if prediction.respiratory is None:
            return ""
        text = (
            "The respiratory event index (REI) is not an AHI. It is not known when the person "
            "slept, so it counts over all time with a valid signal, and time awake lowers it. The "
            "classes start at 5 (mild), 15 (moderate) and 30 (severe)."
        )
        if any(output.target.is_wake for output in prediction.outputs.values()):
            text += " The model's own wake is not used, because it lacked some of its channels."
    else:
        source = "the reference scoring"
        if sleep.output:
            source = f"the model {sleep.output.model['experiment']}"
        text = f"Every index is in events per hour of sleep, as {source} finds it. "
        text += _bed(prediction)
    return f'<p class="quiet">{html.escape(text)}</p>'


def _bed(prediction: Prediction) -> str:
    lights, clock = prediction.context.lights, prediction.context.clock
    if lights is None:
        return "The whole recording stands for the time in bed."
    if clock is None:
        off, on = (f"{time / 60:.1f} min" for time in lights)
    else:
        off, on = (time_of_day(clock + time) for time in lights)
    return f"The lights went off at {off} and on at {on}."
