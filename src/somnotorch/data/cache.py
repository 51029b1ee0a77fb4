"""Arrays on disk, named by what they were made from.

An entry is the array's bytes, a JSON footer, and the footer's length and a CRC-32 of it all.
"""

import hashlib
import json
import os
import struct
import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from somnotorch.errors import DataError, warn
from somnotorch.files import atomic

#: Raise this whenever a reader, a night step or a feature changes its results.
VERSION = 2
_TRAILER = struct.Struct("<II")


def default_folder() -> Path:
    base = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return Path(os.environ.get("SOMNOTORCH_CACHE") or base / "somnotorch")


@dataclass(frozen=True)
class Entry:
    """`notes` are plain values that were stored with the array."""

    path: Path
    shape: tuple[int, ...]
    dtype: str
    notes: Any = None

    def read(self, rows: slice | np.ndarray) -> np.ndarray:
        """Copy rows out. The file is mapped only meanwhile, so that no page stays resident."""
        return np.array(np.memmap(self.path, self.dtype, "r", shape=self.shape)[rows])


class Cache:
    """Safe under concurrent writers: each writes its own scratch file, and renames it."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.computed = 0

    def get(
        self,
        key: object,
        compute: Callable[[], Iterable[np.ndarray]],
        notes: Callable[[], Any] = dict,
    ) -> Entry:
        """The entry for `key`. If it is absent or damaged, `compute` gives its rows, in blocks."""
        name = hashlib.sha256(json.dumps([VERSION, key], default=str).encode()).hexdigest()[:40]
        path = self.folder.absolute() / name[:2] / f"{name}.array"
        if path.exists():
            if entry := _verified(path):
                return entry
            warn(path, "is damaged, and is computed again.")
        self.computed += 1
        try:
            return _write(path, notes(), compute())
        except OSError as error:
            cause = f"cannot be written ({error.strerror}). Set cache=FOLDER, or cache=null."
            raise DataError(self.folder, cause) from error


def _write(path: Path, notes: Any, blocks: Iterable[np.ndarray]) -> Entry:
    rows = checksum = 0
    with atomic(path) as scratch, scratch.open("wb") as file:
        for block in blocks:
            data = block.tobytes()
            file.write(data)
            rows, checksum = rows + len(block), zlib.crc32(data, checksum)
        entry = Entry(path, (rows, *block.shape[1:]), block.dtype.str, notes)
        footer = json.dumps([path.stem, entry.shape, entry.dtype, notes]).encode()
        file.write(footer + _TRAILER.pack(len(footer), zlib.crc32(footer, checksum)))
    return entry


def _verified(path: Path) -> Entry | None:
    try:
        with path.open("rb") as file:
            size = file.seek(-_TRAILER.size, os.SEEK_END)
            length, expected = _TRAILER.unpack(file.read())
            checksum = file.seek(0)
            while block := file.read(min(2**22, size - file.tell())):
                checksum = zlib.crc32(block, checksum)
            file.seek(size - length)
            if checksum != expected:
                return None
            name, shape, dtype, notes = json.loads(file.read(length))
    except (OSError, ValueError):
        return None
    return Entry(path, tuple(shape), dtype, notes) if name == path.stem else None


def find_cache(setting: str | Path | bool | None) -> Cache | None:
    """The cache that a setting names: ``auto``, a folder, or none."""
    if not setting:
        return None
    return Cache(default_folder() if setting in ("auto", True) else Path(str(setting)).expanduser())
