"""A scored night, or a share of its windows, ready for a model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from somnotorch.data.cache import Cache
from somnotorch.data.inputs import Inputs
from somnotorch.data.pipeline import Pipeline
from somnotorch.datasets.record import Record
from somnotorch.errors import DataError
from somnotorch.evaluation.curve import Frames
from somnotorch.evaluation.outcome import Estimate, Outcome
from somnotorch.recording.scoring import Scoring
from somnotorch.recording.signals import Recording
from somnotorch.recording.track import Track

#: Maps a batch of inputs to each output's probabilities ``(B, frames, classes)``.
Scorer = Callable[[Tensor], Mapping[str, Tensor]]


@dataclass(frozen=True, eq=False)
class Night:
    """Holds no samples: only where to read them, and the labels as runs."""

    name: str
    subject: str
    duration: float
    gaps: list[tuple[float, float]]
    inputs: Inputs
    mapping: dict[str, str]
    truth: dict[str, Track]
    split: str | None = None

    @classmethod
    def of(
        cls,
        pipeline: Pipeline,
        recording: Recording,
        scoring: Scoring | None,
        device: torch.device,
        cache: Cache | None = None,
        record: Record | None = None,
    ) -> "Night":
        duration, gaps = recording.duration, recording.gaps
        truth = {}
        for target in pipeline.targets if scoring else ():
            assert scoring is not None
            if (track := target.derive(scoring, duration).only(0, duration, gaps)).is_scored:
                truth[target.output] = track
        inputs, mapping = pipeline.open(recording, device, cache)
        name, subject = (record.name, record.subject) if record else (recording.name,) * 2
        return cls(
            name, subject, duration, gaps, inputs, mapping, truth, record.split if record else None
        )


@dataclass(frozen=True, eq=False)
class Portion:
    """Some windows of a night, or with no `chosen` all of them."""

    night: Night
    chosen: np.ndarray | None = None

    @property
    def indices(self) -> np.ndarray:
        return np.arange(len(self.night.inputs.grid)) if self.chosen is None else self.chosen

    def labels(self, pipeline: Pipeline) -> dict[str, np.ndarray]:
        """Each output's labels ``(N, frames)``, unscored throughout if the night has none."""
        night = self.night
        return {
            target.output: pipeline.windows.labels(
                night.truth.get(target.output) or Track.paint([]),
                night.inputs.grid,
                self.indices,
                len(target.classes),
            )
            for target in pipeline.targets
        }

    def labelled(self, pipeline: Pipeline) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The windows that have any label, and their labels."""
        labels = self.labels(pipeline)
        keep = np.any([(values >= 0).any(axis=1) for values in labels.values()], axis=0)
        return self.indices[keep], {output: values[keep] for output, values in labels.items()}

    @torch.no_grad()
    def estimates(
        self, pipeline: Pipeline, scorer: Scorer, device: torch.device
    ) -> dict[str, Estimate]:
        """Run a model over the windows."""
        night, pieces = self.night, dict[str, list[Frames]]()
        for indices, batch in pipeline.batches(night.inputs, device, self.indices):
            for output, tensor in scorer(batch).items():
                values = tensor.float().cpu().numpy()
                if not np.isfinite(values).all():
                    cause = "the model's output is not finite. Train with a lower learning rate."
                    raise DataError(night.name, cause)
                frames = pipeline.windows.frames(night.inputs.grid, indices, values, night.gaps)
                pieces.setdefault(output, []).append(frames)
        targets = {target.output: target for target in pipeline.targets}
        return {
            name: Estimate(
                targets[name.split()[0]], _joined(frames), night.duration, pipeline.smoothing
            )
            for name, frames in pieces.items()
        }

    def outcomes(self, pipeline: Pipeline, scorer: Scorer, device: torch.device) -> list[Outcome]:
        """Run a model over the windows, and set its outputs against the labels."""
        night, labels = self.night, None if pipeline.is_dense else self.labels(pipeline)
        return [
            Outcome(
                night.subject,
                estimate,
                night.truth[output],
                None if labels is None else labels[output][:, 0],
                self.chosen is None,
            )
            for output, estimate in self.estimates(pipeline, scorer, device).items()
            if output in night.truth
        ]


def _joined(pieces: list[Frames]) -> Frames:
    columns = zip(*((piece.starts, piece.ends, piece.values) for piece in pieces), strict=True)
    return Frames(*map(np.concatenate, columns))
