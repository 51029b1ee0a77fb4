"""The usual statistics of a night's sleep."""

import numpy as np

from somnotorch.evaluation.agreement import ratio
from somnotorch.recording.scoring import STAGES, R, W
from somnotorch.recording.track import Track

#: What each statistic is called in a report.
TITLES = {
    "recording_min": "Recording time (min)",
    "total_sleep_min": "Total sleep time (min)",
    "efficiency_percent": "Sleep efficiency (%)",
    "sleep_latency_min": "Sleep latency (min)",
    "rem_latency_min": "REM latency, from sleep onset (min)",
    "waso_min": "Wake after sleep onset (min)",
    **{f"{stage}_min": f"Time in {stage} (min)" for stage in STAGES},
    "arousals": "Arousals",
    "arousal_index": "Arousal index (an hour of sleep)",
    "arousals_per_recorded_hour": "Arousals an hour of recording",
    "apneas": "Apneas and hypopneas",
    "apnea_index": "Apnea-hypopnea index (an hour of sleep)",
    "apneas_per_recorded_hour": "Apneas and hypopneas an hour of recording",
    "drowsy_min": "Drowsy time (min)",
}


def sleep_statistics(stages: Track, duration: float) -> dict[str, float]:
    """Sums over runs of time, so the length of an epoch does not matter. NaN is undefined.

    The recording stands for the time in bed. Wake after sleep onset ends at the last sleep.
    """
    spans = stages.spans()
    minutes = [
        sum(end - start for start, end, _ in stages.spans(k)) / 60 for k in range(len(STAGES))
    ]
    sleep = [span for span in spans if span[2] > W]
    onset, end = (sleep[0][0], sleep[-1][1]) if sleep else (np.nan, np.nan)
    first_rem = next((start for start, _, stage in spans if stage == R), np.nan)
    awake = sum(b - a for a, b, stage in spans if stage == W and onset < a < end)
    return {
        "recording_min": duration / 60,
        "total_sleep_min": sum(minutes[1:]),
        "efficiency_percent": ratio(100 * 60 * sum(minutes[1:]), duration),
        "sleep_latency_min": onset / 60,
        "rem_latency_min": (first_rem - onset) / 60,
        "waso_min": awake / 60 if sleep else np.nan,
        **{f"{stage}_min": value for stage, value in zip(STAGES, minutes, strict=True)},
    }


def event_statistics(
    kind: str, spans: list[tuple[float, float]], stages: Track | None, recorded: float
) -> dict[str, float]:
    """The count of events, and their rate: in sleep if stages are known, and else in `recorded` s.

    An event is in sleep if sleep was scored in it or in the 10 s before it.
    """
    if stages is None or not stages.is_scored:
        return {
            f"{kind}s": len(spans),
            f"{kind}s_per_recorded_hour": ratio(3600 * len(spans), recorded),
        }
    starts, ends = np.array(spans).reshape(-1, 2).T
    asleep = stages.shares(starts - 10, ends, len(STAGES))[:, 1:].any(axis=1)
    seconds = sum(end - start for start, end, stage in stages.spans() if stage > W)
    return {f"{kind}s": len(spans), f"{kind}_index": ratio(3600 * asleep.sum(), seconds)}
