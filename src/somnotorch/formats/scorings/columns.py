"""Which column of a scoring's table holds what: by its name, or else by what is in it."""

import re

import numpy as np

from somnotorch.formats.fields import to_number
from somnotorch.formats.scorings import times
from somnotorch.formats.scorings.reading import Reading
from somnotorch.formats.scorings.vocabulary import LEARNT, WORDS, to_code
from somnotorch.formats.stamps import to_stamp
from somnotorch.formats.text import Row, column_name
from somnotorch.recording.words import folded, readings
from somnotorch.runtime.errors import FormatError, suggest

_ROLE_OF = {name: role for role, names in WORDS["columns"].items() for name in names}
_UNIT_ENDING = re.compile(r"[\s_](s|sec|secs|seconds|ms|msec|min|minutes|h|hours)$")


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
    found, columns = [known_name(name) for name in names], {}

    def understood(column: int) -> bool:
        words = {row.cell(column) for row in rows} - set(times.ABSENT)
        return any(
            reading.stage(w) is not None or set(reading.meanings(w)) & set(LEARNT) for w in words
        )

    for role, known in WORDS["columns"].items():
        matches = [i for name in known for i, other in enumerate(found) if other == name]
        if role == "onset":  # seconds need no clock
            matches.sort(key=lambda column: times.has_stamps(rows, column))
        if role == "label" and len(matches) > 1:
            # BIDS may say only "sleep stage" under trial_type, and which one under value.
            if set(map(role_of, {row.cell(matches[0]) for row in rows})) == {"stage"}:
                matches.pop(0)
            matches.sort(key=lambda column: not understood(column))
        if len(matches) > 1 and names[matches[0]].casefold() == names[matches[1]].casefold():
            raise FormatError(reading.path, f"has two columns {names[matches[0]]!r}. Remove one.")
        if matches:
            columns[role] = matches[0]
    if "scorer" not in columns and reading.scorer:
        columns["stage"] = _scorers_column(reading, names)
    elif not {"stage", "label"} & set(columns):
        columns["stage"] = _unnamed_stages(reading, names, rows, found)
    words = {row.cell(columns.get("stage")) for row in rows}
    if "label" not in columns and any(set(reading.meanings(w)) & set(LEARNT) for w in words):
        columns["label"] = columns.pop("stage")
    return columns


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
    layouts = {
        "[sn#]": ["stage"],
        "#[sn]": ["epoch", "stage"],
        "[nc][sn]": ["onset", "stage"],
        "[#n]c[sn]": ["", "onset", "stage"],
        "[nc#]n[se]": ["onset", "duration", "label"],
    }
    if shape == "#nn" and all(
        0 <= (to_number(c) or 0) <= 9 and to_code(c) is not None
        for row in rows
        for c in row.cells[1:]
    ):
        return [
            "epoch",
            "user-defined stage" if reading.path.suffix.lower() == ".sta" else "stage",
            "",
        ]
    names = next((n for pattern, n in layouts.items() if re.fullmatch(pattern, shape)), None)
    if names and shape[:2] in ("nn", "#n"):
        first, second = (times.read_seconds(reading.path, rows, i) for i in (0, 1))
        rising = (np.diff(first) >= 0).all()
        # The second column could be ends, and the first of two could be anything.
        if not rising or (width == 3 and (shape[0] == "#" or (second > first).all())):
            names = None
    if names is None:
        raise FormatError(
            reading.path,
            "is not a scoring that can be read without guessing. Give it one stage a line, or "
            "a first row that names its columns: onset, duration, and stage or event.",
        )
    return names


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
