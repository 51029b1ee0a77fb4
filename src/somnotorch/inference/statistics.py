"""The statistics of a night that one output gives."""

import numpy as np

from somnotorch.evaluation.oximetry import oximetry_statistics
from somnotorch.evaluation.sleep_statistics import event_statistics, index_interval
from somnotorch.inference.output import MIN_INDEX_SECONDS, Output
from somnotorch.recording.track import Track, total_seconds

_OXIMETRY_INDICES = ("odi3", "odi4", "hypoxic_burden")


def output_statistics(
    output: Output,
    events: list[tuple[float, float]],
    stages: Track | None,
    saturation: np.ndarray | None,
) -> dict[str, float]:
    """`events` are the output's own. `stages` and `saturation` are the night's, if it has any."""
    target = output.target
    if target.event_rule is None:
        return {}
    if target.duration_statistic:
        return {target.duration_statistic: total_seconds(events) / 60}
    statistics = _count_and_index(output, events, stages)
    if target.is_respiratory and saturation is not None:
        statistics |= _oximetry(output, events, saturation)
    return statistics


def index_key(name: str, statistics: dict[str, float]) -> str:
    """An index is per hour of sleep if the stages are known, and else per recorded hour."""
    return f"{name}_index" if f"{name}_index" in statistics else f"{name}s_per_recorded_hour"


def _count_and_index(
    output: Output, events: list[tuple[float, float]], stages: Track | None
) -> dict[str, float]:
    statistics = event_statistics(output.name, events, stages, output.valid_seconds)
    key = index_key(output.name, statistics)
    spread = output.estimate.main_calibration.spread
    if output.why_no_index():
        statistics[key] = np.nan
    elif spread is not None and np.isfinite(statistics[key]):
        low, high = index_interval(statistics[key], output.valid_seconds / 3600, spread)
        statistics |= {f"{output.name}_index_low": low, f"{output.name}_index_high": high}
    return statistics


def _oximetry(
    output: Output, events: list[tuple[float, float]], saturation: np.ndarray
) -> dict[str, float]:
    statistics = oximetry_statistics(saturation, np.array([end for _, end in events]))
    needed_seconds = min(MIN_INDEX_SECONDS, output.estimate.duration / 2)
    if output.why_no_index() or np.isfinite(saturation).sum() < needed_seconds:
        statistics |= {name: np.nan for name in _OXIMETRY_INDICES if name in statistics}
    return statistics
