"""WFDB headers.

wfdb's own parser stops at two-digit years, and drops the µ of ``µV``, which leaves volts.
"""

import re
from dataclasses import dataclass
from pathlib import Path

from somnotorch.formats.fields import read_bytes, to_clock, to_number
from somnotorch.formats.text import read_lines
from somnotorch.recording.limits import check_size
from somnotorch.runtime.errors import FormatError, warn

#: The bytes that a sample takes in each format; 0 for the compressed ones.
SAMPLE_BYTES = {"16": 2, "24": 3, "32": 4, "61": 2, "80": 1, "160": 2, "212": 1.5, "310": 4 / 3}
SAMPLE_BYTES |= {"311": 4 / 3, "508": 0, "516": 0, "524": 0}

_RECORD = re.compile(
    r"[^\s/]+(?:/(\d{1,9}))?\s+(\d{1,9})(?:\s+([^\s/(]+)\S*(?:\s+(\d{1,18}))?)?(\s.*)?"
)
_FORMAT = re.compile(r"(\d+)(?:x(\d{1,6}))?(?::(\d{1,9}))?(?:\+(\d{1,12}))?")
_GAIN = re.compile(r"([^(/]+)(?:\((-?\d{1,12})\))?(?:/(.*))?")


@dataclass(frozen=True)
class SignalLine:
    file: str
    format: str
    per_frame: int
    skew: int
    offset: int
    gain: float
    baseline: int
    unit: str
    label: str


@dataclass(frozen=True)
class WfdbHeader:
    """`segments` are the names and lengths of the parts of a multi-segment record."""

    rate: float
    frames: int | None
    clock: float | None
    signals: tuple[SignalLine, ...] = ()
    segments: tuple[tuple[str, int], ...] = ()


def read_header(path: Path) -> WfdbHeader:
    lines = [line.strip() for line in read_lines(path, read_bytes(path))]
    lines = [line for line in lines if line and not line.startswith("#")]
    if not lines or not (record := _RECORD.fullmatch(lines[0])):
        raise FormatError(path, "does not start with a WFDB record line: name, signals, rate.")
    count, rate, frames = int(record[2]), to_number(record[3] or "250"), int(record[4] or 0)
    if rate is None or (record[5] and record[4] is None):
        raise FormatError(path, "has an unreadable rate or length in its first line. Repair it.")
    check_size(path, channels=count, rate=rate)
    check_size(path, seconds=frames / rate)
    clock = to_clock(record[5].split()[0]) if record[5] else None
    if record[5] and clock is None:
        warn(path, "has no readable start time, so clock times cannot be aligned with it.")
    expected = int(record[1] or count)
    if len(lines) - 1 != expected or not expected:
        cause = f"announces {expected} signals or segments, but lists {len(lines) - 1}."
        raise FormatError(path, f"{cause} Copy it again.")
    if record[1]:
        segments = tuple(_segment(path, line) for line in lines[1:])
        check_size(path, seconds=sum(length for _, length in segments) / rate)
        return WfdbHeader(rate, frames or None, clock, segments=segments)
    signals = tuple(_signal(path, line, index) for index, line in enumerate(lines[1:]))
    return WfdbHeader(rate, frames or None, clock, signals)


def _segment(path: Path, line: str) -> tuple[str, int]:
    if not (found := re.fullmatch(r"([\w~-]{1,200})\s+(\d{1,18})", line)):
        raise FormatError(path, f"has the unreadable segment line {line[:80]!r}. Repair it.")
    return found[1], int(found[2])


def _signal(path: Path, line: str, index: int) -> SignalLine:
    file, layout, scale, _, zero, _, _, _, label = (line.split(None, 8) + [""] * 8)[:9]
    storage, calibration = _FORMAT.fullmatch(layout), _GAIN.fullmatch(scale or "0")
    gain = to_number(calibration[1]) if calibration else None
    if not storage or not calibration or gain is None or not re.fullmatch(r"(-?\d{1,12})?", zero):
        raise FormatError(path, f"has the unreadable signal line {line[:80]!r}. Repair it.")
    if storage[1] not in SAMPLE_BYTES:
        raise FormatError(path, f"uses format {storage[1][:9]}. Convert it to format 16.")
    if not re.fullmatch(r"[^/\\\0]{1,120}", file) or (gain and not 1e-30 < abs(gain) < 1e30):
        raise FormatError(path, f"needs a file beside it and a usable gain in {line[:80]!r}.")
    # WFDB's defaults: a gain of 0 means uncalibrated and is read as 200; no unit means mV.
    unit = calibration[3] or ("mV" if gain else "")
    per_frame, skew, offset = (int(storage[group] or 0) for group in (2, 3, 4))
    baseline = int(calibration[2] or zero or 0)
    label = label or f"signal {index}"
    return SignalLine(
        file, storage[1], per_frame or 1, skew, offset, gain or 200.0, baseline, unit, label
    )
