"""Running models over nights, and the figures that come of it."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch

from somnotorch import distributed
from somnotorch.data.pipeline import Pipeline
from somnotorch.data.prepared import Portion
from somnotorch.evaluation.calibration import Calibration
from somnotorch.evaluation.events import OVERLAP
from somnotorch.evaluation.outcome import Outcome, calibrate
from somnotorch.evaluation.tally import Tallies, merge, tally
from somnotorch.inference.predictor import ensemble_mean
from somnotorch.models.base import Model
from somnotorch.progress import progress

#: Calibration holds its nights' predictions in memory, so it takes at most 400 hours.
_CALIBRATION_SECONDS = 400 * 3600


class Assessor:
    """Shares nights among the processes. Every process gets the whole result."""

    def __init__(self, pipeline: Pipeline, models: Sequence[Model], device: torch.device) -> None:
        self.pipeline, self.models, self.device = pipeline, models, device

    def _outcomes(self, parts: Sequence[Portion], description: str) -> Iterator[list[Outcome]]:
        for part in progress(distributed.share(parts), description):
            yield part.outcomes(self.pipeline, lambda x: ensemble_mean(self.models, x), self.device)

    def calibrate(self, parts: Sequence[Portion]) -> tuple[dict[str, Calibration], Tallies]:
        """Fit each output's calibration and threshold on validation parts, and count those."""
        stride = 1 + int(sum(part.night.duration for part in parts) / _CALIBRATION_SECONDS)
        nights = distributed.unshare(list(self._outcomes(parts[::stride], "Calibrating")))
        outcomes = [outcome for night in nights for outcome in night]
        calibrations = {
            output: calibrate([o for o in outcomes if o.estimate.target.output == output])
            for output in self.pipeline.outputs
        }
        if stride > 1:
            return calibrations, self.count(parts, calibrations)
        return calibrations, merge(_counted(outcome, calibrations) for outcome in outcomes)

    def count(self, parts: Sequence[Portion], calibrations: Mapping[str, Calibration]) -> Tallies:
        nights = self._outcomes(parts, "Testing")
        own = merge(_counted(outcome, calibrations) for night in nights for outcome in night)
        return merge(distributed.gather(own))


def _counted(outcome: Outcome, calibrations: Mapping[str, Calibration]) -> Tallies:
    output = outcome.estimate.target.output
    return {
        output: {
            outcome.subject: tally(outcome.calibrated(calibrations.get(output, Calibration())))
        }
    }


def sizes(role: str, parts: Sequence[Portion], pipeline: Pipeline) -> dict[str, int]:
    return {
        f"{role}/subjects": len({part.night.subject for part in parts}),
        f"{role}/records": len({part.night.name for part in parts}),
        f"{role}/windows": sum(len(part.labelled(pipeline)[0]) for part in parts),
    }


def meaning(pipeline: Pipeline) -> dict[str, Any]:
    """What the figures of a ``metrics.json`` are about."""
    target = pipeline.targets[0]
    facts = {"target": target.name, "outputs": ",".join(pipeline.outputs)}
    facts["channels"] = ",".join(
        n for n in pipeline.montage.names if n not in pipeline.montage.unused
    )
    return facts | ({"event_overlap": OVERLAP} if target.unit == "sample" else {})
