"""WFDB records: headers and signals. Format 16 is memory-mapped, and wfdb decodes the others.

wfdb's own parser stops at two-digit years, and drops the µ of ``µV``, which leaves volts.
"""

import functools
import os
import re
import shutil
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from somnotorch.errors import FormatError, warn
from somnotorch.formats.text import read_bytes, read_lines, to_clock, to_number
from somnotorch.recording.channel import Channel, DigitReader
from somnotorch.recording.limits import check_size
from somnotorch.recording.recording import Recording

#: The bytes that a sample takes in each format; 0 for the compressed ones.
SAMPLE_BYTES = {"16": 2, "24": 3, "32": 4, "61": 2, "80": 1, "160": 2, "212": 1.5, "310": 4 / 3}
SAMPLE_BYTES |= {"311": 4 / 3, "508": 0, "516": 0, "524": 0}

_RECORD = re.compile(
    r"[^\s/]+(?:/(\d{1,9}))?\s+(\d{1,9})(?:\s+([^\s/(]+)\S*(?:\s+(\d{1,18}))?)?(\s.*)?"
)
_FORMAT = re.compile(r"(\d+)(?:x(\d{1,6}))?(?::(\d{1,9}))?(?:\+(\d{1,12}))?")
_GAIN = re.compile(r"([^(/]+)(?:\((-?\d{1,12})\))?(?:/(.*))?")

_BLOCK = 2**18  # frames decoded at a time
_LINK = os.symlink if os.name == "posix" else shutil.copyfile  # Windows restricts links
_BITS = {"61": 16, "80": 8, "160": 16, "212": 12, "310": 10, "311": 10, "508": 8, "516": 16}
_BITS |= {"16": 16, "24": 24, "32": 32, "524": 24}


@dataclass(frozen=True)
class SignalLine:
    """What a WFDB header says of one signal."""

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
    """The contents of a ``.hea`` file. `rate` is in frames per second.

    `segments` are the names and lengths of the parts of a multi-segment record.
    """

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


def _start_time(text: str) -> float | None:
    """As in WFDB's own readers, the hours may be left out, and then the minutes too."""
    times = [word for word in text.replace("T", " ").split() if not re.search("[-/]", word)]
    if times and re.fullmatch(r"\d{1,2}(:\d{1,2}){0,2}(\.\d+)?", times[0]):
        return to_clock("0:" * (2 - times[0].count(":")) + times[0])
    return to_clock(times[0]) if times else None


def _record_line(path: Path, line: str) -> _RecordLine:
    if not (match := _RECORD.fullmatch(line)):
        raise FormatError(path, "does not start with a WFDB record line: name, signals, rate.")
    segments, signals, written_rate, length, start = match.groups()
    rate, frames = to_number(written_rate or "250"), int(length or 0)
    if rate is None or (start and length is None):
        raise FormatError(path, "has an unreadable rate or length in its first line. Repair it.")
    check_size(path, channels=int(signals), rate=rate)
    check_size(path, seconds=frames / rate)
    clock = _start_time(start) if start else None
    if start and clock is None:
        warn(path, "has no readable start time, so clock times cannot be aligned with it.")
    return _RecordLine(
        int(signals), int(segments) if segments else None, rate, frames or None, clock
    )


def _segment(path: Path, line: str) -> tuple[str, int]:
    if not (match := re.fullmatch(r"([\w~-]{1,200})\s+(\d{1,18})", line)):
        raise FormatError(path, f"has the unreadable segment line {line[:80]!r}. Repair it.")
    return match[1], int(match[2])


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


def read_wfdb(path: Path) -> Recording:
    """Read a record by its ``.hea`` file. Without signal files it still gives times and beats."""
    header = read_header(path)
    channels, files = _joined(path, header) if header.segments else _channels(path, header)
    beats = [file for ending in (".ecg", ".qrs") if (file := path.with_suffix(ending)).is_file()]
    return Recording(
        path.stem,
        channels,
        files=[path, *files, *beats[:1]],
        clock=header.clock,
        beats_file=next(iter(beats), None),
    )


def _channels(path: Path, header: WfdbHeader) -> tuple[list[Channel], list[Path]]:
    """The channels in the header's order, and those of their files that exist."""
    lines_in: dict[Path, list[SignalLine]] = {}
    for line in header.signals:
        file = path.parent if line.file == "." else path.with_name(line.file)
        lines_in.setdefault(file, []).append(line)
    present = {file: lines for file, lines in lines_in.items() if file.is_file()}
    frames = _checked_length(path, header, present)

    channels = {}
    for file, lines in lines_in.items():
        if file in present:
            fault, modified = None, file.stat().st_mtime_ns
        else:
            fault, modified = f"its file {file.name} is absent. Put it beside the header.", 0
        for index, line in enumerate(lines):
            rate = header.rate * line.per_frame
            check_size(path, rate=rate, seconds=frames / header.rate)
            reader = _SignalReader(_SignalFile(file, modified, tuple(lines), frames), index)
            length, step = frames * line.per_frame, 1 / abs(line.gain)
            channels[id(line)] = Channel(
                line.label, rate, length, line.unit, reader, step=step, fault=fault
            )
    return [channels[id(line)] for line in header.signals], list(present)


def _checked_length(path: Path, header: WfdbHeader, files: dict[Path, list[SignalLine]]) -> int:
    """The record's frames, by the header or else by its shortest file. No file may hold fewer."""
    held = {file: _frames_in(file, lines) for file, lines in files.items()}
    frames = header.frames or min((n for n in held.values() if n is not None), default=0)
    if not frames:
        raise FormatError(path, "gives no length, and has no signal file to take it from.")
    for file, count in held.items():
        if count is not None and count < frames:
            cause = f"it holds {count} of the {frames} samples that {path.name} gives."
            raise FormatError(file, f"is cut short: {cause} Copy or download it again.")
    return frames


def _frames_in(file: Path, lines: list[SignalLine]) -> int | None:
    frame_bytes = sum(line.per_frame for line in lines) * SAMPLE_BYTES[lines[0].format]
    size = max(file.stat().st_size - lines[0].offset, 0)
    return int(size / frame_bytes + 1e-9) if frame_bytes else None


@dataclass(frozen=True)
class _SignalFile:
    path: Path
    stamp: int
    lines: tuple[SignalLine, ...]
    frames: int

    def digits(self, index: int, first: int, last: int) -> np.ndarray:
        """One signal's stored values in the frames `first` to `last`."""
        if any(line.format != "16" or line.skew or line.per_frame > 1 for line in self.lines):
            return _decode(self, first, last)[index]
        shape = (last - first, len(self.lines))
        offset = self.lines[0].offset + first * 2 * shape[1]
        return np.memmap(self.path, "<i2", "r", offset, shape)[:, index]


@functools.lru_cache(maxsize=2)  # a montage asks for the same frames channel after channel
def _decode(file: _SignalFile, first: int, last: int) -> list[np.ndarray]:
    """Every signal's digits. wfdb gets a header that we write, as it is stricter than we are."""
    import wfdb

    header = [f"record {len(file.lines)} 1 {file.frames}"]
    for line in file.lines:
        header.append(f"signals.dat {line.format}x{line.per_frame}:{line.skew}+{line.offset} 1")
    try:
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "record.hea").write_text("\n".join(header) + "\n")
            _LINK(file.path.absolute(), Path(folder, "signals.dat"))
            read = functools.partial(wfdb.rdrecord, f"{folder}/record", smooth_frames=False)
            if file.lines[0].format != "61":
                return read(first, last, physical=False).e_d_signal
            # wfdb fails on big-endian digits. At a gain of 1, the physical values are the same.
            return [np.nan_to_num(row, nan=-(2**15)) for row in read(first, last).e_p_signal]
    except (ValueError, RuntimeError, OSError, IndexError, KeyError) as error:
        cause = f"is cut short or damaged ({error}). Copy or download it again."
        raise FormatError(file.path, cause) from error


@dataclass(frozen=True)
class _SignalReader(DigitReader):
    file: _SignalFile
    index: int

    def digits(self, start: int, stop: int) -> np.ndarray:
        line = self.file.lines[self.index]
        first, last = start // line.per_frame, -(-stop // line.per_frame)
        bits = _BITS[line.format]
        digits = np.empty((last - first) * line.per_frame, np.int16 if bits <= 16 else np.int32)
        for frame in range(first, last, _BLOCK):
            block = self.file.digits(self.index, frame, min(frame + _BLOCK, last))
            digits[(frame - first) * line.per_frame :][: len(block)] = block
        digits = digits[start - first * line.per_frame :][: stop - start]
        is_missing = digits == -(2 ** (bits - 1))
        return np.where(is_missing, np.nan, digits) if is_missing.any() else digits

    def convert(self, values: np.ndarray) -> None:
        line = self.file.lines[self.index]
        values -= line.baseline
        values /= line.gain


def _joined(path: Path, header: WfdbHeader) -> tuple[list[Channel], list[Path]]:
    """The channels of a multi-segment record. They are missing where a segment lacks them."""
    pieces: dict[str, list[tuple[int, Channel]]] = {}
    files, frames = [], 0
    for name, length in header.segments:
        if name != "~" and length:
            part = path.with_name(f"{name}.hea")
            segment = read_header(part)
            if segment.segments or segment.frames != length or segment.rate != header.rate:
                raise FormatError(
                    part, f"does not have the length and rate that {path.name} gives."
                )
            channels, data = _channels(part, segment)
            files += [part, *data]
            for channel in channels:
                start = round(frames * channel.rate / header.rate)
                pieces.setdefault(channel.label, []).append((start, channel))
        frames += length
    if not pieces:
        raise FormatError(path, "has no segment with signals.")
    joined = []
    for parts in pieces.values():
        first = parts[0][1]
        faults = [part.fault for _, part in parts if part.fault]
        if len({(part.rate, part.unit) for _, part in parts}) > 1 or len(dict(parts)) < len(parts):
            faults.append("its rate or unit changes between segments, or its label is not unique.")
        length, reader = (
            round(frames * first.rate / header.rate),
            functools.partial(_read_parts, parts),
        )
        joined.append(replace(first, length=length, reader=reader, fault=next(iter(faults), None)))
    return joined, files


def _read_parts(parts: list[tuple[int, Channel]], start: int, stop: int) -> np.ndarray:
    values = np.full(stop - start, np.nan)
    for origin, part in parts:
        first, last = max(start, origin), min(stop, origin + part.length)
        if first < last:
            values[first - start : last - start] = part.read(first - origin, last - origin)
    return values
