"""Multivariate self-similarity by eigen-wavelet analysis (Lucas et al. 2022)."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor

from somnotorch.features.base import Features, as_float
from somnotorch.features.dwt import filter_bank, wavedec
from somnotorch.runtime.devices import anywhere

_WAVELET = "sym3"
_FLOOR = 1e-12  # of the standardised spectrum; a flat channel lies on it and gets H = -1/2


class Exponents(NamedTuple):
    """The result of `selfsimilarity`, for M channels and the J octaves from j1 to j2.

    Attributes
    ----------
    univariate : (..., M)
    cross : (..., M, M)
        Symmetric, with `univariate` on its diagonal.
    eigen : (..., M)
        In the order of ascending eigenvalue.
    spectrum, coherence : (..., J, M, M)
        The spectrum is in the channels' own units, squared.
    log_eigenvalues : (..., J, M)
        Base 2, of the standardised channels.
    """

    univariate: Tensor
    cross: Tensor
    eigen: Tensor
    spectrum: Tensor
    coherence: Tensor
    log_eigenvalues: Tensor


@anywhere
def selfsimilarity(x: Tensor, j1: int = 1, j2: int = 4, *, decimated: bool = True) -> Exponents:
    """Self-similarity exponents of ``(..., M, T)``; for fractional Brownian motion they are H.

    Each channel is first divided by the root mean square of its coefficients at octave `j1`, so
    that no result but `spectrum` depends on units.

    The paper's transform is `decimated`: octave j keeps every 2^j-th coefficient, so its results
    change with the sample at which a window starts. Otherwise they are the mean over all starts.
    """
    x = as_float(x)
    shortest = (6 if decimated else 7) * 2**j2
    if x.ndim < 2 or not 1 <= j1 < j2 or x.shape[-1] < shortest:
        raise ValueError(f"octaves {j1} to {j2} need 1 <= j1 < j2 and (..., M, {shortest} or more)")
    windows = x.reshape(-1, *x.shape[-2:])
    transform = _spectra if decimated else _spectra_of_all_starts
    results = transform(windows, j1, j2)
    spectrum, log_eigenvalues = (r.reshape(*x.shape[:-2], *r.shape[1:]) for r in results)
    standard = spectrum * _standardiser(spectrum)
    log_eigenvalues = log_eigenvalues + 0 * standard.sum((-2, -1))[..., None]  # keeps NaN

    octaves = torch.arange(j1, j2 + 1, dtype=spectrum.dtype, device=x.device) - (j1 + j2) / 2
    weights = octaves / octaves.square().sum()  # Σv = 0 and Σjv = 1
    cross = (weights[:, None, None] * standard.abs().clamp_min(_FLOOR).log2()).sum(-3) / 2 - 0.5
    eigen = (weights[:, None] * log_eigenvalues).sum(-2) / 2 - 0.5
    deviations = standard.diagonal(dim1=-2, dim2=-1).clamp_min(_FLOOR).sqrt()
    coherence = standard / (deviations[..., :, None] * deviations[..., None, :])
    values = (cross.diagonal(dim1=-2, dim2=-1), cross, eigen, spectrum, coherence, log_eigenvalues)
    return Exponents(*(value.to(x.dtype) for value in values))


def _spectra(windows: Tensor, j1: int, j2: int) -> tuple[Tensor, Tensor]:
    if windows.device.type == "cpu" and not windows.requires_grad:
        from somnotorch.features._kernels.selfsimilar_cpu import spectra

        return spectra(windows, filter_bank(_WAVELET), j1, j2, _FLOOR)
    return torch_spectra(windows, j1, j2)


def _spectra_of_all_starts(windows: Tensor, j1: int, j2: int) -> tuple[Tensor, Tensor]:
    """The mean of `_spectra` over each phase of the coarsest octave's decimation."""
    phases = 2**j2
    length = windows.shape[-1] - phases + 1
    each = [_spectra(windows[..., start : start + length], j1, j2) for start in range(phases)]
    spectra, log_eigenvalues = zip(*each, strict=True)
    return torch.stack(spectra).mean(0), torch.stack(log_eigenvalues).mean(0)


def torch_spectra(x: Tensor, j1: int, j2: int) -> tuple[Tensor, Tensor]:
    """The wavelet spectrum matrices, and the mean log eigenvalues of the standardised channels."""
    # The smallest eigenvalue of nearly dependent channels is lost in float32.
    x = x.double()
    details = wavedec(x - x[..., :1], _WAVELET, j2, boundary=False)[j1 - 1 : j2]
    spectrum = torch.stack([d @ d.mT / d.shape[-1] for d in details], dim=-3)
    # Equally many coefficients at every octave make the eigenvalues repel each other equally.
    count, averages = details[-1].shape[-1], []
    for detail in details:
        blocks = detail.unfold(-1, count, count).transpose(-3, -2)
        matrices = (blocks @ blocks.mT * _standardiser(spectrum) / count).nan_to_num()
        averages.append(_eigenvalues(matrices).clamp_min(_FLOOR).log2().mean(dim=-2))
    return spectrum, torch.stack(averages, dim=-2)


def _eigenvalues(matrices: Tensor) -> Tensor:
    """cuSOLVER needs gigabytes for thousands of matrices at once, and refuses over 32,000."""
    pieces = matrices.flatten(0, -3).split(1024)
    return torch.cat([torch.linalg.eigvalsh(piece) for piece in pieces]).view(matrices.shape[:-1])


def _standardiser(spectrum: Tensor) -> Tensor:
    finest = spectrum[..., :1, :, :].diagonal(dim1=-2, dim2=-1)
    gain = torch.where(finest > 0, finest.rsqrt(), 0.0)
    return gain[..., :, None] * gain[..., None, :]


class SelfSimilarity(Features):
    """The `parts` of `selfsimilarity` in one vector.

    They are ``univariate``, ``cross`` (each pair once), ``eigen``, and ``spectrum``: the log of
    each channel's own wavelet spectrum.
    """

    def __init__(
        self, *, parts: Sequence[str], j1: int = 1, j2: int = 4, decimated: bool = True
    ) -> None:
        super().__init__()
        if not parts or not set(parts) <= {"univariate", "cross", "eigen", "spectrum"}:
            raise ValueError(
                f"parts must be some of univariate, cross, eigen, spectrum, not {parts}"
            )
        self.parts, self.j1, self.j2 = list(parts), j1, j2
        self.decimated = decimated

    def bind(self, channels: list[str], kinds: list[str], rate: float) -> None:
        names = {
            "univariate": [f"H {name}" for name in channels],
            "cross": [f"H {a} with {b}" for a, b in combinations(channels, 2)],
            "eigen": [f"H eigenvalue {m + 1}" for m in range(len(channels))],
            "spectrum": [
                f"octave {j} of {c}" for j in range(self.j1, self.j2 + 1) for c in channels
            ],
        }
        self.names = [name for part in self.parts for name in names[part]]

    def needs_unit(self, kind: str) -> bool:
        return "spectrum" in self.parts

    def forward(self, windows: Tensor) -> Tensor:
        result = selfsimilarity(windows, self.j1, self.j2, decimated=self.decimated)
        count = windows.shape[-2]
        rows, columns = torch.triu_indices(count, count, 1, device=windows.device)
        values = {
            "univariate": result.univariate,
            "cross": result.cross[..., rows, columns],
            "eigen": result.eigen,
            "spectrum": result.spectrum.diagonal(dim1=-2, dim2=-1)
            .clamp_min(_FLOOR)
            .log2()
            .flatten(-2),
        }
        return torch.cat([values[part] for part in self.parts], dim=-1)
