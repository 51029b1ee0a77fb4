"""A night step that takes out mains hum, and reads lazily."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from scipy.signal import firwin, kaiserord

from somnotorch.recording.channel import Channel
from somnotorch.steps.base import Layout, Step
from somnotorch.steps.tensors import Taps, TensorReader

_DECIBELS, _TRANSITION = 80, 8.0  # Hz from the pass band to the stop band


@dataclass(frozen=True, kw_only=True)
class LowPass(Step):
    """Damps all from `stop` Hz up by 80 dB, without delay. The pass band ends 8 Hz below.

    Hum can be many times stronger than a chin's or a nose's signal, and would set its scale.
    """

    stop: float = 49.5

    keeps_channels_apart = True

    def layout(self, before: Layout) -> Layout:
        if not _TRANSITION < self.stop <= before.rate / 2:
            raise ValueError(f"stop must lie between {_TRANSITION:g} Hz and half the rate")
        return before

    def __call__(self, channels: list[Channel], device: torch.device) -> list[Channel]:
        return [self._without_hum(channel, device) for channel in channels]

    def _without_hum(self, channel: Channel, device: torch.device) -> Channel:
        rate = channel.rate
        if channel.kind == "spo2" or rate / 2 < self.stop:  # resampling has taken it out
            return channel
        count, beta = kaiserord(_DECIBELS, 2 * _TRANSITION / rate)
        taps = firwin(count | 1, self.stop - _TRANSITION / 2, window=("kaiser", beta), fs=rate)
        # Not by FFT, which would spread a missing sample, and put noise into a flat stretch.
        read = partial(Taps(taps).read, channel, "reflect", device)
        return replace(channel, reader=TensorReader(read))
