"""A training run, from its config to its folder."""

import contextlib
import logging
import tempfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from somnotorch import distributed
from somnotorch.data.cache import Cache
from somnotorch.data.module import Loader
from somnotorch.data.montage import Choices
from somnotorch.data.splits import Split
from somnotorch.datasets.record import Record
from somnotorch.errors import require, warn
from somnotorch.formats.read import read_recording
from somnotorch.inference import checkpoint
from somnotorch.inference.parts import METHOD_KEYS, build_pipeline, check_own, construct
from somnotorch.training import assess, board, folder, protocols, sources
from somnotorch.training.fit import Fitter
from somnotorch.training.trainer import join_processes

log = logging.getLogger("somnotorch")

LEAK = "overlapping windows of the same people are on both sides, so these figures are optimistic"


def train(config: Mapping[str, Any]) -> dict[str, Any]:
    """Train, calibrate and test as a composed and resolved `config` says. Returns the metrics."""
    for key, least in (("seed", 0), ("ensemble", 1)):
        require(
            isinstance(config[key], int) and config[key] >= least, key, f"must be {least} or more."
        )
    device = join_processes(config["trainer"])
    first = distributed.rank() == 0
    records = sources.scored_records(config["data"])
    output = config["output"] and Path(config["output"]).expanduser().absolute()
    path = distributed.from_first(
        output or (first and folder.fresh_path(config["experiment_name"]))
    )
    with contextlib.ExitStack() as stack:
        if first:
            folder.check_free(path, config)
            stack.enter_context(folder.locked(path))
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="somnotorch-")))
        metrics = _train(config, records, path, device, scratch)
    log.info("The run is in %s", path)
    return metrics


def _train(
    config: Mapping[str, Any],
    records: list[Record],
    path: Path,
    device: torch.device,
    scratch: Path,
) -> dict[str, Any]:
    split: Split = construct(Split, config["split"], "split")
    if split.name == "auto":
        split = replace(split, name="manifest" if records[0].split else "subject")
    loader = construct(Loader, config["loader"], "loader")
    choices = construct(Choices, config["montage"], "montage")
    initial = checkpoint.read(Path(config["init"]).expanduser()) if config["init"] else None
    pipeline = build_pipeline(_method(config, records, choices, initial), choices)
    cache = sources.find_cache(config["cache"])
    if cache is None and (pipeline.steps or split.name not in ("manifest", "subject")):
        cache = Cache(scratch)  # night steps and repetitions would redo the same work many times
    nights = sources.prepare_nights(records, pipeline, device, cache)
    folds = dict(enumerate(split.make(nights, pipeline)))
    if split.fold is not None:
        require(split.fold in folds, "split.fold", f"must be 0 to {len(folds) - 1}.")
        folds = {split.fold: folds[split.fold]}
    taught = {o for fold in folds.values() for part in fold["train"] for o in part.night.truth}
    if taught and not initial and (untaught := [o for o in pipeline.outputs if o not in taught]):
        log.info(
            "The training data has no labels for %s, so the model has no such output.",
            " or ".join(untaught),
        )
        pipeline.keep_outputs(taught)
    simulated = any(record.is_simulated for record in records)
    origin = {
        "experiment": config["experiment_name"],
        "data": config["data"]["name"],
        "simulated": simulated or bool(initial and initial[checkpoint.KEY]["origin"]["simulated"]),
        "protocol": split.name,
    }
    facts = origin | assess.meaning(pipeline) | {"seed": config["seed"]}
    if split.name == "random_windows":
        warn("split=random_windows", f"{LEAK}. Compare with split=blocked or split=kfold.")
        facts["warning"] = LEAK
    if distributed.rank() == 0:
        folder.write_config(path, config)
        folder.write_splits(path, folds)
        (path / "metrics.json").unlink(missing_ok=True)
    weights = checkpoint.members(initial) if initial else []
    fitter = Fitter(config, pipeline, loader, device, origin, weights)
    if len(folds) == 1:
        metrics, test = fitter.run(*folds.values(), path, alone=split.fold is None)
    else:
        metrics, test = protocols.cross_validate(fitter, folds, path, split)
    metrics = facts | metrics
    if distributed.rank() == 0:
        board.show_results(board.make_logger(config["logger"], path), config, metrics, test)
        folder.write_results(path, metrics, test)
    return metrics


def _method(
    config: Mapping[str, Any],
    records: list[Record],
    choices: Choices,
    initial: dict[str, Any] | None,
) -> dict[str, Any]:
    """The method's settings: a fine-tuned checkpoint's inputs, or those channels that the data has."""
    method = {key: config[key] for key in METHOD_KEYS}
    if initial:
        stored = initial[checkpoint.KEY]["config"]
        if not config["trust"]:
            check_own(stored, config["init"])
        kept = ("channels", "optional_channels", "rate", "steps", "features", "outputs", "units")
        return method | {key: stored[key] for key in kept}
    if method["optional_channels"]:
        montage = build_pipeline(method, choices).montage
        found: set[str] = set()
        for record in records:
            recording = read_recording(record.path)
            present = montage.present(recording)
            found |= {*present, *montage.stand_ins(recording, present)}
        method["channels"] = [name for name in montage.names if name in found] or montage.names
    return method
