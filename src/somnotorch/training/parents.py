"""What a run takes over from the checkpoint that ``init=`` names, and says of it."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from somnotorch.config import upgrade
from somnotorch.config.method import INPUT_KEYS, Method
from somnotorch.inference import shipped
from somnotorch.inference.checkpoint import Checkpoint


def inherited_method(config: Mapping[str, Any], parent: Method) -> Method:
    """A fine-tuned model keeps all that its parent's weights are tied to.

    One that is only recalibrated is its parent, but for the arousal target and rules for events.
    """
    method = Method.from_config(config)
    if config["trainer"]["max_epochs"] == 0:
        # A threshold in the parent's rules would hide the one that is about to be fitted.
        rules = {output: {**rule, "threshold": None} for output, rule in parent.events.items()}
        return replace(parent, target=method.target, events=rules).with_events(method.events)
    method = replace(method, **{key: getattr(parent, key) for key in INPUT_KEYS})
    return upgrade.with_layers_of(method, parent)


def lineage(init: str, parent: Checkpoint) -> dict[str, str]:
    """The parent's name, and the credit of all the data that its weights have learnt from."""
    origin = parent.origin
    if shipped.is_name(init):
        credit = shipped.card(init)["Training data"]
        credits = credit if isinstance(credit, list) else [credit]
        return {"parent": init, "parent_data": " ".join(credits)}
    file = Path(init).expanduser().resolve()
    name = f"{file.parent.name}/{file.name} ({origin['experiment']})"
    if "parent" not in origin:
        return {"parent": name, "parent_data": origin["data"]}
    earlier = f"before that from {origin['parent_data']}"
    return {
        "parent": f"{name}, from {origin['parent']}",
        "parent_data": f"{origin['data']}, and {earlier}",
    }
