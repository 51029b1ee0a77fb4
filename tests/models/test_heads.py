import copy

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.ensemble import RandomForestClassifier
from sklearn.metrics import mutual_info_score
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from somnotorch import models
from somnotorch.config.building import instantiate
from somnotorch.config.composing import compose
from somnotorch.models.base import Interface
from somnotorch.models.classical import mrmr
from somnotorch.models.standardise import Standardise
from somnotorch.steps.base import Layout


def interface(classes, shape=(6,)):
    return Interface(shape, {"y": classes}, Layout([], [], 1))


def problem(seed, labels):
    rng = np.random.default_rng(seed)
    y = rng.choice(labels, 300)
    return (rng.normal(size=(300, 6)) * [1, 1, 1e-3, 1e3, 1, 1] + y[:, None]).astype(np.float32), y


def reloaded(head, fresh):
    fresh.load_state_dict(head.state_dict())
    assert copy.deepcopy(fresh).to("meta")(torch.zeros(3, 6, device="meta")).is_meta
    return fresh


@settings(max_examples=8)
@given(st.integers(0, 999), st.sampled_from([(0, 1), (0, 2, 4)]))
def test_the_forest_equals_scikit_learn_even_at_its_thresholds(seed, labels):
    x, y = problem(seed, labels)
    forest = models.Forest(interface(5), trees=10)
    forest.fit(x[:200], y[:200], seed)
    peer = RandomForestClassifier(10, random_state=seed).fit(x[:200], y[:200])
    for row, tree in enumerate(peer.estimators_):
        x[row, tree.tree_.feature[0]] = tree.tree_.threshold[0]
    own = reloaded(forest, models.Forest(interface(5), trees=10))(torch.from_numpy(x))
    np.testing.assert_allclose(own[:, labels], peer.predict_proba(x), atol=1e-5)


def test_the_svm_equals_scikit_learn_and_lacks_a_class_gracefully():
    x, y = problem(0, (0, 2, 3))
    svm = models.Svm(interface(5))
    svm.fit(x[:200], y[:200], 0)
    z = StandardScaler().fit(x[:200].astype(float)).transform(x.astype(float))
    svm = reloaded(svm, models.Svm(interface(5)))
    for label in (0, 2, 3):
        peer = SVC(gamma=0.5, class_weight="balanced").fit(z[:200], y[:200] == label)
        np.testing.assert_allclose(
            svm.decision(torch.from_numpy(x))[:, label], peer.decision_function(z), atol=1e-5
        )
    assert svm(torch.from_numpy(x))[:, [1, 4]].max() < 1e-6


@pytest.mark.parametrize(
    ("negatives", "uses"), [(500, {0, 1}), (200, {1}), (70, {2, 3}), (15, {10})]
)
def test_forests_get_all_positives_and_even_shares_of_negatives(negatives, uses):
    y = np.repeat([1, 0], [20, negatives])
    shares = models.BalancedForests(interface(2), forests=10, trees=1).shares(y, 0)
    counts = np.bincount(np.concatenate(shares), minlength=len(y))
    assert (set(counts[:20]), set(counts[20:])) == ({10}, uses)
    assert {len(set(share)) for share in shares} == {20 + min(20, negatives)}


@pytest.mark.parametrize("criterion", ["difference", "quotient"])
def test_mrmr_skips_copies_and_constants(criterion):
    a, b, c = torch.randn(3, 4000, generator=torch.Generator().manual_seed(0))
    labels = (2 * a + b > 0).long()
    table = torch.stack([0 * a, c, a, a.exp(), b], dim=1)
    chosen, relevance, _ = mrmr.select(table, labels, 5, 8, criterion)
    assert chosen[:2].tolist() == [2, 4]
    assert 0 not in chosen
    assert relevance[1] == pytest.approx(
        mutual_info_score(mrmr.quantile_codes(table, 8)[4], labels), abs=1e-5
    )


def test_standardising_in_batches():
    x = torch.from_numpy(problem(0, (0, 5))[0])
    x[:, 0] = 96.3
    scaler = Standardise((6,))
    scaler.fit(x.split(37))
    np.testing.assert_allclose(scaler(x), StandardScaler().fit_transform(x.double()), atol=1e-5)


@pytest.mark.parametrize(
    ("experiment", "shape", "weights"),
    [
        (
            "arousal_distance_cnn",
            (3, 50, 50),
            25 * (3 * 16 + 16 * 32 + 32 * 64 + 64 * 128) + 128 * 100 + 100 * 100 + 200,
        ),
        (
            "arousal_cwt_cnn",
            (3, 50, 50),
            81 * 48 + 49 * 512 + 25 * 2048 + 64 * 9 * 500 + 500 * 500 + 1000,
        ),
        ("arousal_dwt_mlp", (312,), 312 * 200 + 200 * 100 + 200),
    ],
)
def test_the_papers_networks(experiment, shape, weights):
    model = instantiate(
        compose("config", [f"experiment={experiment}"])["model"], "model", interface(2, shape)
    ).eval()
    assert sum(p.numel() for p in model.parameters() if p.ndim > 1) == weights
    x = torch.rand(4, *shape)
    masked = model.loss(x, {"y": torch.tensor([[1], [-1], [0], [-1]])}) - model.penalty(4)
    assert masked.item() == pytest.approx(
        -model.probabilities(x)["y"][[0, 2], 0, [1, 0]].log().mean().item(), abs=1e-5
    )
    assert model.to("meta").probabilities(x.to("meta"))["y"].is_meta
