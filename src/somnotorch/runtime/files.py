"""Writing files so that a crash never leaves half of one."""

import csv
import hashlib
import io
import itertools
import json
import math
import os
import re
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from somnotorch.runtime.errors import DataError

#: What a spreadsheet would take for a formula. One more quote in front of it keeps it text.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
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
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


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
