import copy
from dataclasses import replace
from types import SimpleNamespace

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
from somnotorch.config.build import instantiate
from somnotorch.config.compose import compose
from somnotorch.data.task import Interface
from somnotorch.models.classical import forest, mrmr
from somnotorch.models.fitted import Standardise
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
    head = models.Forest(interface(5), trees=10)
    head.fit(x[:200], y[:200], seed)
    peer = RandomForestClassifier(10, random_state=seed).fit(x[:200], y[:200])
    for row, tree in enumerate(peer.estimators_):
        x[row, tree.tree_.feature[0]] = tree.tree_.threshold[0]
    own = reloaded(head, models.Forest(interface(5), trees=10))(torch.from_numpy(x))
    np.testing.assert_allclose(own[:, labels], peer.predict_proba(x), atol=1e-5)


def test_the_svm_equals_scikit_learn_and_lacks_a_class_gracefully():
    x, y = problem(0, (0, 2, 3))
    svm = models.Svm(interface(5), sigma=1)
    svm.fit(x[:200], y[:200], 0)
    z = StandardScaler().fit(x[:200].astype(float)).transform(x.astype(float))
    svm = reloaded(svm, models.Svm(interface(5), sigma=1))
    for label in (0, 2, 3):
        peer = SVC(gamma=0.5, class_weight="balanced").fit(z[:200], y[:200] == label)
        np.testing.assert_allclose(
            svm.decision(torch.from_numpy(x))[:, label], peer.decision_function(z), atol=1e-5
        )
    assert svm(torch.from_numpy(x))[:, [1, 4]].max() < 1e-6


@pytest.mark.parametrize(
    ("negatives", "uses"), [(500, {0, 1}), (200, {1}), (70, {2, 3}), (15, {10})]
)
def test_forests_get_all_positives_and_even_shares_of_negatives(negatives, uses, monkeypatch):
    said = []
    monkeypatch.setattr(forest.log, "info", lambda text, *values: said.append(values[-1]))
    y = np.repeat([1, 0], [20, negatives])
    shares = models.BalancedForests(interface(2), forests=10, trees=1).shares(y, 0)
    counts = np.bincount(np.concatenate(shares), minlength=len(y))
    assert (set(counts[:20]), set(counts[20:])) == ({10}, uses)
    assert {len(set(share)) for share in shares} == {20 + min(20, negatives)}
    assert said == [pytest.approx(counts[20:].mean())] * (negatives < 200)


@pytest.mark.parametrize("criterion", ["difference", "quotient"])
def test_mrmr_skips_copies_and_constants(criterion):
    a, b, c = torch.randn(3, 4000, generator=torch.Generator().manual_seed(0))
    labels = (2 * a + b > 0).long()
    table = torch.stack([0 * a, c, a, a.exp(), b], dim=1)
    chosen, relevance, _ = mrmr.select(table, labels, 5, 8, criterion)
    assert chosen[:2].tolist() == [2, 4]
    assert sorted(chosen.tolist()) == [1, 2, 3, 4]
    assert len(mrmr.select(table, labels, 1, 8, criterion)[0]) == 1
    assert relevance[1] == pytest.approx(
        mutual_info_score(mrmr.quantile_codes(table, 8)[4], labels), abs=1e-5
    )


@pytest.mark.parametrize("criterion", ["difference", "quotient"])
def test_mrmr_equals_the_greedy_search_written_plainly(criterion):
    rng = np.random.default_rng(0)
    labels = rng.integers(0, 2, 400)
    table = rng.normal(size=(400, 3)) @ rng.normal(size=(3, 9)) + rng.normal(size=(400, 9))
    table += labels[:, None] * np.linspace(0, 3, 9)
    codes = [np.searchsorted(np.sort(column)[[100, 200, 300]], column) for column in table.T]
    relevance, chosen, scores = np.array([mutual_info_score(labels, c) for c in codes]), [], []
    for _ in range(4):
        shared = [np.mean([mutual_info_score(c, codes[k]) for k in chosen] or 0) for c in codes]
        score = (
            relevance - shared
            if criterion == "difference" or not chosen
            else relevance / np.add(shared, 1e-3)
        )
        score[chosen] = -np.inf
        chosen, scores = [*chosen, int(score.argmax())], [*scores, score.max()]
    found = mrmr.select(torch.tensor(table).float(), torch.tensor(labels), 4, 4, criterion)
    np.testing.assert_allclose(np.array(found), [chosen, relevance[chosen], scores], atol=1e-4)


class Table:
    """Stands in for the training windows. Only columns 1 and 4 tell of the label."""

    def __init__(self):
        self.label = (np.arange(300) % 4 == 0).astype(np.int8)
        self.x = torch.randn(300, 6, generator=torch.Generator().manual_seed(0))
        self.x[:, [1, 4]] += torch.tensor(self.label)[:, None] * torch.tensor([2.0, 5])
        self.asked = []

    def table(self, positions, device):
        self.asked.append(positions)
        return self.x[positions]

    def stream(self, positions, device):
        return self.table(positions, device).split(64)

    def sample(self, most, rng):
        return np.sort(rng.choice(300, min(most, 300), replace=False))


@pytest.mark.parametrize("head", [lambda i: models.Forest(i, trees=9), models.Svm])
def test_a_classical_model_selects_on_equal_classes_and_learns_the_right_labels(head):
    own = replace(interface(2), names=list("abcdef"))
    fits = []
    for seed in (0, 0, 1):
        reducer, windows = models.Mrmr(own, count=2, sample=100), Table()
        model = models.Classical(own, head=head(own), reducer=reducer, max_windows=200)
        model.prepare(SimpleNamespace(windows=windows, seed=seed))
        fits.append(model.probabilities(windows.x)["y"])
    selected, _, fitted = windows.asked
    assert np.bincount(windows.label[np.unique(selected)]).tolist() == [50, 50]
    assert (len(fitted), model.columns()) == (200, [4, 1])
    assert [one["name"] for one in model.notes()["selected"]] == ["e", "b"]
    assert (fits[2][:, 0].argmax(-1).numpy() == windows.label).mean() > 0.97
    assert torch.equal(*fits[:2]) and not torch.equal(*fits[1:])


def test_a_reducer_decides_what_the_head_sees_and_is_optional():
    own, x = interface(2), Table().x
    reducer = models.Mrmr(own, count=1, bins=2)
    reducer.keep(chosen=[4], relevance=[1], score=[1])
    reduced, plain = (
        models.Classical(own, head=models.Svm(own), reducer=r) for r in (reducer, None)
    )
    assert torch.equal(reduced.reduce(x), x[:, [4]]) and torch.equal(plain.reduce(x), x)
    assert (plain.columns(), plain.notes()) == (None, {})
    assert reduced.notes()["selected"][0]["name"] == "4"


@pytest.mark.parametrize(
    "make",
    [
        lambda: models.Forest(interface(2), trees=0),
        lambda: models.Forest(interface(2), trees=1, min_leaf=0),
        lambda: models.Forest(interface(2), trees=1, cost=0),
        lambda: models.Forest(interface(5), trees=1, cost=1),
        lambda: models.BalancedForests(interface(2), forests=0, trees=1),
        lambda: models.BalancedForests(interface(5), forests=1, trees=1),
        lambda: models.Svm(interface(2), c=0),
        lambda: models.Svm(interface(2), sigma=0),
        lambda: models.Mrmr(interface(2), count=0),
        lambda: models.Mrmr(interface(5), bins=4),
        lambda: models.Mrmr(interface(2), bins=256),
        lambda: models.Mrmr(interface(2), criterion="sum"),
    ],
)
def test_a_head_refuses_impossible_settings(make):
    with pytest.raises(ValueError, match="must be|needs"):
        make()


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
