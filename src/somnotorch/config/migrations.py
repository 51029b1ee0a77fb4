"""All that is known of earlier releases' checkpoints and run folders.

The rest of the code sees only today's forms. ``tests/stored`` has samples of the earlier ones.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from somnotorch.config.method import KEYS, Method, output_names
from somnotorch.recording.targets import CHALLENGE_RATE

#: The name under which every release's ``last.ckpt`` holds the state of the `Checkpointer`.
CHECKPOINTER_STATE_KEY = "Keeper"

_ADDED_IN_FORMAT_2: dict[str, Any] = {"rates": {}, "subsets": []}
_ADDED_IN_FORMAT_3: dict[str, Any] = {"events": {}, "desaturations": False}
_ADDED_IN_FORMAT_4: dict[str, Any] = {"stage_classes": None, "dropped": [], "swapped": {}}
#: A run's config has no version. One without this key is from before the experiments' defaults
#: changed to ``front_end: bands``, a choice of montages, and no validation in random windows.
_SIGN_OF_TODAY = "montages"
#: One without this key is from before these defaults changed. Each has its earlier values, and
#: today's.
_SIGN_OF_FORMAT_3 = "desaturations"
_DEFAULTS_OF_FORMAT_3: dict[str, tuple[tuple, Any]] = {
    "model.head.sigma": ((1,), "scale"),
    "ensemble": ((1, 3), None),
    "features.decimated": ((True,), False),
}
#: A run's config without this key is from before the AASM's rules for events were the defaults.
_SIGN_OF_FORMAT_4 = "config_version"
_EARLIER_EVENT_RULES = {"arousal": {"separation": 0.0}, "apnea": {"shortest": 3.0}}
_UNNAMED_FEATURE_SETTINGS: dict[str, dict[str, Any]] = {
    "DistanceImage": {"normalise": "image"},
    "SelfSimilarity": {"decimated": True},
}


def upgrade_description(description: Mapping[str, Any]) -> dict[str, Any]:
    """A checkpoint's description in today's format."""
    config = description.get("config")
    if not isinstance(config, Mapping):
        return dict(description)
    # Each format also added settings of some components, whose defaults are the earlier behaviour.
    config = {**_ADDED_IN_FORMAT_2, **_ADDED_IN_FORMAT_3, **_ADDED_IN_FORMAT_4, **config}
    if description["format"] < 4:
        config = _with_earlier_event_rules(config)
    return {"feature_state": {}, "code": {}, **description, "format": 4, "config": config}


def _with_earlier_event_rules(config: Mapping[str, Any]) -> dict[str, Any]:
    """A method's config that names the rules which were the defaults up to format 3."""
    events = dict(config.get("events") or {})
    # The outputs of a run that fine-tunes are its parent's, and need not be those of its config.
    outputs = config.get("new_outputs") if config.get("init") else config.get("outputs")
    for output in output_names(outputs or ()):
        if output in _EARLIER_EVENT_RULES:
            events[output] = {**_EARLIER_EVENT_RULES[output], **events.get(output, {})}
    return {**config, "events": events}


def with_event_rules_of(config: Mapping[str, Any], stored: Mapping[str, Any]) -> Mapping[str, Any]:
    """`config`, with the earlier rules for events if the `stored` run was started with those."""
    if _SIGN_OF_FORMAT_4 in stored:
        return config
    return _with_earlier_event_rules({k: v for k, v in config.items() if k != _SIGN_OF_FORMAT_4})


def keeps_parents_channels(config: Mapping[str, Any]) -> bool:
    """Whether a run is resumed that was started when fine-tuning could not change the channels."""
    return _SIGN_OF_FORMAT_4 not in config


def upgrade_counts(arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """One subject's arrays of ``counts.npz``, with the ``index`` that format 1 lacks."""
    if "events" not in arrays or "index" in arrays:
        return dict(arrays)
    _, detected, scored = arrays["events"]
    hours = arrays["histogram"].sum() / CHALLENGE_RATE / 3600
    return {**arrays, "index": np.array([detected, scored, hours])}


def upgrade_run_config(stored: Mapping[str, Any]) -> dict[str, Any]:
    """A run's ``config.yaml``, with the settings that it ran by before they had a name."""
    stored = {
        **stored,
        "augment": stored.get("augment", []),
        "stage_classes": stored.get("stage_classes"),
    }
    target = str(_setting(stored, "features._target_")).rpartition(".")[2]
    if unnamed := _UNNAMED_FEATURE_SETTINGS.get(target):
        return {**stored, "features": {**unnamed, **stored["features"]}}
    return dict(stored)


def as_started(config: Mapping[str, Any], stored: Mapping[str, Any]) -> Mapping[str, Any]:
    """The config to resume with. An earlier release's run keeps its own method and split."""
    return with_event_rules_of(_with_earlier_defaults(config, stored), stored)


def _with_earlier_defaults(
    config: Mapping[str, Any], stored: Mapping[str, Any]
) -> Mapping[str, Any]:
    if _SIGN_OF_FORMAT_3 not in stored:
        changed = {key.partition(".")[0] for key in _changed_in_format_3(config, stored)}
        config = {key: value for key, value in config.items() if key != _SIGN_OF_FORMAT_3}
        config |= {key: stored[key] for key in changed if key in stored}
    if _SIGN_OF_TODAY in stored:
        return config
    newer = (*_ADDED_IN_FORMAT_2, _SIGN_OF_TODAY)
    kept = {key: value for key, value in config.items() if key not in newer}
    return kept | {key: stored[key] for key in (*KEYS, "split") if key in stored}


def changed_defaults(config: Mapping[str, Any], stored: Mapping[str, Any]) -> set[str]:
    """The keys in which `config` has today's default, where a `stored` run had an earlier one.

    A difference in these is not the user's change, and so does not keep the run from resuming.
    """
    keys = set() if _SIGN_OF_FORMAT_3 in stored else _changed_in_format_3(config, stored)
    if _SIGN_OF_TODAY in stored:
        return keys
    if Method.from_config(config).network.get("front_end") == "bands":
        keys.add("model.network.front_end")
    if [config["channels"]] == config.get("montages", [])[:1]:
        keys.add("channels")
    if config["split"]["name"] == "random_windows" and config["split"]["val"] == 0:
        keys.add("split.val")
    return keys


def _changed_in_format_3(config: Mapping[str, Any], stored: Mapping[str, Any]) -> set[str]:
    return {
        key
        for key, (earlier, today) in _DEFAULTS_OF_FORMAT_3.items()
        if _setting(config, key) == today and _setting(stored, key) in (*earlier, None)
    }


def _setting(config: Any, key: str) -> Any:
    for name in key.split("."):
        config = config.get(name) if isinstance(config, Mapping) else None
    return config


def with_layers_of(method: Method, parent: Method) -> Method:
    """`method`, with the layers that the weights of a `parent` night network need.

    Earlier networks had another front end and no coarse blocks than today's defaults give.
    """
    keys = {"own_groups_from"} & {*parent.network}  # of the channels that it has gained
    if "front_end" in parent.network and "front_end" in method.network:
        keys |= {"front_end", "coarse_from"} & {*parent.network, *method.network}
    if not keys:
        return method
    network = {**method.network, **{key: parent.network.get(key) for key in sorted(keys)}}
    return replace(method, model={**method.model, "network": network})


def is_renewed(experiment: str) -> bool:
    """Whether a named model's file has changed since output folders were known only by that."""
    return experiment.startswith(("apnea", "YASA"))
