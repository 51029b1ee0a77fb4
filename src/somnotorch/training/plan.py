"""From a config to what is trained on: the pipeline, the nights and the folds."""

import logging
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

from somnotorch.config.building import METHOD_KEYS, build_pipeline, construct
from somnotorch.config.trust import check_own
from somnotorch.data.cache import Cache
from somnotorch.data.datamodule import Loader, NightsDataModule
from somnotorch.data.montage import MontageSettings
from somnotorch.data.pipeline import Pipeline
from somnotorch.data.prepared import Night
from somnotorch.data.splits import Fold, Split
from somnotorch.datasets.record import Record
from somnotorch.errors import require, warn
from somnotorch.formats.read import read_recording
from somnotorch.inference import checkpoint
from somnotorch.training import sources

log = logging.getLogger("somnotorch")

LEAK = "overlapping windows of the same people are on both sides, so these figures are optimistic"


@dataclass(frozen=True)
class Plan:
    """`origin` goes into the checkpoints. `initial` holds the weights to fine-tune, if any."""

    config: Mapping[str, Any]
    pipeline: Pipeline
    loader: Loader
    split: Split
    records: list[Record]
    nights: list[Night]
    folds: dict[int, Fold]
    device: torch.device
    origin: dict[str, Any]
    initial: list[dict[str, torch.Tensor]]

    def data(self, fold: Fold, member: int = 0) -> NightsDataModule:
        return NightsDataModule(
            self.pipeline, fold, self.loader, self.config["seed"] + 1000 * member
        )


@contextmanager
def planned(
    config: Mapping[str, Any], records: list[Record], device: torch.device
) -> Iterator[Plan]:
    """Check the settings, prepare the nights and split them."""
    for key, least in (("seed", 0), ("ensemble", 1)):
        require(
            isinstance(config[key], int) and config[key] >= least, key, f"must be {least} or more."
        )
    split: Split = construct(Split, config["split"], "split")
    if split.name == "auto":
        split = replace(split, name="manifest" if records[0].split else "subject")
    if split.name == "random_windows":
        warn("split=random_windows", f"{LEAK}. Compare with split=blocked or split=kfold.")
    loader = construct(Loader, config["loader"], "loader")
    choices = construct(MontageSettings, config["montage"], "montage")
    initial = checkpoint.read(Path(config["init"]).expanduser()) if config["init"] else None
    pipeline = build_pipeline(_method(config, records, choices, initial), choices)
    with tempfile.TemporaryDirectory(prefix="somnotorch-") as scratch:
        cache = sources.find_cache(config["cache"])
        if cache is None and (pipeline.steps or split.name not in ("manifest", "subject")):
            cache = Cache(
                Path(scratch)
            )  # night steps and folds would redo the same work many times
        nights = sources.prepare_nights(records, pipeline, device, cache)
        folds = dict(enumerate(split.make(nights, pipeline)))
        if split.fold is not None:
            require(split.fold in folds, "split.fold", f"must be 0 to {len(folds) - 1}.")
            folds = {split.fold: folds[split.fold]}
        if not initial:
            _drop_untaught(pipeline, folds)
        inherited = bool(initial and initial[checkpoint.KEY]["origin"]["simulated"])
        origin = {
            "experiment": config["experiment_name"],
            "data": config["data"]["name"],
            "simulated": inherited or any(record.is_simulated for record in records),
            "protocol": split.name,
        }
        weights = checkpoint.members(initial) if initial else []
        yield Plan(config, pipeline, loader, split, records, nights, folds, device, origin, weights)


def _drop_untaught(pipeline: Pipeline, folds: dict[int, Fold]) -> None:
    taught = {
        output for fold in folds.values() for part in fold["train"] for output in part.night.truth
    }
    if taught and (untaught := [output for output in pipeline.outputs if output not in taught]):
        log.info(
            "Training has no labels for %s, so the model has no such output.", " or ".join(untaught)
        )
        pipeline.keep_outputs(taught)


def _method(
    config: Mapping[str, Any],
    records: list[Record],
    choices: MontageSettings,
    initial: dict[str, Any] | None,
) -> dict[str, Any]:
    """The method's settings, with a fine-tuned checkpoint's inputs or the data's own channels."""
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
