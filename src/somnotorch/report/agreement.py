"""The agreement of two accounts as HTML, from what `somnotorch.agreement` gives."""

import html
import math
from collections.abc import Mapping, Sequence
from typing import Any

from somnotorch.inference.agreement import confusion_of, event_kinds
from somnotorch.recording.scoring import STAGES
from somnotorch.recording.statistics import titles
from somnotorch.report.cohort import index_section
from somnotorch.report.html import confusion_table, number, plain_page, table

Metrics = Mapping[str, Any]
Table = tuple[list[str], list[list[str]]]

_OF_EPOCHS = ("epochs", "kappa", "accuracy", "macro_f1")
_OF_EVENTS = ("precision", "recall", "f1", "hits", "extra", "missed")


def _cell(value: Any, digits: int = 3) -> str:
    return str(value) if isinstance(value, int | str) else number(value, digits)


def epoch_table(metrics: Metrics) -> Table:
    if "kappa" not in metrics:
        return list(_OF_EPOCHS), []
    return list(_OF_EPOCHS), [[_cell(metrics[key]) for key in _OF_EPOCHS]]


def event_table(metrics: Metrics) -> Table:
    rows = [
        [kind, *(_cell(metrics[f"{kind}_event_{name}"]) for name in _OF_EVENTS)]
        for kind in event_kinds(metrics)
    ]
    return ["events", *_OF_EVENTS], rows


def statistics_table(metrics: Metrics) -> Table:
    rows = [
        [title, *(_cell(metrics.get(key, math.nan), 1) for key in (f"{name}_reference", name))]
        for name, title in titles(event_kinds(metrics)).items()
        if name in metrics or f"{name}_reference" in metrics
    ]
    return ["statistic", "reference", "other"], rows


def nights_table(nights: Sequence[Metrics]) -> Table:
    columns = ["record", "kappa"]
    for kind in dict.fromkeys(kind for night in nights for kind in event_kinds(night)):
        columns += [f"{kind}_event_f1", f"{kind}_index_reference", f"{kind}_index"]
        nights = [_one_index(night, kind) for night in nights]
    columns = [key for key in columns if any(key in night for night in nights)]
    return columns, [[_cell(night.get(key, math.nan)) for key in columns] for night in nights]


def agreement_tables(metrics: Metrics, other: str = "the other") -> str:
    """By epoch and by event, as far as there are any."""
    body = ""
    if "kappa" in metrics:
        body += table(*epoch_table(metrics))
        body += confusion_table(confusion_of(metrics), STAGES, "Reference", other)
    return body + (table(*event_table(metrics)) if event_kinds(metrics) else "")


def agreement_page(names: Sequence[str], metrics: Metrics, nights: Sequence[Metrics] = ()) -> str:
    """Of one night, or of several `nights`, whose pooled agreement is then what is `metrics`."""
    body = table((), zip(("Reference", "Other"), names, strict=True)) + agreement_tables(metrics)
    if not nights:
        return plain_page("Agreement", body + table(*statistics_table(metrics)))
    for kind in event_kinds(metrics):
        indices = [_one_index(night, kind) for night in nights]
        body += f"<h2>{html.escape(kind)}</h2>{index_section(kind, indices, 'Reference', 'Other')}"
    return plain_page("Agreement", f"{body}<h2>Each night</h2>{table(*nights_table(nights))}")


def _one_index(night: Metrics, kind: str) -> Metrics:
    """Where a side has no stages, its index per recorded hour stands for that per hour of sleep."""
    stand_ins = {
        f"{kind}_index{side}": night.get(f"{kind}s_per_recorded_hour{side}", math.nan)
        for side in ("", "_reference")
    }
    return {**stand_ins, **night}
