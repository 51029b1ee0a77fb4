"""Keeping the resident memory flat over a cohort, and finding how much there is."""

import contextlib
import ctypes
import re
import sys
import time
from collections.abc import Iterator
from pathlib import Path

_trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
_INTERVAL = 4  # seconds; pages that are handed back take time to get again
_latest = 0.0


def release_freed_memory() -> None:
    """Hand freed pages back to the system, at most every few seconds.

    glibc cannot reuse a freed tensor's block once a small lasting object has settled beside it.
    Left alone, that costs about one batch for each night.
    """
    global _latest
    if _trim is not None and time.monotonic() - _latest > _INTERVAL:
        _trim(0)
        _latest = time.monotonic()


def available_memory(root: Path = Path("/")) -> int:
    """The bytes that are free, or fewer if a container or a scheduler allows fewer.

    Only Linux tells, through files under `root`. Elsewhere the result is 0.
    """
    try:
        kilobytes = re.search(r"MemAvailable: *(\d+)", (root / "proc/meminfo").read_text())
    except OSError:
        return 0
    limits = [1024 * int(kilobytes[1]) if kilobytes else 0]
    for path in _limit_files(root):
        with contextlib.suppress(OSError, ValueError):  # there is no limit, or it is "max"
            limits.append(int(path.read_text()))
    return min(limits)


def _limit_files(root: Path) -> Iterator[Path]:
    """Where this process's control group, and each group above it, would state a limit."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, name = line.split(":", 2)
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):
            if not controllers:  # version 2 of the control groups
                yield root / "sys/fs/cgroup" / folder / "memory.max"
            elif "memory" in controllers.split(","):
                yield root / "sys/fs/cgroup/memory" / folder / "memory.limit_in_bytes"
