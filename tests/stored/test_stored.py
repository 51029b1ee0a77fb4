"""What earlier releases stored still opens, and predicts what it did.

After raising a format, ``PYTHONPATH=tests python tests/stored/test_stored.py`` adds its samples.
Those of earlier formats are never written again.
"""

import contextlib
import os
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
import yaml
from planted import draw_signals, write_night
from support import metrics, run, train

import somnotorch
from somnotorch.config.migrations import upgrade_description
from somnotorch.inference.checkpoint import FORMAT
from somnotorch.models.night_net import bands

HERE = Path(__file__).resolve().parent
#: From the release that brought ``front_end: bands``: its default night_net, and an unfinished run.
BANDS = HERE / "format_2_bands"
SMALL = {
    "night_net": "channels=[C3-M2,ABD] model.network.width=8 model.network.channel_width=4",
    "arousal_dwt_mlp": "channels=[C3-M2,ABD] model.network.hidden=[8] model.optimizer.lr=0.01",
    "arousal_distance_cnn": "channels=[C3-M2,ABD] model.network.filters=[8,8,8,8] "
    "model.network.hidden=[16] loader.batch_size=16 model.optimizer.name=adam "
    "model.optimizer.lr=0.001",
    "arousal_sleeptight": "channels=[C3-M2,ABD] model.reducer.count=8 model.head.trees=3 "
    "model.head.min_leaf=1",
    "sleep_index": "channels=[C3-M2,ABD] model.reducer.landmarks=24 model.max_windows=60",
    "drowsiness_heart_rate": "model.head.trees=12 events.drowsiness.shortest=60",
}
#: What each format has changed or added. The rest of format 1's samples stands for it too.
SAMPLES = {
    1: list(SMALL),
    2: ["night_net", "apnea", "usleep"],
    3: ["drowsiness_heart_rate"],
    4: ["apnea"],
}
SMALL["apnea"] = "model.network.width=8 model.network.channel_width=4 model.network.spans=[1,2]"
SMALL["usleep"] = "channels=[C3-M2] model.network.depth=2 windows.length=120 rate=32"
SMALL["usleep"] += " model.optimizer.lr=0.03"
KEPT = ("best.ckpt", "metrics.json", "counts.npz", "splits.csv")


def stored_night(folder):
    """A few simulated minutes, which are stored too, because the simulator may change."""
    signals = np.load(folder / "night.npz")
    units = ["%" if label == "SaO2" else "uV" for label in signals]
    return somnotorch.Recording.from_array(
        np.stack(list(signals.values())), rate=200, unit=units, labels=list(signals)
    )


def probabilities(folder):
    prediction = somnotorch.load(folder / "best.ckpt").predict(stored_night(folder.parent))
    found = {output: prediction.probability(output) for output in prediction.targets}
    return {output: values[:: 1 + len(values) // 500] for output, values in found.items()}


@pytest.mark.parametrize(
    ("number", "name"), [(k, n) for k in range(1, FORMAT + 1) for n in SAMPLES[k]]
)
def test_a_stored_run_predicts_and_compares_as_it_did(number, name, capsys):
    folder = HERE / f"format_{number}" / name
    now, then = probabilities(folder), dict(np.load(folder / "probabilities.npz"))
    assert now.keys() == then.keys()
    for output, values in then.items():
        assert (spread := values.std(axis=0).mean()) > 5e-4
        # In the mean, because rounding on another processor can tip a tree's vote.
        assert np.abs(now[output] - values).mean() < 0.02 * spread
    assert run("compare", folder) == 0
    results = metrics(folder)
    assert f"{results.get('test/auroc', results.get('test/kappa')):.3f}" in capsys.readouterr().out


def test_format_3_keeps_how_events_are_made():
    stored = [somnotorch.load(HERE / f"format_{k}/drowsiness_heart_rate/best.ckpt") for k in (1, 3)]
    assert [model.targets[0].event_rule.shortest for model in stored] == [3, 60]


def test_earlier_formats_keep_their_own_rules_for_events():
    prediction = somnotorch.load(HERE / "format_2/night_net/best.ckpt").predict(
        stored_night(HERE / "format_2")
    )
    assert [e.duration for e in prediction.events if e.kind == "apnea"] == [
        196,
        7,
        11,
        12,
        4,
        11,
        4,
    ]
    description = {"format": 3, "config": {"outputs": ["arousal", "stage"], "target": "all"}}
    assert upgrade_description(description)["config"]["events"] == {"arousal": {"separation": 0}}
    assert somnotorch.load(HERE / "format_4/apnea/best.ckpt").targets[0].event_rule.shortest == 10


def test_format_3_keeps_its_model_of_the_dips_and_its_event_mass():
    """The last 20 minutes have only the pulse."""
    stored = np.load(HERE / "format_3_dips/night.npz")
    night = somnotorch.Recording.from_array(
        stored["signals"], rate=1, unit=["%", "bpm"], labels=["SpO2", "Pulse"]
    )
    with pytest.warns(somnotorch.InputWarning, match="no signal in SpO2"):
        prediction = somnotorch.load(HERE / "format_3_dips/best.ckpt").predict(night)
    np.testing.assert_allclose([e.span for e in prediction.events], stored["events"], atol=0.2)
    assert prediction.statistics["apneas_4pct"] == stored["apneas_4pct"]


def test_the_default_night_net_predicts_what_it_did():
    folder = BANDS / "night_net"
    now, then = probabilities(folder), dict(np.load(folder / "probabilities.npz"))
    assert list(now) == list(then) == ["arousal", "apnea", "stage"]
    for output, values in then.items():
        assert values.std(axis=0).max() > 0.02
        np.testing.assert_allclose(now[output], values, atol=1e-3)


@pytest.mark.parametrize("rate", [8, 16, 32, 64, 128, 256])
def test_the_fixed_filters_are_those_that_checkpoints_were_trained_with(rate):
    """No checkpoint holds these filters. A chirp passes through each of their bands."""
    time = torch.arange(12 * rate, dtype=torch.float64) / rate
    chirp = torch.sin(2 * torch.pi * (0.2 + rate / 50 * time) * time)
    samples = (chirp + 0.5 * torch.sin(2 * torch.pi * 0.4 * time)).float()
    found = bands.measure(samples[None], torch.ones(1, 12, 1))[0]
    np.testing.assert_allclose(found, np.load(BANDS / "measures.npz")[str(rate)], atol=5e-4)


class LearningRates(pl.Callback):
    def __init__(self):
        self.rates = []

    def on_before_optimizer_step(self, trainer, model, optimizer):
        self.rates.append(optimizer.param_groups[0]["lr"])


def test_an_unfinished_run_resumes_on_its_learning_rate_schedule(tmp_path):
    """It was stopped after two of its four epochs, each of four steps."""
    records = []
    for seed, split in enumerate(["train", "val", "test"]):
        states = np.roll([0, 1, 1, 0, 1, 0], seed)
        signals = draw_signals(states, 60, seed)
        records.append(
            write_night(tmp_path / "nights", f"n{seed}", signals, states, 60, split=split)
        )
    settings = (
        "channels=[C3-M2] rate=32 steps.hum=null outputs=[arousal] ensemble=1 logger=none "
        "model.network.width=8 model.network.channel_width=4 windows.length=120 "
        "loader.batch_seconds=0 loader.least_batches=4 trainer.max_epochs=4 "
        "trainer.check_val_every_n_epoch=1"
    )
    folder, seen = shutil.copytree(BANDS / "unfinished", tmp_path / "run"), LearningRates()
    overrides = [*settings.split(), f"output={folder}"]
    somnotorch.train("night_net", *overrides, records=records, callbacks=[seen])
    uninterrupted = np.load(BANDS / "uninterrupted.npz")
    np.testing.assert_allclose(seen.rates, uninterrupted["learning_rates"][8:], rtol=1e-12)
    weights = [w.flatten() for w in torch.load(folder / "last.ckpt")["state_dict"].values()]
    assert np.abs(torch.cat(weights).numpy() - uninterrupted["weights"]).mean() < 1e-5


def test_a_night_net_run_of_format_1_trains_on_with_its_own_method(tmp_path):
    """The first release's night_net had one rate, and its config had none of today's new keys."""
    somnotorch.simulate(nights := tmp_path / "nights", nights=3, hours=0.1, seed=1)
    small = [*SMALL["night_net"].split(), "split.val=0", "logger=none"]
    old = ["~rates", "+rates={}", "steps.scale.absolute=[]", "model.network.front_end=learned"]
    old += ["model.network.coarse_from=null"]
    train("night_net", nights, folder := tmp_path / "run", *small, *old)
    config = yaml.safe_load((folder / "config.yaml").read_text())
    del config["rates"], config["subsets"], config["steps"]["scale"]["absolute"], config["tags"]
    del config["montages"], config["model"]["network"]["coarse_from"], config["split"]["refit"]
    del config["config_version"]
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    for epochs in (3, 4):
        train("night_net", nights, folder, *small, "resume=true", f"trainer.max_epochs={epochs}")
    assert somnotorch.load(folder / "best.ckpt").pipeline.montage.rates == {}
    assert somnotorch.load(folder / "best.ckpt").targets[1].event_rule.shortest == 3
    tuned = tmp_path / "tuned"
    train(
        "night_net",
        nights,
        tuned,
        *small,
        f"init={HERE / 'format_1/night_net/best.ckpt'}",
        "data.target=all",
    )
    assert somnotorch.load(tuned / "best.ckpt").models[0].network.front_end == "learned"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        os.environ["SOMNOTORCH_CACHE"] = "cache"
        run("simulate", "challenge2018", "--nights", 4, "--hours", 0.4, "--seed", 1)
        run("simulate", "slpdb", "--nights", 4, "--hours", 1.5, "--seed", 2, "--format", "slpdb")
        source = somnotorch.read_recording(min(Path("challenge2018").rglob("*.hea")))
        signals = {n: np.int16(source.signal(n)[:60_000]) for n in ("C3-M2", "ABD", "ECG")}
        (HERE / f"format_{FORMAT}").mkdir()
        np.savez_compressed(HERE / f"format_{FORMAT}" / "night.npz", **signals)
        for name, settings in ((name, SMALL[name]) for name in SAMPLES[FORMAT]):
            data = "slpdb" if name.startswith("drowsiness") else "challenge2018"
            train(name, data, Path(name), *settings.split(), data=data)
            (folder := HERE / f"format_{FORMAT}" / name).mkdir()
            for file in KEPT:
                shutil.copy(Path(name, file), folder)
            np.savez_compressed(folder / "probabilities.npz", **probabilities(folder))
