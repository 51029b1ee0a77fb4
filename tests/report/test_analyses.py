"""The papers' tables, on nights whose answer is known."""

import csv

import numpy as np
import pytest
from planted import RATE, draw_signals, write_night
from support import failure, metrics, run

from somnotorch.analyses import drowsiness, sleep_index

QUIET = [f"rate={RATE}", "data=folder", "trainer.enable_progress_bar=false", "logger=none"]


def table(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def nights(tmp_path_factory):
    """Only the EEG tells the states apart. The other channel is noise."""
    folder = tmp_path_factory.mktemp("nights")
    for first in ("W", "N2"):
        for k in range(5):
            states = (np.arange(4) + k) % 2
            signals = draw_signals(states, 120, k)
            noise = np.random.default_rng(k + 9).normal(0, 30, len(signals.pop("SaO2")))
            signals["ABD"] = noise
            write_night(folder / first, f"n{k}", signals, states, 120, stages=(first, "N1"))
    return folder


def reproduced(paper, root, output, *overrides):
    assert run("reproduce", paper, *QUIET, f"data.root={root}", f"output={output}", *overrides) == 0
    rows = table(output / "paper.csv")
    return {row["figure"]: (float(row["paper"]), float(row["ours"] or "nan")) for row in rows}


def test_the_drowsiness_tables_find_the_channel_that_knows(nights, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(drowsiness, "COSTS", np.array([0.001, 1]))
    small = ["channels=[EEG,RESP]", "rate=4", "windows.length=30", "split.repeats=2"]
    found = reproduced("drowsiness", nights / "W", tmp_path, *small)
    assert found["AUC of EEG"] == (0.5515, pytest.approx(1, abs=0.03))
    assert found["AUC of RESP"][1] < 0.75
    assert np.isnan(found["AUC of BP"][1])
    assert found["AUC of features3, 50 trees"] == (0.9046, pytest.approx(1, abs=0.06))
    unseen = [float(row["auc_unseen_subjects"]) for row in table(tmp_path / "table1.csv")]
    assert unseen[0] > 0.95 > 0.75 > unseen[1]
    assert len(table(tmp_path / "table2.csv")) == 9
    assert len(list(tmp_path.glob("figure*.png"))) == 4
    again = ["drowsiness", *QUIET, f"data.root={nights / 'W'}", f"output={tmp_path}"]
    assert "there already" in failure(capsys, "reproduce", *again)
    for command in ("analyse", "reproduce"):
        assert "cannot be chosen" in failure(capsys, command, *again, "features=features1")


def test_the_sleep_index_tables_find_the_index_that_knows(nights, tmp_path):
    for k in range(2):
        for path in (nights / "N2").glob(f"n{k}*"):
            (tmp_path / path.name).write_bytes(path.read_bytes())
    small = ["channels=[EEG,RESP]", "split.repeats=2", "steps.observe.radius=1"]
    found = reproduced("sleep_index", tmp_path, out := tmp_path / "out", *small)
    assert found["EEG Index, accuracy"][0] == 0.716
    assert found["EEG Index, accuracy"][1] > found["Respiratory Index, accuracy"][1]
    assert np.isnan(found["Sleep Index, sensitivity_N3"][1])
    tests = table(out / "mann_whitney.csv")
    assert {row["samples"] for row in tests} == {"4"}
    assert {"by_subject", "confusion", "embedding"} <= {path.stem for path in out.glob("*.png")}


def test_sleeptights_analysis_and_five_folds(nights, tmp_path):
    small = ["channels=[C3-M2,ABD]", "model.head.trees=3", "model.head.forests=2"]
    small += ["model.reducer.count=5"]
    found = reproduced("sleeptight", nights / "N2", tmp_path / "folds", *small)
    assert found["Median AUPRC"] == (0.29, pytest.approx(1, abs=0.05))
    results = metrics(tmp_path / "folds" / "run")
    assert (results["folds"], results["train/subjects"]) == (5, 4)
    place = [f"data.root={nights / 'N2'}", f"output={tmp_path / 'a'}"]
    assert run("analyse", "sleeptight", *QUIET, *small, *place) == 0
    rows = table(tmp_path / "a" / "auprc.csv")
    assert len(rows) == 6
    assert min(float(row["val_auprc"]) for row in rows) > 0.9
    assert table(tmp_path / "a" / "selected.csv")[0]["sensor"] == "C3-M2"


def test_the_mlp_trains_on_few_subjects_and_a_finished_run_is_kept(nights, tmp_path, capsys):
    small = ["channels=[C3-M2]", "trainer.max_epochs=3", "model.optimizer.lr=0.01"]
    found = reproduced("dwt_mlp", nights / "N2", tmp_path, *small)
    assert found["Training subjects"] == (30, 2)
    assert found["AUPRC"][1] > 0.9
    (tmp_path / "paper.csv").unlink()
    assert reproduced("dwt_mlp", nights / "N2", tmp_path, *small) == found
    (tmp_path / "paper.csv").unlink()
    place = [f"data.root={nights / 'N2'}", f"output={tmp_path}"]
    assert "another seed" in failure(
        capsys, "reproduce", "dwt_mlp", *QUIET, *small, *place, "seed=1"
    )


@pytest.mark.slow
def test_both_images_go_through_both_networks(nights, tmp_path):
    small = ["channels=[C3-M2]", "windows.hop=30", "trainer.max_epochs=1", "loader.batch_size=8"]
    found = reproduced("distance_cnn", nights / "N2", tmp_path, *small)
    assert found["AUROC of cwt with cnn_table1"] == (
        0.5003,
        pytest.approx(metrics(tmp_path / "cwt_cnn_table1")["test/auroc_mean"], abs=1e-4),
    )
    assert np.isfinite(list(found.values())).all()


def test_the_analyses_arithmetic():
    assert drowsiness.feature_sets(2) == {
        "features1": [0, 1],
        "features2": [0, 1, 2],
        "features3": [0, 1, 3, 4],
    }
    assert drowsiness.traced_roc([(0.2, 0.8)])[0] == pytest.approx(0.8)
    good, poor = ([np.eye(5) * (hits + k) + 1 for k in range(4)] for hits in (50, 5))
    first = sleep_index.mann_whitney({"Sleep": good, "EEG": poor})[0]
    assert first[:4] == ("accuracy", "EEG", 4, 16)
    assert first[4:] == pytest.approx((1 / 70, 2 / 70), abs=1e-4)
    shares = sleep_index.mean_shares([np.array([[900, 100], [0, 0]]), np.array([[1, 1], [1, 3]])])
    np.testing.assert_allclose(shares, [[0.7, 0.3], [0.25, 0.75]])
