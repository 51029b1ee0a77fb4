"""Running models over nights, and the figures that come of it."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch

from somnotorch import distributed
from somnotorch.data.pipeline import Pipeline
from somnotorch.data.prepared import Night, Portion
from somnotorch.evaluation.calibration import Calibration, subset_key
from somnotorch.evaluation.events import OVERLAP
from somnotorch.evaluation.outcome import Outcome, calibrate
from somnotorch.evaluation.tally import Tallies, merge, tally
from somnotorch.inference.predictor import ensemble_mean
from somnotorch.models.base import Model
from somnotorch.progress import progress

#: Calibration holds its nights' predictions in memory, so it takes at most 400 hours.
_CALIBRATION_SECONDS = 400 * 3600


#: An outcome, with the name of its output or of its output and subset of channels.
Named = tuple[str, Outcome]


class Assessor:
    """Shares nights among the processes. Every process gets the whole result."""

    def __init__(self, pipeline: Pipeline, models: Sequence[Model], device: torch.device) -> None:
        self.pipeline, self.models, self.device = pipeline, models, device

    def _outcomes(self, parts: Sequence[Portion], description: str) -> Iterator[list[Named]]:
        for part in progress(distributed.share(parts), description):
            yield list(self._of(part))

    def _of(self, part: Portion) -> Iterator[Named]:
        """With all the night's channels, and again with each subset that is calibrated apart."""
        pipeline, night = self.pipeline, part.night

        def run(part: Portion) -> list[Outcome]:
            return part.outcomes(pipeline, lambda x: ensemble_mean(self.models, x), self.device)

        whole = run(part)
        yield from ((outcome.estimate.target.output, outcome) for outcome in whole)
        for subset in (subset for subset in pipeline.subsets if set(subset) <= set(night.mapping)):
            is_all = len(subset) == len(night.mapping)
            for outcome in (
                whole if is_all else run(replace(part, night=night.only(subset, pipeline)))
            ):
                yield subset_key(outcome.estimate.target.output, subset), outcome

    def calibrate(self, parts: Sequence[Portion]) -> tuple[dict[str, Calibration], Tallies]:
        """Fit each output's calibration and threshold on validation parts, and count those."""
        stride = 1 + int(sum(part.night.duration for part in parts) / _CALIBRATION_SECONDS)
        nights = distributed.unshare(list(self._outcomes(parts[::stride], "Calibrating")))
        groups: dict[str, list[Outcome]] = {output: [] for output in self.pipeline.outputs}
        for name, outcome in (named for night in nights for named in night):
            groups.setdefault(name, []).append(outcome)
        for output in self.pipeline.outputs:
            # A night that has only a subset would pull the calibration of all channels its way.
            apart = {id(o) for name, group in groups.items() if " " in name for o in group}
            groups[output] = [o for o in groups[output] if id(o) not in apart] or groups[output]
        calibrations = {name: calibrate(outcomes) for name, outcomes in groups.items()}
        calibrations = {n: c for n, c in calibrations.items() if c.biases or " " not in n}
        if stride > 1:
            return calibrations, self.count(parts, calibrations)
        return calibrations, self._counted(nights, calibrations)

    def count(self, parts: Sequence[Portion], calibrations: Mapping[str, Calibration]) -> Tallies:
        own = self._counted(self._outcomes(parts, "Testing"), calibrations)
        return merge(distributed.gather(own))

    def _counted(
        self, nights: Iterable[list[Named]], calibrations: Mapping[str, Calibration]
    ) -> Tallies:
        def counted(name: str, outcome: Outcome) -> Tallies:
            counts = tally(replace(outcome, estimate=outcome.estimate.calibrated(calibrations)))
            names = [name, *[f"{name} in {outcome.cohort}"] * bool(outcome.cohort)]
            return {group: {outcome.subject: counts} for group in names}

        return merge(counted(*named) for night in nights for named in night)


def sizes(role: str, parts: Sequence[Portion], pipeline: Pipeline) -> dict[str, int]:
    return {
        f"{role}/subjects": len({part.night.subject for part in parts}),
        f"{role}/records": len({part.night.name for part in parts}),
        f"{role}/windows": sum(len(part.labelled(pipeline)[0]) for part in parts),
    }


def resolutions(nights: Iterable[Night]) -> dict[str, str]:
    """What the figures of events count, if some labels are coarse."""
    found = {
        f"{night.cohort}: " * bool(night.cohort) + str(night.resolution)
        for night in nights
        if night.resolution
    }
    return {"resolution": "; ".join(sorted(found))} if found else {}


def meaning(pipeline: Pipeline) -> dict[str, Any]:
    """What the figures of a ``metrics.json`` are about."""
    target = pipeline.targets[0]
    facts = {"target": target.name, "outputs": ",".join(pipeline.outputs)}
    facts["channels"] = ",".join(
        n for n in pipeline.montage.names if n not in pipeline.montage.unused
    )
    return facts | ({"event_overlap": OVERLAP} if target.unit == "sample" else {})
