"""What a run keeps of each test night, the cohort's page, and a folder's overview."""

import csv
import shutil

import numpy as np
import pytest
import pytorch_lightning as pl
from sklearn.metrics import cohen_kappa_score, roc_auc_score
from support import metrics, run, train

import somnotorch
from somnotorch.errors import InputError
from somnotorch.metrics.summary import (
    intraclass_correlation,
    limits_of_agreement,
    severity_confusion,
)
from somnotorch.predict_folder.output_folder import OutputFolder

MLP = "arousal_dwt_mlp"


def rows_of(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def test_the_icc_is_that_of_a_two_way_analysis_of_variance():
    ratings = np.random.default_rng(0).normal(20, 8, (9, 1)) + np.array([0, 3])
    ratings += np.random.default_rng(1).normal(0, 2, (9, 2))
    nights, raters, mean = ratings.mean(1, keepdims=True), ratings.mean(0), ratings.mean()
    rows, columns = 2 * ((nights - mean) ** 2).sum() / 8, 9 * ((raters - mean) ** 2).sum()
    error = ((ratings - nights - raters + mean) ** 2).sum() / 8
    expected = (rows - error) / (rows + error + 2 * (columns - error) / 9)
    assert intraclass_correlation(*ratings.T) == pytest.approx(expected)
    assert np.isnan(intraclass_correlation(np.ones(1), np.ones(1)))


def test_limits_of_agreement_and_severity_classes():
    assert limits_of_agreement(np.array([1.0, 3, 5])) == pytest.approx((-0.92, 3, 6.92))
    confusion = severity_confusion(np.array([4.9, 5, 31]), np.array([5, 5, 15]))
    assert np.argwhere(confusion).tolist() == [[0, 1], [1, 1], [3, 2]]


def test_the_only_test_night_has_the_runs_own_metrics(net_run):
    finished = somnotorch.Run(net_run)
    [night] = finished.nights.to_dict("records")
    for name in ("kappa", "auroc", "apnea_event_f1"):
        assert night[name] == pytest.approx(finished.metrics[f"test/{name}"], nan_ok=True)
    error = abs(night["apnea_index"] - night["apnea_index_reference"])
    assert error == pytest.approx(finished.metrics["test/apnea_index_error"])
    page = (net_run / "results.html").read_text()
    for part in ("ROC", "Precision", "Calibration", "Bland", "ICC", "N3", night["record"]):
        assert part in page


def test_the_kept_probabilities_give_the_runs_metrics_again(net_run, cohort):
    finished = somnotorch.Run(net_run)
    [name] = finished.nights.record
    [record] = [one for one in somnotorch.find_records(cohort) if one.name == name]
    recording, scoring = record.open()
    stages = finished.probabilities(name, "stage")
    scored = scoring.hypnogram(recording.duration)
    predicted = stages[["W", "N1", "N2", "N3", "R"]].to_numpy().argmax(1)
    kappa = cohen_kappa_score(scored[scored >= 0], predicted[scored >= 0])
    assert kappa == pytest.approx(finished.metrics["test/kappa"], abs=0.001)

    arousals = finished.probabilities(name, "arousal")
    truth = finished.load().task.with_outputs(["arousal"]).targets[0].labels(scoring, 900)
    labels = truth.majority(arousals.onset.values, (arousals.onset + arousals.duration).values, 2)
    auroc = roc_auc_score(labels[labels >= 0], arousals.probability[labels >= 0])
    assert auroc == pytest.approx(finished.metrics["test/auroc"], abs=0.02)
    with pytest.raises(InputError, match=r"nights\.csv"):
        finished.probabilities("nobody")


@pytest.fixture(scope="module")
def described(lab, tmp_path_factory):
    """The lab's nights with a records.csv that has columns of its own."""
    folder = shutil.copytree(lab, tmp_path_factory.mktemp("described") / "nights")
    rows = [
        f"{path.name},00{n},{40 + n},=<b>{n},x" for n, path in enumerate(sorted(lab.glob("*.edf")))
    ]
    (folder / "records.csv").write_text("\n".join(["record,subject,Age,site,auroc", *rows]))
    return folder


def test_every_night_of_a_cross_validation_has_a_row_with_its_own_columns(described, tmp_path):
    train(MLP, described, tmp_path, "split=kfold", "split.folds=2", "logger=none", data="folder")
    nights = somnotorch.Run(tmp_path).nights.sort_values("record")
    assert nights.subject.tolist() == ["000", "001", "002", "003", "004"]
    assert nights.Age.tolist() == [40, 41, 42, 43, 44]
    assert set(nights.fold) == {0, 1}
    assert set(nights.records_auroc) == {"x"}
    assert nights.auroc.dropna().between(0, 1).all()
    assert all(row["site"].startswith("'=<b>") for row in rows_of(tmp_path / "nights.csv"))
    assert len(list((tmp_path / "probabilities").iterdir())) == 5
    assert "<b>0" not in (tmp_path / "results.html").read_text()


def test_evaluate_writes_the_nights_too_and_compare_shows_events(
    mlp_run, described, tmp_path, capsys
):
    for name in ("a", "b"):
        place = f"checkpoint={mlp_run / 'best.ckpt'}", f"output={tmp_path / name}"
        assert run("evaluate", *place, "data=folder", f"data.root={described}") == 0
    nights = rows_of(tmp_path / "a" / "nights.csv")
    errors = [float(n["arousal_index"]) - float(n["arousal_index_reference"]) for n in nights]
    found = metrics(tmp_path / "a")
    assert [night["Age"] for night in nights] == ["40", "41", "42", "43", "44"]
    assert np.abs(errors).mean() == pytest.approx(found["test/index_error"])
    assert (tmp_path / "a" / "results.html").is_file()
    assert len(list((tmp_path / "a" / "probabilities").iterdir())) == 5
    capsys.readouterr()
    assert run("compare", tmp_path / "a", tmp_path / "b") == 0
    shown = capsys.readouterr().out
    assert f"{found['test/index_error']:.3f}" in shown
    assert f"{found['test/event_f1']:.3f}" in shown


def test_an_evaluation_that_was_stopped_can_be_run_again(mlp_run, lab, tmp_path):
    class Stop(pl.Callback):
        def on_test_end(self, trainer, model):
            assert list(tmp_path.glob("probabilities/*"))
            raise OSError("full")

    settings = mlp_run / "best.ckpt", "data=folder", f"data.root={lab}", f"output={tmp_path}"
    settings += ("subset=test",)
    with pytest.raises(OSError, match="full"):
        somnotorch.evaluate(*settings, callbacks=[Stop()])
    assert somnotorch.evaluate(*settings)["test/records"] == 1


def test_a_split_within_nights_has_no_nights_to_list(cohort, tmp_path):
    train(MLP, cohort, tmp_path, "split=blocked", "split.fold=0", "split.block=100", "logger=none")
    assert not (tmp_path / "probabilities").exists()
    with pytest.raises(InputError, match="no whole night"):
        _ = somnotorch.Run(tmp_path).nights


@pytest.mark.parametrize("stop", [KeyboardInterrupt(), OSError(28, "No space left on device")])
def test_a_stopped_prediction_leaves_a_current_summary(mlp_run, lab, tmp_path, monkeypatch, stop):
    score = OutputFolder.score

    def score_two(self, record, ready):
        if record.name.endswith("3"):
            raise stop
        return score(self, record, ready)

    monkeypatch.setattr(OutputFolder, "score", score_two)
    assert run("predict", mlp_run / "best.ckpt", lab, "--out", tmp_path) != 0
    names = [row["record"] for row in rows_of(tmp_path / "summary.csv")]
    assert len(names) == 2
    for name in names:
        assert f'href="./{name}.html"' in (tmp_path / "index.html").read_text()
        assert "Agreement" in (tmp_path / f"{name}.html").read_text()


def test_train_says_what_it_takes():
    for wrong in ({"experiment": MLP}, "experiment=a b", "my/file.yaml", object()):
        with pytest.raises(InputError, match="must be a name out of .*night_net"):
            somnotorch.train(wrong)
    with pytest.raises(InputError, match="key=value"):
        somnotorch.train(MLP, {"seed": 1})
