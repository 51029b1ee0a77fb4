"""Composing a config with Hydra: friendlier overrides, and its errors as one message."""

import functools
import re
import shlex
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from somnotorch.config.method import output_names
from somnotorch.config.overrides import (
    group_override,
    is_quoted,
    parsable,
    quoted,
    refuse_merged_options,
)
from somnotorch.errors import ConfigError, suggest, warn

_PLACE = "accelerator|devices|num_nodes|strategy"
#: The protocols that read each setting of a split.
_SPLITS = {
    "test": "auto subject random_windows",
    "val": "auto subject kfold cohort official blocked random_windows",
    "folds": "kfold blocked",
    "repeats": "random_windows",
    "block|margin": "blocked",
    "each_subject": "blocked random_windows",
}


#: A pattern of keys that do nothing, and the reason.
_Rule = tuple[str, str]


CONF = Path(__file__).parents[1] / "conf"

_PATH_KEYS = re.compile(
    r"\+{0,2}(data\.root|output|checkpoint|init|resume|cache|montage\.spellings|data\.labels)"
)
_TABLE_KEYS = re.compile(r"\+{0,2}(montage\.(?:map|units)\.[\w-]+|data\._target_)")
#: The keys that each command's config gets from its groups.
_GROUPS = {
    "config": {"trainer", "logger", "model", "callbacks"},
    "evaluate": {"trainer", "callbacks"},
    "predict": {"trainer"},
}
#: Settings that are read if they are there, and so need no plus.
_OPTIONAL = re.compile(
    r"(rates|events|trainer\.(callbacks|plugins|logger)|model\.(loss|scheduler))(\.[\w.-]+)?"
)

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
OmegaConf.register_new_resolver(
    "split_is", lambda name, *, _root_: _root_.split.name == name, replace=True
)
OmegaConf.register_new_resolver("either", lambda test, a, b: a if test else b, replace=True)
OmegaConf.register_new_resolver("tasks", lambda devices: _count(devices), replace=True)
OmegaConf.register_new_resolver(
    "gpus", lambda kind, devices: None if kind == "cpu" else _count(devices), replace=True
)
OmegaConf.register_new_resolver("mixed_precision", lambda: _mixed_precision(), replace=True)


def _mixed_precision() -> str:
    from somnotorch.runtime.devices import mixed_precision  # which imports torch, unlike --help

    return mixed_precision()


def _count(devices: Any) -> int:
    """The devices to ask a scheduler for. One task on ``auto`` uses all that it is given."""
    if isinstance(devices, int | str):
        return int(devices) if str(devices).isdigit() else str(devices).count(",") + 1
    return len(devices)


def groups() -> list[str]:
    return sorted({path.parent.name for path in CONF.glob("*/*.yaml")})


def choices(group: str) -> str:
    return ", ".join(sorted(path.stem for path in (CONF / group).glob("*.yaml")))


def literal(argument: str, *, sweep: bool = False) -> str:
    """An override as Hydra needs it: with paths and labels quoted, and a plus where one is due."""
    key, equals, value = argument.partition("=")
    if _OPTIONAL.fullmatch(key) or (key == "data.labels" and value.startswith("{")):
        return f"++{key}{equals}{parsable(value, sweep=sweep)}"
    if table_key := _TABLE_KEYS.fullmatch(key):
        return f"++{table_key[1]}{equals}{_as_text(value) if equals else ''}"
    if key == "channels" and re.fullmatch(r"\[[^'\"\[\]]*\]", value):
        return f"{key}=[{','.join(quoted(name.strip()) for name in value[1:-1].split(','))}]"
    if key == "data.coding" and "=" in value:
        return f"{key}={quoted(value)}"
    if equals and _PATH_KEYS.fullmatch(key) and _is_one_path(key, value, sweep):
        return f"{key}={_as_text(value)}"
    return f"{key}{equals}{parsable(group_override(key, value), sweep=sweep)}"


def _is_one_path(key: str, value: str, sweep: bool) -> bool:
    if key == "resume" and re.fullmatch(r"(?i)true|false|[\d.]+|\[.*\]|\{.*\}", value):
        return False
    return value not in ("null", "false") and not (sweep and "," in value)


def _as_text(value: str) -> str:
    """Quote a value, unless the user has quoted it, or it is an interpolation."""
    return value if is_quoted(value) else quoted(value)


def experiment_override(experiment: object) -> str:
    """The override that chooses an experiment, for the functions that take its name first."""
    name = experiment.removeprefix("experiment=") if isinstance(experiment, str) else ""
    if not re.fullmatch(r"[\w-]+(/[\w-]+)*", name):
        given = (
            repr(experiment) if isinstance(experiment, str) else f"a {type(experiment).__name__}"
        )
        remedy = (
            'Settings follow it, each as its own text, such as "seed=1". Put your own YAML file in '
            "config_dir/experiment, and fit a module of your own with Lightning's Trainer."
        )
        raise ConfigError(
            "experiment", f"must be a name out of {choices('experiment')}, not {given}. {remedy}"
        )
    return f"experiment={name}"


def compose(
    name: str, overrides: Sequence[str], config_dir: str | PathLike[str] | None = None
) -> dict[str, Any]:
    """A config as plain values, for the commands that do not sweep. `config_dir` adds a user's."""
    for item in overrides:
        if not re.match(r"~|[+\w.@/-]+=", str(item)):
            raise ConfigError(
                str(item)[:80], "is no override. Write each as key=value, such as seed=1."
            )
    arguments = [literal(str(item)) for item in overrides]
    if config_dir is not None:
        if not (folder := Path(config_dir).expanduser().absolute()).is_dir():
            raise ConfigError(config_dir, "is not a folder of configs. Check the path.")
        arguments.append(f"hydra.searchpath=[{quoted(f'file://{folder}')}]")
    # The caller may be a Hydra application, whose own state must be there afterwards.
    state, running = GlobalHydra.instance(), HydraConfig.instance()
    before = state.hydra, running.cfg
    try:
        state.clear()
        with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
            config = hydra.compose(name, arguments, return_hydra_config=True)
            running.set_config(config)
            config = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
            return checked(config, name)
    except (HydraException, OmegaConfBaseException) as error:
        raise explained(error, name) from error
    finally:
        GlobalHydra.instance().hydra, running.cfg = before


def checked(config: DictConfig, name: str) -> dict[str, Any]:
    """Hydra lets a plus, or a user's file, add any key; one that nothing reads is a mistake."""
    from somnotorch.config.schema import check_types  # which imports torch, unlike --help

    running = HydraConfig.get()
    if running.runtime.choices.get("experiment", "") is None:
        known = choices("experiment").split(", ")
        raise ConfigError("experiment", f"is not set. {suggest('', known)}")
    refuse_merged_options()
    values: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    sections = [("", values, _known_keys(name))]
    if not values["data"].get("_target_"):  # which is handed the further keys
        sections.append(
            ("data.", values["data"], [*_defaults("common").data, "nights", "hours", "seed"])
        )
    for prefix, given, known in sections:
        for key in set(given) - set(known):
            raise ConfigError(f"{prefix}{key}", f"is no setting. {suggest(key, known)}")
    if isinstance(model := values.get("model"), dict):
        _untangle_optimizer(model.get("optimizer"))
    check_types(values)
    warn_of_unused(name, values, running.overrides.task)
    overrides = running.overrides.task
    return values | {"overrides": _as_typed(overrides), "command": _command(name, running)}


def _command(name: str, running: Any) -> str:
    """The command that makes this one run, also if it is a sweep's or was started from Python."""
    words = ["somnotorch", "train" if name == "config" else name]
    for override in running.overrides.task:
        plain = override.replace("'", "")  # as it was typed, if `literal` has added the quotes
        words.append(plain if literal(plain) == override else override)
    for source in running.runtime.config_sources:
        if source.schema == "file" and source.provider != "main":
            words += ["--config-dir", source.path]
    return shlex.join(words)


def _as_typed(overrides: Sequence[str]) -> dict[str, str]:
    """Each override's value by its key, without the pluses and quotes that `literal` adds."""
    pairs = [override.lstrip("+").partition("=") for override in overrides]
    return {key: value.replace("'", "") for key, _, value in pairs}


def _untangle_optimizer(optimizer: Any) -> None:
    """Hydra merges a user's optimiser into the experiment's, whose own keys then have to go."""
    if isinstance(optimizer, dict) and "_target_" in optimizer and "name" in optimizer:
        has_momentum = str(optimizer["_target_"]).endswith((".SGD", ".RMSprop"))
        replaced = ["name", "schedule"] if has_momentum else ["name", "schedule", "momentum"]
        dropped = ", ".join(f"{key}={optimizer.pop(key)}" for key in replaced if key in optimizer)
        warn("model.optimizer", f"{optimizer['_target_']} takes the place of {dropped}.")


@functools.cache
def _defaults(name: str) -> Any:
    return OmegaConf.load(CONF / f"{name}.yaml")


def _known_keys(name: str) -> list[str]:
    keys = {str(key) for file in (name, "common") for key in _defaults(file)}
    return sorted((keys | _GROUPS[name]) - {"defaults", "hydra"})


def explained(error: Exception, name: str) -> ConfigError:
    text = str(error).strip()
    if match := re.match(r"Could not override '([^']+)'\.\s+To append", text):
        cause = error.__cause__
        parent: Any = getattr(cause, "parent_node", None)
        known = [str(key) for key in parent or () if key != "hydra"] or _known_keys(name)
        return ConfigError(match[1], f"is no setting. {suggest(match[1].split('.')[-1], known)}")
    if match := re.search(r"Could not find '(\w+)/([^']+)'", text):
        group, option = match.groups()
        if (CONF / group).is_dir():
            remedy = suggest(option, choices(group).split(", "))
            return ConfigError(group, f"{option!r} is unknown. {remedy}")
    return ConfigError("config", " ".join(text.split("Config search path")[0].split()))


def warn_of_unused(name: str, config: Mapping[str, Any], overrides: Sequence[str]) -> None:
    """`name` is that of the command's config: ``config`` for training, or the command's own."""
    if not overrides:
        return
    keys = dict.fromkeys(override.lstrip("+").partition("=")[0] for override in overrides)
    warn_of_keys(keys, _rules(name, config))


def warn_of_keys(keys: Collection[str], rules: Iterable[_Rule]) -> None:
    """Warn of those of the overridden `keys` that a rule says do nothing."""
    for pattern, reason in rules:
        if unused := [key for key in keys if re.fullmatch(pattern, key)]:
            warn(", ".join(unused), f"has no effect, because {reason}.")


def _rules(name: str, config: Mapping[str, Any]) -> Iterator[_Rule]:
    if config["data"]["name"] != "simulated" and not config["data"].get("_target_"):
        yield r"data\.(nights|hours|seed)", "only data=simulated reads it"
    if name == "config":
        yield r"trainer\.limit_(test|predict)_batches", "a run calibrates and tests on whole nights"
        yield from _model_rules(config)
        yield from _split_rules(config["split"])
        return
    read = f"{_PLACE}|enable_progress_bar"
    if name == "evaluate":
        read += "|callbacks.*|profiler.*"
    yield rf"trainer\.(?!({read})$).*", "nothing is trained"
    yield r"data\.target", "the checkpoint has its own target"
    if name == "predict":
        files = r"cache(_limit)?|output|data\.(name|root|also|split|cohort)"
        yield files, "predict takes files and --out"
        yield r"data\.scored", "predict learns from no scoring"


def _model_rules(config: Mapping[str, Any]) -> Iterator[_Rule]:
    if str((config.get("model") or {}).get("_target_")).endswith(".Classical"):
        read = f"{_PLACE}|enable_progress_bar|logger|callbacks|plugins|deterministic"
        read += "|profiler|fast_dev_run" + ("|max_epochs" if config["init"] else "")
        unused = rf"patience|compile.*|loader\..*|trainer\.(?!({read})\b).*"
        yield unused, "this model is fitted in one go"
    if not config["desaturations"] and not config["init"]:
        yield r"data\.criterion", "only a model with desaturations=true reads it"
    if config["init"]:  # the rest depends on whose file that is
        if config["trainer"]["max_epochs"] == 0:
            yield (
                r"patience|compile|augment",
                "trainer.max_epochs=0 only recalibrates the checkpoint",
            )
    elif "arousal" not in config["outputs"]:
        yield r"(data\.)?target", "it defines arousals, which are no output"
    names = output_names(config["new_outputs"] or config["outputs"])
    outputs = "|".join(map(re.escape, names))
    yield rf"model\.loss_weights\.(?!({outputs})$).*", "there is no such output"


def _split_rules(split: Mapping[str, Any]) -> Iterator[_Rule]:
    protocol = split["name"]
    for keys, protocols in _SPLITS.items():
        if protocol not in protocols.split():
            yield rf"split\.({keys})", f"split={protocol} does not read it"
    if not split["val"] and protocol not in ("auto", "manifest"):
        yield r"split\.refit", "split.val is 0, so training has all there is"
