"""``predict --jobs``: several nights at a time give what one after the other gives."""

import os
import shutil
import signal
import subprocess
import sys
from functools import partial

import pytest
import torch
from support import failure, run

from somnotorch.inference.predictor import Predictor
from somnotorch.predict_folder import jobs
from somnotorch.predict_folder.output_folder import OutputFolder
from somnotorch.runtime import parallel, slurm

pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")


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


def without_progress(lines):
    return [line for line in lines if not line.startswith("Scoring")]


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
    one, two = without_progress(said[1]), without_progress(said[2])
    assert one == two
    assert any(line.startswith("error:") and "b.edf" in line for line in two)
    assert any(line.startswith("warning:") and "c.edf" in line for line in two)


def test_a_killed_job_is_named_and_the_command_can_go_on(
    net_run, nights, tmp_path, capsys, monkeypatch
):
    predict = ("predict", net_run / "best.ckpt", nights, "--out", tmp_path / "out", "--jobs", 2)
    (nights / "b.edf").unlink()
    score = OutputFolder.score

    def killed_at_the_first(output, record, ready):
        if record.name == "a":
            os.kill(os.getpid(), signal.SIGKILL)
        return score(output, record, ready)

    with monkeypatch.context() as patch:
        patch.setattr(OutputFolder, "score", killed_at_the_first)
        assert "a.edf: was being processed when its worker was killed" in failure(capsys, *predict)
    summary = (tmp_path / "out" / "summary.csv").read_text()
    assert summary.count(",ok,") == 2 and "a,failed," in summary
    assert run(*predict) == 0
    assert (tmp_path / "out" / "summary.csv").read_text().count(",ok,") == 3


def test_the_installed_command_takes_the_cores_and_a_calling_program_is_not_forked(
    net_run, nights, tmp_path, capsys, monkeypatch
):
    if slurm.usable_cpus() < 2 or jobs.available_memory() < 6 * 10**9:
        pytest.skip("needs two cores, and memory for two jobs")
    predict = ["predict", net_run / "best.ckpt", nights, "--write", "events", "trainer=cpu"]
    environment = os.environ | {"OMP_NUM_THREADS": "2", "MKL_NUM_THREADS": "2"}
    command = [sys.executable, "-m", "somnotorch", *predict, "--out", tmp_path / "own"]
    done = subprocess.run(command, capture_output=True, text=True, env=environment, timeout=120)
    assert "2 nights at a time" in done.stderr
    assert "Scored 3 of 4" in done.stdout
    monkeypatch.setattr(jobs, "default_jobs", lambda *_: 2)
    assert run(*predict, "--out", tmp_path / "called") == 1
    assert "Scoring on cpu.\n" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("threads", "cpus", "gigabytes", "device", "expected"),
    [
        (8, 16, 64, "cpu", 8),
        (8, 4, 64, "cpu", 4),
        (8, 16, 8, "cpu", 3),
        (8, 16, 1, "cpu", 1),
        (8, 16, 64, "cuda", 16),
    ],
)
def test_the_default_fits_the_machine(threads, cpus, gigabytes, device, expected, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    monkeypatch.setattr(slurm, "usable_cpus", lambda: cpus)
    monkeypatch.setattr(jobs, "available_memory", lambda: gigabytes * 10**9)
    assert jobs.default_jobs(torch.device(device), 1) == expected


def test_jobs_that_cannot_be_are_refused(net_run, nights, tmp_path, capsys):
    predict = ("predict", net_run / "best.ckpt", nights, "--out", tmp_path / "out")
    assert "--jobs: must be 1 or more" in failure(capsys, *predict, "--jobs", 0)
    assert not (tmp_path / "out").exists()


def loader_with(start_method, *arguments, **settings):
    return torch.utils.data.DataLoader(*arguments, **settings, multiprocessing_context=start_method)


@pytest.fixture
def cpu_as_gpu(monkeypatch):
    """The first model takes a GPU's path, so its results can be compared byte by byte."""

    def first_model(output, device):
        model = output.models[0]
        return {0: Predictor(model.checkpoint, model.settings, device)}

    return lambda: monkeypatch.setattr(jobs, "models_for_gpu", first_model)


@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_readers_a_device_and_writers_give_what_one_process_gives(
    start, net_run, nights, tmp_path, capsys, cpu_as_gpu, monkeypatch
):
    predict = ("predict", f"{net_run / 'best.ckpt'},drowsiness", nights, "--out")
    assert run(*predict, tmp_path / "alone") == 1
    alone = capsys.readouterr().err.splitlines()
    cpu_as_gpu()
    here, score_night = [], jobs.score_night
    monkeypatch.setattr(jobs, "score_night", lambda *a, **k: here.append(1) or score_night(*a, **k))
    monkeypatch.setattr(parallel, "DataLoader", partial(loader_with, start))
    assert run(*predict, tmp_path / "shared", "--jobs", 2) == 1
    shared = capsys.readouterr().err.splitlines()
    assert contents(tmp_path / "alone") == contents(tmp_path / "shared")
    assert without_progress(alone) == without_progress(shared)
    assert len(here) == 3
    assert run(*predict, tmp_path / "shared") == 1
    assert len(here) == 3  # the device is not asked for nights that are done


def test_a_night_that_overfills_the_gpu_stops_no_other(
    net_run, nights, tmp_path, capsys, cpu_as_gpu, monkeypatch
):
    score_night = jobs.score_night

    def too_large_for_a(model, night, explain):
        if night.signals.recording.name == "a":
            raise torch.OutOfMemoryError
        return score_night(model, night, explain=explain)

    cpu_as_gpu()
    monkeypatch.setattr(jobs, "score_night", too_large_for_a)
    predict = ("predict", net_run / "best.ckpt", nights, "--out", tmp_path / "out")
    assert "a.edf: does not fit into the GPU's memory" in failure(capsys, *predict)
    assert (tmp_path / "out" / "summary.csv").read_text().count(",ok,") == 2


def test_a_file_that_changes_after_the_gpu_has_read_it_is_scored_as_it_is_now(
    net_run, nights, tmp_path, cpu_as_gpu, monkeypatch
):
    predict = ("predict", net_run / "best.ckpt", "--write", "vec", "--out")
    assert run(*predict, tmp_path / "d", nights / "d.edf") == 0
    score_night = jobs.score_night

    def and_then_replace(*arguments, explain):
        findings = score_night(*arguments, explain=explain)
        shutil.copy(nights / "d.edf", nights / "a.edf")
        return findings

    cpu_as_gpu()
    monkeypatch.setattr(jobs, "score_night", and_then_replace)
    assert run(*predict, tmp_path / "a", nights / "a.edf") == 0
    assert (tmp_path / "a" / "a.vec").read_bytes() == (tmp_path / "d" / "d.vec").read_bytes()


@pytest.mark.parametrize(
    ("overrides", "expected"), [([], False), (["trainer.deterministic=true"], True)]
)
def test_prediction_is_deterministic_only_if_asked(
    overrides, expected, mlp_run, night, tmp_path, monkeypatch
):
    modes = []
    monkeypatch.setattr(
        OutputFolder, "score", lambda *_: modes.append(torch.are_deterministic_algorithms_enabled())
    )
    assert run("predict", mlp_run / "best.ckpt", night, "--out", tmp_path, *overrides) == 0
    assert modes == [expected]
