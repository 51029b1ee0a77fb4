"""Opening every night of a data set, with the work shared among processes."""

import contextlib
import logging
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch

from somnotorch import distributed
from somnotorch.data.cache import Cache
from somnotorch.data.pipeline import Pipeline
from somnotorch.data.prepared import Night
from somnotorch.datasets.record import Record
from somnotorch.devices import CPU
from somnotorch.errors import DataError, InputError, InputWarning, UnusableError, counted, warn
from somnotorch.formats.read import read_recording
from somnotorch.memory import release_freed_memory
from somnotorch.progress import progress
from somnotorch.recording.scoring import REMEDY, listing

log = logging.getLogger("somnotorch")
_MOST_ERRORS = 5


def open_nights(
    records: Sequence[Record], pipeline: Pipeline, device: torch.device, cache: Cache | None
) -> list[Night]:
    """The nights that have labels for the pipeline's outputs.

    A figure must not quietly rest on fewer nights than were given, so bad records stop the run.
    Up to five are reported at once. A night without labels or signal is left out, with a warning.
    """

    if cache is not None:
        cache.survey = partial(_survey, records, pipeline, cache)
    elif not pipeline.steps:  # the loader's workers will read the nights, and have no GPU
        device = CPU

    def open_night(record: Record) -> Night:
        release_freed_memory()
        return Night.of(pipeline, *record.open(), device, cache, record)

    results: list[Night | InputError] = []
    failures = 0
    for record in progress(distributed.share(records), "Preparing nights"):
        try:
            results.append(open_night(record))
        except InputError as error:
            results.append(error)
            if (failures := failures + _is_fatal(error)) == _MOST_ERRORS:
                break
    if cache is not None:
        cache.survey = None
    results = distributed.unshare(results)
    errors = list({str(r): r for r in results if isinstance(r, InputError)}.values())
    if errors := list(filter(_is_fatal, errors)) or errors * (len(errors) == len(records)):
        more = [f"\n{e}" for e in errors[1:_MOST_ERRORS] if e.cause != errors[0].cause]
        raise type(errors[0])(errors[0].source, errors[0].cause + "".join(more))
    nights, scored = [], _scored_outputs([r for r in results if isinstance(r, Night)])
    wanted = " or ".join(target.meaning for target in pipeline.targets)
    for record, night in zip(records, results, strict=True):
        if isinstance(night, InputError):
            warn(night.source, f"is left out: it {night.cause}")
            continue
        # Without a shared disk, another machine's cache is not here.
        if not night.inputs.is_available:
            night = open_night(record)
        if cache is not None:
            rebuild = partial(_rebuild, record, pipeline, cache.folder)
            night = replace(night, inputs=night.inputs.mended_by(rebuild))
        negatives = {o: track for o, track in night.presumed.items() if o in scored[night.cohort]}
        if truth := night.truth | negatives:
            nights.append(replace(night, truth=truth))
        else:
            warn(record.scorings[0], f"has no labels for {wanted}, so its night is left out.")
    opened = [result for result in results if isinstance(result, Night)]
    if unused := sum((night.unused for night in opened), Counter[str]()):
        warn("scorings", f"some labels are not used: {listing(unused)}. {REMEDY}")
    if not nights:
        cause = (
            f"has no labels for {wanted}, nor has any other scoring. Check experiment= and target=."
        )
        raise DataError(records[0].scorings[0], cause)
    return nights


def _survey(records: Sequence[Record], pipeline: Pipeline, cache: Cache) -> dict[Path, int]:
    """Each night's file in the cache, and its bytes. What is wrong with a night is said later."""
    sizes = {}
    for record in progress(records, "Sizing the cache"):
        with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
            recording = read_recording(record.path)
            key = pipeline.cache_key(recording, pipeline.montage.pick(recording))
            sizes[cache.path_of(key)] = pipeline.cache_bytes(recording)
    return sizes


def _rebuild(record: Record, pipeline: Pipeline, folder: Path) -> None:
    """On the CPU, because a loader's worker may be the one to find the damage."""
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # given the first time
        pipeline.open(read_recording(record.path), CPU, Cache(folder))


def _is_fatal(error: InputError) -> bool:
    return not isinstance(error, UnusableError)


def _scored_outputs(nights: Sequence[Night]) -> dict[str, set[str]]:
    """What each cohort's scorers looked for: what some night has, or all if none has anything."""
    scored: dict[str, set[str]] = {night.cohort: set() for night in nights}
    marked = {night.cohort for night in nights if night.marked}
    for night in nights:
        scored[night.cohort] |= set(night.truth if night.cohort in marked else night.presumed)
    return scored


def prepare_nights(
    records: Sequence[Record], pipeline: Pipeline, device: torch.device, cache: Cache | None
) -> list[Night]:
    """`open_nights`, with an account of the channels, the labels and the cache."""
    nights = open_nights(records, pipeline, device, cache)
    for line in describe_mappings(nights):
        log.info("Channel %s", line)
    negatives = Counter(o for night in nights for o in night.presumed if o in night.truth)
    for output, count in negatives.items():
        log.info(
            "No %s among the events of %s, which count as negatives unless data.scored=[].",
            *(output, counted(count, "night")),
        )
    if cache:
        computed = sum(distributed.gather(cache.computed))
        found = len(records) - computed
        log.info("Computed %s, and found %d in the cache.", counted(computed, "night"), found)
    return nights


def describe_mappings(nights: Sequence[Night]) -> list[str]:
    """A line for each way in which a channel was found."""
    counts = Counter(pair for night in nights for pair in night.mapping.items())
    return [
        f"{name} <- {origin} ({counted(count, 'night')})"
        for (name, origin), count in counts.items()
    ]
