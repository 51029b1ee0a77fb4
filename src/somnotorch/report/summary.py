"""The top of a report: the numbers that a sleep lab expects first, each beside its doubts."""

import html
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from somnotorch.evaluation.sleep_statistics import titles
from somnotorch.inference.exports import time_of_day
from somnotorch.inference.output import Output
from somnotorch.inference.prediction import Prediction
from somnotorch.recording.scoring import STAGES

_PER_HOUR, _PER_RECORDED_HOUR = "/h", "/h recorded"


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
    *(Number(f"{stage}_percent", f"Stage {stage}", "% of TST") for stage in STAGES[1:]),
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
    return "".join([*general, *remarks, _apnea_index(prediction), *panels, _basis(prediction)])


def _panels(prediction: Prediction) -> Iterator[Panel]:
    sleep = prediction.sleep
    by_sleep = [sleep.output] if sleep and sleep.output else []
    outputs = prediction.outputs.values()
    yield Panel("Sleep", _SLEEP, by_sleep)

    breathing = [o for o in outputs if o.target.is_respiratory or o.target.is_rera]
    numbers = list(_APNEAS)
    if _has_both_criteria(prediction):
        numbers[:2] = [one._replace(title=f"{one.title} (3% criterion)") for one in numbers[:2]]
    for output in breathing:
        if output.target.is_rera:
            numbers += _indices(output, "RERA index")
    yield Panel("Breathing", numbers, [*by_sleep, *breathing])

    for output in outputs:
        if output not in breathing:
            yield from _own_panel(output, by_sleep)

    per_hour = _PER_HOUR if sleep else _PER_RECORDED_HOUR
    oximetry = (
        Number("odi3", "ODI 3%", per_hour),
        Number("odi4", "ODI 4%", per_hour),
        Number("t90_percent", "T90", "% of TST" if sleep else "%"),
        Number("lowest_spo2", "Lowest SpO2", "%"),
        Number("hypoxic_burden", "Hypoxic burden", "%·min/h"),
    )
    yield Panel("Oxygen", oximetry, [*by_sleep, *(o for o in outputs if o.target.is_respiratory)])


def _own_panel(output: Output, by_sleep: Sequence[Output]) -> Iterator[Panel]:
    """That of a state's total minutes or of an index, if the output has either."""
    name = output.name[0].upper() + output.name[1:]
    if key := output.target.duration_statistic:
        total = Number(key, titles()[key].removesuffix(" (min)"), "min")
        yield Panel(name, [total], [*by_sleep, output])
    elif output.target.is_event:
        yield Panel(f"{name}s", _indices(output, f"{name} index"), [*by_sleep, output])


def _has_both_criteria(prediction: Prediction) -> bool:
    return prediction.respiratory is not None and prediction.respiratory.estimate.uses_dips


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
    doubts = [*prediction.context.doubts, *(d for one in panel.outputs for d in one.doubts())]
    notes = []
    for doubt in doubts:
        if doubt not in numbered:
            numbered[doubt] = len(numbered) + 1
            notes.append(_note(doubt, f"<sup>{numbered[doubt]}</sup> "))
    marks = ",".join(map(str, sorted({numbered[doubt] for doubt in doubts})))
    tiles = "".join(_tile(number, statistics[number.key], marks) for number in numbers)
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
    if _has_both_criteria(prediction):
        text += " by the 3% criterion"
    if f"{key}_low" in statistics:
        low, high = statistics[f"{key}_low"], statistics[f"{key}_high"]
        text += f" (95% interval {low:.1f} to {high:.1f})"
    if doubt := prediction.severity_doubt:
        return f'<p class="index">{text}. The severity class is uncertain, because {doubt}.</p>'
    return f'<p class="index">{text}. Severity class: <strong>{prediction.severity}</strong>.</p>'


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
