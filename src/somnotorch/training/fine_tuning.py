"""What a run takes over from the checkpoint that ``init=`` names, and says of it."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from torch import nn

from somnotorch.config import migrations
from somnotorch.config.method import INPUT_KEYS, Method, output_names
from somnotorch.config.schema import RunConfig
from somnotorch.errors import CheckpointError, ConfigError, require
from somnotorch.inference.checkpoint import Checkpoint, Weights
from somnotorch.inference.pretrained import card, is_name
from somnotorch.models.base import Model
from somnotorch.models.classifiers import heads_of


def inherited_method(config: RunConfig, pretrained: Method) -> Method:
    """A fine-tuned model keeps all that its parent's weights are tied to.

    One that is only recalibrated is its parent, but for the arousal target and rules for events.
    """
    method = Method.from_config(config.values)
    if not config.has_epochs:
        # A threshold in the parent's rules would hide the one that is about to be fitted.
        rules = {output: {**rule, "threshold": None} for output, rule in pretrained.events.items()}
        return replace(pretrained, target=method.target, events=rules).with_events(method.events)
    method = replace(method, **{key: getattr(pretrained, key) for key in INPUT_KEYS})
    if outputs := config.new_outputs:
        gone = set(output_names(config.values["outputs"])) - set(output_names(outputs))
        events = {output: rule for output, rule in method.events.items() if output not in gone}
        method = replace(method, outputs=outputs, events=events)
    return migrations.with_layers_of(method, pretrained)


def check_settings(config: RunConfig) -> None:
    """Refuse settings for fine-tuning that cannot take effect."""
    require(config.init != "yasa", "init", "cannot be yasa, whose trees are not ours to fit.")
    require(config.new_outputs != [], "new_outputs", "must name an output: new_outputs=[stage].")
    for key, value in {"new_outputs": config.new_outputs, "freeze": config.freeze}.items():
        if not value:
            continue
        require(config.init, key, "needs init=, the checkpoint whose trunk is kept.")
        require(config.has_epochs, key, "needs trainer.max_epochs above 0.")


def load_pretrained(model: Model, weights: Weights, config: RunConfig) -> None:
    """Load the parent's `weights`. With ``new_outputs``, the head keeps its initial ones."""
    source = config.init
    if not model.learns_by_gradient and config.has_epochs:
        cause = "holds no network, so it cannot be fine-tuned."
        raise CheckpointError(source, f"{cause} To recalibrate it, add trainer.max_epochs=0.")
    if config.new_outputs:
        heads = tuple(f"network.{name}." for name in {"head", "heads", *heads_of(_network(model))})
        trunk = {name: value for name, value in weights.items() if not name.startswith(heads)}
        weights = trunk | {
            n: value for n, value in model.state_dict().items() if n.startswith(heads)
        }
    try:
        model.load_state_dict(weights)
    except RuntimeError as error:
        cause = "holds another network. Use the settings that it was trained with."
        raise CheckpointError(source, cause) from error


class FreezeTrunk(pl.Callback):
    """Trains only the head. The trunk's norms keep their statistics, and it has no dropout."""

    def setup(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: str) -> None:
        pl_module.requires_grad_(False)
        for head in heads_of(_network(pl_module)).values():
            head.requires_grad_(True)

    def on_train_batch_start(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, batch: Any, batch_idx: int
    ) -> None:
        for head in heads_of(_network(pl_module).eval()).values():
            head.train()


def _network(model: nn.Module) -> nn.Module:
    network = getattr(model, "network", None)
    if not isinstance(network, nn.Module):
        raise ConfigError("model", "has no `network`, so it has no trunk and no head.")
    return network


def lineage(init: str, pretrained: Checkpoint) -> dict[str, str]:
    """The parent's name, and the credit of all the data that its weights have learnt from."""
    origin = pretrained.origin
    if is_name(init):
        credit = card(init)["Training data"]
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
