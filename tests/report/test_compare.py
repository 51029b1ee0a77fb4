"""From a sweep to a table and a figure whose numbers agree, and can be traced."""

import json
import re
import shutil
import subprocess

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from planted import draw_signals, write_night
from sklearn.metrics import cohen_kappa_score, roc_auc_score
from support import metrics, run, train
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import somnotorch
from somnotorch import InputError, InputWarning, Run
from somnotorch.metrics.classification import histogram
from somnotorch.metrics.counts import Counts
from somnotorch.report.curves import draw_curves
from somnotorch.report.settings_table import SettingsTable
from somnotorch.runs.compared import read_runs

pytestmark = pytest.mark.filterwarnings("ignore:.*(chance|nothing says):somnotorch.InputWarning")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Twelve subjects with some wrong labels: as fold jobs of two settings, and as one run."""
    folder, generator = tmp_path_factory.mktemp("study"), np.random.default_rng(0)
    for k in range(12):
        states = generator.permutation([0, 1] * 4)
        labels = np.where(generator.random(8) < 0.25, 1 - states, states)
        write_night(folder / "nights", f"n{k}", draw_signals(states, 30, k), labels, 30)
    common = ["experiment=arousal_dwt_mlp", "data=folder", f"data.root={folder / 'nights'}"]
    common += ["channels=[C3-M2]", "model=forest", "split=kfold", "split.folds=3"]
    common += ["trainer.enable_progress_bar=false"]
    swept = ["model.head.trees=1,9", "split.fold=0,1,2", "logger=none"]
    assert run("train", "--multirun", *common, *swept, f"output={folder / 'sweep'}") == 0
    assert run("train", *common, "model.head.trees=9", f"output={folder / 'whole'}") == 0
    return folder


@pytest.fixture
def sweep(study, tmp_path):
    return shutil.copytree(study / "sweep", tmp_path / "sweep")


def edit(path, change):
    path.write_text(json.dumps(change(json.loads(path.read_text()))))


def test_fold_jobs_give_the_row_of_one_run_of_all_folds(study, capsys):
    table, whole = somnotorch.compare(study / "sweep"), metrics(study / "whole")
    assert table["model.head.trees"].tolist() == ["1", "9"] and "split.fold" not in table
    row = table.iloc[1]
    for key in (
        "auroc",
        "auroc_low",
        "auroc_high",
        "auprc",
        "auprc_low",
        "event_f1",
        "index_error",
    ):
        assert row[f"test/{key}"] == pytest.approx(whole[f"test/{key}"])
    assert row["test/auroc_low"] < row["test/auroc"] < row["test/auroc_high"]
    assert row["val/auprc"] == pytest.approx(whole["val/auprc_mean"])
    assert row["runs"] == 1 and row["missing_folds"] == ""

    capsys.readouterr()
    jobs = [study / "sweep" / str(k) / "run" for k in (3, 4, 5)]
    assert run("compare", study / "whole", *jobs) == 0
    out, err = capsys.readouterr()
    lines = [line.split() for line in out.splitlines() if line.split()[1] == "auroc"]
    assert len(lines) == 2 and lines[1][-3:] == ["0.000"] * 3 and "warning" not in err


def test_the_best_is_chosen_by_validation_whatever_the_test_says(sweep):
    by_test = somnotorch.compare(sweep)["test/auprc"].idxmax()
    for job in range(6):
        value = 0.1 if job // 3 == by_test else 0.2
        edit(sweep / str(job) / "run" / "metrics.json", lambda m, v=value: m | {"val/auprc": v})
    table = somnotorch.compare(sweep)
    assert table["best"].tolist() == [row != by_test for row in range(2)]
    assert table.attrs["objective"] == "val/auprc"
    for job in range(6):
        error = {"objective": "val/index_error", "val/index_error": 5.0 if job < 3 else 2.0}
        edit(sweep / str(job) / "run" / "metrics.json", lambda m, e=error: m | e)
    assert somnotorch.compare(sweep)["best"].tolist() == [False, True]


def test_a_missing_fold_is_named_and_its_row_is_not_the_best(sweep):
    best = somnotorch.compare(sweep)["best"].idxmax()
    shutil.rmtree(sweep / str(3 * best + 1))
    with pytest.warns(InputWarning) as said:
        table = somnotorch.compare(sweep)
    said = " ".join(str(one.message) for one in said)
    assert re.search(r"folds are missing[^.]*: 1\.", said) and "4 of the test subjects" in said
    assert table["missing_folds"][best] == "1" and not table["best"][best] and table["best"].any()


def test_the_figure_the_page_and_the_documents_have_the_tables_numbers(study, tmp_path):
    table = somnotorch.compare([study / "sweep"])
    for ending in ("svg", "md", "tex", "csv"):
        assert run("compare", study / "sweep", "--out", tmp_path / f"a.{ending}") == 0
    for row in table.to_dict("records"):
        area, low, high = (f"{row[f'test/auroc{end}']:.3f}" for end in ("", "_low", "_high"))
        assert f"trees={row['model.head.trees']} ({area})" in (tmp_path / "a.svg").read_text()
        assert f"| {area} ({low} to {high}) " in (tmp_path / "a.md").read_text()
        assert f"& {area} ({low} to {high}) &" in (tmp_path / "a.tex").read_text()
    whole = metrics(study / "whole")
    assert abs(whole["test/auroc"] - whole["test/auroc_pooled"]) > 0.002
    assert f"AUROC {whole['test/auroc']:.3f}" in (study / "whole" / "results.html").read_text()


def test_a_users_text_stays_text_in_markdown_and_latex(study):
    runs = read_runs([study / "sweep"])
    runs[0].settings["model.head.trees"] = "[a|b]_<i> 5% \\x"
    table = SettingsTable.of(runs)
    assert r"\[a\|b]\_\<i> 5% \\x" in table.markdown()
    assert r"{[}a|b]\_<i> 5\% \textbackslash x" in table.latex()


def test_the_mean_curves_have_the_mean_areas_of_folds_that_were_calibrated_apart():
    generator, folds, areas = np.random.default_rng(0), {}, []
    for number, (offset, share) in enumerate([(0.1, 0.8), (0.7, 0.2)]):
        labels = generator.random(4000) < share
        scores = (offset + 0.1 * labels + generator.normal(0, 0.06, 4000)).clip(0, 1)
        folds[number] = histogram(torch.tensor(scores), torch.tensor(labels).long()).numpy()
        areas.append(roc_auc_score(labels, scores))
    roc, precision_recall = Figure().subplots(1, 2)
    counts = Counts(histogram=sum(folds.values()), fold_histograms=folds)
    draw_curves(roc, precision_recall, [counts])
    for axes in (roc, precision_recall):
        [line], [_band] = axes.lines, axes.collections
        shown = float(line.get_label().split()[1])
        assert np.trapezoid(line.get_ydata(), line.get_xdata()) == pytest.approx(shown, abs=0.004)
    assert float(roc.lines[0].get_label().split()[1]) == pytest.approx(np.mean(areas), abs=0.002)


def test_labels_lie_on_the_axis_of_the_probabilities(lab, tmp_path):
    small = ["windows.length=300", "model.network.width=16", "channels=[C3-M2,ABD]"]
    done = train(
        "night_net",
        lab,
        tmp_path,
        *small,
        "callbacks=grad_norm",
        "trainer.log_every_n_steps=1",
        data="folder",
    )
    finished = Run(tmp_path)
    [record] = finished.nights.record
    labels, table = finished.labels(record, "stage"), finished.probabilities(record, "stage")
    answers = table[["W", "N1", "N2", "N3", "R"]].to_numpy().argmax(axis=1)
    assert cohen_kappa_score(labels, answers) == pytest.approx(done["test/kappa"])
    labels, table = finished.labels(record), finished.probabilities(record)
    assert set(labels) == {-1, 0, 1}
    area = roc_auc_score(labels[labels >= 0], table.probability[labels >= 0])
    assert area == pytest.approx(done["test/auroc"], abs=0.03)
    with pytest.raises(InputError, match="no labels of legs"):
        finished.labels(record, "legs")

    [log] = {file.parent for file in tmp_path.rglob("events.out*")}
    board = EventAccumulator(str(log)).Reload()
    assert all(0 < point.value < np.inf for point in board.Scalars("train/grad_norm"))
    for key in ("val/kappa", "val/auprc"):
        kept = board.Scalars(key)[done["kept_epoch"] - 1].value
        assert done[key] == pytest.approx(kept, abs=1e-5)
    assert done["val_calibrated/kappa"] != pytest.approx(done["val/kappa"], abs=0.01)


def test_a_cross_validations_hparams_have_the_validation_means(study):
    board = EventAccumulator(str(next((study / "whole").glob("tensorboard/**/events.out*")).parent))
    [point] = board.Reload().Scalars("hp/val/auroc")
    assert point.value == pytest.approx(metrics(study / "whole")["val/auroc_mean"])


def test_the_environment_is_written_and_compared(sweep):
    file = sweep / "4" / "run" / "environment.json"
    written = json.loads(file.read_text())
    assert "model.head.trees=9 split.fold=1" in written["command"]
    assert written["versions"]["torch"] == torch.__version__ and written["device"] == "cpu"
    other = {"versions": written["versions"] | {"numpy": "1.0"}, "device": "H100"}
    edit(file, lambda now: now | other | {"git": {"commit": "a" * 40, "has_changes": True}})
    with pytest.warns(InputWarning, match="numpy 1.0, not .*device H100.*aaa with changes, not"):
        somnotorch.compare(sweep)


def test_the_git_commit_is_the_working_folders(tmp_path, monkeypatch):
    from somnotorch.runtime.environment import git_state

    def git(*arguments):
        who = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
        return subprocess.check_output(["git", *who, *arguments], text=True).strip()

    monkeypatch.chdir(tmp_path)
    assert git_state() is None
    git("init", "-q")
    (tmp_path / "mine.py").write_text("1")
    git("add", ".")
    git("commit", "-qm", "first")
    (tmp_path / "config.yaml").write_text("as a run leaves it")
    assert git_state() == {"commit": git("rev-parse", "HEAD"), "has_changes": False}
    for name in ("new.py", "mine.py"):
        (tmp_path / name).write_text("2")
        assert git_state()["has_changes"]
        (tmp_path / name).unlink()
