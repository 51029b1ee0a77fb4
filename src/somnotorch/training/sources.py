"""From a config's ``data``, ``cache`` and ``montage`` to records and nights."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from somnotorch import distributed
from somnotorch.config.building import construct
from somnotorch.data.cache import Cache, default_folder
from somnotorch.data.cohort import describe_mappings, open_nights
from somnotorch.data.pipeline import Pipeline
from somnotorch.data.prepared import Night
from somnotorch.datasets.catalog import find_records, scored
from somnotorch.datasets.record import Record
from somnotorch.errors import ConfigError
from somnotorch.simulation.cohort import simulate

log = logging.getLogger("somnotorch")


def scored_records(data: Mapping[str, Any]) -> list[Record]:
    """The scored records of a data set, and of those in its ``also``."""
    settings = {key: data[key] for key in ("name", "root", "coding", "epoch", "trim_wake")}
    if data["name"] == "simulated":
        settings["root"] = _simulated_root(data)
    if settings["root"] is None:
        raise ConfigError("data.root", "is not set. Add data.root=FOLDER.")
    records = scored(construct(find_records, settings, "data"), settings["root"])
    for number, other in enumerate(data["also"], 2):
        more = scored(construct(find_records, other, "data.also"), other["root"])
        # Records get names apart. Subjects do not: one person may be in both data sets.
        records += [replace(record, name=f"{number}:{record.name}") for record in more]
    return records


def _simulated_root(data: Mapping[str, Any]) -> Path:
    """Simulate the cohort first, unless it is there."""
    nights, hours, seed = data["nights"], data["hours"], data["seed"]
    root = Path(
        data["root"] or default_folder() / f"simulated-{nights}x{hours}h-{seed}"
    ).expanduser()
    if distributed.rank() == 0 and not (root.is_dir() and any(root.iterdir())):
        simulate(root, nights=nights, hours=hours, seed=seed)
    return distributed.from_first(root)


def find_cache(setting: str | None) -> Cache | None:
    if not setting:
        return None
    return Cache(default_folder() if setting in ("auto", True) else Path(setting).expanduser())


def prepare_nights(
    records: Sequence[Record], pipeline: Pipeline, device: torch.device, cache: Cache | None
) -> list[Night]:
    nights = open_nights(records, pipeline, device, cache)
    for line in describe_mappings(nights):
        log.info("Channel %s", line)
    if cache:
        computed = sum(distributed.gather(cache.computed))
        log.info(
            "Computed %d nights, and found %d in the cache.", computed, len(records) - computed
        )
    return nights
