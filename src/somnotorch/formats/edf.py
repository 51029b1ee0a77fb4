"""EDF, EDF+, BDF and BDF+ files: their headers, signals and annotations.

They are decoded here, to the values that edfio gives. edfio loads a BDF file whole and stops at
flaws that lie in other signals, and handing it one stretch at a time takes twice as long.
"""

import datetime
import functools
import itertools
import math
import mmap
import os
import re
import weakref
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import ClassVar

import numpy as np

from somnotorch.errors import FormatError, counted, warn
from somnotorch.formats.scorings.builder import Mark, Reading
from somnotorch.formats.text import decode_field, file_size, read_bytes, to_clock, to_number
from somnotorch.recording.channel import Channel, DigitReader
from somnotorch.recording.limits import MAX_MARKS, MAX_SCORING_BYTES, check_size
from somnotorch.recording.recording import Recording
from somnotorch.recording.scoring import Scoring
from somnotorch.runtime.files import atomic

#: One file of up to this size stays mapped, so a cohort's files never add up in memory.
#: Windows could not replace or remove a file that is mapped.
_LARGEST_KEPT = 2**28 if os.name == "posix" else 0

_BDF_MARK = b"\xffBIOSEMI"
_ANNOTATIONS = ("edf annotations", "bdf annotations")
_CHECKSUM = "crc16"  # ResMed writes one into every file, as if it were a signal
_SIGNAL_FIELDS = (16, 80, 8, 8, 8, 8, 8, 80, 8, 32)

_TIMING = re.compile(rb"([+-]\d{1,12}(?:\.\d*)?)(?:\x15(\d{1,12}(?:\.\d*)?)?)?\x14")

NOT_A_RECORDING = (
    "is a scoring or hypnogram, not a recording: it holds no signal. Pass the recording that it "
    "belongs to, or look at it with somnotorch inspect --scoring FILE."
)
_JITTER = 1e-3  # seconds by which time stamps may differ from a continuous recording's


class MappedFile:
    """The file that was read last stays mapped, as the next read is mostly of its next channel."""

    _latest: ClassVar[Callable[[], "MappedFile | None"]] = lambda: None

    def __init__(self, path: Path) -> None:
        self.path = path
        self._kept: tuple[tuple[int, int], np.ndarray] | None = None

    def __reduce__(self) -> tuple[type, tuple[Path]]:
        return MappedFile, (self.path,)

    def bytes(self, start: int, count: int) -> np.ndarray:
        """A view, which is to be copied from at once."""
        status = self.path.stat()
        if start + count > status.st_size:
            cause = "has become shorter since it was opened. Run the command again."
            raise FormatError(self.path, cause)
        if status.st_size > _LARGEST_KEPT:
            return self._mapped(start, count)
        identity, kept = (status.st_ino, status.st_size), self._kept
        if kept is None or kept[0] != identity:
            if other := MappedFile._latest():
                other._kept = None
            MappedFile._latest = weakref.ref(self)
            self._kept = kept = identity, self._mapped(0, status.st_size)
        return kept[1][start : start + count]

    def _mapped(self, start: int, count: int) -> np.ndarray:
        skipped = start % mmap.ALLOCATIONGRANULARITY
        with self.path.open("rb", buffering=0) as file:
            data = mmap.mmap(
                file.fileno(), skipped + count, access=mmap.ACCESS_READ, offset=start - skipped
            )
        return np.frombuffer(data, np.uint8, offset=skipped)


@dataclass(frozen=True)
class SignalHeader:
    """What an EDF header says of one signal.

    `ranges` are the physical and the digital minimum and maximum, as written.
    """

    label: str
    unit: str
    ranges: tuple[str, ...]
    samples: int
    offset: int

    @property
    def is_annotation(self) -> bool:
        return self.label.casefold() in _ANNOTATIONS

    @property
    def is_checksum(self) -> bool:
        return self.label.casefold() == _CHECKSUM

    @property
    def step(self) -> float | None:
        """The physical value of one digit, or None if the ranges give no scale."""
        low, high, digital_low, digital_high = (to_number(text) for text in self.ranges)
        if low is None or high is None or digital_low is None or digital_high is None:
            return None
        if (
            not "".join(self.ranges).isascii()
            or low == high
            or digital_low == digital_high
            or digital_low % 1
            or digital_high % 1
        ):
            return None
        step = abs((high - low) / (digital_high - digital_low))
        return (
            step if 1e-30 < step < 1e30 and max(abs(digital_low), abs(digital_high)) < 1e7 else None
        )


@dataclass(frozen=True)
class EdfHeader:
    """The header of an EDF or BDF file, by which its data records are read.

    `width` is the bytes of a sample, and `records` the data records that are really there.
    """

    path: Path
    width: int
    discontinuous: bool
    clock: float | None
    records: int
    record_seconds: float
    record_bytes: int
    signals: tuple[SignalHeader, ...]
    #: The ordinal of the start's date, and the field that names the recording and its equipment.
    day: int | None
    equipment: str

    @functools.cached_property
    def _file(self) -> MappedFile:
        return MappedFile(self.path)

    def read(self, signal: SignalHeader, first: int, last: int) -> np.ndarray:
        """One signal's bytes in the data records `first` to `last`, a row a record."""
        start = 256 * (1 + len(self.signals))
        out = np.empty((last - first, signal.samples * self.width), np.uint8)
        # Taking 16 MB at a time keeps most of a large file out of the resident memory.
        step = max(1, 2**24 // self.record_bytes)
        for row in range(0, len(out), step):
            begin, count = start + (first + row) * self.record_bytes, min(step, len(out) - row)
            records = self._file.bytes(begin, count * self.record_bytes).reshape(count, -1)
            out[row : row + step] = records[:, signal.offset : signal.offset + out.shape[1]]
        return out


def is_edf(path: Path) -> bool:
    head = read_bytes(path, 256)
    return len(head) == 256 and (head[:8] == _BDF_MARK or head[:8].rstrip(b" \0") == b"0")


def annotation_flags(path: Path) -> list[bool]:
    """Whether each signal is one of annotations. Empty if the header is too damaged to tell."""
    try:
        count = int(read_bytes(path, 256)[252:256])
        labels = read_bytes(path, 256 + 16 * max(count, 0))[256:]
    except (FormatError, ValueError):
        return []
    names = [_text(labels[i : i + 16]).casefold() for i in range(0, len(labels), 16)]
    return [name in _ANNOTATIONS for name in names if name != _CHECKSUM]


def read_header(path: Path) -> EdfHeader:
    if not is_edf(path):
        raise FormatError(path, "does not start with an EDF or BDF header. Export it again.")
    head = read_bytes(path, 256)
    width = 3 if head[:8] == _BDF_MARK else 2
    count = int(_number(path, head[252:256], "number of signals", whole=True))
    claimed = int(_number(path, head[236:244], "number of data records", whole=True, minimum=-1))
    seconds = _number(path, head[244:252], "duration of a data record")
    check_size(path, channels=count, seconds=max(claimed, 1) * seconds)
    signals = _signal_headers(path, count, width)
    record_bytes = width * sum(signal.samples for signal in signals)
    if record_bytes == 0:
        raise FormatError(path, "has no samples in a data record. Export it again.")
    records, rest = divmod(file_size(path) - 256 * (1 + count), record_bytes)
    check_size(path, seconds=records * seconds)
    if records == 0:
        raise FormatError(path, "ends before its first data record. Copy or export it again.")
    if claimed != records:
        says = "no count" if claimed == -1 else claimed
        warn(path, f"holds {records} data records where its header gives {says}; all are read.")
    if rest:
        warn(path, f"ends with {rest} bytes of an incomplete data record, which are left out.")
    clock = to_clock(_text(head[176:184]).replace(" ", "0").replace("-", ":"))
    if clock is None:
        warn(path, "has no readable start time, so clock times cannot be aligned with it.")
    discontinuous = head[192:197].upper() in (b"EDF+D", b"BDF+D")
    layout = (records, seconds, record_bytes, signals)
    return EdfHeader(path, width, discontinuous, clock, *layout, _day(head), _text(head[88:168]))


def _day(head: bytes) -> int | None:
    try:
        day, month, year = int(head[168:170]), int(head[171:173]), int(head[174:176])
        return datetime.date(year + (1900 if year >= 85 else 2000), month, day).toordinal()
    except ValueError:
        return None


def _signal_headers(path: Path, count: int, width: int) -> tuple[SignalHeader, ...]:
    block = read_bytes(path, 256 * (1 + count))[256:]
    if len(block) < 256 * count:
        raise FormatError(path, "ends inside its header. Copy or export it again.")
    columns, position = [], 0
    for size in _SIGNAL_FIELDS:
        columns.append([block[position + i * size :][:size] for i in range(count)])
        position += size * count
    signals, offset = [], 0
    for label, _, unit, *ranges, _, field, _ in zip(*columns, strict=True):
        samples = int(_number(path, field, f"sample count of {_text(label)!r}", whole=True))
        texts = tuple(_text(value).replace(",", ".") for value in ranges)
        signals.append(SignalHeader(_text(label), _text(unit), texts, samples, offset))
        offset += samples * width
    return tuple(signals)


def _text(field: bytes) -> str:
    return decode_field(field).strip(" \0")


def _number(path: Path, field: bytes, name: str, *, whole: bool = False, minimum: int = 0) -> float:
    value = to_number(_text(field))
    if value is None or not minimum <= value < 1e8 or (whole and value % 1):
        raise FormatError(path, f"gives {_text(field)!r} as the {name}. Repair its header.")
    return value


def record_onsets(header: EdfHeader, count: int) -> np.ndarray:
    """When the first `count` data records start, in seconds after the header's start time."""
    signal = next((s for s in header.signals if s.is_annotation), None)
    rows = np.empty((0, 0)) if signal is None else header.read(signal, 0, count)
    stamps = [_TIMING.match(row.tobytes()) for row in rows]
    if stamps and all(stamps):
        return np.array([float(stamp[1]) for stamp in stamps if stamp])
    if header.discontinuous:
        cause = "is discontinuous, but not all its data records say when they start."
        raise FormatError(header.path, f"{cause} Export it again.")
    return np.arange(count) * header.record_seconds


def read_edf_scoring(reading: Reading) -> Scoring:
    """The annotations of a file, which may be the recording itself."""
    path = reading.path
    header = read_header(path)
    signals = [signal for signal in header.signals if signal.is_annotation]
    if sum(s.samples for s in signals) * header.width * header.records > MAX_SCORING_BYTES:
        raise FormatError(path, "has over 256 MB of annotations, which is the limit.")
    is_resmed = "SRN=" in header.equipment and any(s.is_checksum for s in header.signals)
    origin = _origin(reading, header, is_resmed)
    rows = (row for signal in signals for row in header.read(signal, 0, header.records))
    marks = [
        Mark(onset - origin, span, text)
        for onset, span, text in islice(_annotations(path, rows), MAX_MARKS + 1)
    ]
    if is_resmed:  # which stamps an event when it is over
        marks = [mark._replace(onset=mark.onset - (mark.duration or 0)) for mark in marks]
    return reading.scoring(marks, lists_events=is_resmed)


def _origin(reading: Reading, header: EdfHeader, is_resmed: bool) -> float:
    """The recording's start on the annotations' time axis."""
    origin = float(record_onsets(header, 1)[0])
    if reading.clock is not None and header.clock is not None:
        # A CPAP's file of events always starts some seconds before its signals.
        return reading.seconds_before_recording(header.clock, is_expected=is_resmed)
    if all(signal.is_annotation for signal in header.signals) and not 0 <= origin < 1:
        return 0.0  # without signals, only a start's fraction of a second is stated there
    return origin


def _annotations(
    path: Path, rows: Iterable[np.ndarray]
) -> Iterator[tuple[float, float | None, str]]:
    damaged = 0
    for row in rows:
        for entry in filter(None, row.tobytes().rstrip(b"\0").split(b"\0")):
            if not (timing := _TIMING.match(entry)):
                damaged += 1
                continue
            for text in filter(None, entry[timing.end() :].split(b"\x14")):
                duration = float(timing[2]) if timing[2] else None
                yield float(timing[1]), duration, decode_field(text).split("@@")[0].strip()
    if damaged:
        warn(path, f"{damaged} annotations are damaged, and are left out.")


def write_annotations(
    path: Path, annotations: Iterable[tuple[float, float | None, str]], clock: float | None = None
) -> None:
    """Write an EDF+ file of annotations alone, with no patient and no date."""
    import datetime

    import edfio

    start = datetime.datetime.min + datetime.timedelta(seconds=clock or 0)
    marks = [edfio.EdfAnnotation(*annotation) for annotation in annotations]
    with atomic(path) as scratch:
        edfio.Edf([], annotations=marks, starttime=start.time()).write(scratch)


@dataclass(frozen=True)
class _Run:
    """Data records `first` to `last`, which follow each other without a gap from `onset`."""

    first: int
    last: int
    onset: float
    end: float


def read_edf(path: Path) -> Recording:
    header = read_header(path)
    signals = [signal for signal in header.signals if not signal.is_annotation]
    if all(signal.is_checksum for signal in signals):
        raise FormatError(path, NOT_A_RECORDING)
    if header.record_seconds == 0:
        raise FormatError(path, "has signals, but data records of 0 s. Repair its header.")
    runs, origin = _runs(header)
    gaps = [(before.end, after.onset) for before, after in itertools.pairwise(runs)]
    if gaps:
        seconds = sum(end - start for start, end in gaps)
        warn(
            path,
            f"has {counted(len(gaps), 'gap')}, {seconds:g} s in all, with no label or prediction.",
        )
    channels = [_channel(header, signal, runs) for signal in signals]
    clock = None if header.clock is None else header.clock + origin
    return Recording(path.stem, channels, files=[path], gaps=gaps, clock=clock, day=header.day)


def _runs(header: EdfHeader) -> tuple[list[_Run], float]:
    """The continuous stretches, and the time of the first sample after the header's start."""
    seconds = header.record_seconds
    stamps = record_onsets(header, header.records if header.discontinuous else 1)
    onsets = stamps - stamps[0]
    slack = np.diff(onsets) - seconds
    if (slack < -_JITTER).any():
        cause = f"has data records that overlap, at {onsets[1:][slack.argmin()]:g} s."
        raise FormatError(header.path, f"{cause} Export it again.")
    edges = [0, *(np.flatnonzero(slack > _JITTER) + 1).tolist(), header.records]
    runs = [
        _Run(first, last, float(onsets[first]), float(onsets[first] + (last - first) * seconds))
        for first, last in itertools.pairwise(edges)
    ]
    check_size(header.path, seconds=runs[-1].end)
    return runs, float(stamps[0])


def _channel(header: EdfHeader, signal: SignalHeader, runs: list[_Run]) -> Channel:
    rate = max(signal.samples, 1) / header.record_seconds
    check_size(header.path, rate=rate)
    fault = None
    if signal.samples == 0:
        fault = "it has no samples."
    elif signal.step is None:
        fault = f"its ranges ({', '.join(signal.ranges)}) give no scale. Repair the header."
    if fault:
        warn(header.path, f"{signal.label} cannot be read: {fault}")
    starts = [round(run.onset * rate) for run in runs]
    reader = _SignalReader(header, signal, runs, starts)
    length = starts[-1] + (runs[-1].last - runs[-1].first) * signal.samples
    return Channel(signal.label, rate, length, signal.unit, reader, step=signal.step, fault=fault)


@dataclass(frozen=True)
class _SignalReader(DigitReader):
    header: EdfHeader
    signal: SignalHeader
    runs: list[_Run]
    starts: list[int]

    def digits(self, start: int, stop: int) -> np.ndarray:
        if stop <= self.runs[0].last * self.signal.samples:  # before any gap
            return self._in_run(self.runs[0], start, stop)
        digits = np.full(stop - start, np.nan)
        for run, origin in zip(self.runs, self.starts, strict=True):
            first = max(start, origin)
            last = min(stop, origin + (run.last - run.first) * self.signal.samples)
            if first < last:
                run_digits = self._in_run(run, first - origin, last - origin)
                digits[first - start : last - start] = run_digits
        return digits

    def convert(self, values: np.ndarray) -> None:
        low, high, digital_low, digital_high = map(float, self.signal.ranges)
        gain = (high - low) / (digital_high - digital_low)
        values += high / gain - digital_high
        values *= gain

    def _in_run(self, run: _Run, start: int, stop: int) -> np.ndarray:
        """The digits from `start` to `stop`, which count from the run's first sample."""
        samples = self.signal.samples
        first, last = run.first + start // samples, run.first + math.ceil(stop / samples)
        data = self.header.read(self.signal, first, last).reshape(-1)
        digits = data.view("<i2") if self.header.width == 2 else _from_24_bits(data)
        return digits[start % samples :][: stop - start]


def _from_24_bits(data: np.ndarray) -> np.ndarray:
    """With a zero byte below it, a sample is 256 times its value, sign included."""
    digits = np.pad(data.reshape(-1, 3), ((0, 0), (1, 0))).view("<i4")[:, 0]
    digits >>= 8
    return digits
