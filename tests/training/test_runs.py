import json
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from support import QUICK, failure, metrics, run, train
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import somnotorch
from somnotorch.postprocessing.calibration import Group
from somnotorch.runs.folder import read_results, read_splits

MLP = "arousal_dwt_mlp"


def weights(path):
    return torch.cat(
        [w.flatten() for w in torch.load(path, weights_only=True)["state_dict"].values()]
    )


def command(cohort, output, *overrides):
    return [
        "train",
        f"experiment={MLP}",
        "data=challenge2018",
        f"data.root={cohort}",
        f"output={output}",
        *QUICK,
        *overrides,
    ]


def test_it_learns_but_the_simulator_is_not_trivial(mlp_run):
    assert 0.6 < metrics(mlp_run)["test/auroc"] < 0.99


def test_the_seed_decides_and_neither_cache_nor_workers_do(cohort, tmp_path):
    variants = {"a": [], "b": ["cache=null", "loader.workers=1"], "c": ["seed=1"]}
    for name, overrides in variants.items():
        train(MLP, cohort, tmp_path / name, *overrides)
    a, b, c = (weights(tmp_path / name / "last.ckpt") for name in variants)
    torch.testing.assert_close(a, b, atol=1e-6, rtol=0)
    assert not torch.allclose(a, c, atol=1e-3)
    assert read_splits(tmp_path / "a") == read_splits(tmp_path / "c")


def test_a_killed_run_resumes_to_the_same_result(cohort, tmp_path, capsys):
    long = ["trainer.max_epochs=20", "patience=null", "model.optimizer.schedule=cosine"]
    arguments = command(cohort, tmp_path / "killed", *long)
    with subprocess.Popen(
        [sys.executable, "-m", "somnotorch", *arguments], stderr=subprocess.DEVNULL
    ) as process:
        while not (tmp_path / "killed" / "last.ckpt").exists() and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(signal.SIGKILL)
    assert "another seed" in failure(capsys, *arguments, "seed=3")
    assert run(*arguments) == 0
    assert "Resuming" in capsys.readouterr().err
    assert train(MLP, cohort, tmp_path / "whole", *long) == metrics(tmp_path / "killed")
    assert torch.equal(
        weights(tmp_path / "whole" / "last.ckpt"), weights(tmp_path / "killed" / "last.ckpt")
    )
    assert "finished run" in failure(capsys, *arguments)
    assert run(*arguments, "resume=true", "trainer.max_epochs=22") == 0
    assert torch.load(tmp_path / "killed" / "last.ckpt", weights_only=True)["epoch"] == 21


class Interrupt(pl.Callback):
    def on_train_epoch_start(self, trainer, _):
        if trainer.current_epoch == 2:
            raise KeyboardInterrupt


ONE_CYCLE = (
    "model.scheduler={_target_: torch.optim.lr_scheduler.OneCycleLR, _partial_: true, max_lr: 0.01}"
)


@pytest.mark.parametrize("more", [[], [ONE_CYCLE]], ids=["plain", "a scheduler starts the loader"])
def test_a_run_with_workers_resumes_to_the_weights_of_an_unbroken_one(more, cohort, tmp_path):
    settings = ["data=challenge2018", f"data.root={cohort}", "channels=[ABD]", "logger=none"]
    settings += ["trainer.max_epochs=4", "loader.workers=1", "loader.batch_size=8", *more]
    with pytest.raises(KeyboardInterrupt):
        somnotorch.train(MLP, *settings, f"output={tmp_path / 'a'}", callbacks=[Interrupt()])
    for name in "ab":
        somnotorch.train(MLP, *settings, f"output={tmp_path / name}")
    assert torch.equal(weights(tmp_path / "a" / "last.ckpt"), weights(tmp_path / "b" / "last.ckpt"))


def test_evaluate_equals_predict_and_score(mlp_run, lab, tmp_path, capsys):
    checkpoint = mlp_run / "best.ckpt"
    assert (
        run(
            "evaluate",
            f"checkpoint={checkpoint}",
            "data=folder",
            f"data.root={lab}",
            f"output={tmp_path / 'e'}",
        )
        == 0
    )
    assert "were trained or validated on" in capsys.readouterr().err
    assert run("predict", checkpoint, lab, "--out", tmp_path / "p", "--write", "vec") == 0
    capsys.readouterr()
    assert run("score", tmp_path / "p", lab, "--json") == 0
    scored, evaluated = json.loads(capsys.readouterr().out), metrics(tmp_path / "e")
    assert (scored["auroc"], scored["auprc"]) == (evaluated["test/auroc"], evaluated["test/auprc"])
    assert len(scored["records"]) == 5


def test_the_last_epoch_is_always_validated(cohort, tmp_path):
    train(MLP, cohort, tmp_path, "trainer.max_epochs=5", "trainer.check_val_every_n_epoch=3")
    board = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    ends = [point.step for point in board.Scalars("train/loss_epoch")]
    assert [point.step for point in board.Scalars("val/score")] == [ends[2], ends[4]]


def test_a_folder_of_edf_and_xml_trains_with_the_labs_target(lab, tmp_path):
    assert train(MLP, lab, tmp_path / "run", data="folder")["target"] == "all"
    assert (
        run(
            "predict",
            tmp_path / "run" / "best.ckpt",
            lab / "sim01-0001.edf",
            "--out",
            tmp_path / "p",
        )
        == 0
    )
    assert (tmp_path / "p" / "summary.csv").read_text().splitlines()[1].split(",")[3] == "all"


def test_folds_are_averaged_and_become_one_ensemble(cohort, night, tmp_path):
    results = train(MLP, cohort, tmp_path, "split=kfold", "split.folds=3")
    folds = [results[f"fold_{k}/test/auroc"] for k in range(3)]
    assert (results["test/auroc_mean"], results["test/auroc_std"]) == pytest.approx(
        (np.mean(folds), np.std(folds, ddof=1))
    )
    assert results["test/auroc"] == pytest.approx(np.mean(folds))
    assert results["test/auroc_pooled"] != results["test/auroc"]
    assert (results["protocol"], results["test/subjects"]) == ("kfold", 5)
    assert somnotorch.load(tmp_path / "best.ckpt").predict(night).model["members"] == 3
    checkpoints = [tmp_path / f"fold_{k}" / "best.ckpt" for k in range(3)]
    each = [somnotorch.load(path).calibrations["arousal"] for path in checkpoints]
    mean = somnotorch.load(tmp_path / "best.ckpt").calibrations["arousal"]
    assert len({calibration.biases[-1] for calibration in each}) == 3
    assert mean.biases == pytest.approx(np.mean([one.biases for one in each], axis=0))
    assert mean.threshold == pytest.approx(np.mean([one.threshold for one in each]))


def test_random_windows_say_that_they_leak_and_compute_features_once(slpdb, tmp_path, capsys):
    results = train(
        "drowsiness_heart_rate",
        slpdb,
        tmp_path,
        "split=random_windows",
        "split.repeats=3",
        "cache=null",
        data="slpdb",
    )
    said = capsys.readouterr()
    assert "both sides" in results["warning"]
    assert "optimistic" in said.out
    assert said.err.count("Computed 4 nights") == 1


def test_ensembles_and_fine_tuning(mlp_run, cohort, lab, tmp_path):
    train(MLP, cohort, tmp_path / "two", "ensemble=2")
    assert not torch.equal(
        *(weights(tmp_path / "two" / f"member_{k}" / "best.ckpt") for k in range(2))
    )
    assert len(somnotorch.load(tmp_path / "two" / "best.ckpt").models) == 2
    train(MLP, lab, tmp_path / "tuned", f"init={mlp_run / 'best.ckpt'}", data="folder")
    assert (
        0
        < (weights(tmp_path / "tuned" / "best.ckpt") - weights(mlp_run / "best.ckpt")).abs().max()
        < 0.002
    )


def test_data_sets_with_other_channels_and_labels_train_together(cohort, slpdb, tmp_path):
    also = f"data.also=[{{name:slpdb,root:'{slpdb}'}}]"
    results = train(
        "night_net",
        cohort,
        tmp_path,
        also,
        "model.network.width=16",
        "trainer.max_epochs=1",
        "trainer.precision=bf16-mixed",
        "loader.epoch_size=8",
    )
    assert sum(results[f"{role}/records"] for role in ("train", "val", "test")) == 9


def test_the_night_network_on_blocks_of_nights_counts_only_their_epochs(cohort, tmp_path):
    small = ["channels=[C3-M2]", "model.network.spans=[1]", "windows.length=60"]
    split = ["split=blocked", "split.folds=2", "split.fold=0", "split.block=450", "split.val=0"]
    results = train("night_net", cohort, tmp_path, *small, "windows.context=125", *split)
    counts = read_results(tmp_path).test
    epochs = sum(subject.confusion.sum() for subject in counts[Group("stage")].values())
    assert 0 <= 2 * results["test/windows"] - epochs <= 5  # a night's first epoch has no stage


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("trainer.max_epoch=3", "Did you mean max_epochs"),
        ("chanels=[ABD]", "Did you mean channels"),
        ("+sed=3", "Did you mean seed"),
        ("+model.network.hiden=[3]", "Did you mean hidden"),
        ("split=kfolds", "Did you mean kfold"),
        ("model.optimizer.lr=fast", "model.optimizer.lr: must be a number"),
        ("+windows.purity=[1,1] outputs=[stage]", "one for each of W, N1, N2, N3, R"),
        ("windows.length=2000", "less than a window"),
        ("channels=[Fpz-Cz]", "montage.map.Fpz-Cz=LABEL"),
        ("target=some", "Choose from: all, challenge"),
        ("+windows.purity=[1,1] windows.length=45", "has only one class (none)"),
    ],
)
def test_bad_settings_get_one_message_and_leave_the_folder_free(
    override, cause, cohort, tmp_path, capsys
):
    assert cause in failure(capsys, *command(cohort, tmp_path, *override.split()))
    assert not list(tmp_path.iterdir())


def test_a_users_folder_is_never_an_output(cohort, tmp_path, capsys):
    shutil.copy(cohort / "records.csv", tmp_path)
    assert "already in use" in failure(capsys, *command(cohort, tmp_path))
