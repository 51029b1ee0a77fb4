"""On which day of a recording each of a scoring's times of day lies."""

import numpy as np

from somnotorch.formats.scorings.reading import Reading
from somnotorch.formats.stamps import (
    DAY,
    Stamp,
    day_numbers,
    day_readings,
    nearest_to_recording,
    unwrapped,
)
from somnotorch.runtime.errors import warn

_HOUR = 3600
#: In a recording up to this long, every time of day is near the recording only once.
_ONE_NIGHT = 20 * _HOUR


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
