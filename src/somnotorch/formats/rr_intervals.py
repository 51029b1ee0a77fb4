"""Lists of RR intervals, as Elite HRV, Kubios, Polar and Empatica write them."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.ndimage import minimum_filter1d

from somnotorch.errors import FormatError
from somnotorch.formats.columns import (
    MAX_COLUMNS,
    is_named,
    numbers_in,
    read_times,
    regular_recording,
    report_left_out,
)
from somnotorch.formats.oximeters import CHANNELS, Roles, roles_by_name
from somnotorch.formats.text import (
    EDGES,
    Lines,
    Row,
    column_name,
    is_comment,
    read_any_table,
    to_clock,
    to_number,
)
from somnotorch.formats.timestamps import DAY
from somnotorch.recording.channel import array_channel
from somnotorch.recording.limits import check_size
from somnotorch.recording.recording import Recording

_RATE = 4  # Hz of the heart rate's channel
_LATE = 3.0  # seconds by which a packet of beats may arrive late
_PACKET = 30  # beats at most
_ROUNDING = 0.016  # seconds by which exact times and intervals may disagree
_LONGEST_INTERVAL, _LOST = 3.0, 10.0  # seconds: of a heartbeat, and of an interval that is a gap

_PLAUSIBLE = (0.3, 2.0)  # seconds, for the median
#: Empatica's first line: the session's start in Unix time, and a word.
_EMPATICA = re.compile(r"\W*\d{9,10}([.,]\d+)?\W+ibi\W*", re.IGNORECASE)

#: Each row's line, and its numbers.
Numbers = list[tuple[int, list[float | None]]]

#: In place of the seconds between two heart rates, this says that the data are intervals in ms.
_INTERVALS = 238


class Beats(NamedTuple):
    """A series of heartbeats.

    Each interval `ends` at a beat, in seconds from the recording's start.
    """

    ends: np.ndarray
    intervals: np.ndarray


def in_turn(intervals: np.ndarray) -> Beats:
    return Beats(np.cumsum(intervals), intervals)


def by_exact_times(times: np.ndarray, intervals: np.ndarray, min_share: float = 0) -> Beats | None:
    """None unless `times` are those of the beats at which the intervals end, or begin.

    Between exact times, a step is as long as its interval, or longer by a hole. Times of arrival
    are as often shorter. At least `min_share` of the steps must equal their intervals.
    """
    steps = np.diff(times)
    if not (times % 1).any():  # whole seconds are too coarse to show a single missing beat
        return None
    candidates = []
    for ends, expected in ((times, intervals[1:]), (times + intervals, intervals[:-1])):
        misfit = steps - expected
        matching = np.mean(np.abs(misfit) <= _ROUNDING)
        if matching >= min_share and np.mean(misfit < -2 * _ROUNDING) < 0.02 and (steps > 0).all():
            candidates.append((matching, Beats(ends - ends[0] + intervals[0], intervals)))
    return max(candidates, key=lambda pair: pair[0])[1] if candidates else None


def by_any_times(path: Path, times: np.ndarray, intervals: np.ndarray) -> Beats:
    """Exact `times` decide. Times of arrival only show where beats were lost."""
    if (exact := by_exact_times(times, intervals)) is not None:
        return exact
    ends = np.cumsum(intervals)
    lag = times - ends
    if (excess := lag[0] - lag[-1]) > max(30, 0.05 * ends[-1]):
        cause = f"has intervals that add up to {excess:.0f} s more than its times span."
        raise FormatError(path, f"{cause} Export it again, with each beat once.")
    lost = _dropouts(lag)
    # Single beats that are missing make no jump, but let the lag creep up for good.
    lasting = np.minimum.accumulate((lag - lost)[::-1])[::-1]
    lasting[-_PACKET:] = lasting[-_PACKET:][0]  # the last packet may be late without any loss
    return Beats(ends + lost + (lasting - lasting[0]) // _LATE * _LATE, intervals)


def _dropouts(lag: np.ndarray) -> np.ndarray:
    """The seconds lost before each beat. A late packet catches up, and a dropout does not."""
    ahead = minimum_filter1d(lag, 11, origin=-5, mode="nearest")
    jumps = np.diff(lag, prepend=lag[0])
    lasting = (jumps > _LATE) & (ahead - np.append(lag[0], lag[:-1]) > _LATE)
    return np.cumsum(np.where(lasting, ahead - np.append(ahead[0], ahead[:-1]), 0))


def beats_recording(
    path: Path, beats: Beats, clock: float | None, is_doubtful: np.ndarray | None = None
) -> Recording:
    """The time that no believable interval covers is a gap, however short."""
    duration = float(beats.ends[-1])
    check_size(path, seconds=duration)
    is_kept = (beats.intervals > 0) & (beats.intervals < _LOST)
    if is_doubtful is not None:
        is_kept &= ~is_doubtful
    if not is_kept.any():
        raise FormatError(path, "marks all its beats as doubtful. Check the sensor's contact.")
    ends, intervals = beats.ends[is_kept], beats.intervals[is_kept]
    starts, ends_before = ends - intervals, np.append(0, ends[:-1])
    follows_hole = starts - ends_before > 2 * _ROUNDING
    gaps = list(zip(ends_before[follows_hole].tolist(), starts[follows_hole].tolist(), strict=True))
    if duration > ends[-1]:
        gaps.append((float(ends[-1]), duration))

    times = np.arange(max(1, int(duration * _RATE))) / _RATE
    number = np.searchsorted(ends[:-1], times, "right")
    is_covered = (times >= starts[number] - 2 * _ROUNDING) & (times <= ends[number])
    is_covered &= intervals[number] < _LONGEST_INTERVAL
    rates = np.where(is_covered, 60 / intervals[number], np.nan)
    all_beats = np.unique(np.concatenate([starts[:1].clip(0), starts[follows_hole], ends]))
    channel = array_channel("Heart rate", rates, _RATE, "bpm")
    return Recording(path.stem, [channel], files=[path], gaps=gaps, clock=clock, beats=all_beats)


def unit_of(values: np.ndarray) -> float | None:
    """Seconds or milliseconds, whichever makes heartbeats of the values. Stage codes are none."""
    middle = float(np.median(values))
    unit = next((u for u in (1.0, 1e-3) if _PLAUSIBLE[0] <= u * middle <= _PLAUSIBLE[1]), None)
    return None if unit == 1 and not (values % 1).any() else unit


def _bare_rows(lines: Lines) -> Numbers:
    """The numbers of a file without a header, from its first row of numbers."""
    texts = [
        (n, text.replace('"', "").strip(" \t;,")[:200]) for n, text in lines if not is_comment(text)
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


def _named_table(path: Path, lines: Lines) -> tuple[list[str], list[Row], int] | None:
    """A table's names and rows, and its column of intervals; None if it has no such column."""
    try:
        names, rows = read_any_table(path, lines)
    except FormatError:
        return None
    roles = roles_by_name(names[:MAX_COLUMNS])
    if len(names) < 2 or "spo2" in roles:  # an oximeter's table, whose SpO2 tells more
        return None
    is_polar_flow = list(map(column_name, names)) == ["duration", "offline"]
    for column in _without_role(names, roles):
        values = numbers_in(_first_of_each_cell(rows, column), 0)
        values = values[values > 0]
        if not len(values) or (unit := unit_of(values)) is None:
            continue
        fits_pulse = _has_rate(rows, roles.get("pulse", []), 60 / (unit * np.median(values)))
        fits_pulse &= bool(values.max() > 1)  # or they may be SpO2 as a fraction
        if is_named("interval", names[column]) or is_polar_flow or fits_pulse:
            return names, rows, column
    return None


def _without_role(names: list[str], roles: Roles) -> list[int]:
    taken = {column for columns in roles.values() for column in columns}
    return [column for column in range(min(len(names), MAX_COLUMNS)) if column not in taken]


def _has_rate(rows: list[Row], columns: list[int], rate: float) -> bool:
    """Whether one of these columns holds about this heart rate."""
    each = [numbers_in(rows, column) for column in columns]
    return any(len(values) and abs(np.median(values) / rate - 1) < 0.1 for values in each)


def _first_of_each_cell(rows: list[Row], column: int) -> list[Row]:
    sample = rows[:: max(1, len(rows) // 500)]
    return [Row(row.line, _parts(row.cell(column))[:1]) for row in sample]


def _parts(cell: str) -> list[str]:
    """A row of the heart rate may list all the intervals since the row before it."""
    cell = re.sub(r"^(\d)\s(\d{3})$", r"\1\2", cell)  # in which the space groups thousands
    return [part for part in re.split(r"[\s;|/]+", cell.strip("[] ")) if part.strip("-")]


def is_intervals(path: Path, lines: Lines) -> bool:
    if lines and (_EMPATICA.fullmatch(lines[0][1][:80]) or _named_table(path, lines)):
        return True
    rows = [cells for _, cells in _bare_rows(lines) if None not in cells]
    if len(rows) < 10 or len(rows[0]) > 2 or 2 * len(rows) < len(lines):
        return False
    values = np.array([cells[-1] for cells in rows], float).clip(-1e9, 1e9)
    return unit_of(values) is not None and (np.diff(values) < 0).any() | (np.ptp(values) == 0)


def read_intervals(path: Path, lines: Lines) -> Recording:
    is_empatica = bool(_EMPATICA.fullmatch(lines[0][1][:80]))
    if not is_empatica and (table := _named_table(path, lines)):
        return _read_named(path, *table)
    values, unit = checked_values(path, _bare_rows(lines))
    intervals = values[:, -1] * (1 / 1024 if _is_bluetooths(lines[0][1]) else unit)
    if values.shape[1] == 1:
        beats = in_turn(intervals)
    elif is_empatica:  # whose times count from the session's start
        beats = Beats(_rising(path, values[:, 0]), intervals)
    else:
        beats = by_any_times(path, _in_seconds(path, values[:, 0], intervals), intervals)
    return beats_recording(path, beats, None)


def _is_bluetooths(title: str) -> bool:
    """Bluetooth's own unit is 1/1024 s."""
    return "1024" in title and bool(re.search(r"[^\W\d]|1/1024", title))


def _read_named(path: Path, names: list[str], rows: list[Row], column: int) -> Recording:
    roles = roles_by_name(names)
    if "pulse" in roles:
        rows = _one_interval_each(rows, column)
    values, unit = checked_values(path, [(r.line, [to_number(r.cell(column))]) for r in rows])
    intervals = values[:, 0] * (1 / 1024 if _is_bluetooths(names[column]) else unit)

    if "time" not in roles:  # a column of unknown name may hold the beats' own times
        others = _without_role(names, roles)
        roles["time"] = [k for k in others if _are_exact_times(rows, k, intervals)][:1]
    beats, start = in_turn(intervals), None
    if roles["time"]:
        times, clock = read_times(path, names, rows, roles["time"], roles.get("date", []))
        if clock is None:
            times = _in_seconds(path, times, intervals)
        else:
            start = (clock - intervals[0]) % DAY
        beats = by_any_times(path, times, intervals)

    flags = {k for k, name in enumerate(names) if is_named("doubtful", name)}
    recording = beats_recording(path, beats, start, _doubtful(rows, flags))
    left_out = set(_without_role(names, roles)) - {column} - flags
    recording.notes += report_left_out(path, names, rows, set(range(len(names))) - left_out)
    for pulse in roles.get("pulse", []):
        note = f"the heart rate is taken from the intervals, and not from {names[pulse]!r}."
        recording.notes.append(f"{path.name}: {note}")
    return recording


def _one_interval_each(rows: list[Row], column: int) -> list[Row]:
    return [
        Row(row.line, [*row.cells[:column], part, *row.cells[column + 1 :]])
        for row in rows
        for part in _parts(row.cell(column))
    ]


def _doubtful(rows: list[Row], flags: set[int]) -> np.ndarray:
    """Which rows the file itself has marked as not to be believed."""
    return np.array([any(row.cell(k).casefold() in ("1", "true") for k in flags) for row in rows])


def _are_exact_times(rows: list[Row], column: int, intervals: np.ndarray) -> bool:
    numbers = [to_number(row.cell(column)) for row in rows]
    if None in numbers:
        return False
    times = np.array(numbers, float).clip(-1e15, 1e15)
    return any(by_exact_times(times * unit, intervals, 0.25) for unit in (1, 1e-3))


def checked_values(path: Path, table: Numbers) -> tuple[np.ndarray, float]:
    """The numbers, with the intervals in the last column, and the seconds that one stands for."""
    for number, cells in table:
        if None in cells or len(cells) != len(table[0][1]) or not 0 <= (cells[-1] or 0) < 1e9:
            cause = f"line {number} holds no interval between beats. Correct or remove it."
            raise FormatError(path, cause)
    values = np.array([cells for _, cells in table], float).clip(-1e15, 1e15)
    if len(table) < 4 or (unit := unit_of(values[:, -1])) is None:
        raise FormatError(path, "holds no intervals of 0.3 to 2 s, in seconds or milliseconds.")
    grouped = (values[:, -1] < 10) & (values[:, -1] % 1 > 0)
    if unit != 1 and grouped.any():
        cause = f"line {table[grouped.argmax()][0]} seems to group thousands. Write plain numbers."
        raise FormatError(path, cause)
    return values, unit


def _rising(path: Path, times: np.ndarray) -> np.ndarray:
    if times[0] <= 0 or (np.diff(times) <= 0).any():
        raise FormatError(path, "has beats whose times do not rise. Export it again.")
    return times


def _in_seconds(path: Path, times: np.ndarray, intervals: np.ndarray) -> np.ndarray:
    """Times in seconds or milliseconds span at least the intervals, and at most many times that."""
    ratio = (times[-1] - times[0]) / max(intervals[1:].sum(), 1e-9)
    for unit in (1, 1e-3):
        if 0.5 < unit * ratio < 100:
            return times * unit
    raise FormatError(path, "has a column of times that do not fit its intervals. Remove it.")


def is_polar(path: Path, lines: Lines) -> bool:
    return any(text.strip(EDGES).casefold() == "[params]" for _, text in lines[:10])


def read_polar(path: Path, lines: Lines) -> Recording:
    sections: dict[str, Lines] = {}
    section: Lines = []
    for number, text in lines:
        if title := re.fullmatch(r"\[([\w-]+)\]", text := text.strip(EDGES)):
            section = sections.setdefault(title[1].casefold(), [])
        else:
            section.append((number, text))
    pairs = [text.partition("=") for _, text in sections.get("params", [])]
    settings = {key.strip().casefold(): value.strip() for key, _, value in pairs}
    step, clock = to_number(settings.get("interval", "")), to_clock(settings.get("starttime", ""))
    table = [(n, [to_number(text.split()[0])]) for n, text in sections.get("hrdata", []) if text]
    if step == _INTERVALS:
        values, unit = checked_values(path, table)
        return beats_recording(path, in_turn(values[:, 0] * unit), clock)
    rates = [cells[0] for _, cells in table]
    if step is None or not 1 <= step <= 60 or len(rates) < 2 or None in rates:
        cause = "is Polar's, but has neither intervals (Interval=238) nor a heart rate in [HRData]."
        raise FormatError(path, f"{cause} Export it again.")
    columns = {CHANNELS["pulse"]: np.array(rates, float)}
    return regular_recording(path, np.arange(len(rates)) * step, step, columns, clock)
