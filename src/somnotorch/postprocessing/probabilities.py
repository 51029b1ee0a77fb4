"""One output's probabilities over a night: stitching windows, calibrating, and making events."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from somnotorch.postprocessing import events
from somnotorch.postprocessing.calibration import Calibration, Group
from somnotorch.postprocessing.stitching import Curve, Frames, stitch
from somnotorch.recording.oximetry import Oximetry
from somnotorch.recording.scoring import Resolution
from somnotorch.recording.statistics import in_wake
from somnotorch.recording.targets import CHALLENGE_RATE, SHORTEST_APNEA, EventRule, Target
from somnotorch.recording.track import (
    Spans,
    Track,
    epochs,
    runs_of,
    share_within,
    total_seconds,
    union,
)


@dataclass(frozen=True)
class NightProbabilities:
    """A model's `frames` for one night, with all that is needed to make a curve and events of them.

    Attributes
    ----------
    smoothing : float
        The seconds of a moving average.
    dead : list of (float, float)
        The stretches without any signal, which get no prediction.
    subsets : dict
        For each subset of the channels, the stretches in which only that subset has a signal.
    local_calibrations : list
        Those stretches that have a calibration of their own, each with that calibration.
    interpolates : bool
        Whether `samples` lie on straight lines between the centres of the frames.
    oximetry : Oximetry or None
        The night's SpO2. Its desaturations count if the calibration has a rule for them.
    criterion : int
        Whether they make events by the 3% or by the 4% criterion, unless the target's rule says.
    """

    target: Target
    frames: Frames
    duration: float
    smoothing: float = 0.0
    calibration: Calibration = field(default_factory=Calibration)
    dead: Spans = ()
    subsets: Mapping[tuple[str, ...], Spans] = field(default_factory=dict)
    local_calibrations: Sequence[tuple[Spans, Calibration]] = ()
    interpolates: bool = False
    oximetry: Oximetry | None = None
    criterion: int = 3

    def calibrated(self, calibrations: Mapping[Group, Calibration]) -> "NightProbabilities":
        """A copy with those of a checkpoint's calibrations that apply to it."""
        overall = Group(self.target.output)
        local = []
        for channels, spans in self.subsets.items():
            group = Group(self.target.output, channels)
            if channels and group in calibrations:
                local.append((spans, calibrations[group]))
        calibration = calibrations.get(overall, Calibration())
        return replace(self, calibration=calibration, local_calibrations=local)

    @functools.cached_property
    def raw(self) -> Curve:
        """Stitched and smoothed, but not calibrated."""
        return stitch(self.frames, self.duration).without(self.dead).smoothed(self.smoothing)

    def curve(self) -> Curve:
        """Stitched, smoothed, pooled into epochs if the target has them, and then calibrated."""
        if self.target.is_event:
            return self._with_dips(self._calibrate(self.raw))
        return self._by_epoch(self.raw.means, *epochs(self.duration))

    def _with_dips(self, curve: Curve) -> Curve:
        """Where there is SpO2, each desaturation gives its probability to its event's span.

        The network's own is scaled down there, so that it shows but makes no event.
        """
        oximetry, model = self.oximetry, self.calibration.dips
        if oximetry is None or model is None:
            return curve
        scale = np.where(curve.within(oximetry.watched), model.threshold / 2, 1)
        by_network = scale * curve.values[:, 1]
        faint = Curve(curve.edges, np.column_stack([1 - by_network, by_network]))
        return faint.raised(*model.candidates(oximetry, self.counted_criterion))

    @property
    def uses_dips(self) -> bool:
        """Whether the events are made of SpO2's desaturations, and not of the curve alone."""
        return self.oximetry is not None and self.calibration.dips is not None

    @property
    def counted_criterion(self) -> int:
        """The points that a desaturation must reach."""
        rule = self.target.event_rule
        return rule.criterion if rule and rule.criterion else self.criterion

    def by_criterion(self, criterion: int) -> "NightProbabilities":
        """A copy whose desaturations must reach so many points."""
        rule = self.target.event_rule and replace(self.target.event_rule, criterion=criterion)
        return replace(self, target=replace(self.target, event_rule=rule))

    def coarse_curve(self, resolution: Resolution) -> Curve:
        """The calibrated probability of an event in each step of coarse labels.

        It is the network's own, without the dips, because that is what coarse labels train.
        """
        return self._by_epoch(self.raw.pooled, *resolution.steps(self.duration))

    def _by_epoch(
        self, pool: Callable[..., np.ndarray], starts: np.ndarray, ends: np.ndarray
    ) -> Curve:
        values = pool(starts, ends)
        dead = Track.paint((start, end, 0) for start, end in self.dead)
        is_mostly_dead = dead.shares(starts, ends, 1)[:, 0] > 0.5
        values[is_mostly_dead] = np.nan
        return self._calibrate(Curve(np.append(starts, ends[-1]), values))

    def _calibrate(self, curve: Curve) -> Curve:
        values = self.calibration(curve.values).copy()
        for spans, calibration in self.local_calibrations:
            inside = curve.within(spans)
            values[inside] = calibration(curve.values[inside])
        return Curve(curve.edges, values)

    @property
    def main_calibration(self) -> Calibration:
        """The calibration that holds for most of the night."""
        if self.oximetry is not None and self.uses_dips:
            valid_seconds = self.duration - total_seconds(self.dead)
            if total_seconds(self.oximetry.watched) >= valid_seconds / 2:
                return self._calibration_of_dips()
        local = [
            (total_seconds(spans), local_calibration)
            for spans, local_calibration in self.local_calibrations
        ]
        rest = self.duration - total_seconds(self.dead) - sum(seconds for seconds, _ in local)
        return max([(rest, self.calibration), *local], key=lambda pair: pair[0])[1]

    def _calibration_of_dips(self) -> Calibration:
        model = self.calibration.dips
        assert model is not None
        return Calibration(threshold=model.threshold, spread=model.spread)

    @property
    def threshold(self) -> float:
        """The probability at which an event starts, for most of the night."""
        rule = self.target.event_rule
        return rule.threshold if rule and rule.threshold else self.main_calibration.threshold

    def samples(self, curve: Curve) -> np.ndarray:
        """The event's probability in `curve` for each sample at 200 Hz, or 0 where it has none."""
        values = curve.values[:, 1]
        edges = curve.sample_edges(CHALLENGE_RATE)
        samples = np.repeat(np.nan_to_num(values).astype(np.float32), np.diff(edges))
        if self.interpolates:
            for first, last in runs_of(np.isfinite(values)):
                centres = (edges[first:last] + edges[first + 1 : last + 1]) / 2
                positions = np.arange(edges[first], edges[last], dtype=float)
                samples[edges[first] : edges[last]] = np.interp(
                    positions, centres, values[first:last]
                )
        return samples

    def detect(
        self, curve: Curve, threshold: float | None = None, stages: Track | None = None
    ) -> np.ndarray:
        """Starts and ends ``(N, 2)`` of the events in `curve`, by the target's rule.

        Without a `threshold` here or in the rule, each stretch takes its calibration's. With
        `stages`, an event in wake is never joined to one in sleep.
        """
        rule = self.target.event_rule
        if rule is None:
            return np.empty((0, 2))
        detected = self._detect(curve.smoothed(rule.smoothing), rule, threshold or rule.threshold)
        if self.calibration.dips is not None:
            detected = events.lengthened(detected, SHORTEST_APNEA, self.duration)
        if not rule.separation:
            return detected
        is_awake = None if stages is None else in_wake(detected, stages)
        return events.join(detected, rule.separation, is_awake)

    def _detect(self, curve: Curve, rule: EventRule, threshold: float | None) -> np.ndarray:
        """Each stretch of the night makes its events as its own calibration says."""
        stretches = [([(0.0, self.duration)], self.calibration), *self.local_calibrations]
        if self.oximetry is not None and self.uses_dips:
            stretches.append((self.oximetry.watched, self._calibration_of_dips()))
        thresholds, spacings = np.ones(len(curve.values)), np.zeros(len(curve.values))
        event_masses = np.full(len(curve.values), np.inf)
        for spans, calibration in stretches:
            inside = curve.within(spans)
            thresholds[inside] = threshold or calibration.threshold
            spacings[inside] = calibration.event_spacing or 0
            event_masses[inside] = calibration.event_mass or np.inf

        candidates = events.above(curve, np.where(spacings > 0, np.inf, thresholds))
        if spacings.any():
            peaks = events.at_peaks(
                curve, np.where(spacings > 0, thresholds, np.inf), spacings.max()
            )
            peaks = peaks[share_within(peaks, self.dead) == 0]
            candidates = np.reshape(union([*candidates.tolist(), *peaks.tolist()]), (-1, 2))
        detected = events.by_rule(candidates, rule)
        onsets = np.searchsorted(curve.edges, detected[:, 0], side="right") - 1
        return events.divide(curve, detected, event_masses[onsets])
