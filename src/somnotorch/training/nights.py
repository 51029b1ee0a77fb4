"""What is kept of each test night: a row of metrics, and its probabilities."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
import pytorch_lightning as pl

from somnotorch.data.prepared import NightWindows
from somnotorch.datasets.record import Record
from somnotorch.evaluation.agreement import ratio
from somnotorch.evaluation.counts import Counts
from somnotorch.evaluation.groups import Group
from somnotorch.evaluation.outcome import Outcome
from somnotorch.evaluation.summary import summarise
from somnotorch.runtime.files import atomic


def night_rows(
    by_record: Mapping[str, Mapping[str, Counts]], records: Sequence[Record], outputs: Sequence[str]
) -> list[dict[str, Any]]:
    """The rows of ``nights.csv``, from the same counts as the cohort's metrics."""
    rows = []
    for record in (record for record in records if record.name in by_record):
        ours = {"cohort": record.cohort} if record.cohort else {}
        ours |= _metrics(by_record[record.name], outputs)
        # A user's column must not replace one of ours.
        taken = {"record", "subject", "fold", *ours}
        theirs = {f"records_{k}" if k in taken else k: str(v) for k, v in record.columns.items()}
        rows.append({"record": record.name, "subject": record.subject, **theirs, **ours})
    return rows


def _metrics(by_output: Mapping[str, Counts], outputs: Sequence[str]) -> dict[str, Any]:
    groups = {Group(output): {"": counts} for output, counts in by_output.items()}
    summary = summarise("test", groups, outputs, intervals=False)
    metrics = {key.removeprefix("test/"): value for key, value in summary.items()}
    for output, counts in by_output.items():
        if (index := counts.event_index) is not None:
            metrics[f"{output}_index"] = ratio(index.detected, index.hours)
            metrics[f"{output}_index_reference"] = ratio(index.scored, index.hours)
    return metrics


def probabilities_path(folder: Path, record: str) -> Path:
    return folder / "probabilities" / f"{quote(record, safe=' ')}.npz"


class KeepProbabilities(pl.Callback):
    """Writes each whole test night's calibrated probabilities into a run's `folder`."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def on_night_stitched(
        self, trainer: pl.Trainer, windows: NightWindows, outcomes: Mapping[str, Outcome]
    ) -> None:
        if windows.chosen is not None:
            return
        arrays: dict[str, Any] = {}
        for output, outcome in outcomes.items():
            curve = outcome.estimate.curve()
            values = curve.values[:, 1] if outcome.estimate.target.is_binary else curve.values
            arrays |= {output: values.astype(np.float16), f"{output}.edges": curve.edges}
        path = probabilities_path(self.folder, windows.night.name)
        with atomic(path) as scratch, scratch.open("wb") as file:
            np.savez_compressed(file, **arrays)
