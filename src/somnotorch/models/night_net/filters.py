"""The fixed filters of ``front_end: bands``, and the measures that they give for each second.

This definition is frozen. No checkpoint holds the filters, so a change to any number here changes
what every stored night_net predicts. ``tests/stored`` holds their responses. To try other filters,
write another encoder.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from somnotorch.features.sliding import sliding_product
from somnotorch.runtime.devices import no_autocast

#: The rates that the filters take, in Hz. The lowest is that of the slow bands.
RATES = (8, 16, 32, 64, 128, 256)
SLOW_RATE = RATES[0]
#: As a share of a channel's typical power. Below it, recorders differ more than sleepers do.
POWER_FLOOR = 1e-4

#: Maps samples ``(N, T)`` to the log power in some bands, averaged into a number of frames.
BandPower = Callable[[Tensor, int], Tensor]


class GaborBands(NamedTuple):
    """`bands` from `low` to `high` Hz. A filter lasts `seconds`, and moves by `hop` samples."""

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
