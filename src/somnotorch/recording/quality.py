"""How much of a channel is unusable."""

import math

import numpy as np

from somnotorch.recording.channel import Channel, DigitReader
from somnotorch.recording.track import mask_of, runs_of

#: In Hz. Under these rates a channel is an envelope or a trend, and not the waveform of its kind.
SLOWEST = {"eeg": 25, "eog": 10, "emg": 25, "ecg": 40, "effort": 0.9, "airflow": 0.9}

_PIECE = 2**18  # samples at a time, so that they stay near the core
_PIECE_OF_DIGITS = 4 * _PIECE  # which mostly have two bytes, and not eight
_FLAT_SECONDS = 2
_CLIPPED_RUN = 3
_STUCK_SECONDS = {"spo2": 7200, "pulse": 600}
_SLOW_KINDS = ("spo2", "pulse", "other")  # these rightly hold one value for long


def signal_quality(channel: Channel) -> dict[str, float]:
    """The shares of a channel that are missing, flat and clipped.

    Flat is one value throughout a 2 s stretch. Clipped is three or more samples in a row at the
    channel's lowest or highest value, outside flat stretches.
    """
    size = max(2, math.ceil(_FLAT_SECONDS * channel.rate))
    block = size * max(1, _PIECE // size)
    missing = flat = 0
    extremes: list[tuple[float, int, float, int]] = []
    for start in range(0, channel.length, block):
        values = channel.read(start, min(start + block, channel.length))
        block_missing = np.count_nonzero(np.isnan(values))
        missing += int(block_missing)
        if channel.kind in _SLOW_KINDS or block_missing == len(values):
            continue
        stretches = values[: len(values) // size * size].reshape(-1, size)
        is_flat = (stretches == stretches[:, :1]).all(axis=1)
        flat += int(is_flat.sum()) * size
        low, high = np.nanmin(values), np.nanmax(values)
        moving = (stretches[~is_flat] if is_flat.any() else stretches).ravel()
        extremes.append((low, _in_runs(moving == low), high, _in_runs(moving == high)))
    lowest = min((low for low, *_ in extremes), default=0)
    highest = max((high for _, _, high, _ in extremes), default=0)
    clipped = sum(a * (low == lowest) + b * (high == highest) for low, a, high, b in extremes)
    counts = {"missing": missing, "flat": flat, "clipped": clipped}
    return {name: float(count / max(channel.length, 1)) for name, count in counts.items()}


def _in_runs(mask: np.ndarray) -> int:
    if np.count_nonzero(mask) < _CLIPPED_RUN:
        return 0
    return int(np.diff(runs_of(mask, _CLIPPED_RUN)).sum())


def dead_seconds(channel: Channel, seconds: int) -> np.ndarray:
    """Which of a night's `seconds` have no sample, or lie in a stretch of one value.

    Such a stretch counts from 10 s in a waveform. A pulse may rest for 10 minutes, and a
    saturation for two hours, before its sensor is taken for stuck.
    """
    low, high = np.full(seconds, np.nan), np.full(seconds, np.nan)
    block = max(1, int(_PIECE_OF_DIGITS / max(channel.rate, 1)))
    for first in range(0, seconds, block):
        edges = (np.arange(first, min(first + block, seconds) + 1) * channel.rate).astype(np.int64)
        values = _in_any_scale(channel, edges[0], max(edges[-1], edges[-2] + 1))
        for extreme, pick in ((low, np.fmin), (high, np.fmax)):
            extreme[first : first + block] = pick.reduceat(values, edges[:-1] - edges[0])
    shortest = _STUCK_SECONDS.get(channel.kind, 10)
    same = np.isclose(low[:-1], high[1:], 1e-12, 0) & np.isclose(high[:-1], low[1:], 1e-12, 0)
    return np.isnan(low) | mask_of(runs_of(same, shortest - 1) + np.array([0, 1]), seconds)


def _in_any_scale(channel: Channel, start: int, stop: int) -> np.ndarray:
    """The samples, or the file's digits where it has them, which spares converting them."""
    if isinstance(channel.reader, DigitReader) and stop <= channel.length and not channel.fault:
        return channel.reader.digits(start, stop)
    return channel.read(start, stop)
