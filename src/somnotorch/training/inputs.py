"""``inputs.json``: which nights a run was started on, so that it never goes on with others."""

import json
from collections.abc import Sequence
from pathlib import Path

from somnotorch.datasets.record import Record
from somnotorch.runtime.errors import DataError
from somnotorch.runtime.files import contents_digest, sampled_digest, to_json, write_text

FORMAT = 1
_NAME = "inputs.json"
#: The endings of the files that a header of WFDB, BrainVision or EEGLAB has beside it.
_COMPANIONS = (".mat", ".dat", ".ecg", ".qrs", ".eeg", ".fdt")
_READ_WHOLE = 2**20  # bytes of a scoring


def digests_of(records: Sequence[Record]) -> dict[str, str]:
    """By the records' names. A digest stays the same when the files are moved or copied."""
    digests = {}
    for record in records:
        signals = [record.path, *(record.path.with_suffix(ending) for ending in _COMPANIONS)]
        scorings = [file for file in record.scorings if file.is_file()]
        small = [file for file in scorings if file.stat().st_size <= _READ_WHOLE]
        large = [file for file in (*signals, *scorings) if file.is_file() and file not in small]
        digests[record.name] = sampled_digest(large) + contents_digest(small)
    return digests


def write_inputs(folder: Path, digests: dict[str, str]) -> None:
    write_text(folder / _NAME, to_json({"format": FORMAT, "nights": digests}))


def check_same_inputs(folder: Path, digests: dict[str, str]) -> None:
    """The runs of earlier releases have no such file, and are known by their splits alone."""
    if not (path := folder / _NAME).is_file():
        return
    try:
        stored = dict(json.loads(path.read_bytes())["nights"])
    except (ValueError, KeyError, TypeError) as error:
        raise DataError(path, "is damaged. Remove it, or name another output=.") from error
    if changed := [name for name, digest in digests.items() if stored.get(name, digest) != digest]:
        which = f"{len(changed)} of its nights have changed since, such as {changed[0]}"
        cause = f"holds a run on other recordings or scorings: {which}."
        raise DataError(folder, f"{cause} Name another output=.")
