"""All that is known of earlier releases' checkpoints and run folders.

The rest of the code sees only today's forms. ``tests/stored`` has samples of the earlier ones.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from somnotorch.config.method import KEYS, Method
from somnotorch.recording.targets import CHALLENGE_RATE

#: The name under which every release's ``last.ckpt`` holds the state of the `Checkpointer`.
CHECKPOINTER_STATE_KEY = "Keeper"

_ADDED_IN_FORMAT_2: dict[str, Any] = {"rates": {}, "subsets": []}
_ADDED_IN_FORMAT_3: dict[str, Any] = {"events": {}}
#: A run's config has no version. One without this key is from before the experiments' defaults
#: changed to ``front_end: bands``, a choice of montages, and no validation in random windows.
_SIGN_OF_TODAY = "montages"


def upgrade_description(description: Mapping[str, Any]) -> dict[str, Any]:
    """A checkpoint's description in today's format."""
    config = description.get("config")
    if description["format"] > 2 or not isinstance(config, Mapping):
        return dict(description)
    # Each format also added settings of some components, whose defaults are the earlier behaviour.
    config = {**_ADDED_IN_FORMAT_2, **_ADDED_IN_FORMAT_3, **config}
    return {"feature_state": {}, **description, "format": 3, "config": config}


def upgrade_counts(arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """One subject's arrays of ``counts.npz``, with the ``index`` that format 1 lacks."""
    if "events" not in arrays or "index" in arrays:
        return dict(arrays)
    _, detected, scored = arrays["events"]
    hours = arrays["histogram"].sum() / CHALLENGE_RATE / 3600
    return {**arrays, "index": np.array([detected, scored, hours])}


def upgrade_run_config(stored: Mapping[str, Any]) -> dict[str, Any]:
    """A run's ``config.yaml``, with the settings that it ran by before they had a name."""
    features = stored.get("features")
    if isinstance(features, Mapping) and str(features.get("_target_")).endswith(".DistanceImage"):
        return {**stored, "features": {"normalise": "image", **features}}
    return dict(stored)


def as_started(config: Mapping[str, Any], stored: Mapping[str, Any]) -> Mapping[str, Any]:
    """The config to resume with. An earlier release's run keeps its own method and split."""
    if "model.head.sigma" in changed_defaults(config, stored):
        config = {**config, "model": stored["model"]}
    if _SIGN_OF_TODAY in stored:
        return config
    newer = (*_ADDED_IN_FORMAT_2, _SIGN_OF_TODAY)
    kept = {key: value for key, value in config.items() if key not in newer}
    return kept | {key: stored[key] for key in (*KEYS, "split") if key in stored}


def changed_defaults(config: Mapping[str, Any], stored: Mapping[str, Any]) -> set[str]:
    """The keys in which `config` has today's default, where a `stored` run had an earlier one.

    A difference in these is not the user's change, and so does not keep the run from resuming.
    """
    keys: set[str] = set()
    if "compile" not in stored and (_sigma(stored), _sigma(config)) == (1, "scale"):
        keys.add("model.head.sigma")  # model=svm had the Sleep Index's width
    if _SIGN_OF_TODAY in stored:
        return keys
    if Method.from_config(config).network.get("front_end") == "bands":
        keys.add("model.network.front_end")
    if [config["channels"]] == config.get("montages", [])[:1]:
        keys.add("channels")
    if config["split"]["name"] == "random_windows" and config["split"]["val"] == 0:
        keys.add("split.val")
    return keys


def _sigma(config: Mapping[str, Any]) -> Any:
    return ((config.get("model") or {}).get("head") or {}).get("sigma")


def with_layers_of(method: Method, parent: Method) -> Method:
    """`method`, with the layers that the weights of a `parent` night network need.

    Earlier networks had another front end and no coarse blocks than today's defaults give.
    """
    if "front_end" not in parent.network or "front_end" not in method.network:
        return method
    keys = {"front_end", "coarse_from"} & {*parent.network, *method.network}
    network = {**method.network, **{key: parent.network.get(key) for key in keys}}
    return replace(method, model={**method.model, "network": network})
