"""Reading a night's files while the night before it is scored."""

import contextlib
import threading
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

from somnotorch.datasets.record import Record
from somnotorch.formats.read import read_recording
from somnotorch.runtime.errors import InputError

_PIECE, _MOST = 2**22, 2**31  # bytes at a time, and of one file


@contextlib.contextmanager
def reading_ahead(record: Record | None) -> Iterator[None]:
    """Meanwhile, bring a record's files into the system's cache, from where they are read at once.

    The thread takes only bytes. Python's warnings are shared by all threads, so those of one night
    would end up in the report of another.
    """
    stop = threading.Event()
    thread = threading.Thread(target=_read, args=(_files(record) if record else [], stop))
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def _files(record: Record) -> list[Path]:
    """What is wrong with a night is said when its turn comes."""
    if record.path.suffix == ".hea":
        with contextlib.suppress(InputError, OSError), warnings.catch_warnings(action="ignore"):
            return read_recording(record.path).files
    return [record.path]


def _read(files: Sequence[Path], stop: threading.Event) -> None:
    buffer = bytearray(_PIECE)
    for path in filter(Path.is_file, files):
        with contextlib.suppress(OSError), path.open("rb", buffering=0) as file:
            while not stop.is_set() and file.tell() < _MOST and file.readinto(buffer):
                pass
