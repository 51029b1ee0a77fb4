"""``predict --jobs``: several nights at a time give what one after the other gives."""

import os
import shutil
import signal
import subprocess
import sys

import pytest
import torch
from support import failure, run

from somnotorch.inference import jobs
from somnotorch.inference.output_folder import OutputFolder
from somnotorch.runtime.devices import CPU
from somnotorch.runtime.errors import ConfigError
from somnotorch.runtime.workers import CAN_FORK

pytestmark = [
    pytest.mark.skipif(not CAN_FORK, reason="only Linux forks"),
    pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning"),
]


@pytest.fixture
def nights(lab, tmp_path):
    """Two good nights, one that is cut short, and a file that is no recording."""
    (folder := tmp_path / "nights").mkdir()
    for name, number in (("a", 1), ("c", 2), ("d", 3)):
        shutil.copy(lab / f"sim01-000{number}.edf", folder / f"{name}.edf")
    (folder / "b.edf").write_bytes(b"0" * 100)
    os.truncate(folder / "c.edf", (folder / "c.edf").stat().st_size - 30_000)
    return folder


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_the_files_the_messages_and_the_status_are_those_of_one_job(
    net_run, nights, tmp_path, capsys
):
    said = {}
    for count in (1, 2):
        out = tmp_path / f"out{count}"
        assert run("predict", net_run / "best.ckpt", nights, "--out", out, "--jobs", count) == 1
        said[count] = capsys.readouterr().err.splitlines()
    assert contents(tmp_path / "out1") == contents(tmp_path / "out2")
    assert (said[1][0], said[2][0]) == ("Scoring on cpu.", "Scoring on cpu, 2 nights at a time.")
    one, two = ([line for line in said[k] if not line.startswith("Scoring")] for k in (1, 2))
    assert one == two
    assert any(line.startswith("error:") and "b.edf" in line for line in two)
    assert any(line.startswith("warning:") and "c.edf" in line for line in two)


def test_a_killed_job_is_named_and_the_command_can_go_on(
    net_run, nights, tmp_path, capsys, monkeypatch
):
    predict = ("predict", net_run / "best.ckpt", nights, "--out", tmp_path / "out", "--jobs", 2)
    (nights / "b.edf").unlink()
    score = OutputFolder.score

    def killed_at_the_last(output, record):
        if record.name == "d":
            os.kill(os.getpid(), signal.SIGKILL)
        return score(output, record)

    with monkeypatch.context() as patch:
        patch.setattr(OutputFolder, "score", killed_at_the_last)
        assert "d.edf: was being scored when its process was killed" in failure(capsys, *predict)
    assert ",ok," in (tmp_path / "out" / "summary.csv").read_text()
    assert run(*predict) == 0
    assert (tmp_path / "out" / "summary.csv").read_text().count(",ok,") == 3


def test_the_installed_command_takes_the_cores_and_a_calling_program_is_not_forked(
    net_run, nights, tmp_path, capsys, monkeypatch
):
    if jobs.usable_cpus() < 2 or jobs.available_memory() < 6 * 10**9:
        pytest.skip("needs two cores, and memory for two jobs")
    predict = ["predict", net_run / "best.ckpt", nights, "--write", "events", "trainer=cpu"]
    environment = os.environ | {"OMP_NUM_THREADS": "2", "MKL_NUM_THREADS": "2"}
    command = [sys.executable, "-m", "somnotorch", *predict, "--out", tmp_path / "own"]
    done = subprocess.run(command, capture_output=True, text=True, env=environment, timeout=120)
    assert "2 nights at a time" in done.stderr
    assert "Scored 3 of 4" in done.stdout
    monkeypatch.setattr(jobs, "default_jobs", lambda device: 2)
    assert run(*predict, "--out", tmp_path / "called") == 1
    assert "Scoring on cpu.\n" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("threads", "cpus", "gigabytes", "device", "expected"),
    [
        (8, 16, 64, "cpu", 8),
        (8, 4, 64, "cpu", 4),
        (8, 16, 8, "cpu", 3),
        (8, 16, 1, "cpu", 1),
        (8, 16, 64, "cuda", 1),
    ],
)
def test_the_default_fits_the_machine(threads, cpus, gigabytes, device, expected, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    monkeypatch.setattr(jobs, "usable_cpus", lambda: cpus)
    monkeypatch.setattr(jobs, "available_memory", lambda: gigabytes * 10**9)
    assert jobs.default_jobs(torch.device(device)) == expected


def test_jobs_that_cannot_be_are_refused(net_run, nights, tmp_path, capsys, monkeypatch):
    predict = ("predict", net_run / "best.ckpt", nights, "--out", tmp_path / "out")
    assert "--jobs: must be 1 or more" in failure(capsys, *predict, "--jobs", 0)
    several = ("--jobs", 2, "trainer=cpu", "trainer.devices=2")
    assert "--jobs: does not go with several devices" in failure(capsys, *predict, *several)
    assert not (tmp_path / "out").exists()
    with pytest.raises(ConfigError, match="is for the CPU"):
        jobs.check_jobs(2, torch.device("cuda"))
    monkeypatch.setattr(jobs, "CAN_FORK", False)
    with pytest.raises(ConfigError, match="only on Linux"):
        jobs.check_jobs(2, CPU)
