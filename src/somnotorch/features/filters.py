"""Filters for long signals on any device: recursive band-passes, and FIR filters as products."""

import numpy as np
import torch
from scipy import signal
from scipy.fft import next_fast_len
from torch import Tensor

from somnotorch.runtime import onednn

_PIECE = 2**17  # samples at a time on a CPU, so that they stay near the core


def zero_phase(x: Tensor, sections: np.ndarray, rate: float) -> Tensor:
    """SciPy's ``sosfiltfilt`` of float64 ``(T,)``, mirrored for 10 s at each end.

    The filter must stop a constant. A flat stretch then gives exact zeros.
    """
    margin = min(len(x) - 1, round(10 * rate))
    x = x - x[0]
    if x.is_cpu:
        # The tiny offset keeps a decaying state out of the subnormal numbers, which are slow.
        values = signal.sosfiltfilt(sections, x.numpy() + 1e-30, padtype="even", padlen=margin)
        filtered = torch.from_numpy(values.copy())
    else:
        padded = torch.cat([x[1 : margin + 1].flip(0), x, x[len(x) - margin - 1 : -1].flip(0)])
        filtered = by_fft(padded, sections)[margin : margin + len(x)]
    rounding = 1e-13 * x.abs().max() + 1e-20
    return filtered.masked_fill_(filtered.abs() <= rounding, 0)


def by_fft(x: Tensor, sections: np.ndarray) -> Tensor:
    """A GPU cannot recur, so it convolves with the impulse response, until that has died away."""
    slowest = np.abs(signal.sos2zpk(sections)[1]).max()
    taps = min(len(x), round(40 / -np.log(slowest)))
    size = next_fast_len(len(x) + taps, real=True)
    response = torch.from_numpy(signal.sosfilt(sections, signal.unit_impulse(taps))).to(x.device)
    spectrum = torch.fft.rfft(response, size)
    for _ in range(2):
        x = torch.fft.irfft(torch.fft.rfft(x - x[0], size) * spectrum, size)[: len(x)].flip(0)
    return x


def sliding_product(signal: Tensor, weights: Tensor, hop: int) -> Tensor:
    """``signal.unfold(0, len(weights), hop) @ weights``, without copying the overlapping patches.

    The lengths of the `signal` ``(T,)`` and of the `weights` ``(taps, filters)`` must be multiples
    of `hop`, so that a patch is made of whole blocks of `hop` samples. It gives no gradients.
    """
    blocks, matrices = signal.view(-1, hop), weights.unflatten(0, (-1, hop))
    if onednn.can_take(signal):
        return onednn.convolve(blocks, matrices.permute(2, 1, 0))
    return _by_products(blocks, matrices)


def _by_products(blocks: Tensor, matrices: Tensor) -> Tensor:
    count = len(blocks) - len(matrices) + 1
    result = blocks.new_empty(count, matrices.shape[-1])
    at_a_time = _PIECE // blocks.shape[1] if blocks.is_cpu else count
    for first in range(0, count, at_a_time):
        out = result[first : first + at_a_time]
        torch.mm(blocks[first : first + len(out)], matrices[0], out=out)
        for shift in range(1, len(matrices)):
            out.addmm_(blocks[first + shift : first + shift + len(out)], matrices[shift])
    return result
