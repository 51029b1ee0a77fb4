"""``somnotorch compare``."""

from pathlib import Path

from somnotorch.cli import console, parser_for
from somnotorch.runtime.errors import DataError, require
from somnotorch.runtime.files import write_table

_HELP = """\
Intervals are 95% bootstrap intervals over test subjects. Differences are from the first run, and
paired: both runs are scored on the same resampled subjects. With fewer than ten subjects there is
no interval, and each subject's metrics follow."""


def run(arguments: list[str]) -> None:
    parser = parser_for("compare", _HELP)
    parser.add_argument("runs", nargs="+", type=Path, metavar="RUN")
    parser.add_argument(
        "--out",
        type=Path,
        metavar="FILE",
        help=".html for all; .png, .svg or .pdf for the curves; .csv for the table",
    )
    given = parser.parse_args(arguments)
    ending = given.out.suffix.lower() if given.out else None
    require(
        ending in (None, ".html", ".png", ".svg", ".pdf", ".csv"),
        "--out",
        "must end in .html, .png, .svg, .pdf or .csv.",
    )
    if given.out and given.out.exists():
        raise DataError(given.out, "is there already. Name another --out.")

    from somnotorch.report import comparison

    runs = comparison.read_runs(given.runs)
    rows = comparison.compare(runs)
    console.table(comparison.HEADER, rows)
    if subjects := comparison.by_subject(runs):
        print()
        console.table(comparison.SUBJECT_HEADER, subjects)
    if ending == ".csv":
        write_table(given.out, comparison.HEADER, rows)
    elif ending == ".html":
        comparison.write_page(runs, rows, given.out)
    elif ending:
        comparison.draw_comparison(runs, given.out)
