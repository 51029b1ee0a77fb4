"""Building a pipeline, a task and a model from plain settings."""

import functools
from collections.abc import Mapping
from typing import Any

import torch
from hydra.utils import get_object
from torch import Tensor

from somnotorch.config.method import Method, Settings
from somnotorch.config.trust import trusted_class
from somnotorch.data.montage import Montage, MontageSettings
from somnotorch.data.pipeline import Pipeline
from somnotorch.data.task import Interface, Task
from somnotorch.data.windows import Windows
from somnotorch.errors import ConfigError, construct, parameters_of, require
from somnotorch.features.base import Features, as_features
from somnotorch.models.base import Model
from somnotorch.models.classifiers import SequenceClassifier
from somnotorch.models.night_net.model import NightModel
from somnotorch.recording.targets import Target, find_target, with_event_rules, with_stage_classes
from somnotorch.steps.base import FrontEnd

_SPECIAL = ("_target_", "_partial_", "_args_", "_convert_", "_recursive_")


def instantiate(config: Any, key: str, interface: Interface | None = None) -> Any:
    """Build every ``_target_`` in `config`, whose place is `key`.

    Unlike Hydra's own, this never resolves ``${...}``, which a checkpoint must not be able to do.
    """
    if isinstance(config, list):
        return [instantiate(item, key, interface) for item in config]
    if not isinstance(config, Mapping):
        return config
    arguments = {name: value for name, value in config.items() if name not in _SPECIAL}
    if config.get("_recursive_", True):
        arguments = {n: instantiate(v, f"{key}.{n}", interface) for n, v in arguments.items()}
    if "_target_" not in config:
        return arguments
    factory = find_class(config["_target_"], key)
    if "interface" in (parameters_of(factory) or ()):
        arguments["interface"] = interface
    if positional := instantiate(list(config.get("_args_", ())), key, interface):
        factory = functools.partial(factory, *positional)
    if config.get("_partial_"):
        return construct(factory, arguments, key, later=True)
    if key.endswith(".loss") and isinstance(arguments.get("weight"), list):
        arguments["weight"] = torch.tensor(arguments["weight"], dtype=torch.float32)
    return construct(factory, arguments, key)


def listed(settings: Any, key: str) -> list[Settings]:
    """Components' settings as a list. They may be one, a list, a dictionary by name, or null."""
    if isinstance(settings, Mapping) and "_target_" not in settings:
        settings = list(settings.values())
    elif not isinstance(settings, list):
        settings = [settings]
    components = [one for one in settings if one is not None]
    named = all(isinstance(one, Mapping) and "_target_" in one for one in components)
    require(named, key, "must each have a _target_ that names a class.")
    return components


def find_class(target: Any, key: str) -> Any:
    """The class or function that a ``_target_`` names."""
    if isinstance(target, type):
        return target
    try:
        return trusted_class(str(target)) or get_object(str(target))
    except (ImportError, AttributeError, ValueError) as error:
        cause = f"{target!r} cannot be imported ({error.__cause__ or error})."
        raise ConfigError(f"{key}._target_", f"{cause} Is its folder on PYTHONPATH?") from error


def build_montage(method: Method, settings: MontageSettings) -> Montage:
    montage = Montage.of(
        method.channels,
        method.rate,
        settings,
        optional=method.optional_channels,
        rates=method.rates,
    )
    return montage.after_fine_tuning(method.dropped, method.swapped)


def build_task(
    method: Method,
    settings: MontageSettings,
    feature_state: Mapping[str, Tensor] | None = None,
    *,
    front_end: bool = True,
) -> Task:
    """A method's pipeline and targets.

    `feature_state` holds the weights of a plain module that serves as features. Without
    `front_end`, a network is left to run its fixed front end itself.
    """
    pipeline = Pipeline.of(
        build_montage(method, settings),
        steps=_build_steps(method),
        windows=instantiate(method.windows, "windows"),
        features=_build_features(method, feature_state),
        front_end=_front_end(method) if front_end else None,
        channel_subsets=method.subsets or [],
        units=method.units,
    )
    return Task(
        pipeline, build_targets(method), float(method.smoothing), bool(method.desaturations)
    )


def build_targets(method: Method) -> list[Target]:
    outputs = instantiate(method.outputs, "outputs")
    targets = [find_target(output, method.target) for output in outputs]
    return with_event_rules(with_stage_classes(targets, method.stage_classes), method.events)


def _build_steps(method: Method) -> list[Any]:
    built = instantiate(method.steps, "steps")
    steps = built.values() if isinstance(built, dict) else built
    return [step for step in steps if step is not None]


def _build_features(method: Method, state: Mapping[str, Tensor] | None) -> Features | None:
    if not method.features:
        return None
    with torch.random.fork_rng([]):  # features with random weights are the same in every process
        torch.default_generator.manual_seed(0)
        features = as_features(instantiate(method.features, "features"))
    if state and features is not None:
        features.load_state_dict(state)
    return features


def _front_end(method: Method) -> FrontEnd | None:
    """A network's class may offer its fixed first layers as a night step."""
    if "_target_" not in method.network:
        return None
    network_class = find_class(method.network["_target_"], "model.network")
    offer = getattr(network_class, "night_step", None)
    return offer(method.network) if offer else None


def build_model(method: Method, interface: Interface) -> Model:
    """An untrained model."""
    _check_windows(method, interface)
    model = instantiate(method.model, "model", interface)
    if not isinstance(model, Model):
        cause = "must name one of somnotorch's models. Put a network of your own in the `network`"
        remedy = "of somnotorch.models.SequenceClassifier or WindowClassifier."
        raise ConfigError("model", f"{cause} {remedy}")
    is_by_second = getattr(interface.windows, "frame_rate", 1) == 1
    can_be_finer = isinstance(model, SequenceClassifier)
    require(is_by_second or can_be_finer, "windows.frame_rate", "needs a SequenceClassifier.")
    return model


def _check_windows(method: Method, interface: Interface) -> None:
    """Said first, because a whole-night network would otherwise object to a lesser detail."""
    model_class = trusted_class(str((method.model or {}).get("_target_")))
    if model_class in (SequenceClassifier, NightModel) and isinstance(interface.windows, Windows):
        cause = "labels every second, so windows must be Chunks. It is no head for Windows."
        raise ConfigError("model", f"{cause} Start from this model's own experiment.")
