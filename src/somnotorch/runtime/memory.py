"""Keeping the resident memory flat over a cohort."""

import contextlib
import ctypes
import gc
import sys
import time
from collections.abc import Iterator

_trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
_latest = 0.0


def release_freed_memory() -> None:
    """Hand freed pages back to the system, at most once a second.

    glibc cannot reuse a freed tensor's block once a small lasting object has settled beside it.
    Left alone, that costs about one batch for each night.
    """
    global _latest
    if _trim is not None and time.monotonic() - _latest > 1:
        _trim(0)
        _latest = time.monotonic()


@contextlib.contextmanager
def importing_libraries() -> Iterator[None]:
    """Keep the garbage collector off the millions of objects that torch and Lightning bring.

    They stay until the command ends, and walking them takes seconds.
    """
    if "torch" in sys.modules or not gc.isenabled():  # this is someone else's program
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
