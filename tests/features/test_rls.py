import numpy as np
import padasip
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from somnotorch import features


@given(
    st.integers(0, 99), st.integers(1, 2), st.integers(1, 8), st.sampled_from([0.99, 0.999, 1.0])
)
def test_equals_padasip(seed, references, taps, forgetting):
    rng = np.random.default_rng(seed)
    reference = rng.normal(0, 10.0 ** rng.integers(-3, 3), (references, 300))
    x = rng.normal(size=(2, 300)) + reference[0]
    lagged = np.column_stack([np.pad(r, (k, 0))[:300] for r in reference for k in range(taps)])
    expected = [
        padasip.filters.FilterRLS(lagged.shape[1], mu=forgetting, w="zeros").run(d, lagged)[1]
        for d in x
    ]
    own = features.rls_cancel(torch.from_numpy(x), torch.from_numpy(reference), taps, forgetting)
    np.testing.assert_allclose(own, expected, atol=1e-4)


@pytest.mark.parametrize("level", [0.0, 32767.0, np.nan])
def test_survives_hours_of_a_flat_reference(level):
    rng, count = np.random.default_rng(0), 1_200_000
    reference = signal.lfilter([1], [1, -0.9], rng.normal(0, 300, (2, count)))
    clean = rng.normal(0, 10, count)
    x = clean + signal.lfilter([0.05, 0.02], 1, reference[0]) + 0.03 * reference[1]
    reference[0, 50_000:1_100_000] = level
    reference[1, 100_000:1_000_000] = 0
    error = features.rls_cancel(torch.from_numpy(x)[None], torch.from_numpy(reference))[0].numpy()
    assert np.isfinite(error).all()
    assert (error - clean)[1_120_000:].std() < 1.5
    assert error[120_000:990_000].std() < 1.1 * x.std()
