"""Running the papers' protocols, and setting our results beside the published ones."""

import hashlib
import html
import json
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import yaml

from somnotorch.config.compose import compose
from somnotorch.config.data import data_name, scored_records, simulated_root, with_labels
from somnotorch.datasets.record import Record
from somnotorch.errors import DataError, FormatError, InputError, counted, require, warn
from somnotorch.papers import protocols
from somnotorch.papers.analysis import Result, Results, check_overrides
from somnotorch.papers.protocols import PAPERS, Job, Paper
from somnotorch.report.html import plain_page, table
from somnotorch.runs import folder, resume
from somnotorch.runtime.files import to_json, write_table, write_text

#: Of ``paper.json``, which holds a finished table with what it was made from.
FORMAT = 2
#: The simulator's usual nights have no blood pressure, and too little wake and stage 1.
_DROWSY_HOURS = 3

log = logging.getLogger("somnotorch")

_FILES = ("papers.csv", "papers.html")
_PLACE = ("data=", "data.root=", "output=")
_INTRODUCTION = (
    "<p>Each paper's own results stand beside those of its protocol on our data. Two results can "
    "be compared only if the data, the channels and the protocol are the same. Chance is the "
    "result of a model that knows nothing, and the spread is a standard deviation.</p>"
)


class Row(NamedTuple):
    """One of a paper's results beside ours. `notes` put the verdicts after them into words."""

    figure: str  # the metric's name; the column has been released under this one
    paper: float
    ours: float | None
    our_data: str
    chance: float | None = None
    spread: float | None = None
    spread_over: str = ""
    unseen_subjects: float | None = None
    channels: str = ""
    overrides: str = ""
    comparable: str = "no"
    notes: str = ""
    better_than_chance: str = ""
    why_not_comparable: str = ""
    why_not_run: str = ""


HEADER = tuple(name.replace("_", " ") for name in Row._fields)


class _Setup(NamedTuple):
    """What a paper is run on, and the `reasons` why that is not what its authors had."""

    job: Job
    data: str
    channels: list[str]
    overrides: str
    reasons: list[str]
    labels: Any

    def identity(self) -> dict[str, Any]:
        """What must be the same for a finished table to answer a repeated command."""
        records = self.job.records
        return {
            "nights": _digest([(record.name, record.path.stat().st_size) for record in records]),
            "channels": self.channels,
            "overrides": self.overrides,
            "recordings or scorings": _digest([resume.digests_of(records), self.labels]),
            "subjects": _digest([(record.subject, record.split) for record in records]),
        }


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()


def reproduce(
    paper: str, overrides: Sequence[str], *, max_subjects: int | None = None
) -> tuple[Path, list[Row]]:
    """Writes ``paper.csv``, beside the runs behind it. Returns its path and its rows."""
    check_overrides(paper, overrides)
    setup = _set_up(paper, overrides, max_subjects)
    path = setup.job.path
    if not (path / "paper.csv").exists():
        identity = setup.identity()  # first, in case the files change while it runs
        rows = _rows(paper, PAPERS[paper].measure(setup.job), setup)
        stored = {"format": FORMAT, **identity, "rows": rows}
        write_text(path / "paper.json", to_json(stored))
        write_table(path / "paper.csv", HEADER, rows)
    return path / "paper.csv", _finished_rows(path, setup)


def _finished_rows(path: Path, setup: _Setup) -> list[Row]:
    if not (path / "paper.json").exists():
        cause = "is there already, without the paper.json that says how it was made."
        raise DataError(path / "paper.csv", f"{cause} Move it away, or name another output=.")
    try:
        stored = json.loads((path / "paper.json").read_bytes())
        if stored["format"] > FORMAT:
            raise FormatError(path, "was written by a newer somnotorch. Upgrade somnotorch.")
        for key, value in setup.identity().items():
            if stored.get(key, value) != value:
                raise DataError(path, f"holds results with other {key}. Name another output=.")
        if stored["format"] == 1:
            _check_by_its_runs(path, setup.job.records)
            return [_upgraded(Row(*row)) for row in stored["rows"]]
        return [Row(*row) for row in stored["rows"]]
    except (ValueError, KeyError, TypeError) as error:
        raise FormatError(path / "paper.json", "is damaged. Name another output=.") from error


def _check_by_its_runs(path: Path, records: Sequence[Record]) -> None:
    """Format 1 has no digest of the scorings and the subjects, but the runs beside it may."""
    runs = [file.parent for file in path.glob("*/inputs.json")]
    for run in runs:
        resume.check_same_nights(run, records)
    if not runs:
        warn(path, "is of an earlier release, so a change of the scorings would not be noticed.")


def _upgraded(row: Row) -> Row:
    """A row of format 1, whose verdicts are only in its notes."""
    reasons = row.notes.partition(";")[0].removeprefix("not comparable: ")
    verdict = "no" if row.notes.endswith("chance") else "yes"
    return row._replace(
        better_than_chance="" if None in (row.ours, row.chance) else verdict,
        why_not_comparable=reasons if row.comparable == "no" else "",
    )


def without_size(overrides: Sequence[str]) -> tuple[list[str], bool]:
    """The overrides that are Hydra's, and whether ``size=small`` was among the others."""
    sizes = [one.removeprefix("size=") for one in overrides if one.startswith("size=")]
    require(set(sizes) <= {"small", "full"}, "size", "must be small or full.")
    return [one for one in overrides if not one.startswith("size=")], sizes[-1:] == ["small"]


def _set_up(name: str, overrides: Sequence[str], max_subjects: int | None) -> _Setup:
    paper = PAPERS[name]
    overrides, is_small = without_size(overrides)
    typed = {one.lstrip("+").partition("=")[0]: one.partition("=")[2] for one in overrides}
    first = paper.protocol.split() + (paper.small.split() if is_small else [])
    config = compose("config", [*first, *overrides])
    if (
        name == "drowsiness"
        and config["data"]["name"] == "simulated"
        and not typed.get("data.root")
    ):
        overrides = _with_simulated_slpdb(overrides, config["data"], "data.hours" in typed)
        config = compose("config", [*first, *overrides])
    every = scored_records(config["data"])
    records = _chosen(every, paper, is_small, max_subjects)
    channels = config["channels"]
    if "channels" not in typed:
        channels = protocols.nearest_channels(config, records)
        first.append(f"channels=[{','.join(channels)}]")
    path = Path(config["output"]).expanduser() if config["output"] else folder.fresh_path(name)
    job = Job([*first, *overrides], path, records, is_subset=len(records) < len(every))

    data, reasons = _judge_data(paper, config["data"], records)
    if paper.subjects:
        indices = protocols.apnea_indices(records).values()
        if others := sum(index >= protocols.NO_APNEA for index in indices):
            ours = f"{others} of our {len(indices)} have a higher or an unknown one"
            reasons.append(f"the paper's subjects had an AHI under 5 while {ours}")
    if channels != compose("config", paper.protocol.split())["channels"]:
        reasons.append("the channels are not the paper's")
    changed = [f"{k}={v}" for k, v in sorted(protocols.departures(typed).items())]
    changed += [f"size=small ({paper.small})"] if is_small else []
    if any(not one.startswith(("channels=", "seed=", "montage.")) for one in changed):
        reasons.append("the overrides change the paper's protocol")
    return _Setup(
        job, data, channels, " ".join(changed), reasons, with_labels(config["data"])["labels"]
    )


def _with_simulated_slpdb(
    overrides: Sequence[str], data: Mapping[str, Any], has_hours: bool
) -> list[str]:
    data = {**data, "hours": data["hours"] if has_hours else _DROWSY_HOURS}
    root = simulated_root(data, layout="slpdb")
    replaced = ("data=", "data.nights=", "data.hours=", "data.seed=")
    kept = [one for one in overrides if not one.startswith(replaced)]
    return [*kept, "data=slpdb", f"data.root={root}"]


def _chosen(
    records: list[Record], paper: Paper, is_small: bool, max_subjects: int | None
) -> list[Record]:
    if max_subjects is not None:
        records = protocols.of_healthiest_subjects(records, 2 if is_small else max_subjects)
    if is_small:
        records = protocols.within_hours(records, paper.small_hours, paper.small_subjects)
    return records


def _judge_data(
    paper: Paper, data: Mapping[str, Any], records: Sequence[Record]
) -> tuple[str, list[str]]:
    """The data in words, and the reason, if there is one, why it is not the paper's."""
    name, hours = data_name(data), sum(map(protocols.hours_of, records))
    subjects = counted(len({record.subject for record in records}), "subject")
    words = f"{name}, {subjects}, {counted(len(records), 'record')}, {hours:.1f} h"
    if any(record.is_simulated for record in records):
        return f"{words} (simulated)", ["the nights are simulated"]
    if paper.records is None or paper.hours is None:
        return words, ["the paper's recordings are private"]
    if name != paper.databases[0] or len(records) != paper.records or hours < paper.hours:
        return words, [f"the paper has the {paper.records} whole records of {paper.databases[0]}"]
    return words, []


def published(paper: str) -> dict[str, float]:
    return yaml.safe_load(Path(__file__).with_name("published.yaml").read_bytes())[paper]


def _rows(paper: str, results: Results, setup: _Setup) -> list[Row]:
    rows = []
    for name, theirs in published(paper).items():
        ours = results.get(name, Result(np.nan))
        reasons = setup.reasons if np.isfinite(ours.value) else ["the data gives no such result"]
        why_not = ", and ".join(reasons)
        notes = [f"not comparable: {why_not}"] if reasons else []
        better_than_chance = "yes" if ours.value > ours.chance else ""
        if ours.value <= ours.chance:
            better_than_chance = "no"
            notes.append("ours is no better than chance")
        rows.append(
            Row(
                figure=name,
                paper=theirs,
                ours=_rounded(ours.value),
                our_data=setup.data,
                chance=_rounded(ours.chance),
                spread=_rounded(ours.spread),
                spread_over=ours.spread_over,
                unseen_subjects=_rounded(ours.unseen),
                channels=" ".join(setup.channels),
                overrides=setup.overrides or "none",
                comparable="no" if reasons else "yes",
                notes="; ".join(notes),
                better_than_chance=better_than_chance,
                why_not_comparable=why_not,
            )
        )
    return rows


def _rounded(value: float) -> float | None:
    return round(value, 4) if np.isfinite(value) else None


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
        paper_overrides = [*sources[name], *others, f"output={path / name}"]
        try:
            done.rows[name] = reproduce(name, paper_overrides, max_subjects=paper.subjects)[1]
        except InputError as error:
            if (path / name / "paper.csv").exists():  # so the earlier tables stay as they are
                raise
            warn(name, f"has failed. {error}")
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
        if present := [base for base in paper.databases if (folder_of_all / base).is_dir()]:
            sources[name] = [f"data={present[0]}", f"data.root={folder_of_all / present[0]}"]
    if not sources:
        known = ", ".join(sorted({base for paper in PAPERS.values() for base in paper.databases}))
        raise DataError(folder_of_all, f"has no folder with a database's name ({known}).")
    return sources


def _check_free(path: Path) -> None:
    entries = [entry.name for entry in path.iterdir()] if path.is_dir() else []
    if foreign := [name for name in entries if name not in (*PAPERS, *_FILES) and name[0] != "."]:
        raise DataError(path, f"holds {foreign[0]}. Name a new or empty folder.")


def _not_run(paper: str, reason: str) -> list[Row]:
    row = Row("", 0, None, "", notes=f"not run: {reason}", why_not_run=reason)
    return [row._replace(figure=name, paper=value) for name, value in published(paper).items()]


def _write(path: Path, papers: Mapping[str, list[Row]]) -> None:
    rows = [(name, *row) for name, paper_rows in papers.items() for row in paper_rows]
    write_table(path / "papers.csv", ("method", *HEADER), rows)
    sections = "".join(_section(name, paper_rows) for name, paper_rows in papers.items())
    write_text(path / "papers.html", plain_page("The papers beside ours", _INTRODUCTION + sections))


def _section(paper: str, rows: Sequence[Row]) -> str:
    heading = f"<h2>{paper}: {html.escape(PAPERS[paper].citation)}</h2>"
    return heading + table((), conditions(rows)) + table(*readable(rows))


def conditions(rows: Sequence[Row]) -> list[tuple[str, str]]:
    """What all of a paper's rows have in common, by its label."""
    first = next((row for row in rows if row.ours is not None), rows[0])
    if first.why_not_run:
        return [("Not run", first.why_not_run)]
    described = [
        ("Data", first.our_data),
        ("Channels", first.channels),
        ("Overrides", first.overrides),
    ]
    if first.why_not_comparable:
        described.append(("Not comparable", first.why_not_comparable))
    return described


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
    return f"{verdict}, and no better than chance" if row.better_than_chance == "no" else verdict


def _number(value: float | None) -> str:
    if value is None:
        return "-"
    return str(value) if isinstance(value, int) else f"{value:.3f}"
