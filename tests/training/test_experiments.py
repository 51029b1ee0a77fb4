"""One contract for every experiment."""

import itertools
import subprocess
import sys

import numpy as np
import pytest
import torch
from support import ROOT, metrics, run, train

import somnotorch
from somnotorch.inference.checkpoint import FORMAT

EXPERIMENTS = sorted(path.stem for path in (ROOT / "conf" / "experiment").glob("*.yaml"))
SMALL = {
    "arousal_cwt_cnn": ["trainer.max_epochs=1", "loader.epoch_size=64", "windows.hop=20"],
    "arousal_distance_cnn": ["loader.epoch_size=64", "windows.hop=20"],
    "arousal_sleeptight": [
        "model.head.forests=3",
        "model.head.trees=5",
        "model.reducer.count=8",
        "channels=[C3-M2,C4-M1,E1-M2,ABD,CHEST,SaO2,ECG]",
    ],
    "sleep_index": ["model.reducer.landmarks=300", "montages=[[Fz,RESP],[EEG,RESP]]"],
    "sleep_index_eeg": ["model.reducer.landmarks=300", "montages=[[C3-M2,O1-M2],[EEG]]"],
    "apnea": ["model.network.width=16", "split.seed=1"],
    "arousal_unet": ["windows.length=64", "loader.epoch_size=2", "trainer.max_epochs=1"],
    "drcnn": ["windows.length=300", "loader.epoch_size=1", "trainer.max_epochs=1"],
    "night_net": ["model.network.width=16"],
    "usleep": ["model.network.depth=4", "windows.length=120", "windows.context=30", "rate=32"],
}
FRESH = """
import gc, sys
gc.set_threshold(200_000)
import numpy, somnotorch
for folder, night in zip(sys.argv[1::2], sys.argv[2::2]):
    prediction = somnotorch.load(f"{folder}/best.ckpt").predict(night)
    numpy.save(f"{folder}/fresh.npy", prediction.probability())
"""


@pytest.fixture(scope="module")
def runs(cohort, slpdb, tmp_path_factory):
    base = tmp_path_factory.mktemp("runs")
    for name in EXPERIMENTS:
        overrides = SMALL.get(
            name, ["model.reducer.landmarks=300"] * name.startswith("sleep_index")
        )
        root, data = (
            (slpdb, "slpdb") if name.startswith("drowsiness") else (cohort, "challenge2018")
        )
        train(name, root, base / name, *overrides, data=data)
    found = {}
    for name in EXPERIMENTS:
        is_drowsiness = name.startswith("drowsiness")
        night = slpdb / "sim02-0001.hea" if is_drowsiness else next(cohort.glob("*/*1/*.hea"))
        found[name] = (base / name, night)
    subprocess.run([sys.executable, "-c", FRESH, *itertools.chain(*found.values())], check=True)
    return found


@pytest.mark.filterwarnings("ignore:.*under 18 minutes")
@pytest.mark.parametrize("name", EXPERIMENTS)
def test_trains_reloads_in_a_fresh_process_and_predicts_the_same(name, runs, tmp_path):
    folder, night = runs[name]
    assert {"best.ckpt", "last.ckpt", "config.yaml", "splits.csv", "tensorboard"} <= {
        p.name for p in folder.iterdir()
    }
    assert torch.load(folder / "last.ckpt", weights_only=True)["somnotorch"]["format"] == FORMAT
    probability = somnotorch.load(folder / "best.ckpt").predict(night).probability()
    np.testing.assert_allclose(np.load(folder / "fresh.npy"), probability, atol=1e-6)
    assert np.isfinite(probability).all()
    assert np.ptp(probability, axis=0).max() > 0
    results = metrics(folder)
    data = [f"data={results['data']}", f"data.root={night.parents[0 if 'drows' in name else 2]}"]
    assert (
        run(
            "evaluate",
            f"checkpoint={folder / 'best.ckpt'}",
            *data,
            "subset=test",
            f"output={tmp_path / 'e'}",
        )
        == 0
    )
    tested = {key: value for key, value in results.items() if key.startswith("test/")}
    assert {key: metrics(tmp_path / "e")[key] for key in tested} == pytest.approx(tested, abs=1e-4)
    assert run("predict", folder / "best.ckpt", night, "--out", tmp_path / "p") == 0
    assert (tmp_path / "p" / f"{night.stem}.html").exists()


@pytest.mark.parametrize("name", ["arousal_distance_cnn", "arousal_sleeptight", "night_net"])
def test_a_labs_edf_gives_the_same_prediction_as_wfdb(name, runs, lab):
    folder, night = runs[name]
    predictor = somnotorch.load(folder / "best.ckpt")
    own, other = predictor.predict(night), predictor.predict(lab / f"{night.stem}.edf")
    assert np.corrcoef(own.probability(), other.probability())[0, 1] > (
        0.9 if "tight" in name else 0.98
    )
    assert own.channels != other.channels


def test_the_first_montage_that_every_night_has_is_used(runs):
    found = [metrics(runs[name][0])["channels"] for name in ("sleep_index", "sleep_index_eeg")]
    assert found == ["EEG,RESP", "C3-M2,O1-M2"]


def test_sleeptight_computes_only_the_selected_families(runs):
    predictor = somnotorch.load(runs["arousal_sleeptight"][0] / "best.ckpt")
    assert len(predictor.pipeline.features.units) <= 8


def test_drowsiness_comes_every_30_s(runs):
    folder, night = runs["drowsiness_eigenwavelet"]
    prediction = somnotorch.load(folder / "best.ckpt").predict(night)
    assert prediction.probability().shape == (180,)
    assert {event.kind for event in prediction.events} == {"drowsiness"}
