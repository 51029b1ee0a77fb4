"""The papers' tables, on nights whose answer is known."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from planted import RATE, draw_signals, write_night
from support import failure, metrics, oximetry_night, run

import somnotorch
from somnotorch.papers import drowsiness, sleep_index
from somnotorch.papers.analysis import Result
from somnotorch.papers.protocols import PAPERS, of_healthiest_subjects
from somnotorch.papers.reproduce import reproduce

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
    [row] = [r for r in table(tmp_path / "paper.csv") if r["figure"] == "AUC of EEG"]
    assert (float(row["unseen subjects"]), row["chance"]) == (unseen[0], "0.5")
    assert row["spread over"] == "2 repetitions"
    again = ["drowsiness", *QUIET, f"data.root={nights / 'W'}", f"output={tmp_path}"]
    monkeypatch.delattr(drowsiness, "analyse")
    capsys.readouterr()
    assert run("reproduce", *again, *small) == 0
    assert "0.905" in capsys.readouterr().out
    assert "holds results with other overrides" in failure(capsys, "reproduce", *again, *small[:-1])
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
    row = table(tmp_path / "paper.csv")[1]
    assert float(row["chance"]) == pytest.approx(0.5, abs=0.03)
    assert (row["comparable"], row["channels"], row["spread over"]) == ("no", "C3-M2", "3 subjects")
    assert row["our data"] == "folder, 5 subjects, 5 records, 0.7 h"
    assert "trainer.max_epochs=3" in row["overrides"]
    assert all(word in row["notes"] for word in ("994", "channels", "overrides"))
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
    assert "normalise: matrix" in (tmp_path / "distance_cnn_table3" / "config.yaml").read_text()


def test_only_the_papers_own_conditions_are_comparable(nights, tmp_path, monkeypatch):
    own = "experiment=arousal_dwt_mlp data=folder channels=[C3-M2] trainer.max_epochs=1"
    results = {"Training subjects": Result(30), "AUPRC": Result(0.259, chance=0.27)}
    paper = replace(PAPERS["dwt_mlp"], protocol=own, databases=("folder",), records=5, hours=0.5)
    paper = replace(paper, measure=lambda _: results)
    cases = [
        (paper, [], "yes"),
        (paper, ["seed=3"], "yes"),
        (paper, ["channels=[ABD]"], "no"),
        (paper, ["trainer.max_epochs=2"], "no"),
        (paper, ["size=small"], "no"),
        (replace(paper, records=6), [], "no"),
        (replace(paper, hours=1), [], "no"),
    ]
    for number, (changed, overrides, verdict) in enumerate(cases):
        monkeypatch.setitem(PAPERS, "dwt_mlp", changed)
        place = [f"data.root={nights / 'N2'}", f"output={tmp_path / str(number)}"]
        row = reproduce("dwt_mlp", [*place, *overrides])[1][1]
        assert row.comparable == verdict
        assert row.notes.endswith("no better than chance")


def test_all_runs_what_it_finds_and_goes_on_where_it_stopped(nights, tmp_path, monkeypatch, capsys):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "sleep_edf").symlink_to(nights / "W")
    monkeypatch.setattr(drowsiness, "COSTS", np.array([0.001, 1]))
    monkeypatch.setitem(PAPERS, "sleep_index", replace(PAPERS["sleep_index"], databases=("slpdb",)))
    monkeypatch.setitem(
        PAPERS, "drowsiness", replace(PAPERS["drowsiness"], databases=("sleep_edf",))
    )
    repetition, begun = drowsiness._repetition, []

    def interrupted(plan, fold):
        begun.append(fold)
        if len(begun) == 2:
            raise KeyboardInterrupt
        return repetition(plan, fold)

    monkeypatch.setattr(drowsiness, "_repetition", interrupted)
    out = tmp_path / "<out>"
    command = ["reproduce", "all", f"data.root={tmp_path / 'data'}", f"output={out}"]
    command += ["windows.length=30", "split.repeats=2"]
    assert run(*command) == 130
    assert "another seed" in failure_text(capsys, *command, "seed=1")
    assert run(*command) == run(*command) == 0
    assert len(begun) == 3
    rows = {(row["method"], row["figure"]): row for row in table(out / "papers.csv")}
    assert {method for method, _ in rows} == set(PAPERS)
    assert rows["dwt_mlp", "AUPRC"]["notes"] == "not run: there is no folder challenge2018"
    found = rows["drowsiness", "AUC of EEG"]
    assert (found["channels"], found["comparable"]) == ("EEG RESP", "no")
    assert float(found["ours"]) > 0.95
    assert "<td>0.551</td>" in (out / "papers.html").read_text()
    assert "no folder with a database's name" in failure(capsys, *command, f"data.root={out}")


def failure_text(capsys, *arguments):
    assert run(*arguments) == 1
    return capsys.readouterr().err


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
    by_chance = sleep_index.chance_metrics(np.diag([60, 10, 10, 10, 10]))
    assert (by_chance["accuracy"], by_chance["sensitivity_N1"]) == pytest.approx((0.6, 0.1))
    shares = sleep_index.mean_shares([np.array([[900, 100], [0, 0]]), np.array([[1, 1], [1, 3]])])
    np.testing.assert_allclose(shares, [[0.7, 0.3], [0.25, 0.75]])


def test_the_sleep_index_takes_the_subjects_without_sleep_apnea_first(tmp_path):
    for name, an_hour in {"a": 30, "b": 4, "c": 12, "d": 1, "e": 2}.items():
        oximetry_night(tmp_path / f"{name}.edf", 0, an_hour=an_hour)
        with (tmp_path / f"{name}_events.tsv").open("a") as file:
            file.write("0\t3600\tSleep stage N2\n")
    records = somnotorch.find_records(tmp_path)
    chosen = [[r.name for r in of_healthiest_subjects(records, count)] for count in (2, 4)]
    assert chosen == [["b", "d"], ["b", "c", "d", "e"]]
