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

Found = Mapping[str, Any]
Table = tuple[list[str], list[list[str]]]

_OF_EPOCHS = ("epochs", "kappa", "accuracy", "macro_f1")
_OF_EVENTS = ("precision", "recall", "f1", "hits", "extra", "missed")


def _cell(value: Any, digits: int = 3) -> str:
    return str(value) if isinstance(value, int | str) else number(value, digits)


def epoch_table(found: Found) -> Table:
    return list(_OF_EPOCHS), [[_cell(found[key]) for key in _OF_EPOCHS]] if "kappa" in found else []


def event_table(found: Found) -> Table:
    rows = [
        [kind, *(_cell(found[f"{kind}_event_{name}"]) for name in _OF_EVENTS)]
        for kind in event_kinds(found)
    ]
    return ["events", *_OF_EVENTS], rows


def statistics_table(found: Found) -> Table:
    rows = [
        [title, *(_cell(found.get(key, math.nan), 1) for key in (f"{name}_reference", name))]
        for name, title in titles(event_kinds(found)).items()
        if name in found or f"{name}_reference" in found
    ]
    return ["statistic", "reference", "other"], rows


def nights_table(nights: Sequence[Found]) -> Table:
    columns = ["record", "kappa"]
    for kind in dict.fromkeys(kind for night in nights for kind in event_kinds(night)):
        columns += [f"{kind}_event_f1", f"{kind}_index_reference", f"{kind}_index"]
        nights = [_one_index(night, kind) for night in nights]
    columns = [key for key in columns if any(key in night for night in nights)]
    return columns, [[_cell(night.get(key, math.nan)) for key in columns] for night in nights]


def agreement_tables(found: Found, other: str = "the other") -> str:
    """By epoch and by event, as far as there are any."""
    body = ""
    if "kappa" in found:
        body += table(*epoch_table(found))
        body += confusion_table(confusion_of(found), STAGES, "Reference", other)
    return body + (table(*event_table(found)) if event_kinds(found) else "")


def agreement_page(names: Sequence[str], found: Found, nights: Sequence[Found] = ()) -> str:
    """Of one night, or of several `nights`, whose pooled agreement is then what is `found`."""
    body = table((), zip(("Reference", "Other"), names, strict=True)) + agreement_tables(found)
    if not nights:
        return plain_page("Agreement", body + table(*statistics_table(found)))
    for kind in event_kinds(found):
        indices = [_one_index(night, kind) for night in nights]
        body += f"<h2>{html.escape(kind)}</h2>{index_section(kind, indices, 'Reference', 'Other')}"
    return plain_page("Agreement", f"{body}<h2>Each night</h2>{table(*nights_table(nights))}")


def _one_index(night: Found, kind: str) -> Found:
    """Where a side has no stages, its index per recorded hour stands for that per hour of sleep."""
    stand_ins = {
        f"{kind}_index{side}": night.get(f"{kind}s_per_recorded_hour{side}", math.nan)
        for side in ("", "_reference")
    }
    return {**stand_ins, **night}
