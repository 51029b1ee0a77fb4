"""Times of day with or without dates, however they are written."""

import datetime
import functools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from somnotorch.recording.words import folded

DAY = 86400
_TIME = re.compile(
    r"(?:^|(?<=[\sT,_-]))(?P<h>\d{1,3})(?P<mark>[:.]) ?(?P<m>\d\d?)"
    r"(?:(?P=mark) ?(?P<s>\d\d?)(?:[.,:](?P<f>\d{1,9}))?)?(?![\d:.])"
    r" ?(?:(?P<half>[ap])\.? ?m\b\.?)?(?:z\b|[+-]\d\d:?\d\d$| ?utc\b)?",
    re.IGNORECASE,
)
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905


class Stamp(NamedTuple):
    """A time as a text file has written it.

    `seconds` after midnight or since a start, the `date` as written, and whether it `is_clock`
    for certain, as it has AM or PM.
    """

    seconds: float
    date: str
    is_clock: bool


def to_stamp(text: str) -> Stamp | None:
    """Of ``22:05:30,250``, ``14/03/2021 22.05.30`` or ``10:05:30PM Mar 14, 2021``."""
    text = text.replace("\u202f", " ").strip()
    match = _time_in(text)
    if match is None:
        return None
    date = (text[: match.start()] + " " + text[match.end() :]).strip(" ,T_-")
    hours, minutes = int(match["h"]), int(match["m"])
    seconds = float(f"{match['s'] or 0}.{match['f'] or 0}")
    if match["half"] and hours <= 12:
        hours = to_24_hours(hours, match["half"])
    if minutes > 59 or seconds >= 61 or (date and (hours > 24 or not _is_date(date))):
        return None
    return Stamp(3600 * hours + 60 * minutes + seconds, date, bool(match["half"]))


def _time_in(text: str) -> re.Match[str] | None:
    """A time with colons, or else the last one with points, as ``14.03.21`` is also a date."""
    if len(text) > 60:
        return None
    with_points = None
    for match in _TIME.finditer(text):
        if match["mark"] == ":":
            return match
        if match["s"]:
            with_points = match
    return with_points


@functools.lru_cache(maxsize=256)
def _is_date(text: str) -> bool:
    numbers = re.findall(r"\d+", text)
    return (
        len(numbers) == 3
        or (len(numbers) == 2 and bool(re.search(r"[^\W\d]{3}", text)))
        or bool(re.fullmatch(r"\d{8}", text))
    )


def _ordinal(date: str, order: str) -> int | None:
    """`order` is that of the numbers, such as ``dmy``."""
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", folded(date))
    numbers = [int(number[:4]) for number in re.findall(r"\d+", text)]
    month = next((k for k, name in enumerate(_MONTHS, 1) if name in text), None)
    keys = order.replace("m", "") if month else order
    if len(numbers) != len(keys):
        return None
    parts = {"m": month, **dict(zip(keys, numbers, strict=True))}
    year = parts["y"] or 0
    try:
        return datetime.date(
            year if year > 99 else 2000 + year, parts["m"] or 0, parts["d"] or 0
        ).toordinal()
    except ValueError:
        return None


def day_numbers(dates: Sequence[str]) -> np.ndarray | None:
    """Each date's day, or None if some is no date.

    Of day first, month first and year first, it takes the order in which the dates lie closest
    together. The differences, which are all that counts, are then right whichever was meant.
    """
    readings = day_readings(dates)
    return min(readings, key=np.ptp) if readings else None


def day_readings(dates: Sequence[str]) -> list[np.ndarray]:
    """Each date's day, for each order of day, month and year in which all are dates."""
    distinct = set(dates)
    if len(distinct) > 1000:  # no scoring spans so many days
        return []
    readings = []
    for order in ("ymd", "dmy", "mdy"):
        days = {date: day for date in distinct if (day := _ordinal(date, order))}
        if days and len(days) == len(distinct):
            readings.append(np.array([days[date] for date in dates]))
    return readings


def nearest_to_recording(seconds: Any, clock: float, duration: float) -> Any:
    """Times of day as seconds of a recording, each on the day that puts it nearest the middle."""
    earliest = duration / 2 - DAY / 2
    return (seconds - clock - earliest) % DAY + earliest


def unwrapped(stamps: Sequence[Stamp], back: float) -> np.ndarray:
    """Seconds after the first stamp's midnight.

    Without dates, a step of more than `back` seconds backwards has crossed a midnight.
    """
    seconds = np.array([stamp.seconds for stamp in stamps])
    # One date throughout may be that of the night, and so is none.
    if (days := day_numbers([stamp.date for stamp in stamps])) is not None and np.ptp(days):
        return seconds + DAY * (days - days[0])
    return seconds[0] + np.append(0, np.cumsum((np.diff(seconds) + back) % DAY - back))


def to_24_hours(hours: int, half: str) -> int:
    """`half` is the ``a`` of AM or the ``p`` of PM."""
    return hours % 12 + (12 if half.lower() == "p" else 0)
