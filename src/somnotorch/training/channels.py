"""Fitting a method's channels to those that the nights really have."""

import logging
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from somnotorch.config.building import build_montage
from somnotorch.config.method import Method
from somnotorch.data.montage import Montage, MontageSettings
from somnotorch.formats.read import read_recording
from somnotorch.runtime.errors import ChannelError, ConfigError, InputWarning

log = logging.getLogger("somnotorch")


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
    found: set[str] = set()
    for recording in map(read_recording, recordings):
        present = montage.present(recording)
        found.update(present, montage.stand_ins(recording, present))
    channels = [name for name in montage.names if name in found] or montage.names
    subsets: list[list[str]] = []
    for subset in method.subsets:
        kept = [name for name in subset if name in channels]
        if kept and kept not in subsets:
            subsets.append(kept)
    return replace(method, channels=channels, subsets=subsets)
