"""``reproduce all``: every paper whose database is at hand, in one table and on one page."""

import html
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from somnotorch.analyses.papers import PAPERS
from somnotorch.analyses.reproducing import HEADER, Row, published, reproduce, without_size
from somnotorch.config.composing import compose
from somnotorch.plots.markup import plain_page, table
from somnotorch.runtime.errors import DataError, InputError, require
from somnotorch.runtime.files import write_table, write_text
from somnotorch.training import folder

log = logging.getLogger("somnotorch")

_FILES = ("papers.csv", "papers.html")
_PLACE = ("data=", "data.root=", "output=")
_INTRODUCTION = (
    "<p>Each paper's own results stand beside those of its protocol on our data. Two results can "
    "be compared only if the data, the channels and the protocol are the same. Chance is the "
    "result of a model that knows nothing, and the spread is a standard deviation.</p>"
)


class Reproduction(NamedTuple):
    """The folder, each paper's rows, and the papers that had data but have `failed`."""

    path: Path
    rows: dict[str, list[Row]]
    failed: list[str]


def reproduce_all(overrides: Sequence[str]) -> Reproduction:
    """A paper that fails does not stop the others."""
    without_size(overrides)  # to refuse a wrong one before anything is written
    place = compose("evaluate", [one for one in overrides if one.startswith(_PLACE)])
    sources = _sources(place["data"], "data" in place["overrides"])
    path = Path(place["output"]).expanduser() if place["output"] else folder.fresh_path("papers")
    _check_free(path)
    others = [one for one in overrides if not one.startswith(_PLACE)]
    done = Reproduction(path, {}, [])
    for name, paper in PAPERS.items():
        if name not in sources:
            done.rows[name] = _not_run(name, f"there is no folder {' or '.join(paper.databases)}")
            continue
        log.info("Reproducing %s", name)
        own = [*sources[name], *others, f"output={path / name}"]
        try:
            done.rows[name] = reproduce(name, own, max_subjects=paper.subjects)[1]
        except InputError as error:
            if (path / name / "paper.csv").exists():  # so the earlier tables stay as they are
                raise
            log.warning("warning: %s has failed. %s", name, error)
            done.rows[name] = _not_run(name, str(error))
            done.failed.append(name)
    _write(path, done.rows)
    return done


def _sources(data: Mapping, is_named: bool) -> dict[str, list[str]]:
    """For each paper that has nights, the overrides that name them."""
    if is_named:
        cause = "can only be simulated for all the papers. For real nights, set only data.root=DIR."
        require(data["name"] == "simulated", "data", cause)
        root = [f"data.root={data['root']}"] if data["root"] else []
        return {name: ["data=simulated", *root] for name in PAPERS}
    require(data["root"], "data.root", "is not set. Add data.root=DIR, or data=simulated.")
    folder_of_all, sources = Path(data["root"]).expanduser(), {}
    for name, paper in PAPERS.items():
        if found := [base for base in paper.databases if (folder_of_all / base).is_dir()]:
            sources[name] = [f"data={found[0]}", f"data.root={folder_of_all / found[0]}"]
    if not sources:
        known = ", ".join(sorted({base for paper in PAPERS.values() for base in paper.databases}))
        raise DataError(folder_of_all, f"has no folder with a database's name ({known}).")
    return sources


def _check_free(path: Path) -> None:
    found = [entry.name for entry in path.iterdir()] if path.is_dir() else []
    if foreign := [name for name in found if name not in (*PAPERS, *_FILES) and name[0] != "."]:
        raise DataError(path, f"holds {foreign[0]}. Name a new or empty folder.")


def _not_run(paper: str, reason: str) -> list[Row]:
    note = f"not run: {reason}"
    return [Row(name, value, None, "", notes=note) for name, value in published(paper).items()]


def _write(path: Path, papers: Mapping[str, list[Row]]) -> None:
    rows = [(name, *row) for name, own in papers.items() for row in own]
    write_table(path / "papers.csv", ("method", *HEADER), rows)
    sections = "".join(_section(name, own) for name, own in papers.items())
    write_text(path / "papers.html", plain_page("The papers beside ours", _INTRODUCTION + sections))


def _section(paper: str, rows: Sequence[Row]) -> str:
    heading = f"<h2>{paper}: {html.escape(PAPERS[paper].citation)}</h2>"
    return heading + table((), conditions(rows)) + table(*readable(rows))


def conditions(rows: Sequence[Row]) -> list[tuple[str, str]]:
    """What all of a paper's rows have in common, by its label."""
    first = next((row for row in rows if row.ours is not None), rows[0])
    if not first.our_data:
        return [("Not run", first.notes.removeprefix("not run: "))]
    found = [("Data", first.our_data), ("Channels", first.channels), ("Overrides", first.overrides)]
    if first.comparable == "no":
        reasons = first.notes.partition(";")[0].removeprefix("not comparable: ")
        found.append(("Not comparable", reasons))
    return found


def readable(rows: Sequence[Row]) -> tuple[list[str], list[list[str]]]:
    """A header and cells, without what `conditions` has."""
    has_unseen = any(row.unseen_subjects is not None for row in rows)
    header = ["metric", "paper", "ours", "spread", "chance"]
    header += ["on unseen subjects", "verdict"] if has_unseen else ["verdict"]
    lines = []
    for row in rows:
        spread = "-" if row.spread is None else f"± {row.spread:.3f} over {row.spread_over}"
        cells = [row.figure, _number(row.paper), _number(row.ours), spread, _number(row.chance)]
        if has_unseen:
            cells.append(_number(row.unseen_subjects))
        lines.append([*cells, _verdict(row)])
    return header, lines


def _verdict(row: Row) -> str:
    if row.ours is None:
        return "no result"
    verdict = "comparable" if row.comparable == "yes" else "not comparable"
    return f"{verdict}, and no better than chance" if row.notes.endswith("chance") else verdict


def _number(value: float | None) -> str:
    if value is None:
        return "-"
    return str(value) if isinstance(value, int) else f"{value:.3f}"
