"""In what a reproduction departs from its paper: its overrides, its nights and its channels."""

import itertools
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from somnotorch.data.montage import Montage, MontageSettings
from somnotorch.datasets.record import Record
from somnotorch.formats.read import read_recording
from somnotorch.runtime.errors import ChannelError, InputWarning, construct

#: Overrides that say where a run reads, works and writes, and leave its result as it is.
_HARMLESS = re.compile(
    r"output|cache(_limit)?|tags|logger.*|loader\.workers|data(\.root)?|trainer"
    r"|trainer\.(accelerator|devices|num_nodes|strategy|enable_progress_bar|logger.*|profiler)"
)


def departures(overrides: Mapping[str, str]) -> dict[str, str]:
    """The overrides that can change a result."""
    return {key: value for key, value in overrides.items() if not _HARMLESS.fullmatch(key)}


def hours_of(record: Record) -> float:
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # a run gives them
        return read_recording(record.path).duration / 3600


def of_first_subjects(records: Sequence[Record], count: int) -> list[Record]:
    subjects = sorted({record.subject for record in records})[:count]
    return [record for record in records if record.subject in subjects]


def within_hours(records: Sequence[Record], hours: float, min_subjects: int) -> list[Record]:
    """Records at random, a subject after another, until they last `hours` and have the subjects."""
    by_subject: dict[str, list[Record]] = {}
    for number in np.random.default_rng(0).permutation(len(records)):
        by_subject.setdefault(records[number].subject, []).append(records[number])
    turns = itertools.chain.from_iterable(itertools.zip_longest(*by_subject.values()))
    chosen: set[str] = set()
    total = 0.0
    for record in filter(None, turns):
        if total >= hours and len(chosen) >= min_subjects:
            break
        chosen.add(record.name)
        total += hours_of(record)
    return [record for record in records if record.name in chosen]


def nearest_channels(config: Mapping[str, Any], records: Sequence[Record]) -> list[str]:
    """Those of the config's channels that every record has. Any EEG stands in if none of its is."""
    settings = construct(MontageSettings, config["montage"], "montage")
    wanted = Montage.of(config["channels"], config["rate"], settings)
    common = _in_all(wanted, records)
    eeg = wanted.of_kind("eeg")
    if eeg and not set(eeg) & set(common):
        common = _in_all(Montage.of(["EEG"], config["rate"], MontageSettings()), records) + common
    if not common:
        cause = f"has none of {', '.join(wanted.names)} in all its nights."
        raise ChannelError(config["data"]["root"], f"{cause} Name others with channels=[...].")
    return common


def _in_all(montage: Montage, records: Sequence[Record]) -> list[str]:
    montage = replace(montage, optional=True)
    common = list(montage.names)
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        for record in records:
            present = montage.present(read_recording(record.path))
            common = [name for name in common if name in present]
    return common
