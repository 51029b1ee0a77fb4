"""Reading a cache file whose blocks have checksums, at the pace of a shuffled loader."""

import os
import struct
import weakref
import zlib
from pathlib import Path

BLOCK = 2**16  # bytes that share a checksum
#: So many of the process's file descriptors are left for other uses.
_SPARE_DESCRIPTORS = 384
_kept_open: "weakref.WeakSet[CheckedFile]" = weakref.WeakSet()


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
