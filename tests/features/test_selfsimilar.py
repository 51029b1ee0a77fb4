import numpy as np
import pytest
import pywt
import torch
from hypothesis import given
from hypothesis import strategies as st

from somnotorch import features


def fractional_brownian_motion(hurst, count, length, rng):
    """Exact, by circulant embedding of the increments' covariance."""
    lags = np.arange(length + 1.0)
    covariance = (
        (lags + 1) ** (2 * hurst) - 2 * lags ** (2 * hurst) + abs(lags - 1) ** (2 * hurst)
    ) / 2
    eigenvalues = np.fft.fft(np.r_[covariance, covariance[-2:0:-1]]).real
    draws = rng.normal(size=(count, 2 * length)) + 1j * rng.normal(size=(count, 2 * length))
    return np.fft.fft(draws * np.sqrt(eigenvalues / (2 * length))).real[:, :length].cumsum(axis=1)


def test_eigenvalues_unmix_exponents_that_the_channels_do_not_show():
    rng, truth = np.random.default_rng(0), np.array([0.3, 0.55, 0.8])
    sources = np.stack([fractional_brownian_motion(h, 12, 2**15, rng) for h in truth], axis=1)
    mixing = np.array([[1, 0.6, 0.8], [-0.7, 1, 0.7], [0.5, -0.6, 1]])
    result = features.selfsimilarity(torch.from_numpy(mixing @ sources), 4, 9)
    np.testing.assert_allclose(result.eigen.mean(0), truth, atol=0.05)
    assert np.abs(result.univariate.mean(0).sort().values.numpy() - truth).max() > 0.2
    unmixed = features.selfsimilarity(torch.from_numpy(sources), 4, 9)
    np.testing.assert_allclose(unmixed.univariate.mean(0), truth, atol=0.03)


@given(st.integers(0, 99), st.integers(1, 4), st.integers(200, 700), st.booleans())
def test_equals_a_loop_of_pywavelets(seed, channels, length, in_torch):
    x = np.random.default_rng(seed).normal(size=(channels, length)).cumsum(axis=1)
    approximation, details = x, []
    for _ in range(4):
        inside = slice(2, approximation.shape[1] // 2)
        approximation, detail = (c[:, inside] for c in pywt.dwt(approximation, "sym3"))
        details.append(detail)
    details = [d / np.sqrt((details[0] ** 2).mean(axis=1, keepdims=True)) for d in details]
    n = details[-1].shape[1]
    spectra = np.array([d @ d.T / d.shape[1] for d in details])
    eigen = [
        np.mean(
            [
                np.log2(np.linalg.eigvalsh(b @ b.T / n))
                for b in np.split(d[:, : d.shape[1] // n * n], d.shape[1] // n, 1)
            ],
            0,
        )
        for d in details
    ]
    result = features.selfsimilarity(torch.from_numpy(x).requires_grad_(in_torch))
    result = result._make(values.detach() for values in result)
    for own, logs in ((result.cross, np.log2(abs(spectra))), (result.eigen, eigen)):
        slopes = np.polyfit([1, 2, 3, 4], np.reshape(logs, (4, -1)), 1)[0]
        np.testing.assert_allclose(own.flatten(), slopes / 2 - 0.5, atol=1e-7)
    deviations = np.sqrt(np.diag(spectra[2]))
    np.testing.assert_allclose(
        result.coherence[2], spectra[2] / np.outer(deviations, deviations), atol=1e-9
    )


def test_units_do_not_matter_and_singular_spectra_are_finite():
    x = torch.randn(3, 480, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    scaled = x * torch.tensor([1e-6, 1, 1e4])[:, None] + 50
    torch.testing.assert_close(
        features.selfsimilarity(x).eigen, features.selfsimilarity(scaled).eigen
    )
    singular = torch.stack([x[0], x[0], torch.full((480,), 60.0), 0 * x[0]]).float()
    assert all(values.isfinite().all() for values in features.selfsimilarity(singular))


@pytest.mark.parametrize(
    ("parts", "count"),
    [(["univariate"], 4), (["univariate", "cross"], 10), (["univariate", "eigen"], 8)],
)
def test_the_papers_feature_sets(parts, count):
    module = features.SelfSimilarity(parts=parts)
    module.bind(list("abcd"), ["other"] * 4, 4)
    assert module(torch.randn(2, 4, 480)).shape[1] == len(module.names) == count


def test_without_decimation_it_does_not_depend_on_where_a_window_starts():
    """A sinusoid of 32 samples meets the coarsest octave's coefficients at only two phases."""
    x = torch.sin(2 * torch.pi * torch.arange(500, dtype=torch.float64) / 32)
    windows = x.unfold(0, 480, 1)[:16, None]
    by_start = features.selfsimilarity(windows).spectrum[:, -1, 0, 0]
    steady = features.selfsimilarity(windows, decimated=False).spectrum[:, -1, 0, 0]
    assert by_start.max() > 10 * by_start.min()
    torch.testing.assert_close(steady, by_start.mean().expand(16), rtol=0.01, atol=0)


def test_the_eigensolver_gets_no_more_matrices_than_cusolver_takes(monkeypatch):
    solve, counts = torch.linalg.eigvalsh, []

    def counting(matrices):
        counts.append(matrices.shape[:-2].numel())
        return solve(matrices)

    monkeypatch.setattr(torch.linalg, "eigvalsh", counting)
    x = torch.randn(300, 2, 256, generator=torch.Generator().manual_seed(0))
    by_torch = features.selfsimilarity(x.clone().requires_grad_(), 1, 4).eigen
    assert sum(counts) > 2 * max(counts) == 2048
    torch.testing.assert_close(by_torch.detach(), features.selfsimilarity(x, 1, 4).eigen)
