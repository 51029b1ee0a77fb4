"""``somnotorch agree``."""

import argparse
from pathlib import Path
from typing import Any

from somnotorch.cli import READING, add_reading_options, console, parser_for
from somnotorch.errors import DataError, InputError, require
from somnotorch.runtime.files import to_json, write_text

_HELP = """\
examples:
  somnotorch agree night.xml scored/night_annotations.edf --recording night.edf
  somnotorch agree both.tsv both.tsv --scorers ann bob
  somnotorch agree nights scored --out agreement.html

The first is the reference. Epochs count where both have a stage. Events are paired one to one at an
intersection over union of 0.3. Those in the reference's wake, or where a model had no signal, are
left out. The nights of two folders are paired by their names, and a folder that predict has written
gives the numbers of its reports. If a night cannot be compared, the status is 1."""


def run(arguments: list[str]) -> int:
    parser = parser_for("agree", _HELP)
    parser.add_argument("sides", nargs=2, type=Path, metavar="SCORING", help="two files or folders")
    parser.add_argument("--recording", type=Path, metavar="FILE", help="to align two files with")
    parser.add_argument("--scorers", nargs=2, metavar="NAME", help="whose to read on each side")
    parser.add_argument(
        "--stage-classes",
        type=int,
        choices=(5, 4, 3, 2),
        help="group the stages: 4 is W Light Deep R, 3 is W NREM R, and 2 is W Sleep",
    )
    parser.add_argument("--json", action="store_true")
    parser.add_argument("--out", type=Path, metavar="FILE.html")
    add_reading_options(parser)
    given = parser.parse_args(arguments)
    _check(given)

    from somnotorch.inference.agreement import pooled
    from somnotorch.inference.agreement_of_folders import Reader, compare_files, compare_folders
    from somnotorch.report.agreement import agreement_page, both_statistics, nights_table

    options = {name: getattr(given, name) for name in READING}
    readers = [Reader(scorer, options) for scorer in given.scorers or [given.scorer] * 2]
    nights: list[dict[str, Any]] = []
    failed: list[InputError] = []
    if given.sides[0].is_dir():
        compared, failed = compare_folders(given.sides, readers, given.stage_classes)
        nights = [{"record": name, **night.metrics} for name, night in compared.items()]
        metrics, details = pooled(nights), nights_table(nights)
        notes = [f"{name}: {doubt}" for name, night in compared.items() for doubt in night.doubts]
    else:
        night = compare_files(given.sides, given.recording, readers, given.stage_classes)
        metrics, details, notes = night.metrics, both_statistics(night), night.doubts
    for line in [*(f"error: {error}" for error in failed), *(f"note: {note}" for note in notes)]:
        console.say(line)
    if given.out:
        scorers = given.scorers or ["", ""]
        names = [
            f"{side.name} {who}".strip() for side, who in zip(given.sides, scorers, strict=True)
        ]
        write_text(given.out, agreement_page(names, metrics, details, nights, notes))
    if given.json:
        by_name = {row["record"]: row for row in nights}
        print(to_json({**metrics, "records": by_name} if nights else metrics), end="")
    else:
        _show(metrics, details)
    return 1 if failed else 0


def _check(given: argparse.Namespace) -> None:
    are_folders = [side.is_dir() for side in given.sides]
    for side in given.sides:
        require(side.exists(), str(side), "does not exist. Check the path.")
    require(len(set(are_folders)) == 1, "SCORING", "must be two files, or two folders.")
    require(not (given.recording and are_folders[0]), "--recording", "is for two files.")
    require(not (given.scorer and given.scorers), "--scorer", "cannot stand beside --scorers.")
    if given.out:
        require(given.out.suffix.lower() == ".html", "--out", "must end in .html.")
        if given.out.exists():
            raise DataError(given.out, "is there already. Name another --out.")


def _show(metrics: dict[str, Any], details: tuple[Any, Any]) -> None:
    from somnotorch.inference.agreement import confusion_of
    from somnotorch.recording.stages import class_names
    from somnotorch.report import agreement as tables

    shown: list[tuple[Any, Any]] = [tables.epoch_table(metrics)]
    if "kappa" in metrics:
        confusion = confusion_of(metrics)
        names = class_names(confusion)
        rows = [[name, *row] for name, row in zip(names, confusion, strict=True)]
        shown.append((["reference", *names], rows))
    shown.append(tables.event_table(metrics))
    shown.append(details)
    for header, rows in shown:
        if rows:
            console.table(header, rows)
            print()
