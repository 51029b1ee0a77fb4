"""The statistics of a night, from its outputs and from what is known of its sleep."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from somnotorch.evaluation.oximetry import oximetry_statistics
from somnotorch.evaluation.sleep_statistics import (
    SLEEP,
    event_statistics,
    in_wake,
    index_interval,
    rem_and_nrem_indices,
    seconds_in,
    sleep_period_statistics,
    sleep_statistics,
)
from somnotorch.inference.output import MIN_INDEX_SECONDS, Output
from somnotorch.recording.scoring import W
from somnotorch.recording.track import Track, total_seconds

_OXIMETRY_INDICES = ("odi3", "odi4", "hypoxic_burden")

Events = list[tuple[float, float]]


class Sleep(NamedTuple):
    """When the person slept.

    Attributes
    ----------
    track : Track
        The stages. Unless `has_stages`, it only tells wake from sleep.
    lights : (float, float) or None
        The seconds at which the lights went off and on.
    output : Output or None
        The output that says so, or None for a person's hypnogram.
    """

    track: Track
    has_stages: bool
    lights: tuple[float, float] | None
    output: Output | None

    @property
    def in_bed(self) -> Track:
        """The track while the lights are off. Only that sleep counts."""
        return self.track.only(*self.lights) if self.lights else self.track

    def statistics(self, duration: float) -> dict[str, float]:
        describe = sleep_statistics if self.has_stages else sleep_period_statistics
        return describe(self.track, duration, self.lights)


def output_statistics(
    output: Output, events: Events, sleep: Sleep | None, saturation: np.ndarray | None
) -> dict[str, float]:
    """`events` are the output's own. `sleep` and `saturation` are the night's, if it has any."""
    target = output.target
    if target.event_rule is None:
        return {}
    if target.duration_statistic:
        return {target.duration_statistic: total_seconds(events) / 60}
    statistics = _count_and_indices(output, events, sleep)
    if output.estimate.uses_dips:
        statistics |= _by_4_percent(output, sleep)
    if target.is_respiratory and saturation is not None:
        statistics |= _oximetry(output, events, sleep, saturation)
    return statistics


def respiratory_disturbance(
    outputs: Sequence[Output], statistics: Mapping[str, float]
) -> dict[str, float]:
    """The RERA index, whatever its output is called, and the RDI, which adds the AHI to it."""
    indices = {}
    for output in outputs:
        if output.target.is_rera and f"{output.name}_index" in statistics:
            indices["rera_index"] = statistics[f"{output.name}_index"]
    if indices and "apnea_index" in statistics:
        indices["rdi"] = statistics["apnea_index"] + indices["rera_index"]
    return indices


def index_key(name: str, statistics: Mapping[str, float]) -> str:
    """An index is per hour of sleep if that is known, and else per recorded hour."""
    return f"{name}_index" if f"{name}_index" in statistics else f"{name}s_per_recorded_hour"


def _watched(output: Output, sleep: Sleep) -> Track:
    """The stages without the time that the output has left unscored, where it can find nothing."""
    return sleep.in_bed.only(0, output.estimate.duration, output.unscored)


def _count_and_indices(output: Output, events: Events, sleep: Sleep | None) -> dict[str, float]:
    stages = _watched(output, sleep) if sleep else None
    statistics = event_statistics(output.name, events, stages, output.valid_seconds)
    key = index_key(output.name, statistics)
    if output.why_no_index():
        return statistics | {key: np.nan}
    seconds = output.valid_seconds
    if sleep and stages and stages.is_scored:
        seconds = seconds_in(stages, SLEEP)
        if sleep.has_stages and output.target.is_respiratory:
            statistics |= rem_and_nrem_indices(output.name, events, stages)
    spread = output.estimate.main_calibration.spread
    if spread is not None and np.isfinite(statistics[key]):
        low, high = index_interval(statistics[key], seconds / 3600, spread)
        statistics |= {f"{output.name}_index_low": low, f"{output.name}_index_high": high}
    return statistics


def _by_4_percent(output: Output, sleep: Sleep | None) -> dict[str, float]:
    """The count and the index by the stricter criterion for a hypopnea."""
    estimate = replace(output.estimate, criterion=4)
    events = estimate.detect(estimate.curve(), stages=sleep.track if sleep else None).tolist()
    stages = _watched(output, sleep) if sleep else None
    statistics = event_statistics(output.name, events, stages, output.valid_seconds)
    key = index_key(output.name, statistics)
    index = np.nan if output.why_no_index() else statistics[key]
    return {f"{output.name}s_4pct": len(events), f"{key}_4pct": index}


def _oximetry(
    output: Output, events: Events, sleep: Sleep | None, saturation: np.ndarray
) -> dict[str, float]:
    ends, asleep = np.array([end for _, end in events]), None
    if sleep:
        ends = ends[~in_wake(events, sleep.in_bed)]
        asleep = sleep.in_bed.samples(1, len(saturation)) > W
    statistics = oximetry_statistics(saturation, ends, asleep)
    needed_seconds = min(MIN_INDEX_SECONDS, output.estimate.duration / 2)
    if output.why_no_index() or np.isfinite(saturation).sum() < needed_seconds:
        statistics |= {name: np.nan for name in _OXIMETRY_INDICES if name in statistics}
    return statistics
