"""What a model is asked to do: predict some outputs from a pipeline's windows."""

from collections.abc import Container, Sequence
from dataclasses import dataclass, replace

from somnotorch.data.interface import Interface
from somnotorch.data.pipeline import Pipeline
from somnotorch.recording.targets import Target
from somnotorch.runtime.errors import require


@dataclass(frozen=True, eq=False)
class Task:
    """`smoothing` is the seconds of a moving average over the stitched probabilities."""

    pipeline: Pipeline
    targets: Sequence[Target]
    smoothing: float = 0.0

    def __post_init__(self) -> None:
        distinct = self.targets and len(set(self.outputs)) == len(self.targets)
        require(distinct, "outputs", "must list what to predict, each once.")
        fits = self.pipeline.has_chunks or len(self.targets) == 1
        require(fits, "outputs", "must be one for Windows.")

    @property
    def outputs(self) -> list[str]:
        return [target.output for target in self.targets]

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
