"""Arrays on disk, named by what they were made from."""

import contextlib
import hashlib
import json
import logging
import math
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from somnotorch.data import pruning
from somnotorch.data.entry import Entry, read_footer, write_entry
from somnotorch.data.pruning import VERSION
from somnotorch.runtime.errors import DataError, counted, warn
from somnotorch.runtime.files import default_cache_folder, format_bytes

log = logging.getLogger("somnotorch")


class Cache:
    """Safe under concurrent writers: each writes its own scratch file, and renames it.

    `limit` is in GB; None takes the default.
    """

    def __init__(self, folder: Path, limit: float | None = None) -> None:
        self.folder, self.limit = folder, pruning.limit_bytes(limit)
        self.computed = 0

    def path_of(self, key: object) -> Path:
        name = hashlib.sha256(json.dumps([VERSION, key], default=str).encode()).hexdigest()[:40]
        return self.folder.absolute() / name[:2] / f"{name}.array"

    def get(
        self,
        key: object,
        compute: Callable[[], Iterable[np.ndarray]],
        notes: Callable[[], Any] = dict,
        about: Mapping[str, Any] | None = None,
        before_computing: Callable[[], object] | None = None,
    ) -> Entry:
        """The entry for `key`. If it is absent or damaged, `compute` gives its rows, in blocks.

        `notes` gives plain values to store with it. `about` has the ``contents`` to show for it,
        and the fingerprint of its ``sources``.
        """
        path = self.path_of(key)
        if path.exists():
            if footer := read_footer(path):
                with contextlib.suppress(OSError):  # a shared cache may be read-only
                    os.utime(path)  # the least recently used are pruned first
                return Entry(path, tuple(footer["shape"]), footer["dtype"], footer["notes"])
            warn(path, "is damaged, and is computed again.")
        self.computed += 1
        try:
            if before_computing is not None:
                before_computing()
            known = notes()  # first, because it refuses a night without signal
            return write_entry(path, compute(), known, {"version": VERSION, **(about or {})})
        except OSError as error:
            cause = f"cannot be written ({error.strerror}). Set cache=FOLDER, or cache=null."
            raise DataError(self.folder, cause) from error

    def make_room(self, wanted: Mapping[Path, int]) -> None:
        """Prune for the `wanted` files and their bytes, and refuse what the disk cannot hold."""
        self.folder.mkdir(parents=True, exist_ok=True)
        absent = [size for path, size in wanted.items() if not path.exists()]
        needed = sum(absent)
        removed = pruning.shrink(self.folder, self.limit - needed, keep=wanted)
        if removed:
            log.info("Pruned %s from the cache, to keep to its limit.", format_bytes(removed))
        free = shutil.disk_usage(self.folder).free
        estimate = f"about {format_bytes(needed)} for {counted(len(absent), 'night')}"
        if needed > free:
            cause = f"needs {estimate}, and its disk has {format_bytes(free)} free. Make room with"
            raise DataError(self.folder, f"{cause} somnotorch cache --prune, or set cache=FOLDER.")
        log.info("The cache needs %s; %s are free.", estimate, format_bytes(free))
        if (total := sum(wanted.values())) > self.limit:
            cause = (
                f"will pass its limit of {format_bytes(self.limit)}, because this run alone needs"
            )
            warn(self.folder, f"{cause} {format_bytes(total)}. Raise cache_limit.")


def find_cache(setting: str | Path | bool | None, limit: float | None = None) -> Cache | None:
    """The cache that a setting names: ``auto``, a folder, or none."""
    if not setting:
        return None
    folder = (
        default_cache_folder() if setting in ("auto", True) else Path(str(setting)).expanduser()
    )
    return Cache(folder, limit)


@contextlib.contextmanager
def cache_or_scratch(cache: Cache | None, *, needed: bool) -> Iterator[Cache | None]:
    """`cache`, or a temporary one if there is none and one is `needed`."""
    if cache is not None or not needed:
        yield cache
        return
    with tempfile.TemporaryDirectory(prefix="somnotorch-") as scratch:
        yield Cache(Path(scratch), math.inf)
