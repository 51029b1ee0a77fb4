"""Scoring recordings with a checkpoint."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from somnotorch.config.building import build_model, build_pipeline
from somnotorch.config.trust import check_own
from somnotorch.data.montage import MontageSettings
from somnotorch.data.prepared import Night, Portion
from somnotorch.devices import exact, pick_device
from somnotorch.errors import CheckpointError, ConfigError, InputWarning, warn
from somnotorch.evaluation.outcome import Estimate
from somnotorch.formats.read import read_recording
from somnotorch.inference import checkpoint, shipped
from somnotorch.inference.prediction import Prediction
from somnotorch.inference.shipped import yasa_model
from somnotorch.models.base import Model
from somnotorch.recording.channel import Channel
from somnotorch.recording.naming import load_spellings
from somnotorch.recording.signals import Recording
from somnotorch.steps.heart import HEART_RATE
from somnotorch.steps.oximetry import clean_saturation


def load(
    path: str | Path,
    *,
    device: str | torch.device = "auto",
    trust: bool = False,
    channels: Sequence[str] | None = None,
    montage: Mapping[str, Any] | None = None,
) -> "Predictor":
    """Open a checkpoint, or a model that comes with somnotorch.

    Parameters
    ----------
    path : str or path
        A file, or one of the names ``apnea``, ``drowsiness`` and ``yasa``. A file wins.
    device : str
        ``auto`` takes a CUDA GPU if there is one.
    trust : bool
        Let the checkpoint build classes from outside somnotorch, which can run any code.
    channels : list of str, optional
        Channels to use in place of the model's own, in its order. For a model whose channels are
        optional, the only ones to use.
    montage : dict, optional
        ``map`` and ``units``, each by the model's channel names, and a ``spellings`` file.
    """
    if shipped.is_name(path) and str(path) == "yasa":
        contents = yasa_model.contents()
    else:
        contents = checkpoint.read(shipped.find(path))
        if not trust:
            check_own(contents[checkpoint.KEY], path)
    try:
        choices = MontageSettings(**(montage or {}))
    except TypeError as error:
        raise ConfigError("montage", "takes map, units and spellings.") from error
    try:
        if channels is not None:
            choices = _with_channels(choices, channels, contents[checkpoint.KEY])
        return Predictor(contents, choices, pick_device(device))
    except (KeyError, TypeError, AttributeError, RuntimeError) as error:
        cause = f"does not hold a whole model ({str(error).splitlines()[0]}). Train it again."
        raise CheckpointError(path, cause) from error


def _with_channels(
    choices: MontageSettings, channels: Sequence[str], description: dict
) -> MontageSettings:
    own, kinds = description["config"]["channels"], description["kinds"]
    if not description["config"]["optional_channels"]:
        if len(channels) != len(own) or (set(channels) == set(own) and list(channels) != own):
            raise ConfigError(
                "channels", f"must stand for the model's, in order: {', '.join(own)}."
            )
        return replace(choices, map=dict(zip(own, channels, strict=True)) | dict(choices.map))
    spellings, slots = load_spellings(choices.spellings), {n: n for n in channels if n in own}
    for name in (name for name in channels if name not in own):
        kind = spellings.kind(name)
        kind = "pulse" if kind == "ecg" and "ecg" not in kinds and HEART_RATE in own else kind
        free = [n for n, k in zip(own, kinds, strict=True) if k == kind and n not in slots]
        if not free:
            raise ConfigError(
                "channels", f"{name} has no place among the model's: {', '.join(own)}."
            )
        slots[next((n for n in free if spellings.find(n, [name])), free[0])] = name
    return replace(choices, map=slots | dict(choices.map), only=list(slots))


class Predictor:
    """A checkpoint's pipeline and models, on a device. Made by `load`.

    Attributes
    ----------
    models : list of LightningModule
        One, or the members of an ensemble.
    origin : dict
        The ``experiment``, the ``data`` it was trained on, and whether that was ``simulated``.
    """

    def __init__(
        self, contents: Mapping[str, Any], choices: MontageSettings, device: torch.device
    ) -> None:
        description = contents[checkpoint.KEY]
        self.device = device
        self.calibrations = checkpoint.calibrations(contents)
        self.origin = description["origin"] | {"members": len(checkpoint.members(contents))}
        self.pipeline = build_pipeline(
            description["config"], replace(choices, kinds=description["kinds"])
        )
        self.pipeline.restore_features(description["feature_state"])
        self.models: list[Model] = []
        with torch.random.fork_rng([]):  # initial weights must not use up the caller's seed
            for weights in checkpoint.members(contents):
                model = build_model(self.pipeline, tuple(description["shape"]))
                model.load_state_dict(weights)
                self.models.append(
                    model.to(device if model.learns_by_gradient else exact(device)).eval()
                )
        columns = [model.columns() for model in self.models]
        if None not in columns:
            self.pipeline.restrict(sorted({c for used in columns for c in used or ()}))

    @property
    def channels(self) -> list[str]:
        """The channels that the model reads."""
        montage = self.pipeline.montage
        return [name for name in montage.names if name not in montage.unused]

    @property
    def outputs(self) -> list[str]:
        """Some of arousal, apnea, stage and drowsiness, and any of a user's own."""
        return self.pipeline.outputs

    def predict(self, recording: Any, *, explain: bool = False) -> Prediction:
        """Score a `Recording`, a file or an MNE ``Raw``.

        With `explain`, a model whose channels are optional also says which drove each event.
        """
        recording = read_recording(recording)
        night = Night.of(self.pipeline, recording, None, exact(self.device))
        estimates = self.estimates(night, explain=explain)
        has_oximetry = "apnea" in self.outputs and "spo2" in self.pipeline.montage.kinds
        oximeters = self.signals(recording, "spo2") if has_oximetry else []
        saturation = clean_saturation(oximeters[0]).read() if oximeters else None
        prediction = Prediction(
            night.name,
            night.duration,
            night.gaps,
            night.mapping,
            self.origin,
            estimates,
            saturation,
        )
        for note in prediction.doubts:
            warn(recording.source, note)
        return prediction

    def signals(self, recording: Recording, kind: str | None = None) -> list[Channel]:
        """The channels that the model reads, or those of one `kind`, at the file's rates."""
        with warnings.catch_warnings(action="ignore", category=InputWarning):  # predict gives them
            channels, mapping = self.pipeline.montage.pick(recording, kind)
        return [channel for channel in channels if channel.label in mapping]

    def estimates(self, night: Night, *, explain: bool = False) -> dict[str, Estimate]:
        """Each output's calibrated probabilities over a prepared night."""

        def scorer(inputs: Tensor) -> dict[str, Tensor]:
            return ensemble_mean(self.models, inputs, explain=explain)

        whole = Portion(night).joined(self.pipeline)
        found = whole.estimates(
            self.pipeline, whole.scores(self.pipeline, scorer, exact(self.device))
        )
        return {name: estimate.calibrated(self.calibrations) for name, estimate in found.items()}


def ensemble_mean(
    models: Sequence[Model], inputs: Tensor, *, explain: bool = False
) -> dict[str, Tensor]:
    inputs = models[0].shared(inputs.to(models[0].device))
    results = [m.explained(inputs) if explain else m.probabilities(inputs) for m in models]
    return {name: torch.stack([result[name] for result in results]).mean(0) for name in results[0]}
