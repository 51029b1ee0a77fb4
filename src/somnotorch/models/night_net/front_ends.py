"""Front ends of the night network: one channel's samples to a vector a second."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

#: The rate that the network takes, in Hz, and that of its slow branch.
RATE, SLOW_RATE = 128, 8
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
        patches = pad(x, (margin, margin)).unfold(-1, self.taps, self.hop)
        power = (patches @ (self.filters.T * self.gain)).square()
        power = power.reshape(len(x), frames, -1)
        bands = len(self.filters) // 2
        pooling = torch.eye(bands, device=x.device).repeat(power.shape[-1] // bands, 1)
        return 0.5 * (power @ (pooling * 2 * bands / len(pooling)) + _FLOOR).log() + 2


class Learned(nn.Module):
    """Strided convolutions: fast bands, slow bands, and the rhythm of the fast activity.

    The last shows the heart rate in an ECG, and breathing or snoring in an EMG.
    """

    width, reach = 2 * 20 + 2 * 12 + SLOW_RATE, 5

    def __init__(self) -> None:
        super().__init__()
        self.fast = FilterBank(RATE, seconds=1, low=1.2, high=46, bands=20, hop=RATE // 4)
        self.slow, self.rhythm = (
            FilterBank(SLOW_RATE, seconds=8, low=0.12, high=2.4, bands=12, hop=SLOW_RATE)
            for _ in range(2)
        )

    def forward(self, x: Tensor) -> Tensor:
        seconds = x.shape[-1] // RATE
        activity = _slowed(pad(x, (0, 1)).diff().abs())
        parts = [
            self.fast(x, 2 * seconds).reshape(len(x), seconds, -1),
            self.slow(slow := _slowed(x), seconds),
            self.rhythm(activity, seconds),
            slow.asinh().unflatten(-1, (seconds, -1)),
        ]
        return torch.cat(parts, dim=-1)


class Scattering(nn.Module):
    """Log scattering coefficients, which have nothing to learn, and the slow waveform."""

    _SETTINGS = (("octaves", 7), ("per_octave", 2), ("step", RATE))
    reach = 9

    def __init__(self) -> None:
        super().__init__()
        self.width = self(torch.zeros(1, RATE)).shape[-1]

    def forward(self, x: Tensor) -> Tensor:
        from somnotorch.features.scattering import scattering

        paths = scattering(x, **dict(self._SETTINGS)).mT
        slow = _slowed(x).asinh().unflatten(-1, (paths.shape[1], -1))
        return torch.cat([0.5 * (paths.square() + _FLOOR / 10).log() + 3, slow], dim=-1)


def _slowed(x: Tensor) -> Tensor:
    return x.unflatten(-1, (-1, RATE // SLOW_RATE)).mean(-1)


FRONT_ENDS: dict[str, type[Learned | Scattering]] = {"learned": Learned, "scattering": Scattering}
