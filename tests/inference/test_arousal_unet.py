import importlib.util

import numpy as np
import pytest
import torch
from psgscoring import arousal_unet as psgscoring
from support import REAL

import somnotorch
from somnotorch.inference.pretrained import weights
from somnotorch.models.networks import arousal_unet
from somnotorch.postprocessing.events import join, match


@pytest.fixture(scope="module")
def model():
    return somnotorch.load("arousal_unet")


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    """At 256 Hz, under a lab's labels."""
    somnotorch.simulate(folder := tmp_path_factory.mktemp("u"), nights=1, hours=0.6, format="edf")
    return somnotorch.read_recording(next(folder.glob("*.edf")))


def agrees_with_psgscoring(model, night):
    channels = model.signals(night)
    inputs = psgscoring.prepare_input(*(x for one in channels for x in (one.read(), one.rate)))
    wanted = psgscoring.predict(inputs, threads=1, weight="unet_v2")
    with torch.no_grad():
        logits = model.models[0].network(torch.tensor(inputs)[None])
    np.testing.assert_allclose(logits.softmax(1)[0, 1], wanted, atol=1e-5)

    prediction = model.predict(night)
    assert np.abs(prediction.probability()[2::4] - wanted).mean() < 0.001
    theirs = join(np.array(psgscoring.prob_to_events(wanted, 50, 0.3)), 10)
    ours = np.array([event.span for event in prediction.events])
    assert len(match(ours, theirs)) == len(ours) == len(theirs) > 2
    assert prediction.targets == {"arousal": "all"}
    assert "C4" in prediction.channels["EEG"]


def test_it_agrees_with_psgscoring_also_in_pieces(model, simulated, monkeypatch):
    monkeypatch.setattr(arousal_unet, "_PIECE", 300 * 128)
    agrees_with_psgscoring(model, simulated)


@pytest.mark.realdata
def test_it_agrees_with_psgscoring_on_real_minutes(model):
    if not (path := REAL.parent / "models" / "drcnn-check" / "stitched.hea").is_file():
        pytest.skip("the stitched minutes are not here")
    agrees_with_psgscoring(model, somnotorch.read_recording(path))


def only(night, *names):
    rows = np.array([night.signal(name)[: 256 * 1100] for name in names])
    return somnotorch.Recording.from_array(rows, rate=256, unit="uV", labels=names)


def test_it_warns_without_an_eog_and_refuses_without_an_emg(model, simulated):
    with pytest.warns(somnotorch.InputWarning, match="runs without EOG"):
        model.predict(only(simulated, "O1-M2", "Chin1-Chin2"))
    with pytest.raises(somnotorch.InputError, match=r"no Chin1-Chin2.*file: somnonet, yasa\."):
        model.predict(only(simulated, "C3-M2", "E1-M2"))


def test_without_the_package_or_with_other_weights_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setattr(weights, "_UNET_SUM", "0" * 64)
    with pytest.raises(somnotorch.InputError, match=r"SHA-256.*psgscoring==0\.37\.0"):
        somnotorch.load("arousal_unet")
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(somnotorch.InputError, match=r"somnotorch\[psg\]"):
        somnotorch.load("arousal_unet")
