"""From the stages that a file marks, often without durations, to the spans of a hypnogram."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from somnotorch.formats.scorings.vocabulary import EPOCH
from somnotorch.recording.track import UNSCORED, Span, Track
from somnotorch.runtime.errors import FormatError, counted, warn


class TimedStage(NamedTuple):
    onset: float
    duration: float | None
    stage: int


def check_one_scorer(path: Path, marks: list[TimedStage]) -> None:
    """A few epochs with two stages are corrections. Many are the work of several scorers."""
    stages_at = defaultdict(list)
    for mark in marks:
        if mark.stage != UNSCORED:
            stages_at[round(mark.onset, 3)].append(mark.stage)
    repeated = [stages for stages in stages_at.values() if len(stages) > 1]
    differing = sum(len(set(stages)) > 1 for stages in repeated)
    if not differing:
        return
    cause = f"gives {counted(differing, 'epoch')} two different stages"
    epochs = len({round(mark.onset, 3) for mark in marks})
    if len(repeated) > max(1, epochs / 4):
        remedy = "Keep one scorer's rows, or name them in a scorer column and use --scorer."
        raise FormatError(path, f"{cause}, as if several scorers share it. {remedy}")
    warn(path, f"{cause}; the later row counts.")


def in_place_of_stages(
    others: Mapping[str, list[TimedStage]], stages: list[TimedStage], epoch: float
) -> set[str]:
    """Those labels of `others` whose marks all stand where a stage is due, and none is."""
    if not stages or not others:
        return set()
    is_timed = any(stage.duration for stage in stages)
    is_in_place = _fills_a_hole(stages) if is_timed else _begins_an_epoch(stages, epoch)
    return {label for label, marks in others.items() if all(map(is_in_place, marks))}


def _fills_a_hole(stages: list[TimedStage]) -> Callable[[TimedStage], bool]:
    staged = Track.paint((s.onset, s.onset + (s.duration or 0), 0) for s in stages)
    between_edges = np.pad(staged.values, 1, constant_values=UNSCORED)
    shortest = min(EPOCH, *(stage.duration for stage in stages if stage.duration))

    def test(mark: TimedStage) -> bool:
        if not mark.duration or mark.duration < 0.9 * shortest:
            return False
        middle = mark.onset + mark.duration / 2
        return bool(between_edges[np.searchsorted(staged.edges, middle)] == UNSCORED)

    return test


def _begins_an_epoch(stages: list[TimedStage], epoch: float) -> Callable[[TimedStage], bool]:
    onsets = {round(stage.onset) for stage in stages}
    first = min(stage.onset for stage in stages)
    if set((np.array(sorted(onsets)) - round(first)) % 20) == {0} and len(onsets) > 10:
        epoch = 20  # the older length of an epoch

    def test(mark: TimedStage) -> bool:
        off_grid = abs((mark.onset - first + epoch / 2) % epoch - epoch / 2)
        is_free = mark.onset > first and round(mark.onset) not in onsets
        return not mark.duration and is_free and off_grid < 0.05

    return test


def to_spans(
    marks: list[TimedStage], epoch: float, recorded: float | None, *, on_change: bool
) -> list[Span]:
    """A stage without a duration lasts until the next one.

    Where marks come every epoch, a missing one is a hole and not a longer stage. Where they come
    only `on_change`, the last one lasts to the end of the `recorded` seconds.
    """
    if not marks:
        return []
    marks = sorted(marks, key=lambda mark: mark.onset)
    onsets = [mark.onset for mark in marks]
    spacing = None if on_change else _regular_spacing(marks, epoch)
    if spacing is not None:
        last_end = onsets[-1] + spacing
    elif on_change or any(later - earlier > 1.5 * epoch for earlier, later in pairwise(onsets)):
        last_end = max(onsets[-1] + epoch, recorded or 0)
    else:
        last_end = max(onsets[-1] + epoch, 0)

    spans = []
    for mark, following in zip(marks, [*onsets[1:], last_end], strict=True):
        if mark.duration:
            end = mark.onset + mark.duration
        elif spacing is not None and following - mark.onset > 1.5 * spacing:
            end = mark.onset + spacing
        else:
            end = following
        spans.append((mark.onset, end, mark.stage))
    return spans


def _regular_spacing(marks: list[TimedStage], epoch: float) -> float | None:
    """The seconds between marks, if the file repeats a stage for each epoch that it lasts."""
    repeats = Counter(
        round(later.onset - earlier.onset, 3)
        for earlier, later in pairwise(marks)
        if earlier.stage == later.stage and later.onset > earlier.onset
    )
    if not repeats:
        return None
    spacing, count = repeats.most_common(1)[0]
    is_regular = count > (len(marks) - 1) / 4 and spacing <= max(60, epoch)
    return spacing if is_regular else None
