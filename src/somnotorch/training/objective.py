"""Checking the validation metric by which a sweep will choose, before any training."""

from collections.abc import Sequence

import numpy as np

from somnotorch.data.night import NightWindows
from somnotorch.data.task import Task
from somnotorch.errors import require, suggest
from somnotorch.metrics.counts import ARRAYS, Counts
from somnotorch.metrics.summary import CALIBRATED, summarise
from somnotorch.postprocessing.calibration import Group
from somnotorch.recording.targets import Target


def check_is_of_validation(objective: str | None) -> None:
    is_of_validation = objective is None or objective.startswith(("val/", f"{CALIBRATED}/"))
    require(is_of_validation, "objective", "must be a val/ metric: never tune on test.")


def check_exists(objective: str, task: Task, validated: Sequence[NightWindows]) -> None:
    """Refuse an `objective` that is not among the metrics that this run will have."""
    groups = {Group(t.output): {"": _made_up_counts(t, validated)} for t in task.targets}
    known = summarise(objective.partition("/")[0], groups, task.outputs, intervals=False)
    cause = f"{objective!r} is no metric of this run. {suggest(objective, known)}"
    require(objective in known, "objective", cause)


def _made_up_counts(target: Target, validated: Sequence[NightWindows]) -> Counts:
    """Counts with the fields that validation will fill, so that they give the metrics' names."""
    arrays: dict[str, np.ndarray] = {
        name: np.ones(shape, dtype) for name, (shape, dtype) in ARRAYS.items()
    }
    if target.is_staging:
        confusion = np.ones((len(target.classes),) * 2, int)
        return Counts(reliability=arrays["reliability"], confusion=confusion)
    fields = {"reliability", "histogram"}
    for windows in validated if target.is_event else ():
        resolution, is_whole = windows.night.resolution, windows.chosen is None
        if resolution:
            fields.add("coarse_accuracy")
        if is_whole and (resolution.counts if resolution else target.makes_events):
            fields |= {"event_index"} if resolution else {"event_index", "events", "onset_errors"}
    return Counts.from_arrays({name: arrays[name] for name in fields})
