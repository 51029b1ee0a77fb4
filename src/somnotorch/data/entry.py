"""One array of the cache, checked block by block as it is read.

Its file holds the array's bytes, a CRC-32 for each block of them, a JSON footer, and the footer's
length and CRC-32. A ``.npy`` file would not do: it has no checksums, so damage would go unseen, and
its header needs the number of rows before they are computed.
"""

import contextlib
import functools
import io
import json
import math
import os
import struct
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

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
    _sound: dict[tuple[int, int], bytearray] = field(
        default_factory=dict, init=False, repr=False, compare=False
    )

    @functools.cached_property
    def _row_bytes(self) -> int:
        return math.prod(self.shape[1:]) * np.dtype(self.dtype).itemsize

    def read(self, rows: slice | np.ndarray) -> np.ndarray:
        """Copy rows out. A damaged file is made again first, and so is one that was pruned."""
        if isinstance(rows, slice):
            start, stop, _ = rows.indices(self.shape[0])
            runs = [(start, max(start, stop))]
        else:
            runs = [(row, row + 1) for row in rows.tolist()]
        out = np.empty((sum(stop - start for start, stop in runs), *self.shape[1:]), self.dtype)
        self.read_into(out, runs)
        return out

    def read_into(self, out: np.ndarray, runs: Sequence[tuple[int, int]]) -> None:
        """Fill the contiguous array `out` with the rows of each of the `runs` in turn."""
        if not out.size:
            return None
        for attempt in range(1, _ATTEMPTS + 1):
            try:
                with io.FileIO(self.path) as file:
                    return self._read(file, out.data.cast("B"), runs)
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

    def _read(self, file: io.FileIO, out: memoryview, runs: Sequence[tuple[int, int]]) -> None:
        status, size = os.fstat(file.fileno()), self._row_bytes
        if (identity := (status.st_ino, status.st_ctime_ns)) not in self._sound:
            self._sound.clear()
            self._sound[identity] = bytearray(-(-self.shape[0] * size // _BLOCK))
        done = 0
        for first, last in _merged(runs):
            start, stop = first * size, last * size
            self._check(file, start // _BLOCK, -(-stop // _BLOCK), self._sound[identity])
            _fill(file, start, out[done : done + stop - start])
            done += stop - start

    def _check(self, file: io.FileIO, first: int, last: int, sound: bytearray) -> None:
        """Set the blocks from `first` to `last` against their checksums, unless that was done."""
        if 0 not in sound[first:last]:
            return
        end = self.shape[0] * self._row_bytes
        checksums = memoryview(bytearray(4 * (last - first)))
        _fill(file, end + 4 * first, checksums)
        buffer = memoryview(bytearray(_BLOCK))
        for number, (checksum,) in enumerate(struct.iter_unpack("<I", checksums), first):
            if not sound[number]:
                _fill(file, number * _BLOCK, block := buffer[: end - number * _BLOCK])
                if zlib.crc32(block) != checksum:
                    raise ValueError("a block fails its checksum")
                sound[number] = 1


def _merged(runs: Sequence[tuple[int, int]]) -> list[tuple[int, int]]:
    """A run that begins where the one before it ends is read together with that."""
    merged: list[tuple[int, int]] = []
    for start, stop in runs:
        if merged and merged[-1][1] == start:
            start = merged.pop()[0]
        merged.append((start, stop))
    return merged


def _fill(file: io.FileIO, start: int, out: memoryview) -> None:
    file.seek(start)
    while len(out):
        if not (count := file.readinto(out)):
            raise ValueError("the file is cut short")
        out = out[count:]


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
