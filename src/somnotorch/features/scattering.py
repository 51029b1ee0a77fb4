"""Wavelet scattering by kymatio: of windows, and of signals of any length."""

import functools
import warnings

import numpy as np
import torch
from kymatio.scattering1d.frontend.torch_frontend import ScatteringTorch1D
from torch import Tensor
from torch.nn.functional import pad

from somnotorch.features.base import Features, reflected
from somnotorch.runtime.devices import CPU

_PIECE_VALUES = 2**20
#: The samples of windows that a CPU transforms at a time, so that they stay in its cache.
_WINDOW_VALUES = 2**17


@functools.lru_cache(maxsize=8)
def _transform(
    octaves: int, per_octave: int, step: int, length: int, device: torch.device
) -> ScatteringTorch1D:
    with warnings.catch_warnings(action="ignore"), torch.inference_mode(False):
        return ScatteringTorch1D(
            J=octaves, shape=length, Q=(per_octave, 1), T=step, max_order=2
        ).to(device)


def scattering_margin(octaves: int, step: int) -> int:
    """The samples on each side beyond which the filters are negligible."""
    return 8 * max(2**octaves, step)


def scattering(x: Tensor, *, octaves: int, per_octave: int, step: int) -> Tensor:
    """First- and second-order coefficients, averaged over and centred on every `step` samples.

    Long signals go in pieces that overlap by the filters' reach, and leave no seam. `step` is a
    power of two up to ``2**octaves``. ``(..., T) -> (..., paths, T // step)``.
    """
    if step & (step - 1) or not 2 <= step <= 2**octaves:
        raise ValueError(f"step must be a power of two up to {2**octaves}, not {step}")
    frames, margin = x.shape[-1] // step, scattering_margin(octaves, step)
    # kymatio pads to a power of two; three quarters of one leaves its own padding room.
    length = next(
        n
        for k in range(3, 7)
        if (n := 3 * margin * 2**k // 8) - 2 * margin >= frames * step or k == 6
    )
    core = length - 2 * margin
    count = -(-frames * step // core)
    rows = reflected(x.reshape(-1, x.shape[-1]).float(), margin - step // 2, margin + step)
    rows = pad(rows, (0, max(0, count * core + 2 * margin - rows.shape[-1])))
    pieces = rows.unfold(-1, length, core)[:, :count].reshape(-1, length)
    transform = _transform(octaves, per_octave, step, length, x.device)
    inside = slice(margin // step, (margin + core) // step)
    parts = [
        transform(part.contiguous())[:, 1:, inside]
        for part in pieces.split(max(1, _PIECE_VALUES // length))
    ]
    joined = torch.cat(parts).unflatten(0, (-1, count)).transpose(1, 2).flatten(2)
    return joined[..., :frames].reshape(*x.shape[:-1], -1, frames)


def _path_name(centres: np.ndarray) -> str:
    """Such as ``S2 12.5 Hz 1.09 Hz``: the order, and the centre of each of its wavelets."""
    used = centres[np.isfinite(centres)]
    return " ".join([f"S{len(used)}", *(f"{centre:.4g} Hz" for centre in used)])


class Scattering(Features):
    """kymatio's scattering transform of each window and channel, of the orders 0, 1 and 2.

    Parameters
    ----------
    octaves : int
        kymatio's J. The coefficients are averaged over ``2**octaves`` samples, and a window must
        be at least that long.
    per_octave : int
        kymatio's Q, the first-order wavelets in an octave. The second order has one.
    average : bool
        Take the mean over the window, which gives a vector of ``C × paths`` values. False gives
        images ``(B, C, paths, frames)``.
    log : bool
        Give ``log(1 + |S| / floor)`` with the sign of S, which only order 0 has.
    floor : float
        In the channels' own units.
    """

    def __init__(
        self,
        *,
        octaves: int = 8,
        per_octave: int = 2,
        average: bool = True,
        log: bool = True,
        floor: float = 0.001,
    ) -> None:
        super().__init__()
        if min(octaves, per_octave) < 1 or floor <= 0:
            raise ValueError("octaves, per_octave and floor must be above 0")
        self.octaves = octaves
        self.per_octave = per_octave
        self.average = average
        self.log = log
        self.floor = floor

    def bind(self, channels: list[str], kinds: list[str], rate: float) -> None:
        if not self.average:
            return
        scale = 2**self.octaves
        transform = _transform(self.octaves, self.per_octave, scale, scale, CPU)
        paths = [_path_name(centres * rate) for centres in transform.meta()["xi"]]
        self.names = [f"{channel}: {path}" for channel in channels for path in paths]

    def needs_unit(self, kind: str) -> bool:
        return True

    def forward(self, windows: Tensor) -> Tensor:
        length, scale = windows.shape[-1], 2**self.octaves
        if length < scale:
            raise ValueError(f"octaves={self.octaves} needs {scale} samples, not {length}")
        transform = _transform(self.octaves, self.per_octave, scale, length, windows.device)
        rows = windows.reshape(-1, length).float()
        at_a_time = max(1, _WINDOW_VALUES // length) if rows.is_cpu else len(rows)
        values = torch.cat([transform(part.contiguous()) for part in rows.split(at_a_time)])
        values = values.unflatten(0, windows.shape[:-1])
        if self.log:
            values = values.sign() * (values.abs() / self.floor).log1p()
        return values.mean(-1).flatten(-2) if self.average else values
