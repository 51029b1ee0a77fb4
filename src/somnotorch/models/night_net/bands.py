"""The fixed front end ``bands``: its filters, its measures, and the encoder that reads them.

This definition is frozen. No checkpoint holds the filters, so a change to any number here changes
what every stored night_net predicts. ``tests/stored`` holds their responses. To try other filters,
write another encoder.

The front end learns nothing, so a run computes it once a night, as its last step, and caches it.
"""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import gelu, pad

from somnotorch.features.filters import sliding_product
from somnotorch.models.fitted import Standardise
from somnotorch.models.night_net.context import maxima_around, sums_around
from somnotorch.models.night_net.encoders import (
    LARGEST,
    MIN_VARIANCE,
    Encoder,
    Signals,
    by_channel,
    by_frame,
    with_level,
)
from somnotorch.recording.channel import Channel
from somnotorch.runtime.devices import no_autocast
from somnotorch.runtime.onednn import Linear
from somnotorch.steps.base import FrontEnd, Layout
from somnotorch.steps.tensors import TensorReader, read_tensor

_SPANS = (20, 60)  # seconds on each side
#: How many measures of steadiness there are, and the seconds on each side that can change one.
STEADINESS = 6 * len(_SPANS)
STEADINESS_FIELD = max(_SPANS) + 2
_BELOW_ALL = -9.0  # stands for the log amplitude of a missing second, so that no maximum takes it

#: The rates that the filters take, in Hz. The lowest is that of the slow bands.
RATES = (8, 16, 32, 64, 128, 256)
SLOW_RATE = RATES[0]
#: As a share of a channel's typical power. Below it, recorders differ more than sleepers do.
POWER_FLOOR = 1e-4

#: Maps samples ``(N, T)`` to the log power in some bands, averaged into a number of frames.
BandPower = Callable[[Tensor, int], Tensor]

_PIECE = 2**21  # samples at a time on a CPU; with fewer, threads wait more for Python's lock


def steadiness(samples: Tensor, present: Tensor) -> Tensor:
    """How much the log amplitude over 1 s and over 5 s varies around each second: ``(N, S, 12)``.

    Each span gives both amplitudes' variances, how far they rise above their mean, and how far they
    fall below it. Unsteady breathing marks an arousal, which a network is slow to learn from few
    nights.
    """
    logs = _log_amplitudes(samples, present)
    moments = torch.cat([present, logs, logs.square()], dim=-1)
    both_signs = torch.cat([logs, -logs], dim=-1).masked_fill(present == 0, _BELOW_ALL)
    measures = []
    for span in _SPANS:
        count, total, squares = sums_around(moments, span).split([1, 2, 2], dim=-1)
        count = count.clamp_min(1)
        mean = total / count
        variance = (squares / count - mean.square()).clamp_min(0)
        extremes = maxima_around(both_signs, span, _BELOW_ALL)
        excursions = extremes - torch.cat([mean, -mean], dim=-1)
        measures += [variance + 1e-3, excursions.square() + 1e-2]
    return torch.cat(measures, dim=-1).log()


def _log_amplitudes(samples: Tensor, present: Tensor) -> Tensor:
    """Over each second, and over the 5 s around it: ``(N, S, 2)``, with 0 where it is missing."""
    seconds = samples.unflatten(-1, (present.shape[1], -1))
    power = seconds.norm(dim=-1, keepdim=True).square() / seconds.shape[-1] * present
    longer = sums_around(power, 2) / sums_around(present, 2).clamp_min(1)
    return 0.5 * (torch.cat([power, longer], dim=-1).clamp_min(0) + 1e-3).log() * present


class GaborBands(NamedTuple):
    """A bank of Gabor filters.

    `bands` from `low` to `high` Hz. A filter lasts `seconds`, and moves by `hop` samples.
    """

    rate: int
    seconds: int
    low: float
    high: float
    bands: int
    hop: int

    def filters(self) -> tuple[Tensor, Tensor]:
        """Each band's cosine filter and then each band's sine filter, with a gain for each."""
        taps = self.seconds * self.rate
        time = (torch.arange(taps) - (taps - 1) / 2) / self.rate
        centres = torch.linspace(math.sqrt(self.low), math.sqrt(self.high), self.bands).square()
        spacing = torch.gradient(centres)[0]
        spread = (0.3 / spacing).clamp(max=self.seconds / 5)
        envelope = torch.exp(-0.5 * (time / spread[:, None]) ** 2)
        phase = 2 * math.pi * centres[:, None] * time
        filters = torch.cat([envelope * phase.cos(), envelope * phase.sin()])
        # Taking out each filter's sum, in the shape of its envelope, makes it stop a constant.
        unit_envelope = (envelope / envelope.sum(1, keepdim=True)).repeat(2, 1)
        filters = filters - filters.sum(1, keepdim=True) * unit_envelope
        return filters, 2 / envelope.sum(1).repeat(2)


SLOW_BANDS = GaborBands(SLOW_RATE, seconds=8, low=0.12, high=2.4, bands=12, hop=SLOW_RATE)


def fast_bands(rate: int) -> GaborBands | None:
    """None for a channel that is no faster than the slow bands."""
    if rate <= SLOW_RATE:
        return None
    high = min(46, 0.4 * rate)
    return GaborBands(rate, seconds=1, low=1.2, high=high, bands=min(20, rate // 4), hop=rate // 4)


def count_band_measures(rate: int) -> int:
    """How many values `band_measures` gives for each second."""
    fast = fast_bands(rate)
    return (2 * fast.bands if fast else 0) + 2 * SLOW_BANDS.bands + SLOW_RATE


def band_measures(
    x: Tensor, rate: int, fast: BandPower | None, slow: BandPower, rhythm: BandPower
) -> Tensor:
    """``(N, T) -> (N, seconds, values)``.

    A second has the `fast` bands' power in each of its halves, the `slow` bands' power, the
    `rhythm` of the fast activity, and the slow waveform itself. The rhythm shows the heart rate in
    an ECG, and breathing or snoring in an EMG.
    """
    seconds = x.shape[-1] // rate
    waveform = slowed(x, rate)
    activity = slowed(pad(x, (0, 1)).diff().abs_(), rate)
    measures = [fast(x, 2 * seconds).reshape(x.shape[0], seconds, -1)] if fast else []
    measures.append(slow(waveform, seconds))
    measures.append(rhythm(activity, seconds))
    measures.append(_asinh(waveform).unflatten(-1, (seconds, -1)))
    return torch.cat(measures, dim=-1)


def fixed_measures(x: Tensor, rate: int) -> Tensor:
    """`band_measures` with the frozen filters."""
    fast = fast_bands(rate)
    slow = _fixed(SLOW_BANDS, x.device)
    return band_measures(x, rate, _fixed(fast, x.device) if fast else None, slow, slow)


def _fixed(bands: GaborBands, device: torch.device) -> BandPower:
    # While a graph is traced, tensors are not real, and must not get into the cache.
    make = _weights.__wrapped__ if torch.compiler.is_compiling() else _weights
    return functools.partial(log_band_power, weights=make(bands, device), hop=bands.hop)


@functools.cache
def _weights(bands: GaborBands, device: torch.device) -> Tensor:
    with torch.inference_mode(False), no_autocast(device):
        filters, gain = bands.filters()
        return (filters.T * gain).to(device)


def log_band_power(x: Tensor, frames: int, *, weights: Tensor, hop: int) -> Tensor:
    """``(N, T) -> (N, frames, bands)``, through filters with `weights` ``(taps, 2 · bands)``."""
    taps, bands = weights.shape[0], weights.shape[1] // 2
    margin = (taps - hop) // 2
    padded = pad(x, (margin, margin))
    learns = x.requires_grad or weights.requires_grad
    if x.is_cpu and _is_one_row(x) and not learns:  # as when a night's channel is measured
        responses = sliding_product(padded[0], weights, hop)
    else:
        responses = padded.unfold(-1, taps, hop).flatten(0, 1) @ weights
    first, *others = responses.reshape(x.shape[0], frames, -1, 2 * bands).unbind(2)
    squares = first.square()
    for response in others:  # the further hops within a frame
        squares = torch.addcmul(squares, response, response)
    cosines, sines = squares.chunk(2, -1)
    return _log((cosines + sines) / (1 + len(others)))


def _is_one_row(x: Tensor) -> bool:
    return isinstance(x.shape[0], int) and x.shape[0] == 1  # and not the free size of an export


def _asinh(x: Tensor) -> Tensor:
    """torch's own is not vectorised on a CPU, and takes five times as long."""
    return x.sign() * (x.abs() + (x.square() + 1).sqrt()).log()


def _log(power: Tensor) -> Tensor:
    return (power + POWER_FLOOR).log_().mul_(0.5).add_(2)


def slowed(x: Tensor, rate: int) -> Tensor:
    """Samples at `rate`, averaged down to `SLOW_RATE`."""
    return x.unflatten(-1, (-1, rate // SLOW_RATE)).mean(-1)


def count_measures(rate: int) -> int:
    """How many measures one second of samples gives."""
    return count_band_measures(rate) + STEADINESS


def measure(samples: Tensor, present: Tensor) -> Tensor:
    """Log powers, the slow waveform and steadiness: ``(N, T) -> (N, S, measures)``."""
    with no_autocast(samples.device):
        samples, present = samples.float().nan_to_num(), present.float()
        rate = samples.shape[-1] // present.shape[1]
        return torch.cat([fixed_measures(samples, rate), steadiness(samples, present)], dim=-1)


def amplified(measures: Tensor, gain: Tensor) -> Tensor:
    """Nearly the measures ``(B, C, S, count)`` of the samples times `gain` ``(B, C, 1)``.

    The log powers shift, the slow waveform is scaled, and the steadiness stays.
    """
    column = torch.arange(measures.shape[-1], device=measures.device)
    first_steadiness = measures.shape[-1] - STEADINESS
    is_power = column < first_steadiness - SLOW_RATE
    is_waveform = ~is_power & (column < first_steadiness)
    gain = gain[..., None]
    return torch.addcmul(is_power * gain.abs().log(), measures, torch.where(is_waveform, gain, 1))


class Bands(FrontEnd):
    """Puts each second's measures in place of its samples, in every waveform."""

    keeps_channels_apart = True

    def measures(self, layout: Layout, rates: Mapping[str, int]) -> dict[str, int]:
        pairs = zip(layout.kinds, layout.rows_per_channel(rates), strict=True)
        return {kind: count_measures(rate) for kind, rate in pairs if _is_waveform(kind, rate)}

    def __call__(self, channels: list[Channel], device: torch.device) -> list[Channel]:
        return [_measured(c, device) if _is_waveform(c.kind, c.rate) else c for c in channels]


def _is_waveform(kind: str, rate: float) -> bool:
    return kind != "level" and rate in RATES


def _measured(channel: Channel, device: torch.device) -> Channel:
    count = count_measures(int(channel.rate))
    seconds = -(-channel.length // int(channel.rate))
    reader = TensorReader(partial(_read, channel, seconds, device))
    return replace(channel, rate=count, length=seconds * count, reader=reader)


def _read(channel: Channel, seconds: int, device: torch.device, start: int, stop: int) -> Tensor:
    """The measures from `start` to `stop`, in even pieces."""
    count = count_measures(int(channel.rate))
    first, last = start // count, -(-stop // count)  # in seconds
    pieces = math.ceil((last - first) * channel.rate / _PIECE) if device.type == "cpu" else 1
    edges = np.linspace(first, last, pieces + 1).round().astype(int).tolist()
    measures = [_measure_seconds(channel, seconds, device, *piece) for piece in pairwise(edges)]
    return torch.cat(measures).flatten()[start - first * count : stop - first * count]


def _measure_seconds(
    channel: Channel, seconds: int, device: torch.device, first: int, last: int
) -> Tensor:
    """The measures ``(last - first, count)``, for which the seconds around them are read too."""
    rate = int(channel.rate)
    onset, end = max(first - STEADINESS_FIELD, 0), min(last + STEADINESS_FIELD, seconds)
    samples = read_tensor(channel, onset * rate, end * rate, device)[None]
    present = samples[:, rate // 2 :: rate, None].isfinite()
    measures = measure(samples, present)
    measures += torch.where(present, 0, torch.nan)  # several times faster than masked_fill
    return measures[0, first - onset : last - onset]


class BandEncoder(Encoder):
    """Encodes the fixed front end's measures of a waveform at `rate` Hz.

    If `Bands` has not run as a night step, as in an exported graph, it `takes` samples and runs the
    front end itself.
    """

    scaler: Standardise
    wants_summary = True

    def __init__(self, rate: int, width: int, stride: int, *, takes: str) -> None:
        super().__init__()
        count = count_measures(rate)
        self.takes = takes
        self.stride = stride
        self.receptive_field = STEADINESS_FIELD if takes == "samples" else 0
        self.scaler = Standardise((count,), MIN_VARIANCE)
        self.project = Linear(count + 2, width)
        self.norm = nn.LayerNorm(width)

    def measure(self, signals: Signals) -> Tensor:
        values = signals.samples.flatten(0, 1)
        if self.takes == "samples":
            return measure(values, by_channel(signals.present))
        return values.unflatten(-1, (-1, signals.rate))

    def forward(self, measures: Tensor, signals: Signals) -> Tensor:
        values = self.scaler(measures).nan_to_num_().clamp_(-LARGEST, LARGEST)
        return by_frame(self.norm(gelu(self.project(with_level(values, signals)))), self.stride)
