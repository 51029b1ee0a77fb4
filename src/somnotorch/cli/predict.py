"""``somnotorch predict``."""

import argparse
import contextlib
import hashlib
import json
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from somnotorch import cli
from somnotorch.cli import add_reading_options, console, parser_for, sweeping
from somnotorch.config import composing
from somnotorch.inference import shipped
from somnotorch.runtime.errors import counted, require, suggest, warn
from somnotorch.runtime.locks import claimed
from somnotorch.runtime.processes import start_processes
from somnotorch.runtime.progress import progress

if TYPE_CHECKING:
    import torch

    from somnotorch.datasets.record import Record
    from somnotorch.inference.output_folder import OutputFolder

_HELP = """\
overrides:
  montage.map.C3-M2='EEG 2'  the file's label for one of the model's channels
  montage.units.C3-M2=uV     the unit of a channel whose file has none or a wrong one
  channels=[A,B]             the channels to use in place of the model's own
  events.apnea.threshold=0.4 the probability at which an event starts; .shortest sets its seconds
  trainer.devices=4          share the recordings among GPUs

Repeat the command to continue where it stopped. A recording that cannot be scored is
reported, the others are still scored, and the status is then 1."""


def run(arguments: list[str]) -> int:
    parser = parser_for("predict", _HELP)
    parser.add_argument(
        "checkpoint",
        metavar="CHECKPOINT_OR_NAME",
        help="a file, a name from somnotorch models, or several of them with commas",
    )
    parser.add_argument(
        "inputs",
        nargs="+",
        metavar="FILE_OR_FOLDER",
        help="the recordings, followed by any overrides",
    )
    add_output_options(parser)
    _add_sleep_options(parser)
    parser.add_argument(
        "--jobs",
        type=int,
        metavar="N",
        help="nights to score at a time on the CPU (default: one for each core, if memory allows)",
    )
    parser.add_argument(
        "--trust",
        action="store_true",
        help="let the checkpoint build classes from outside somnotorch",
    )
    given = parser.parse_intermixed_args(arguments)
    paths, overrides = sweeping.split_overrides(given.inputs)
    require(paths, "FILE_OR_FOLDER", "is missing. Name the recordings to score.")
    config = composing.compose("predict", overrides)

    from somnotorch.inference.jobs import NOT_WITH_DEVICES
    from somnotorch.inference.lights import check_lights
    from somnotorch.inference.loading import load
    from somnotorch.inference.output_folder import SleepOptions
    from somnotorch.training.trainer import join_processes, processes_to_start, session

    if given.lights:
        check_lights(given.lights)
    if count := processes_to_start(config["trainer"]):
        require(given.jobs in (None, 1), "--jobs", NOT_WITH_DEVICES)
        start_processes(["predict", *arguments], count, {})
        return 0
    with session():
        device = join_processes(config["trainer"])
        records = _records(paths, config, given)
        settings = {key: config[key] for key in ("channels", "montage")}
        if config["events"]:
            settings["events"] = config["events"]
        trust = given.trust or config["trust"]
        jobs = min(_jobs(given.jobs, device, trust=trust), len(records))
        predictor = load(given.checkpoint, device=device, trust=trust, **settings)
        console.say(f"Scoring on {device}{f', {jobs} nights at a time' if jobs > 1 else ''}.")
        model = _identify_models(given.checkpoint, predictor, settings)
        sleep = SleepOptions(given.stages == "reference", given.lights, given.scoring is not None)
        output = replace(open_folder(predictor, model, given), sleep=sleep)
        return score_all(output, records, jobs)


def _jobs(asked: int | None, device: "torch.device", *, trust: bool) -> int:
    """Unasked, a process is not forked if it holds a user's code, which might not survive that."""
    from somnotorch.inference.jobs import check_jobs, default_jobs

    if asked is not None:
        check_jobs(asked, device)
        return asked
    return default_jobs(device) if cli.owns_process and not trust else 1


def _add_sleep_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--stages",
        choices=("model", "reference"),
        default="model",
        help="take the sleep time from a model's stages, or from the recording's scoring",
    )
    parser.add_argument(
        "--scoring",
        type=Path,
        metavar="FILE",
        help="a scoring to use in place of the one beside the recording",
    )
    parser.add_argument(
        "--lights",
        nargs=2,
        metavar=("OFF", "ON"),
        help="when the lights went off and on: times of day, such as 22:30 06:15, or seconds",
    )


def _records(
    paths: list[Path], config: dict[str, Any], given: argparse.Namespace
) -> "list[Record]":
    from somnotorch.datasets.inputs import find_inputs

    records = find_inputs(paths, **reading_options(config, given))
    if given.scoring is None:
        return records
    require(given.scoring.is_file(), "--scoring", f"{given.scoring} is not a file.")
    require(len(records) == 1, "--scoring", f"belongs to one recording, not to {len(records)}.")
    return [replace(records[0], scoring=given.scoring)]


def _identify_models(models: str, predictor: Any, settings: dict[str, Any]) -> str:
    """`identify` for one model, or for all of a combination's that could be loaded."""
    if not hasattr(predictor, "members"):
        return identify(shipped.find(models), settings)
    find = shipped.defining_file if predictor.forgiving else shipped.find
    each = [identify(find(member.name), settings) for member in predictor.members]
    return hashlib.sha256(json.dumps([predictor.forgiving, each]).encode()).hexdigest()[:16]


def reading_options(config: dict[str, Any], given: argparse.Namespace) -> dict[str, Any]:
    """How to read a scoring, from the flags or else from the overrides of ``data``."""
    from somnotorch.datasets.record import RECORD_OPTIONS

    options = {key: getattr(given, key, None) or config["data"][key] for key in RECORD_OPTIONS}
    return {key: value for key, value in options.items() if value is not None}


def add_output_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="the folder to write to"
    )
    parser.add_argument(
        "--write",
        metavar="KINDS",
        help="the files to write, out of vec,events,hypnogram,drowsiness,edf,report (default: all)",
    )
    add_reading_options(parser)


def identify(path: Path, settings: dict[str, Any]) -> str:
    """A digest of the file and the settings that a prediction depends on."""
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256")
    digest.update(json.dumps(settings, sort_keys=True, default=str).encode())
    return digest.hexdigest()[:16]


def open_folder(predictor: Any, model: str, given: argparse.Namespace) -> "OutputFolder":
    from somnotorch.inference.output_folder import OutputFolder
    from somnotorch.report.overview import check_summary
    from somnotorch.report.page import write_report

    kinds = _kinds_to_write(predictor, given.write)
    check_summary(given.out)
    return OutputFolder(predictor, model, given.out, kinds, write_report)


def _kinds_to_write(predictor: Any, asked: str | None) -> list[str]:
    """The kinds of file that ``--write`` has `asked` for and the model can fill; by default all."""
    from somnotorch.inference.exports import ENDINGS, possible_kinds

    possible = possible_kinds(predictor.targets)
    if asked is None:
        return possible
    wanted = [kind.strip() for kind in asked.split(",")]
    for kind in wanted:
        require(kind in ENDINGS, "--write", f"{kind!r} is unknown. {suggest(kind, ENDINGS)}")
    kinds = [kind for kind in possible if kind in wanted]
    if lacking := [kind for kind in wanted if kind not in possible]:
        cause = f"a model of {', '.join(predictor.outputs)} gives no {' or '.join(lacking)}."
        require(kinds, "--write", f"{cause} Choose from: {', '.join(possible)}.")
        warn("--write", cause)
    return kinds


def score_all(output: "OutputFolder", records: "list[Record]", jobs: int = 1) -> int:
    """Score the records with all processes, and write the summary. Returns the exit status."""
    from somnotorch.runtime import distributed

    with contextlib.ExitStack() as stack:
        if distributed.is_first():
            stack.enter_context(claimed(output.folder, wait=True))
        distributed.broadcast(None)  # the others wait for that
        return _score_and_summarise(output, records, jobs)


def _score_and_summarise(output: "OutputFolder", records: "list[Record]", jobs: int) -> int:
    from somnotorch.report.overview import write_summary
    from somnotorch.runtime import distributed

    own_failures: dict[str, str] = {}
    try:
        own_before = _score_each(output, distributed.scatter(records), jobs, own_failures)
    except BaseException:  # it was stopped, or the disk is full
        with contextlib.suppress(OSError):
            write_summary(output.folder, own_failures)
        raise
    results = distributed.gather((own_failures, own_before))
    if not distributed.leave():
        return 0
    failures = {name: reason for own, _ in results for name, reason in own.items()}
    write_summary(output.folder, failures)
    done = f"Scored {len(records) - len(failures)} of {counted(len(records), 'recording')}"
    done += f" into {output.folder}"
    if done_before := sum(count for _, count in results):
        done += f" ({done_before} were done before)"
    print(console.printable(done))
    targets = "; ".join(f"{t.output}: {t.meaning}" for t in output.predictor.targets)
    is_forgiving = getattr(output.predictor, "forgiving", False)
    print(f"Outputs{', where a night allows them,' if is_forgiving else ''} are {targets}.")
    if output.predictor.origin["simulated"]:
        print("Note: this model was trained on simulated data, and says nothing about real sleep.")
    return 1 if failures else 0


def _score_each(
    output: "OutputFolder", records: "list[Record]", jobs: int, failures: dict[str, str]
) -> int:
    """Adds the reason for each failure to `failures`. Returns how many records were done before."""
    from somnotorch.inference.jobs import score_nights
    from somnotorch.report.overview import CurrentSummary

    summary = CurrentSummary(output.folder)
    done_before = 0
    shown_mappings = []
    with contextlib.closing(score_nights(output, records, jobs)) as results:
        for record in progress(records, "Scoring"):
            mapping, error = next(results)
            if error is not None:
                console.error(error)
                failures[record.name] = f"{Path(error.source).name}: {error.cause}"
                continue
            if mapping is None:
                done_before += 1
                continue
            summary.update(failures)
            if mapping not in shown_mappings:
                shown_mappings.append(mapping)
                found = ", ".join(f"{name} <- {origin}" for name, origin in mapping.items())
                console.say(f"Channels of {record.name}: {found}")
    return done_before
