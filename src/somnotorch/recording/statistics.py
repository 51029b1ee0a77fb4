"""The usual statistics of a night's sleep."""

import math
from collections.abc import Container, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from somnotorch.recording.scoring import STAGES, R, Scoring, W
from somnotorch.recording.track import Spans, Track, ratio

SLEEP = range(W + 1, len(STAGES))
NREM = range(W + 1, R)

_SLEEP_TITLES = {
    "recording_min": "Recording time (min)",
    "valid_min": "Time with a valid signal (min)",
    "time_in_bed_min": "Time in bed, from lights off to lights on (min)",
    "total_sleep_min": "Total sleep time (TST, min)",
    "efficiency_percent": "Sleep efficiency (%)",
    "sleep_latency_min": "Sleep latency (min)",
    "rem_latency_min": "REM latency, from sleep onset (min)",
    "waso_min": "Wake after sleep onset (WASO, min)",
    **{f"{stage}_min": f"Time in {stage} (min)" for stage in STAGES},
    **{f"{stage}_percent": f"Share of {stage} in sleep (%)" for stage in STAGES[1:]},
}
_LAST_TITLES = {
    "apneas_4pct": "Apneas and hypopneas by the 4% criterion",
    "apnea_index_4pct": "AHI by the 4% criterion (events/h of sleep)",
    "apneas_per_recorded_hour_4pct": "REI by the 4% criterion (events/h of recording)",
    "apnea_index_rem": "AHI in REM sleep (events/h)",
    "apnea_index_nrem": "AHI in NREM sleep (events/h)",
    "rdi": "Respiratory disturbance index (RDI: apneas, hypopneas and RERAs)",
    "drowsy_min": "Drowsy time (min)",
    "odi3": "Oxygen desaturation index, 3% (ODI3, events/h)",
    "odi4": "Oxygen desaturation index, 4% (ODI4, events/h)",
    "t90_percent": "Time under 90% SpO2 (T90, %)",
    "t90_min": "Time under 90% SpO2 (min)",
    "mean_spo2": "Mean SpO2 (%)",
    "lowest_spo2": "Lowest SpO2 (%)",
    "hypoxic_burden": "Hypoxic burden (%·min/h)",
    "valid_spo2_min": "Time with a valid SpO2 (min)",
}
_EVENT_NAMES = {
    "arousal": ("Arousals", "Arousal index (events/h of sleep)"),
    "apnea": ("Apneas and hypopneas", "Apnea-hypopnea index (AHI, events/h of sleep)"),
    "rera": ("RERAs", "RERA index (events/h of sleep)"),
}
#: The usual classes of an apnea index, and the index from which each starts.
SEVERITIES = {"normal": 0, "mild": 5, "moderate": 15, "severe": 30}


def titles(kinds: Iterable[str] = (), reras: str = "rera") -> dict[str, str]:
    """Every statistic in order, with those of the built-in and of further `kinds` of event.

    `reras` names the output whose events are RERAs.
    """
    result = dict(_SLEEP_TITLES)
    for kind in dict.fromkeys([*_EVENT_NAMES, *kinds]):
        name, index = _EVENT_NAMES.get(
            "rera" if kind == reras else kind,
            (f"Events of {kind}", f"Index of {kind} (events/h of sleep)"),
        )
        result |= {
            f"{kind}s": name,
            f"{kind}s_in_wake": f"{name} in wake, left out of the index",
            f"{kind}_index": index,
            f"{kind}s_per_recorded_hour": f"{name} (events/h of recording)",
            f"{kind}_index_low": f"{name} (events/h), 95% interval from",
            f"{kind}_index_high": f"{name} (events/h), 95% interval to",
        }
    return result | _LAST_TITLES


def severity(index: float) -> str | None:
    """The class of an apnea index, as it is shown to one decimal; None if it is undefined."""
    return next((n for n, low in reversed(SEVERITIES.items()) if round(index, 1) >= low), None)


def severity_doubt(index: float, interval: tuple[float, float], odi3: float) -> str | None:
    """Why an apnea index does not settle the class, or None. What is not known is NaN.

    The ODI counts only falls that last, and so is usually a sixth to two thirds of the index.
    """
    is_too_low = odi3 >= 2 * SEVERITIES["mild"] and odi3 > 2 * index
    is_too_high = index >= SEVERITIES["moderate"] and index > 10 * odi3
    if is_too_low or is_too_high:
        return f"the index of {index:.1f} and the ODI3 of {odi3:.1f} disagree"
    lowest, highest = map(severity, interval)
    classes = list(SEVERITIES)
    if lowest and highest and classes.index(highest) - classes.index(lowest) > 1:
        return f"the 95% interval spans the classes from {lowest} to {highest}"
    return None


def index_interval(index: float, hours: float, spread: float) -> tuple[float, float]:
    """Where a scorer's index lies for 95% of nights, if the root of ours errs by `spread`.

    That was measured on whole nights. A shorter one adds the noise of counting.
    """
    half_width = 1.96 * math.sqrt(spread**2 + max(0.0, 1 / hours - 1 / 6) / 4)
    return max(math.sqrt(index) - half_width, 0) ** 2, (math.sqrt(index) + half_width) ** 2


def in_wake(spans: Sequence[tuple[float, float]], stages: Track) -> np.ndarray:
    """Which events are in wake: no sleep was scored in them, or in the 10 s before them."""
    starts, ends = np.array(spans).reshape(-1, 2).T
    return stages.shares(starts - 10, ends, len(STAGES))[:, 1:].sum(axis=1) == 0


def stages_of(spans: Sequence[tuple[float, float]], stages: Track) -> np.ndarray:
    """Each event's stage: that at its onset, or else the sleep that keeps it out of wake."""
    starts, ends = np.array(spans).reshape(-1, 2).T
    at_onset = stages.majority(starts, starts + 1e-3, len(STAGES))
    sleep = stages.shares(starts - 10, ends, len(STAGES))[:, 1:]
    return np.where((at_onset <= W) & sleep.any(axis=1), 1 + sleep.argmax(axis=1), at_onset)


def seconds_in(stages: Track, wanted: Container[int]) -> float:
    return sum(end - start for start, end, stage in stages.spans() if stage in wanted)


def sleep_statistics(
    stages: Track, duration: float, lights: tuple[float, float] | None = None
) -> dict[str, float]:
    """`sleep_period_statistics`, and those of each stage. NaN is undefined."""
    statistics = sleep_period_statistics(stages, duration, lights)
    stages = stages.only(*lights) if lights else stages
    sleep_onset = next((start for start, _, stage in stages.spans() if stage > W), np.nan)
    first_rem = next((start for start, _, _ in stages.spans(R)), np.nan)
    statistics["rem_latency_min"] = (first_rem - sleep_onset) / 60
    for code, name in enumerate(STAGES):
        statistics[f"{name}_min"] = minutes = seconds_in(stages, [code]) / 60
        if code != W:
            statistics[f"{name}_percent"] = ratio(100 * minutes, statistics["total_sleep_min"])
    return statistics


def sleep_period_statistics(
    stages: Track, duration: float, lights: tuple[float, float] | None = None
) -> dict[str, float]:
    """What needs only wake and sleep to be told apart. The length of an epoch does not matter.

    Without the seconds at which the `lights` went off and on, the whole recording stands for the
    time in bed. Wake after sleep onset ends at the last sleep.
    """
    off, on = lights or (0.0, duration)
    stages = stages.only(off, on) if lights else stages
    asleep = seconds_in(stages, SLEEP)
    sleep = [span for span in stages.spans() if span[2] > W]
    onset, final_waking = (sleep[0][0], sleep[-1][1]) if sleep else (np.nan, np.nan)
    awake = sum(end - start for start, end, _ in stages.spans(W) if onset < start < final_waking)
    statistics = {
        "recording_min": duration / 60,
        "total_sleep_min": asleep / 60,
        "efficiency_percent": ratio(100 * asleep, on - off),
        "sleep_latency_min": (onset - off) / 60,
        "waso_min": awake / 60 if sleep else np.nan,
    }
    if lights:
        statistics["time_in_bed_min"] = (on - off) / 60
    return statistics


class EventList(NamedTuple):
    """The events of one kind in a night.

    Attributes
    ----------
    spans : list of (float, float)
        Their starts and ends, in seconds.
    valid_seconds : float
        The time in which they were looked for. Without stages, it is the index's denominator.
    unscored : list of (float, float)
        Where none could be found. Sleep in these stretches does not count for the index.
    is_respiratory : bool
        Whether they also get an index for REM sleep, and one for NREM sleep.
    """

    spans: list[tuple[float, float]]
    valid_seconds: float
    unscored: Spans = ()
    is_respiratory: bool = False


def night_statistics(
    events: Mapping[str, EventList],
    stages: Track | None,
    duration: float,
    lights: tuple[float, float] | None = None,
    *,
    has_stages: bool = True,
) -> dict[str, float]:
    """The sleep statistics and the event indices of a night, for a scoring and a prediction alike.

    Unless it `has_stages`, the track only tells wake from sleep. NaN is undefined.
    """
    statistics: dict[str, float] = {}
    if stages is not None:
        describe = sleep_statistics if has_stages else sleep_period_statistics
        statistics = describe(stages, duration, lights)
    for kind, listed in events.items():
        statistics[f"{kind}s"] = len(listed.spans)
        valid = None if stages is None else valid_stages(stages, lights, listed.unscored)
        if valid is None or not valid.is_scored:
            rate = events_per_hour(len(listed.spans), listed.valid_seconds)
            statistics[f"{kind}s_per_recorded_hour"] = rate
            continue
        statistics |= _sleep_indices(kind, listed.spans, valid)
        if has_stages and listed.is_respiratory:
            statistics |= _rem_and_nrem_indices(kind, listed.spans, valid)
    return statistics


def valid_stages(stages: Track, lights: tuple[float, float] | None, unscored: Spans) -> Track:
    """The stages that count for an index: while the lights are off, and events could be found."""
    return stages.only(*(lights or (-np.inf, np.inf)), unscored)


def events_per_hour(count: float, seconds: float) -> float:
    return ratio(3600 * count, seconds)


def _sleep_indices(kind: str, spans: list[tuple[float, float]], stages: Track) -> dict[str, float]:
    awake = int(in_wake(spans, stages).sum())
    index = {f"{kind}_index": events_per_hour(len(spans) - awake, seconds_in(stages, SLEEP))}
    return {f"{kind}s_in_wake": awake} | index if awake else index


def _rem_and_nrem_indices(
    kind: str, spans: list[tuple[float, float]], stages: Track
) -> dict[str, float]:
    codes = stages_of(spans, stages)
    indices = {}
    for name, wanted in (("rem", [R]), ("nrem", NREM)):
        count = np.isin(codes, wanted).sum()
        indices[f"{kind}_index_{name}"] = events_per_hour(count, seconds_in(stages, wanted))
    return indices


def scoring_statistics(
    scoring: Scoring, events: Mapping[str, list[tuple[float, float]]] | None = None
) -> dict[str, float]:
    """`Scoring.statistics`. Further `events` are added to its own, or replace those of a kind."""
    lists = {
        kind: EventList(spans, scoring.duration or 0, is_respiratory=kind == "apnea")
        for kind, spans in (scoring.events_by_output() | dict(events or {})).items()
    }
    stages = scoring.stages if scoring.stages.is_scored else None
    statistics = night_statistics(lists, stages, scoring.duration or scoring.end)
    return {name: statistics[name] for name in titles(lists) if name in statistics}
