"""What a model is asked to do: predict some outputs from a pipeline's windows."""

import warnings
from collections.abc import Container, Sequence
from dataclasses import dataclass, replace

import numpy as np

from somnotorch.data.interface import Interface
from somnotorch.data.pipeline import Pipeline
from somnotorch.evaluation.dips import Dips, find_dips
from somnotorch.recording.signals import Recording
from somnotorch.recording.targets import Target
from somnotorch.runtime.errors import InputWarning, require
from somnotorch.steps.oximetry import clean_saturation


@dataclass(frozen=True, eq=False)
class Task:
    """`smoothing` is the seconds of a moving average over the stitched probabilities.

    With `desaturations`, the apneas of a night that has SpO2 are made of its dips. A task without
    `targets` takes nights that have no scoring.
    """

    pipeline: Pipeline
    targets: Sequence[Target]
    smoothing: float = 0.0
    desaturations: bool = False

    def __post_init__(self) -> None:
        if not self.targets:
            return
        distinct = len(set(self.outputs)) == len(self.targets)
        require(distinct, "outputs", "must list what to predict, each once.")
        fits = self.pipeline.has_chunks or len(self.targets) == 1
        require(fits, "outputs", "must be one for Windows.")
        purity, classes = getattr(self.pipeline.windows, "purity", None), self.targets[0].classes
        cause = f"must have one share, or one for each of {', '.join(classes)}."
        require(purity is None or len(purity) in (1, len(classes)), "windows.purity", cause)

    @property
    def outputs(self) -> list[str]:
        return [target.output for target in self.targets]

    @property
    def respiratory(self) -> Target | None:
        """The target of apneas and hypopneas."""
        return next((target for target in self.targets if target.is_respiratory), None)

    def saturation(self, recording: Recording) -> np.ndarray | None:
        """SpO2 at 1 Hz, if the model reads it and detects the events that go with it."""
        montage = self.pipeline.montage
        if self.respiratory is None or not montage.of_kind("spo2"):
            return None
        with warnings.catch_warnings(action="ignore", category=InputWarning):  # opening gave them
            oximeters = montage.pick(recording, "spo2").present
        return clean_saturation(oximeters[0]).read() if oximeters else None

    def dips(self, saturation: np.ndarray | None) -> Dips | None:
        """Those of a night's `saturation`, if the task makes its apneas of them."""
        return find_dips(saturation) if self.desaturations and saturation is not None else None

    def with_outputs(self, outputs: Container[str]) -> "Task":
        """A copy with only these outputs."""
        return replace(self, targets=[t for t in self.targets if t.output in outputs])

    def interface(self, shape: Sequence[int]) -> Interface:
        """What a model for this task is built with, if one input has this `shape`."""
        pipeline = self.pipeline
        return Interface(
            shape=tuple(shape),
            outputs={target.output: len(target.classes) for target in self.targets},
            layout=pipeline.layout,
            names=None if pipeline.features is None else pipeline.features.names,
            windows=pipeline.windows,
            rates=dict(pipeline.montage.rates),
            has_features=pipeline.features is not None,
            measures=pipeline.measures,
        )
