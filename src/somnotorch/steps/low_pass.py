"""A night step that takes out mains hum, and reads lazily."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from scipy.signal import firwin, kaiserord

from somnotorch.recording.channel import Channel
from somnotorch.recording.resampling import polyphase
from somnotorch.steps.base import Layout, Step

_DECIBELS, _TRANSITION = 80, 8.0  # Hz from the pass band to the stop band


@dataclass(frozen=True, kw_only=True)
class LowPass(Step):
    """Damps all from `stop` Hz up by 80 dB, without delay. The pass band ends 8 Hz below.

    Hum can be many times stronger than a chin's or a nose's signal, and would set its scale.
    """

    stop: float = 49.5

    def layout(self, before: Layout) -> Layout:
        if not _TRANSITION < self.stop <= before.rate / 2:
            raise ValueError(f"stop must lie between {_TRANSITION:g} Hz and half the rate")
        return before

    def __call__(self, channels: list[Channel], device: torch.device) -> list[Channel]:
        return [self._without_hum(channel) for channel in channels]

    def _without_hum(self, channel: Channel) -> Channel:
        rate = channel.rate
        if channel.kind == "spo2" or rate / 2 < self.stop:  # resampling has taken it out
            return channel
        count, beta = kaiserord(_DECIBELS, 2 * _TRANSITION / rate)
        taps = firwin(count | 1, self.stop - _TRANSITION / 2, window=("kaiser", beta), fs=rate)
        return replace(channel, reader=partial(_filtered, channel, taps))


def _filtered(channel: Channel, taps: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Not by FFT, which would spread a missing sample, and put noise into a flat stretch."""
    reach = len(taps) // 2
    first, last = max(start - reach, 0), min(stop + reach, channel.length)
    lacking = (first - start + reach, stop + reach - last)
    return polyphase(np.pad(channel.read(first, last), lacking, "reflect"), taps)[reach:-reach]
