"""Each setting that a paper names, given as an override, moves the result the right way."""

import numpy as np
import pytest
import torch
from support import composed, pipeline, task

from somnotorch.config.build import instantiate
from somnotorch.data.samplers import EpochSampler
from somnotorch.data.task import Interface
from somnotorch.features import diffusion
from somnotorch.postprocessing.probabilities import NightProbabilities
from somnotorch.postprocessing.stitching import Frames
from somnotorch.recording.track import Track
from somnotorch.steps.base import Layout

CNN, MLP, TIGHT = "arousal_distance_cnn", "arousal_dwt_mlp", "arousal_sleeptight"
DROWSY, INDEX = "drowsiness_eigenwavelet", "sleep_index"


def part(experiment, *overrides, key=None, shape=(2,)):
    torch.manual_seed(0)
    settings = composed(experiment, *overrides)["model"]
    interface = Interface(shape, {"y": 2}, Layout([], [], 1))
    return instantiate(settings[key] if key else settings, "model", interface)


def overlapping(seed, count=600, positive=0.25):
    """Two classes one deviation apart in each of two features."""
    rng = np.random.default_rng(seed)
    y = (rng.random(count) < positive).astype(int)
    return (rng.normal(size=(count, 2)) + y[:, None]).astype(np.float32), y


def fitted(experiment, *overrides, data=None):
    """A head's probabilities of the second class, on its own windows and on new ones."""
    head, (x, y) = part(experiment, *overrides, key="head"), data or overlapping(0)
    head.fit(x, y, 0)
    return [head(torch.from_numpy(rows))[:, 1].numpy() for rows in (x, overlapping(1)[0])]


@pytest.mark.filterwarnings("ignore:split.*has no effect")
def test_the_papers_own_values_are_the_defaults():
    expected = {
        CNN: "windows.length=30 windows.hop=5 features.delay=37 features.dimension=2 "
        "features.size=50 loader.batch_size=256 loader.balance=bootstrap split.folds=3 "
        "model.network.dropout=0.2 model.optimizer.lr=0.01 model.optimizer.name=sgd",
        MLP: "windows.length=12.5 windows.skip_start=500 features.wavelet=db6 features.levels=7 "
        "model.network.hidden=[200,100] model.network.dropout=0.3 model.l2=0.01 "
        "model.optimizer.lr=0.0001 model.optimizer.name=adam loader.balance=undersample",
        TIGHT: "windows.length=20 windows.hop=18 windows.purity=[1,0.8] model.reducer.count=50 "
        "model.head.forests=10 smoothing=5 split.folds=5",
        DROWSY: "rate=4 windows.length=120 windows.hop=30 features.j1=1 features.j2=4 "
        "model.head.trees=50 split.repeats=100 split.test=0.2",
        INDEX: "windows.length=2.56 model.reducer.delta=0.01 model.head.sigma=1 split.repeats=25 "
        "model.head.weighted=true channels=[C3-M2,C4-M1,O1-M2,O2-M1,RESP] split.val=0",
    }
    for name, settings in expected.items():
        protocol = "split=random_windows" if name == INDEX else "split=kfold"
        assert composed(name, protocol) == composed(name, protocol, *settings.split())


def test_a_higher_cost_of_wake_gives_fewer_alarms_even_with_full_trees():
    alarms = [
        (fitted(DROWSY, f"model.head.cost={cost}")[1] > 0.5).mean() for cost in (0.001, 0.05, 1, 6)
    ]
    assert alarms == sorted(alarms, reverse=True)
    assert alarms[0] > 0.85
    assert alarms[-1] < 0.1


@pytest.mark.parametrize("cost", [0.1, 2])
def test_the_cost_weighs_the_classes_as_the_papers_matrix_does(cost):
    y = np.repeat([0, 1], [750, 250])
    blind = fitted(DROWSY, f"model.head.cost={cost}", data=(np.zeros((1000, 2), np.float32), y))[0]
    wake, drowsy = 750 * cost * 0.75, 250 * 0.25
    assert blind[0] == pytest.approx(drowsy / (wake + drowsy), abs=0.005)


@pytest.mark.parametrize(
    ("experiment", "fewer", "more"),
    [
        (DROWSY, "model.head.trees=2", "model.head.trees=30"),
        (DROWSY, "model.head.trees=2 model.head.cost=0.3", "model.head.cost=0.3"),
        (DROWSY, "model.head.trees=9", "model.head.trees=9 model.head.min_leaf=20"),
        (TIGHT, "model.head.trees=1 model.head.forests=1", "model.head.trees=1"),
    ],
)
def test_more_trees_forests_and_windows_in_a_leaf_give_a_lower_error(experiment, fewer, more):
    errors = [
        np.mean((fitted(experiment, *settings.split())[1] - overlapping(1)[1]) ** 2)
        for settings in (fewer, more)
    ]
    assert errors[1] < 0.9 * errors[0]


def test_balanced_forests_forget_the_prevalence():
    x, y = overlapping(0, positive=0.1)
    assert fitted(TIGHT, "model.head.trees=20", data=(0 * x, y))[0][0] == pytest.approx(
        0.5, abs=0.02
    )


def test_the_svms_width_cost_weights_and_scaling():
    y, new = overlapping(0)[1], overlapping(1)[1]

    def svm(*overrides):
        own, other = fitted(INDEX, "split=blocked", *(f"model.head.{o}" for o in overrides))
        return ((own > 0.5) == y).mean(), (other[new == 1] > 0.5).mean()

    (fit, sensitivity), narrow = svm(), svm("sigma=0.05")[0]
    assert narrow > 0.93 > 0.85 > fit
    assert svm("sigma=0.2", "c=1000")[0] > svm("sigma=0.2")[0] + 0.03
    assert svm("weighted=false")[1] < sensitivity - 0.15
    assert svm("sigma=scale") == svm("sigma=1")  # the root of half of two features
    x = 20 * overlapping(0)[0]
    for standardise, wanted in (("true", fit), ("false", narrow)):
        own = fitted(INDEX, "split=blocked", f"model.head.standardise={standardise}", data=(x, y))[
            0
        ]
        assert ((own > 0.5) == y).mean() == pytest.approx(wanted, abs=0.02)


def test_delta_counts_the_eigenvalues_under_it():
    values = torch.tensor([0.001, 0.009, 0.01, 0.2, 0.5])
    assert [diffusion.dimension(values, delta, 1, 4) for delta in (1e-4, 0.01, 0.3, 1)] == [
        1,
        2,
        4,
        4,
    ]


def stepped(experiment, *overrides, shape=(2,), steps=5):
    """A network's weights before and after some steps on one batch."""
    model = part(experiment, *overrides, shape=shape).eval()
    x, labels = torch.rand(8, *shape), {"y": torch.arange(8)[:, None] % 2}
    optimizer = model.configure_optimizers()
    before = torch.nn.utils.parameters_to_vector(model.parameters()).detach()
    for _ in range(steps):
        optimizer.zero_grad()
        model.loss(x, labels).backward()
        optimizer.step()
    return before, torch.nn.utils.parameters_to_vector(model.parameters()).detach()


def test_the_l2_penalty_is_the_papers_and_shrinks_the_weights():
    model = part(MLP, "model.l2=0.5")
    squares = sum(
        float(layer.weight.detach().double().square().sum())
        for layer in model.network
        if isinstance(layer, torch.nn.Linear)
    )
    assert float(model.penalty(64).detach()) == pytest.approx(0.5 / (2 * 64) * squares)
    norms = [stepped(MLP, f"model.l2={l2}", "model.optimizer.lr=0.01")[1].norm() for l2 in (0, 5)]
    assert norms[1] < 0.9 * norms[0]


@pytest.mark.parametrize(
    ("experiment", "shape", "less", "factor"),
    [
        (MLP, (2,), "model.optimizer.lr=0.00001", 5),
        (CNN, (1, 50, 50), "model.optimizer.lr=0.001", 3),
        (CNN, (1, 50, 50), "model.optimizer.momentum=0", 1.5),
    ],
)
def test_a_lower_rate_or_momentum_moves_the_weights_less(experiment, shape, less, factor):
    usual, slow = (torch.dist(*stepped(experiment, *o, shape=shape)) for o in ([], [less]))
    assert usual > factor * slow


@pytest.mark.parametrize(("experiment", "shape"), [(MLP, (2,)), (CNN, (1, 50, 50))])
def test_dropout_scatters_the_outputs_in_training_only(experiment, shape):
    x = torch.rand(1, *shape).expand(40, *shape)
    models = [part(experiment, f"model.network.dropout={p}", shape=shape) for p in (0, 0.1, 0.6)]
    none, some, much = (model.logits(x)["y"].std(0).mean() for model in models)
    assert none < 1e-5 < some < much / 2
    assert models[2].eval().logits(x)["y"].std(0).max() < 1e-5


@pytest.mark.parametrize(("experiment", "drawn"), [(CNN, 900), (MLP, 100)])
def test_each_paper_balances_in_its_own_way(experiment, drawn):
    loader, labels = composed(experiment, "loader.batch_size=50")["loader"], np.arange(1000) < 100
    settings = {key: loader[key] for key in ("balance", "batch_size", "epoch_size")}
    batches = list(EpochSampler(labels, seed=0, **settings))
    assert {len(batch) for batch in batches} == {50}
    assert np.bincount(labels[np.concatenate(batches)]).tolist() == [drawn, drawn]


def features(experiment, x, *overrides):
    return pipeline(experiment, "channels=[C3-M2]", *overrides).transform(x[None, None])[0].float()


def test_the_delay_and_the_dimension_unfold_a_sine():
    """With a quarter of a period its states lie on a circle, and with a whole one on a line."""
    x = torch.sin(2 * torch.pi * torch.arange(400 + 100) / 400)
    circle = features(CNN, x, "features.delay=100", "features.size=40")[0]
    assert circle.shape == (40, 40)
    torch.testing.assert_close(circle, circle.roll((7, 7), (0, 1)), atol=0.03, rtol=0)
    for flat in ("features.delay=1", "features.dimension=1"):
        line = features(CNN, x[:401], "features.size=40", flat)[0]
        assert (line - line.roll((7, 7), (0, 1))).abs().max() > 0.5


def test_the_wavelet_and_its_levels_pick_out_a_band():
    x = 100 * torch.sin(2 * torch.pi * 9 * torch.arange(2500) / 200)
    powers = [
        features(MLP, x, "features.log=false", *more).view(-1, 4)[:, 1]
        for more in ([], ["features.wavelet=haar"], ["features.levels=5"])
    ]
    assert [(len(p), int(p.argmax())) for p in powers] == [(6, 2), (6, 2), (4, 2)]  # D4, 6 to 12 Hz
    assert powers[0][0] < powers[1][0] / 20


def test_the_octaves_choose_the_scales_whose_exponent_is_taken():
    white, steps = torch.randn(2, 2**15, generator=torch.Generator().manual_seed(0))
    x = 4 * white + steps.cumsum(0)  # noise at fine scales, and a random walk at coarse ones
    fine, coarse = (
        float(features(DROWSY, x, "features=features1", f"features.j1={a}", f"features.j2={b}")[0])
        for a, b in ((1, 2), (6, 9))
    )
    assert (fine, coarse) == pytest.approx((-0.5, 0.5), abs=0.15)


def test_purity_and_hop_decide_which_segments_are_learnt_from():
    track = Track.paint([(0, 200, 0), (23, 38, 1), (57, 90, 1)])

    def labels(*overrides):
        windows = pipeline(TIGHT, "channels=[C3-M2]", *overrides).windows
        grid = windows.grid(92, [])
        return windows.labels(track, grid, np.arange(len(grid)), 2)[:, 0].tolist()

    assert labels() == [0, -1, -1, 1, 1]
    assert labels("windows.purity=[0.9,0.7]") == [0, 1, 0, 1, 1]
    assert len(labels("windows.hop=9")) == 9


def test_smoothing_spreads_a_step_over_its_seconds():
    frames = Frames(np.array([0.0, 20]), np.array([20.0, 40]), np.eye(2))
    for seconds in (5, 10):
        path = task(TIGHT, "channels=[C3-M2]", f"smoothing={seconds}")
        curve = NightProbabilities(path.targets[0], frames, 40, path.smoothing).curve()
        rising = (curve.values[:, 1] > 1e-6) & (curve.values[:, 1] < 1 - 1e-6)
        assert np.diff(curve.edges)[rising].sum() == pytest.approx(seconds)
