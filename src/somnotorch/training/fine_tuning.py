"""What a run takes over from the file that ``init=`` names, and says of it."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import pytorch_lightning as pl
from torch import nn

from somnotorch.config import migrations
from somnotorch.config.compose import warn_of_keys
from somnotorch.config.method import INPUT_KEYS, Method, output_names
from somnotorch.config.schema import RunConfig
from somnotorch.errors import CheckpointError, ConfigError, require
from somnotorch.inference.checkpoint import Checkpoint, Weights
from somnotorch.inference.pretrained import card, find, is_name
from somnotorch.inference.pretrained.checkpoints import open_checkpoint
from somnotorch.models.base import Model
from somnotorch.models.classifiers import heads_of
from somnotorch.recording.stages import STAGES
from somnotorch.training import montage_change, outside_weights


class Start(NamedTuple):
    """What ``init=`` names: a `parent` of ours, or weights from `outside`, or neither.

    The `parent` is on the run's channels. It still lacks the weights of those that it has `gained`.
    """

    parent: Checkpoint | None = None
    outside: Weights | None = None
    gained: Sequence[str] = ()


def open_start(config: RunConfig) -> Start:
    """Read ``init=``, and refuse the settings for fine-tuning that cannot take effect."""
    _check_settings(config)
    if not config.init:
        return Start()
    if not is_name(config.init) and (weights := outside_weights.read(find(config.init))):
        cause = "is for a checkpoint of somnotorch's. With other weights, set outputs= itself."
        require(not config.new_outputs, "new_outputs", cause)
        return Start(outside=weights)
    parent = open_checkpoint(config.init, trust=config.trust)
    _warn_of_inherited(config)
    if (channels := montage_change.asked_channels(config, parent)) is None:
        return Start(parent)
    changed = montage_change.with_channels(parent, channels, config)
    return Start(changed, gained=changed.method.channels[len(parent.kinds) :])


def _warn_of_inherited(config: RunConfig) -> None:
    kept = "|".join(key for key in INPUT_KEYS if key not in ("channels", "stage_classes"))
    kept += r"|model\.network\.(front_end|coarse_from)"
    rules = [(rf"({kept})\b.*", "init= keeps the checkpoint's own")]
    if not config.has_epochs:
        recipe = r"model\..*|windows\..*|smoothing|desaturations"
        rules.append((recipe, "trainer.max_epochs=0 only recalibrates the checkpoint"))
    warn_of_keys(config.values.get("overrides", {}), rules)


def inherited_method(config: RunConfig, pretrained: Method) -> Method:
    """A fine-tuned model keeps all that its parent's weights are tied to.

    One that is only recalibrated is its parent, but for the arousal target and rules for events.
    """
    method = Method.from_config(config.values)
    classes = method.stage_classes
    if has_other_stage_classes(config, pretrained):
        remedy = "To group its answers, use evaluate with stage_classes."
        require(config.has_epochs, "stage_classes", f"needs a new head, and so epochs. {remedy}")
    if not config.has_epochs:
        # A threshold in the parent's rules would hide the one that is about to be fitted.
        rules = {output: {**rule, "threshold": None} for output, rule in pretrained.events.items()}
        return replace(pretrained, target=method.target, events=rules).with_events(method.events)
    method = replace(method, **{key: getattr(pretrained, key) for key in INPUT_KEYS})
    if outputs := config.new_outputs:
        gone = set(output_names(config.values["outputs"])) - set(output_names(outputs))
        events = {output: rule for output, rule in method.events.items() if output not in gone}
        method = replace(method, outputs=outputs, events=events, stage_classes=None)
    method = replace(method, stage_classes=classes or method.stage_classes)
    return migrations.with_layers_of(method, pretrained)


def has_other_stage_classes(config: RunConfig, pretrained: Method) -> bool:
    classes = config.values.get("stage_classes")
    return classes is not None and classes != (pretrained.stage_classes or len(STAGES))


def _check_settings(config: RunConfig) -> None:
    require(config.init != "yasa", "init", "cannot be yasa, whose trees are not ours to fit.")
    require(config.new_outputs != [], "new_outputs", "must name an output: new_outputs=[stage].")
    for key, value in {"new_outputs": config.new_outputs, "freeze": config.freeze}.items():
        if not value:
            continue
        require(config.init, key, "needs init=, the checkpoint whose trunk is kept.")
        require(config.has_epochs, key, "needs trainer.max_epochs above 0.")


def load_pretrained(model: Model, parent: Checkpoint, member: int, config: RunConfig) -> None:
    """Load a member's weights. A head for other outputs or classes keeps its initial ones."""
    weights = parent.members[member % len(parent.members)]
    source = config.init
    if not model.learns_by_gradient and config.has_epochs:
        cause = "holds no network, so it cannot be fine-tuned."
        raise CheckpointError(source, f"{cause} To recalibrate it, add trainer.max_epochs=0.")
    if config.new_outputs or has_other_stage_classes(config, parent.method):
        heads = tuple(f"network.{name}." for name in {"head", "heads", *heads_of(_network(model))})
        trunk = {name: value for name, value in weights.items() if not name.startswith(heads)}
        head = {name: value for name, value in model.state_dict().items() if name.startswith(heads)}
        if not config.new_outputs:  # the heads of the other outputs stay
            head |= {n: w for n, w in weights.items() if n in head and head[n].shape == w.shape}
        weights = trunk | head
    try:
        model.load_state_dict(weights)
    except RuntimeError as error:
        cause = "holds another network. Use the settings that it was trained with."
        raise CheckpointError(source, cause) from error


def load_outside(model: Model, weights: Weights, config: RunConfig) -> outside_weights.Match:
    """Load those of the `weights` that match. The rest of the model keeps its initial ones."""
    cause = "holds a network's weights, and this experiment's model has no network."
    if not model.learns_by_gradient:
        raise CheckpointError(config.init, cause)
    state = model.state_dict()
    match = outside_weights.match(weights, state, config.init)
    untrained = [name for name, _ in model.named_parameters() if name not in match.loaded]
    if untrained and not config.has_epochs:
        cause = f"has no weights for {untrained[0]}, so trainer.max_epochs must be above 0."
        raise CheckpointError(config.init, cause)
    model.load_state_dict(state | {ours: weights[theirs] for ours, theirs in match.loaded.items()})
    return match


def freezing(model: Model, loaded: Collection[str] | None) -> pl.Callback:
    """The callback of ``freeze=true``. If all weights were `loaded`, the head is still trained."""
    if loaded is None or all(name in loaded for name, _ in model.named_parameters()):
        return FreezeTrunk()
    return FreezeLoaded(loaded)


class FreezeLoaded(pl.Callback):
    """Trains only what is not `loaded`. A module that is all loaded stays in evaluation mode."""

    def __init__(self, loaded: Collection[str]) -> None:
        self.loaded = loaded
        self._modules: list[nn.Module] = []

    def setup(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: str) -> None:
        for name, parameter in pl_module.named_parameters():
            if name in self.loaded:
                parameter.requires_grad_(False)
        for name, module in pl_module.named_modules():
            state = module.state_dict(prefix=f"{name}.")
            keys = [key for key in state if not key.endswith("num_batches_tracked")]
            if keys and all(key in self.loaded for key in keys):
                self._modules.append(module)

    def on_train_batch_start(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, batch: Any, batch_idx: int
    ) -> None:
        for module in self._modules:
            # cuDNN passes no gradient back through a recurrent layer in evaluation mode.
            module.train(isinstance(module, nn.RNNBase) and not module.dropout)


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


def lineage(init: str, pretrained: Checkpoint | None) -> dict[str, str]:
    """The parent's name, and the credit of all the data that its weights have learnt from."""
    if pretrained is None:
        return {"parent": Path(init).name, "parent_data": "unknown: the weights are from outside"}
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
