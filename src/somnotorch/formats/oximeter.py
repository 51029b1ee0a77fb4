"""The CSV files of home oximeters: a row every few seconds, with a stamp, SpO2 and the pulse."""

import re
from pathlib import Path

import numpy as np

from somnotorch.formats.fields import to_number
from somnotorch.formats.scorings.columns import role_of
from somnotorch.formats.scorings.times import has_stamps, read_seconds, read_stamps
from somnotorch.formats.stamps import DAY, Stamp, unwrapped
from somnotorch.formats.text import Lines, Row, find_header, read_table
from somnotorch.recording.channel import array_channel
from somnotorch.recording.limits import check_size
from somnotorch.recording.naming import load_spellings
from somnotorch.recording.signals import Recording
from somnotorch.recording.words import folded
from somnotorch.runtime.errors import FormatError, warn

_CHANNELS = {"spo2": ("SpO2", "%"), "pulse": ("Pulse", "bpm")}
_LONGEST_STEP = 12.0  # seconds; a desaturation could hide between two rows further apart


def _role(cell: str) -> str | None:
    """``spo2``, ``pulse``, ``time``, ``date`` or None."""
    if role := {"onset": "time", "date": "date"}.get(role_of(cell) or ""):
        return role
    name = re.split(r"[(\[]", cell[:80])[0].strip()
    if (kind := load_spellings().kind(name) if name else "") in _CHANNELS:
        return kind
    return "time" if re.search(r"time|stamp|zeit|heure", folded(name)) else None


def _known(cells: list[str]) -> int:
    """A list of events has a label, and perhaps each event's lowest SpO2 beside it."""
    if len(cells) > 100 or any(
        role_of(cell) in ("duration", "end") or to_number(cell) is not None for cell in cells
    ):
        return 0
    roles = [role for cell in cells if (role := _role(cell))]
    return len(roles) if set(roles) & set(_CHANNELS) and set(roles) - set(_CHANNELS) else 0


def is_oximetry(path: Path, lines: Lines) -> bool:
    return find_header(path, lines, _known)[0] is not None


def read_oximeter(path: Path) -> Recording:
    """The night lasts from the first stamp to one step after the last."""
    header, rows = read_table(path, _known)
    if header is None or len(rows) < 2:
        raise FormatError(path, "has the columns of an oximeter, but no readings. Export it again.")
    columns: dict[str | None, list[int]] = {}
    for column, cell in enumerate(header.cells):
        columns.setdefault(_role(cell), []).append(column)
    times, clock = read_times(path, header, rows, columns.get("time", []), columns.get("date", []))
    if np.sign(np.diff(times)).sum() < 0:  # the newest first
        times, rows, clock = times[::-1], rows[::-1], clock and (clock + times[-1] - times[0]) % DAY
    times, step = _rising(path, rows, times - times[0])
    check_size(path, seconds=times[-1] + step, rate=1 / step)
    grid = np.arange(round(times[-1] / step) + 1) * step
    nearest = np.searchsorted((times[:-1] + times[1:]) / 2, grid)
    absent = np.abs(times[nearest] - grid) > 0.75 * step
    channels = []
    for kind, (label, unit) in _CHANNELS.items():
        if len(found := columns.get(kind, [])) > 1:
            names = [header.cells[column] for column in found]
            warn(path, f"has several columns of {label} ({', '.join(names)}); the first is read.")
        if found:
            values = np.array([_reading(path, row, found[0]) for row in rows])
            channels.append(
                array_channel(label, np.where(absent, np.nan, values[nearest]), 1 / step, unit)
            )
    holes = np.flatnonzero(np.diff(times) >= 10 + step)
    gaps = [(float(times[k] + step), float(times[k + 1])) for k in holes]
    return Recording(path.stem, channels, files=[path], gaps=gaps, clock=clock)


def _stamped_columns(rows: list[Row], times: list[int], dates: list[int]) -> list[int]:
    """The columns with times of day. Those with colons come first, as points may part a date."""
    stamped = [column for column in [*times, *dates] if has_stamps(rows, column)]
    with_colons = [column for column in stamped if ":" in rows[0].cell(column)]
    return with_colons or [column for column in times if column in stamped]


def _dated_stamps(path: Path, rows: list[Row], column: int, dates: list[int]) -> list[Stamp]:
    """Each row's time of day, with the date from its own column if there is one."""
    date_column = dates[0] if dates else None
    stamps = []
    for row, stamp in zip(rows, read_stamps(path, rows, column), strict=True):
        if stamp is None:
            raise FormatError(path, f"line {row.line} has no time. Correct or remove it.")
        stamps.append(stamp._replace(date=stamp.date or row.cell(date_column)))
    return stamps


def read_times(
    path: Path, header: Row, rows: list[Row], times: list[int], dates: list[int]
) -> tuple[np.ndarray, float | None]:
    """The rows' seconds on any one axis, and the first one's time of day if the file has it."""
    stamped = _stamped_columns(rows, times, dates)
    counted = [c for c in times if c not in stamped and to_number(rows[0].cell(c)) is not None]
    stamps = _dated_stamps(path, rows, stamped[0], dates) if stamped else []
    clock = stamps[0].seconds % DAY if stamps else None
    if counted:  # Unix time does not jump when the clocks are changed
        seconds = read_seconds(path, rows, counted[0], header.cells[counted[0]])
        if np.isfinite(seconds).all() and (not stamps or seconds[0] > 1e9):
            return seconds / (1000 if seconds[0] > 1e11 else 1), clock
    if not stamps:
        raise FormatError(path, "has no column with a readable time on every row. Export it again.")
    return unwrapped(stamps, DAY / 2), clock


def _rising(path: Path, rows: list[Row], times: np.ndarray) -> tuple[np.ndarray, float]:
    """The times without the hour by which the clocks went back, and the seconds between rows."""
    steps = np.diff(times)
    step = round(float(np.median(steps[steps > 0])), 3) if (steps > 0).any() else 0
    if not 0 < step <= _LONGEST_STEP:
        cause = f"has its stamps {step:g} s apart, and they must be at most {_LONGEST_STEP:g} s."
        raise FormatError(
            path, f"{cause} If a spreadsheet has cut off the seconds, export it again."
        )
    if (changed := np.abs(steps + 3600 - step) <= step).any():
        line = rows[changed.argmax() + 1].line
        warn(path, f"goes back an hour on line {line}, which is taken for the end of summer time.")
        steps = steps + 3600 * changed
    if (steps < -2 * step).any():
        cause = f"goes back in time on line {rows[(steps < -2 * step).argmax() + 1].line}."
        raise FormatError(path, f"{cause} Keep one night in a file, in order.")
    return np.maximum.accumulate(np.append(0, np.cumsum(steps))), step


def _reading(path: Path, row: Row, column: int) -> float:
    """Empty cells and dashes are missing. So are 0, 255 and the like, once a channel is picked."""
    text = row.cell(column)
    if (value := to_number(text.casefold().removesuffix("%").removesuffix("bpm"))) is not None:
        return np.nan if value == 65.535 else value  # Wellue's 65535, grouped by a spreadsheet
    if re.search(r"\d", text):
        raise FormatError(
            path, f"line {row.line} has {text[:40]!r} where a reading belongs. Correct it."
        )
    return np.nan
