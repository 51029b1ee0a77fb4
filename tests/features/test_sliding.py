import numpy as np
import pytest
import torch
from numpy.lib.stride_tricks import sliding_window_view

from somnotorch.features import filters as sliding
from somnotorch.features.filters import sliding_product


def signal_and_weights(blocks, hop, span, filters, dtype):
    generator = torch.Generator().manual_seed(blocks)
    signal = torch.randn(blocks * hop, generator=generator, dtype=dtype)
    return signal, torch.randn(span * hop, filters, generator=generator, dtype=dtype)


@pytest.mark.parametrize(
    ("dtype", "onednn", "tolerance"),
    [(torch.float32, True, 1e-4), (torch.float32, False, 1e-4), (torch.float64, True, 1e-12)],
)
@pytest.mark.parametrize(
    "shape", [(3, 25, 3, 16), (500, 32, 4, 40), (77, 8, 8, 24), (40, 1, 3, 1), (9, 5, 1, 2)]
)
def test_it_equals_the_plain_product_even_under_autocast(
    shape, dtype, onednn, tolerance, monkeypatch
):
    monkeypatch.setattr(sliding, "_PIECE", 200)
    monkeypatch.setattr(torch.backends.mkldnn, "enabled", onednn)
    signal, weights = signal_and_weights(*shape, dtype)
    hop = shape[1]
    patches = sliding_window_view(signal.double().numpy(), len(weights))[::hop]
    with torch.autocast("cpu", torch.bfloat16):
        found = sliding_product(signal, weights, hop)
    assert found.dtype == dtype
    np.testing.assert_allclose(found, patches @ weights.double().numpy(), atol=tolerance)
