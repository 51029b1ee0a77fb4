"""``somnotorch reproduce``."""

from somnotorch.cli import console, parser_for

_PAPERS = ("distance_cnn", "dwt_mlp", "sleeptight", "drowsiness", "sleep_index")
_HELP = """\
example:
  somnotorch reproduce drowsiness data.root=SLPDB output=OUT

Overrides are those of train, and come after the paper's settings. The table is written to
paper.csv. The manual's page of each method lists where it still departs from the paper."""


def run(arguments: list[str]) -> None:
    parser = parser_for("reproduce", _HELP)
    parser.add_argument("paper", choices=_PAPERS)
    parser.add_argument("overrides", nargs="*", metavar="OVERRIDES")
    given = parser.parse_args(arguments)

    from somnotorch.analyses.reproducing import HEADER, reproduce

    path, rows = reproduce(given.paper, given.overrides)
    console.table(HEADER, rows)
    print("The paper's results are of its own data, and are comparable only if that is yours too.")
    print(console.printable(f"Wrote {path}"))
