"""The types of the settings: a run's parsed config, and refusing a setting of the wrong type.

The types are the annotations of the code that will read each setting.
"""

import dataclasses
import inspect
import types
import typing
from collections.abc import Iterable, Mapping, MutableMapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Union

from pytorch_lightning import Trainer

from somnotorch.config.method import Method
from somnotorch.config.trust import trusted_class
from somnotorch.data.datamodule import LoaderConfig
from somnotorch.data.montage import MontageSettings
from somnotorch.data.splits import Split
from somnotorch.errors import ConfigError, construct, require, suggest
from somnotorch.models.night_net.augment import Augment
from somnotorch.models.optim import Optimizer
from somnotorch.recording.targets import EventRule


@dataclass(frozen=True, kw_only=True)
class RunConfig:
    """A training run's settings, parsed once. ``conf/config.yaml`` explains each.

    Attributes
    ----------
    values : dict
        The whole config as plain values, for what stores or compares it, or builds ``_target_``s.
    """

    experiment_name: str
    tags: list
    seed: int
    resume: bool | str
    init: str | None
    new_outputs: list | None
    freeze: bool
    ensemble: int | None
    patience: int | None
    compile: bool | Mapping
    augment: list | None
    cache: str | bool | None
    cache_limit: float | None
    trust: bool
    data: Mapping
    trainer: Mapping
    split: Split
    loader: LoaderConfig
    montage: MontageSettings
    values: Mapping[str, Any]

    @classmethod
    def parse(cls, values: Mapping[str, Any]) -> "RunConfig":
        settings = {one.name: values.get(one.name) for one in dataclasses.fields(cls)}
        for key, section in _SECTIONS.items():
            settings[key] = construct(section, values[key], key)
        config = cls(**settings | {"values": values})  # type: ignore[arg-type]
        require(config.seed >= 0, "seed", "must be 0 or more.")
        require(config.ensemble is None or config.ensemble > 0, "ensemble", "must be 1 or more.")
        return config

    @property
    def has_epochs(self) -> bool:
        """False for ``trainer.max_epochs=0``, which only recalibrates the checkpoint in `init`."""
        return self.trainer["max_epochs"] != 0


_SECTIONS = {"split": Split, "loader": LoaderConfig, "montage": MontageSettings}
#: The loaders' settings that a run decides itself.
_NOT_SETTABLE = ("equal_sizes", "whole_nights", "chunking")
#: The commands' settings that `RunConfig` does not have.
_OTHERS: dict[str, Any] = {
    "objective": str | None,
    "montages": list[list[str]] | None,
    "output": str | None,
    "checkpoint": str | None,
    "subset": str,
    "stage_classes": int | None,
    "events": Mapping,
}
_DATA: dict[str, Any] = {
    "root": str | None,
    "target": str,
    "epoch": float | None,
    "trim_wake": float | None,
    "resolution": int | None,
    "criterion": Literal[3, 4] | None,
    "scored": list[str] | None,
    "also": list[Mapping],
    "nights": int,
    "hours": float,
    "seed": int,
}
#: A method's keys that earlier releases also took as null.
_NULLABLE = ("steps", "rates", "subsets", "model")
_WORDS = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text",
    type(None): "null",
}


def check_types(config: MutableMapping[str, Any]) -> None:
    """Refuse the first setting of a wrong type. A float such as ``1e5`` may become an integer."""
    if "windows" in config:  # only training has a method of its own
        method = _annotations(Method)
        _check_table(config, method | {key: method[key] | None for key in _NULLABLE}, "")
    _check_table(config, _annotations(RunConfig) | _OTHERS | dict.fromkeys(_SECTIONS, Mapping), "")
    if not config["data"].get("_target_"):
        _check_table(config["data"], _DATA, "data.")
    for key, reader in (_SECTIONS | {"trainer": Trainer}).items():
        annotations = {
            n: hint for n, hint in _annotations(reader).items() if n not in _NOT_SETTABLE
        }
        if reader is Trainer:  # a run takes these in more forms than the Trainer does
            annotations |= dict.fromkeys(("logger", "callbacks", "plugins"), Any)
        _check_arguments(config.get(key, {}), annotations, key)
    for key in ("steps", "windows", "features", "outputs", "model"):
        _check_components(config.get(key), key)
    _check_plain_tables(config)


def _check_plain_tables(config: Mapping[str, Any]) -> None:
    """The settings that become an object of ours without naming it by ``_target_``."""
    model = config.get("model") or {}
    tables: list[tuple[str, Any, type]] = []
    tables += [(f"events.{name}", rule, EventRule) for name, rule in config["events"].items()]
    if trusted_class(str(model.get("_target_"))):
        tables.append(("model.optimizer", model.get("optimizer"), Optimizer))
        tables.append(("model.augment", model.get("augment"), Augment))
    for key, settings, reader in tables:
        if isinstance(settings, MutableMapping) and "_target_" not in settings:
            _check_arguments(settings, _annotations(reader), key)


def _check_components(settings: Any, key: str) -> None:
    """Only somnotorch's own classes are checked. Another's annotations may not be exact."""
    if isinstance(settings, list):
        settings = dict(enumerate(settings))
    if not isinstance(settings, MutableMapping):
        return
    if component := trusted_class(str(settings.get("_target_"))):
        _check_arguments(settings, _annotations(component), key)
    for name, inner in settings.items():
        _check_components(inner, f"{key}.{name}")


def _annotations(reader: type) -> dict[str, Any]:
    """The type of each argument that a class is built with."""
    function = reader if dataclasses.is_dataclass(reader) else reader.__init__  # type: ignore[misc]
    hints = typing.get_type_hints(function)
    parameters = inspect.signature(reader).parameters.values()
    return {p.name: hints.get(p.name, Any) for p in parameters if p.kind is not p.VAR_POSITIONAL}


def _check_arguments(
    settings: MutableMapping[str, Any], annotations: Mapping[str, Any], key: str
) -> None:
    known = set(annotations) - {"interface"}
    for name in settings:
        if name not in known and not str(name).startswith("_") and "kwargs" not in known:
            raise ConfigError(f"{key}.{name}", f"is no setting. {suggest(name, known)}")
    _check_table(settings, annotations, f"{key}.")


def _check_table(
    settings: MutableMapping[str, Any], annotations: Mapping[str, Any], prefix: str
) -> None:
    for name, value in settings.items():
        annotation = annotations.get(name, Any)
        if _fits(value, annotation):
            continue
        if isinstance(value, float) and value.is_integer() and _fits(int(value), annotation):
            settings[name] = int(value)
            continue
        raise ConfigError(f"{prefix}{name}", f"must be {_in_words(annotation)}, not {value!r}.")


def _fits(value: Any, annotation: Any) -> bool:
    kind, inner = typing.get_origin(annotation) or annotation, typing.get_args(annotation)
    if kind is Any:
        return True
    if kind in (Union, types.UnionType):
        return any(_fits(value, option) for option in inner)
    if kind is Literal:
        return value in inner
    if kind in _WORDS:
        return _fits_plain(value, kind)
    if kind in (list, tuple, Sequence):
        return isinstance(value, list) and _all_fit(value, inner[0] if inner else Any)
    if kind in (dict, Mapping):
        return isinstance(value, Mapping) and _all_fit(value.values(), inner[1] if inner else Any)
    return isinstance(value, Mapping)  # the settings of an object, which is still to be built


def _all_fit(values: Iterable[Any], annotation: Any) -> bool:
    """In a list of names, a number is a name too, such as the code of an event."""
    return all(_fits(value, str | int if annotation is str else annotation) for value in values)


def _fits_plain(value: Any, kind: type) -> bool:
    if kind is bool:
        return isinstance(value, int) and value in (0, 1)
    if isinstance(value, bool):
        return False
    return isinstance(value, int | float if kind is float else kind)


def _in_words(annotation: Any) -> str:
    kind, inner = typing.get_origin(annotation) or annotation, typing.get_args(annotation)
    if kind in (Union, types.UnionType):
        return " or ".join(dict.fromkeys(map(_in_words, inner)))
    if kind is Literal:
        return f"one of {', '.join(map(str, inner))}"
    if kind in _WORDS:
        return _WORDS[kind]
    if kind in (list, tuple, Sequence):
        return f"a list (each {_in_words(inner[0])})" if inner else "a list"
    if kind in (dict, Mapping):
        is_plain = inner and inner[1] is not Any
        return f"a dictionary (each {_in_words(inner[1])})" if is_plain else "a dictionary"
    return "a dictionary with a _target_"
