import numpy as np
import pytest
import torch
from scipy import linalg

from somnotorch.features import diffusion
from somnotorch.features.diffusion import Points, local_geometry, squared_distances


def euclidean(values):
    return Points(values, torch.eye(values.shape[1]).expand(len(values), -1, -1))


def walk(count, width, seed=0):
    return torch.randn(count, width, generator=torch.Generator().manual_seed(seed)).cumsum(0) / 10


@pytest.mark.parametrize("increments", [False, True])
def test_distance_is_equation_7_with_a_rank_limited_pseudo_inverse(increments):
    z = walk(60, 7)
    points = local_geometry(z, radius=5, rank=3, increments=increments)

    def inverse(i):
        near = np.diff(z[i - 5 : i + 6].double().numpy(), n=int(increments), axis=0)
        values, vectors = np.linalg.eigh(np.cov(near.T))
        return vectors[:, -3:] / values[-3:] @ vectors[:, -3:].T

    step = (z[20] - z[41]).double().numpy()
    expected = step @ (inverse(20) + inverse(41)) @ step / 2
    assert squared_distances(points, points)[20, 41] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("neighbours", [None, 40])
def test_eigenvectors_equal_a_dense_solver(neighbours):
    values = torch.rand(1200, 2, generator=torch.Generator().manual_seed(0)) * torch.tensor(
        [2.7, 1]
    )
    affinity = diffusion.build_graph(euclidean(values), scale=15, neighbours=neighbours).affinity
    dense = affinity.to_dense().double().numpy()
    np.testing.assert_allclose(dense, dense.T, atol=1e-6)
    assert not dense.diagonal().any()
    degrees = np.diag(dense.sum(axis=1))
    expected, vectors = linalg.eigh(degrees - dense, degrees, subset_by_index=(1, 5))
    vectors *= np.sqrt(degrees.sum()) * np.sign(vectors[abs(vectors).argmax(axis=0), range(5)])
    own = diffusion.laplacian_eigenvectors(affinity, 5)
    np.testing.assert_allclose(own[0], expected, atol=1e-5)
    np.testing.assert_allclose(own[1], vectors, atol=0.03)


def test_recovers_a_hidden_process_where_the_euclidean_distance_does_worse():
    steps = np.random.default_rng(1).normal(0, 0.035, (2500, 2)).cumsum(axis=0)
    hidden = np.abs(steps % 2 - 1)  # Brownian motion, reflected in the unit square
    a, b = hidden.T
    z = torch.tensor(np.column_stack([25 * (a + b**3), b - a**3])).float()

    def explained(points):
        graph = diffusion.build_graph(points, scale=40)
        design = np.column_stack(
            [diffusion.laplacian_eigenvectors(graph.affinity, 2)[1], np.ones(len(z))]
        )
        return (1 - np.linalg.lstsq(design, hidden)[1] / len(z) / hidden.var(axis=0)).min()

    assert explained(local_geometry(z, radius=12, rank=2)) > 0.85
    assert explained(euclidean(z)) < 0.7


@pytest.mark.parametrize("neighbours", [None, 12])
def test_a_disconnected_graph_gives_its_pieces(neighbours):
    piece = torch.arange(900) // 300
    values = torch.randn(900, 3, generator=torch.Generator().manual_seed(0)) + 200 * piece[:, None]
    values[:300] = 0  # one piece is a flat stretch
    graph = diffusion.build_graph(euclidean(values), scale=8, neighbours=neighbours)
    eigenvalues, vectors = diffusion.laplacian_eigenvectors(graph.affinity, 4)
    assert eigenvalues[1] < 1e-4 < 0.01 < eigenvalues[2]
    assert max(vectors[piece == k, :2].std(0).max() for k in range(3)) < 0.02
    assert [diffusion.dimension(eigenvalues, 0.01, *b) for b in ((1, 4), (3, 4), (1, 1))] == [
        2,
        3,
        1,
    ]


def test_the_extension_gives_landmarks_their_own_coordinates():
    points = local_geometry(walk(400, 6), radius=6, rank=4)
    graph = diffusion.build_graph(points, scale=20)
    values, vectors = diffusion.laplacian_eigenvectors(graph.affinity, 5)
    extended = diffusion.extend(points, points, graph.bandwidths, vectors / (1 - values), 20)
    torch.testing.assert_close(extended, vectors, atol=2e-3, rtol=0)
