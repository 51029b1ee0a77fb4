"""``somnotorch compare``."""

from pathlib import Path

from somnotorch.cli import console, parser_for
from somnotorch.errors import DataError, require, warn
from somnotorch.runtime.files import write_table

_HELP = """\
Intervals are 95% bootstrap intervals over test subjects. Differences are from the first run, and
paired: both runs are scored on the same resampled subjects. With fewer than ten subjects there is
no interval, and each subject's metrics follow.

The folder of a sweep gives one row for each combination of the settings that differ. Jobs that
differ only by their seed give a mean and a standard deviation."""


def run(arguments: list[str]) -> None:
    parser = parser_for("compare", _HELP)
    parser.add_argument("runs", nargs="+", type=Path, metavar="RUN", help="or a sweep's folder")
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

    from somnotorch.report.comparison import (
        is_sweep,
    )

    if any(is_sweep(folder) for folder in given.runs):
        _compare_sweeps(given.runs, given.out)
    else:
        _compare_runs(given.runs, given.out)


def _compare_runs(folders: list[Path], out: Path | None) -> None:
    from somnotorch.report import comparison

    runs = comparison.read_runs(folders)
    rows = comparison.compare(runs)
    console.table(comparison.HEADER, rows)
    if subjects := comparison.by_subject(runs):
        print()
        console.table(comparison.SUBJECT_HEADER, subjects)
    if out is None:
        return
    if out.suffix.lower() == ".csv":
        write_table(out, comparison.HEADER, rows)
    elif out.suffix.lower() == ".html":
        comparison.write_page(runs, rows, out)
    else:
        comparison.draw_comparison(runs, out)


def _compare_sweeps(folders: list[Path], out: Path | None) -> None:
    """Single runs may stand beside the sweeps, such as a baseline."""
    from somnotorch.report import comparison
    from somnotorch.report.comparison import (
        is_sweep,
        numeric,
        readable,
        summarise,
    )

    jobs = []
    for folder in folders:
        jobs += _jobs_of(folder) if is_sweep(folder) else [folder]
    runs = comparison.read_runs(jobs)  # which warns of those that are not comparable
    summaries = summarise(jobs)
    console.table(*readable(summaries))
    if out is None:
        return
    if out.suffix.lower() == ".csv":
        write_table(out, *numeric(summaries))
    elif out.suffix.lower() == ".html":
        comparison.write_page(runs, comparison.compare(runs), out, summaries)
    else:
        comparison.draw_comparison(runs, out)


def _jobs_of(folder: Path) -> list[Path]:
    from somnotorch.report.comparison import (
        finished_jobs,
        unfinished_jobs,
    )

    if not (jobs := finished_jobs(folder)):
        raise DataError(folder, "has no finished job. Repeat the sweep's command to go on with it.")
    if unfinished := unfinished_jobs(folder):
        warn(
            folder, f"has jobs that have not finished, which are left out: {', '.join(unfinished)}."
        )
    return jobs
