"""The cache's files: arrays with checksums, named by what they were made from, and pruned by age.

Its file holds the array's bytes, a CRC-32 for each block of them, a JSON footer, and the footer's
length and CRC-32. A ``.npy`` file would not do: it has no checksums, so damage would go unseen, and
its header needs the number of rows before they are computed.
"""

import contextlib
import functools
import hashlib
import json
import logging
import math
import os
import re
import shutil
import struct
import tempfile
import time
import weakref
import zlib
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from somnotorch.errors import ConfigError, DataError, counted, warn
from somnotorch.runtime.files import atomic, default_cache_folder, fingerprint, format_bytes

BLOCK = 2**16  # bytes that share a checksum
#: So many of the process's file descriptors are left for other uses.
_SPARE_DESCRIPTORS = 384
_kept_open: "weakref.WeakSet[CheckedFile]" = weakref.WeakSet()

_TRAILER = struct.Struct("<II")
_ATTEMPTS = 3

#: Raise this whenever a reader or the montage changes its results. A night step or a feature needs
#: no new version, because its code is part of an entry's key.
VERSION = 6
#: GB: room for two methods on the whole Challenge.
DEFAULT_LIMIT = 200
#: What `describe` calls a file that no run will ask for again.
STALE = "stale: damaged, of an earlier release, or of nights that have changed or gone"

_CACHE_FILE = re.compile(r"[0-9a-f]{40}\.array|\.[0-9a-f]{32}\.part")
_ABANDONED = 86_400  # seconds after which a scratch file is no longer being written

log = logging.getLogger("somnotorch")


class CheckedFile:
    """A file of `size` bytes of data, and then a CRC-32 for each block of those.

    A block is checked when it is first read, and again once the file has changed. Opening a file
    takes longer than reading a window from it, so it stays open if the system has descriptors.
    """

    def __init__(self, path: Path, size: int) -> None:
        self.path, self.size = path, size
        self._descriptor: int | None = None
        self._changed_at: int | None = None
        self._is_sound = bytearray()

    def __reduce__(self) -> tuple[type, tuple[Path, int]]:
        return CheckedFile, (self.path, self.size)  # a descriptor means nothing in another process

    def __del__(self) -> None:
        self.close()

    def close(self) -> None:
        descriptor, self._descriptor = self._descriptor, None
        if descriptor is not None:
            os.close(descriptor)

    def read_into(self, out: memoryview, start: int) -> None:
        """Raises ``ValueError`` if the file is damaged, and ``OSError`` if it cannot be read."""
        if self._descriptor is not None:
            if os.fstat(self._descriptor).st_ctime_ns == self._changed_at:
                return self._read(self._descriptor, out, start)
            self.close()  # the file was written to, replaced or removed
        descriptor = os.open(self.path, os.O_RDONLY | getattr(os, "O_BINARY", 0))
        try:
            if (changed_at := os.fstat(descriptor).st_ctime_ns) != self._changed_at:
                self._changed_at, self._is_sound = changed_at, bytearray(-(-self.size // BLOCK))
            self._read(descriptor, out, start)
            if self in _kept_open or len(_kept_open) < _max_kept_open():
                _kept_open.add(self)
                self._descriptor = descriptor
        finally:
            if self._descriptor is None:
                os.close(descriptor)
        return None

    def _read(self, descriptor: int, out: memoryview, start: int) -> None:
        first, last = start // BLOCK, -(-(start + len(out)) // BLOCK)
        if self._is_sound.find(0, first, last) >= 0:
            self._check(descriptor, first, last)
        _fill(descriptor, out, start)

    def _check(self, descriptor: int, first: int, last: int) -> None:
        checksums = memoryview(bytearray(4 * (last - first)))
        _fill(descriptor, checksums, self.size + 4 * first)
        buffer = memoryview(bytearray(BLOCK))
        for number, (checksum,) in enumerate(struct.iter_unpack("<I", checksums), first):
            if not self._is_sound[number]:
                block = buffer[: self.size - number * BLOCK]
                _fill(descriptor, block, number * BLOCK)
                if zlib.crc32(block) != checksum:
                    raise ValueError("a block fails its checksum")
                self._is_sound[number] = 1


def _max_kept_open() -> int:
    """None on Windows, where nobody could replace or prune a file while it is open."""
    return os.sysconf("SC_OPEN_MAX") - _SPARE_DESCRIPTORS if os.name == "posix" else 0


def _fill(descriptor: int, out: memoryview, start: int) -> None:
    while (count := _read_at(descriptor, [out], start)) < len(out):
        if not count:
            raise ValueError("the file is cut short")
        out, start = out[count:], start + count


def _seek_and_read(descriptor: int, buffers: list[memoryview], start: int) -> int:
    os.lseek(descriptor, start, os.SEEK_SET)
    data = os.read(descriptor, len(buffers[0]))
    buffers[0][: len(data)] = data
    return len(data)


#: Forked workers share a descriptor's position, so where there is ``fork``, none is used.
_read_at = getattr(os, "preadv", _seek_and_read)


@dataclass(frozen=True)
class Entry:
    """An array in a file of the cache, whose rows are read on demand.

    `notes` are plain values that were stored with the array. `rebuild` writes its file again.
    """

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
        described = {"name": path.stem, "shape": entry.shape, "dtype": entry.dtype, "notes": notes}
        file.write(np.array(checksums, "<u4").tobytes())
        footer = json.dumps({**described, **about, "start": file.tell()}).encode()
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


class Stored(NamedTuple):
    """A file of the cache, with the time at which it was last used."""

    used: float
    size: int
    path: Path


def limit_bytes(limit: object = None) -> float:
    """A limit that is given in GB; by default ``$SOMNOTORCH_CACHE_LIMIT``, or `DEFAULT_LIMIT`."""
    name = "SOMNOTORCH_CACHE_LIMIT" if limit is None else "cache_limit"
    limit = (os.environ.get(name) or DEFAULT_LIMIT) if limit is None else limit
    try:
        value = float(str(limit))
    except ValueError:
        value = math.nan
    if not value >= 0:
        raise ConfigError(name, f"must be a number of GB, 0 or more, not {limit!r}.")
    return value * 1e9


def stored(folder: Path) -> list[Stored]:
    """The entries and the abandoned scratch files, the least recently used first."""
    files = []
    for path in folder.absolute().glob("[0-9a-f][0-9a-f]/*"):
        with contextlib.suppress(OSError):  # another process has just removed it
            status = path.stat()
            is_busy = path.suffix == ".part" and time.time() - status.st_mtime < _ABANDONED
            if _CACHE_FILE.fullmatch(path.name) and not is_busy:
                files.append(Stored(status.st_mtime, status.st_size, path))
    return sorted(files)


def describe(path: Path) -> str:
    """What an entry holds, or `STALE`."""
    footer = read_footer(path)
    if footer is None or footer["version"] != VERSION:
        return STALE
    sources = footer.get("sources", [])
    try:
        is_current = fingerprint(Path(source[0]) for source in sources) == sources
    except OSError:
        return STALE
    return footer.get("contents", "") if is_current else STALE


def remove(files: Iterable[Stored]) -> int:
    """Returns the bytes that this has freed."""
    freed = 0
    for file in files:
        with contextlib.suppress(FileNotFoundError, PermissionError):  # gone, or someone else's
            file.path.unlink()
            freed += file.size
    return freed


def shrink(folder: Path, size: float, keep: Container[Path] = ()) -> int:
    """Remove the least recently used until `size` bytes are left. Returns the bytes freed."""
    files, freed = stored(folder), 0
    excess = sum(file.size for file in files) - size
    for file in files:
        if freed < excess and file.path not in keep:
            freed += remove([file])
    return freed


def prune(folder: Path, size: float, unused_since: float) -> int:
    """Remove what is stale or was last used before a time, and then `shrink` to `size`."""
    useless = [f for f in stored(folder) if f.used < unused_since or describe(f.path) == STALE]
    return remove(useless) + shrink(folder, size)


class Cache:
    """A folder of arrays, each computed once and named by what it was made from.

    Several processes can write at once: each writes its own scratch file, and renames it.

    `limit` is in GB; None takes the default.
    """

    def __init__(self, folder: Path, limit: float | None = None) -> None:
        self.folder, self.limit = folder, limit_bytes(limit)
        self.computed = 0

    def close(self) -> None:
        """Say that a run is done with the cache. Only a temporary one is removed."""

    def path_of(self, key: object) -> Path:
        name = hashlib.sha256(json.dumps([VERSION, key], default=str).encode()).hexdigest()[:40]
        return self.folder.absolute() / name[:2] / f"{name}.array"

    def get(
        self,
        key: object,
        compute: Callable[[], Iterable[np.ndarray]],
        notes: Callable[[], Any] = dict,
        about: Mapping[str, Any] | None = None,
        before_computing: Callable[[], object] | None = None,
    ) -> Entry:
        """The entry for `key`. If it is absent or damaged, `compute` gives its rows, in blocks.

        `notes` gives plain values to store with it. `about` has the ``contents`` to show for it,
        and the fingerprint of its ``sources``.
        """
        path = self.path_of(key)
        if path.exists():
            if footer := read_footer(path):
                with contextlib.suppress(OSError):  # a shared cache may be read-only
                    os.utime(path)  # the least recently used are pruned first
                return Entry(path, tuple(footer["shape"]), footer["dtype"], footer["notes"])
            warn(path, "is damaged, and is computed again.")
        self.computed += 1
        try:
            if before_computing is not None:
                before_computing()
            known = notes()  # first, because it refuses a night without signal
            return write_entry(path, compute(), known, {"version": VERSION, **(about or {})})
        except OSError as error:
            cause = f"cannot be written ({error.strerror}). Set cache=FOLDER, or cache=null."
            raise DataError(self.folder, cause) from error

    def make_room(self, wanted: Mapping[Path, int]) -> None:
        """Prune for the `wanted` files and their bytes, and refuse what the disk cannot hold."""
        self.folder.mkdir(parents=True, exist_ok=True)
        absent = [size for path, size in wanted.items() if not path.exists()]
        needed = sum(absent)
        removed = shrink(self.folder, self.limit - needed, keep=wanted)
        if removed:
            log.info("Pruned %s from the cache, to keep to its limit.", format_bytes(removed))
        free = shutil.disk_usage(self.folder).free
        estimate = f"about {format_bytes(needed)} for {counted(len(absent), 'night')}"
        if needed > free:
            cause = f"needs {estimate}, and its disk has {format_bytes(free)} free. Make room with"
            raise DataError(self.folder, f"{cause} somnotorch cache --prune, or set cache=FOLDER.")
        log.info("The cache needs %s; %s are free.", estimate, format_bytes(free))
        if (total := sum(wanted.values())) > self.limit:
            cause = (
                f"will pass its limit of {format_bytes(self.limit)}, because this run alone needs"
            )
            warn(self.folder, f"{cause} {format_bytes(total)}. Raise cache_limit.")


class TemporaryCache(Cache):
    """A cache in a temporary folder, which goes when it is closed or its last user has gone."""

    def __init__(self) -> None:
        self._scratch = tempfile.TemporaryDirectory(prefix="somnotorch-")
        super().__init__(Path(self._scratch.name), math.inf)

    def __reduce__(self) -> tuple[type, tuple[Path, float]]:
        return Cache, (self.folder, math.inf)  # a copy in another process does not own the folder

    def close(self) -> None:
        self._scratch.cleanup()


def find_cache(
    setting: str | PathLike[str] | bool | None, limit: float | None = None
) -> Cache | None:
    """The cache that a setting names: ``auto``, a folder, or none."""
    if not setting:
        return None
    folder = (
        default_cache_folder() if setting in ("auto", True) else Path(str(setting)).expanduser()
    )
    return Cache(folder, limit)
