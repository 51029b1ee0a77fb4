"""Sweeps that can be read, and Hydra's own flags."""

import csv
import shutil

import numpy as np
import pytest
from planted import draw_signals, write_night
from support import QUICK, ROOT, failure, metrics, run


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    folder, states = tmp_path_factory.mktemp("sweep"), np.array([0, 1, 0, 1])
    for k in range(3):
        labels = np.roll(states, k == 0)  # one night is wrong, so that the seed matters
        write_night(
            folder, f"n{k}", draw_signals(np.repeat(states, 2), 30, k), [*labels, *states], 30
        )
    data = ["data=folder", f"data.root={folder}", "channels=[C3-M2]", "windows.skip_start=0"]
    return ["train", "--multirun", "experiment=arousal_dwt_mlp", *data, *QUICK[:1], "logger=none"]


def test_a_sweep_names_its_jobs_and_ends_with_a_table(job, tmp_path, capsys):
    sweep = tmp_path / "sweep"
    varied = ["model=forest", "model.head.trees=3", "features=dwt,[dwt,features1]", "seed=0,1"]
    assert run(*job, *varied, f"output={sweep}") == 0
    out, err = capsys.readouterr()
    [line] = [line for line in err.splitlines() if line.startswith("Job 3:")]
    assert "features=dwt+features1 seed=1" in line
    values = [metrics(sweep / str(k) / "run")["val/auroc"] for k in (2, 3)]
    assert values[0] != values[1]
    cell = f"{np.mean(values):.3f} ± {np.std(values, ddof=1):.3f}"
    header, _, last = out.splitlines()[-3:]
    assert header.split()[:3] == ["features", "runs", "val/auroc"]
    assert " ".join(last.split()).startswith(f"dwt+features1 2 {cell}")

    assert run("compare", sweep, "--out", tmp_path / "table.csv") == 0
    assert capsys.readouterr().out.splitlines() == out.splitlines()[-3:]
    with (tmp_path / "table.csv").open() as file:
        row = list(csv.DictReader(file))[1]
    assert float(row["val/auroc_std"]) == pytest.approx(np.std(values, ddof=1))
    assert run("compare", sweep, "--out", tmp_path / "page.html") == 0
    assert cell in (tmp_path / "page.html").read_text()
    assert run("compare", *sorted(sweep.glob("*/run"))) == 0
    assert "features=dwt seed=1" in capsys.readouterr().out

    for file in sweep.rglob("overrides.yaml"):  # as in a sweep of an earlier release
        file.unlink()
    shutil.rmtree(sweep / "3" / "run")
    assert run("compare", sweep) == 0
    out, err = capsys.readouterr()
    assert "features.dwt.levels" in out
    assert len(out.splitlines()) == 3
    assert "left out: 3" in err


def test_a_refused_job_does_not_hide_the_others(job, tmp_path, capsys):
    assert run(*job, "model=cnn_table1,svm", f"output={tmp_path}") == 1
    out, err = capsys.readouterr()
    assert "Job 0 has failed. model.network" in err
    assert out.splitlines()[-1].split()[:2] == ["svm", "1"]


def test_help_lists_every_group(capsys):
    assert run("train", "--help") == 0
    said = capsys.readouterr().out
    for path in (ROOT / "conf").glob("*/*.yaml"):
        assert f"{path.parent.name}=" in said
        assert path.stem in said


def test_the_config_can_be_shown_without_an_experiment(capsys):
    assert run("train", "--cfg", "job") == 0
    assert "batch_size: 256" in capsys.readouterr().out
    assert run("train", "--info", "defaults") == 0
    assert "trainer/default" in capsys.readouterr().out
    assert "experiment: is not set. Choose from: apnea," in failure(capsys, "train")


@pytest.mark.parametrize(
    ("line", "wanted"),
    [
        ("somnotorch tr", ["train"]),
        ("/bin/somnotorch train experiment=arousal_d", ["distance_cnn", "dwt_mlp"]),
        ("somnotorch train experiment=usleep trainer.max_e", ["trainer.max_epochs="]),
        ("somnotorch evaluate check", ["checkpoint="]),
        ("somnotorch predict ap", []),
    ],
)
def test_the_shell_completes_commands_and_overrides(line, wanted, monkeypatch, capsys):
    monkeypatch.setenv("COMP_LINE", line)
    assert run("-sc", "query=bash") == 0  # which is what Hydra's script calls
    said = capsys.readouterr().out.split()
    assert [word.removeprefix("experiment=arousal_") for word in said] == wanted
