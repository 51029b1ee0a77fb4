import numpy as np
import pytest
import pywt
import torch
from hypothesis import given
from hypothesis import strategies as st

from somnotorch import features
from somnotorch.features.dwt import wavedec

pytestmark = pytest.mark.filterwarnings("ignore:Level value")


def by_pywavelets(x):
    coarse, *details = pywt.wavedec(x, "db6", mode="symmetric", level=7)
    bands = [*details[::-1][1:], coarse]
    return np.array(
        [
            [abs(c).mean(), (c**2).mean(), c.std(), abs(c).mean() / abs(bands[i + 1]).mean()]
            for i, c in enumerate(bands[:-1])
        ]
    )


@given(st.integers(0, 99), st.integers(2, 700), st.sampled_from(["db6", "db4", "sym3", "haar"]))
def test_coefficients_equal_pywavelets(seed, length, wavelet):
    x = np.random.default_rng(seed).normal(size=length)
    for own, peer in zip(
        wavedec(torch.from_numpy(x), wavelet, 4),
        pywt.wavedec(x, wavelet, level=4)[::-1],
        strict=True,
    ):
        np.testing.assert_allclose(own, peer, atol=1e-12)


@given(st.integers(0, 99), st.integers(40, 2600), st.booleans())
def test_statistics_equal_pywavelets_in_the_kernel_and_in_torch(seed, length, in_torch):
    x = np.random.default_rng(seed).normal(5, 20, length)
    own = features.dwt_statistics(torch.from_numpy(x).requires_grad_(in_torch))
    np.testing.assert_allclose(own.detach(), by_pywavelets(x), rtol=1e-7)


def test_float32_keeps_small_steps_on_a_large_offset():
    x = np.repeat(96.5 + np.random.default_rng(0).integers(0, 3, 25) / 100, 100).astype(np.float32)
    np.testing.assert_allclose(
        features.dwt_statistics(torch.from_numpy(x)), by_pywavelets(x.astype(float)), rtol=1e-4
    )


def test_thirteen_channels_give_312_finite_features_even_if_flat():
    windows = torch.zeros(2, 13, 2500)
    windows[0] = 7
    assert features.dwt_statistics(windows).abs().max() == 0
    assert features.DwtStatistics()(windows).shape == (2, 312)
