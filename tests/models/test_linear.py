import pytest
import torch

from somnotorch.runtime import onednn
from somnotorch.runtime.onednn import Linear


@pytest.mark.parametrize("shape", [(3, 1500), (4000,), (2, 5)])
def test_scoring_gives_the_plain_product(shape, monkeypatch):
    torch.manual_seed(0)
    layer, x = Linear(86, 32), torch.randn(86, *shape).movedim(0, -1)
    calls, convolve = [], onednn.convolve
    monkeypatch.setattr(onednn, "convolve", lambda *a: calls.append(a) or convolve(*a))
    with torch.no_grad():
        expected = x.double() @ layer.weight.double().T + layer.bias
        torch.testing.assert_close(layer(x), expected.float())
    assert bool(calls) == (onednn.can_take(x) and x[..., 0].numel() > 2048)


def test_training_and_mixed_precision_are_left_to_torch():
    layer, x = Linear(8, 4), torch.ones(4000, 8)
    assert "Addmm" in layer(x).grad_fn.name()
    with torch.no_grad(), torch.autocast("cpu", torch.bfloat16):
        assert layer(x).dtype == torch.bfloat16
