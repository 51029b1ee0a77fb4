"""Scoring recordings with a checkpoint."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from somnotorch.config.building import build_model, build_task
from somnotorch.data.montage import MontageSettings
from somnotorch.data.prepared import Night, NightWindows
from somnotorch.data.task import Task
from somnotorch.evaluation.calibration import Calibration
from somnotorch.evaluation.estimate import Estimate
from somnotorch.formats.read import read_recording
from somnotorch.inference import shipped
from somnotorch.inference.checkpoint import Checkpoint, blaming
from somnotorch.inference.output import Output
from somnotorch.inference.prediction import Prediction
from somnotorch.inference.shipped import yasa_model
from somnotorch.models import stitching
from somnotorch.models.base import Explanation, Model
from somnotorch.models.ensemble import Ensemble
from somnotorch.models.stitching import Answers
from somnotorch.recording.channel import Channel
from somnotorch.recording.naming import load_spellings
from somnotorch.recording.signals import Recording
from somnotorch.runtime.devices import float64_device, pick_device
from somnotorch.runtime.errors import ConfigError, InputWarning, warn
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
        A file, or one of the names ``apnea``, ``drowsiness`` and ``yasa``. If a file with that name
        exists, it is loaded instead of the built-in model.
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
        checkpoint = yasa_model.checkpoint()
    else:
        checkpoint = Checkpoint.load(shipped.find(path), trust=trust)
    try:
        settings = MontageSettings(**(montage or {}))
    except TypeError as error:
        raise ConfigError("montage", "takes map, units and spellings.") from error
    with blaming(path):
        if channels is not None:
            settings = _with_channels(settings, channels, checkpoint)
        return Predictor(checkpoint, settings, pick_device(device))


def _with_channels(
    settings: MontageSettings, channels: Sequence[str], checkpoint: Checkpoint
) -> MontageSettings:
    """Let a user's `channels` stand for the model's own."""
    own = checkpoint.method.channels
    if checkpoint.method.optional_channels:
        places = _places_for(channels, own, checkpoint.kinds, settings)
        return replace(settings, map=places | dict(settings.map), only=list(places))
    is_reordered = set(channels) == set(own) and list(channels) != own
    if len(channels) != len(own) or is_reordered:
        raise ConfigError("channels", f"must stand for the model's, in order: {', '.join(own)}.")
    return replace(settings, map=dict(zip(own, channels, strict=True)) | dict(settings.map))


def _places_for(
    channels: Sequence[str], own: list[str], kinds: Sequence[str], settings: MontageSettings
) -> dict[str, str]:
    """Give each of `channels` the place of one of the model's `own`, of the same kind."""
    spellings = load_spellings(settings.spellings)
    places = {name: name for name in channels if name in own}
    ecg_gives_heart_rate = HEART_RATE in own and "ecg" not in kinds
    for name in [name for name in channels if name not in own]:
        kind = spellings.kind(name)
        if kind == "ecg" and ecg_gives_heart_rate:
            kind = "pulse"
        free = [n for n, k in zip(own, kinds, strict=True) if k == kind and n not in places]
        if not free:
            cause = f"{name} has no place among the model's: {', '.join(own)}."
            raise ConfigError("channels", cause)
        same_meaning = [place for place in free if spellings.find(place, [name])]
        places[(same_meaning or free)[0]] = name
    return places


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
        self, checkpoint: Checkpoint, settings: MontageSettings, device: torch.device
    ) -> None:
        self.checkpoint = checkpoint
        self.device = device
        self.origin = {**checkpoint.origin, "members": len(checkpoint.members)}
        settings = replace(settings, kinds=checkpoint.kinds)
        task = build_task(checkpoint.method, settings, checkpoint.feature_state)
        self.models = [
            model.to(device if model.learns_by_gradient else float64_device(device))
            for model in trained_models(checkpoint, task)
        ]
        self.task = _with_needed_features(task, self.models)
        self.pipeline = self.task.pipeline

    @property
    def channels(self) -> list[str]:
        """The channels that the model reads."""
        return self.pipeline.montage.used

    @property
    def outputs(self) -> list[str]:
        """Some of arousal, apnea, stage and drowsiness, and any of a user's own."""
        return self.task.outputs

    @property
    def calibrations(self) -> dict[str, Calibration]:
        """The calibrations, by the names that the checkpoint's file has for them."""
        return {str(group): own for group, own in self.checkpoint.calibrations.items()}

    def predict(self, recording: Any, *, explain: bool = False) -> Prediction:
        """Score a `Recording`, a file or an MNE ``Raw``.

        With `explain`, a model whose channels are optional also says how much each channel has
        added to each event.
        """
        recording = read_recording(recording)
        night = Night.of(recording, self.pipeline.open(recording, float64_device(self.device)))
        outputs = self.run(night, explain=explain)
        prediction = Prediction(night.name, outputs, self._saturation(recording))
        for doubt in prediction.doubts:
            warn(recording.source, doubt)
        return prediction

    def signals(self, recording: Recording, kind: str | None = None) -> list[Channel]:
        """The channels that the model reads, or those of one `kind`, at the file's rates."""
        with warnings.catch_warnings(action="ignore", category=InputWarning):  # predict gives them
            return self.pipeline.montage.pick(recording, kind).present

    def _saturation(self, recording: Recording) -> np.ndarray | None:
        """SpO2 at 1 Hz, if the model reads it and detects the events that go with it."""
        has_respiratory = any(target.is_respiratory for target in self.task.targets)
        if not has_respiratory or "spo2" not in self.pipeline.montage.kinds:
            return None
        oximeters = self.signals(recording, "spo2")
        return clean_saturation(oximeters[0]).read() if oximeters else None

    @torch.no_grad()
    def run(self, night: Night, *, explain: bool = False) -> list[Output]:
        """Run the models over a night that the pipeline has opened."""
        model = Ensemble(self.models)
        night = NightWindows(night).in_long_chunks(self.pipeline, model.chunking).night
        device = float64_device(self.device)
        answers: list[Answers] = []
        answers_without: dict[str, list[Answers]] = {}
        for indices, inputs in self.pipeline.batches(
            night.inputs, device, None, model.chunking.align
        ):
            found = (
                model.explain(inputs) if explain else Explanation(model.probabilities(inputs), {})
            )
            answers.append(Answers.of(indices, found.probabilities))
            for channel, probabilities in found.without.items():
                answers_without.setdefault(channel, []).append(Answers.of(indices, probabilities))
        without = {name: self._estimates(night, own) for name, own in answers_without.items()}
        outputs = []
        for name, estimate in self._estimates(night, answers).items():
            own = {channel: found[name] for channel, found in without.items() if name in found}
            outputs.append(Output(estimate, self.origin, night.mapping, night.gaps, own))
        return outputs

    def _estimates(self, night: Night, answers: list[Answers]) -> dict[str, Estimate]:
        estimates = stitching.estimates(self.task, night, answers).items()
        return {name: own.calibrated(self.checkpoint.calibrations) for name, own in estimates}


def trained_models(checkpoint: Checkpoint, task: Task) -> list[Model]:
    """Each member of a checkpoint, on the CPU and in evaluation mode."""
    interface = task.interface(checkpoint.shape)
    models = []
    with torch.random.fork_rng([]):  # initial weights must not use up the caller's seed
        for weights in checkpoint.members:
            model = build_model(checkpoint.method, interface)
            model.load_state_dict(weights)
            models.append(model.eval())
    return models


def _with_needed_features(task: Task, models: Sequence[Model]) -> Task:
    """If all models have selected their features, the others need not be computed."""
    needed: set[int] = set()
    for model in models:
        columns = model.columns()
        if columns is None:
            return task
        needed.update(columns)
    return replace(task, pipeline=task.pipeline.with_columns(sorted(needed)))
