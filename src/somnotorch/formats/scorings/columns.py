"""Which column of a scoring's table holds what: by its name, or else by what is in it."""

import re

import numpy as np

from somnotorch.errors import FormatError, suggest
from somnotorch.formats.columns import MAX_COLUMNS, is_named, numbers_in
from somnotorch.formats.scorings import times
from somnotorch.formats.scorings.builder import Reading
from somnotorch.formats.scorings.vocabulary import MAX_STAGE_WORDS, WORDS, to_code
from somnotorch.formats.text import Row, column_name, to_number
from somnotorch.formats.timestamps import to_stamp
from somnotorch.recording.track import UNSCORED
from somnotorch.recording.words import folded, readings

_ROLE_OF = {name: role for role, names in WORDS["columns"].items() for name in names}
_UNIT_ENDING = re.compile(r"[\s_](s|sec|secs|seconds|ms|msec|min|minutes|h|hours)$")
#: The names of the columns of a table without a header, by the letters of `_column_type`.
_LAYOUTS = {
    "[sn#]": ("stage",),
    "#[sn]": ("epoch", "stage"),
    "[nc][sn]": ("onset", "stage"),
    "[#n]c[sn]": ("", "onset", "stage"),
    "[nc#]n[se]": ("onset", "duration", "label"),
    "c[se]n": ("onset", "label", "duration"),
    "cc[se]": ("onset", "end", "label"),
    "[se]cc": ("label", "onset", "end"),
    "[se]cn": ("label", "onset", "duration"),
    "sc": ("stage", "onset"),
    "s#": ("stage", "epoch"),
}


def known_name(cell: str) -> str:
    """A column's name as the vocabulary has it, or else empty."""
    names = (column_name(_UNIT_ENDING.sub("", text)) for text in readings(cell))
    return next((name for name in names if name in _ROLE_OF), "")


def role_of(cell: str) -> str | None:
    return _ROLE_OF.get(known_name(cell))


def count_known(cells: list[str]) -> int:
    """How much a row looks like a header."""
    roles = [role for cell in cells[:MAX_COLUMNS] if (role := role_of(cell))]
    enough = {"stage", "label"} & set(roles) or len(
        {"onset", "duration", "end", "epoch"} & set(roles)
    ) > 1
    enough = enough or (len(cells) > 1 and known_name(cells[0]) in ("epoch", "onset"))
    is_data = any(to_number(cell) is not None for cell in cells)
    return len(roles) if enough and not is_data else 0


def find_columns(reading: Reading, names: list[str], rows: list[Row]) -> dict[str, int]:
    """The column of each role that the table has."""
    columns = _named_columns(reading, names, rows)
    has_stages = "stage" in columns or _holds_stage_labels(reading, rows, columns)
    if not has_stages and _holds_stages(reading, rows, columns, columns.get("scorer")):
        del columns["scorer"]  # it is named for its scorer, and holds that one's stages
    if "scorer" not in columns and reading.scorer:
        columns["stage"] = _scorers_column(reading, names)
    elif not has_stages and (column := _unnamed_stages(reading, names, rows, columns)) is not None:
        columns["stage"] = column
    if "label" not in columns and any(map(reading.is_learnt, _words(rows, columns["stage"]))):
        columns["label"] = columns.pop("stage")
    return columns


def _named_columns(reading: Reading, names: list[str], rows: list[Row]) -> dict[str, int]:
    known_names = [known_name(name) for name in names]
    columns = {}
    for role, spellings in WORDS["columns"].items():
        matches = [
            i for spelling in spellings for i, name in enumerate(known_names) if name == spelling
        ]
        matches = _best_first(reading, role, matches, rows)
        if len(matches) > 1 and names[matches[0]].casefold() == names[matches[1]].casefold():
            raise FormatError(reading.path, f"has two columns {names[matches[0]]!r}. Remove one.")
        if matches:
            columns[role] = matches[0]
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


def _holds_stage_labels(reading: Reading, rows: list[Row], columns: dict[str, int]) -> bool:
    labels = _words(rows, columns["label"]) - set(times.ABSENT) if "label" in columns else ()
    return any(reading.stage(text) not in (None, UNSCORED) or text.isdigit() for text in labels)


def _holds_stages(
    reading: Reading, rows: list[Row], columns: dict[str, int], column: int | None
) -> bool:
    """By its words, or else by a few small integers on rows that follow each other by an epoch."""
    if column is None:
        return False
    filled = [
        row
        for row in rows
        if row.cell(column).casefold() not in times.ABSENT
        and not reading.is_learnt(row.cell(columns.get("label")))
    ]
    words = _words(filled, column)
    codes = [to_code(word) for word in words]
    if None in codes:
        stages = [reading.stage(row.cell(column)) not in (None, UNSCORED) for row in filled]
        return bool(np.mean(stages) > 0.2) and len(words) <= MAX_STAGE_WORDS
    if not 2 <= len(codes) < len(filled) or not all(-3 <= (code or 0) <= 10 for code in codes):
        return False
    onsets = [to_number(row.cell(columns.get("onset"))) for row in filled]
    if None in onsets:
        return "label" not in columns
    steps = np.diff(np.array(onsets, float).clip(-1e15, 1e15))
    return bool(np.mean(steps % reading.epoch_seconds == 0) > 0.8)


def _unnamed_stages(
    reading: Reading, names: list[str], rows: list[Row], columns: dict[str, int]
) -> int | None:
    """The one further column that is called like stages, or holds them."""
    has_labels = "label" in columns
    candidates = [
        column
        for column, name in enumerate(names[:MAX_COLUMNS])
        if column not in columns.values()
        and role_of(name) in (None, "label", "scorer")
        and not (is_named("of_no_use", name) and len(numbers_in(rows, column)))
        and (
            (not has_labels and re.search("stag|stad|hypno", folded(name)))
            or _holds_stages(reading, rows, columns, column)
        )
    ]
    if len(candidates) > 1:
        listing = ", ".join(names[i] for i in candidates)
        cause = f"has several scorers' columns ({listing}). Choose with --scorer or data.scorer."
        raise FormatError(reading.path, cause)
    if not candidates and not has_labels:
        cause = "has times, but no column that says what they mark. Name one stage or event."
        raise FormatError(reading.path, cause)
    return candidates[0] if candidates else None


def guess_names(reading: Reading, rows: list[Row]) -> list[str]:
    """Names for the columns of a table that has none, where its layout leaves no doubt."""
    width = max((len(row.cells) for row in rows), default=0)
    shape = "".join(
        _column_type(reading, [row.cell(i) for row in rows]) for i in range(min(width, 5))
    )
    if shape == "#nn" and _has_two_stage_codes(rows):  # as the Wisconsin Sleep Cohort's files
        is_wisconsin = reading.path.suffix.lower() == ".sta"
        return ["epoch", "user-defined stage" if is_wisconsin else "stage", ""]
    if re.fullmatch("[sen]n{1,2}", shape) and (names := _label_first(reading, rows, shape)):
        return names
    for pattern, layout in _LAYOUTS.items():
        if re.fullmatch(pattern, shape) and not _numbers_leave_doubt(reading, rows, shape):
            return list(layout)
    guessed = (
        f"a row is {', '.join(rows[0].cells)[:60]!r}" if rows else "no row has a time or a stage"
    )
    raise FormatError(
        reading.path,
        f"is not a scoring that can be read without guessing: {guessed}. Give it one stage a line, "
        "or a first row that names its columns: onset, duration, and stage or event.",
    )


def _label_first(reading: Reading, rows: list[Row], shape: str) -> list[str] | None:
    """The names for a stage or an event, its onset, and its duration or its end."""
    onsets = times.read_seconds(reading.path, rows, 1)
    if len(rows) < 2 or not (np.diff(onsets) > 0).all():
        return None
    if len(shape) == 2:  # which could be ends too, unless they begin at 0
        return ["stage", "onset"] if shape[0] == "s" and onsets[0] == 0 else None
    last = times.read_seconds(reading.path, rows, 2)
    are_ends = (last > onsets).all() and (np.diff(last) > 0).all()
    third = "end" if are_ends else "duration"
    if shape[0] != "n":
        return ["label", "onset", third]
    # Three columns of numbers must be codes, and stages that follow each other without a pause.
    ends = last if are_ends else onsets + last
    are_codes = _words(rows, 0) <= set(map(str, range(-3, 11)))
    is_seamless = np.isclose(ends[:-1], onsets[1:]).mean() > 0.5
    return ["stage", "onset", third] if are_codes and is_seamless else None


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
    words = set(cells)
    has_few_words = len(words) <= min(MAX_STAGE_WORDS, len(cells) / 3)
    is_hypnogram = has_few_words and not any(map(reading.is_learnt, words))
    return "s" if known > len(cells) / 2 or is_hypnogram else "e"
