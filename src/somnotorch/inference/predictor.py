"""Scoring recordings with a checkpoint."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from somnotorch.config.building import build_model, build_task
from somnotorch.data.channel_rules import doubts_of, has_all_channels
from somnotorch.data.montage import MontageSettings
from somnotorch.data.pipeline import NightSignals
from somnotorch.data.prepared import Night, NightWindows
from somnotorch.data.task import Task
from somnotorch.evaluation.calibration import Calibration
from somnotorch.evaluation.dips import Dips
from somnotorch.evaluation.estimate import Estimate
from somnotorch.formats.read import read_recording
from somnotorch.inference.attribution import seconds_near_events
from somnotorch.inference.base import BasePredictor, Findings
from somnotorch.inference.checkpoint import Checkpoint
from somnotorch.inference.embedding import embedding_table
from somnotorch.inference.output import Output
from somnotorch.inference.shipped.opening import models_that_suit
from somnotorch.models import stitching
from somnotorch.models.base import Explanation, Model
from somnotorch.models.ensemble import Ensemble
from somnotorch.models.stitching import Answers
from somnotorch.recording.channel import Channel
from somnotorch.recording.signals import Recording
from somnotorch.recording.targets import Target
from somnotorch.runtime import released
from somnotorch.runtime.devices import float64_device
from somnotorch.runtime.errors import InputWarning, LackingChannelError, require

__getattr__ = released.getattr_of(__name__)


class Predictor(BasePredictor):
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
        self.settings = settings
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
    def targets(self) -> Sequence[Target]:
        return self.task.targets

    @property
    def calibrations(self) -> dict[str, Calibration]:
        """The calibrations, by the names that the checkpoint's file has for them."""
        return {str(group): own for group, own in self.checkpoint.calibrations.items()}

    def findings(self, recording: Recording, *, explain: bool) -> Findings:
        return score_night(self, read_night(self, recording), explain=explain)

    def embed(self, recording: Any, *, member: int = 0) -> Any:
        """The network's last hidden layer over a night, as a pandas ``DataFrame``.

        It has the ``onset`` in seconds of each window, or of each of the network's steps, and then
        a column for each unit. Where there is no signal they are NaN. The members of an ensemble
        have unrelated units, so only one `member` is asked.
        """
        count = len(self.models)
        require(member in range(count), "member", f"must be 0 to {count - 1}.")
        recording = read_recording(recording)
        night = Night.of(recording, self.pipeline.open(recording, float64_device(self.device)))
        return embedding_table(self.models[member], self.pipeline, night)

    def signals(self, recording: Recording, kind: str | None = None) -> list[Channel]:
        """The channels that the model reads, or those of one `kind`, at the file's rates."""
        with warnings.catch_warnings(action="ignore", category=InputWarning):  # predict gives them
            return self.pipeline.montage.pick(recording, kind).present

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
            found = model.explain(inputs) if explain else Explanation(model.probabilities(inputs))
            answers.append(Answers.of(indices, found.probabilities))
            if found.without is None:
                continue
            estimates = self._estimates(night, answers[-1:]).values()
            seconds = seconds_near_events(estimates, night.inputs.grid, indices)
            for channel, probabilities in found.without(torch.from_numpy(seconds)).items():
                answers_without.setdefault(channel, []).append(Answers.of(indices, probabilities))
        without = {}
        for channel, own_answers in answers_without.items():
            is_oximeter = channel in self.pipeline.montage.of_kind("spo2")
            lesser = replace(night, dips=None) if is_oximeter else night
            without[channel] = self._estimates(lesser, own_answers)
        caveats = doubts_of(self.pipeline, night, f"the model {self.origin['experiment']}")
        if self.checkpoint.caveat:
            caveats.append(self.checkpoint.caveat)
        outputs = []
        for name, estimate in self._estimates(night, answers).items():
            own = {channel: found[name] for channel, found in without.items() if name in found}
            output = Output(
                estimate,
                self.origin,
                night.mapping,
                night.gaps,
                without=own,
                caveats=caveats,
                had_all_channels=has_all_channels(self.pipeline, night),
            )
            outputs.append(output)
        return outputs

    def _estimates(self, night: Night, answers: list[Answers]) -> dict[str, Estimate]:
        estimates = stitching.estimates(self.task, night, answers).items()
        return {name: own.calibrated(self.checkpoint.calibrations) for name, own in estimates}


class ReadNight(NamedTuple):
    """All that a predictor makes of a recording without its device.

    `saturation` is SpO2 at 1 Hz, and `dips` are its desaturations, if the model uses them.
    """

    signals: NightSignals
    saturation: np.ndarray | None
    dips: Dips | None


def read_night(predictor: Predictor, recording: Recording, *, decode: bool = False) -> ReadNight:
    """The CPU's half of `Predictor.findings`. To `decode` is to read all samples into memory."""
    try:
        signals = predictor.pipeline.pick(recording)
    except LackingChannelError as error:
        others = ", ".join(models_that_suit(recording)) or "none"
        hint = f"Of the named models, these would work on this file: {others}."
        raise LackingChannelError(error.source, error.lack, f"{error.remedy} {hint}") from None
    signals = predictor.pipeline.scan(signals.decoded() if decode else signals)
    saturation = predictor.task.saturation(recording)
    return ReadNight(signals, saturation, predictor.task.dips(saturation))


def score_night(predictor: Predictor, read: ReadNight, *, explain: bool) -> Findings:
    """The device's half of `Predictor.findings`: the night steps, the features and the models."""
    opened = predictor.pipeline.prepare(read.signals, float64_device(predictor.device))
    night = replace(Night.of(read.signals.recording, opened), dips=read.dips)
    return Findings(predictor.run(night, explain=explain), read.saturation)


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
