"""Keeping each finished fold of an analysis, so that the same command goes on where it stopped."""

import json
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from somnotorch.data.splits import Fold
from somnotorch.datasets.record import Record
from somnotorch.runtime.files import new_folder, write_text
from somnotorch.runtime.progress import progress
from somnotorch.training import folder, inputs
from somnotorch.training.plan import Plan

_UNFINISHED = ".unfinished"
_KEPT_FOLDS = "[0-9]*.json"


def claim(path: Path, config: Mapping[str, Any], records: Sequence[Record]) -> None:
    """Refuse a folder unless it is empty, or holds the start of this same analysis."""
    started = path / _UNFINISHED
    if not started.is_dir():
        new_folder(path)
    elif any(started.glob(_KEPT_FOLDS)):
        folder.check_same(started, config)
        inputs.check_same_inputs(started, inputs.digests_of(records))


def each_fold(plan: Plan, path: Path, analyse: Callable[[Fold], Any]) -> Iterator[Any]:
    """What `analyse` gives for each fold. That must be plain values, with lists for tuples."""
    started = path / _UNFINISHED
    if not any(started.glob(_KEPT_FOLDS)):
        (started / "splits.csv").unlink(missing_ok=True)
    folder.write_splits(started, plan.folds)  # which refuses other nights than before
    folder.write_config(started, plan.config)
    inputs.write_inputs(started, inputs.digests_of(plan.records))
    for number, fold in progress(plan.folds.items(), "Folds"):
        kept = started / f"{number}.json"
        if not kept.exists():
            write_text(kept, json.dumps(analyse(fold)))
        yield json.loads(kept.read_bytes())


def finish(path: Path, config: Mapping[str, Any]) -> None:
    folder.write_config(path, config)
    shutil.rmtree(path / _UNFINISHED, ignore_errors=True)
