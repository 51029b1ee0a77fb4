"""Files that are written atomically, locks on folders, and digests of files."""

import contextlib
import csv
import hashlib
import io
import itertools
import json
import math
import os
import re
import time
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from somnotorch.errors import DataError
from somnotorch.runtime.progress import say

#: What a spreadsheet would take for a formula. One more quote in front of it keeps it text.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_NEGATIVE = re.compile(r"-(\d+[.,]?\d*|\.\d+)([eE][-+]?\d+)?")
_SAMPLES, _SAMPLE_BYTES = 32, 2**12


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` once the block has ended well."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    except OSError as error:
        if error.filename in (None, str(scratch)) and error.strerror:
            error.filename = str(path)  # for the message
        raise
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as scratch:
        scratch.write_bytes(text.encode(errors="backslashreplace"))


def to_json(value: Any) -> str:
    """Strict JSON: an undefined metric is ``null``, never ``NaN``."""
    return json.dumps(_without_nan(value), indent=2, ensure_ascii=False) + "\n"


def _without_nan(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_nan(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a CSV or, by its ending, a TSV file in which text stays text in a spreadsheet."""
    delimiter = "\t" if path.suffix == ".tsv" else ","
    with (
        atomic(path) as scratch,
        scratch.open("w", newline="", encoding="utf-8", errors="backslashreplace") as file,
    ):
        for row in itertools.chain([header], rows):
            line = io.StringIO()
            # The writer quotes only those line ends that it would write itself.
            csv.writer(line, delimiter=delimiter, lineterminator="\r\n").writerow(map(_inert, row))
            file.write(line.getvalue().removesuffix("\r\n") + "\n")


def _inert(cell: object) -> object:
    is_formula = isinstance(cell, str) and _FORMULA.match(cell) and not _NEGATIVE.fullmatch(cell)
    return f"'{cell}" if is_formula else cell


def as_given(cell: str) -> str:
    """A cell of a table that `write_table` has written, as it was given to that."""
    return cell.removeprefix("'") if _FORMULA.match(cell) else cell


def new_folder(path: Path) -> Path:
    """Make a folder, refusing one that already holds something."""
    if path.exists() and (not path.is_dir() or any(path.iterdir())):
        raise DataError(path, "is already in use. Name a new or empty folder.")
    path.mkdir(parents=True, exist_ok=True)
    return path


def default_cache_folder() -> Path:
    base = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return Path(os.environ.get("SOMNOTORCH_CACHE") or base / "somnotorch")


def format_bytes(size: float) -> str:
    """Such as ``1.5 MB``."""
    if size >= 1e9:
        return f"{size / 1e9:.1f} GB"
    return f"{size / 1e6:.1f} MB" if size >= 1e6 else f"{size / 1e3:.1f} kB"


def fingerprint(paths: Iterable[Path]) -> list[list[object]]:
    """Identify the present contents of files without reading them."""
    stats = [(path.resolve(), path.stat()) for path in paths]
    return [[str(path), stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns] for path, stat in stats]


def contents_digest(paths: Iterable[Path]) -> str:
    """Identify files by all their bytes, wherever they lie."""
    digest = hashlib.sha256()
    for path in paths:
        with path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()[:16]


def sampled_digest(paths: Iterable[Path]) -> str:
    """Identify files by their sizes and some bytes from all over them, which is quick for a cohort.

    It tells another night or another export from this one, but may miss a change of a few samples.
    """
    digest = hashlib.sha256()
    for path in paths:
        size = path.stat().st_size
        digest.update(str(size).encode())
        with path.open("rb", buffering=0) as file:
            for start in range(0, size, max(_SAMPLE_BYTES, size // _SAMPLES)):
                file.seek(start)
                digest.update(file.read(_SAMPLE_BYTES))
    return digest.hexdigest()[:16]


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
