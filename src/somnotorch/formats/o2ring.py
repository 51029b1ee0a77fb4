"""The binary files of Viatom's and Wellue's O2Ring, and of the O2Ring S."""

import re
import struct
from pathlib import Path

import numpy as np

from somnotorch.formats.fields import file_size, read_bytes
from somnotorch.formats.oximeter import CHANNELS
from somnotorch.formats.timed_rows import LONGEST_STEP, regular_recording
from somnotorch.recording.limits import check_size
from somnotorch.recording.signals import Recording
from somnotorch.runtime.errors import FormatError, warn

#: The version, the year, month, day, hour, minute and second, the file's size, and its seconds.
_HEADER = struct.Struct("<HH5BII")
_HEADER_BYTES, _SAMPLE_BYTES = 40, 5
_S_HEADER = bytes.fromhex("01030000000000000400")
_S_TRAILER_BYTES, _S_TRAILER_MARK = 48, bytes.fromhex("48125ada")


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
