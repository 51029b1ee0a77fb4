"""From a config to what is trained on: the pipeline, the nights and the folds."""

import logging
import math
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from somnotorch.config.building import METHOD_KEYS, build_pipeline
from somnotorch.config.trust import check_own
from somnotorch.data.cache import Cache, find_cache
from somnotorch.data.cohort import prepare_nights
from somnotorch.data.datamodule import Loader, SleepDataModule
from somnotorch.data.montage import Montage, MontageSettings
from somnotorch.data.pipeline import Pipeline
from somnotorch.data.prepared import Night
from somnotorch.data.splits import Fold, Split
from somnotorch.datasets.record import Record
from somnotorch.errors import ChannelError, ConfigError, InputWarning, construct, require, warn
from somnotorch.formats.read import read_recording
from somnotorch.inference import checkpoint, shipped
from somnotorch.training import assess, sources

log = logging.getLogger("somnotorch")

LEAK = "overlapping windows of the same people are on both sides, so these figures are optimistic"
SHARED = "the official split has nights of the same people on both sides, so it is optimistic"
TRANSDUCTIVE = (
    "the embedding has seen the test epochs' signals, but not their labels, so these figures are "
    "transductive (model.reducer.whole_night=false keeps them out)"
)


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

    @property
    def is_transductive(self) -> bool:
        reducer = self.pipeline.config["model"].get("reducer") or {}
        return self.split.within_nights and bool(reducer.get("whole_night"))

    def caveats(self) -> list[str]:
        """What makes this protocol's figures better than those on someone new."""
        shared = not self.split.within_nights and any(map(_shares_people, self.folds.values()))
        found = {LEAK: self.split.name == "random_windows", SHARED: shared}
        return [
            text for text, holds in (found | {TRANSDUCTIVE: self.is_transductive}).items() if holds
        ]

    def data(self, fold: Fold, member: int = 0) -> SleepDataModule:
        return SleepDataModule.of_fold(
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
    split = split.settled(records, config["data"]["name"])
    if split.name == "random_windows":
        warn("split=random_windows", f"{LEAK}. Compare with split=blocked or split=kfold.")
    loader = construct(Loader, config["loader"], "loader")
    choices = construct(MontageSettings, config["montage"], "montage")
    initial = checkpoint.read(shipped.find(config["init"])) if config["init"] else None
    pipeline = build_pipeline(_method(config, records, choices, initial), choices)
    pipeline.restore_features(initial[checkpoint.KEY]["feature_state"] if initial else {})
    with tempfile.TemporaryDirectory(prefix="somnotorch-") as scratch:
        cache = find_cache(config["cache"], config["cache_limit"])
        if cache is None and (pipeline.steps or split.name not in ("manifest", "subject")):
            # Night steps and folds would redo the same work many times.
            cache = Cache(Path(scratch), math.inf)
        nights = prepare_nights(records, pipeline, device, cache)
        folds = split.chosen(nights, pipeline)
        if not initial:
            _drop_untaught(pipeline, folds)
        inherited = bool(initial and initial[checkpoint.KEY]["origin"]["simulated"])
        origin = {
            "experiment": config["experiment_name"],
            "data": sources.data_name(config["data"]),
            "simulated": inherited or any(record.is_simulated for record in records),
            "protocol": split.name,
        }
        weights = checkpoint.members(initial) if initial else []
        if resolution := assess.resolutions(nights):
            origin |= resolution
        yield Plan(config, pipeline, loader, split, records, nights, folds, device, origin, weights)


def _shares_people(fold: Fold) -> bool:
    train, test = ({part.night.subject for part in fold[role]} for role in ("train", "test"))
    return bool(train & test)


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
    method = checkpoint.ADDED_IN_FORMAT_2 | {
        key: config[key] for key in METHOD_KEYS if key in config
    }
    if initial:
        stored = initial[checkpoint.KEY]["config"]
        if not config["trust"]:
            check_own(stored, config["init"])
        kept = ("channels", "optional_channels", "rate", "steps", "features", "outputs", "units")
        method |= {key: stored[key] for key in (*kept, "rates", "subsets")}
        return method | {"model": _with_layers_of(stored["model"], method["model"])}
    method["channels"] = available_channels(config, records, choices)
    if method["optional_channels"]:
        # A user's channels= may leave out some that the experiment's subsets name.
        montage = build_pipeline(method | {"subsets": []}, choices).montage
        for name in {name for subset in method["subsets"] for name in subset} - set(montage.names):
            log.info("%s is not among the channels, so its subsets are not calibrated.", name)
        found: set[str] = set()
        for record in records:
            recording = read_recording(record.path)
            present = montage.present(recording)
            found |= {*present, *montage.stand_ins(recording, present)}
        method["channels"] = [name for name in montage.names if name in found] or montage.names
        subsets = (
            [name for name in subset if name in method["channels"]] for subset in method["subsets"]
        )
        method["subsets"] = [
            list(subset) for subset in dict.fromkeys(map(tuple, subsets)) if subset
        ]
    return method


def _with_layers_of(stored: Mapping[str, Any], model: Mapping[str, Any]) -> Mapping[str, Any]:
    """A night network's weights suit only the front end and the order of blocks that they had."""
    old, new = stored.get("network") or {}, model.get("network") or {}
    if "front_end" not in old or "front_end" not in new:
        return model
    keys = {"front_end", "coarse_from"} & {*old, *new}
    return {**model, "network": new | {key: old.get(key) for key in keys}}


def available_channels(
    config: Mapping[str, Any], records: list[Record], choices: MontageSettings
) -> list[str]:
    """The config's channels; if they head its `montages`, the first of those that all have."""
    montages = config.get("montages") or []
    if not montages or config["channels"] != montages[0]:
        return config["channels"]

    def all_have(names: list[str]) -> bool:
        try:
            with warnings.catch_warnings(action="ignore", category=InputWarning):  # given later
                montage = Montage(names, config["rate"], False, choices)
                return all(montage.pick(read_recording(record.path)) for record in records)
        except (ChannelError, ConfigError):
            return False

    names = next(filter(all_have, montages[:-1]), montages[-1])
    if names != montages[0]:
        log.info(
            "Not every night has %s, so the channels are %s.", *map(", ".join, (montages[0], names))
        )
    return names
