"""Opening every night of a data set, with the work shared among processes."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import torch

from somnotorch.data.cache import Cache
from somnotorch.data.channel_rules import doubts_of
from somnotorch.data.night_cache import NightCache
from somnotorch.data.pipeline import Pipeline
from somnotorch.data.prepared import Night
from somnotorch.data.scale import check_units
from somnotorch.data.task import Task
from somnotorch.datasets.record import Record
from somnotorch.formats.read import read_recording
from somnotorch.recording.scoring import REMEDY, listing
from somnotorch.runtime import distributed
from somnotorch.runtime.devices import CPU
from somnotorch.runtime.errors import DataError, InputError, UnusableError, counted, warn
from somnotorch.runtime.memory import release_freed_memory
from somnotorch.runtime.progress import progress

log = logging.getLogger("somnotorch")
_MAX_ERRORS = 5
_MAX_DOUBTS = 10


def prepare_nights(
    records: Sequence[Record], task: Task, device: torch.device, cache: Cache | None
) -> list[Night]:
    """`open_nights`, and a log of the channels, the labels and the cache."""
    nights = open_nights(records, task, device, cache)
    mappings = Counter(pair for night in nights for pair in night.mapping.items())
    for (name, origin), count in mappings.items():
        log.info("Channel %s <- %s (%s)", name, origin, counted(count, "night"))
    doubts = Counter(doubt for night in nights for doubt in doubts_of(task.pipeline, night))
    for doubt, count in doubts.most_common(_MAX_DOUBTS):
        log.warning("warning: in %s, %s", counted(count, "night"), doubt)
    negatives = Counter(o for night in nights for o in night.presumed if o in night.truth)
    for output, count in negatives.items():
        message = "No %s among the events of %s, which count as negatives unless data.scored=[]."
        log.info(message, output, counted(count, "night"))
    if cache:
        computed = sum(distributed.gather(cache.computed))
        found = len(records) - computed
        log.info("Computed %s, and found %d in the cache.", counted(computed, "night"), found)
    return nights


def open_nights(
    records: Sequence[Record], task: Task, device: torch.device, cache: Cache | None
) -> list[Night]:
    """The nights that have labels for the task's outputs.

    A metric must not quietly rest on fewer nights than were given, so bad records stop the run.
    Up to five are reported at once. A night without labels or signal is left out, with a warning.
    """
    source: Pipeline | NightCache = task.pipeline
    if cache is not None:
        source = NightCache(cache, task.pipeline, [record.path for record in records])
    elif not task.pipeline.steps:  # the loader's workers will read the nights, and have no GPU
        device = CPU
    results = distributed.gather_scattered(_open_own(records, source, task, device))
    _stop_for_errors([result for result in results if isinstance(result, InputError)], len(records))
    opened = []
    for record, night in zip(records, results, strict=True):
        if isinstance(night, InputError):
            warn(night.source, f"is left out: it {night.cause}")
            continue
        if not night.inputs.is_available:  # without a shared disk, it is in another node's cache
            night = open_night(record, source, task, device)
        if isinstance(source, NightCache):
            night = replace(night, inputs=source.repairable(night.inputs, record.path))
        opened.append((record, night))
    _check_same_units(opened)
    return _with_labels(opened, task) if task.targets else [night for _, night in opened]


def open_night(
    record: Record, source: Pipeline | NightCache, task: Task, device: torch.device
) -> Night:
    """One night, with its labels if it has a scoring."""
    release_freed_memory()
    recording, scoring = record.open() if task.targets else (read_recording(record.path), None)
    night = Night.of(recording, source.open(recording, device), record)
    if task.desaturations:
        night = replace(night, dips=task.dips(task.saturation(recording)))
    if not scoring:
        return night
    if scoring.source != recording.source:  # a recording's own annotations may be mere notes
        scoring.check_understood(lambda event: any(t.uses(event) for t in task.targets))
    return night.labelled(scoring, task.targets, record.scored)


def _open_own(
    records: Sequence[Record], source: Pipeline | NightCache, task: Task, device: torch.device
) -> list[Night | InputError]:
    """This process's nights. It gives up once it has as many errors as will be reported."""
    results: list[Night | InputError] = []
    fatal_errors = 0
    for record in progress(distributed.scatter(records), "Preparing nights"):
        try:
            results.append(open_night(record, source, task, device))
        except UnusableError as error:
            results.append(error)
        except InputError as error:
            results.append(error)
            fatal_errors += 1
            if fatal_errors == _MAX_ERRORS:
                break
    return results


def _stop_for_errors(errors: Sequence[InputError], record_count: int) -> None:
    """A flat night is left out, unless all are flat. Any other error stops the run."""
    distinct = list({str(error): error for error in errors}.values())
    reasons = [error for error in distinct if not isinstance(error, UnusableError)]
    if not reasons and len(distinct) == record_count:
        reasons = distinct
    if reasons:
        first, *others = reasons[:_MAX_ERRORS]
        more = "".join(f"\n{error}" for error in others if error.cause != first.cause)
        raise type(first)(first.source, first.cause + more)


def common_units(nights: Sequence[Night]) -> dict[str, str]:
    """Each channel's unit, in the first night that has the channel."""
    units: dict[str, str] = {}
    for night in nights:
        for name, unit in night.units.items():
            units.setdefault(name, unit)
    return units


def _check_same_units(opened: Sequence[tuple[Record, Night]]) -> None:
    expected = common_units([night for _, night in opened])
    for record, night in opened:
        check_units(record.path, night.mapping, night.units, expected)


def _with_labels(opened: Sequence[tuple[Record, Night]], task: Task) -> list[Night]:
    """Add the negatives that a night's cohort implies, and leave out nights without any label."""
    scored = _scored_outputs([night for _, night in opened])
    wanted = " or ".join(target.meaning for target in task.targets)
    nights = []
    unused_labels = Counter[str]()
    for record, night in opened:
        unused_labels += night.unused_labels
        negatives = {o: track for o, track in night.presumed.items() if o in scored[night.cohort]}
        if night.truth or negatives:
            nights.append(replace(night, truth=night.truth | negatives))
        else:
            warn(record.scorings[0], f"has no labels for {wanted}, so its night is left out.")
    if unused_labels:
        warn("scorings", f"some labels are not used: {listing(unused_labels)}. {REMEDY}")
    if not nights:
        cause = f"has no labels for {wanted}, nor has any other scoring."
        raise DataError(opened[0][0].scorings[0], f"{cause} Check experiment= and target=.")
    return nights


def _scored_outputs(nights: Sequence[Night]) -> dict[str, set[str]]:
    """What each cohort's scorers looked for: what some night has, or all if none has any event."""
    with_events = {night.cohort for night in nights if night.has_events}
    scored: dict[str, set[str]] = {night.cohort: set() for night in nights}
    for night in nights:
        scored[night.cohort] |= set(night.truth if night.cohort in with_events else night.presumed)
    return scored
