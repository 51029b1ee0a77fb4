"""An oximeter's readings, without those of a probe that is slipping."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

from somnotorch.recording.channel import Channel, array_channel
from somnotorch.recording.quality import dead_seconds
from somnotorch.recording.track import mask_of, runs_of

_LOWEST = 40.0  # percent; no oximeter is calibrated anywhere near it
_SPIKE = 8.0  # points from the median of the 9 s around, which blood cannot do
_SETTLING, _STEEPEST = 5, 4.0  # seconds beside a dropout, and points a second there


def clean_saturation(channel: Channel) -> Channel:
    """SpO2 at 1 Hz. Spikes, the slopes into and out of a dropout, and a stuck value are missing."""
    channel = replace(channel, kind="spo2").at_rate(1)
    values = channel.read()
    values[(values < _LOWEST) | dead_seconds(channel, channel.length)] = np.nan
    if (present := np.flatnonzero(np.isfinite(values))).size:
        bridged = np.interp(np.arange(len(values)), present, values[present])
        steep = np.abs(np.diff(bridged, prepend=bridged[0])) > _STEEPEST
        steep |= np.append(steep[1:], False)
        near = maximum_filter1d(np.isnan(values), 2 * _SETTLING + 1)
        spikes = np.abs(bridged - median_filter(bridged, 9, mode="nearest")) > _SPIKE
        values[spikes | (steep & near)] = np.nan
        alive = mask_of(runs_of(np.isfinite(values), _SETTLING), len(values))
        values[~alive] = np.nan  # a few readings amid a dropout are the probe's, not the blood's
    return replace(channel, reader=array_channel("", values.clip(max=100), 1, "").reader)
