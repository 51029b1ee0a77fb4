"""One night of a database: its files, and whose it is."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from somnotorch.formats.read import read_recording, read_scoring
from somnotorch.recording.scoring import Scoring, W
from somnotorch.recording.signals import Recording
from somnotorch.simulation import SIMULATED_MARK


@dataclass(frozen=True)
class Record:
    """Of several `scorings`, the later add what the earlier lack.

    `trim_wake` is the minutes of wake to keep before the first and after the last sleep.
    """

    name: str
    path: Path
    subject: str
    scorings: tuple[Path, ...] = ()
    split: str | None = None
    coding: str | Mapping[Any, str] | None = None
    epoch: float | None = None
    trim_wake: float | None = None

    @property
    def is_simulated(self) -> bool:
        return any(
            (folder / SIMULATED_MARK).is_file() for folder in self.path.resolve().parents[:3]
        )

    def open(self) -> tuple[Recording, Scoring | None]:
        recording = read_recording(self.path)
        return recording, self.read_scoring(recording)

    def read_scoring(self, recording: Recording | None) -> Scoring | None:
        parts = [
            read_scoring(path, recording, coding=self.coding, epoch=self.epoch)
            for path in self.scorings
        ]
        if not parts:
            return None
        scoring = functools.reduce(Scoring.joined, parts)
        sleep = [span for span in scoring.stages.spans() if span[2] > W]
        if self.trim_wake is None or not sleep:
            return scoring
        margin = 60 * self.trim_wake
        return replace(
            scoring, stages=scoring.stages.only(sleep[0][0] - margin, sleep[-1][1] + margin)
        )
