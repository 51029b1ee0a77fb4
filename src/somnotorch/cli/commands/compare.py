"""``somnotorch compare``."""

from pathlib import Path

from somnotorch.cli import console, parser_for
from somnotorch.errors import DataError, require

_HELP = """\
Intervals are 95% bootstrap intervals over test subjects. Differences are from the first run, and
paired: both runs are scored on the same resampled subjects. With fewer than ten subjects there is
no interval, and each subject's metrics follow.

The folder of a sweep gives one row for each combination of the settings that differ. Jobs that
differ only by their seed give a mean and a standard deviation. Folds that ran as separate jobs are
one cross-validation. The best row is marked by validation alone."""


def run(arguments: list[str]) -> None:
    parser = parser_for("compare", _HELP)
    parser.add_argument("runs", nargs="+", type=Path, metavar="RUN", help="or a sweep's folder")
    parser.add_argument(
        "--out",
        type=Path,
        metavar="FILE",
        help=".html for all; .png, .svg or .pdf for the curves; .csv, .md or .tex for the table",
    )
    given = parser.parse_args(arguments)
    ending = given.out.suffix.lower() if given.out else None
    require(
        ending in (None, ".html", ".png", ".svg", ".pdf", ".csv", ".md", ".tex"),
        "--out",
        "must end in .html, .png, .svg, .pdf, .csv, .md or .tex.",
    )
    if given.out and given.out.exists():
        raise DataError(given.out, "is there already. Name another --out.")

    from somnotorch.report.comparison import compare_folders

    for number, (header, rows) in enumerate(compare_folders(given.runs, given.out)):
        if number:
            print()
        console.table(header, rows)
