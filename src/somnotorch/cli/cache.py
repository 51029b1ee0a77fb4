"""``somnotorch cache``."""

import datetime
import shutil
import time
from collections import defaultdict
from pathlib import Path

from somnotorch.cli import console, parser_for
from somnotorch.errors import DataError, require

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

    from somnotorch.data import pruning
    from somnotorch.data.cache import default_folder

    folder, limit = given.folder or default_folder(), pruning.limit_bytes(given.limit)
    if given.prune:
        since = 0 if given.older_than is None else time.time() - 86_400 * given.older_than
        freed = pruning.remove(
            file
            for file in pruning.stored(folder)
            if file.used < since or pruning.describe(file.path) == pruning.STALE
        )
        print(f"Freed {pruning.gigabytes(freed + pruning.shrink(folder, limit))}.")
    files, groups = pruning.stored(folder), defaultdict(list)
    for file in files:
        groups[pruning.describe(file.path)].append(file)
    rows = [
        (
            len(own),
            pruning.gigabytes(sum(file.size for file in own)),
            str(datetime.date.fromtimestamp(own[-1].used)),
            contents,
        )
        for contents, own in groups.items()
    ]
    if rows:
        console.table(("entries", "size", "last used", "contents"), rows)
    total = pruning.gigabytes(sum(file.size for file in files))
    line = f"{folder} holds {total}, of a limit of {pruning.gigabytes(limit)}."
    if folder.is_dir():
        line += f" Its disk has {pruning.gigabytes(shutil.disk_usage(folder).free)} free."
    print(console.printable(line))
