"""What a run takes over from its parent, and what it says of that."""

import logging

import pytest
import torch
from support import QUICK, oximetry_night, run

import somnotorch
from somnotorch import InputWarning

SMALL = ["data=folder", *QUICK[1:], "logger=none", "trainer.max_epochs=1", "loader.epoch_size=2"]


def nights(folder, count, **options):
    for number in range(count):
        oximetry_night(folder / f"n{number}.edf", number, **options)
    return f"data.root={folder}"


@pytest.fixture(scope="module")
def few(tmp_path_factory):
    return nights(tmp_path_factory.mktemp("few"), 3, seconds=1800)


@pytest.fixture(scope="module")
def parent():
    return somnotorch.load("apnea")


def tuned(root, output, *overrides):
    with pytest.warns(somnotorch.InputWarning, match="each file counts as a person"):
        return somnotorch.train("apnea", "init=apnea", root, *SMALL, f"output={output}", *overrides)


def test_few_nights_keep_the_parents_calibration_and_its_credit(
    few, parent, tmp_path, caplog, capsys
):
    caplog.set_level(logging.INFO, "somnotorch")
    done = tuned(few, tmp_path / "child", "ensemble=1")
    child = done.load()
    assert len(child.models) == 1
    assert child.calibrations == parent.calibrations
    assert done.metrics["calibration_kept"] == "apnea"
    assert "stays the parent's. Validation has 1 subject with 15 events" in caplog.text
    before = somnotorch.evaluate("apnea", "data=folder", few, records=records_tested(done))
    for name in ("auroc", "event_f1", "index_error"):
        assert done.metrics[f"parent/test/{name}"] == pytest.approx(before[f"test/{name}"])
    again = tuned(few, tmp_path / "next", f"init={done.checkpoint}")
    assert run("inspect", again.checkpoint) == 0
    said = " ".join(capsys.readouterr().out.split())
    assert "child/best.ckpt (apnea), from apnea" in said
    assert "Juliá-Serdá" in said
    assert str(tmp_path) not in repr(torch.load(again.checkpoint)["somnotorch"])


def records_tested(done):
    rows = [line.split(",") for line in (done.folder / "splits.csv").read_text().splitlines()]
    names = {row[0] for row in rows if row[2] == "test"}
    return [r for r in somnotorch.find_records(done.config["data"]["root"]) if r.name in names]


def test_enough_validation_gives_a_calibration_of_its_own(parent, tmp_path):
    root = nights(tmp_path / "nights", 6, seconds=1800, an_hour=56)
    done = tuned(root, tmp_path / "run", "ensemble=1", "split.val=0.65")
    own, theirs = (model.calibrations["apnea"] for model in (done.load(), parent))
    assert done.metrics["calibration_kept"] == ""
    assert own.biases != theirs.biases
    assert own.dips.end_lag == pytest.approx(12, abs=1)  # that of the made-up nights
    assert done.metrics["test/auprc"] > done.metrics["parent/test/auprc"]


def test_no_epochs_recalibrate_and_leave_every_weight(few, parent, tmp_path):
    with pytest.warns(InputWarning, match="is calibrated on only 2 subjects with 30 events"):
        child = tuned(few, tmp_path, "trainer.max_epochs=0").load()
    assert len(child.models) == len(parent.models) == 5
    for ours, theirs in zip(child.models, parent.models, strict=True):
        torch.testing.assert_close(ours.state_dict(), theirs.state_dict(), atol=0, rtol=0)
    assert child.calibrations["apnea"].biases != parent.calibrations["apnea"].biases


@pytest.mark.filterwarnings("ignore::somnotorch.InputWarning")
def test_a_forest_can_be_recalibrated_too(slpdb, tmp_path):
    settings = ["init=drowsiness", "data=slpdb", f"data.root={slpdb}", "trainer.max_epochs=0"]
    done = somnotorch.train("drowsiness_heart_rate", *settings, "logger=none", f"output={tmp_path}")
    ours, theirs = done.load(), somnotorch.load("drowsiness")
    assert ours.calibrations["drowsiness"].threshold != theirs.calibrations["drowsiness"].threshold
    assert done.metrics["test/auroc"] == pytest.approx(done.metrics["parent/test/auroc"], abs=0.01)


def test_evaluate_warns_of_labels_without_times(tmp_path):
    root = nights(tmp_path, 1, seconds=1800, step=30)
    with pytest.warns(InputWarning, match="whole epochs, and have no times"):
        somnotorch.evaluate("apnea", "data=folder", root)
    somnotorch.evaluate("apnea", "data=folder", root, "data.resolution=30", "data.marks=end")


def test_evaluate_knows_a_training_night_by_its_name_and_length(tmp_path):
    seconds = somnotorch.inference.pretrained.training_nights("apnea")["d1"]
    oximetry_night(tmp_path / "short" / "D1.edf", 0, seconds=1800)
    somnotorch.evaluate("apnea", "data=folder", f"data.root={tmp_path / 'short'}")
    oximetry_night(tmp_path / "whole" / "D1.edf", 0, seconds=seconds, channels=("SpO2",))
    with pytest.warns(InputWarning, match="was trained on 1 of these nights, such as D1"):
        somnotorch.evaluate("apnea", "data=folder", f"data.root={tmp_path / 'whole'}")
