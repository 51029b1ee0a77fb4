"""One array of the cache, checked block by block as it is read.

Its file holds the array's bytes, a CRC-32 for each block of them, a JSON footer, and the footer's
length and CRC-32. A ``.npy`` file would not do: it has no checksums, so damage would go unseen, and
its header needs the number of rows before they are computed.
"""

import contextlib
import json
import math
import os
import struct
import zlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from somnotorch.runtime.errors import DataError, warn
from somnotorch.runtime.files import atomic

_BLOCK = 2**16  # bytes
_TRAILER = struct.Struct("<II")
_ATTEMPTS = 3


@dataclass(frozen=True)
class Entry:
    """`notes` are plain values that were stored with the array. `rebuild` writes its file again."""

    path: Path
    shape: tuple[int, ...]
    dtype: str
    notes: Any = None
    rebuild: Callable[[], object] | None = field(default=None, repr=False, compare=False)
    #: The blocks that were found sound, by the identity of the file that held them.
    _sound: dict[tuple[int, int], np.ndarray] = field(
        default_factory=dict, init=False, repr=False, compare=False
    )

    @property
    def _row_bytes(self) -> int:
        return math.prod(self.shape[1:]) * np.dtype(self.dtype).itemsize

    def read(self, rows: slice | np.ndarray) -> np.ndarray:
        """Copy rows out. A damaged file is made again first, and so is one that was pruned."""
        for attempt in range(1, _ATTEMPTS + 1):
            try:
                with self.path.open("rb", buffering=0) as file:
                    return self._read(file, rows)
            except FileNotFoundError:
                pass
            except (OSError, ValueError):
                warn(self.path, "is damaged, and is computed again.")
                with contextlib.suppress(OSError):
                    self.path.unlink()
            if self.rebuild is None or attempt == _ATTEMPTS:
                break
            self.rebuild()
        cause = "is damaged or gone, and could not be made again. Check the disk and the nights,"
        raise DataError(self.path, f"{cause} and run the command again.")

    def _read(self, file: BinaryIO, rows: slice | np.ndarray) -> np.ndarray:
        status, size = os.fstat(file.fileno()), self._row_bytes
        if (identity := (status.st_ino, status.st_ctime_ns)) not in self._sound:
            self._sound.clear()
            self._sound[identity] = np.zeros(-(-self.shape[0] * size // _BLOCK), bool)
        if isinstance(rows, slice):
            start, stop, _ = rows.indices(self.shape[0])
            runs = [[start, max(start, stop)]]
        else:
            runs = []
            for row in rows.tolist():
                if runs and runs[-1][1] == row:
                    runs[-1][1] += 1
                else:
                    runs.append([row, row + 1])
        parts = [self._bytes(file, a * size, b * size, self._sound[identity]) for a, b in runs]
        data = parts[0] if len(parts) == 1 else np.concatenate([np.empty(0, np.uint8), *parts])
        return data.view(self.dtype).reshape(-1, *self.shape[1:])

    def _bytes(self, file: BinaryIO, start: int, stop: int, sound: np.ndarray) -> np.ndarray:
        first, last, end = start // _BLOCK, -(-stop // _BLOCK), self.shape[0] * self._row_bytes
        if sound[first:last].all():
            return _exactly(file, start, stop)
        data = _exactly(file, first * _BLOCK, min(last * _BLOCK, end))
        checksums = _exactly(file, end + 4 * first, end + 4 * last).view("<u4")
        for k in np.flatnonzero(~sound[first:last]):
            if zlib.crc32(data[k * _BLOCK : (k + 1) * _BLOCK].data) != checksums[k]:
                raise ValueError("a block fails its checksum")
        sound[first:last] = True
        return data[start - first * _BLOCK : stop - first * _BLOCK]


def _exactly(file: Any, start: int, stop: int) -> np.ndarray:
    data, done = np.empty(stop - start, np.uint8), 0
    file.seek(start)
    while done < len(data):
        if not (count := file.readinto(data[done:])):
            raise ValueError("the file is cut short")
        done += count
    return data


def write_entry(
    path: Path, blocks: Iterable[np.ndarray], notes: Any, about: Mapping[str, Any]
) -> Entry:
    """`blocks` are the rows, some at a time. `about` is for `read_footer`."""
    rows, checksums, room = 0, list[int](), 0
    with atomic(path) as scratch, scratch.open("wb") as file:
        for block in blocks:
            data = np.ascontiguousarray(block).reshape(-1).view(np.uint8).data
            file.write(data)
            rows += len(block)
            while len(data):
                if not room:
                    checksums.append(0)
                    room = _BLOCK
                part, data = data[:room], data[room:]
                checksums[-1], room = zlib.crc32(part, checksums[-1]), room - len(part)
        entry = Entry(path, (rows, *block.shape[1:]), block.dtype.str, notes)
        facts = {"name": path.stem, "shape": entry.shape, "dtype": entry.dtype, "notes": notes}
        file.write(np.array(checksums, "<u4").tobytes())
        footer = json.dumps({**facts, **about, "start": file.tell()}).encode()
        file.write(footer + _TRAILER.pack(len(footer), zlib.crc32(footer)))
    return entry


def read_footer(path: Path) -> dict[str, Any] | None:
    """What a file says of itself, without a look at its array; None if that is damaged."""
    try:
        with path.open("rb") as file:
            end = file.seek(-_TRAILER.size, os.SEEK_END)
            length, checksum = _TRAILER.unpack(file.read())
            start = file.seek(end - length)
            if zlib.crc32(text := file.read(length)) != checksum:
                return None
        footer = json.loads(text)
    except (OSError, ValueError):
        return None
    return footer if (footer["name"], footer["start"]) == (path.stem, start) else None
