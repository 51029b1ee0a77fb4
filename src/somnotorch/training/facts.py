"""What ``metrics.json`` says beside the metrics: what was measured, and on how much."""

from collections.abc import Iterable, Sequence
from typing import Any

from somnotorch.data.prepared import Night, NightWindows
from somnotorch.data.task import Task
from somnotorch.evaluation.events import OVERLAP


def sizes(role: str, nights: Sequence[NightWindows], task: Task) -> dict[str, int]:
    return {
        f"{role}/subjects": len({own.night.subject for own in nights}),
        f"{role}/records": len({own.night.name for own in nights}),
        f"{role}/windows": sum(len(own.labelled(task)[0]) for own in nights),
    }


def label_resolutions(nights: Iterable[Night]) -> dict[str, str]:
    """What the metrics of events count, if some labels are coarse."""
    found = {
        f"{night.cohort}: {night.resolution}" if night.cohort else str(night.resolution)
        for night in nights
        if night.resolution
    }
    return {"resolution": "; ".join(sorted(found))} if found else {}


def of_task(task: Task) -> dict[str, Any]:
    """What the metrics are about."""
    first = task.targets[0]
    facts: dict[str, Any] = {
        "target": first.name,
        "outputs": ",".join(task.outputs),
        "channels": ",".join(task.pipeline.montage.used),
    }
    if first.is_event:
        facts["event_overlap"] = OVERLAP
    return facts
