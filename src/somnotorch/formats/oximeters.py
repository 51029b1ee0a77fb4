"""Home oximeters' CSV files, the O2Ring's binary files, and signals that Domino has exported.

Makers translate the header into the phone's language, so a column whose name is unknown is told
by its values.
"""

import re
import struct
from pathlib import Path

import numpy as np

from somnotorch.errors import FormatError, warn
from somnotorch.formats.columns import (
    LONGEST_STEP,
    MAX_COLUMNS,
    is_named,
    numbers_in,
    read_times,
    regular_recording,
    report_left_out,
    rising,
    title_of,
    without_unit,
)
from somnotorch.formats.scorings.columns import role_of
from somnotorch.formats.scorings.times import has_stamps
from somnotorch.formats.text import (
    EDGES,
    Lines,
    Row,
    file_size,
    find_header,
    read_any_table,
    read_bytes,
    read_table,
    to_number,
)
from somnotorch.formats.timestamps import DAY, Stamp, to_stamp, unwrapped
from somnotorch.recording.channel_names import load_spellings
from somnotorch.recording.limits import check_size
from somnotorch.recording.recording import Recording

CHANNELS = {"spo2": ("SpO2", "%"), "pulse": ("Pulse", "bpm")}
#: The range of nearly all readings, and that of their median.
_PLAUSIBLE = {"spo2": ((40, 100), (75, 100)), "pulse": ((25, 250), (35, 130))}
_NO_READING = (-1, 0, 127, 255, 511, 65535, 65.535)
_MIN_READINGS = 8
_USUAL_SATURATION = 88

#: The columns of each role: ``spo2``, ``pulse``, ``time`` and ``date``.
Roles = dict[str, list[int]]

#: The version, the year, month, day, hour, minute and second, the file's size, and its seconds.
_HEADER = struct.Struct("<HH5BII")
_HEADER_BYTES, _SAMPLE_BYTES = 40, 5
_S_HEADER = bytes.fromhex("01030000000000000400")
_S_TRAILER_BYTES, _S_TRAILER_MARK = 48, bytes.fromhex("48125ada")

_ROW = re.compile(r'(?:(.*:\d\d(?:[.,]\d{3})?)"? *[;,\t] *"?)?([^;\t]*)')


def _role(cell: str) -> str | None:
    if role := {"onset": "time", "date": "date"}.get(role_of(cell) or ""):
        return role
    name = re.split(r"[(\[]", cell[:80])[0].strip()
    if (kind := load_spellings().kind(name) if name else "") in CHANNELS:
        return kind
    return "time" if is_named("time", name) else None


def _lists_events(cells: list[str]) -> bool:
    """A list of events has a duration, and perhaps each event's lowest SpO2 beside it."""
    return any(role_of(cell) in ("duration", "end") for cell in cells)


def _known(cells: list[str]) -> int:
    is_data = any(to_number(cell) is not None for cell in cells[:MAX_COLUMNS])
    if len(cells) > MAX_COLUMNS or is_data or _lists_events(cells):
        return 0
    roles = [role for cell in cells if (role := _role(cell))]
    return len(roles) if set(roles) & set(CHANNELS) and set(roles) - set(CHANNELS) else 0


def is_oximetry(path: Path, lines: Lines) -> bool:
    if find_header(path, lines, _known)[0] is not None:
        return True
    try:
        names, rows = read_any_table(path, lines)
    except FormatError:
        return False
    if len(rows) < _MIN_READINGS or len(names) > MAX_COLUMNS or _lists_events(names):
        return False
    roles = roles_by_name(names)
    named = set(roles) & set(CHANNELS)
    roles |= _by_values(names, rows, roles)
    has_words = any(
        re.search(r"[^\W\d]{3}", cell) and not to_stamp(cell) for cell in rows[-1].cells
    )
    is_evident = "spo2" in roles and not has_words
    if is_evident and "pulse" not in roles:  # a lone column may be a pulse
        is_evident = np.median(_readings(rows, roles["spo2"][0])) >= _USUAL_SATURATION
    return "time" in roles and bool(named or is_evident)


def read_oximeter(path: Path, lines: Lines) -> Recording:
    if find_header(path, lines, _known)[0] is None:
        names, rows = read_any_table(path, lines)
    else:
        header, rows = read_table(path, _known, lines)
        names = header.cells if header else []
    roles = roles_by_name(names)
    guessed = _by_values(names, rows, roles)
    roles |= guessed
    if len(rows) < 2 or not set(roles) & set(CHANNELS):
        raise FormatError(path, "has the columns of an oximeter, but no readings. Export it again.")
    times, clock = read_times(path, names, rows, roles.get("time", []), roles.get("date", []))
    if np.sign(np.diff(times)).sum() < 0:  # the newest first
        times, rows, clock = times[::-1], rows[::-1], clock and (clock + times[-1] - times[0]) % DAY
    times, step = rising(path, rows, times - times[0])

    columns, used = {}, {*roles.get("time", []), *roles.get("date", [])}
    for kind, (label, unit) in CHANNELS.items():
        if kind not in roles:
            continue
        column = next((c for c in roles[kind] if _fits(kind, rows, c)), roles[kind][0])
        title = title_of(names, column)
        if kind in guessed:
            warn(path, f"has no known name for {label}. By its values, it is the column {title}.")
        if len(roles[kind]) > 1:
            titles = ", ".join(names[other] for other in roles[kind])
            warn(path, f"has several columns of {label} ({titles}); {title} is read.")
        used.update(roles[kind])
        columns[label, unit] = np.array([_reading(path, row, column) for row in rows])
    recording = regular_recording(path, times, step, columns, clock)
    recording.notes += report_left_out(path, names, rows, used)
    return recording


def roles_by_name(names: list[str]) -> Roles:
    roles: Roles = {}
    for column, name in enumerate(names):
        if role := _role(name):
            roles.setdefault(role, []).append(column)
    return roles


def _by_values(names: list[str], rows: list[Row], named: Roles) -> Roles:
    """The roles that no name has given, for the columns that no name has taken."""
    taken = {column for columns in named.values() for column in columns}
    taken |= {column for column, name in enumerate(names) if is_named("of_no_use", name)}
    width = min(max((len(row.cells) for row in rows[:100]), default=0), MAX_COLUMNS)
    free = [column for column in range(width) if column not in taken]
    finders = {"time": _time_among, "date": _date_among, "spo2": _spo2_among, "pulse": _pulse_among}
    by_role: Roles = {}
    for role, find in finders.items():
        if role not in named and (columns := find(rows, free)[:1]):
            by_role[role] = columns
            free.remove(columns[0])
    return by_role


def _time_among(rows: list[Row], columns: list[int]) -> list[int]:
    stamped = [c for c in columns if has_stamps(rows, c) and ":" in rows[0].cell(c)]
    return stamped or [column for column in columns[:1] if _counts_seconds(rows, column)]


def _date_among(rows: list[Row], columns: list[int]) -> list[int]:
    return [c for c in columns if re.fullmatch(r"\d+([-/.]\d+){2}", rows[0].cell(c))]


def _spo2_among(rows: list[Row], columns: list[int]) -> list[int]:
    """A fast pulse can look like a saturation too, but lies lower."""
    fitting = [column for column in columns if _fits("spo2", rows, column)]
    return sorted(fitting, key=lambda column: -np.median(_readings(rows, column)))


def _pulse_among(rows: list[Row], columns: list[int]) -> list[int]:
    return [column for column in columns if _fits("pulse", rows, column)]


def _readings(rows: list[Row], column: int) -> np.ndarray:
    values = numbers_in(rows, column)
    return values[~np.isin(values, _NO_READING)]


def _fits(kind: str, rows: list[Row], column: int) -> bool:
    values = _readings(rows, column)
    if len(values) < _MIN_READINGS or (np.diff(values) > 0).all():
        return False
    (low, high), (lowest_median, highest_median) = _PLAUSIBLE[kind]
    is_within = np.mean((values >= low) & (values <= high)) >= 0.99
    return bool(is_within and lowest_median <= np.median(values) <= highest_median)


def _counts_seconds(rows: list[Row], column: int) -> bool:
    values = numbers_in(rows, column)
    return len(values) >= _MIN_READINGS and bool((np.diff(values) > 0).all())


def _reading(path: Path, row: Row, column: int) -> float:
    """Empty cells and dashes are missing. So are 0, 255 and the like, once a channel is picked."""
    text = row.cell(column)
    if (value := to_number(without_unit(text))) is not None:
        return np.nan if value == 65.535 else value  # Wellue's 65535, grouped by a spreadsheet
    if re.search(r"\d", text):
        raise FormatError(
            path, f"line {row.line} has {text[:40]!r} where a reading belongs. Correct it."
        )
    return np.nan


def is_o2ring(path: Path) -> bool:
    head = read_bytes(path, _HEADER_BYTES)
    if head.startswith(_S_HEADER):
        return True
    if len(head) < _HEADER_BYTES:
        return False
    version, year, month, day, hour, minute, second, _, _ = _HEADER.unpack_from(head)
    is_date = 2000 <= year < 2200 and 1 <= month <= 12 and 1 <= day <= 31
    return version == 3 and is_date and hour < 24 and minute < 60 and second < 60


def read_o2ring(path: Path) -> Recording:
    check_size(path, seconds=file_size(path) / _SAMPLE_BYTES)
    data = read_bytes(path)
    samples, step, clock = (_read_model_s if data.startswith(_S_HEADER) else _read_ring)(path, data)
    if len(samples) < 2:
        raise FormatError(path, "is an O2Ring's file without readings. Copy it again.")
    # Each sample begins with SpO2, the pulse, and a byte that is 0 if they are valid.
    readings = samples[:, :2].astype(float)
    readings[(readings == 0) | (readings == 255) | (samples[:, 2:3] != 0)] = np.nan
    columns = {CHANNELS["spo2"]: readings[:, 0], CHANNELS["pulse"]: readings[:, 1]}
    return regular_recording(path, np.arange(len(samples)) * step, step, columns, clock)


def _samples(data: bytes, width: int) -> np.ndarray:
    return np.frombuffer(data, np.uint8, len(data) // width * width).reshape(-1, width)


def _read_ring(path: Path, data: bytes) -> tuple[np.ndarray, float, float]:
    *_, hour, minute, second, size, seconds = _HEADER.unpack_from(data)
    count = (size - _HEADER_BYTES) // _SAMPLE_BYTES
    step = seconds / count if count > 0 else 0
    if not 0.9 <= step <= LONGEST_STEP:
        cause = f"is an O2Ring's file whose header gives {seconds} s for {size} bytes."
        raise FormatError(path, f"{cause} Copy it again.")
    if size != len(data):
        warn(path, f"holds {len(data)} bytes where its header gives {size}; the fewer are read.")
    samples = _samples(data[_HEADER_BYTES:size], _SAMPLE_BYTES)
    return samples, float(round(step)), 3600 * hour + 60 * minute + second


def _read_model_s(path: Path, data: bytes) -> tuple[np.ndarray, float, float | None]:
    """It has a sample every second, and its start only in the file's name."""
    body, trailer = data[len(_S_HEADER) :], data[-_S_TRAILER_BYTES:]
    if trailer[4:8] == _S_TRAILER_MARK:
        body = body[:-_S_TRAILER_BYTES]
    else:
        warn(path, "is unfinished: the ring had not closed it. Its readings so far are read.")
    start = re.search(r"\d{8}([01]\d|2[0-3])([0-5]\d)([0-5]\d)", path.name)
    clock = 3600 * int(start[1]) + 60 * int(start[2]) + int(start[3]) if start else None
    return _samples(body, 3), 1.0, clock


def _split(lines: Lines) -> tuple[dict[str, str], Lines]:
    """The settings by their keys in lower case, and the rows below ``Data:``."""
    settings: dict[str, str] = {}
    for count, (_, text) in enumerate(lines[:30], 1):
        key, _, value = text.strip(EDGES)[:200].partition(":")
        if key.casefold() == "data":
            return settings, lines[count:]
        settings[key.strip().casefold()] = value.strip(EDGES)
    return {}, []


def is_domino_signal(path: Path, lines: Lines) -> bool:
    return {"signal type", "sample rate"} <= set(_split(lines)[0])


def read_domino_signal(path: Path, lines: Lines) -> Recording:
    settings, rows = _split(lines)
    rate = to_number(settings["sample rate"].casefold().removesuffix("hz"))
    if not rate or rate < 1e-3 or not rows:
        raise FormatError(path, "is Domino's, but lacks its rate or its samples. Export it again.")
    if (length := to_number(settings.get("length", ""))) not in (None, len(rows)):
        warn(path, f"holds {len(rows)} samples where its header gives {length:g}; all are read.")

    stamps, values = _domino_samples(path, rows)
    times, start = np.arange(len(rows)) / rate, to_stamp(settings.get("start time", ""))
    if stamps:
        start, times = stamps[0], unwrapped(stamps, DAY / 2) - stamps[0].seconds
    if len(times) < len(rows) or (np.diff(times) < 0).any():
        raise FormatError(path, "has rows whose times are missing or fall. Export it again.")

    label = re.sub(r"(?i)_type$", "", settings["signal type"]) or "signal"
    name = CHANNELS.get(load_spellings().kind(label), (label, settings.get("unit", "")))
    clock = start.seconds % DAY if start else None
    return regular_recording(path, times, 1 / rate, {name: np.array(values)}, clock)


def _domino_samples(path: Path, rows: Lines) -> tuple[list[Stamp], list[float]]:
    """The times of those rows that have one, and the values of all."""
    stamps, values = [], []
    for number, text in rows:
        row = _ROW.fullmatch(text.strip(EDGES)[:100])
        if not row or (value := to_number(row[2])) is None:
            cause = f"line {number} is no row of Domino's: TIME; VALUE."
            raise FormatError(path, f"{cause} Correct or remove it.")
        values.append(value)
        if stamp := to_stamp(row[1] or ""):
            stamps.append(stamp)
    return stamps, values
