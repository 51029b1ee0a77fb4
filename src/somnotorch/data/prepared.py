"""A scored night, or a share of its windows, ready for a model."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from somnotorch.data.cache import Cache
from somnotorch.data.coverage import Coverage
from somnotorch.data.inputs import Inputs
from somnotorch.data.pipeline import Pipeline
from somnotorch.datasets.record import Record
from somnotorch.errors import DataError
from somnotorch.evaluation.curve import Frames
from somnotorch.evaluation.outcome import Estimate, Outcome
from somnotorch.recording.coarse import Resolution
from somnotorch.recording.scoring import UNKNOWN, Scoring
from somnotorch.recording.signals import Recording
from somnotorch.recording.track import UNSCORED, Track

#: Maps a batch of inputs to each output's probabilities ``(B, frames, classes)``.
Scorer = Callable[[Tensor], Mapping[str, Tensor]]
#: The numbers of some windows, and a scorer's probabilities for them.
Scores = tuple[np.ndarray, Mapping[str, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Night:
    """Holds no samples: only where to read them, and the labels as runs.

    `presumed` are the labels of the outputs of which its list of events has none, should it have
    been scored for them. `marked` says whether it has any event, and `unused` counts those that
    are of no output.
    """

    name: str
    subject: str
    duration: float
    gaps: list[tuple[float, float]]
    inputs: Inputs
    mapping: dict[str, str]
    coverage: Coverage
    truth: dict[str, Track] = field(default_factory=dict)
    split: str | None = None
    cohort: str = ""
    resolution: Resolution | None = None
    presumed: dict[str, Track] = field(default_factory=dict)
    marked: bool = False
    unused: Counter[str] = field(default_factory=Counter)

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
        name, opened = recording.name, pipeline.open(recording, device, cache)
        night = cls(name, name, recording.duration, recording.gaps, *opened)
        if record:
            night = replace(night, name=record.name, subject=record.subject)
            night = replace(night, split=record.split, cohort=record.cohort)
        # A recording's own annotations may be mere notes.
        if scoring and scoring.source != recording.source:
            scoring.check_understood(lambda event: any(t.uses(event) for t in pipeline.targets))
        return (
            night.labelled(pipeline, scoring, record.scored if record else None)
            if scoring
            else night
        )

    def labelled(
        self, pipeline: Pipeline, scoring: Scoring, scored: Sequence[str] | None
    ) -> "Night":
        def tracks(outputs: Iterable[str]) -> dict[str, Track]:
            examined = dict.fromkeys(outputs, (0.0, self.duration)) | dict(scoring.examined)
            known = replace(scoring, examined=examined)
            found = {
                t.output: t.labels(known, self.duration).only(0, self.duration, self.gaps)
                for t in pipeline.targets
            }
            return {output: track for output, track in found.items() if track.is_scored}

        truth = tracks(scored or ())
        unused = [e for e in scoring.events if not any(t.uses(e) for t in pipeline.targets)]
        # A label that is not understood may be just the event that the list seems to lack.
        unknown = {text for text, meaning in scoring.labels if meaning == UNKNOWN}
        clear = not any(event.duration and event.text in unknown for event in unused)
        listed = scoring.lists_events or len(unused) < len(scoring.events)
        doubtful = listed and clear and scored is None and len(truth) < len(pipeline.targets)
        presumed = tracks(pipeline.outputs) if doubtful else {}
        return replace(
            self,
            truth=truth,
            resolution=scoring.resolution,
            presumed={output: track for output, track in presumed.items() if output not in truth},
            marked=bool(scoring.events),
            unused=Counter(event.text for event in unused if event.kind == "other"),
        )

    def only(self, channels: Sequence[str], pipeline: Pipeline) -> "Night":
        """The night as it would be with these channels alone."""
        lacking = [self.coverage.lacking.get(name, []) for name in channels]
        absent = Coverage([], dict(zip(channels, lacking, strict=True)))
        dead = [*self.coverage.dead, *absent.stretches(channels, self.duration).get((), [])]
        dead = [span[:2] for span in Track.paint((a, b, 0) for a, b in dead).spans(0)]
        return replace(
            self,
            inputs=replace(self.inputs, hidden=pipeline.rows_beside(channels)),
            mapping={name: self.mapping[name] for name in channels},
            coverage=replace(absent, dead=dead),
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
        """Each output's labels ``(N, frames)``: unscored where the night has none, or no signal."""
        night, grid, labels = self.night, self.night.inputs.grid, {}
        spans = [(start, end, 1) for start, end in night.coverage.dead]
        dead = Track.paint(spans) if spans else None
        for target in pipeline.targets:
            track = night.truth.get(target.output) or Track.paint([])
            own = pipeline.windows.labels(track, grid, self.indices, len(target.classes))
            if dead is not None:  # in most of a window, or of a second
                own[pipeline.windows.commonest(dead, grid, self.indices, 2) == 1] = UNSCORED
            labels[target.output] = own
        return labels

    def labelled(self, pipeline: Pipeline) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The windows that have any label, and their labels."""
        labels = self.labels(pipeline)
        keep = np.any([(values >= 0).any(axis=1) for values in labels.values()], axis=0)
        return self.indices[keep], {output: values[keep] for output, values in labels.items()}

    def joined(self, pipeline: Pipeline) -> "Portion":
        """For scoring: a whole night in fewer and longer chunks, where the result is the same."""
        night = self.night
        if self.chosen is not None or not pipeline.seamless:
            return self
        grid = pipeline.long_chunks(night.duration).grid(night.duration, night.gaps)
        return Portion(replace(night, inputs=replace(night.inputs, grid=grid)))

    @torch.no_grad()
    def scores(self, pipeline: Pipeline, scorer: Scorer, device: torch.device) -> list[Scores]:
        """Run a model over the windows."""
        batches = pipeline.batches(self.night.inputs, device, self.indices)
        return [(indices, as_arrays(scorer(batch))) for indices, batch in batches]

    def estimates(self, pipeline: Pipeline, scores: Sequence[Scores]) -> dict[str, Estimate]:
        """Put a model's scores on the night's time axis."""
        night, pieces = self.night, dict[str, list[Frames]]()
        for indices, outputs in scores:
            for output, values in outputs.items():
                if not np.isfinite(values).all():
                    cause = "the model's output is not finite. Train with a lower learning rate."
                    raise DataError(night.name, cause)
                frames = pipeline.windows.frames(night.inputs.grid, indices, values, night.gaps)
                pieces.setdefault(output, []).append(frames)
        targets = {target.output: target for target in pipeline.targets}
        present = list(night.mapping)
        subsets = night.coverage.stretches(present, night.duration) if pipeline.subsets else {}
        return {
            name: Estimate(
                targets[name.split()[0]],
                _joined(frames),
                night.duration,
                pipeline.smoothing,
                dead=night.coverage.dead,
                subsets=subsets,
            )
            for name, frames in pieces.items()
        }

    def outcomes(self, pipeline: Pipeline, scorer: Scorer, device: torch.device) -> list[Outcome]:
        """Run a model over the windows, and set its outputs against the labels."""
        part = self.joined(pipeline)
        return part.against_labels(pipeline, part.scores(pipeline, scorer, device))

    def against_labels(self, pipeline: Pipeline, scores: Sequence[Scores]) -> list[Outcome]:
        night, labels = self.night, None if pipeline.is_dense else self.labels(pipeline)
        return [
            Outcome(
                night.subject,
                estimate,
                night.truth[output],
                None if labels is None else labels[output][:, 0],
                self.chosen is None,
                night.resolution if estimate.target.is_event else None,
                night.cohort,
            )
            for output, estimate in self.estimates(pipeline, scores).items()
            if output in night.truth
        ]


def as_arrays(outputs: Mapping[str, Tensor]) -> dict[str, np.ndarray]:
    return {name: values.detach().float().cpu().numpy() for name, values in outputs.items()}


def _joined(pieces: list[Frames]) -> Frames:
    columns = zip(*((piece.starts, piece.ends, piece.values) for piece in pieces), strict=True)
    return Frames(*map(np.concatenate, columns))
