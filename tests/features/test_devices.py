"""On the meta device, a tensor made on the CPU or a trip through the host is an error."""

import pytest
import torch
from support import BANK_ROWS as ROWS

from somnotorch import features
from somnotorch.data.window_reader import fill_missing
from somnotorch.features import diffusion, synchrosqueezing
from somnotorch.features.diffusion import local_geometry
from somnotorch.features.scattering import scattering

MODULES = {
    "distance": lambda: features.DistanceImage(size=5),
    "cwt": lambda: features.CwtImage(size=5),
    "dwt": features.DwtStatistics,
    "selfsimilarity": lambda: features.SelfSimilarity(
        parts=["univariate", "cross", "eigen", "spectrum"]
    ),
    "bank": features.FeatureBank,
}


@pytest.mark.parametrize("name", MODULES)
def test_feature_modules_stay_on_their_device(name):
    module, windows = MODULES[name](), torch.zeros(2, len(ROWS), 1000)
    module.bind(list(ROWS), list(ROWS.values()), 200)
    result = module(fill_missing(windows.to("meta")))
    assert (result.device.type, result.shape) == ("meta", module(windows).shape)


def test_the_sleep_index_transforms_stay_on_their_device():
    x = torch.zeros(1, 2048, device="meta")
    points = local_geometry(scattering(x[0], octaves=4, per_octave=1, step=16).T, radius=3, rank=2)
    graph = diffusion.build_graph(points, scale=5)
    extended = diffusion.extend(points, points, graph.bandwidths, graph.affinity[:, :3], 5)
    assert extended.is_meta
    assert synchrosqueezing.synchrosqueeze(x, 4).coefficients.is_meta
