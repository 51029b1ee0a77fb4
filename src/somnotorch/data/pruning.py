"""What a cache folder holds, and removing some of it. No other file in it is ever touched."""

import contextlib
import math
import os
import re
import time
from collections.abc import Container, Iterable
from pathlib import Path
from typing import NamedTuple

from somnotorch.data.entry import read_footer
from somnotorch.runtime.errors import ConfigError
from somnotorch.runtime.files import fingerprint

#: Raise this whenever a reader or the montage changes its results. A night step or a feature needs
#: no new version, because its code is part of an entry's key.
VERSION = 6
#: GB: room for two methods on the whole Challenge.
DEFAULT_LIMIT = 200
#: What `describe` calls a file that no run will ask for again.
STALE = "stale: damaged, of an earlier release, or of nights that have changed or gone"

_OWN = re.compile(r"[0-9a-f]{40}\.array|\.[0-9a-f]{32}\.part")
_ABANDONED = 86_400  # seconds after which a scratch file is no longer being written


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
    found = []
    for path in folder.absolute().glob("[0-9a-f][0-9a-f]/*"):
        with contextlib.suppress(OSError):  # another process has just removed it
            status = path.stat()
            is_busy = path.suffix == ".part" and time.time() - status.st_mtime < _ABANDONED
            if _OWN.fullmatch(path.name) and not is_busy:
                found.append(Stored(status.st_mtime, status.st_size, path))
    return sorted(found)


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
