"""Sweeps that can be read, and Hydra's own flags."""

import contextlib
import csv
import json
import re
import shutil

import numpy as np
import pytest
import torch
from omegaconf import OmegaConf
from planted import draw_signals, write_night
from support import QUICK, ROOT, failure, metrics, run

from somnotorch.cli.jobs import output_of, own_gpus
from somnotorch.runtime.files import claimed
from somnotorch.training import launch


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


def stamps(sweep):
    return {path: path.stat().st_mtime_ns for path in sweep.glob("*/run/best.ckpt")}


def test_a_repeated_sweep_keeps_its_finished_jobs_unless_they_are_others(job, tmp_path, capsys):
    command = [*job, "trainer.max_epochs=1", "seed=0,1", f"output={tmp_path}"]
    assert run(*command) == 0
    shutil.rmtree(tmp_path / "1")
    before = stamps(tmp_path)
    assert run(*command) == 0
    assert "has failed" not in capsys.readouterr().err
    assert len(stamps(tmp_path)) == 2 and before.items() <= stamps(tmp_path).items()
    before = stamps(tmp_path)
    for change in ("trainer.max_epochs=2", "model.l2=0.5", "+trainer.accumulate_grad_batches=2"):
        key = change.lstrip("+").partition("=")[0]
        assert f"another {key}" in failure(capsys, *command, change)
    assert stamps(tmp_path) == before


SEARCH = ["hydra/sweeper=optuna", "hydra.sweeper.n_jobs=1", "hydra.sweeper.direction=maximize"]


def test_a_search_outlives_a_failed_trial_and_goes_on_when_repeated(job, tmp_path, capsys):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    staging = ["outputs=[stage]", "model=forest", "model.head.trees=choice(3,-1,4)"]
    command = [*job, *SEARCH, *staging, f"output={tmp_path / 'search'}"]
    assert run(*command, "hydra.sweeper.n_trials=4") == 0
    before, said = stamps(tmp_path / "search"), capsys.readouterr()
    assert 0 < len(before) < 4 and "has failed" in said.err and "best by val/kappa" in said.out
    assert run(*command, "hydra.sweeper.n_trials=6") == 0
    assert before.items() < stamps(tmp_path / "search").items()
    assert capsys.readouterr().err.count("is kept") == len(before)


def test_a_search_that_keeps_its_study_takes_free_folders(tmp_path):
    def job_zero(storage):
        running = {"runtime": {"output_dir": str(tmp_path / "0")}, "sweeper": {"storage": storage}}
        return output_of(OmegaConf.create(running)).parent.name

    assert [job_zero(storage) for storage in ("sqlite://", "sqlite://", None)] == ["0", "1", "0"]


def test_a_search_that_cannot_succeed_says_why_and_trains_nothing(job, tmp_path, capsys):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    command = [*job, *SEARCH, "hydra.sweeper.n_trials=1", "seed=range(0,9)", f"output={tmp_path}"]
    for setting, reason in [
        ("objective=val/kappa", "'val/kappa' is no metric of this run"),
        ("objective=val/aurpc", "val/au"),
        ("split=random_windows", "split.val: must be above 0"),
    ]:
        assert run(*command, setting, "split.val=0" if "split" in setting else "split.val=0.2") == 1
        said = capsys.readouterr().err
        assert reason in said and "no trial that has succeeded" in said
    assert not list(tmp_path.rglob("*.ckpt"))


def test_parallel_jobs_get_gpus_of_their_own(tmp_path, monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)

    def job_on(devices, accelerator="auto"):
        return own_gpus({"accelerator": accelerator, "devices": devices}, tmp_path)

    with contextlib.ExitStack() as running:
        with job_on(1) as first:
            others = [running.enter_context(job_on(1))["devices"] for _ in range(4)]
        assert [first["devices"], *others] == [[0], [1], [2], [3], [0]]
        assert running.enter_context(job_on(1))["devices"] == [0]  # the first has finished
    with job_on(2) as first, job_on(2) as second:
        assert (first["devices"], second["devices"]) == ([0, 1], [2, 3])
    for devices, accelerator in [(1, "cpu"), ([2], "gpu"), ("auto", "gpu"), (4, "gpu")]:
        with job_on(devices, accelerator) as trainer:
            assert trainer["devices"] == devices


def test_a_parallel_launcher_hands_its_jobs_those_gpus(job, tmp_path, monkeypatch):
    pytest.importorskip("hydra_plugins.hydra_joblib_launcher")
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    given = []
    monkeypatch.setattr(launch, "launch", lambda *task: given.append(task[2]["trainer"]["devices"]))
    parallel = ["+launcher=joblib", "hydra.launcher.n_jobs=1"]  # which stays in this process
    with claimed(tmp_path / ".gpus" / "0+1.0"):
        assert run(*job, *parallel, f"output={tmp_path}") == 0
        assert run(*job, f"output={tmp_path}") == 0
    assert given == [[1], 1]


def test_a_resumed_run_names_each_setting_that_has_changed(job, tmp_path, capsys):
    command = ["train", *job[2:], f"output={tmp_path}"]
    assert run(*command, "trainer.max_epochs=1") == 0
    command += ["resume=true", "trainer.max_epochs=2"]
    said = failure(capsys, *command, "model.l2=0.5", "augment=[gain]")
    assert "model.l2 (" in said and "augment ([])" in said
    changes = ["+trainer.accumulate_grad_batches=2", "trainer.gradient_clip_val=0.5"]
    changes += ["model.loss._target_=torch.nn.CrossEntropyLoss", "trainer.log_every_n_steps=3"]
    assert run(*command, *changes) == 0
    named = re.findall(r"warning: (\S+): was not set", capsys.readouterr().err)
    assert sorted(named) == sorted(one.lstrip("+").partition("=")[0] for one in changes[:3])
    [earlier] = json.loads((tmp_path / "environment.json").read_text())["earlier"]
    assert earlier["command"].endswith("trainer.max_epochs=1")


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
