"""Keeping two commands from writing to one folder at the same time."""

import contextlib
import os
import time
from collections.abc import Iterator
from pathlib import Path

from somnotorch.runtime.errors import DataError
from somnotorch.runtime.progress import say


@contextlib.contextmanager
def claimed(folder: Path, *, wait: bool = False) -> Iterator[None]:
    """Make a folder if need be, and have it alone. A command that is killed leaves no lock.

    If another command has it, this one is refused, or else it will `wait` for its turn. Folders
    that were made here and are still empty after a failure are removed again.
    """
    if folder.exists() and not folder.is_dir():
        raise DataError(folder, "is a file. Name a new or empty folder.")
    made = [place for place in (folder, *folder.parents) if not place.exists()]
    with _locked(folder, wait):
        try:
            yield
        except BaseException:
            with contextlib.suppress(OSError):
                for place in made:
                    place.rmdir()
            raise


@contextlib.contextmanager
def _locked(folder: Path, wait: bool) -> Iterator[None]:
    folder.mkdir(parents=True, exist_ok=True)
    if os.name != "posix":
        yield
        return
    import fcntl

    has_spoken = False
    while (handle := _try_to_lock(folder)) is None:
        if not wait:
            raise DataError(folder, "is in use by a run that is still going.")
        if not has_spoken:
            say(f"Waiting for another command that writes to {folder}.")
            has_spoken = True
        time.sleep(0.2)
    try:
        yield
    finally:
        with contextlib.suppress(OSError):  # or a loader's forked worker would keep the lock
            fcntl.flock(handle, fcntl.LOCK_UN)
        os.close(handle)


def _try_to_lock(folder: Path) -> int | None:
    import fcntl

    folder.mkdir(parents=True, exist_ok=True)  # whoever had it may have removed it
    handle = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(handle)
        return None
    except OSError:
        pass  # some network file systems have no locks
    return handle
