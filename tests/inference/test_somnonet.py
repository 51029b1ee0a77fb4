"""SomnoNet: against its description in float64, against the authors' results, and its unit."""

import hashlib
import io
import subprocess
import sys

import numpy as np
import pandas
import pytest
import torch
from sklearn.metrics import cohen_kappa_score
from support import REAL, ROOT, train

import somnotorch
from somnotorch import InputError, InputWarning, Recording
from somnotorch.inference.pretrained import checkpoints, weights
from somnotorch.models import Interface, SomnoNet
from somnotorch.recording.units import stated_unit
from somnotorch.steps.base import Layout

sys.path.append(str(ROOT / "benchmarks"))
import plain_somnonet

MODELS = REAL.parent / "models"


@pytest.fixture
def stored(tmp_path, monkeypatch):
    """Weights under the authors' names, which stand in for theirs."""
    torch.manual_seed(0)
    network = SomnoNet(Interface((1, 3750), {"stage": 5}, Layout(["EEG"], ["eeg"], 125)))
    theirs = {ours: name for name, ours in checkpoints._SOMNONET_NAMES.items()}
    state = {"batch1_1.weight": torch.ones(3)}
    for name, tensor in network.state_dict().items():
        module, _, attribute = name.rpartition(".")
        if "norm" in module or module == "head.1":
            tensor = tensor + (0.3 * torch.rand(tensor.shape)).to(tensor.dtype)
        elif attribute.startswith("bias_hh") and module == "across_epochs":
            tensor[64:128] = -5  # the update gate, so that it forgets within an epoch
        elif "conv" not in module and "_hh" not in attribute:
            tensor = 2 * tensor
        state[f"{theirs[module]}.{attribute}"] = tensor
    torch.save(state, file := io.BytesIO())
    (tmp_path / "somnonet").mkdir()
    (tmp_path / "somnonet" / "made_up.pth").write_bytes(file.getvalue())
    sums = {"made_up.pth": hashlib.sha256(file.getvalue()).hexdigest()}
    monkeypatch.setattr(weights, "SOMNONET_FILES", sums)
    monkeypatch.setenv("SOMNOTORCH_MODELS", str(tmp_path))
    return state


def eeg(minutes=6, size=20):
    generator = np.random.default_rng(0)
    envelope = np.repeat(generator.uniform(0.3, 2, 2 * minutes), 3750)
    return size * envelope * generator.standard_normal(envelope.size)


def recording(values, unit="uV"):
    return Recording.from_array(values[None], rate=125, unit=unit, labels=["C4-M1"])


@pytest.mark.parametrize(("minutes", "tolerance"), [(6, 1e-5), (30, 1e-4)])
def test_it_equals_its_description_whatever_the_offset(stored, minutes, tolerance):
    values = eeg(minutes)
    expected = plain_somnonet.probabilities(stored, plain_somnonet.prepare(values, 125)).numpy()
    assert expected.std(axis=0).max() > 30 * tolerance
    ours = somnotorch.load("somnonet").predict(recording(values + 55)).probability("stage")
    np.testing.assert_allclose(ours, expected, atol=tolerance)


def test_scoring_and_the_layers_that_train_agree(stored):
    network, x = somnotorch.load("somnonet").models[0].network, 20 * torch.randn(2, 1, 7500)
    with torch.no_grad():
        scored = network(x)
    torch.testing.assert_close(network(x), scored, atol=1e-4, rtol=0)


def test_an_eeg_without_a_plausible_unit_is_refused_with_the_setting_that_mends_it(stored):
    predictor, values = somnotorch.load("somnonet"), eeg()
    with pytest.warns(InputWarning), pytest.raises(InputError, match="no unit.*montage.units.EEG="):
        predictor.predict(recording(values / 100, unit=""))
    for scaled in (values / 20, values * 10):
        with pytest.raises(InputError, match="is plausible.*montage.units.EEG="):
            predictor.predict(recording(scaled))
    mended = somnotorch.load("somnonet", montage={"units": {"EEG": "100uV"}})
    np.testing.assert_allclose(
        mended.predict(recording(values / 100, unit="")).probability(),
        predictor.predict(recording(values)).probability(),
        atol=1e-5,
    )


def test_a_stated_unit_may_have_a_factor():
    units = ["100uV", "0.5 mV", "1e-2*V", "mV", "0uV"]
    expected = [("uV", 100), ("uV", 500), ("uV", 10_000), ("uV", 1000), ("0uV", 1)]
    assert list(map(stated_unit, units)) == expected


def test_a_dead_lead_is_unscored_and_has_no_embedding(stored):
    values, predictor = eeg(16), somnotorch.load("somnonet")
    values[8 * 3750 : 28 * 3750] = 3.0
    with pytest.warns(InputWarning, match="10 minutes are flat"):
        is_staged = predictor.predict(recording(values)).stage_codes >= 0
    assert is_staged.tolist() == [True] * 8 + [False] * 20 + [True] * 4
    table = predictor.embed(recording(values))
    assert table.shape == (32, 33) and table["hidden_0"].notna().tolist() == is_staged.tolist()
    with pytest.raises(InputError, match="flat or missing"):
        predictor.predict(recording(np.zeros_like(values)))


@pytest.mark.filterwarnings("ignore::somnotorch.InputWarning")
def test_it_is_fine_tuned_and_keeps_its_credit_and_its_check(stored, lab, tmp_path):
    short = ["windows.length=60", "loader.batch_seconds=0", "loader.epoch_size=2"]
    settings = [*short, "windows.context=0", "trainer.max_epochs=1", "init=somnonet"]
    metrics = train("somnonet", lab, tmp_path / "run", *settings, "stage_classes=4", data="folder")
    assert "SHHS-1" in metrics["parent_data"]
    tuned = somnotorch.load(tmp_path / "run" / "best.ckpt")
    assert tuned.predict(recording(eeg())).probability().shape == (12, 4)
    with pytest.raises(InputError, match="is plausible"):
        tuned.predict(recording(eeg(size=200)))


@pytest.mark.realdata
def test_the_published_weights_give_the_authors_probabilities(monkeypatch):
    monkeypatch.setenv("SOMNOTORCH_MODELS", str(MODELS))
    folder = REAL / "ucddb-night"
    predictor = somnotorch.load("somnonet", montage={"units": {"EEG": "100uV"}})
    prediction = predictor.predict(folder / "ucddb018.edf")
    expected = pandas.read_csv(MODELS / "somnonet" / "ucddb018-expected.csv", index_col="epoch")
    assert np.abs(prediction.probability()[expected.index] - expected.to_numpy()).mean() < 0.004
    scored = somnotorch.read_scoring(folder / "ucddb018_stage.txt", coding="ucddb").stage_codes
    ours = prediction.stage_codes[: len(scored)]
    scored = scored[: len(ours)]
    assert cohen_kappa_score(scored[scored >= 0], ours[scored >= 0]) >= 0.85


@pytest.mark.slow
@pytest.mark.realdata
def test_the_three_networks_import_neither_yasa_nor_mne(lab, tmp_path, monkeypatch):
    monkeypatch.setenv("SOMNOTORCH_MODELS", str(MODELS))
    command = [sys.executable, "-X", "importtime", "-m", "somnotorch", "predict"]
    command += ["somnonet,arousal_unet,drcnn", next(lab.glob("*.edf")), "--out", tmp_path]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()
    imported = {line.rpartition("|")[2].strip().partition(".")[0] for line in lines}
    assert "torch" in imported and not {"yasa", "mne"} & imported
