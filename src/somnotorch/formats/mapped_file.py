"""Reading a file through memory maps, whose making costs more than copying a channel out does."""

import mmap
import os
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import ClassVar

import numpy as np

from somnotorch.runtime.errors import FormatError

#: One file of up to this size stays mapped, so a cohort's files never add up in memory.
#: Windows could not replace or remove a file that is mapped.
_LARGEST_KEPT = 2**28 if os.name == "posix" else 0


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
