"""``somnotorch reproduce``."""

from collections.abc import Sequence
from typing import Any

from somnotorch.cli import console, parser_for

_PAPERS = ("distance_cnn", "dwt_mlp", "sleeptight", "drowsiness", "sleep_index")
_HELP = """\
examples:
  somnotorch reproduce drowsiness data.root=SLPDB output=OUT
  somnotorch reproduce all data.root=DIR output=OUT
  somnotorch reproduce all data=simulated size=small output=OUT

For all, DIR holds a folder for each database, named as somnotorch download names it. A paper whose
database is not there is left out. size=small takes fewer nights, epochs and repetitions.

Overrides are those of train, and come after the paper's settings. One paper's table is written to
paper.csv, and that of all to papers.csv and papers.html. The same command again goes on where it
stopped, or prints the finished table. The manual lists where each method departs from its paper."""


def run(arguments: list[str]) -> int:
    parser = parser_for("reproduce", _HELP)
    parser.add_argument("paper", choices=(*_PAPERS, "all"))
    parser.add_argument("overrides", nargs="*", metavar="OVERRIDES")
    given = parser.parse_args(arguments)

    from somnotorch.papers.reproduce import reproduce, reproduce_all

    if given.paper != "all":
        path, rows = reproduce(given.paper, given.overrides)
        _show(given.paper, rows)
        print(console.printable(f"The table is in {path}"))
        return 0
    done = reproduce_all(given.overrides)
    for paper, rows in done.rows.items():
        _show(paper, rows)
    print(console.printable(f"The table and the page are in {done.path}: papers.csv, papers.html"))
    if done.failed:
        console.error(f"{', '.join(done.failed)}: could not be run. The reasons are above.")
    return 1 if done.failed else 0


def _show(paper: str, rows: Sequence[Any]) -> None:
    from somnotorch.papers.reproduce import conditions, readable

    print(paper)
    for label, text in conditions(rows):
        print(console.printable(f"  {label}: {text}"))
    if any(row.ours is not None for row in rows):
        console.table(*readable(rows))
    print()
