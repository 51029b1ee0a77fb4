"""Each formula has its own test. These check that a run hands it the right arguments."""

import copy
from itertools import product

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from planted import draw_signals, train, write_night
from support import QUICK, oximetry_night

import somnotorch
from somnotorch.training import testing

SECONDS = 30
MLP = f"arousal_dwt_mlp windows.length={SECONDS} loader.batch_size=4 model.optimizer.lr=0.01"


@pytest.fixture(scope="module")
def records(tmp_path_factory):
    """A quarter of each night's 16 windows are arousals."""
    folder, records = tmp_path_factory.mktemp("nights"), []
    for seed, split in enumerate(["train", "train", "val", "test"]):
        labels = (np.random.default_rng(seed).permutation(16) < 4).astype(int)
        signals = draw_signals(labels, SECONDS, seed)
        records.append(write_night(folder, f"n{seed}", signals, labels, SECONDS, split=split))
    return records


class Watcher(pl.Callback):
    """Notes each epoch's labels and weights. From epoch `spoil_from` on, it inverts the answers."""

    def __init__(self, spoil_from=None):
        self.spoil_from, self.labels, self.weights, self.scores = spoil_from, [], [], []

    def on_train_epoch_start(self, trainer, model):
        self.labels.append([])

    def on_train_batch_start(self, trainer, model, batch, index):
        self.labels[-1] += batch["labels"]["arousal"].tolist()

    def on_validation_start(self, trainer, model):
        if trainer.current_epoch == self.spoil_from:
            for parameter in model.network[-1].parameters():
                parameter.data.neg_()
            trainer.optimizers[0].step = lambda closure: closure()

    def on_validation_end(self, trainer, model):
        self.weights.append(copy.deepcopy(model.state_dict()))
        self.scores.append(float(trainer.callback_metrics["val/score"]))


def test_the_best_epoch_is_tested_and_saved_and_patience_ends_the_run(records, tmp_path):
    watcher = Watcher(spoil_from=2)
    settings = ["trainer.max_epochs=9", "patience=3"]
    run = train(MLP, records, tmp_path, *settings, callbacks=[watcher])
    best = int(np.argmax(watcher.scores))
    assert watcher.scores[-1] < 0.5 < watcher.scores[best]
    assert len(watcher.scores) == best + 1 + 3
    saved = torch.load(run.checkpoint)["state_dict"]
    torch.testing.assert_close(saved, watcher.weights[best], rtol=0, atol=0)
    assert run.metrics["test/auroc"] > 0.9


@pytest.mark.parametrize(
    ("settings", "counts"),
    [
        ("loader.balance=none", [24, 8]),
        ("loader.balance=undersample", [8, 8]),
        ("loader.balance=bootstrap loader.epoch_size=20", [10, 10]),
        ("loader.balance=undersample loader.least_batches=10", [20, 20]),
    ],
)
def test_the_loaders_settings_decide_what_an_epoch_holds(settings, counts, records, tmp_path):
    watcher = Watcher()
    train(f"{MLP} {settings}", records, tmp_path, callbacks=[watcher])
    first, second = watcher.labels
    assert np.bincount(first).tolist() == counts
    assert first != second


def test_the_test_uses_the_saved_calibration_threshold_and_smoothing(records, tmp_path):
    run = train(MLP, records, tmp_path, "smoothing=20", "trainer.max_epochs=1")
    prediction = run.load().predict(records[-1].path)
    probability = prediction.probability()
    truth = np.zeros(len(probability), bool)
    for event in records[-1].open()[1].events:
        truth[round(200 * event.onset) : round(200 * event.end)] = True
    assert len(np.unique(probability)) > 100  # 16 without the smoothing
    bins = np.minimum((10 * probability).astype(int), 9)
    errors = np.bincount(bins, probability - truth)
    expected = np.abs(errors).sum() / len(truth)
    assert run.metrics["test/calibration_error"] == pytest.approx(expected, abs=1e-4)
    detected = sum(event.duration for event in prediction.events)
    assert detected == pytest.approx((probability >= run.metrics["threshold"]).sum() / 200, abs=6)


def test_the_nights_of_one_subject_are_resampled_together(tmp_path):
    """A second copy of each subject's night tells nothing new, so the interval must not shrink."""
    twice = []
    for k, night in product(range(10), "ab"):
        path = oximetry_night(tmp_path / f"{night}{k}.edf", k, seconds=600, an_hour=12 + 3 * k)
        twice.append(somnotorch.Record(path, tmp_path / f"{night}{k}_events.tsv", subject=f"s{k}"))
    once = twice[::2]
    single, double = (somnotorch.evaluate("apnea", records=records) for records in (once, twice))
    assert (double["test/subjects"], double["test/records"]) == (10, 20)
    assert single["test/auroc_low"] < single["test/auroc_high"]
    for key in ("test/auroc_low", "test/auroc_high", "test/auprc_low"):
        assert double[key] == pytest.approx(single[key])


def test_a_sample_of_the_nights_calibrates_and_all_of_them_are_counted(
    records, tmp_path, monkeypatch
):
    labels = (np.arange(16) < 12).astype(int)  # so that half of all validation windows are arousals
    signals = draw_signals(labels, SECONDS, seed=4)
    nights = [*records, write_night(tmp_path, "n4", signals, labels, SECONDS, split="val")]
    whole = train(MLP, nights, tmp_path / "whole")
    monkeypatch.setattr(testing, "_CALIBRATION_SECONDS", 20 * SECONDS)  # room for one night
    sampled = train(MLP, nights, tmp_path / "sampled")
    assert sampled.load().calibrations != whole.load().calibrations
    assert sampled.metrics["val/prevalence"] == whole.metrics["val/prevalence"] == 0.5


@pytest.mark.filterwarnings("ignore::somnotorch.InputWarning")
def test_a_night_with_only_a_subset_does_not_move_the_calibration_of_all_channels(tmp_path):
    def record(number, split, channels=("SpO2", "Pulse")):
        path = oximetry_night(tmp_path / f"n{number}.edf", number, seconds=1800, channels=channels)
        return somnotorch.Record(path, tmp_path / f"n{number}_events.tsv", split=split)

    def calibrations(name, records):
        settings = [*QUICK, "loader.epoch_size=2", "logger=none", f"output={tmp_path / name}"]
        return somnotorch.train("apnea", *settings, records=records).load().calibrations

    complete = [record(0, "train"), record(1, "val"), record(2, "test")]
    before = calibrations("complete", complete)
    after = calibrations("more", [*complete, record(3, "val", channels=("Pulse",))])
    assert after["apnea"].biases == before["apnea"].biases
    assert after["apnea from heart_rate"].biases != before["apnea from heart_rate"].biases
