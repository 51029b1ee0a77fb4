"""``somnotorch cache``."""

import datetime
import shutil
import time
from collections import defaultdict
from pathlib import Path

from somnotorch.cli import console, parser_for
from somnotorch.errors import DataError, require
from somnotorch.runtime.files import format_bytes

_HELP = """\
--prune removes what no run can use any more, and then the least recently used until the rest
fits the limit. --prune --limit 0 empties the cache. A run that is still going computes again
whatever it then misses."""


def run(arguments: list[str]) -> None:
    parser = parser_for("cache", _HELP)
    parser.add_argument("folder", nargs="?", type=Path, metavar="DIR", help="if not the default")
    parser.add_argument("--prune", action="store_true")
    parser.add_argument("--limit", type=float, metavar="GB", help="the most to keep")
    parser.add_argument(
        "--older-than", type=float, metavar="DAYS", help="also prune what was not used for so long"
    )
    given = parser.parse_args(arguments)
    for flag, value in {"--limit": given.limit, "--older-than": given.older_than}.items():
        require(value is None or given.prune, flag, "needs --prune.")
        require(value is None or value >= 0, flag, "must be 0 or more.")
    if given.folder and not given.folder.is_dir():
        raise DataError(given.folder, "is not a folder. Name the one that cache= was given.")

    from somnotorch.data.cache import store
    from somnotorch.runtime.files import default_cache_folder

    folder, limit = given.folder or default_cache_folder(), store.limit_bytes(given.limit)
    if given.prune:
        since = 0 if given.older_than is None else time.time() - 86_400 * given.older_than
        print(f"Freed {format_bytes(store.prune(folder, limit, unused_since=since))}.")
    _show(folder, limit)


def _show(folder: Path, limit: float) -> None:
    from somnotorch.data.cache import store

    files = store.stored(folder)
    by_contents = defaultdict(list)
    for file in files:
        by_contents[store.describe(file.path)].append(file)
    rows = []
    for contents, entries in by_contents.items():
        last_used = datetime.date.fromtimestamp(entries[-1].used)
        rows.append(
            (len(entries), format_bytes(sum(file.size for file in entries)), last_used, contents)
        )
    if rows:
        console.table(("entries", "size", "last used", "contents"), rows)
    total = format_bytes(sum(file.size for file in files))
    line = f"{folder} holds {total}, of a limit of {format_bytes(limit)}."
    if folder.is_dir():
        line += f" Its disk has {format_bytes(shutil.disk_usage(folder).free)} free."
    print(console.printable(line))
