"""From a config to records, and to the channels that those records have."""

import logging
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from somnotorch.config.build import build_montage, find_class, instantiate
from somnotorch.config.method import Method
from somnotorch.data.montage import Montage, MontageSettings
from somnotorch.datasets.discovery import find_records, named_apart, scored
from somnotorch.datasets.record import RECORD_OPTIONS, Record
from somnotorch.errors import (
    ChannelError,
    ConfigError,
    InputWarning,
    parameters_of,
    require,
    suggest,
)
from somnotorch.formats.read import read_recording
from somnotorch.formats.scorings.vocabulary import read_labels
from somnotorch.runtime import distributed
from somnotorch.runtime.files import default_cache_folder
from somnotorch.simulation.cohort import simulate

_FIXED_KEYS = ("name", "root", "also", "target", "nights", "hours", "seed")

log = logging.getLogger("somnotorch")


def scored_records(data: Mapping[str, Any], given: Sequence[Record] | None = None) -> list[Record]:
    """The scored records of a data set, or those `given` for it, and of the cohorts in ``also``."""
    listed = isinstance(data["also"], list) and all(isinstance(d, Mapping) for d in data["also"])
    require(listed, "data.also", "must be a list such as [{name: sleep_edf, root: DIR}].")
    cohorts = [_records(data, "data", given), *(_records(d, "data.also") for d in data["also"])]
    if len(cohorts) == 1:
        return cohorts[0]
    records = []
    names = _names([data, *data["also"]])
    for number, (name, of_cohort) in enumerate(zip(names, cohorts, strict=True), 1):
        # Records get names apart. Subjects do not: one person may be in both data sets.
        prefix = f"{number}:" if number > 1 else ""
        records += [replace(r, name=prefix + r.name, cohort=r.cohort or name) for r in of_cohort]
    return records


def _names(cohorts: Sequence[Mapping[str, Any]]) -> list[str]:
    """By the database, or for a plain folder by that; numbered where they would be equal."""
    names = []
    for data in cohorts:
        name = str(data.get("name", "folder"))
        if name == "folder" and data.get("root"):
            name = re.sub(r"[^\w.-]+", "_", Path(data["root"]).name)
        names.append(name)
    counts = Counter(names)
    return [name if counts[name] == 1 else f"{name}_{k}" for k, name in enumerate(names, 1)]


def _records(
    data: Mapping[str, Any], key: str, given: Iterable[Record] | None = None
) -> list[Record]:
    """One cohort's scored records: those `given`, those of a user's function, or a folder's."""
    options = {name: data[name] for name in RECORD_OPTIONS if data.get(name) is not None}
    rest = {
        name: value for name, value in data.items() if name not in (*_FIXED_KEYS, *RECORD_OPTIONS)
    }
    if given is None and rest.get("_target_"):
        given = _from_users_function(rest, data.get("root"), key)
    elif unknown := set(rest) - {"_target_"}:
        name = unknown.pop()
        known = ["name", "root", *RECORD_OPTIONS]
        raise ConfigError(f"{key}.{name}", f"is no setting. {suggest(name, known)}")
    if given is not None:
        return scored([replace(record, **options) for record in named_apart(list(given))], key)
    name = data.get("name") or "folder"
    root = simulated_root(data) if name == "simulated" and "nights" in data else data.get("root")
    if root is None:
        raise ConfigError(f"{key}.root", "is not set. Add data.root=FOLDER.")
    return scored(find_records(name, root, **options), root)


def _from_users_function(settings: dict[str, Any], root: str | None, key: str) -> Iterable[Record]:
    """Call what ``_target_`` names. It gets the ``root`` if it has such a parameter."""
    if root and "root" in (parameters_of(find_class(settings["_target_"], key)) or ()):
        settings = settings | {"root": root}
    records = instantiate(settings, key)
    require(
        isinstance(records, Iterable), f"{key}._target_", "must give somnotorch.Record objects."
    )
    return records


def simulated_root(data: Mapping[str, Any], layout: str = "challenge") -> Path:
    """Simulate the cohort first, unless it is there."""
    nights, hours, seed = data["nights"], data["hours"], data["seed"]
    name = f"simulated-{nights}x{hours}h-{seed}" + ("" if layout == "challenge" else f"-{layout}")
    root = Path(data["root"] or default_cache_folder() / name).expanduser()
    if distributed.is_first() and not (root.is_dir() and any(root.iterdir())):
        simulate(root, nights=nights, hours=hours, seed=seed, layout=layout)
    return distributed.broadcast(root)


def with_labels(data: Mapping[str, Any]) -> dict[str, Any]:
    """With each file of labels replaced by what it says, so that the run's config stores that."""
    result = dict(data)
    if isinstance(data.get("also"), list):
        result["also"] = [with_labels(cohort) for cohort in data["also"]]
    if data.get("labels"):
        result["labels"] = read_labels(data["labels"])
    return result


def data_name(data: Mapping[str, Any]) -> str:
    """What a run's metrics and checkpoint call its data."""
    names = []
    for cohort in (data, *data["also"]):
        name = cohort.get("_target_") or cohort.get("name", "folder")
        names.append(str(cohort.get("cohort") or name if name == "folder" else name))
    return "+".join(names)


def method_for(
    config: Mapping[str, Any], recordings: Sequence[Any], settings: MontageSettings
) -> Method:
    """The config's method, with the channels that suit these recordings or their files."""
    method = Method.from_config(config)
    montages = config.get("montages") or []
    if montages and method.channels == montages[0]:  # or the user has named channels of their own
        method = replace(method, channels=_first_in_all(montages, method, recordings, settings))
    if method.optional_channels:
        method = _without_absent_channels(method, recordings, settings)
    return method


def _first_in_all(
    montages: list[list[str]], method: Method, recordings: Sequence[Any], settings: MontageSettings
) -> list[str]:
    """The first of `montages` that every recording has, or else the last."""

    def all_have(names: list[str]) -> bool:
        try:
            with warnings.catch_warnings(action="ignore", category=InputWarning):  # given later
                montage = Montage.of(names, method.rate, settings)
                return all(montage.pick(read_recording(one)) for one in recordings)
        except (ChannelError, ConfigError):
            return False

    names = next(filter(all_have, montages[:-1]), montages[-1])
    if names != montages[0]:
        wanted, taken = ", ".join(montages[0]), ", ".join(names)
        log.info("Not every night has %s, so the channels are %s.", wanted, taken)
    return names


def _without_absent_channels(
    method: Method, recordings: Sequence[Any], settings: MontageSettings
) -> Method:
    """Leave out the optional channels that no recording has, from the subsets too."""
    montage = build_montage(method, settings)
    # A user's channels= may leave out some that the experiment's subsets name.
    for name in {name for subset in method.subsets for name in subset} - set(montage.names):
        log.info("%s is not among the channels, so its subsets are not calibrated.", name)
    available: set[str] = set()
    for recording in map(read_recording, recordings):
        present = montage.present(recording)
        available.update(present, montage.stand_ins(recording, present))
    channels = [name for name in montage.names if name in available] or montage.names
    subsets: list[list[str]] = []
    for subset in method.subsets:
        kept = [name for name in subset if name in channels]
        if kept and kept not in subsets:
            subsets.append(kept)
    return replace(method, channels=channels, subsets=subsets)
