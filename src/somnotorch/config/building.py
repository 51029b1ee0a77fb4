"""Building a pipeline and a model from plain settings."""

import importlib
import inspect
from collections.abc import Mapping
from typing import Any

from somnotorch.config.trust import own_part
from somnotorch.data.montage import MontageSettings
from somnotorch.data.pipeline import Pipeline
from somnotorch.errors import ConfigError, suggest
from somnotorch.models.base import Interface, Model

#: The settings that define a method, and that a checkpoint stores.
METHOD_KEYS = (
    *("channels", "optional_channels", "rate", "steps", "windows", "features"),
    *("outputs", "target", "smoothing", "model"),
)


def instantiate(config: Any, key: str, interface: Interface | None = None) -> Any:
    """Build every ``_target_`` in `config`. Unlike Hydra's, this never resolves ``${...}``."""
    if isinstance(config, list):
        return [instantiate(item, key, interface) for item in config]
    if not isinstance(config, Mapping):
        return config
    arguments = {
        name: instantiate(value, f"{key}.{name}", interface)
        for name, value in config.items()
        if name != "_target_"
    }
    if "_target_" not in config:
        return arguments
    part = own_part(config["_target_"]) or _foreign(config["_target_"], key)
    if "interface" in inspect.signature(part).parameters:
        arguments["interface"] = interface
    return construct(part, arguments, key)


def construct(part: Any, arguments: Mapping[str, Any], key: str) -> Any:
    """Call `part`, and blame the settings under `key` if it objects."""
    parameters = inspect.signature(part).parameters
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        for name in set(arguments) - set(parameters):
            raise ConfigError(
                f"{key}.{name}", f"is no setting. {suggest(name, set(parameters) - {'interface'})}"
            )
    try:
        return part(**arguments)
    except (TypeError, ValueError) as error:
        raise ConfigError(key, f"has a bad setting: {str(error).rstrip('.')}.") from error


def _foreign(name: str, key: str) -> Any:
    module, _, attribute = str(name).rpartition(".")
    try:
        return getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError, ValueError) as error:
        raise ConfigError(f"{key}._target_", f"{name!r} cannot be imported ({error}).") from error


def build_pipeline(config: Mapping[str, Any], choices: MontageSettings) -> Pipeline:
    steps = instantiate(config["steps"], "steps")
    return Pipeline(
        config,
        choices,
        steps=[step for step in steps.values() if step is not None],
        windows=instantiate(config["windows"], "windows"),
        features=instantiate(config["features"], "features") if config["features"] else None,
    )


def build_model(pipeline: Pipeline, shape: tuple[int, ...]) -> Model:
    """An untrained model for inputs of `shape`."""
    outputs = {target.output: len(target.classes) for target in pipeline.targets}
    names = None if pipeline.features is None else pipeline.features.names
    model = instantiate(
        pipeline.config["model"], "model", Interface(shape, outputs, pipeline.layout, names)
    )
    if not isinstance(model, Model):
        raise ConfigError("model", "must name a subclass of somnotorch.models.base.Model.")
    return model
