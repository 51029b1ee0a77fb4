"""``somnotorch predict``."""

import argparse
import hashlib
import json
from itertools import zip_longest
from pathlib import Path
from typing import TYPE_CHECKING, Any

from somnotorch.cli import add_reading_options, console, parser_for, sweeping
from somnotorch.config import composing
from somnotorch.errors import ConfigError, InputError, counted, require, suggest, warn
from somnotorch.inference import shipped
from somnotorch.progress import progress
from somnotorch.training import launch

if TYPE_CHECKING:
    from somnotorch.datasets.record import Record
    from somnotorch.inference.batch import Batch

_HELP = """\
overrides:
  montage.map.C3-M2='EEG 2'  the file's label for one of the model's channels
  montage.units.C3-M2=uV     the unit of a channel whose file has none or a wrong one
  channels=[A,B]             in place of the model's own
  trainer.devices=4          share the recordings among GPUs

The same command again continues where it stopped. A recording that cannot be scored is
reported, the others are still scored, and the status is then 1."""


def run(arguments: list[str]) -> int:
    parser = parser_for("predict", _HELP)
    parser.add_argument("checkpoint", metavar="CHECKPOINT_OR_NAME", help="see somnotorch models")
    parser.add_argument(
        "inputs", nargs="+", metavar="FILE_OR_FOLDER", help="and then any overrides"
    )
    add_output_options(parser)
    parser.add_argument(
        "--trust",
        action="store_true",
        help="let the checkpoint build classes from outside somnotorch",
    )
    given = parser.parse_intermixed_args(arguments)
    paths, overrides = sweeping.split_overrides(given.inputs)
    require(paths, "FILE_OR_FOLDER", "is missing. Name the recordings to score.")
    config = composing.compose("predict", overrides)

    from somnotorch.inference.batch import find_inputs
    from somnotorch.inference.predictor import load
    from somnotorch.training.trainer import join_processes, processes_to_start, session

    if count := processes_to_start(config["trainer"]):
        launch.start_processes(["predict", *arguments], count, {})
        return 0
    with session():
        device = join_processes(config["trainer"])
        settings = {key: config[key] for key in ("channels", "montage")}
        trust = given.trust or config["trust"]
        predictor = load(given.checkpoint, device=device, trust=trust, **settings)
        records = find_inputs(paths, **reading_options(config, given))
        model = identify(shipped.find(given.checkpoint), settings)
        return score_all(open_batch(predictor, model, given), records)


def reading_options(config: dict[str, Any], given: argparse.Namespace) -> dict[str, Any]:
    """How to read a scoring, from the flags or else from the overrides of ``data``."""
    from somnotorch.datasets.record import RECORD_OPTIONS

    options = {key: getattr(given, key, None) or config["data"][key] for key in RECORD_OPTIONS}
    return {key: value for key, value in options.items() if value is not None}


def add_output_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, required=True, metavar="DIR")
    parser.add_argument(
        "--write",
        metavar="KINDS",
        help="some of vec,events,hypnogram,drowsiness,edf,report (default: all that the model can)",
    )
    add_reading_options(parser)


def identify(path: Path, settings: dict[str, Any]) -> str:
    """A digest of the file and the settings that a prediction depends on."""
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256")
    digest.update(json.dumps(settings, sort_keys=True, default=str).encode())
    return digest.hexdigest()[:16]


def open_batch(predictor: Any, model: str, given: argparse.Namespace) -> "Batch":
    from somnotorch.inference.batch import Batch, check_summary
    from somnotorch.inference.exports import ENDINGS, possible_kinds
    from somnotorch.report.page import write_report

    kinds = possible = possible_kinds(predictor.outputs)
    if given.write is not None:
        kinds = [kind.strip() for kind in given.write.split(",")]
        for kind in set(kinds) - set(ENDINGS):
            raise ConfigError("--write", f"{kind!r} is unknown. {suggest(kind, ENDINGS)}")
        if lacking := [kind for kind in kinds if kind not in possible]:
            cause = f"a model of {', '.join(predictor.outputs)} gives no {' or '.join(lacking)}."
            require(
                set(kinds) & set(possible),
                "--write",
                f"{cause} Choose from: {', '.join(possible)}.",
            )
            warn("--write", cause)
    check_summary(given.out)
    given.out.mkdir(parents=True, exist_ok=True)
    return Batch(
        predictor, model, given.out, [kind for kind in possible if kind in kinds], write_report
    )


def score_all(batch: "Batch", records: "list[Record]") -> int:
    from somnotorch import distributed
    from somnotorch.inference.ahead import reading_ahead
    from somnotorch.inference.batch import write_summary

    failures, skipped, shown = {}, 0, set()
    own_share = distributed.share(records)
    for record, following in progress(list(zip_longest(own_share, own_share[1:])), "Scoring"):
        try:
            with reading_ahead(following):
                mapping = batch.score(record)
        except InputError as error:
            console.error(error)
            failures[record.name] = f"{Path(error.source).name}: {error.cause}"
            continue
        skipped += mapping is None
        if mapping and (line := ", ".join(f"{a} <- {b}" for a, b in mapping.items())) not in shown:
            console.say(f"Channels of {record.name}: {line}")
            shown.add(line)
    results = distributed.gather((failures, skipped))
    failures = {name: why for own, _ in results for name, why in own.items()}
    if not distributed.leave():
        return 0
    write_summary(batch.folder, failures)
    earlier = sum(count for _, count in results)
    targets = "; ".join(f"{t.output}: {t.meaning}" for t in batch.predictor.pipeline.targets)
    done = f"Scored {len(records) - len(failures)} of {counted(len(records), 'recording')}"
    done += f" into {batch.folder}"
    print(console.printable(done) + f" ({earlier} were done before)" * bool(earlier))
    print(f"Outputs are {targets}.")
    if batch.predictor.origin["simulated"]:
        print("Note: this model was trained on simulated data, and says nothing about real sleep.")
    return int(bool(failures))
