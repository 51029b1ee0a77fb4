"""``somnotorch predict``."""

import argparse
import hashlib
import json
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from somnotorch import cli
from somnotorch.cli import add_reading_options, console, parser_for, sweeping
from somnotorch.config import compose
from somnotorch.errors import counted, require, suggest, warn
from somnotorch.inference import pretrained
from somnotorch.runtime.processes import start_processes

if TYPE_CHECKING:
    import torch

    from somnotorch.datasets.record import Record
    from somnotorch.inference.predictor import Predictor
    from somnotorch.predict_folder.output_folder import OutputFolder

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
        help="nights to score at a time (default: one for each core, if memory allows)",
    )
    parser.add_argument(
        "--trust",
        action="store_true",
        help="let the checkpoint build classes from outside somnotorch",
    )
    given = parser.parse_intermixed_args(arguments)
    paths, overrides = sweeping.split_overrides(given.inputs)
    require(paths, "FILE_OR_FOLDER", "is missing. Name the recordings to score.")
    config = compose.compose("predict", overrides)

    from somnotorch.inference.loading import load
    from somnotorch.inference.prediction import check_lights
    from somnotorch.predict_folder.jobs import default_jobs, models_for_gpu
    from somnotorch.predict_folder.output_folder import SleepOptions
    from somnotorch.training.trainer import (
        join_processes,
        processes_per_node,
        processes_to_start,
        session,
    )

    is_count = given.jobs is None or given.jobs > 0
    require(is_count, "--jobs", f"must be 1 or more, not {given.jobs}.")
    if given.lights:
        check_lights(given.lights)
    if count := processes_to_start(config["trainer"]):
        start_processes(["predict", *arguments], count, {})
        return 0
    with session():
        device = join_processes(config["trainer"])
        records = _records(paths, config, given)
        settings = {key: config[key] for key in ("channels", "montage")}
        if config["events"]:
            settings["events"] = config["events"]
        trust = given.trust or config["trust"]
        predictor = load(given.checkpoint, device="cpu", trust=trust, **settings)
        model = _identify_models(given.checkpoint, predictor, settings)
        sleep = SleepOptions(given.stages == "reference", given.lights, given.scoring is not None)
        output = replace(open_folder(predictor, model, given), sleep=sleep)
        gpu_models = models_for_gpu(output, device)
        jobs = given.jobs or 1
        # Unasked, no workers are started for a user's code, which might not survive that.
        if given.jobs is None and cli.owns_process and not trust:
            jobs = default_jobs(device, processes_per_node(config["trainer"]))
        _say_where(output, gpu_models, device, min(jobs, len(records)))
        return score_all(output, records, gpu_models, jobs)


def _say_where(
    output: "OutputFolder", gpu_models: "dict[int, Predictor]", device: "torch.device", jobs: int
) -> None:
    at_a_time = f", {jobs} nights at a time" if jobs > 1 else ""
    console.say(f"Scoring on {device if gpu_models else 'cpu'}{at_a_time}.")
    for number, model in enumerate(output.models):
        if device.type != "cpu" and number not in gpu_models:
            console.say(f"{model.origin['experiment']} gains nothing from a GPU, and uses the CPU.")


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
    from somnotorch.datasets.discovery import find_inputs

    records = find_inputs(paths, **reading_options(config, given))
    if given.scoring is None:
        return records
    require(given.scoring.is_file(), "--scoring", f"{given.scoring} is not a file.")
    require(len(records) == 1, "--scoring", f"belongs to one recording, not to {len(records)}.")
    return [replace(records[0], scoring=given.scoring)]


def _identify_models(models: str, predictor: Any, settings: dict[str, Any]) -> str:
    """`identify` for one model, or for all of a combination's that could be loaded."""
    if not hasattr(predictor, "members"):
        return identify(pretrained.find(models), settings)
    find = pretrained.defining_file if predictor.forgiving else pretrained.find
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
    from somnotorch.predict_folder.output_folder import OutputFolder
    from somnotorch.predict_folder.summary import check_summary

    kinds = _kinds_to_write(predictor, given.write)
    check_summary(given.out)
    return OutputFolder(predictor, model, given.out, kinds)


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


def score_all(
    output: "OutputFolder",
    records: "list[Record]",
    gpu_models: "dict[int, Predictor]",
    jobs: int = 1,
) -> int:
    """Score the records, and say what was done. Returns the exit status."""
    from somnotorch.predict_folder.jobs import score_folder

    if (totals := score_folder(output, records, gpu_models, jobs)) is None:
        return 0
    failures, done_before = totals
    done = f"Scored {len(records) - len(failures)} of {counted(len(records), 'recording')}"
    done += f" into {output.folder}"
    if done_before:
        done += f" ({done_before} were done before)"
    print(console.printable(done))
    targets = "; ".join(f"{t.output}: {t.meaning}" for t in output.predictor.targets)
    is_forgiving = getattr(output.predictor, "forgiving", False)
    print(f"Outputs{', where a night allows them,' if is_forgiving else ''} are {targets}.")
    if output.predictor.origin["simulated"]:
        print("Note: this model was trained on simulated data, and says nothing about real sleep.")
    return 1 if failures else 0
