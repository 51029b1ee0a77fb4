"""What a model says of one night."""

import functools
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from somnotorch.errors import DataError
from somnotorch.evaluation.curve import Curve
from somnotorch.evaluation.outcome import Estimate
from somnotorch.evaluation.oximetry import oximetry_statistics
from somnotorch.evaluation.sleep_statistics import (
    event_statistics,
    in_wake,
    index_interval,
    severity,
    sleep_statistics,
    titles,
)
from somnotorch.recording.staged import Staged
from somnotorch.recording.targets import CHALLENGE_RATE
from somnotorch.recording.track import UNSCORED, Track

#: Seconds of valid signal that an index always takes, and that do even if most of a night is lost.
_LEAST, _ENOUGH = 1800, 7200


class Detection(NamedTuple):
    """An event, with its mean `probability`.

    `drivers` says, largest first, how far that probability falls when each channel is left out.
    """

    onset: float
    duration: float
    kind: str
    probability: float
    drivers: dict[str, float]


class Prediction(Staged):
    """Calibrated probabilities and events, in seconds from the first sample.

    Attributes
    ----------
    name : str
    duration : float
    gaps : list of (float, float)
        Stretches in which nothing was recorded, and which have no prediction.
    unscored : list of (float, float)
        Those, and the stretches in which all of the model's channels are flat or missing.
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
        saturation: np.ndarray | None = None,
    ) -> None:
        self.name, self.duration, self.gaps = name, duration, gaps
        self.channels, self.model, self.estimates = channels, model, estimates
        self.targets = {
            key: e.target.name for key, e in estimates.items() if key == e.target.output
        }
        self.curves: dict[str, Curve] = {
            output: estimates[output].curve() for output in self.targets
        }
        self._saturation, dead = saturation, next(iter(estimates.values())).dead
        blanks = Track.paint((start, end, 0) for start, end in [*gaps, *dead])
        self.unscored = [span[:2] for span in blanks.spans(0)]

    def __repr__(self) -> str:
        counts = Counter(event.kind for event in self.events)
        parts = [
            f"{(self.stage_codes >= 0).sum()} staged epochs" if o == "stage" else f"{counts[o]} {o}"
            for o in self.targets
        ]
        return f"Prediction({self.name!r}, {self.duration:g} s, {', '.join(parts)})"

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
        for start, end in self.unscored:
            samples[round(start * CHALLENGE_RATE) : round(end * CHALLENGE_RATE)] = np.nan
        return samples

    @property
    def hypnogram(self) -> list[str]:
        """The likeliest stage every 30 s, or ``unscored``."""
        return self.stage_names

    @property
    def stage_codes(self) -> np.ndarray:
        """The stage every 30 s as 0 to 4 for W, N1, N2, N3 and R, and -1 where unscored."""
        values = self.probability("stage")
        return np.where(np.isnan(values[:, 0]), UNSCORED, np.nan_to_num(values).argmax(axis=1))

    def stage_track(self) -> Track | None:
        """The stages as runs of time, if the model has any."""
        if "stage" not in self.targets:
            return None
        edges = self.curves["stage"].edges
        track = Track.paint(zip(edges[:-1], edges[1:], self.stage_codes, strict=True))
        return track.only(0, self.duration, self.unscored)

    @property
    def _valid(self) -> float:
        return self.duration - sum(end - start for start, end in self.unscored)

    def _why_no_index(self, kind: str) -> str | None:
        """A model that was calibrated on whole nights also refuses a short one."""
        valid, spread = self._valid, self.estimates[kind].main_calibration.spread
        if valid < min(_ENOUGH, self.duration / 2):
            share = f"only {valid / 60:.0f} of {self.duration / 60:.0f} minutes have a valid signal"
            return f"{share}, which is too little for an index."
        if valid < _LEAST and spread is not None:
            return f"{valid / 60:.0f} minutes of signal are too little for an index: it takes 30."
        return None

    @property
    def doubts(self) -> list[str]:
        """What a user must know before trusting this night's figures."""
        events = [o for o in self.targets if self.estimates[o].target.is_event]
        notes = list(dict.fromkeys(filter(None, map(self._why_no_index, events))))
        if (
            dead := self.duration - self._valid - sum(b - a for a, b in self.gaps)
        ) > 0.1 * self.duration:
            notes.append(f"{dead / 60:.0f} minutes are flat or missing, and are left unscored.")
        for output in self.targets:
            values = self.estimates[output].frames.values
            if len(values) >= 10 and np.ptp(values, axis=0).max() < 1e-6:
                notes.append(
                    f"the prediction of {output} is constant. Check the signals and the model."
                )
        return notes

    @property
    def statistics(self) -> dict[str, float]:
        """The statistics that the model's outputs and channels allow. NaN is undefined.

        With stages, an index is for each hour of sleep. Without, it is for each hour that has a
        valid signal, under a name that ends in ``_per_recorded_hour``.
        """
        return dict(self._statistics)

    @functools.cached_property
    def _statistics(self) -> dict[str, float]:
        stages = self.stage_track()
        result = sleep_statistics(stages, self.duration) if stages else {}
        result |= {"recording_min": self.duration / 60, "valid_min": self._valid / 60}
        for kind in self.targets.keys() - {"stage"}:
            spans = [(e.onset, e.onset + e.duration) for e in self.events if e.kind == kind]
            if kind == "drowsiness":
                result["drowsy_min"] = sum(end - start for start, end in spans) / 60
            else:
                result |= self._event_statistics(kind, spans, stages)
            if kind == "apnea" and self._saturation is not None:
                result |= self._oximetry(self._saturation, spans)
        return {name: result[name] for name in titles(self.targets) if name in result}

    def _event_statistics(
        self, kind: str, spans: list[tuple[float, float]], stages: Track | None
    ) -> dict[str, float]:
        result = event_statistics(kind, spans, stages, self._valid)
        key = f"{kind}_index" if f"{kind}_index" in result else f"{kind}s_per_recorded_hour"
        spread = self.estimates[kind].main_calibration.spread
        if self._why_no_index(kind):
            result[key] = np.nan
        elif spread is not None and np.isfinite(result[key]):
            low, high = index_interval(result[key], self._valid / 3600, spread)
            result |= {f"{kind}_index_low": low, f"{kind}_index_high": high}
        return result

    def _oximetry(
        self, saturation: np.ndarray, spans: list[tuple[float, float]]
    ) -> dict[str, float]:
        result = oximetry_statistics(saturation, np.array([end for _, end in spans]))
        if self._why_no_index("apnea") or np.isfinite(saturation).sum() < min(
            _LEAST, self.duration / 2
        ):
            result |= {
                name: np.nan for name in ("odi3", "odi4", "hypoxic_burden") if name in result
            }
        return result

    @property
    def apnea_index(self) -> float:
        """Apneas and hypopneas an hour of sleep, or without stages of valid signal; else NaN."""
        statistics = self._statistics
        return statistics.get("apnea_index", statistics.get("apneas_per_recorded_hour", np.nan))

    @property
    def severity(self) -> str | None:
        """Normal, or from an `apnea_index` of 5, 15 and 30 mild, moderate and severe."""
        return severity(self.apnea_index)

    @property
    def in_wake(self) -> list[bool | None]:
        """For each event, whether the model's own stages put it in wake; None without stages."""
        if (stages := self.stage_track()) is None:
            return [None] * len(self.events)
        return in_wake([(e.onset, e.onset + e.duration) for e in self.events], stages).tolist()

    def event_table(self) -> dict[str, list[Any]]:
        """The columns ``onset``, ``duration``, ``kind``, ``probability`` and ``in_wake``."""
        table = {name: [getattr(e, name) for e in self.events] for name in Detection._fields[:4]}
        return table | {"in_wake": self.in_wake}

    @functools.cached_property
    def events(self) -> list[Detection]:
        """Where a probability reaches the threshold that was chosen on validation data."""
        found = []
        for output, curve in self.curves.items():
            estimate = self.estimates[output]
            if not estimate.target.is_binary:
                continue
            starts, ends = estimate.detect(curve).T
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
