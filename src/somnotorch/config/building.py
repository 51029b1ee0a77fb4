"""Building a pipeline and a model from plain settings."""

import functools
from collections.abc import Mapping
from typing import Any

import torch
from hydra.utils import get_object

from somnotorch.config.trust import own_part
from somnotorch.data.montage import MontageSettings
from somnotorch.data.pipeline import Pipeline
from somnotorch.errors import ConfigError, construct, parameters_of, require
from somnotorch.models.base import Interface, Model
from somnotorch.models.night_net.bands import Bands

#: The settings that define a method, and that a checkpoint stores.
METHOD_KEYS = (
    *("channels", "optional_channels", "rate", "rates", "steps", "windows", "features"),
    *("outputs", "target", "smoothing", "subsets", "model"),
)
_SPECIAL = ("_target_", "_partial_", "_args_", "_convert_", "_recursive_")


def instantiate(config: Any, key: str, interface: Interface | None = None) -> Any:
    """Build every ``_target_`` in `config`. Unlike Hydra's, this never resolves ``${...}``."""
    if isinstance(config, list):
        return [instantiate(item, key, interface) for item in config]
    if not isinstance(config, Mapping):
        return config
    arguments = {name: value for name, value in config.items() if name not in _SPECIAL}
    if config.get("_recursive_", True):
        arguments = {n: instantiate(v, f"{key}.{n}", interface) for n, v in arguments.items()}
    if "_target_" not in config:
        return arguments
    part = find_part(config["_target_"], key)
    if "interface" in (parameters_of(part) or ()):
        arguments["interface"] = interface
    if positional := instantiate(list(config.get("_args_", ())), key, interface):
        part = functools.partial(part, *positional)
    if config.get("_partial_"):
        return construct(part, arguments, key, later=True)
    if key.endswith(".loss") and isinstance(arguments.get("weight"), list):
        arguments["weight"] = torch.tensor(arguments["weight"], dtype=torch.float32)
    return construct(part, arguments, key)


def listed(settings: Any, key: str) -> list[Mapping[str, Any]]:
    """The settings of each part in one, in a list, or in a dictionary by name; null is none."""
    if isinstance(settings, Mapping):
        settings = [settings] if "_target_" in settings else list(settings.values())
    parts = [] if settings is None else settings if isinstance(settings, list) else [settings]
    parts = [part for part in parts if part is not None]
    named = all(isinstance(part, Mapping) and "_target_" in part for part in parts)
    require(named, key, "must each have a _target_ that names a class.")
    return parts


def find_part(name: str, key: str) -> Any:
    """What a ``_target_`` names."""
    try:
        return own_part(str(name)) or get_object(str(name))
    except (ImportError, AttributeError, ValueError) as error:
        cause = f"{name!r} cannot be imported ({error.__cause__ or error})."
        raise ConfigError(f"{key}._target_", f"{cause} Is its folder on PYTHONPATH?") from error


def build_pipeline(
    config: Mapping[str, Any], choices: MontageSettings, *, front_end: bool = True
) -> Pipeline:
    """Without `front_end`, the night network is left to run its fixed one itself."""
    steps = instantiate(config["steps"], "steps")
    require(isinstance(config["outputs"], list), "outputs", "must be a list: outputs=[stage].")
    with torch.random.fork_rng([]):  # features with random weights are the same in every process
        torch.default_generator.manual_seed(0)
        features = instantiate(config["features"], "features") if config["features"] else None
    network = (config.get("model") or {}).get("network")
    has_bands = isinstance(network, Mapping) and network.get("front_end") == "bands"
    has_bands = has_bands and network["_target_"] == "somnotorch.models.NightNetwork"  # type: ignore[index]
    return Pipeline(
        config,
        choices,
        steps=[s for s in (steps.values() if isinstance(steps, dict) else steps) if s is not None],
        windows=instantiate(config["windows"], "windows"),
        features=features,
        outputs=instantiate(config["outputs"], "outputs"),
        front_end=Bands() if has_bands and front_end else None,
    )


def build_model(pipeline: Pipeline, shape: tuple[int, ...]) -> Model:
    """An untrained model for inputs of `shape`. The pipeline then pads chunks to suit it."""
    outputs = {target.output: len(target.classes) for target in pipeline.targets}
    features = pipeline.features
    names = None if features is None else features.names
    interface = Interface(
        shape,
        outputs,
        pipeline.layout,
        names,
        pipeline.windows,
        pipeline.rates,
        features is not None,
    )
    model = instantiate(pipeline.config["model"], "model", interface)
    if not isinstance(model, Model):
        cause = (
            "must name one of somnotorch's models. Put a network of your own in the `network` of"
        )
        raise ConfigError(
            "model", f"{cause} somnotorch.models.SequenceClassifier or WindowClassifier."
        )
    pipeline.align, pipeline.seamless = model.align, model.seamless
    return model
