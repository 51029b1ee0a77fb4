import numpy as np
import pytest
import torch

from somnotorch import features
from somnotorch.features import synchrosqueezing
from somnotorch.features.scattering import scattering


def modulated(rate, centre, harmonic=0.5, seconds=600):
    time = np.arange(int(seconds * rate)) / rate
    frequency = centre * (1 + 0.18 * np.sin(2 * np.pi * time / 110))
    amplitude = 2 + 0.6 * np.sin(2 * np.pi * time / 75 + 1)
    phase = 2 * np.pi * np.cumsum(frequency) / rate
    wave = np.cos(phase) + harmonic * np.cos(2 * phase + 0.7) + 0.2 * np.cos(3 * phase)
    return time, frequency, amplitude, amplitude * wave


def errors(estimate, truth):
    return np.abs(estimate.numpy() / truth - 1)


@pytest.mark.parametrize(
    ("rate", "centre", "harmonic"),
    [(4, 0.25, 0.5), (10, 0.17, 0.5), (25, 0.3, 1.0), (200, 0.45, 0.7)],
)
def test_follows_the_fundamental_in_noise(rate, centre, harmonic):
    time, frequency, amplitude, x = modulated(rate, centre, harmonic)
    x += np.random.default_rng(0).normal(0, 0.4, len(x)) + 100 + 0.003 * time
    result = features.breathing(torch.from_numpy(x), rate)
    assert np.median(errors(result.frequency, frequency)) < 0.02
    assert np.median(errors(result.amplitude, amplitude)) < 0.05
    assert np.quantile(errors(result.frequency, frequency), 0.97) < 0.15


def test_recovers_after_an_apnea():
    time, frequency, _, x = modulated(10, 0.25, 0.8)
    x = x * ((time < 280) | (time > 330)) + np.random.default_rng(0).normal(0, 0.3, len(x))
    result = features.breathing(torch.from_numpy(x), 10)
    assert result.amplitude[(time > 295) & (time < 315)].max() < 0.3
    assert errors(result.frequency, frequency)[(time > 340) & (time < 580)].max() < 0.08


def test_chunks_leave_no_seam(monkeypatch):
    x = torch.from_numpy(modulated(4, 0.25)[3])
    whole = features.breathing(x, 4)
    monkeypatch.setattr(synchrosqueezing, "_CPU_CHUNK", 97)
    torch.testing.assert_close(features.breathing(x, 4), whole, atol=1e-3, rtol=0)


def test_the_cpu_kernel_equals_torch():
    x = torch.from_numpy(modulated(4, 0.25, seconds=100)[3]).float()[None]
    own, plain = (
        synchrosqueezing.synchrosqueeze(x.clone().requires_grad_(g), 4) for g in (False, True)
    )
    for a, b in zip(own, plain, strict=True):
        assert (a - b).abs().mean() < 1e-4 * b.abs().mean()


def test_flat_short_and_batched_signals():
    result = features.breathing(torch.ones(2, 3, 50), 10)
    assert result.frequency.shape == (2, 3, 50)
    assert result.frequency.isfinite().all()
    assert result.amplitude.max() == 0


def test_scattering_in_pieces_equals_kymatio_on_the_whole():
    from kymatio.scattering1d.frontend.torch_frontend import ScatteringTorch1D

    x = torch.randn(2**14, generator=torch.Generator().manual_seed(0))
    own = scattering(x, octaves=5, per_octave=2, step=32)
    # Frame k is centred on the middle of its step; kymatio's is centred on its start.
    whole = ScatteringTorch1D(J=5, shape=2**14, Q=(2, 1), T=32)(x.roll(-16))[1:]
    assert own.shape == whole.shape
    assert (own - whole)[:, 10:-10].abs().max() < 2e-3 * whole.max()
