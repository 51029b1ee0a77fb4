"""Resuming a run: from its folder or from one checkpoint, and only on the same nights."""

import json
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from somnotorch.config.migrations import CHECKPOINTER_STATE_KEY
from somnotorch.datasets.record import Record
from somnotorch.errors import CheckpointError, DataError
from somnotorch.inference import checkpoint
from somnotorch.runs import folder
from somnotorch.runtime.files import atomic, contents_digest, sampled_digest, to_json, write_text

FORMAT = 1
_NAME = "inputs.json"
#: The endings of the files that a header of WFDB, BrainVision or EEGLAB has beside it.
_COMPANIONS = (".mat", ".dat", ".ecg", ".qrs", ".eeg", ".fdt")
_READ_WHOLE = 2**20  # bytes of a scoring

WHOLE_RUN = "To go on with a whole run, repeat its command with resume=true and its output=."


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


def _read_inputs(folder: Path) -> dict[str, str]:
    """The runs of earlier releases have no such file, and are known by their splits alone."""
    if not (path := folder / _NAME).is_file():
        return {}
    try:
        return dict(json.loads(path.read_bytes())["nights"])
    except (ValueError, KeyError, TypeError) as error:
        raise DataError(path, "is damaged. Remove it, or name another output=.") from error


def check_same_nights(run: Path, records: Sequence[Record]) -> None:
    """Refuse to take a finished `run` for that of these records, if they have changed since."""
    subjects = {row["record"]: row["subject"] for row in folder.read_splits(run)}
    if set(_read_inputs(run) or subjects) != {record.name for record in records}:
        raise DataError(run, "holds a run on other nights. Name another output=.")
    for record in records:
        if (then := subjects.get(record.name, record.subject)) != record.subject:
            cause = f"holds a run with other subjects: {record.name} was a night of {then}."
            raise DataError(run, f"{cause} Name another output=.")
    check_same_inputs(run, digests_of(records))


def check_same_inputs(folder: Path, digests: dict[str, str]) -> None:
    stored = _read_inputs(folder)
    if changed := [name for name, digest in digests.items() if stored.get(name, digest) != digest]:
        which = f"{len(changed)} of its nights have changed since, such as {changed[0]}"
        cause = f"holds a run on other recordings or scorings: {which}."
        raise DataError(folder, f"{cause} Name another output=.")


def checked(config: Mapping[str, Any]) -> Mapping[str, Any]:
    """`config`, in which ``resume`` is true, false or the absolute path of a usable file."""
    if not isinstance(config["resume"], str):
        return {**config, "resume": bool(config["resume"])}
    file = Path(config["resume"]).expanduser().resolve()
    if not file.is_file():
        raise CheckpointError(config["resume"], f"is not a file. Name a last.ckpt. {WHOLE_RUN}")
    output = Path(config["output"]).expanduser().resolve() if config["output"] else None
    if output and file == output / "last.ckpt":
        return {**config, "resume": True}
    if "optimizer_states" not in checkpoint.read(file):
        cause = "holds a finished model, and no state of training. To fine-tune it, use init=."
        raise CheckpointError(file, f"{cause} {WHOLE_RUN}")
    if output and (output / "last.ckpt").exists():
        is_repeated = folder.read_config(output).get("resume") == str(file)
        if not is_repeated:
            raise DataError(output, f"has its own last.ckpt. Name another output= for {file.name}.")
    if run := run_of(file):
        folder.check_same(run, config)
        if not (output and (output / "config.yaml").is_file()):  # which is then compared instead
            folder.name_changes(run, config)
        config = folder.config_to_resume(run, config)
    return {**config, "resume": str(file)}


def run_of(file: Path) -> Path | None:
    """The folder of the run that has written a checkpoint, unless the file was moved."""
    return next((place for place in file.parents[:4] if (place / "splits.csv").is_file()), None)


def take_over(file: Path, path: Path) -> None:
    """Make `file` the ``last.ckpt`` of the run in `path`, unless that has one by now."""
    if (path / "last.ckpt").exists():
        return
    contents = checkpoint.read(file)
    best = file.with_name("best.ckpt")
    if file.name == "last.ckpt" and best.is_file():
        with atomic(path / "best.ckpt") as scratch:
            shutil.copyfile(best, scratch)
    else:  # the best epoch so far is not at hand, so the search for one starts again
        contents["callbacks"].pop(CHECKPOINTER_STATE_KEY, None)
    checkpoint.write(path / "last.ckpt", contents)
