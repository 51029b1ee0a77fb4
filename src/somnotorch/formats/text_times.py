"""Columns of times in a text scoring: numbers, or times of day."""

import re
from pathlib import Path

import numpy as np

from somnotorch.errors import FormatError, warn
from somnotorch.formats.fields import to_clock, to_number
from somnotorch.formats.text import Row

_DAY = 86400
_ABSENT = ("", "n/a", "na", "nan", "-", "null", "none")
_SECONDS_IN = {"ms": 1e-3, "msec": 1e-3, "min": 60.0, "minutes": 60.0, "h": 3600.0, "hours": 3600.0}


def is_clock(rows: list[Row], column: int) -> bool:
    return any(to_clock(row.cell(column)) is not None for row in rows[:20])


def read_seconds(path: Path, rows: list[Row], column: int, name: str = "") -> np.ndarray:
    """A column of numbers, or of ``h:mm:ss`` lengths, in seconds. NaN where there is none."""
    unit = re.search(r"[\s_(\[]([a-z]+)[)\]]?$", name.casefold())
    factor = _SECONDS_IN.get(unit[1], 1.0) if unit else 1.0
    if unit and unit[1] in ("sample", "samples", "epochs"):
        raise FormatError(path, f"the column {name!r} must be in seconds.")
    values = np.array([_seconds(path, row, column) for row in rows], float)
    _refuse_thousands(path, rows, column, values)
    return values * factor


def _seconds(path: Path, row: Row, column: int) -> float:
    text = re.sub(r"\s?s(ec)?$", "", row.cell(column).casefold())
    if text in _ABSENT:
        return np.nan
    if re.fullmatch(r"\d{1,3}(\.\d{3})+,\d+", text):
        text = text.replace(".", "")
    elif re.fullmatch(r"\d{1,3}(,\d{3})+\.\d+", text):
        text = text.replace(",", "")
    elif re.fullmatch(r"\d{1,3}([ '\u202f]\d{3})+([.,]\d+)?", text):
        text = re.sub("[ '\u202f]", "", text)
    value = to_clock(text) if text.count(":") == 2 else to_number(text)
    if value is None or abs(value) > 1e15:
        cause = f"line {row.line} has {row.cell(column)[:40]!r} where seconds belong."
        raise FormatError(path, f"{cause} Correct or remove that line.")
    return value


def _refuse_thousands(path: Path, rows: list[Row], column: int, values: np.ndarray) -> None:
    """``1,020`` is about one, unless the file suggests that it is a thousand and twenty."""
    cells = [row.cell(column) for row in rows]
    for mark, other in (",.", ".,"):
        grouped = np.array(
            [bool(re.fullmatch(rf"[1-9]\d{{0,2}}[{mark}]\d{{3}}", c)) for c in cells]
        )
        if not grouped.any():
            continue
        decimal = re.compile(rf"[\d{mark}]+[{other}]\d+")
        mixed = any(decimal.fullmatch(cell) for row in rows for cell in row.cells)
        rising = (np.diff(np.where(grouped, values * 1000, values)) >= 0).all()
        if mixed or (rising and (np.diff(values) < 0).any()):
            row = rows[int(grouped.argmax())]
            cause = f"line {row.line} has {row.cell(column)!r}, which may group thousands."
            raise FormatError(path, f"{cause} Save the numbers without grouping.")


def read_clock(
    path: Path, rows: list[Row], column: int, clock: float | None, duration: float | None
) -> np.ndarray:
    """A column of times of day, as seconds after a recording's start at `clock`."""
    times = np.full(len(rows), np.nan)
    for index, row in enumerate(rows):
        if row.cell(column).casefold() not in _ABSENT:
            if (time := to_clock(row.cell(column))) is None:
                cause = f"line {row.line} has {row.cell(column)[:40]!r} where a time belongs."
                raise FormatError(path, f"{cause} Write it as hh:mm:ss.")
            times[index] = time
    present = np.flatnonzero(np.isfinite(times))
    if clock is None:
        clock = times[present[0]]
        warn(
            path,
            "has times of day, but no recording's start to go by; the first row is taken for it.",
        )
    if duration is not None and duration <= 20 * 3600:
        # Every time of day is near the recording only once, so the rows may come in any order.
        earliest = duration / 2 - _DAY / 2
        return (times - clock - earliest) % _DAY + earliest
    steps = (np.diff(times[present], prepend=clock) + 3600) % _DAY - 3600
    times[present] = np.cumsum(steps)
    return times
