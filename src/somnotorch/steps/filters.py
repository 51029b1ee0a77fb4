"""Night steps that filter: a low-pass against hum, and SleepTight's filters and RLS."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import torch
from scipy import signal
from scipy.signal import firwin, kaiserord

from somnotorch.features.filters import zero_phase
from somnotorch.features.rls import rls_cancel
from somnotorch.recording.channel import Channel
from somnotorch.recording.units import ELECTRIC
from somnotorch.runtime.devices import CPU
from somnotorch.steps.base import Layout, Step, bridged
from somnotorch.steps.tensors import Taps, TensorReader, held_in, read_tensor

_DECIBELS, _TRANSITION = 80, 8.0  # Hz from the pass band to the stop band

#: Pass bands in Hz, close to the AASM's recommendations. Other kinds are left as they are.
BANDS = {
    "eeg": (0.3, 45.0),
    "eog": (0.3, 35.0),
    "emg": (10.0, 95.0),
    "ecg": (0.3, 70.0),
    "effort": (0.05, 15.0),
    "airflow": (0.05, 15.0),
}
#: Of a reference's peak. Filters leave less than this of a missing stretch.
_SILENT = 1e-9
#: In order: the kinds that are cleaned, and the kinds that are taken out of them.
_PASSES = ((("eog", "emg"), ("ecg",)), (("eeg",), ("ecg", "eog")))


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


@functools.cache
def _sections(kind: str, rate: float, mains: tuple[float, ...]) -> np.ndarray:
    low, high = BANDS[kind]
    sections = [signal.butter(2, (low, min(high, 0.475 * rate)), "bandpass", fs=rate, output="sos")]
    for hum in mains:
        if kind in ELECTRIC and hum < rate / 2:
            sections.append(signal.tf2sos(*signal.iirnotch(hum, 30, fs=rate)))
    return np.vstack(sections)


@dataclass(frozen=True, kw_only=True)
class SensorFilters(Step):
    """Band-pass filters by kind, and notches at each of `mains` Hz. Missing samples are bridged."""

    mains: Sequence[float] = (50, 60)

    def __call__(self, channels: list[Channel], device: torch.device) -> list[Channel]:
        def clean(channel: Channel) -> Channel:
            sections = _sections(channel.kind, channel.rate, tuple(self.mains))
            values = torch.from_numpy(bridged(channel.read())).to(device)
            return held_in(channel, zero_phase(values, sections, channel.rate).float())

        return [clean(c) if c.kind in BANDS and not c.fault else c for c in channels]


@dataclass(kw_only=True)
class CancelArtefacts(Step):
    """RLS takes the ECG out of the EOG and chin EMG, and then both ECG and EOG out of the EEG."""

    taps: int = 8
    forgetting: float = 0.999
    _kinds: dict[str, str] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        if self.taps < 1 or not 0 < self.forgetting <= 1:
            raise ValueError("needs taps >= 1 and 0 < forgetting <= 1")

    def layout(self, before: Layout) -> Layout:
        self._kinds = dict(zip(before.names, before.kinds, strict=True))
        return before

    def sources(self, rows: set[str]) -> set[str]:
        for cleaned, removed in reversed(_PASSES):
            if any(self._kinds[row] in cleaned for row in rows):
                rows = rows | {name for name, kind in self._kinds.items() if kind in removed}
        return rows

    def __call__(self, channels: list[Channel], device: torch.device) -> list[Channel]:
        channels = list(channels)
        for cleaned, removed in _PASSES:
            wanted = [i for i, c in enumerate(channels) if c.kind in cleaned and not c.fault]
            references = [self._reference(c) for c in channels if c.kind in removed and not c.fault]
            if wanted and references:
                rows = (read_tensor(channels[i], 0, channels[i].length, CPU) for i in wanted)
                x, known = torch.stack([row.float() for row in rows]), np.stack(references)
                errors = rls_cancel(
                    x, torch.from_numpy(known), self.taps, self.forgetting, ridge=1.0
                )
                for i, values in zip(wanted, errors.to(device), strict=True):
                    channels[i] = held_in(channels[i], values)
        return channels

    def _reference(self, channel: Channel) -> np.ndarray:
        """Of unit power, and moved ahead by half the taps: a leak can lead the ECG lead too."""
        values = np.nan_to_num(channel.read(self.taps // 2, channel.length + self.taps // 2))
        live = values[np.abs(values) > _SILENT * np.abs(values).max()]
        return (values / (live.std() if len(live) > 1 else 1)).astype(np.float32)
