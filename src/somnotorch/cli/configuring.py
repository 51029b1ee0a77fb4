"""Hydra behind the commands: friendlier overrides, and its errors as one message."""

import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from somnotorch.errors import ConfigError, suggest

CONF = Path(__file__).parents[1] / "conf"

_PATH_KEYS = re.compile(r"\+{0,2}(data\.root|output|checkpoint|init|cache|montage\.spellings)")
_TABLE_KEYS = re.compile(r"\+{0,2}(montage\.(?:map|units)\.[\w-]+)")

OmegaConf.register_new_resolver(
    "sweep_folder", lambda given, default: given or default, replace=True
)
OmegaConf.register_new_resolver(
    "by_split",
    lambda within, across, *, _root_: (
        within if _root_.split.name in ("blocked", "random_windows") else across
    ),
    replace=True,
)


def choices(group: str) -> str:
    return ", ".join(sorted(path.stem for path in (CONF / group).glob("*.yaml")))


def literal(argument: str, *, sweep: bool = False) -> str:
    """Quote the values that are paths or labels, which Hydra's grammar would stumble over."""
    key, equals, value = argument.partition("=")
    if found := _TABLE_KEYS.fullmatch(key):
        key = f"++{found[1]}"
    elif key == "channels" and re.fullmatch(r"\[[^'\"\[\]]*\]", value):
        return f"{key}=[{','.join(_quoted(name.strip()) for name in value[1:-1].split(','))}]"
    elif key == "data.coding" and "=" in value:
        return f"{key}={_quoted(value)}"
    elif not _PATH_KEYS.fullmatch(key) or value in ("null", "false") or (sweep and "," in value):
        return argument
    keep = not equals or re.fullmatch(r"'.*'|\".*\"", value) or "${" in value
    return f"{key}{equals}{value if keep else _quoted(value)}"


def _quoted(text: str) -> str:
    return "'" + re.sub(r"(\\*)('|$)", lambda m: 2 * m[1] + ("\\'" if m[2] else ""), text) + "'"


def run_hydra(name: str, arguments: list[str], task: Callable[[dict[str, Any]], Any]) -> None:
    """Run `task` on the config `name` with these overrides, once or as a sweep."""
    sweep = bool({"-m", "--multirun"} & set(arguments))
    argv, full_error = sys.argv, os.environ.get("HYDRA_FULL_ERROR")
    flags, overrides = _flags_first(arguments)
    sys.argv = [argv[0], *(literal(argument, sweep=sweep) for argument in overrides), *flags]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # or Hydra prints the error itself, with a traceback
    try:
        hydra.main(str(CONF), name, version_base="1.3")(_Job(name, task))()
    except (HydraException, OmegaConfBaseException) as error:
        raise _explained(error, name) from error
    finally:
        sys.argv = argv
        if full_error is None:
            del os.environ["HYDRA_FULL_ERROR"]


def compose(name: str, overrides: list[str]) -> dict[str, Any]:
    """A config as plain values, for the commands that do not sweep."""
    try:
        with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
            config = hydra.compose(
                name, [literal(item) for item in overrides], return_hydra_config=True
            )
        HydraConfig.instance().set_config(config)
        config = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
        return _checked(config, name)
    except (HydraException, OmegaConfBaseException) as error:
        raise _explained(error, name) from error


def split_overrides(arguments: list[str]) -> tuple[list[Path], list[str]]:
    """Tell files from overrides. What exists is a file, whatever is in its name."""
    overrides = [
        a for a in arguments if re.match(r"[+~]*[a-z][\w.-]*=", a) and not os.path.lexists(a)
    ]
    return [Path(argument) for argument in arguments if argument not in overrides], overrides


def _flags_first(arguments: list[str]) -> tuple[list[str], list[str]]:
    """Hydra wants its overrides in one piece, with no flag between them."""
    flags: list[str] = []
    overrides: list[str] = []
    valued = ("--config-dir", "-cd", "--config-name", "-cn", "--config-path", "-cp", "--cfg", "-c")
    for before, argument in zip(["", *arguments], arguments, strict=False):
        is_flag = argument.startswith("-") or before in (*valued, "--package", "-p")
        (flags if is_flag or (before == "--info" and "=" not in argument) else overrides).append(
            argument
        )
    return flags, overrides


class _Job:
    """A class and not a closure, because launchers send it to other processes."""

    def __init__(self, name: str, task: Callable[[dict[str, Any]], Any]) -> None:
        self.name, self.task = name, task
        self.__wrapped__ = task  # where Hydra looks for the job's name

    def __call__(self, config: DictConfig) -> Any:
        values = _checked(config, self.name)
        if HydraConfig.get().mode == RunMode.MULTIRUN:
            values["output"] = str(Path(HydraConfig.get().runtime.output_dir, "run").absolute())
        return self.task(values)


def _checked(config: DictConfig, name: str) -> dict[str, Any]:
    """Hydra lets a plus, or a user's file, add any key; one that nothing reads is a mistake."""
    values: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    data: Any = OmegaConf.load(CONF / "common.yaml")
    sections = [
        ("", values, _known_keys(name)),
        ("data.", values["data"], [*data.data, "nights", "hours", "seed"]),
    ]
    for prefix, given, known in sections:
        for key in set(given) - set(known):
            raise ConfigError(f"{prefix}{key}", f"is no setting. {suggest(key, known)}")
    return values


def _known_keys(name: str) -> list[str]:
    keys = {str(key) for file in (name, "common") for key in OmegaConf.load(CONF / f"{file}.yaml")}
    groups = {"trainer", "logger", "model"} if name == "config" else {"trainer"}
    return sorted((keys | groups) - {"defaults", "hydra"})


def _explained(error: Exception, name: str) -> ConfigError:
    text = str(error).strip()
    if found := re.match(r"Could not override '([^']+)'\.\s+To append", text):
        cause = error.__cause__
        parent: Any = getattr(cause, "parent_node", None)
        known = [str(key) for key in parent or () if key != "hydra"] or _known_keys(name)
        return ConfigError(found[1], f"is no setting. {suggest(found[1].split('.')[-1], known)}")
    if found := re.search(r"Could not find '(\w+)/([^']+)'|You must specify '(\w+)'", text):
        group = found[1] or found[3]
        problem = f"{found[2]!r} is unknown" if found[2] else "is not set"
        if (CONF / group).is_dir():
            return ConfigError(group, f"{problem}. {suggest(found[2], choices(group).split(', '))}")
    return ConfigError("config", " ".join(text.split("Config search path")[0].split()))
