"""WFDB headers.

wfdb's own parser stops at two-digit years, and drops the µ of ``µV``, which leaves volts.
"""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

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


class _RecordLine(NamedTuple):
    """`segments` is None for an ordinary record, and `frames` if the header gives no length."""

    signals: int
    segments: int | None
    rate: float
    frames: int | None
    clock: float | None


def read_header(path: Path) -> WfdbHeader:
    lines = [line.strip() for line in read_lines(path, read_bytes(path))]
    first, *others = [line for line in lines if line and not line.startswith("#")] or [""]
    record = _record_line(path, first)
    expected = record.signals if record.segments is None else record.segments
    if len(others) != expected or not expected:
        cause = f"announces {expected} signals or segments, but lists {len(others)}."
        raise FormatError(path, f"{cause} Copy it again.")
    if record.segments:
        segments = tuple(_segment(path, line) for line in others)
        check_size(path, seconds=sum(length for _, length in segments) / record.rate)
        return WfdbHeader(record.rate, record.frames, record.clock, segments=segments)
    signals = tuple(_signal(path, line, index) for index, line in enumerate(others))
    return WfdbHeader(record.rate, record.frames, record.clock, signals)


def _record_line(path: Path, line: str) -> _RecordLine:
    if not (match := _RECORD.fullmatch(line)):
        raise FormatError(path, "does not start with a WFDB record line: name, signals, rate.")
    segments, signals, written_rate, length, start = match.groups()
    rate, frames = to_number(written_rate or "250"), int(length or 0)
    if rate is None or (start and length is None):
        raise FormatError(path, "has an unreadable rate or length in its first line. Repair it.")
    check_size(path, channels=int(signals), rate=rate)
    check_size(path, seconds=frames / rate)
    clock = to_clock(start.split()[0]) if start else None
    if start and clock is None:
        warn(path, "has no readable start time, so clock times cannot be aligned with it.")
    return _RecordLine(
        int(signals), int(segments) if segments else None, rate, frames or None, clock
    )


def _segment(path: Path, line: str) -> tuple[str, int]:
    if not (found := re.fullmatch(r"([\w~-]{1,200})\s+(\d{1,18})", line)):
        raise FormatError(path, f"has the unreadable segment line {line[:80]!r}. Repair it.")
    return found[1], int(found[2])


class _Calibration(NamedTuple):
    gain: float
    baseline: int
    unit: str


def _calibration(scale: str, zero: str) -> _Calibration | None:
    """Of ``gain(baseline)/unit`` and the ADC's zero, or None if they are unreadable.

    By WFDB's defaults a gain of 0 means uncalibrated and is read as 200, and no unit means mV.
    """
    match = _GAIN.fullmatch(scale or "0")
    gain = to_number(match[1]) if match else None
    if not match or gain is None or not re.fullmatch(r"(-?\d{1,12})?", zero):
        return None
    unit = match[3] or ("mV" if gain else "")
    return _Calibration(gain or 200.0, int(match[2] or zero or 0), unit)


def _signal(path: Path, line: str, index: int) -> SignalLine:
    file, layout, scale, _, zero, _, _, _, label = (line.split(None, 8) + [""] * 8)[:9]
    storage, calibration = _FORMAT.fullmatch(layout), _calibration(scale, zero)
    if not storage or not calibration:
        raise FormatError(path, f"has the unreadable signal line {line[:80]!r}. Repair it.")
    code, per_frame, skew, offset = storage.groups(default="0")
    if code not in SAMPLE_BYTES:
        raise FormatError(path, f"uses format {code[:9]}. Convert it to format 16.")
    if not re.fullmatch(r"[^/\\\0]{1,120}", file) or not 1e-30 < abs(calibration.gain) < 1e30:
        raise FormatError(path, f"needs a file beside it and a usable gain in {line[:80]!r}.")
    return SignalLine(
        file=file,
        format=code,
        per_frame=int(per_frame) or 1,
        skew=int(skew),
        offset=int(offset),
        gain=calibration.gain,
        baseline=calibration.baseline,
        unit=calibration.unit,
        label=label or f"signal {index}",
    )
