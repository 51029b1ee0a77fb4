"""Exporting features and embeddings, and nights that have no scoring."""

import shutil

import numba
import numpy as np
import pandas
import pytest
import pytorch_lightning as pl
import pywt
import torch
from support import failure, method, noise, pipeline, run, signal, task, write_edf
from torch import nn

import somnotorch
from somnotorch import SleepDataModule, features
from somnotorch.config.build import build_model
from somnotorch.data import Chunks, Windows
from somnotorch.errors import InputError
from somnotorch.features import _kernels
from somnotorch.inference.predictor import _in_frames
from somnotorch.models import SequenceClassifier

MLP = "arousal_dwt_mlp"


@pytest.fixture(scope="module")
def unscored(lab, tmp_path_factory):
    folder = tmp_path_factory.mktemp("unscored")
    for path in sorted(lab.glob("*.edf"))[:2]:
        shutil.copy(path, folder)
    return folder


def test_a_columns_name_says_what_it_holds(night):
    table = somnotorch.extract_features(MLP, night, "channels=[C3-M2,ABD]", "features.log=false")
    onset, duration = table.onset[5], table.duration[5]
    [channel] = [one for one in somnotorch.read_recording(night).channels if one.label == "ABD"]
    samples = channel.read(round(200 * onset), round(200 * (onset + duration)))
    d4 = pywt.wavedec(samples.astype(float), "db6", level=7)[-4]
    assert table["ABD: D4 deviation"][5] == pytest.approx(d4.std(), rel=1e-3)
    assert table["ABD: D4 mean square"][5] == pytest.approx(np.mean(d4**2), rel=1e-3)


def test_a_tone_is_strongest_in_the_scattering_path_of_its_name():
    module = features.Scattering()
    module.bind(["A"], ["eeg"], 200)
    values = module(torch.sin(2 * torch.pi * 12.4 * torch.arange(2000) / 200)[None, None])[0]
    assert len(set(module.names)) == len(values)
    _, order, hertz, _ = module.names[values.argmax()].split()
    assert (order, float(hertz)) == ("S1", pytest.approx(12.4, rel=0.1))


@pytest.mark.parametrize("experiment", [MLP, "arousal_distance_cnn"])
def test_the_written_values_are_those_that_training_sees(
    experiment, lab, unscored, tmp_path, capsys
):
    command = "features", experiment, unscored, "--out", tmp_path, "channels=[C3-M2,ABD]"
    assert run(*command) == 0
    first, _ = sorted(tmp_path.iterdir())
    if experiment == MLP:
        table = pandas.read_csv(first)
        onsets, values = table.onset.to_numpy(), table.iloc[:, 2:].to_numpy(np.float32)
    else:
        with np.load(first) as arrays:
            onsets, values = arrays["onset"], arrays["images"]
            assert arrays["channels"].tolist() == ["C3-M2", "ABD"]
    ours = pipeline(experiment, "channels=[C3-M2,ABD]")
    data = SleepDataModule(
        lab,
        channels=["C3-M2", "ABD"],
        rate=ours.montage.rate,
        windows=ours.windows,
        features=ours.features,
        outputs=["arousal"],
    )
    number = [night.name for night in data.windows.nights].index(first.name.split("_")[0])
    batch = data.windows.batch(np.flatnonzero(data.windows.night == number))
    rows = np.searchsorted(onsets, batch["onset"].numpy() - 0.01)
    np.testing.assert_allclose(values[rows], batch["inputs"], atol=1e-5)
    assert "is there already" in failure(capsys, *command)


def test_joined_features_are_each_sets_own_columns(night):
    dwt, scattering, both = (
        somnotorch.extract_features(MLP, night, "channels=[ABD]", f"features={name}").iloc[:, 2:]
        for name in ("dwt", "scattering", "[dwt,scattering]")
    )
    np.testing.assert_array_equal(both, np.hstack([dwt, scattering]))
    assert both.columns[-1] == f"scattering: {scattering.columns[-1]}"


def test_the_sleep_index_has_named_columns_and_a_network_has_none(night):
    table = somnotorch.extract_features("sleep_index", night, "channels=[ABD]")
    assert table["ABD: frequency"].median() == pytest.approx(0.25, abs=0.1)
    with pytest.raises(InputError, match="embed"):
        somnotorch.extract_features("night_net", night)
    with pytest.warns(UserWarning, match="seed: has no effect"):
        somnotorch.extract_features(MLP, night, "seed=1")


def test_a_bad_file_is_reported_and_a_dead_stretch_has_no_values(tmp_path, capsys):
    digits = noise(200 * 900)
    digits[200 * 300 : 200 * 720] = 0
    write_edf(tmp_path / "good.edf", [signal("C3-M2", digits, 200)])
    (tmp_path / "bad.edf").write_text("nothing")
    command = "features", MLP, tmp_path, "--out", tmp_path / "out", "channels=[C3-M2]"
    assert "bad.edf" in failure(capsys, *command)
    table = pandas.read_csv(tmp_path / "out" / "good_features.csv")
    middles = table.onset + table.duration / 2
    assert table.iloc[:, 2][middles.between(320, 700)].isna().all()
    assert table.iloc[:, 2][~middles.between(280, 740)].notna().all()


@pytest.mark.parametrize("name", ["FeatureBank", "CwtImage"])
def test_features_that_need_bind_say_so(name):
    with pytest.raises(InputError, match=rf"{name}.*bind"):
        getattr(features, name)()(torch.randn(1, 1, 2000))


def test_compiling_is_announced_once(caplog):
    def kernel(x):
        return x + 1

    kernel.__module__ = f"{_kernels.__name__}.made_up"
    with numba.core.event.install_listener("numba:compile", _kernels._CompilingNotice()):
        numba.njit(kernel)(1)
        said = caplog.text.count("Compiling")
        numba.njit(kernel)(1.0)
    assert caplog.text.count("Compiling") == said > 0


def test_a_window_networks_embedding_gives_its_logits(mlp_run, night):
    predictor = somnotorch.load(mlp_run / "best.ckpt")
    [model] = predictor.models
    table, inputs = predictor.embed(night), somnotorch.extract_features(MLP, night)
    assert table.onset.tolist() == inputs.onset.tolist()
    with torch.no_grad():
        logits = model.logits(torch.tensor(inputs.iloc[:, 2:].values))["arousal"][:, 0]
        again = model.network[-1](torch.tensor(table.iloc[:, 1:].values))
    np.testing.assert_allclose(again, logits, atol=1e-4)
    with pytest.raises(InputError, match="member"):
        predictor.embed(night, member=1)


def test_a_night_networks_embedding_gives_its_stages_across_chunks(net_run, night):
    predictor = somnotorch.load(net_run / "best.ckpt")
    [model] = predictor.models
    table = predictor.embed(night)
    assert table.onset.tolist() == list(range(0, 900, model.align))
    with torch.no_grad():
        logits = model.network.heads["stage"](torch.tensor(table.iloc[:, 1:].values))
        again = model.network._by_second(logits[None])[0].softmax(-1)
    frames = predictor.predict(night).outputs["stage"].estimate.frames
    np.testing.assert_allclose(again, frames.values, atol=1e-3)


@pytest.mark.parametrize(("experiment", "step"), [("usleep", 30), ("arousal_unet", 1)])
def test_a_u_nets_embedding_gives_the_mean_logits_of_each_step(experiment, step):
    interface = task(experiment).interface((len(method(experiment).channels), 1))
    model = build_model(method(experiment), interface).eval()
    inputs = torch.randn(2, interface.channels, round(60 * interface.layout.rate))
    head = model.network.head[3:] if experiment == "usleep" else model.network.head
    with torch.no_grad():
        hidden = _in_frames(model.embed(inputs), 60 // step)
        logits = model.network(inputs)[:, -1].unflatten(-1, (60 // step, -1)).mean(-1)
        torch.testing.assert_close(head(hidden.mT)[:, -1], logits, atol=1e-4, rtol=1e-4)


def test_a_forest_has_no_embedding(night):
    with pytest.raises(InputError, match="needs a network"):
        somnotorch.load("drowsiness").embed(night)


def test_unscored_nights_train_an_autoencoder_and_are_all_predicted(unscored):
    class Autoencoder(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.layer, self.seen = nn.Conv1d(1, 1, 3, padding=1), 0

        def training_step(self, batch, batch_idx):
            assert batch["labels"] == {}
            self.seen += len(batch["inputs"])
            return (self.layer(batch["inputs"]) - batch["inputs"]).square().mean()

        def predict_step(self, batch, batch_idx):
            return batch["record"]

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters())

    settings = {"channels": ["C3-M2"], "rate": 10, "outputs": []}
    data, model = SleepDataModule(unscored, windows=Windows(length=30), **settings), Autoencoder()
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = pl.Trainer(max_epochs=1, accelerator="cpu", **quiet)
    trainer.fit(model, data)
    assert model.seen == 60
    assert sum(map(len, trainer.predict(model, data))) == 60

    chunks = SleepDataModule(unscored, windows=Chunks(length=300), **settings)
    batches = trainer.predict(SequenceClassifier(nn.Conv1d(1, 5, 10, 10)), chunks)
    assert [batch["output"].shape for batch in batches] == [(3, 300, 5)] * 2
