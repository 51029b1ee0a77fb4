"""Front ends of the night network: one channel's samples to a vector a second."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

#: The rates that the front ends take, in Hz. The lowest is that of their slow branch.
RATES = (8, 16, 32, 64, 128, 256)
SLOW_RATE = RATES[0]
_FLOOR = 1e-4  # of a channel's typical power; below it, recorders differ more than sleepers do


class FilterBank(nn.Module):
    """Log power in learned bands. The filters start as Gabor pairs from `low` to `high` Hz."""

    gain: Tensor

    def __init__(
        self, rate: int, *, seconds: int, low: float, high: float, bands: int, hop: int
    ) -> None:
        super().__init__()
        self.hop, self.taps = hop, seconds * rate
        time = (torch.arange(self.taps) - (self.taps - 1) / 2) / rate
        centres = torch.linspace(math.sqrt(low), math.sqrt(high), bands).square()[:, None]
        spread = (0.3 / torch.gradient(centres[:, 0])[0][:, None]).clamp(max=seconds / 5)
        envelope = torch.exp(-0.5 * (time / spread) ** 2)
        phase = 2 * math.pi * centres * time
        filters = torch.cat([envelope * phase.cos(), envelope * phase.sin()])
        filters = filters - filters.sum(1, keepdim=True) * (
            envelope / envelope.sum(1, keepdim=True)
        ).repeat(2, 1)
        # The weights are of order 1, like all others, so that one learning rate suits them.
        self.filters = nn.Parameter(filters)
        self.register_buffer("gain", 2 / envelope.sum(1).repeat(2))

    def forward(self, x: Tensor, frames: int) -> Tensor:
        """``(N, T) -> (N, seconds, values)``, with the power averaged into `frames` in all."""
        margin = (self.taps - self.hop) // 2
        padded, filters = pad(x, (margin, margin)), self.filters.T * self.gain
        if self.taps == 4 * self.hop and frames * self.taps == 2 * x.shape[-1] and _is_one(x):
            return _log(_by_phase(padded[0], filters))[None]
        patches = padded.unfold(-1, self.taps, self.hop)
        power = (patches.flatten(0, 1) @ filters).square()
        power = power.reshape(x.shape[0], frames, -1)
        bands = len(self.filters) // 2
        pooling = torch.eye(bands, device=x.device).repeat(power.shape[-1] // bands, 1)
        return _log(power @ (pooling * 2 * bands / len(pooling)))


def _is_one(x: Tensor) -> bool:
    return isinstance(x.shape[0], int) and x.shape[0] == 1  # and not the free size of an export


def _by_phase(x: Tensor, filters: Tensor) -> Tensor:
    """The power in each half of a filter's length. Every fourth patch is a view, and no copy."""
    taps, hop = len(filters), len(filters) // 4
    a, b, c, d = (x[k * hop :][: len(x) - 3 * hop].view(-1, taps) @ filters for k in range(4))
    halves = torch.stack([torch.addcmul(p * p, q, q) for p, q in ((a, b), (c, d))], 1)
    return torch.add(*halves.flatten(0, 1).chunk(2, -1)) / 2


def _log(power: Tensor) -> Tensor:
    return 0.5 * (power + _FLOOR).log() + 2


class Learned(nn.Module):
    """Strided convolutions: fast bands, slow bands, and the rhythm of the fast activity.

    The last shows the heart rate in an ECG, and breathing or snoring in an EMG.
    """

    reach = 5

    def __init__(self, rate: int) -> None:
        super().__init__()
        self.rate, bands = rate, min(20, rate // 4) if rate > SLOW_RATE else 0
        self.width = 2 * bands + 2 * 12 + SLOW_RATE
        high = min(46, 0.4 * rate)
        fast = {"seconds": 1, "low": 1.2, "high": high, "bands": bands, "hop": rate // 4}
        self.fast = FilterBank(rate, **fast) if bands else None  # type: ignore[arg-type]
        self.slow, self.rhythm = (
            FilterBank(SLOW_RATE, seconds=8, low=0.12, high=2.4, bands=12, hop=SLOW_RATE)
            for _ in range(2)
        )

    def forward(self, x: Tensor) -> Tensor:
        seconds = x.shape[-1] // self.rate
        activity = _slowed(pad(x, (0, 1)).diff().abs(), self.rate)
        parts = [self.fast(x, 2 * seconds).reshape(x.shape[0], seconds, -1)] if self.fast else []
        parts += [
            self.slow(slow := _slowed(x, self.rate), seconds),
            self.rhythm(activity, seconds),
            slow.asinh().unflatten(-1, (seconds, -1)),
        ]
        return torch.cat(parts, dim=-1)


class Scattering(nn.Module):
    """Log scattering coefficients, which have nothing to learn, and the slow waveform."""

    def __init__(self, rate: int) -> None:
        super().__init__()
        self.rate, self.octaves = rate, max(5, int(math.log2(rate)))
        self.reach = 8 * 2**self.octaves // rate + 1
        self.width = self(torch.zeros(1, rate)).shape[-1]

    def forward(self, x: Tensor) -> Tensor:
        from somnotorch.features.scattering import scattering

        paths = scattering(x, octaves=self.octaves, per_octave=2, step=self.rate).mT
        slow = _slowed(x, self.rate).asinh().unflatten(-1, (paths.shape[1], -1))
        return torch.cat([0.5 * (paths.square() + _FLOOR / 10).log() + 3, slow], dim=-1)


def _slowed(x: Tensor, rate: int) -> Tensor:
    return x.unflatten(-1, (-1, rate // SLOW_RATE)).mean(-1)


FRONT_ENDS: dict[str, type[Learned | Scattering]] = {"learned": Learned, "scattering": Scattering}
