"""``somnotorch features``."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from somnotorch.cli import console, parser_for, sweeping
from somnotorch.config import compose
from somnotorch.errors import DataError, InputError, counted, require
from somnotorch.runtime.files import claimed
from somnotorch.runtime.progress import progress

if TYPE_CHECKING:
    from somnotorch.datasets.record import Record

_HELP = """\
examples:
  somnotorch features arousal_dwt_mlp nights --out features
  somnotorch features arousal_dwt_mlp night.edf --out out features=scattering 'channels=[C3-M2]'

Each recording gets NAME_features.csv, or NAME_features.npz for images. No file is overwritten.
A recording that cannot be read is reported, the others are still done, and the status is then 1."""


def run(arguments: list[str]) -> int:
    parser = parser_for("features", _HELP)
    parser.add_argument("experiment", metavar="EXPERIMENT", help="such as arousal_dwt_mlp")
    parser.add_argument(
        "inputs",
        nargs="+",
        metavar="FILE_OR_FOLDER",
        help="the recordings, followed by any overrides",
    )
    parser.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="the folder to write to"
    )
    parser.add_argument(
        "--config-dir", type=Path, metavar="DIR", help="a folder with your own experiments"
    )
    given = parser.parse_intermixed_args(arguments)
    paths, overrides = sweeping.split_overrides(given.inputs)
    require(paths, "FILE_OR_FOLDER", "is missing. Name the recordings.")

    from somnotorch.datasets.discovery import find_inputs
    from somnotorch.training.trainer import session

    records = find_inputs(paths)
    with claimed(given.out, wait=True), session():
        _refuse_earlier_files(given.out, records)
        done = _extract(given, overrides, records)
    message = f"Wrote the features of {done} of {counted(len(records), 'recording')}"
    print(console.printable(f"{message} into {given.out}"))
    return 0 if done == len(records) else 1


def _refuse_earlier_files(folder: Path, records: "list[Record]") -> None:
    for record in records:
        for ending in ("csv", "npz"):
            if (path := folder / f"{record.name}_features.{ending}").exists():
                raise DataError(path, "is there already. Name another --out.")


def _extract(given: argparse.Namespace, overrides: list[str], records: "list[Record]") -> int:
    """Returns how many recordings were done."""
    from somnotorch.formats.read import read_recording
    from somnotorch.training.extraction import Extractor

    experiment = compose.experiment_override(given.experiment)
    config = compose.compose("config", [experiment, *overrides], given.config_dir)
    readable = [record for record in records if _is_readable(record.path)]
    extract = Extractor(config, [record.path for record in readable])
    console.say(f"Computing features on {extract.device}.")
    done = 0
    for record in progress(readable, "Computing features"):
        try:
            extracted = extract(read_recording(record.path))
        except InputError as error:
            console.error(error)
            continue
        ending = "npz" if extracted.names is None else "csv"
        extracted.write(given.out / f"{record.name}_features.{ending}")
        done += 1
    return done


def _is_readable(path: Path) -> bool:
    from somnotorch.formats.read import read_recording

    try:
        read_recording(path)
    except InputError as error:
        console.error(error)
        return False
    return True
