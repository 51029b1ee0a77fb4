"""Choosing several options of a config group at once.

Hydra merges the options of a list into one another, so that only the last ``_target_`` is left.
Here each gets a key of its own instead, as in ``features.dwt`` and ``features.scattering``.
"""

import re
from collections import Counter

from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.config_search_path_impl import ConfigSearchPathImpl
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode

from somnotorch.runtime.errors import ConfigError, require

#: The groups whose options stand side by side, those of which a run has exactly one, and those
#: whose options are meant to be merged.
_JOINED = ("features", "logger")
_SINGLE = ("model", "data", "split")
_MERGED = ("experiment", "trainer", "callbacks")
_LIST = re.compile(r"\[([^\[\]{}:]*)\]")


def group_override(key: str, value: str) -> str:
    """The value for Hydra, where ``null`` and each list have become one option of the group."""
    if key in _SINGLE and any("," in names for names in _LIST.findall(value)):
        raise ConfigError(key, f"takes one choice. To try each: --multirun {key}=A,B.")
    if key in _JOINED:
        value = _LIST.sub(lambda found: _joined_option(key, found[1]), value)
    if key in (*_JOINED, "callbacks"):
        value = re.sub(r"(^|,)null(?=,|$)", r"\1none", value)
    if key in (*_JOINED, *_SINGLE, *_MERGED):
        is_no_name = re.search(r"(?i)(^|,)(null|true|false|-?[\d.]+)(,|$)", value)
        require(not is_no_name, key, f"must name one of its choices, not {value}. See --help.")
    return value


def _joined_option(group: str, listed: str) -> str:
    """Store an option that holds all those `listed`, and return its name."""
    names = [name.strip(" '\"") for name in listed.split(",") if name.strip()]
    if len(names) < 2:
        return names[0] if names else "none"
    require(len(set(names)) == len(names), group, "lists one choice twice.")
    require(not {"none", "null"} & set(names), group, "cannot have null in a list.")
    keys = [re.sub(r"\W", "_", name) for name in names]
    defaults = [{f"/{group}@{key}": name} for key, name in zip(keys, names, strict=True)]
    option = "+".join(names).replace("/", "_")
    ConfigStore.instance().store(group=group, name=option, node={"defaults": defaults})
    return option


def refuse_merged_options() -> None:
    """A list in a user's own experiment file is merged before `group_override` could see it."""
    running = HydraConfig.get()
    providers = {source.provider for source in running.runtime.config_sources}
    if not providers & {"command-line", "hydra.searchpath in command-line"}:
        return
    # The running loader has forgotten what hydra.searchpath added, and none can be made publicly.
    search_path = ConfigSearchPathImpl()
    for source in running.runtime.config_sources:
        search_path.append(source.provider, f"{source.schema}://{source.path}")
    loader = ConfigLoaderImpl(search_path)
    overrides = list(running.overrides.task)
    defaults = loader.compute_defaults_list(running.job.config_name, overrides, RunMode.RUN)
    chosen = Counter(
        default.package
        for default in defaults.defaults
        if str(default.config_path).startswith(f"{default.package}/")
        and not str(default.parent).startswith(f"{default.package}/")  # which would inherit it
    )
    for group in _SINGLE:
        require(chosen[group] <= 1, group, "is a list in a config file, but takes one choice.")
    for group in _JOINED:
        if chosen[group] > 1:
            cause = "is a list in a config file, of which Hydra keeps only the last."
            lines = f"`- /{group}@{group}.NAME: NAME` for each, and `- override /{group}: null`"
            raise ConfigError(group, f"{cause} Among its defaults, write {lines}.")
