"""One array of the cache, checked block by block as it is read.

Its file holds the array's bytes, a CRC-32 for each block of them, a JSON footer, and the footer's
length and CRC-32. A ``.npy`` file would not do: it has no checksums, so damage would go unseen, and
its header needs the number of rows before they are computed.
"""

import contextlib
import functools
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

from somnotorch.data.checked_file import BLOCK, CheckedFile
from somnotorch.runtime.errors import DataError, warn
from somnotorch.runtime.files import atomic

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

    @functools.cached_property
    def _row_bytes(self) -> int:
        return math.prod(self.shape[1:]) * np.dtype(self.dtype).itemsize

    @functools.cached_property
    def _file(self) -> CheckedFile:
        return CheckedFile(self.path, self.shape[0] * self._row_bytes)

    def read(self, rows: slice | np.ndarray) -> np.ndarray:
        """Copy rows out."""
        if not isinstance(rows, slice):
            return read_runs([self] * len(rows), rows.tolist(), 1, like=self)[:, 0]
        start, stop, _ = rows.indices(self.shape[0])
        return read_runs([self], [start], max(0, stop - start), like=self)[0]

    def read_into(self, out: memoryview, row: int) -> None:
        """A damaged file is made again first, and so is one that was pruned."""
        for attempt in range(1, _ATTEMPTS + 1):
            try:
                return self._file.read_into(out, row * self._row_bytes)
            except FileNotFoundError:
                pass
            except (OSError, ValueError):
                self._file.close()
                warn(self.path, "is damaged, and is computed again.")
                with contextlib.suppress(OSError):
                    self.path.unlink()
            if self.rebuild is None or attempt == _ATTEMPTS:
                break
            self.rebuild()
        cause = "is damaged or gone, and could not be made again. Check the disk and the nights,"
        raise DataError(self.path, f"{cause} and run the command again.")


def read_runs(
    entries: Sequence[Entry], starts: Sequence[int], length: int, *, like: Entry
) -> np.ndarray:
    """`length` rows of each entry from its start, as ``(entries, length, ...)``.

    All entries have rows `like` those of one.
    """
    out = np.empty((len(entries), length, *like.shape[1:]), like.dtype)
    if out.size:
        data, size = out.reshape(-1).view(np.uint8).data, out[0].nbytes
        for number, (entry, start) in enumerate(zip(entries, starts, strict=True)):
            entry.read_into(data[number * size : (number + 1) * size], start)
    return out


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
                    room = BLOCK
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
