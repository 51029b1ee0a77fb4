"""The header of an EDF or BDF file, checked against the limits and the file's real size."""

import datetime
import functools
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from somnotorch.formats.fields import decode_field, file_size, read_bytes, to_clock, to_number
from somnotorch.formats.mapped_file import MappedFile
from somnotorch.recording.limits import check_size
from somnotorch.runtime.errors import FormatError, warn

_BDF_MARK = b"\xffBIOSEMI"
_ANNOTATIONS = ("edf annotations", "bdf annotations")
_CHECKSUM = "crc16"  # ResMed writes one into every file, as if it were a signal
_SIGNAL_FIELDS = (16, 80, 8, 8, 8, 8, 8, 80, 8, 32)


@dataclass(frozen=True)
class SignalHeader:
    """`ranges` are the physical and the digital minimum and maximum, as written."""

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
    """`width` is the bytes of a sample, and `records` the data records that are really there."""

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
