"""Each feature as one would first write it in torch, for any device: the peers of ``gpu.py``."""

import functools
import math

import pywt
import torch
from kymatio.scattering1d.frontend.torch_frontend import ScatteringTorch1D
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d, conv1d, one_hot, pad


def epsilon_distance(x: Tensor, delay: int = 37, size: int = 50) -> Tensor:
    """``cdist``, a threshold, and the blocks' means as two products."""
    states = torch.stack([x[:, :-delay], x[:, delay:]], dim=-1) - x.mean(1)[:, None, None]
    count = states.shape[1]
    block = (torch.arange(1, count + 1, device=x.device) * size - 1) // count
    pooling = one_hot(block).float()
    pooling /= pooling.sum(0)
    distances = torch.cdist(states, states)
    kept = distances * (distances > x.std(1, correction=0)[:, None, None])
    return pooling.T @ kept @ pooling


def morlet_magnitude(x: Tensor, frequencies: list[float], size: int) -> Tensor:
    """One inverse FFT of full length for each frequency."""
    length, margin = x.shape[1], x.shape[1] // 2
    padded = pad(x - x.mean(1, keepdim=True), (margin, margin), mode="reflect")
    grid = torch.fft.fftfreq(padded.shape[1], device=x.device)
    centres = torch.tensor(frequencies, device=x.device)[:, None]
    responses = 2 * torch.exp(-0.5 * (6 * (grid / centres - 1)) ** 2)
    envelopes = torch.fft.ifft(torch.fft.fft(padded)[:, None] * responses).abs()
    return adaptive_avg_pool1d(envelopes[..., margin : margin + length], size)


def _filters(name: str, like: Tensor) -> Tensor:
    wavelet = pywt.Wavelet(name)
    return torch.tensor([[wavelet.dec_lo[::-1]], [wavelet.dec_hi[::-1]]]).to(like)


def dwt_statistics(x: Tensor) -> Tensor:
    """Seven levels of db6 by ``conv1d``."""
    filters, coarse, details = _filters("db6", x), x[:, None], []
    for _ in range(7):
        extended = torch.cat([coarse[..., :10].flip(-1), coarse, coarse[..., -11:].flip(-1)], -1)
        coarse, detail = conv1d(extended, filters, stride=2).split(1, dim=1)
        details.append(detail[:, 0])
    bands = details[1:]
    means = [band.abs().mean(1) for band in (*bands, coarse[:, 0])]
    rows = [
        torch.stack([means[k], c.square().mean(1), c.std(1, correction=0), means[k] / means[k + 1]])
        for k, c in enumerate(bands)
    ]
    return torch.stack(rows).permute(2, 0, 1)


@functools.cache
def _kymatio(length: int, device: torch.device) -> ScatteringTorch1D:
    return ScatteringTorch1D(J=8, shape=length, Q=2).to(device)


def scattering(x: Tensor) -> Tensor:
    """kymatio's own module, which ours also calls."""
    return _kymatio(x.shape[-1], x.device)(x.contiguous())


def log_eigenvalues(x: Tensor) -> Tensor:
    """Of the wavelet spectra of ``(B, M, T)`` at four octaves, by ``conv1d`` and ``eigvalsh``."""
    coarse, details = x.double().flatten(0, 1)[:, None], []
    filters = _filters("sym3", coarse)
    for _ in range(4):
        coarse, detail = conv1d(coarse, filters, stride=2).split(1, dim=1)
        details.append(detail.reshape(*x.shape[:2], -1))
    scale, count = details[0].square().mean(-1, keepdim=True).sqrt(), details[-1].shape[-1]
    octaves = []
    for detail in details:
        blocks = (detail / scale).unfold(-1, count, count).transpose(1, 2)
        octaves.append(torch.linalg.eigvalsh(blocks @ blocks.mT / count).log2().mean(1))
    return torch.stack(octaves, dim=1)


def squeezed_magnitudes(x: Tensor, rate: float = 4) -> Tensor:
    """Two calls of ``stft`` and a ``scatter_add``: ``(B, T, bins)``, 1/64 Hz apart."""
    sigma, size, bins = 4.0, round(64 * rate), 81
    time = torch.arange(-size // 2, size // 2, device=x.device) / rate
    window = torch.exp(-0.5 * (time / sigma) ** 2) * (time.abs() <= 4 * sigma)
    half = size // 2
    extended = torch.cat([x[:, :half].flip(1), x, x[:, 1 - half :].flip(1)], dim=1)
    plain, timed = (
        torch.stft(extended, size, 1, window=taper, center=False, return_complex=True)[:, :bins].mT
        for taper in (window, window * time)
    )
    shift = (timed / plain).imag * 64 / (2 * math.pi * sigma**2)
    target = (torch.arange(bins, device=x.device) + shift).nan_to_num().round().clamp(0, bins - 1)
    magnitudes = plain.abs() * 2 / size
    return torch.zeros_like(magnitudes).scatter_add_(2, target.long(), magnitudes)


def diffusion_eigenvalues(values: Tensor, whiteners: Tensor, scale: int, count: int) -> Tensor:
    """The whole matrix of Mahalanobis distances, and a dense ``eigh``."""
    projected = whiteners @ (values - values.mean(0)).T  # (N, rank, N)
    own = projected.diagonal(dim1=0, dim2=2).T
    one_sided = (projected - own[..., None]).square().sum(1)
    squares = ((one_sided + one_sided.T) / 2).fill_diagonal_(torch.inf)
    bandwidths = squares.kthvalue(scale, dim=1).values
    affinity = torch.exp(-squares / (bandwidths[:, None] * bandwidths).sqrt())
    root = affinity.sum(1).rsqrt()
    eigenvalues, _ = torch.linalg.eigh(root[:, None] * affinity * root)
    return 1 - eigenvalues.flip(0)[1 : count + 1]
