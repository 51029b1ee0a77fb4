"""Which column of a scoring's table holds what: by its name, or else by what is in it."""

import re

import numpy as np

from somnotorch.formats.fields import to_number
from somnotorch.formats.scorings import times
from somnotorch.formats.scorings.reading import Reading
from somnotorch.formats.scorings.vocabulary import WORDS, to_code
from somnotorch.formats.stamps import to_stamp
from somnotorch.formats.text import Row, column_name
from somnotorch.recording.words import folded, readings
from somnotorch.runtime.errors import FormatError, suggest

_ROLE_OF = {name: role for role, names in WORDS["columns"].items() for name in names}
_UNIT_ENDING = re.compile(r"[\s_](s|sec|secs|seconds|ms|msec|min|minutes|h|hours)$")
#: The names of the columns of a table without a header, by the letters of `_column_type`.
_LAYOUTS = {
    "[sn#]": ("stage",),
    "#[sn]": ("epoch", "stage"),
    "[nc][sn]": ("onset", "stage"),
    "[#n]c[sn]": ("", "onset", "stage"),
    "[nc#]n[se]": ("onset", "duration", "label"),
}


def known_name(cell: str) -> str:
    """A column's name as the vocabulary has it, or else empty."""
    names = (column_name(_UNIT_ENDING.sub("", text)) for text in readings(cell))
    return next((name for name in names if name in _ROLE_OF), "")


def role_of(cell: str) -> str | None:
    return _ROLE_OF.get(known_name(cell))


def count_known(cells: list[str]) -> int:
    """How much a row looks like a header."""
    roles = [role for cell in cells[:100] if (role := role_of(cell))]
    enough = {"stage", "label"} & set(roles) or len(
        {"onset", "duration", "end", "epoch"} & set(roles)
    ) > 1
    enough = enough or (len(cells) > 1 and known_name(cells[0]) in ("epoch", "onset"))
    is_data = any(to_number(cell) is not None for cell in cells)
    return len(roles) if enough and not is_data else 0


def find_columns(reading: Reading, names: list[str], rows: list[Row]) -> dict[str, int]:
    """The column of each role that the table has."""
    found = [known_name(name) for name in names]
    columns = {}
    for role, spellings in WORDS["columns"].items():
        matches = [i for spelling in spellings for i, name in enumerate(found) if name == spelling]
        matches = _best_first(reading, role, matches, rows)
        if len(matches) > 1 and names[matches[0]].casefold() == names[matches[1]].casefold():
            raise FormatError(reading.path, f"has two columns {names[matches[0]]!r}. Remove one.")
        if matches:
            columns[role] = matches[0]
    if "scorer" not in columns and reading.scorer:
        columns["stage"] = _scorers_column(reading, names)
    elif not {"stage", "label"} & set(columns):
        columns["stage"] = _unnamed_stages(reading, names, rows, found)
    if "label" not in columns and any(map(reading.is_learnt, _words(rows, columns["stage"]))):
        columns["label"] = columns.pop("stage")
    return columns


def _words(rows: list[Row], column: int) -> set[str]:
    return {row.cell(column) for row in rows}


def _best_first(reading: Reading, role: str, columns: list[int], rows: list[Row]) -> list[int]:
    """Order the columns whose names fit one role by how useful their contents are."""

    def is_understood(column: int) -> bool:
        words = _words(rows, column) - set(times.ABSENT)
        return any(reading.stage(word) is not None or reading.is_learnt(word) for word in words)

    if role == "onset":  # seconds need no clock
        return sorted(columns, key=lambda column: times.has_stamps(rows, column))
    if role != "label" or len(columns) < 2:
        return columns
    # BIDS may say only "sleep stage" under trial_type, and which one under value.
    if set(map(role_of, _words(rows, columns[0]))) == {"stage"}:
        columns = columns[1:]
    return sorted(columns, key=lambda column: not is_understood(column))


def _scorers_column(reading: Reading, names: list[str]) -> int:
    wanted = folded(reading.scorer or "")
    if wanted not in (plain := [folded(name) for name in names]):
        cause = f"has no scorer column, and no column {reading.scorer!r}."
        raise FormatError(reading.path, f"{cause} {suggest(reading.scorer, names)}")
    return plain.index(wanted)


def _unnamed_stages(reading: Reading, names: list[str], rows: list[Row], found: list[str]) -> int:
    """The one column of unknown name that is called like stages, or holds them."""
    candidates = [
        i
        for i, name in enumerate(names[:100])
        if not found[i]
        and (
            re.search("stag|stad|hypno", folded(name))
            or (rows and _column_type(reading, [row.cell(i) for row in rows]) == "s")
        )
    ]
    if len(candidates) > 1:
        listing = ", ".join(names[i] for i in candidates)
        cause = f"has several scorers' columns ({listing}). Choose with --scorer or data.scorer."
        raise FormatError(reading.path, cause)
    if not candidates:
        cause = "has times, but no column that says what they mark. Name one stage or event."
        raise FormatError(reading.path, cause)
    return candidates[0]


def guess_names(reading: Reading, rows: list[Row]) -> list[str]:
    """Names for the columns of a table that has none, where its layout leaves no doubt."""
    width = max((len(row.cells) for row in rows), default=0)
    shape = "".join(
        _column_type(reading, [row.cell(i) for row in rows]) for i in range(min(width, 5))
    )
    if shape == "#nn" and _has_two_stage_codes(rows):  # as the Wisconsin Sleep Cohort's files
        is_wisconsin = reading.path.suffix.lower() == ".sta"
        return ["epoch", "user-defined stage" if is_wisconsin else "stage", ""]
    for pattern, names in _LAYOUTS.items():
        if re.fullmatch(pattern, shape) and not _numbers_leave_doubt(reading, rows, shape):
            return list(names)
    raise FormatError(
        reading.path,
        "is not a scoring that can be read without guessing. Give it one stage a line, or "
        "a first row that names its columns: onset, duration, and stage or event.",
    )


def _has_two_stage_codes(rows: list[Row]) -> bool:
    codes = (to_code(cell) for row in rows for cell in row.cells[1:])
    return all(code is not None and 0 <= code <= 9 for code in codes)


def _numbers_leave_doubt(reading: Reading, rows: list[Row], shape: str) -> bool:
    """The first of two columns of numbers may be no onsets, and the second may be ends."""
    if shape[:2] not in ("nn", "#n"):
        return False
    first = times.read_seconds(reading.path, rows, 0)
    second = times.read_seconds(reading.path, rows, 1)
    if not (np.diff(first) >= 0).all():
        return True
    return len(shape) == 3 and (shape[0] == "#" or bool((second > first).all()))


def _column_type(reading: Reading, cells: list[str]) -> str:
    """``#`` counts rows, ``n`` numbers, ``c`` clock times, ``s`` stages, ``e`` other text."""
    numbers = [to_number(cell) for cell in cells]
    if None not in numbers:
        steps = np.diff(np.clip(np.array(numbers, float), -1e15, 1e15))
        return "#" if len(steps) and steps.min() >= 1 and np.median(steps) == 1 else "n"
    if all(to_stamp(cell) for cell in cells):
        return "c"
    pairs = zip(cells, numbers, strict=True)
    known = sum(
        (reading.stage(c) is not None and c.casefold() != "n/a") or n is not None for c, n in pairs
    )
    return "s" if known > len(cells) / 2 else "e"
