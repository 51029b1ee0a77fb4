"""Schedulers, signals and other Pythons, each by a stand-in."""

import argparse
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import hydra
import pytest
import pytorch_lightning as pl
import torch
from support import QUICK, ROOT, failure, metrics, run

from somnotorch import diagnostics, features
from somnotorch.config.compose import CONF, compose
from somnotorch.data.datamodule import worker_count
from somnotorch.features import distance
from somnotorch.features._kernels import CheckedTriton
from somnotorch.runtime import devices, processes, progress
from somnotorch.training.trainer import processes_to_start

pytestmark = [
    pytest.mark.usefixtures("loopback"),
    pytest.mark.skipif(os.name != "posix", reason="needs signals"),
]
TWO = ["trainer.accelerator=cpu", "trainer.devices=2"]


def job(cohort, *more):
    settings = [
        "experiment=arousal_dwt_mlp",
        "channels=[C3-M2]",
        "data=challenge2018",
        f"data.root={cohort}",
    ]
    return ["train", *settings, *QUICK, "patience=null", *more]


def start(arguments, **options):
    return subprocess.Popen([sys.executable, "-m", "somnotorch", *arguments], **options)


def wait_for(condition, process):
    while not condition():
        assert process.poll() is None
        time.sleep(0.02)


def test_a_batch_job_requeues_stops_whole_and_resumes_only_itself(
    cohort, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    Path("scontrol").write_text('#!/bin/sh\necho "$@" >> requeued\n')
    Path("scontrol").chmod(0o755)
    Path("hpc_ckpt_1.ckpt").write_text("another run's")
    batch = {"SLURM_JOB_ID": "77", "SLURM_NTASKS": "2", "SLURM_PROCID": "0", "SLURM_JOB_NAME": "a"}
    for name, value in (batch | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}).items():
        monkeypatch.setenv(name, value)
    with start(job(cohort, *TWO, "trainer.max_epochs=9999"), start_new_session=True) as process:
        try:
            wait_for(lambda: list(tmp_path.rglob("last.ckpt")), process)
            process.send_signal(signal.SIGUSR1)
            wait_for(Path("requeued").exists, process)
        finally:
            process.terminate()
        assert process.wait(30) == 143
    with pytest.raises(ProcessLookupError):
        os.killpg(process.pid, 0)
    assert Path("requeued").read_text() == "requeue 77\n"
    [last] = tmp_path.rglob("last.ckpt")
    assert run(*job(cohort, f"trainer.max_epochs={torch.load(last)['epoch'] + 2}")) == 0
    assert f"Resuming from {last}" in capsys.readouterr().err
    assert metrics(last.parent)["test/subjects"] == 1


def test_sigterm_in_one_process_ends_with_143(cohort, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "mine", sys.modules[__name__])
    callback = "trainer.callbacks=[{_target_: mine.Terminate}]"
    assert run(*job(cohort, callback, f"output={tmp_path}")) == 143
    assert not (tmp_path / "metrics.json").exists()


class Terminate(pl.Callback):
    def on_train_epoch_start(self, *_):
        os.kill(os.getpid(), signal.SIGTERM)


FAULT = """
import os, time, pytorch_lightning as pl
class Fault(pl.Callback):
    def on_train_epoch_start(self, trainer, _):
        if trainer.current_epoch == 1:
            time.sleep(3600) if trainer.global_rank == 0 else 1 / 0
"""


@pytest.mark.slow
def test_tasks_on_two_nodes_train_together_and_one_failure_ends_both(cohort, tmp_path):
    (tmp_path / "fault.py").write_text(FAULT)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        place = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(probe.getsockname()[1])}
    step = place | {
        "SLURM_JOB_ID": "7",
        "SLURM_STEP_ID": "0",
        "SLURM_NTASKS": "2",
        "SLURM_NNODES": "2",
        "SLURM_LOCALID": "0",
        "PYTHONPATH": str(tmp_path),
    }
    more = [
        "trainer.accelerator=cpu",
        "trainer.num_nodes=2",
        "trainer.callbacks=[{_target_: fault.Fault}]",
    ]
    tasks = [
        start(
            job(cohort, *more, f"output={tmp_path / 'run'}"),
            env=os.environ | step | {"SLURM_PROCID": k, "SLURM_NODEID": k},
            stderr=subprocess.PIPE,
            text=True,
        )
        for k in "01"
    ]
    try:
        said = [task.communicate(timeout=150)[1] for task in tasks]
    finally:
        for task in tasks:
            task.kill()
    assert [task.returncode for task in tasks] == [1, 1]
    assert "another process of this run has failed" in said[0]
    assert "ZeroDivisionError" in said[1]
    assert (tmp_path / "run" / "last.ckpt").exists()


@pytest.mark.parametrize(
    ("variables", "overrides", "outcome"),
    [
        ("NTASKS=1 STEP_ID=0", "devices=2", 2),
        ("NTASKS=2 STEP_ID=0", "devices=2", 0),
        ("NTASKS=4 NNODES=2 STEP_ID=0", "devices=2 num_nodes=2", 0),
        ("NTASKS=2 STEP_ID=0", "devices=1", "trainer.devices=2 trainer.num_nodes=1"),
        ("NTASKS=2 NNODES=2 STEP_ID=0", "devices=2 num_nodes=2", "#SBATCH --ntasks-per-node=2"),
        ("NTASKS=4 NNODES=2", "devices=2 num_nodes=2", "srun somnotorch"),
    ],
)
def test_a_layout_works_or_is_refused_with_the_lines(
    variables, overrides, outcome, monkeypatch, capsys
):
    for pair in f"JOB_ID=1 PROCID=0 LOCALID=0 NODEID=0 NODELIST=localhost {variables}".split():
        monkeypatch.setenv(*f"SLURM_{pair}".split("="))
    arguments = [
        "experiment=night_net",
        "trainer=cpu",
        *(f"trainer.{o}" for o in overrides.split()),
    ]
    if isinstance(outcome, str):
        assert outcome in failure(capsys, "train", *arguments)
    else:
        assert processes_to_start(compose("config", arguments)["trainer"]) == outcome


@pytest.mark.parametrize(
    ("devices_", "wanted"), [("auto", (1, 1)), ("4", (4, 4)), ("[0,2]", (2, 2))]
)
def test_the_slurm_launcher_asks_for_whole_numbers(devices_, wanted):
    overrides = ["experiment=night_net", "+launcher=slurm", f"trainer.devices={devices_}"]
    with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        launcher = hydra.compose("config", overrides, return_hydra_config=True).hydra.launcher
    assert (launcher.tasks_per_node, launcher.gpus_per_node) == wanted


def test_cpus_are_counted_by_affinity(monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 128)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {3, 4, 5}, raising=False)
    assert processes.usable_cpus() == 3


@pytest.mark.parametrize(
    ("variables", "bound_to", "workers"),
    [
        ("", 32, 7),
        ("JOB_ID=1 NTASKS=1 STEP_ID=0 CPUS_PER_TASK=32", 32, 7),
        ("JOB_ID=1 NTASKS=4 STEP_ID=0 CPUS_PER_TASK=8", 8, 7),
        ("JOB_ID=1 NTASKS=4 STEP_ID=0 CPUS_PER_TASK=6", 24, 5),
        ("JOB_ID=1 NTASKS=4 STEP_ID=0 CPUS_ON_NODE=16", 4, 3),
        ("JOB_ID=1 NTASKS=4 STEP_ID=0 CPUS_ON_NODE=16", 16, 3),
    ],
)
def test_each_of_four_gpus_gets_its_own_cores_as_workers(variables, bound_to, workers, monkeypatch):
    for pair in variables.split():
        monkeypatch.setenv(*f"SLURM_{pair}".split("="))
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(bound_to), raising=False)
    assert worker_count(None, torch.device("cuda"), 4) == workers
    assert worker_count(None, torch.device("cpu"), 4) == 0


def test_require_gpu_fails_without_one():
    command = [sys.executable, "-m", "pytest", "--require-gpu", ROOT / "tests" / "cuda"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode != 0
    assert "--require-gpu needs a torch that can use a GPU" in done.stderr


def test_hydras_parser_survives_an_argparse_that_expands_each_help(monkeypatch, capsys):
    add = argparse.ArgumentParser.add_argument

    def as_in_python_3_14(parser, *names, **options):
        action = add(parser, *names, **options)
        assert not action.help or "%" in action.help or isinstance(action.help, str)
        return action

    monkeypatch.setattr(argparse.ArgumentParser, "add_argument", as_in_python_3_14)
    assert run("train", "experiment=night_net", "--cfg", "job") == 0


def test_a_log_gets_a_line_now_and_then_and_no_bar(monkeypatch, capsys):
    now = [0.0]
    monkeypatch.setattr(progress.time, "monotonic", lambda: now[0])
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    for _ in progress.progress(range(100), "Work"):
        now[0] += 1
    assert capsys.readouterr().err == "Work: 10 of 100, 01:30 left\nWork: 70 of 100, 00:30 left\n"


@pytest.mark.parametrize("fault", ["no compiler", "wrong result", None])
def test_triton_is_checked_once_and_falls_back_with_one_warning(fault, monkeypatch, recwarn):
    kernel = pytest.importorskip("somnotorch.features._kernels.distance_triton")
    arguments, calls, plain = (
        (torch.randn(4, 90), torch.ones(4), 3, 2, 5),
        [],
        distance.tiled_block_sums,
    )

    def sums(*arguments):
        if fault == "no compiler":
            raise RuntimeError("Failed to find C compiler.")
        return plain(*arguments) * (2 if fault else 1)

    monkeypatch.setattr(kernel, "block_sums", sums)
    checked = CheckedTriton()
    for _ in range(2):
        result = checked.block_sums(lambda *a: calls.append(len(a[0])) or plain(*a), *arguments)
        torch.testing.assert_close(result, plain(*arguments))
    assert sum("Triton" in str(warning.message) for warning in recwarn) == bool(fault)
    assert calls == {"no compiler": [4, 4], "wrong result": [2, 4, 4], None: [2]}[fault]


def test_features_keep_their_precision_under_autocast():
    x = 300 * torch.randn(2, 2, 2000, generator=torch.Generator().manual_seed(0))
    for function in (features.dwt_statistics, lambda x: features.breathing(x, 10).amplitude):
        with torch.autocast("cpu", torch.float16):
            mixed = function(x.requires_grad_(function is features.dwt_statistics))
        assert torch.equal(mixed, function(x))


def test_work_that_a_device_cannot_do_moves_to_the_cpu_and_back(monkeypatch):
    assert devices.float64_device(torch.device("mps")) == devices.CPU
    seen = []
    monkeypatch.setattr(devices, "float64_device", lambda _: torch.device("meta"))
    devices.anywhere(lambda x: seen.append(x.device.type) or torch.ones(1))(torch.ones(1))
    assert seen == ["meta"]


def test_check_passes_here(capsys):
    assert run("check", "--device", "cpu") == 0
    said = capsys.readouterr().out
    assert all(
        part in said
        for part in (torch.__version__.split("+")[0], "night_net: model", "sleep_index: inputs")
    )


def test_check_fails_on_a_wrong_kernel(monkeypatch, capsys):
    from somnotorch.features._kernels import dwt_cpu

    moments = dwt_cpu.band_moments
    monkeypatch.setattr(dwt_cpu, "band_moments", lambda *arguments: 1.5 * moments(*arguments))
    monkeypatch.setattr(diagnostics, "choices", lambda _: "sleep_index_eeg")  # which is left out
    assert run("check") == 1
    [line] = [line for line in capsys.readouterr().out.splitlines() if "MISMATCH" in line]
    assert "dwt_statistics" in line
