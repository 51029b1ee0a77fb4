"""Opening every night of a data set, with the work shared among processes."""

from collections import Counter
from collections.abc import Sequence

import torch

from somnotorch import distributed
from somnotorch.data.cache import Cache
from somnotorch.data.pipeline import Pipeline
from somnotorch.data.prepared import Night
from somnotorch.datasets.record import Record
from somnotorch.errors import DataError, InputError, warn
from somnotorch.memory import release_freed_memory
from somnotorch.progress import progress

_MOST_ERRORS = 5


def open_nights(
    records: Sequence[Record], pipeline: Pipeline, device: torch.device, cache: Cache | None
) -> list[Night]:
    """The nights that have labels for the pipeline's outputs.

    A figure must not quietly rest on fewer nights than were given, so bad records stop the run.
    Up to five are reported at once.
    """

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
            if (failures := failures + 1) == _MOST_ERRORS:
                break
    results = distributed.unshare(results)
    if errors := list({str(r): r for r in results if isinstance(r, InputError)}.values()):
        more = [f"\n{e}" for e in errors[1:_MOST_ERRORS] if e.cause != errors[0].cause]
        raise type(errors[0])(errors[0].source, errors[0].cause + "".join(more))
    nights = []
    wanted = " or ".join(target.meaning for target in pipeline.targets)
    for record, night in zip(records, results, strict=True):
        assert isinstance(night, Night)
        if night.truth:
            # Without a shared disk, what another machine has cached is not here.
            nights.append(night if night.inputs.is_available else open_night(record))
        else:
            warn(record.scorings[0], f"has no labels for {wanted}, so its night is left out.")
    if not nights:
        cause = (
            f"has no labels for {wanted}, nor has any other scoring. Check experiment= and target=."
        )
        raise DataError(records[0].scorings[0], cause)
    return nights


def describe_mappings(nights: Sequence[Night]) -> list[str]:
    """A line for each way in which a channel was found."""
    counts = Counter(pair for night in nights for pair in night.mapping.items())
    return [f"{name} <- {origin} ({count} nights)" for (name, origin), count in counts.items()]
