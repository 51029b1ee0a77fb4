"""``somnotorch analyse``."""

import importlib

from somnotorch.cli import parser_for
from somnotorch.config import compose

_HELP = """\
example:
  somnotorch analyse drowsiness data=slpdb data.root=DIR output=OUT

Overrides are those of train. Tables are written as CSV, and figures as PNG."""


def run(arguments: list[str]) -> None:
    parser = parser_for("analyse", _HELP)
    parser.add_argument("paper", choices=["drowsiness", "sleep_index", "sleeptight"])
    parser.add_argument("overrides", nargs="*", metavar="OVERRIDES")
    given = parser.parse_args(arguments)
    paper = importlib.import_module(f"somnotorch.papers.{given.paper}")
    config = compose.compose("config", [*paper.OVERRIDES, *given.overrides])

    from somnotorch.papers.analysis import check_overrides, run_analysis

    check_overrides(given.paper, given.overrides)
    path, _ = run_analysis(paper, config)
    print(f"Wrote to {path}: {', '.join(sorted(file.name for file in path.iterdir()))}")
