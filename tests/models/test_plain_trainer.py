"""Every LightningModule of ours under a plain ``Trainer``, as Lightning's documentation uses it."""

import fractions
import io
import json
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from planted import RATE, draw_signals, train, write_night
from sklearn.metrics import roc_auc_score
from support import ROOT

import somnotorch
from somnotorch import InputError, InputWarning, SleepDataModule, models
from somnotorch.data import Chunks, Windows
from somnotorch.features import DwtStatistics

STORED = ROOT / "tests" / "stored"
Trainer = partial(
    pl.Trainer,
    accelerator="cpu",
    max_epochs=2,
    logger=False,
    enable_checkpointing=False,
    enable_progress_bar=False,
    enable_model_summary=False,
)


@pytest.fixture(scope="module")
def records(tmp_path_factory):
    """One label in six is wrong, so that no metric is perfect."""
    folder, records = tmp_path_factory.mktemp("nights"), []
    for seed, split in enumerate(["train", "train", "val", "test", "test", "test"]):
        states = np.random.default_rng(seed).permutation(np.arange(18) % 2)
        labels = states ^ (np.arange(18) % 6 == 0)
        signals = draw_signals(states, 30, seed)
        records.append(write_night(folder, f"n{seed}", signals, labels, 30, split=split))
    rows = [f"{record.name},{record.name},{record.split}\n" for record in records]
    (folder / "records.csv").write_text("record,subject,split\n" + "".join(rows))
    return records


def datamodule(records, **options):
    settings = {"channels": ["C3-M2"], "rate": RATE, "outputs": ["arousal"], "batch_size": 6}
    settings |= {"windows": Windows(length=30), "features": DwtStatistics(levels=4)}
    return SleepDataModule(records, **settings | options)


@pytest.fixture(scope="module")
def data(records):
    return datamodule(records)


def classifier(data, **options):
    network = models.Mlp(data.interface, hidden=[8], dropout=0)
    options = {"standardise": True, "optimizer": {"lr": 0.02}} | options
    return models.WindowClassifier(data.interface, network=network, **options)


def classical(data, head, reducer=None):
    reducer = reducer and reducer(data.interface)
    return models.Classical(data.interface, head=head(data.interface), reducer=reducer)


MODELS = {
    "mlp": classifier,
    "forest": partial(classical, head=partial(models.Forest, trees=9, min_leaf=3)),
    "svm": partial(classical, head=models.Svm, reducer=partial(models.Mrmr, count=3)),
}


def joined(loader, key):
    values = [batch["inputs"] if key == "inputs" else batch["labels"][key] for batch in loader]
    return torch.cat(values)


@pytest.mark.parametrize("name", MODELS)
def test_a_model_fits_saves_and_is_tested_as_scikit_learn_would(name, data, tmp_path):
    torch.manual_seed(0)
    model = MODELS[name](data)
    trainer = Trainer(enable_checkpointing=True, default_root_dir=tmp_path)
    trainer.fit(model, data)
    assert trainer.callback_metrics["val/auroc"] > 0.7
    [found] = trainer.test(
        MODELS[name](data), data, ckpt_path=trainer.checkpoint_callback.best_model_path
    )
    probabilities = torch.cat([own["arousal"][:, 0, 1] for own in trainer.predict(model, data)])
    labels = joined(data.test_dataloader(), "arousal")
    expected = roc_auc_score(labels, probabilities.double().round(decimals=3))
    assert 0.7 < found["test/auroc"] == pytest.approx(expected, abs=1e-6) != 1


def test_the_scaler_is_fitted_to_the_training_windows_and_loaded_weights_keep_theirs(data, records):
    model = classifier(data)
    model.load_state_dict(classifier(data).state_dict())  # whose scaler was never fitted
    Trainer(max_epochs=1).fit(model, data)
    table = joined(data.train_dataloader(), "inputs")
    torch.testing.assert_close(model.scaler.mean, table.mean(0))
    tuned = classifier(data)
    tuned.load_state_dict(model.state_dict())
    Trainer(max_epochs=1).fit(tuned, datamodule(records[1:]))
    assert torch.equal(tuned.scaler.mean, model.scaler.mean)


def test_the_night_network_gets_its_scalers_too(records):
    steps = [somnotorch.steps.RobustScale()]
    data = datamodule(records, rate=32, windows=Chunks(length=90), features=None, steps=steps)
    network = models.NightNetwork(data.interface, channel_width=4, width=8, spans=[1], dropout=0)
    trainer = Trainer(max_epochs=1)
    trainer.fit(models.NightModel(data.interface, network=network), data)
    assert network.encoders["eeg"].scaler.mean.abs().max() > 0.1
    assert "val/auprc" in trainer.callback_metrics


@pytest.mark.parametrize("name", ["mlp", "forest"])
def test_what_cannot_be_fitted_from_a_bare_loader_says_so(name, data):
    with pytest.raises(InputError, match=r"trainer.fit\(model, data\)"):
        Trainer().fit(MODELS[name](data), data.train_dataloader())
    Trainer(max_epochs=1).fit(classifier(data, standardise=False), data.train_dataloader())


def test_a_forest_refuses_to_be_rounded(data):
    with pytest.raises(InputError, match="bf16-true.*32-true"):
        Trainer(precision="bf16-true").fit(MODELS["forest"](data), data)


def test_the_cosine_schedule_is_a_scheduler_that_follows_its_formula(data):
    rates = []

    class Note(pl.Callback):
        def on_before_optimizer_step(self, trainer, model, optimizer):
            rates.append(optimizer.param_groups[0]["lr"])

    trainer = Trainer(max_epochs=4, callbacks=[Note()])
    trainer.fit(classifier(data, optimizer={"lr": 0.1, "schedule": "cosine"}), data)
    progress = np.arange(1, 25) / 25
    expected = 0.1 * np.minimum(10 * progress, (1 + np.cos(np.pi * progress)) / 2)
    np.testing.assert_allclose(rates, expected)
    assert [config.interval for config in trainer.lr_scheduler_configs] == ["step"]


SCRIPT = """
import gc, json, pathlib, sys
gc.set_threshold(50_000)
import pytorch_lightning as pl, somnotorch
from somnotorch.metrics.summary import summarise

folder, devices, output = sys.argv[1:]
data = somnotorch.SleepDataModule(
    folder, channels=["C3-M2"], rate=100, windows=somnotorch.data.Windows(length=30, hop=10),
    outputs=["arousal"], features=somnotorch.features.DwtStatistics(levels=4), batch_size=8,
)
head = somnotorch.models.Forest(data.interface, trees=9)
model = somnotorch.models.Classical(data.interface, head=head)
trainer = pl.Trainer(
    accelerator="cpu", devices=int(devices), logger=False, enable_checkpointing=False
)
trainer.fit(model, data)
trainer.test(model, data)
if trainer.global_rank == trainer.world_size - 1:
    metrics = summarise("test", model.latest_counts, ["arousal"], intervals=True)
    pathlib.Path(output).write_text(json.dumps(metrics))
"""


def test_two_processes_count_what_one_does_though_they_share_a_night(
    records, tmp_path, loopback, monkeypatch
):
    """The three test nights make 21 batches, so the middle night is split, and one is repeated."""
    (script := tmp_path / "script.py").write_text(SCRIPT)
    folder = str(records[0].path.parent)
    monkeypatch.setattr(sys, "argv", ["script.py", folder, "1", str(tmp_path / "one.json")])
    exec(SCRIPT, {})
    subprocess.run([sys.executable, script, folder, "2", "two.json"], cwd=tmp_path, check=True)
    one, two = (json.loads((tmp_path / name).read_text()) for name in ("one.json", "two.json"))
    assert one == two
    assert 0 < one["test/event_f1"] < 1


class Sees(pl.Callback):
    def __init__(self):
        self.batches, self.seen = 0, []

    def on_test_batch_end(self, *_):
        self.batches += 1

    def on_test_epoch_end(self, trainer, model):
        self.seen.append(float(trainer.callback_metrics["test/auroc"]))

    on_test_end = on_test_epoch_end


@pytest.mark.parametrize("head", ["mlp", "forest"])
def test_callbacks_see_the_test_of_a_run_and_of_evaluate(head, records, tmp_path):
    in_run, in_evaluate = Sees(), Sees()
    settings = f"arousal_dwt_mlp windows.length=30 model={head}"
    run = train(settings, records, tmp_path, callbacks=[in_run])
    again = somnotorch.evaluate(run.checkpoint, records=records, callbacks=[in_evaluate])
    assert again["test/auroc"] == run.metrics["test/auroc"]
    for callback in (in_run, in_evaluate):
        assert callback.seen == pytest.approx([run.metrics["test/auroc"]] * 2)
        assert callback.batches == 3


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("format_1/arousal_dwt_mlp", "WindowClassifier"),
        ("format_1/arousal_sleeptight", "Classical"),
        ("format_2/usleep", "SequenceClassifier"),
        ("format_2_bands/night_net", "NightModel"),
    ],
)
def test_load_from_checkpoint_gives_a_runs_trained_module(name, kind):
    path, cls = STORED / name / "best.ckpt", getattr(models, kind)
    expected = somnotorch.load(path, device="cpu").models[0]
    inputs = torch.randn(2, *expected.interface.shape)
    for source in (path, io.BytesIO(path.read_bytes())):
        module = cls.load_from_checkpoint(source, map_location="cpu").eval()
        assert type(module) is cls
        torch.testing.assert_close(module.probabilities(inputs), expected.probabilities(inputs))


def edited(tmp_path, edit):
    contents = torch.load(STORED / "format_1/arousal_dwt_mlp/best.ckpt")
    edit(contents)
    torch.save(contents, tmp_path / "edited.ckpt")
    return tmp_path / "edited.ckpt"


def test_load_from_checkpoint_takes_arguments_and_an_ensembles_first_member(tmp_path):
    class Mine(models.WindowClassifier):
        pass

    def add_member(contents):
        contents["ensemble"] = [{name: 0 * value for name, value in contents["state_dict"].items()}]

    with pytest.warns(InputWarning, match="ensemble of 2.*first member"):
        module = Mine.load_from_checkpoint(edited(tmp_path, add_member), l2=0.5)
    assert (type(module), module.l2, module.scaler.is_fitted) == (Mine, 0.5, True)
    assert module.network[1].weight.any()
    with pytest.raises(InputError, match="Use WindowClassifier.load_from_checkpoint"):
        models.NightModel.load_from_checkpoint(tmp_path / "edited.ckpt")


def foreign_network(contents):
    contents["somnotorch"]["config"]["model"]["network"]["_target_"] = (
        "somnotorch.models.networks.windows.Mlp"
    )


def foreign_instantiator(contents):
    del contents["somnotorch"]
    contents["hyper_parameters"] = {"_instantiator": "builtins.print"}


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (foreign_network, "networks.windows.Mlp.*--trust"),
        (foreign_instantiator, "builtins.print.*--trust"),
        (lambda contents: contents.update(extra=fractions.Fraction(1, 2)), "Python objects"),
    ],
)
def test_load_from_checkpoint_runs_no_code_without_trust(edit, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        models.WindowClassifier.load_from_checkpoint(edited(tmp_path, edit))


def test_load_from_checkpoint_takes_trust_and_lightnings_own_files_but_no_address(data, tmp_path):
    load = models.WindowClassifier.load_from_checkpoint
    assert load(edited(tmp_path, foreign_network), trust=True).scaler.is_fitted
    with pytest.raises(InputError, match="Download it first"):
        load("http://127.0.0.1:9/best.ckpt")
    model, trainer = classifier(data), Trainer(max_epochs=1)
    trainer.fit(model, data)
    trainer.save_checkpoint(tmp_path / "own.ckpt")
    arguments = {"interface": data.interface, "network": classifier(data).network}
    module = load(tmp_path / "own.ckpt", standardise=True, **arguments)
    torch.testing.assert_close(module.state_dict(), model.state_dict())
