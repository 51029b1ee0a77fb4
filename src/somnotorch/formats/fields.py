"""What the readers share: bytes, numbers and times of day."""

import math
import re
from pathlib import Path

from somnotorch.recording.limits import MAX_SCORING_BYTES
from somnotorch.runtime.errors import FormatError

_CLOCK = re.compile(
    r"(?:^|[\sT])(\d{1,2})([:.])\s?(\d{1,2})(?:\2\s?(\d{1,2}(?:[.,]\d+)?))?\s*(?:([ap])\.?\s?m\.?)?$",
    re.IGNORECASE,
)


def file_size(path: Path) -> int:
    if not path.is_file():
        cause = "is a folder, not a file." if path.is_dir() else "does not exist. Check the path."
        raise FormatError(path, cause)
    return path.stat().st_size


def read_bytes(path: Path, count: int | None = None, *, start: int = 0) -> bytes:
    """`count` bytes from `start`, or all of a file that is no larger than a scoring may be."""
    size = file_size(path)
    if count is None and size > MAX_SCORING_BYTES:
        raise FormatError(path, f"is {size >> 20} MB; headers and scorings are read up to 256 MB.")
    try:
        with path.open("rb") as file:
            file.seek(start)
            return file.read(count)
    except OSError as error:
        raise FormatError(path, f"cannot be read ({error.strerror}).") from error


def decode_field(data: bytes) -> str:
    """Text that should be ASCII or UTF-8, and often is latin-1."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("latin-1")


def to_number(text: str) -> float | None:
    """A finite number written with a decimal point or comma."""
    try:
        value = float(text.replace(",", ".").replace("−", "-").replace("_", "x"))
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def to_24_hours(hours: int, half: str) -> int:
    """`half` is the ``a`` of AM or the ``p`` of PM."""
    return hours % 12 + (12 if half.lower() == "p" else 0)


def to_clock(text: str) -> float | None:
    """Seconds after midnight of ``22:05:30``, ``22.05.30`` or ``10:05 PM``, after any date."""
    found = _CLOCK.search(text.strip())
    if not found or (found[2] == "." and found[4] is None):
        return None
    hours, minutes, seconds = int(found[1]), int(found[3]), to_number(found[4] or "0") or 0.0
    if found[5]:
        hours = to_24_hours(hours, found[5])
    if hours > 24 or minutes > 59 or seconds >= 61:
        return None
    return (hours * 3600 + minutes * 60 + seconds) % 86400
