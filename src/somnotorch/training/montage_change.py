"""Fine-tuning on other channels than the parent's: dropping, swapping and gaining them."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import torch
import yaml

from somnotorch.config import migrations
from somnotorch.config.build import build_model, find_class
from somnotorch.config.compose import CONF
from somnotorch.config.method import Method
from somnotorch.config.schema import RunConfig
from somnotorch.data.montage import Montage, MontageSettings, places_for
from somnotorch.data.task import Interface
from somnotorch.errors import ConfigError, require
from somnotorch.inference.checkpoint import Checkpoint, Weights
from somnotorch.models.night_net.network import NightNetwork
from somnotorch.postprocessing.calibration import Calibration, Group
from somnotorch.steps.heart import HEART_RATE

log = logging.getLogger("somnotorch")


def asked_channels(config: RunConfig, parent: Checkpoint) -> list[str] | None:
    """The channels that the user has chosen, or None if they are only an experiment's default."""
    channels = config.values["channels"]
    if migrations.keeps_parents_channels(config.values):
        return None
    if "channels" in config.values.get("overrides", {}):
        return channels
    shipped = [yaml.safe_load(path.read_bytes()) for path in CONF.glob("experiment/*.yaml")]
    is_default = any(channels == experiment.get("channels") for experiment in shipped)
    return None if is_default or config.experiment_name == parent.origin["experiment"] else channels


def with_channels(parent: Checkpoint, channels: Sequence[str], config: RunConfig) -> Checkpoint:
    """The `parent` as it would be on these `channels`, but still with its own weights.

    A channel takes the place that has its name, or else a free one of its kind, or else a new one
    after the parent's. A place that is left over stays empty.
    """
    method = parent.method
    asked = Montage.of(channels, method.rate, MontageSettings(spellings=config.montage.spellings))
    kinds = dict(zip(method.channels, parent.kinds, strict=True))
    filled = places_for(channels, kinds, asked.spellings)
    gained = [name for name in channels if name not in filled.values()]
    if HEART_RATE in filled:  # which is derived from an ECG or a pulse, whichever a night has
        filled[HEART_RATE] = HEART_RATE
    if not gained and sorted(filled.values()) == sorted(method.used_channels):
        return parent
    swaps = {place: name for place, name in filled.items() if name != place}
    dropped = [place for place in kinds if place not in filled]
    _check(method, gained, config)
    _log(swaps, dropped, gained)

    first_names = {name: method.swapped.get(place, place) for place, name in filled.items()}
    subsets = [[filled[name] for name in subset if name in filled] for subset in method.subsets]
    changed = replace(
        method,
        channels=[filled.get(place, place) for place in kinds] + gained,
        dropped=dropped,
        swapped={name: first for name, first in first_names.items() if name != first},
        subsets=[list(subset) for subset in dict.fromkeys(map(tuple, subsets)) if subset],
        units={filled[name]: unit for name, unit in method.units.items() if name in filled},
    )
    if gained and issubclass(_network_class(method), NightNetwork):
        first = method.network.get("own_groups_from") or len(kinds)
        network = {**method.network, "own_groups_from": first}
        changed = replace(changed, model={**method.model, "network": network})
    all_kinds = [*parent.kinds, *(asked.expected[name] for name in gained)]
    calibrations = _calibrations(parent, filled, changed.used_channels)
    return replace(parent, method=changed, kinds=all_kinds, calibrations=calibrations)


def _calibrations(
    parent: Checkpoint, filled: dict[str, str], channels: Sequence[str]
) -> dict[Group, Calibration]:
    """Those that still apply. That of a subset becomes the overall one, if only it is left."""
    calibrations = {}
    for group in sorted(parent.calibrations, key=lambda group: len(group.channels)):
        if all(place in filled for place in group.channels):
            subset = tuple(filled[place] for place in group.channels)
            renamed = group._replace(channels=() if set(subset) == set(channels) else subset)
            calibrations[renamed] = parent.calibrations[group]
    return calibrations


def _network_class(method: Method) -> type:
    network = find_class(method.network.get("_target_", object), "model.network")
    return network if isinstance(network, type) else object


def _check(method: Method, gained: Sequence[str], config: RunConfig) -> None:
    own = ", ".join(method.used_channels)
    cause = f"must be the checkpoint's own ({own}), because it holds no network."
    require(find_class(method.model["_target_"], "model").learns_by_gradient, "channels", cause)
    if not gained:
        return
    lack = f"{', '.join(gained)} would be new beside the checkpoint's {own}"
    if method.features or not hasattr(_network_class(method), "channel_weights"):
        remedy = "Leave it out, or put it in the place of a channel of its kind."
        raise ConfigError("channels", f"{lack}, and this network cannot gain a channel. {remedy}")
    can_learn = config.has_epochs and not config.freeze
    remedy = "Remove freeze=true or trainer.max_epochs=0."
    require(can_learn, "channels", f"{lack}, and its weights would never be trained. {remedy}")


def _log(swaps: dict[str, str], dropped: Sequence[str], gained: Sequence[str]) -> None:
    for place, name in swaps.items():
        log.info("%s takes the place of the checkpoint's %s.", name, place)
    if dropped:
        log.info("The checkpoint's %s will not be read.", ", ".join(dropped))
    if gained:
        log.info("The network gains %s, with weights that start at zero.", ", ".join(gained))


def with_gained_weights(parent: Checkpoint, interface: Interface, seed: int) -> Checkpoint:
    """A `parent` whose method has gained channels, with the weights that those need."""
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(seed)
        members = [_widened(weights, parent.method, interface) for weights in parent.members]
    return replace(parent, members=members, shape=interface.shape)


def _widened(weights: Weights, method: Method, interface: Interface) -> Weights:
    """The network's ``channel_weights`` get zeros for the new channels, which come last in them.

    So its answers stay the same. What else is new or has grown starts as in an untrained network.
    """
    model = build_model(method, interface)
    names = tuple(f"network.{name}" for name in model.network.channel_weights)  # type: ignore[union-attr]
    widened = {}
    for name, initial in model.state_dict().items():
        tensor = torch.zeros_like(initial) if name in names else initial.clone()
        if name in weights:
            tensor[tuple(map(slice, weights[name].shape))] = weights[name]
        widened[name] = tensor
    return widened
