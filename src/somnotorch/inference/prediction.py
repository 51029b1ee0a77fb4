"""What a model says of one night."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from somnotorch.errors import DataError
from somnotorch.evaluation.curve import Curve
from somnotorch.evaluation.events import detect
from somnotorch.evaluation.outcome import Estimate
from somnotorch.evaluation.sleep_statistics import TITLES, event_statistics, sleep_statistics
from somnotorch.recording.scoring import STAGES
from somnotorch.recording.targets import CHALLENGE_RATE
from somnotorch.recording.track import UNSCORED, Track


class Detection(NamedTuple):
    """An event, with its mean `probability`.

    `drivers` says, largest first, how far that probability falls when each channel is left out.
    """

    onset: float
    duration: float
    kind: str
    probability: float
    drivers: dict[str, float]


class Prediction:
    """Calibrated probabilities and events, in seconds from the first sample.

    Attributes
    ----------
    name : str
    duration : float
    gaps : list of (float, float)
        Stretches in which nothing was recorded, and which have no prediction.
    channels : dict
        Where in the file each of the model's channels was found.
    model : dict
        The ``experiment``, the ``data`` it was trained on, and whether that was ``simulated``.
    targets : dict
        What each output means. For ``arousal`` it is ``challenge`` or ``all``.
    """

    def __init__(
        self,
        name: str,
        duration: float,
        gaps: list[tuple[float, float]],
        channels: dict[str, str],
        model: dict[str, Any],
        estimates: Mapping[str, Estimate],
    ) -> None:
        self.name, self.duration, self.gaps = name, duration, gaps
        self.channels, self.model, self.estimates = channels, model, estimates
        self.targets = {
            key: e.target.name for key, e in estimates.items() if key == e.target.output
        }
        self.curves: dict[str, Curve] = {
            output: estimates[output].curve() for output in self.targets
        }

    def __repr__(self) -> str:
        return f"Prediction({self.name!r}, {', '.join(self.targets)}, {self.duration:g} s)"

    def probability(self, output: str | None = None) -> np.ndarray:
        """The probabilities of an output, by default the model's first. NaN is no prediction.

        Arousal and apnea have one for each sample at 200 Hz, and drowsiness one every 30 s. Stage
        has a row every 30 s, with the columns W, N1, N2, N3 and R.
        """
        output = output or next(iter(self.targets))
        if output not in self.curves:
            raise DataError(
                self.name, f"the model predicts {', '.join(self.targets)}, not {output}."
            )
        curve, target = self.curves[output], self.estimates[output].target
        values = curve.values[:, 1] if target.is_binary else curve.values
        if target.unit != "sample":
            return values.copy()
        counts = np.diff(curve.sample_edges(CHALLENGE_RATE))
        samples = np.repeat(np.nan_to_num(values).astype(np.float32), counts)
        for start, end in self.gaps:
            samples[round(start * CHALLENGE_RATE) : round(end * CHALLENGE_RATE)] = np.nan
        return samples

    @property
    def hypnogram(self) -> list[str]:
        """The likeliest stage every 30 s, or ``unscored``."""
        return [STAGES[stage] if stage >= 0 else "unscored" for stage in self._stages()]

    def _stages(self) -> np.ndarray:
        values = self.probability("stage")
        return np.where(np.isnan(values[:, 0]), UNSCORED, np.nan_to_num(values).argmax(axis=1))

    def stage_track(self) -> Track | None:
        if "stage" not in self.targets:
            return None
        edges = self.curves["stage"].edges
        track = Track.paint(zip(edges[:-1], edges[1:], self._stages(), strict=True))
        return track.only(0, self.duration, self.gaps)

    @property
    def statistics(self) -> dict[str, float]:
        """The sleep statistics that the model's outputs allow. NaN is undefined."""
        stages, recorded = self.stage_track(), self.duration - sum(b - a for a, b in self.gaps)
        result = (
            sleep_statistics(stages, self.duration)
            if stages
            else {"recording_min": self.duration / 60}
        )
        for kind in self.targets.keys() - {"stage"}:
            spans = [(e.onset, e.onset + e.duration) for e in self.events if e.kind == kind]
            if kind == "drowsiness":
                result["drowsy_min"] = sum(end - start for start, end in spans) / 60
            else:
                result |= event_statistics(kind, spans, stages, recorded)
        return {name: result[name] for name in TITLES if name in result}

    @functools.cached_property
    def events(self) -> list[Detection]:
        """Where a probability reaches the threshold that was chosen on validation data."""
        found = []
        for output, curve in self.curves.items():
            estimate = self.estimates[output]
            if not estimate.target.is_binary:
                continue
            starts, ends = detect(curve, estimate.calibration.threshold).T
            means = curve.means(starts, ends)[:, 1]
            falls = {
                name: means - self.estimates[key].curve().means(starts, ends)[:, 1]
                for name in self.channels
                if (key := f"{output} without {name}") in self.estimates
            }
            for i, (start, end) in enumerate(zip(starts.tolist(), ends.tolist(), strict=True)):
                drivers = sorted(
                    ((name, float(f[i])) for name, f in falls.items()), key=lambda d: -d[1]
                )
                found.append(Detection(start, end - start, output, float(means[i]), dict(drivers)))
        return sorted(found, key=lambda event: event[:3])
