import numpy as np
import pytest
import torch
from kymatio.scattering1d.frontend.numpy_frontend import ScatteringNumPy1D

from somnotorch import InputError, features
from somnotorch.features.base import as_features

WINDOWS = 30 * torch.randn(3, 2, 1500, generator=torch.Generator().manual_seed(0)) + 90


def bound(module):
    module = as_features(module)
    module.bind(["a", "b"], ["eeg", "eeg"], 100)
    return module


@pytest.mark.parametrize(("octaves", "per_octave"), [(6, 2), (4, 8)])
def test_it_equals_kymatios_numpy_front_end(octaves, per_octave):
    peer = ScatteringNumPy1D(J=octaves, shape=1500, Q=per_octave)(WINDOWS.double().numpy())
    sizes = {"octaves": octaves, "per_octave": per_octave}
    plain = features.Scattering(**sizes, average=False, log=False)(WINDOWS)
    np.testing.assert_allclose(plain, peer, rtol=1e-3, atol=1e-4)
    vector = features.Scattering(**sizes, floor=0.5)(WINDOWS)
    np.testing.assert_allclose(vector, np.log1p(peer / 0.5).mean(-1).reshape(3, -1), atol=1e-3)


def test_a_window_shorter_than_the_average_is_refused():
    with pytest.raises(ValueError, match="needs 2048 samples, not 1500"):
        features.Scattering(octaves=11)(WINDOWS)


def test_vectors_are_concatenated_and_images_are_stacked():
    for sets in (
        [features.DwtStatistics(), features.Scattering()],
        [features.DistanceImage(size=8), features.CwtImage(size=8)],
    ):
        each = [bound(one)(WINDOWS) for one in sets]
        torch.testing.assert_close(bound(sets)(WINDOWS), torch.cat(each, dim=1))


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (features.DwtStatistics(), "1 gives images of 8×8 and 2 gives a vector"),
        (features.CwtImage(size=9), "2 gives images of 9×9"),
        (torch.nn.Identity(), r"values of the shape \(2, 1500\)"),
    ],
)
def test_anything_else_is_refused_with_the_reason(other, cause):
    with pytest.raises(InputError, match=cause):
        bound([features.DistanceImage(size=8), other])(WINDOWS)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_the_papers_order_normalises_the_matrix_and_then_resizes_it(dimension):
    x = WINDOWS[0, 0, : 200 + 7 * (dimension - 1)].cumsum(0).remainder(500)
    states = np.column_stack([x.double()[7 * k :][:200] for k in range(dimension)])
    matrix = np.linalg.norm(states[:, None] - states, axis=-1)
    matrix[matrix <= x.double().numpy().std()] = 0
    expected = (matrix / matrix.max()).reshape(10, 20, 10, 20).mean(axis=(1, 3))
    settings = {"delay": 7, "dimension": dimension, "size": 10}
    image = features.DistanceImage(**settings, normalise="matrix")(torch.stack([x, 0 * x]))
    np.testing.assert_allclose(image[0].float(), expected, atol=1e-3)
    assert expected.max() < 0.7
    assert not image[1].any()
    assert features.DistanceImage(**settings)(x).max() == 1
