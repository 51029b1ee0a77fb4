"""A scoring's columns of times, and placing them on the recording's time axis."""

import datetime
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from somnotorch.errors import FormatError, warn
from somnotorch.formats.scorings.builder import Reading
from somnotorch.formats.text import Row, to_number
from somnotorch.formats.timestamps import (
    DAY,
    Stamp,
    day_numbers,
    day_readings,
    nearest_to_recording,
    to_stamp,
    unwrapped,
)

_HOUR = 3600
#: In a recording up to this long, every time of day is near the recording only once.
_ONE_NIGHT = 20 * _HOUR

ABSENT = ("", "n/a", "na", "nan", "-", "null", "none")
_SECONDS_IN = {"ms": 1e-3, "msec": 1e-3, "min": 60.0, "minutes": 60.0, "h": 3600.0, "hours": 3600.0}
_NO_ORIGIN = datetime.date(1970, 1, 1).toordinal()  # what MNE counts from if it has no start
_OPTION = "Settle it with --times clock or elapsed (data.times=)."


def on_recordings_clock(
    reading: Reading, stamps: list[Stamp], labels: list[str], clock: float
) -> np.ndarray:
    """Seconds from the recording's start, which is at the time of day `clock`."""
    duration, dates = reading.duration, [stamp.date for stamp in stamps]
    written = np.array([stamp.seconds for stamp in stamps])
    days = day_numbers(dates)
    if duration is not None and duration <= _ONE_NIGHT:
        if days is None or not np.ptp(days):  # so the rows may come in any order
            return nearest_to_recording(written, clock, duration)
        return _from_earliest(written + DAY * days, clock, duration / 2 - DAY / 2)

    lists = _lists(reading, written, labels)
    if days is None or _has_the_nights_date(days, written, lists):
        times = _without_dates(stamps, lists, clock)
    elif (by_date := _by_recordings_date(reading, written, dates, clock)) is not None:
        return by_date
    else:
        times = _from_earliest(written + DAY * days, clock, -_HOUR)
    if duration is not None and times.max() + DAY < duration:
        cause = "fits several days of the recording, and is put on the first."
        warn(reading.path, f"{cause} Give it seconds, or the recording's own dates.")
    return times


def _from_earliest(times: np.ndarray, clock: float, earliest: float) -> np.ndarray:
    """Moved by whole days, so that the first lies in the day that begins at `earliest`."""
    times = times - times.min() // DAY * DAY
    return times - times.min() + (times.min() - clock - earliest) % DAY + earliest


def _by_recordings_date(
    reading: Reading, written: np.ndarray, dates: list[str], clock: float
) -> np.ndarray | None:
    """None unless the rows then lie in the recording, since exports shift or blank its date."""
    if reading.day is None or reading.duration is None:
        return None
    for days in day_readings(dates):
        times = (days - reading.day) * DAY + written - clock
        if times.min() >= -_HOUR and times.max() <= reading.duration + _HOUR:
            return times
    return None


def _has_the_nights_date(days: np.ndarray, written: np.ndarray, lists: list[slice]) -> bool:
    """Whether one date stands on all rows, although they run on through a midnight."""
    steps = np.concatenate([np.diff(written[rows]) for rows in lists])
    return not np.ptp(days) and bool((steps < 2 * _HOUR - DAY).any())


def _lists(reading: Reading, written: np.ndarray, labels: list[str]) -> list[slice]:
    """A table may list all its stages, and then all its apneas. Each list begins the night anew."""
    kind_of = {label: reading.kind_of(label) for label in set(labels)}
    spans: dict[str, tuple[int, int]] = {}
    for row, label in enumerate(labels):
        if kind := kind_of[label]:
            spans[kind] = (spans.get(kind, (row, row))[0], row)
    starts, latest = [0], None
    for first, last in sorted(spans.values()):
        follows_on = (written[first] - written[first - 1]) % DAY <= 60
        if latest is not None and first > latest and not follows_on:
            starts.append(first)
        latest = max(last, latest or 0)
    return [slice(*ends) for ends in zip(starts, [*starts[1:], len(labels)], strict=True)]


def _without_dates(stamps: list[Stamp], lists: list[slice], clock: float) -> np.ndarray:
    """Each list runs forward in time. The later ones begin no earlier than the first."""
    placed, earliest = [], -float(_HOUR)
    for rows in lists:
        times = unwrapped(stamps[rows], _HOUR)
        placed.append(times - times[0] + (times[0] - clock - earliest) % DAY + earliest)
        earliest = max(placed[0][0] - _HOUR, -_HOUR)
    return np.concatenate(placed)


def has_stamps(rows: list[Row], column: int) -> bool:
    return any(to_stamp(row.cell(column)) for row in rows[:20])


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
    text = re.sub(r"\s?s(ec)?$", "", row.cell(column)[:60].casefold())
    if text in ABSENT:
        return np.nan
    if re.fullmatch(r"\d{1,3}(\.\d{3})+,\d+", text):
        text = text.replace(".", "")
    elif re.fullmatch(r"\d{1,3}(,\d{3})+\.\d+", text):
        text = text.replace(",", "")
    elif re.fullmatch(r"\d{1,3}([ '\u202f]\d{3})+([.,]\d+)?", text):
        text = re.sub("[ '\u202f]", "", text)
    stamp = to_stamp(text) if text.count(":") == 2 else None
    value = stamp.seconds if stamp and not stamp.date else to_number(text)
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
        decimal = re.compile(rf"[\d{mark}]{{1,30}}[{other}]\d+")
        mixed = any(decimal.fullmatch(cell) for row in rows for cell in row.cells)
        rising = (np.diff(np.where(grouped, values * 1000, values)) >= 0).all()
        if mixed or (rising and (np.diff(values) < 0).any()):
            row = rows[int(grouped.argmax())]
            cause = f"line {row.line} has {row.cell(column)!r}, which may group thousands."
            raise FormatError(path, f"{cause} Save the numbers without grouping.")


def read_stamps(path: Path, rows: Sequence[Row], column: int) -> list[Stamp | None]:
    """None where a cell is empty."""
    stamps = [to_stamp(row.cell(column)) for row in rows]
    for row, stamp in zip(rows, stamps, strict=True):
        if stamp is None and row.cell(column).casefold() not in ABSENT:
            cause = f"line {row.line} has {row.cell(column)[:40]!r} where a time belongs."
            raise FormatError(path, f"{cause} Write it as hh:mm:ss.")
    return stamps


def between(start: Stamp | None, end: Stamp | None) -> float:
    """The seconds from one stamp to a later one; negative if that lies shortly before it."""
    if start is None or end is None:
        return np.nan
    return (end.seconds - start.seconds + 3600) % DAY - 3600


def place(
    reading: Reading,
    stamps: Sequence[Stamp | None],
    kind: str | None = None,
    labels: Sequence[str] | None = None,
) -> np.ndarray:
    """Stamps as seconds from the recording's first sample, NaN for None.

    `kind` is ``clock`` or ``elapsed``, if the format tells. The user's word goes before it. The
    rows' `labels` show where a file begins a new list, and so goes back in time.
    """
    times, known = np.full(len(stamps), np.nan), [stamp for stamp in stamps if stamp]
    if known:
        pairs = zip(labels or [""] * len(stamps), stamps, strict=True)
        stamped_labels = [label for label, stamp in pairs if stamp]
        placed = _placed(reading, known, stamped_labels, reading.times or kind)
        times[[stamp is not None for stamp in stamps]] = placed
    return times


def _placed(
    reading: Reading, stamps: list[Stamp], labels: list[str], kind: str | None
) -> np.ndarray:
    written = np.array([stamp.seconds for stamp in stamps])
    days = day_numbers([stamp.date for stamp in stamps])
    if days is not None and 0 <= days.min() - _NO_ORIGIN < 7 and reading.times != "clock":
        return written + DAY * (days - _NO_ORIGIN)

    exceeds_any_clock = written.max() > DAY + 3600
    if kind == "elapsed" or (kind is None and exceeds_any_clock):
        return written if days is None else written + DAY * (days - days.min())

    if reading.clock is None:
        if stamps[0].seconds:
            cause = "has times of day, but no recording's start; the first row is taken for it."
            warn(reading.path, f"{cause} If they are time elapsed, use --times elapsed.")
        return on_recordings_clock(reading, stamps, labels, stamps[0].seconds)
    on_clock = on_recordings_clock(reading, stamps, labels, reading.clock)
    if kind or _show_a_clock(stamps):
        return on_clock
    return _better_fit(reading, on_clock=on_clock, elapsed=written)


def _show_a_clock(stamps: list[Stamp]) -> bool:
    """A date, AM or PM shows that stamps are times of day."""
    return any(stamp.date or stamp.is_clock for stamp in stamps)


def _better_fit(reading: Reading, *, on_clock: np.ndarray, elapsed: np.ndarray) -> np.ndarray:
    """Of the two ways to read the times, the one that keeps them inside the recording."""
    if np.allclose(on_clock, elapsed):
        return on_clock

    def share_inside(times: np.ndarray) -> float:
        return float(np.mean((times >= 0) & (times < (reading.duration or np.inf))))

    clock_fits, elapsed_fits = share_inside(on_clock), share_inside(elapsed)
    if (elapsed[0] == 0 and clock_fits < 1) or (elapsed_fits > 0.95 and clock_fits < 0.9):
        cause = "has times that fit no time of day, so they count time elapsed."
        warn(reading.path, f"{cause} {_OPTION}")
        return elapsed
    if elapsed_fits == 1:
        cause = "has times that fit both as time elapsed and as times of day. They are taken as"
        cause += f" those, and so start {on_clock.min():g} s into the recording."
        warn(reading.path, f"{cause} {_OPTION}")
    return on_clock
