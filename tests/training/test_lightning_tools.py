"""Lightning's own tools in a run."""

import logging
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from planted import draw_signals, train, write_night
from pytorch_lightning.callbacks import (
    LearningRateFinder,
    StochasticWeightAveraging,
    WeightAveraging,
)
from support import QUICK, failure, run

import somnotorch
from somnotorch.config import data as sources
from somnotorch.training.callbacks import Checkpointer

MLP = "arousal_dwt_mlp windows.length=5 windows.skip_start=0 loader.batch_size=8"
FIRST = "network.1.weight"


@pytest.fixture(scope="module")
def records(tmp_path_factory):
    folder, states = tmp_path_factory.mktemp("tools"), np.array([0, 1, 0, 1])
    return [write_night(folder, f"n{k}", draw_signals(states, 60, k), states, 60) for k in range(3)]


def command(records, *overrides):
    data = ["data=folder", f"data.root={records[0].path.parent}", "channels=[C3-M2]"]
    return ["train", *f"experiment={MLP}".split(), *QUICK, *data, *overrides]


def weights(path):
    return torch.load(path, weights_only=True)["state_dict"][FIRST]


class Watch(pl.Callback):
    def __init__(self):
        self.at_start, self.after_step, self.batches, self.rates = [], [], [], []
        self.tested, self.scores = [], []

    def on_train_epoch_start(self, trainer, model):
        self.at_start.append(model.state_dict()[FIRST].clone())

    def on_train_batch_start(self, trainer, model, batch, index):
        self.batches.append(list(zip(batch["record"], batch["onset"].tolist(), strict=True)))
        self.rates.append(trainer.optimizers[0].param_groups[0]["lr"])

    def on_train_batch_end(self, trainer, model, *_):
        self.after_step.append(model.state_dict()[FIRST].clone())

    def on_validation_end(self, trainer, model):
        self.scores.append(float(trainer.callback_metrics["val/score"]))

    def on_test_batch_end(self, trainer, model, *_):
        self.tested.append(model.members[0].state_dict()[FIRST].clone())


def test_the_stochastic_average_is_tested_and_saved(records, tmp_path):
    watch, swa = (
        Watch(),
        StochasticWeightAveraging(0.01, swa_epoch_start=2, annealing_epochs=1),
    )
    settings = ["trainer.max_epochs=5", "patience=1"]
    done = train(MLP, records, tmp_path, *settings, callbacks=[watch, swa])
    average = torch.stack(watch.at_start[1:]).mean(0)
    assert len(watch.at_start) == 5
    for kept in (weights(done.checkpoint), watch.tested[0]):
        torch.testing.assert_close(kept, average)
    assert (done.metrics["kept_epoch"], done.metrics["averaged"]) == (5, True)
    (tmp_path / "metrics.json").unlink()  # as if it was killed during the test
    swa = StochasticWeightAveraging(0.01, swa_epoch_start=2, annealing_epochs=1)
    again = train(MLP, records, tmp_path, *settings, callbacks=[swa])
    torch.testing.assert_close(weights(again.checkpoint), average)


def test_weight_averaging_too_and_for_each_member(records, tmp_path):
    watch = Watch()
    done = train(MLP, records, tmp_path, "ensemble=2", callbacks=[watch, WeightAveraging()])
    stored = torch.load(done.checkpoint)
    members = [stored["state_dict"], *stored["ensemble"]]
    for member, steps in zip(members, torch.stack(watch.after_step).chunk(2), strict=True):
        torch.testing.assert_close(member[FIRST], steps.mean(0))


@pytest.mark.parametrize("split", ["split.val=0.2", "split.val=0"])
def test_an_average_that_never_began_leaves_the_model_trained(split, records, tmp_path):
    watch, late = Watch(), StochasticWeightAveraging(0.01, swa_epoch_start=9)
    with pytest.warns(somnotorch.InputWarning, match="has no average"):
        done = train(MLP, records, tmp_path, split, "trainer.max_epochs=1", callbacks=[watch, late])
    torch.testing.assert_close(weights(done.checkpoint), watch.after_step[-1])
    assert "averaged" not in done.metrics


def test_a_forest_says_why_it_takes_neither(records, tmp_path):
    for callback in (WeightAveraging(), LearningRateFinder()):
        with pytest.raises(somnotorch.InputError, match="needs a network"):
            train(MLP, records, tmp_path, "model=forest", callbacks=[callback])


def test_the_tools_have_options_in_their_group(records, tmp_path):
    settings = ["callbacks=[lr_finder,swa]", "trainer.max_epochs=4"]
    assert train(MLP, records, tmp_path / "swa", *settings).metrics["averaged"]
    assert train(MLP, records, tmp_path / "ema", "callbacks=ema").metrics["averaged"]


def test_the_profiler_reports(records, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("pytorch_lightning"), "propagate", True)
    train(MLP, records, tmp_path, "+trainer.profiler=simple")
    assert "FIT Profiler Report" in caplog.text
    assert "training_step" in caplog.text


def test_overfitting_repeats_the_same_batches(records, tmp_path):
    watch = Watch()
    settings = ["+trainer.overfit_batches=2", "trainer.max_epochs=4", "patience=1"]
    done = train(MLP, records, tmp_path, *settings, callbacks=[watch])
    assert watch.batches == 4 * watch.batches[:2]
    assert watch.batches[0] != watch.batches[1]
    assert done.metrics["test/windows"] == 48


@pytest.mark.parametrize("schedule", ["constant", "cosine"])
def test_the_learning_rate_that_is_found_is_used(schedule, records, tmp_path, caplog):
    caplog.set_level(logging.INFO, "somnotorch")
    watch, finder = Watch(), LearningRateFinder(min_lr=1e-5, num_training_steps=20)
    settings = [f"model.optimizer.schedule={schedule}", "trainer.max_epochs=4"]
    train(MLP, records, tmp_path, *settings, callbacks=[finder, watch])
    found = finder.optimal_lr.suggestion()
    assert f"The suggested learning rate is {found:.3g}, and training uses it." in caplog.text
    assert len(watch.rates) == 4 * 6
    assert max(watch.rates) == pytest.approx(found, rel=0.05)
    more = Watch()
    settings += ["trainer.max_epochs=8", "resume=true"]
    train(MLP, records, tmp_path, *settings, callbacks=[LearningRateFinder(), more])
    assert len(more.rates) == 4 * 6
    assert more.rates[0] == pytest.approx(found if schedule == "constant" else found / 2, rel=0.05)


@pytest.mark.parametrize("model", ["mlp", "forest"])
def test_a_fast_dev_run_takes_a_batch_and_keeps_nothing(
    model, records, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    settings = [f"model={model}", "+trainer.fast_dev_run=true", "split=kfold", "split.folds=3"]
    settings.append("callbacks=[lr_monitor,early_stopping]")
    assert run(*command(records, *settings, "output=run")) == 0
    assert "fast_dev_run has passed" in capsys.readouterr().err
    if model == "mlp":
        watch = Watch()
        done = train(MLP, records, "run", *settings, "ensemble=2", callbacks=[watch])
        assert (len(watch.batches), len(watch.scores), len(watch.tested)) == (1, 1, 1)
        assert done.checkpoint.exists()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "setting", ["compile={backend: eager}", pytest.param("compile=true", marks=pytest.mark.slow)]
)
def test_a_compiled_run_gives_a_plain_checkpoint(setting, records, tmp_path):
    class Compiles(pl.Callback):
        def on_train_start(self, trainer, model):
            model.network.register_forward_hook(lambda *_: note())

    def note():
        was_compiled.add_(torch.compiler.is_compiling())

    was_compiled, plain = torch.zeros(()), "model.network.dropout=0"
    fast = train(MLP, records, tmp_path / "a", plain, setting, callbacks=[Compiles()])
    assert was_compiled == 2 * 6
    slow = train(MLP, records, tmp_path / "b", plain)
    ours, theirs = (own.load().predict(records[0].path).probability() for own in (fast, slow))
    np.testing.assert_allclose(ours, theirs, atol=1e-3)


def test_the_kept_epoch_is_said_and_stored(records, tmp_path, capsys):
    class Peak(pl.Callback):
        def on_train_epoch_end(self, trainer, model):
            trainer.callback_metrics["val/score"] = torch.tensor(-abs(trainer.current_epoch - 1.0))

    done = train(MLP, records, tmp_path / "a", "trainer.max_epochs=4", callbacks=[Peak()])
    assert done.metrics["kept_epoch"] == 2
    more = ["trainer.max_epochs=5", "resume=true"]
    assert train(MLP, records, tmp_path / "a", *more, callbacks=[Peak()]).metrics["kept_epoch"] == 2
    assert run(*command(records, "trainer.max_epochs=1", f"output={tmp_path / 'b'}")) == 0
    assert "The model keeps epoch 1." in capsys.readouterr().out


def test_a_path_resumes_from_that_file(records, tmp_path):
    whole = train(MLP, records, tmp_path / "whole", "trainer.max_epochs=4")
    first = train(MLP, records, tmp_path / "first")
    before = {path: path.read_bytes() for path in first.folder.rglob("*.*")}
    moved = shutil.copy(first.folder / "last.ckpt", tmp_path / "mövéd [1].ckpt")
    last = first.folder / "last.ckpt"
    for file, output in ((last, "other"), (moved, "moved"), (last, "first")):
        assert before == {path: path.read_bytes() for path in first.folder.rglob("*.*")}
        watch, settings = Watch(), ["trainer.max_epochs=4", f"resume={file}"]
        train(MLP, records, tmp_path / output, *settings, callbacks=[watch])
        assert len(watch.at_start) == 2
        ours, theirs = (weights(own / "last.ckpt") for own in (tmp_path / output, whole.folder))
        torch.testing.assert_close(ours, theirs)


def test_a_path_that_cannot_be_resumed_is_refused(records, tmp_path):
    first = train(MLP, records, tmp_path / "first").folder
    moved = shutil.copy(first / "last.ckpt", tmp_path / "moved.ckpt")
    for settings, cause in {
        "resume=no/such.ckpt": "is not a file",
        f"resume={first}/best.ckpt": "no state of training",
        f"resume={first}/last.ckpt split.seed=1": r"another split\.seed",
        f"resume={moved} features.log=false": r"another features\.log",
        f"resume={moved} ensemble=2": "this run trains several",
    }.items():
        with pytest.raises(somnotorch.InputError, match=cause):
            train(MLP, records, tmp_path / "new", *settings.split())
        assert not list(tmp_path.glob("new/*"))
    with pytest.raises(somnotorch.InputError, match=r"has its own last\.ckpt"):
        train(MLP, records, first, f"resume={moved}")


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("model=null", "model: must name one of its choices"),
        ("trainer=3", "trainer: must name one of its choices"),
        ("seed=abc", "seed: must be a whole number, not 'abc'"),
        ("patience=soon", "must be a whole number or null"),
        ("resume=[a]", "resume: must be true or false or text"),
        ("optional_channels=maybe", "must be true or false"),
        ("smoothing=long", "smoothing: must be a number"),
        ("channels=ABD", "channels: must be a list"),
        ("loader.batch_size=2.5", "loader.batch_size: must be a whole number"),
        ("split.each_subject=3", "split.each_subject: must be true or false"),
        ("trainer.max_epochs=many", "trainer.max_epochs: must be a whole number"),
        ("trainer.enable_progress_bar=no", "must be true or false"),
        ("windows.length=true", "windows.length: must be a number"),
        ("features.log=no", "features.log: must be true or false"),
        ("model.network.hidden=[a]", "model.network.hidden: must be a list (each a whole number)"),
        ("model.optimizer.lr=fast", "model.optimizer.lr: must be a number"),
        ("+model.network.hiden=[3]", "Did you mean hidden"),
        ("data.trim_wake=lots", "data.trim_wake: must be a number"),
        ("events.arousal.threshold=high", "events.arousal.threshold: must be a number"),
        ("trainer.callbacks=3", "must each have a _target_"),
        ("trainer.logger=3", "must each have a _target_"),
    ],
)
def test_a_wrong_type_is_refused_before_any_night_is_read(
    override, cause, records, monkeypatch, capsys
):
    monkeypatch.delattr(sources, "scored_records")
    assert cause in failure(capsys, *command(records, override))


def test_several_loggers(records, tmp_path):
    train(MLP, records, tmp_path, "logger=[tensorboard,csv]", "loader.epoch_size=1e2")
    assert list(tmp_path.glob("tensorboard/events*"))
    assert "val/auroc" in (tmp_path / "csv" / "version_0" / "metrics.csv").read_text()


def test_patience_starts_again_after_an_improvement(tmp_path):
    checkpointer, stops = Checkpointer(tmp_path, {}, patience=2), []
    for epoch, score in enumerate([0.5, 0.4, 0.6, 0.5, 0.5]):
        trainer = SimpleNamespace(
            callback_metrics={"val/score": score},
            current_epoch=epoch,
            save_checkpoint=lambda *_, **__: None,
            should_stop=False,
        )
        checkpointer.on_train_epoch_end(trainer, None)
        stops.append(trainer.should_stop)
    assert stops == [False, False, False, False, True]
    assert checkpointer.kept == 3
