"""Several processes, and sweeps."""

import os
import socket
import subprocess
import sys

import pytest
import torch
from support import QUICK, ROOT, metrics, run, train

TWO = ["trainer.accelerator=cpu", "trainer.devices=2"]

pytestmark = pytest.mark.usefixtures("loopback")


def results(folder):
    return {key: value for key, value in metrics(folder).items() if "/" in key}


def test_two_processes_train_as_one_does_on_uneven_shares(cohort, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    same = [
        "model.network.dropout=0",
        "model.optimizer.name=sgd",
        "model.optimizer.lr=0.05",
        "model.l2=0",
    ]
    train("arousal_dwt_mlp", cohort, tmp_path / "one", *same, "loader.batch_size=1000")
    arguments = [
        "experiment=arousal_dwt_mlp",
        "data=challenge2018",
        f"data.root={cohort}",
        *QUICK,
        *same,
    ]
    assert run("train", *arguments, *TWO, "loader.batch_size=1000", "cache=fresh") == 0
    [two] = (tmp_path / "runs").glob("*/*")
    a, b = (
        torch.load(folder / "last.ckpt", weights_only=True) for folder in (tmp_path / "one", two)
    )
    torch.testing.assert_close(a["state_dict"], b["state_dict"], atol=1e-5, rtol=0)
    assert a["callbacks"]["Keeper"] == pytest.approx(b["callbacks"]["Keeper"], abs=1e-3)
    assert results(two) == pytest.approx(results(tmp_path / "one"), abs=1e-3)
    assert len(list((tmp_path / "fresh").glob("*/*"))) == 5


SPY = """
import pytorch_lightning as pl, torch
class Spy(pl.Callback):
    def save(self, name, trainer, model):
        torch.save(dict(model.named_buffers()), f"{name}{trainer.global_rank}.pt")
    def on_train_batch_end(self, trainer, model, *_):
        self.save("trained", trainer, model)
    def on_validation_batch_start(self, trainer, model, *_):
        self.save("validated", trainer, model)
"""


def test_two_processes_validate_and_save_their_mean_running_statistics(
    cohort, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "spy.py").write_text(SPY)
    monkeypatch.syspath_prepend(tmp_path)
    small = ["model.network.depth=2", "windows.length=120", "windows.context=30", "rate=32"]
    small += ["trainer.max_epochs=1", "loader.batch_seconds=0", "loader.epoch_size=4"]
    train(
        "usleep", cohort, tmp_path / "run", *small, *TWO, "trainer.callbacks=[{_target_: spy.Spy}]"
    )
    trained = [torch.load(f"trained{rank}.pt") for rank in (0, 1)]
    users = [torch.load(file) for file in ("validated0.pt", "validated1.pt")]
    users += [torch.load(f"run/{name}.ckpt")["state_dict"] for name in ("best", "last")]
    for name in [name for name in trained[0] if "running" in name]:
        assert not torch.equal(trained[0][name], trained[1][name])
        for buffers in users:
            torch.testing.assert_close(buffers[name], (trained[0][name] + trained[1][name]) / 2)


@pytest.mark.slow
def test_two_torchrun_nodes_fit_a_forest_on_all_the_data(slpdb, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launcher = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nnodes=2",
        "--nproc-per-node=1",
        "--master-addr=127.0.0.1",
        "--local-addr=127.0.0.1",
        f"--master-port={port}",
    ]
    job = [
        ROOT / "train.py",
        "experiment=drowsiness_heart_rate",
        "data=slpdb",
        f"data.root={slpdb}",
        "trainer.accelerator=cpu",
        "trainer.num_nodes=2",
    ]
    nodes = [
        # Each has its own cache, as machines without a shared disk do.
        subprocess.Popen(
            [*launcher, f"--node-rank={k}", *job, f"output={tmp_path / 'two'}"],
            env=os.environ | {"SOMNOTORCH_CACHE": str(tmp_path / str(k))},
        )
        for k in range(2)
    ]
    try:
        assert [node.wait(200) for node in nodes] == [0, 0]
    finally:
        for node in nodes:
            node.terminate()
    train("drowsiness_heart_rate", slpdb, tmp_path / "one", data="slpdb")
    assert results(tmp_path / "two") == pytest.approx(results(tmp_path / "one"))


@pytest.mark.slow
def test_two_processes_predict_as_one_does(mlp_run, cohort, tmp_path):
    for name, overrides in (("one", []), ("two", TWO)):
        assert (
            run(
                "predict",
                mlp_run / "best.ckpt",
                cohort,
                "--out",
                tmp_path / name,
                "--write",
                "events",
                *overrides,
            )
            == 0
        )
    for path in (tmp_path / "one").glob("*.?sv"):
        assert path.read_text() == (tmp_path / "two" / path.name).read_text()
    assert len((tmp_path / "two" / "summary.csv").read_text().splitlines()) == 6


@pytest.mark.parametrize(
    "sweep",
    [
        pytest.param(
            ["+launcher=joblib", "split=kfold", "split.folds=4", "split.fold=0,1"],
            marks=pytest.mark.slow,
        ),
        ["+launcher=local", "seed=0,1"],
        pytest.param(["+search=optuna_forest", "hydra.sweeper.n_trials=2"], marks=pytest.mark.slow),
    ],
    ids=["joblib", "submitit", "optuna"],
)
def test_sweeps(sweep, slpdb, tmp_path, monkeypatch):
    job = [
        "experiment=drowsiness_heart_rate",
        "data=slpdb",
        f"data.root={slpdb}",
        f"output={tmp_path / 'sweep'}",
    ]
    job.append("tags=['${oc.env:CUDA_VISIBLE_DEVICES}']")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "97,98")
    monkeypatch.chdir(tmp_path)
    assert run("train", *job, "--multirun", *sweep) == 0
    first, second = (metrics(tmp_path / "sweep" / str(k) / "run") for k in range(2))
    assert first["val/auroc"] != second["val/auroc"]
    assert first["tags"] == "97,98"  # the jobs see the GPUs that their user does
