"""Lists of the intervals between heartbeats, as Elite HRV, Kubios and Polar's logger write them."""

import re
from pathlib import Path

import numpy as np
from scipy.ndimage import minimum_filter1d

from somnotorch.formats.fields import to_number
from somnotorch.formats.oximeter import read_times
from somnotorch.formats.stamps import DAY
from somnotorch.formats.text import Lines, column_name, find_header, read_table
from somnotorch.recording.channel import array_channel
from somnotorch.recording.limits import check_size
from somnotorch.recording.signals import Recording
from somnotorch.runtime.errors import FormatError

_NAME = re.compile(r"(rri?|ibi|nni?|ppi?|beat|interbeat)(intervals?)?(ms|s)?|intervals?(ms|s)?")
_TIME = re.compile(r"time|stamp|date")
_PLAUSIBLE = (0.3, 2.0)  # seconds, for the median
_RATE, _LATE = 4, 3.0  # Hz of the channel; seconds by which a packet may be late


def _known(cells: list[str]) -> int:
    names = [column_name(cell) for cell in cells[:20]]
    intervals = sum(bool(_NAME.fullmatch(name)) for name in names)
    return intervals and intervals + sum(bool(_TIME.search(name)) for name in names)


def _unit(values: np.ndarray) -> float | None:
    """Seconds or milliseconds, whichever makes heartbeats of the values. Stage codes are none."""
    middle = float(np.median(values))
    unit = next((u for u in (1.0, 1e-3) if _PLAUSIBLE[0] <= u * middle <= _PLAUSIBLE[1]), None)
    return None if unit == 1 and not (values % 1).any() else unit


def _bare_rows(lines: Lines) -> list[tuple[int, list[float | None]]]:
    """The numbers of a file without a header, from its first row of numbers."""
    texts = [
        (n, text.replace('"', "").strip(" \t;,")[:200])
        for n, text in lines
        if not text.startswith("#")
    ]
    sample = [text for _, text in texts[-50:]]
    # A lone comma is a decimal one in 0,925 and in 941,0, but not in 1904,979.
    lone = [t for t in sample if re.fullmatch(r"[0-2],\d+|\d+,0+|\d{3,4},\d\d?", t)]
    parted = any(re.search(r"\d[\s;]+\d", text) for text in sample) or len(lone) > len(sample) / 2
    rows = [
        (n, [to_number(c) for c in re.split(r"[\s;]+" if parted else r"[\s;,]+", t)])
        for n, t in texts
    ]
    return rows[
        next((k for k, (_, cells) in enumerate(rows[:20]) if None not in cells), len(rows)) :
    ]


def is_intervals(path: Path, lines: Lines) -> bool:
    header, _ = find_header(path, lines, _known)
    if header and len(header.cells) > 1:
        return True
    rows = [cells for _, cells in _bare_rows(lines) if None not in cells]
    if len(rows) < 10 or len(rows[0]) > 2 or 2 * len(rows) < len(lines):
        return False
    values = np.array([cells[-1] for cells in rows], float).clip(-1e9, 1e9)
    return _unit(values) is not None and (np.diff(values) < 0).any() | (np.ptp(values) == 0)


def read_intervals(path: Path, lines: Lines) -> Recording:
    """A beat's time is the sum of the intervals up to it, and of any dropouts that stamps show."""
    header, _ = find_header(path, lines, _known)
    stamps, clock = None, None
    if header and len(header.cells) > 1:
        rows = read_table(path, _known, lines)[1]
        names = [column_name(cell) for cell in header.cells]
        column = next(k for k, name in enumerate(names) if _NAME.fullmatch(name))
        title = header.cells[column]
        table = [(row.line, [to_number(row.cell(column))]) for row in rows]
        time_columns = [k for k, name in enumerate(names) if _TIME.search(name)]
        if rows and time_columns:
            stamps, clock = read_times(path, header, rows, time_columns, [])
    else:
        title = header.cells[0] if header else ""
        table = _bare_rows(lines)

    values, unit = _checked_values(path, table)
    if "1024" in title:  # Bluetooth's own unit
        unit = 1 / 1024
    intervals = values[:, -1] * unit
    if values.shape[1] == 2:
        stamps = _beat_times(path, values[:, 0], intervals)
    beats = np.append(0, np.cumsum(intervals))
    if stamps is not None:
        beats[1:] += _dropouts(stamps - beats[1:])
    return _recording(path, beats, None if clock is None else (clock - intervals[0]) % DAY)


def _checked_values(
    path: Path, table: list[tuple[int, list[float | None]]]
) -> tuple[np.ndarray, float]:
    """The numbers, with the intervals in the last column, and the seconds that one stands for."""
    for number, cells in table:
        if None in cells or len(cells) != len(table[0][1]) or not 0 <= (cells[-1] or 0) < 1e9:
            cause = f"line {number} holds no interval between beats. Correct or remove it."
            raise FormatError(path, cause)
    values = np.array([cells for _, cells in table], float).clip(-1e15, 1e15)
    if len(table) < 4 or (unit := _unit(values[:, -1])) is None:
        raise FormatError(path, "holds no intervals of 0.3 to 2 s, in seconds or milliseconds.")
    grouped = (values[:, -1] < 10) & (values[:, -1] % 1 > 0)
    if unit != 1 and grouped.any():
        cause = f"line {table[grouped.argmax()][0]} seems to group thousands. Write plain numbers."
        raise FormatError(path, cause)
    return values, unit


def _beat_times(path: Path, times: np.ndarray, intervals: np.ndarray) -> np.ndarray:
    ratio = np.median(np.diff(times)) / np.median(intervals)
    if (unit := next((u for u in (1, 1e-3) if 0.8 < u * ratio < 1.25), None)) is None:
        raise FormatError(path, "has two columns, but the first is not the times of the beats.")
    return times * unit


def _dropouts(lag: np.ndarray) -> np.ndarray:
    """The seconds lost before each beat. A late packet catches up, and a dropout does not."""
    ahead = minimum_filter1d(lag, 11, origin=-5, mode="nearest")
    jumps = np.diff(lag, prepend=lag[0])
    lasting = (jumps > _LATE) & (ahead - np.append(lag[0], lag[:-1]) > _LATE)
    return np.cumsum(np.where(lasting, ahead - np.append(ahead[0], ahead[:-1]), 0))


def _recording(path: Path, beats: np.ndarray, clock: float | None) -> Recording:
    check_size(path, seconds=beats[-1])
    intervals = np.diff(beats)
    rates = np.where((intervals > 0) & (intervals < _LATE), 60 / intervals.clip(1e-3), np.nan)
    times = np.arange(max(1, int(beats[-1] * _RATE))) / _RATE
    channel = array_channel(
        "Heart rate", rates[np.searchsorted(beats[1:-1], times, "right")], _RATE, "bpm"
    )
    gaps = [(float(beats[k]), float(beats[k + 1])) for k in np.flatnonzero(intervals >= 10)]
    return Recording(
        path.stem, [channel], files=[path], gaps=gaps, clock=clock, beats=np.unique(beats)
    )
