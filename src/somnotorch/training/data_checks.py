"""Warnings about what a test's metrics are worth."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from somnotorch.data.night import Night
from somnotorch.data.task import Task
from somnotorch.datasets.record import Record
from somnotorch.errors import counted, warn
from somnotorch.inference import pretrained
from somnotorch.training.plan import Plan

_EPOCH = 30  # seconds
_MIN_EVENTS = 10  # fewer could all lie on epochs by accident


def warn_of_training_nights(model: str, records: Sequence[Record], nights: Sequence[Night]) -> None:
    """A shipped model's nights are known by their files' names and their lengths."""
    known = pretrained.training_nights(model)
    lengths = {record.name: known.get(record.path.stem.casefold(), 0) for record in records}
    seen = [n.name for n in nights if math.isclose(lengths[n.name], n.duration, rel_tol=0.05)]
    if seen:
        cause = f"was trained on {len(seen)} of these nights, such as {seen[0]}"
        warn(model, f"{cause}, so the metrics are optimistic. See its card.")


def warn_of_unknown_subjects(plan: Plan) -> None:
    """A split by subject is worth nothing if one person's nights pass for several people's."""
    data = plan.config.data
    is_plain_folder = data["name"] == "folder" and data["root"] and not data.get("_target_")
    if not is_plain_folder or plan.split.within_nights:
        return
    has_list = Path(data["root"], "records.csv").expanduser().is_file()
    if not has_list and all(record.subject == record.name for record in plan.records):
        cause = "each file counts as a person of its own, since nothing says whose it is."
        remedy = "If anyone has several nights, name the subjects in a records.csv."
        warn(data["root"], f"{cause} {remedy}")


def warn_of_untimed_events(task: Task, nights: Sequence[Night]) -> None:
    """Labels that are whole epochs say where an event is, but not when it begins and ends."""
    for output in (target.output for target in task.targets if target.makes_events):
        untimed = [night.name for night in nights if _has_untimed_events(night, output)]
        if untimed:
            which = f"{counted(len(untimed), 'night')}, such as {untimed[0]},"
            cause = f"its labels in {which} are whole epochs, and have no times."
            cause += " So the event F1 and the onset error mean little."
            warn(output, f"{cause} If they are coarse labels, set data.resolution and data.marks.")


def _has_untimed_events(night: Night, output: str) -> bool:
    if night.resolution or output not in night.labels:
        return False
    events = np.array([span[:2] for span in night.labels[output].spans(1)]).reshape(-1, 2)
    events = events[events[:, 1] < night.duration]  # the night's end may cut the last one short
    in_epochs = events / _EPOCH
    return len(events) >= _MIN_EVENTS and np.abs(in_epochs - in_epochs.round()).max() < 1e-3
