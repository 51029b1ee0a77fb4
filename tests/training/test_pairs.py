"""Every feature with every head: each pair trains and predicts, or is refused with the reason."""

import itertools
import warnings

import numpy as np
import pytest
import torch
from planted import draw_signals, train, write_night
from support import composed, failure

import somnotorch
from somnotorch.config.compose import choices, compose

FEATURES = [*choices("features").split(", "), "[dwt,scattering]", "[distance,cwt]"]
IMAGES = ("cwt", "distance", "[distance,cwt]")
SMALL = {
    "forest": ["model.head.trees=5"],
    "sleeptight": ["model.head.trees=3", "model.head.forests=2", "model.reducer.count=4"],
    "mlp": ["model.network.hidden=[8]"],
    "svm": [],
    "cnn_table1": ["model.network.hidden=[8]", "model.network.filters=[4,4,4,4]"],
    "cnn_table3": ["model.network.hidden=[8]", "model.network.filters=[4,4,4]"],
}
BASE = "arousal_dwt_mlp windows.length=10 windows.skip_start=0 trainer.max_epochs=1"


@pytest.fixture(scope="module")
def records(tmp_path_factory):
    folder, states = tmp_path_factory.mktemp("pairs"), np.array([0, 1, 0, 1])
    return [write_night(folder, f"n{k}", draw_signals(states, 30, k), states, 30) for k in range(3)]


def reason_against(features, model):
    if model in SMALL:
        return "takes images" if model.startswith("cnn") and features not in IMAGES else None
    if model == "sleep_index":
        return "the Observe step"
    return "must be Chunks"


def in_ci(features, model):
    """Of the options that differ only in their settings, CI has one, and `make test-all` all."""
    is_repeat = features in ("features1", "features2", "spectrum") or model == "cnn_table3"
    is_repeat |= model not in SMALL and features not in ("dwt", "none")
    return pytest.param(features, model, marks=[pytest.mark.slow] if is_repeat else [])


@pytest.mark.parametrize(
    ("features", "model"),
    [in_ci(*pair) for pair in itertools.product(FEATURES, choices("model").split(", "))],
)
def test_a_pair_trains_and_predicts_or_is_refused(features, model, records, tmp_path):
    pair = [f"features={features}", f"model={model}", *SMALL.get(model, [])]
    if reason := reason_against(features, model):
        with pytest.raises(somnotorch.InputError, match=reason):
            train(BASE, records, tmp_path, *pair)
        assert not list(tmp_path.iterdir())
        return
    run = train(BASE, records, tmp_path, *pair)
    probability = run.load().predict(records[0].path).probability()
    assert probability.shape == (120 * 200,)
    assert np.isfinite(probability).all()
    if model in ("svm", "forest", "sleeptight") and features != "none":
        assert run.metrics["val/auroc"] > 0.8  # with the head's own defaults


def test_a_list_keeps_every_set_with_its_own_settings(records, tmp_path):
    listed = ["features=[features2,features3]", "features.features3.j2=3", "model=forest"]
    run = train(BASE, records, tmp_path, *listed, "channels=[C3-M2,SaO2]")
    assert [one["j2"] for one in run.config["features"].values()] == [4, 3]
    names = run.load().pipeline.features.names
    assert (len(names), names[2]) == (7, "features2: H C3-M2 with SaO2")
    with pytest.raises(somnotorch.InputError, match="another features"):
        more = ["features=[features2,features3,dwt]", *listed[1:], "resume=true"]
        train(BASE, records, tmp_path, *more, "channels=[C3-M2,SaO2]")


def test_null_gives_the_raw_windows(records, tmp_path):
    run = train(BASE, records, tmp_path, "features=null", "model=forest")
    assert torch.load(run.checkpoint)["somnotorch"]["shape"] == [1, 1000]


def test_lists_that_would_keep_only_their_last_are_refused(tmp_path, capsys):
    assert "takes one choice" in failure(capsys, "train", "experiment=usleep", "model=[svm,mlp]")
    assert "Did you mean dwt" in failure(capsys, "train", "experiment=usleep", "features=[cwt,dvt]")
    (tmp_path / "experiment").mkdir()
    own = tmp_path / "experiment" / "mine.yaml"
    head = "# @package _global_\ndefaults:\n- arousal_dwt_mlp\n"
    own.write_text(head + "- override /features: [features2, features3]\n")
    with pytest.raises(somnotorch.InputError, match="keeps only the last"):
        compose("config", ["experiment=mine"], tmp_path)
    each = "- /features@features.dwt: dwt\n- /features@features.bank: bank\n"
    own.write_text(head + each + "- override /features: null\n")
    assert list(compose("config", ["experiment=mine"], tmp_path)["features"]) == ["dwt", "bank"]


def test_only_the_sleep_index_has_its_papers_width():
    assert composed("arousal_dwt_mlp", "model=svm")["model"]["head"]["sigma"] == "scale"
    assert composed("sleep_index", "split=blocked")["model"]["head"]["sigma"] == 1


@pytest.mark.parametrize(("sigma", "warns"), [(1e-6, True), ("scale", False)])
def test_a_run_at_chance_warns(sigma, warns, records, tmp_path, recwarn):
    warnings.simplefilter("always")
    train(BASE, records, tmp_path, "model=svm", f"model.head.sigma={sigma}")
    said = " ".join(str(warning.message) for warning in recwarn)
    assert ("val/auroc: is 0.500, which is no better than chance" in said) == warns
