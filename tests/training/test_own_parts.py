"""A user's own loop, network, labels and Lightning parts."""

import csv
import random
import re
import subprocess
import sys
from functools import partial
from pathlib import Path
from unittest import mock  # noqa: TID251

import mne
import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from support import QUICK, ROOT, run
from torch import nn

import somnotorch
from somnotorch import EventTarget, InputError, InputWarning, Record, SleepDataModule
from somnotorch.data import Chunks, Windows
from somnotorch.features import DwtStatistics
from somnotorch.models import SequenceClassifier, WindowClassifier
from somnotorch.recording.scoring import Event, Scoring
from somnotorch.recording.track import Track
from somnotorch.steps import RobustScale

PLAIN = {
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}


def follow(page, tmp_path, monkeypatch):
    """Write the blocks of a page that name their file, and run the others."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    names = {}
    for block in re.findall(
        r"```(?:python|yaml)\n(.*?)```", (ROOT / "docs" / "guides" / page).read_text(), re.DOTALL
    ):
        if file := re.search(r"(?m)^# (\S+\.(?:py|yaml))", block):
            Path(file[1]).parent.mkdir(parents=True, exist_ok=True)
            Path(file[1]).write_text(block)
        else:
            exec(block, names)
    return names


def test_the_page_on_your_own_loop(tmp_path, monkeypatch):
    torch.manual_seed(0)
    assert follow("own-loop.md", tmp_path, monkeypatch)["result"][0]["accuracy"] > 0.4


def test_the_page_on_your_own_network(tmp_path, monkeypatch):
    names = follow("sequence-network.md", tmp_path, monkeypatch)
    done = names["run"]
    assert done.metrics["val/kappa"] > 0.3
    assert len(names["prediction"].stage_names) == 30
    again = somnotorch.evaluate(
        done.checkpoint, "data=folder", "data.root=nights", "subset=test", trust=True
    )
    assert again["test/kappa"] == pytest.approx(done.metrics["test/kappa"])
    mixed = names["mixed"]
    assert mixed.metrics["val/kappa"] > 0.3
    logged = next(mixed.folder.rglob("metrics.csv")).read_text()
    assert "train/mixed_loss" in logged and "train/loss" not in logged
    assert type(somnotorch.load(mixed.checkpoint, trust=True).models[0]).__name__ == "Mixup"
    with pytest.raises(InputError, match="stager.Stager.*--trust"):
        somnotorch.load(done.checkpoint)
    with pytest.raises(InputError, match=r"to \(1, 5, 10\), but must give logits \(1, 5, 30\)"):
        somnotorch.train(
            "stager", "data=folder", "data.root=nights", "model.step=10", config_dir="mine"
        )


def test_the_page_on_pretraining(tmp_path, monkeypatch, caplog):
    torch.manual_seed(0)
    with caplog.at_level("INFO", "somnotorch"):
        names = follow("pretraining.md", tmp_path, monkeypatch)
    assert re.search(r"Loaded: 28 tensors, of network.encoder.0", caplog.text)
    assert "New: 2 tensors, of network.head" in caplog.text
    assert "Unused: 2 tensors, of projector" in caplog.text
    pretrained = torch.load("encoder.ckpt")["state_dict"]
    for name, is_frozen in {"probed": True, "tuned": False}.items():
        weights = torch.load(names[name].checkpoint)["state_dict"]
        for key in ("0.weight", "1.running_mean", "10.running_var"):
            ours, theirs = weights[f"network.encoder.{key}"], pretrained[f"backbone.{key}"]
            assert torch.equal(ours, theirs) == is_frozen
        assert names[name].metrics["val/kappa"] > 0.3
        assert names[name].metrics["parent"] == "encoder.ckpt"


def test_the_page_on_braindecodes_networks(tmp_path, monkeypatch):
    # torchaudio's build for CUDA does not load beside torch's for the CPU. These two do not use it.
    for name in ("torchaudio", "torchaudio.functional", "torchaudio.transforms"):
        monkeypatch.setitem(sys.modules, name, mock.MagicMock())
    pytest.importorskip("braindecode")
    for done in follow("braindecode.md", tmp_path, monkeypatch)["runs"]:
        assert done.metrics["val/kappa"] > 0.3
        predictor = somnotorch.load(done.checkpoint, trust=True)
        assert type(predictor.models[0].network).__module__.startswith("braindecode.")
        assert len(predictor.predict("nights/sim00-0001.edf").stage_names) == 30


def test_the_page_on_your_own_window_classifier(tmp_path, monkeypatch):
    names = follow("window-classifier.md", tmp_path, monkeypatch)
    assert names["run"].metrics["val/kappa"] > 0.3
    assert len(names["prediction"].stage_names) == 30


def test_the_page_on_your_own_labels(tmp_path, monkeypatch):
    done = follow("own-labels.md", tmp_path, monkeypatch)["run"]
    assert done.metrics["test/event_f1"] > 0.8
    assert run("predict", done.checkpoint, "lab/person0/signals.edf", "--out", "out") == 0
    assert Path("out/signals_events.tsv").read_text().count("\tclench\t") >= 2 * 14
    assert "clench" in mne.read_annotations("out/signals_annotations.edf").description
    assert "Events of clench (events/h" in Path("out/signals.html").read_text()
    assert "clenchs_per_recorded_hour" in Path("out/summary.csv").read_text()


def test_an_event_target_matches_labels_and_keeps_to_its_stages():
    texts = ["SPINDLE", "Spindle [fast]", "Spindles|x", "no spindle", "spindle"]
    events = tuple(Event(10 * k + 25, 2, "other", text) for k, text in enumerate(texts))
    scoring = Scoring("", Track.paint([(0, 60, 2), (60, 90, 4)]), events)
    track = EventTarget(
        "spindle", match=["spindle", "spindle [*", "spindles"], during=["N2"]
    ).derive(scoring, 99)
    assert track.spans(1) == [(25, 27, 1), (35, 37, 1), (45, 47, 1)]
    assert track.samples(1, 99)[[56, 66, 80, 95]].tolist() == [0, -1, -1, -1]
    with pytest.raises(InputError, match="no built-in"):
        EventTarget("stage", match=["a"])


def module(lab, **options):
    settings = {
        "channels": ["C3-M2", "SaO2"],
        "rate": 32,
        "windows": Windows(length=30),
        "outputs": ["stage"],
    }
    return SleepDataModule(lab, **settings | {"batch_size": 8} | options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"features": DwtStatistics(levels=3), "steps": [RobustScale()]},
        {
            "features": nn.AvgPool1d(32),
            "windows": Chunks(length=240, context=60),
            "outputs": ["stage", "apnea"],
        },
    ],
    ids=["samples", "features", "chunks"],
)
def test_neither_cache_nor_workers_change_a_batch(lab, tmp_path, options):
    modules = [
        module(lab, cache=None, **options),
        module(lab, cache=tmp_path, num_workers=1, **options),
    ]
    for role in ("train", "val", "test", "predict"):
        fresh, cached = (list(getattr(one, f"{role}_dataloader")()) for one in modules)
        assert len(fresh) == len(cached) > 0
        for a, b in zip(fresh, cached, strict=True):
            assert (a["inputs"].dtype, a["labels"]["stage"].dtype) == (torch.float32, torch.int64)
            assert a["inputs"].isfinite().all()
            torch.testing.assert_close([a["inputs"], a["labels"]], [b["inputs"], b["labels"]])
            assert a["labels"]["stage"].shape[1:] == (
                (a["inputs"].shape[-1],) if "windows" in options else ()
            )


def test_a_batch_holds_the_files_own_samples_and_labels_of_separate_people(lab):
    records = [
        Record(recording=p, scoring=lab / f"{p.stem}-nsrr.xml", subject=p.stem)
        for p in sorted(lab.glob("*.edf"))
    ]
    data = module(records)
    batch = next(iter(data.train_dataloader()))
    assert batch["inputs"].shape == (8, 2, 960)
    for row, name, onset, stage in zip(
        batch["inputs"],
        batch["record"],
        batch["onset"].int(),
        batch["labels"]["stage"],
        strict=True,
    ):
        night = somnotorch.read_recording(lab / f"{name}.edf")
        np.testing.assert_allclose(
            row[0], night.signal("C3-M2", rate=32)[32 * onset :][:960], atol=1e-3
        )
        assert stage == somnotorch.read_scoring(lab / f"{name}-nsrr.xml").stage_codes[onset // 30]
    loaders = (data.train_dataloader(), data.val_dataloader(), data.test_dataloader())
    assert sorted(n for loader in loaders for n in {n for b in loader for n in b["record"]}) == [
        r.name for r in records
    ]


def test_features_wait_for_the_device_of_a_trainer_that_has_one(lab, monkeypatch):
    data = module(lab, features=nn.AvgPool1d(32), cache=None)
    data.setup()
    monkeypatch.setattr(SleepDataModule, "_device", torch.device("meta"))
    batch = next(iter(data.train_dataloader()))
    assert batch["inputs"].shape[-1] == 960
    done = data.on_after_batch_transfer(batch | {"inputs": batch["inputs"].to("meta")}, 0)["inputs"]
    assert (done.shape[-1], done.is_meta) == (30, True)


class Two(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Conv1d(2, 7, 16, stride=16)

    def forward(self, x):
        assert x.isfinite().all()
        return dict(zip(["stage", "arousal"], self.layer(x / 100).split(5, 1), strict=True))


def test_a_sequence_classifier_under_a_plain_trainer(lab):
    data = module(
        lab, windows=Chunks(length=400, context=10), outputs=["stage", "arousal"], batch_size=2
    )
    seen = []

    def loss(scores, labels):
        seen.append(int(labels.min()))
        return nn.functional.cross_entropy(scores, labels)

    parts = {
        "optimizer": partial(torch.optim.SGD, lr=0.1),
        "scheduler": partial(torch.optim.lr_scheduler.StepLR, step_size=1),
    }
    model, trainer = (
        SequenceClassifier(Two(), step=0.5, loss=loss, **parts),
        pl.Trainer(max_epochs=2, **PLAIN),
    )
    trainer.fit(model, data)
    assert (min(seen), trainer.optimizers[0].param_groups[0]["lr"]) == (0, pytest.approx(0.001))
    assert {"test/kappa", "test/arousal_auroc"} <= set(trainer.test(model, data, verbose=False)[0])
    assert trainer.predict(model, data)[0]["stage"].shape == (2, 420, 5)


DDP = """
import sys, pytorch_lightning as pl, torch, somnotorch
from somnotorch.data import Windows

class Rows(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(1, 1)
    def note(self, role, batch):
        with open(f"{role}{self.global_rank}", "a") as file:
            file.writelines(f"{r} {t}\\n" for r, t in zip(batch["record"], batch["onset"].tolist()))
    def training_step(self, batch, index):
        self.note("train", batch)
        return self.layer(batch["inputs"][:, 0, :1]).mean()
    def validation_step(self, batch, index):
        self.log("x", 1.0, on_step=True, sync_dist=True, batch_size=1)
    def predict_step(self, batch, index):
        self.note("predict", batch)
    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.0)

data = somnotorch.SleepDataModule(
    sys.argv[1], channels=["SaO2"], rate=1, windows=Windows(length=30), outputs=["stage"],
    batch_size=12,
)
trainer = pl.Trainer(
    accelerator="cpu", devices=2, max_epochs=1, logger=False, enable_checkpointing=False
)
trainer.fit(Rows(), data)
trainer.predict(Rows(), data)
"""


@pytest.mark.slow
def test_lightnings_own_ddp_sees_every_window_once(lab, tmp_path, loopback):
    (tmp_path / "mine.py").write_text(DDP)
    subprocess.run([sys.executable, "mine.py", lab], cwd=tmp_path, check=True, timeout=200)
    for role, count in (("train", 90), ("predict", 30)):
        first, second = ((tmp_path / f"{role}{k}").read_text().splitlines() for k in range(2))
        assert first
        assert second
        assert len(first + second) == len({*first, *second}) == count


class Counting(pl.Callback):
    epochs = 0

    def on_train_epoch_end(self, *_):
        self.epochs += 1


def list_records(root, count):
    return [
        Record(p, p.with_name(f"{p.stem}-nsrr.xml"))
        for p in sorted(Path(root).glob("*.edf"))[:count]
    ]


def state():
    modes = (
        torch.are_deterministic_algorithms_enabled(),
        torch.get_num_threads(),
        torch.backends.cudnn.benchmark,
    )
    return modes, torch.get_rng_state().tolist(), random.getstate()


@pytest.mark.filterwarnings("ignore:model.optimizer. torch.optim.RAdam takes the place")
def test_lightnings_parts_take_effect_and_the_callers_state_stays(lab, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "mylab", sys.modules[__name__])
    counting, before = Counting(), state()
    done = somnotorch.train(
        "arousal_dwt_mlp",
        *(
            "data=folder",
            "data._target_=mylab.list_records",
            f"data.root={lab}",
            "+data.count=4",
            *QUICK,
        ),
        *(
            "channels=[C3-M2]",
            "logger=csv",
            "callbacks=lr_monitor",
            "tags=[a,b]",
            f"output={tmp_path}",
        ),
        "trainer.callbacks=[{_target_: pytorch_lightning.callbacks.ModelCheckpoint, "
        "filename: mine}]",
        "trainer.plugins=[{_target_: pytorch_lightning.plugins.MixedPrecision, "
        "precision: bf16-mixed, device: cpu}]",
        "trainer.precision=null",
        "+model.optimizer={_target_: torch.optim.RAdam, _partial_: true}",
        "model.scheduler={_target_: torch.optim.lr_scheduler.ExponentialLR, "
        "_partial_: true, gamma: 0.5}",
        "model.loss={_target_: torch.nn.CrossEntropyLoss, weight: [1, 2]}",
        callbacks=[counting],
    )
    assert state() == before
    assert (counting.epochs, done.metrics["tags"], done.metrics["train/records"]) == (2, "a,b", 2)
    with (tmp_path / "csv" / "version_0" / "metrics.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [float(row["lr-RAdam"]) for row in rows if row["lr-RAdam"]] == [1e-4, 5e-5]
    assert any(row["test/auroc"] for row in rows)
    assert list(tmp_path.rglob("mine.ckpt"))
    assert somnotorch.Run(tmp_path).load().outputs == ["arousal"]  # without trust
    assert repr(done).endswith(f"test/auprc {done.metrics['test/auprc']:.3f})")
    assert isinstance(WindowClassifier.load_from_checkpoint(done.checkpoint), WindowClassifier)


def test_a_plain_module_as_features_keeps_its_weights(lab, night, tmp_path):
    layer = (
        "{_target_: torch.nn.Conv1d, in_channels: 1, out_channels: 2, kernel_size: "
        "500, stride: 500}"
    )
    with pytest.warns(InputWarning, match="not trained there"):
        done = somnotorch.train(
            "arousal_dwt_mlp", "data=folder", f"data.root={lab}", "channels=[C3-M2]", *QUICK,
            "~features", f"+features={layer}", f"output={tmp_path}",
        )  # fmt: skip
    contents = torch.load(done.checkpoint)
    contents["somnotorch"]["feature_state"]["module.weight"].zero_()
    torch.save(contents, tmp_path / "zero.ckpt")
    with pytest.warns(InputWarning) as said:
        somnotorch.load(tmp_path / "zero.ckpt", trust=True).predict(night)
    assert "is constant" in str(said[-1].message)


@pytest.mark.parametrize(
    ("overrides", "unused"),
    [
        ("experiment=drowsiness_heart_rate trainer.max_epochs=3 seed=2", "trainer.max_epochs"),
        ("experiment=night_net split.folds=3 split.val=0.1", "split.folds"),
        ("experiment=night_net data=folder +data.nights=3", "data.nights"),
        ("experiment=usleep target=all", "target"),
        ("experiment=night_net init=a.ckpt trainer.max_epochs=0 augment=[gain]", "augment"),
    ],
)
def test_a_setting_without_effect_is_named(overrides, unused, capsys):
    assert run("train", *overrides.split(), "objective=test/auroc") == 1  # before any training
    assert re.findall(r"warning: (.*): has no effect", capsys.readouterr().err) == [unused]


def test_scorings_and_predictions_in_a_notebook(net_run, lab):
    night = somnotorch.read_recording(lab / "sim01-0001.edf")
    for one in (
        somnotorch.read_scoring(lab / "sim01-0001-nsrr.xml", night),
        somnotorch.load(net_run / "best.ckpt").predict(night),
    ):
        assert one.stage_names == [["W", "N1", "N2", "N3", "R"][code] for code in one.stage_codes]
        table, marks = one.to_dataframe(), one.to_annotations()
        assert table.onset.tolist() == [event.onset for event in one.events] == marks.onset.tolist()
        assert set(table.kind) == set(marks.description)
        axes = one.plot_hypnogram()
        names = dict(
            zip(axes.get_yticks(), (t.get_text() for t in axes.get_yticklabels()), strict=True)
        )
        assert [names[y] for y in axes.lines[0].get_ydata()[:-1]] == one.stage_names
        assert "30 staged epochs" in repr(one)
