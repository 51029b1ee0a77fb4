"""Keeping the resident memory flat over a cohort."""

import ctypes
import sys
import time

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
