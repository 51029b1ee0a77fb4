"""The JSON file in which BIDS says what the codes of a table's columns mean."""

import json
from pathlib import Path
from typing import Any

from somnotorch.formats.fields import read_bytes
from somnotorch.formats.scorings.reading import Reading
from somnotorch.formats.scorings.vocabulary import to_code
from somnotorch.formats.text import Row, decode
from somnotorch.runtime.errors import FormatError, warn

_LARGEST = 2**20  # bytes
_FOLDERS_UP = 4  # to the data set's root, from sub-01/ses-1/eeg


def with_words_for_codes(reading: Reading, names: list[str], rows: list[Row]) -> list[Row]:
    """Put in the sidecar's word for each code whose meaning is not known otherwise."""

    def is_known(code: str) -> bool:
        has_coding = reading.coding is not None and to_code(code) is not None
        return has_coding or reading.stage(code) is not None or bool(reading.meanings(code))

    levels = read_levels(reading.path)
    for column, name in enumerate(names):
        own = levels.get(name, {})
        words = {_plain(code): word for code, word in own.items() if word and not is_known(code)}
        if any(map(reading.kind_of, words.values())):
            for row in rows:
                if cell := row.cell(column):
                    row.cells[column] = words.get(_plain(cell), cell)
    return rows


def _plain(code: str) -> str:
    """A spreadsheet turns 1 into 1.0."""
    return code if (number := to_code(code)) is None else str(number)


def read_levels(table: Path) -> dict[str, dict[str, str]]:
    """For each column's name, the word for each of its codes. The nearest sidecar decides."""
    levels: dict[str, dict[str, str]] = {}
    for sidecar in reversed(_sidecars(table)):
        for column, entry in _read(sidecar).items():
            own = entry.get("Levels") if isinstance(entry, dict) else None
            if isinstance(own, dict):
                levels[column] = {code: _word(level) for code, level in own.items()}
    return levels


def _word(level: Any) -> str:
    return str(level.get("Description", "") if isinstance(level, dict) else level)[:200]


def _sidecars(table: Path) -> list[Path]:
    """The one beside the table, and those above it whose names' parts are all in the table's."""
    found = [table.with_suffix(".json")] if table.suffix.lower() == ".tsv" else []
    folders = list(table.absolute().parents[:_FOLDERS_UP])
    roots = [k for k, one in enumerate(folders) if (one / "dataset_description.json").is_file()]
    if found and roots:
        parts = set(table.stem.split("_"))
        for folder in folders[: roots[0] + 1]:
            shared = sorted(folder.glob("*events.json"), key=lambda file: -len(file.name))
            found += [file for file in shared if set(file.stem.split("_")) <= parts]
    return [file for file in found if file.is_file()]


def _read(sidecar: Path) -> dict[str, Any]:
    try:
        contents = json.loads(decode(sidecar, read_bytes(sidecar, _LARGEST)))
    except (ValueError, RecursionError, FormatError):
        warn(sidecar, "is not valid JSON of at most 1 MB, so what it says of codes is not used.")
        return {}
    return contents if isinstance(contents, dict) else {}
