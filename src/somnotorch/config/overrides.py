"""Overrides as users type them: quoting paths and names, and choosing several options of a group.

Hydra's grammar takes no letters beyond ASCII, and no brackets, unless they stand in quotes.

Hydra merges the options of a list into one another, so that only the last ``_target_`` is left.
Here each gets a key of its own instead, as in ``features.dwt`` and ``features.scattering``.
"""

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

from hydra.conf import HydraConf
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import OmegaConf

from somnotorch.errors import ConfigError, require

_PLAIN = re.compile(r"[A-Za-z0-9_/:+.$%*@?| -]*")
_CLOSING = {"[": "]", "{": "}", "(": ")"}

#: The groups whose options stand side by side, those of which a run has exactly one, and those
#: whose options are meant to be merged.
_JOINED = ("features", "logger")
_SINGLE = ("model", "data", "split")
_MERGED = ("experiment", "trainer", "callbacks")
_LIST = re.compile(r"\[([^\[\]{}:]*)\]")


def quoted(text: str) -> str:
    return "'" + re.sub(r"(\\*)('|$)", lambda m: 2 * m[1] + ("\\'" if m[2] else ""), text) + "'"


def is_quoted(text: str) -> bool:
    """Whether the user has quoted it, or it is an interpolation, which must stay as it is."""
    return bool(re.fullmatch(r"'.*'|\".*\"", text)) or "${" in text


def parsable(value: str, *, sweep: bool) -> str:
    """`value` if Hydra can read it, and else with the texts in it quoted."""
    if _PLAIN.fullmatch(value) or _can_be_parsed(value):
        return value
    mended = ",".join(map(_mended, _items(value) if sweep else [value]))
    return mended if _can_be_parsed(mended) else value  # then Hydra's message is about the original


def _can_be_parsed(value: str) -> bool:
    try:
        OverridesParser.create().parse_overrides([f"key={value}"])
    except HydraException:
        return False
    return True


def _mended(value: str) -> str:
    value = value.strip()
    if is_quoted(value) or _PLAIN.fullmatch(value):
        return value
    is_container = value[0] in "[{" and _closes_at(value) == len(value) - 1
    if not is_container:
        # An open bracket is a slip of the pen, and no name.
        return value if value[0] in "[{" and _closes_at(value) is None else quoted(value)
    items = _items(value[1:-1])
    if value[0] == "[":
        return f"[{','.join(map(_mended, items))}]"
    pairs = [item.partition(":") for item in items]
    if not all(_PLAIN.fullmatch(key) for key, _, _ in pairs):  # Hydra has no quotes for keys
        as_yaml = ", ".join(f"{key.strip()}: {entry.strip()}" for key, _, entry in pairs)
        return '"${oc.create:' + quoted(f"{{{as_yaml}}}") + '}"'
    return "{" + ",".join(f"{key.strip()}:{_mended(entry)}" for key, _, entry in pairs) + "}"


def _depths(text: str) -> list[int]:
    """How many brackets are open after each character. Those within quotes do not count."""
    depths, depth, quote = [], 0, None
    for position, character in enumerate(text):
        begins_item = text[:position].rstrip()[-1:] in ("", "[", "{", ",", ":")
        if quote:
            quote = None if character == quote else quote
        elif character in "'\"" and begins_item:
            quote = character
        elif character in _CLOSING:
            depth += 1
        elif character in _CLOSING.values():
            depth -= 1
        depths.append(depth + bool(quote))
    return depths


def _closes_at(text: str) -> int | None:
    """Where the bracket with which `text` begins is closed."""
    depths = _depths(text)
    return depths.index(0) if 0 in depths else None


def _items(text: str) -> list[str]:
    depths = _depths(text)
    commas = [k for k, character in enumerate(text) if character == "," and depths[k] == 0]
    edges = zip([-1, *commas], [*commas, len(text)], strict=True)
    return [text[first + 1 : last] for first, last in edges]


def group_override(key: str, value: str) -> str:
    """The value for Hydra, where ``null`` and each list have become one option of the group."""
    if key in _SINGLE and any("," in names for names in _LIST.findall(value)):
        raise ConfigError(key, f"takes one choice. To try each: --multirun {key}=A,B.")
    if key in _JOINED:
        value = _LIST.sub(lambda match: _joined_option(key, match[1]), value)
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
    """A list in a user's own config file is merged before `group_override` could see it."""
    running = HydraConfig.get()
    overridden = {override.partition("=")[0] for override in running.overrides.task}
    chosen = Counter(_groups_in_users_files(running))
    for group in (*_SINGLE, *_JOINED):
        if chosen[group] <= 1 or group in overridden:
            continue
        require(group in _JOINED, group, "is a list in a config file, but takes one choice.")
        cause = "is a list in a config file, of which Hydra keeps only the last."
        lines = f"`- /{group}@{group}.NAME: NAME` for each, and `- override /{group}: null`"
        raise ConfigError(group, f"{cause} Among its defaults, write {lines}.")


def _groups_in_users_files(running: HydraConf) -> Iterator[str]:
    """The group of each option that the ``defaults`` of the user's own files put side by side."""
    sources = running.runtime.config_sources
    folders = [Path(source.path) for source in sources if "command-line" in source.provider]
    choices = running.runtime.choices.items()
    waiting = [str(running.job.config_name), *(f"{group}/{option}" for group, option in choices)]
    while waiting:
        name = PurePosixPath(waiting.pop().removesuffix(".yaml"))
        files = [folder / f"{name}.yaml" for folder in folders]
        contents: Any = next((OmegaConf.load(file) for file in files if file.is_file()), None)
        defaults = (
            OmegaConf.to_container(contents.defaults) if contents and "defaults" in contents else []
        )
        for entry in defaults:  # type: ignore[union-attr]
            if isinstance(entry, dict):
                [(key, options)] = entry.items()
                if isinstance(options, list):
                    yield from [key.split()[-1].removeprefix("/")] * len(options)
            elif entry != "_self_":
                included = (name.parent / str(entry)).as_posix().removeprefix("/")
                waiting.append(included)
                if not included.startswith(f"{name.parent}/"):  # or it is only inherited from
                    yield str(PurePosixPath(included).parent)
