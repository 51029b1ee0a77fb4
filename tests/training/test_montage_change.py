"""Fine-tuning on other channels than the parent's."""

import made_up_weights
import numpy as np
import pytest
import torch
import yaml
from support import QUICK, failure, train

import somnotorch
from somnotorch import Recording
from somnotorch.inference.checkpoint import Checkpoint

SMALL = {
    "usleep": ["model.network.depth=3", "windows.length=120", "windows.context=0"],
    "arousal_unet": ["windows.length=64", "windows.context=0", "loader.epoch_size=2"],
    "night_net": ["windows.length=300", "model.network.width=16", "model.network.channel_width=8"],
}
PARENTS = {"usleep": "[C3-M2,EOG]", "arousal_unet": "[EEG,EOG,Chin1-Chin2]", "night_net": "[C3-M2]"}
pytestmark = pytest.mark.filterwarnings("ignore::somnotorch.InputWarning")


def config_of(run):
    return yaml.safe_load((run / "config.yaml").read_text())


def only(night, *names):
    rows = np.array([night.signal(name) for name in names])
    return Recording.from_array(rows, rate=200, unit="uV", labels=list(names))


@pytest.fixture(scope="module")
def parent_of(cohort, tmp_path_factory):
    folder = tmp_path_factory.mktemp("parents")

    def parent(experiment):
        if not (folder / experiment).exists():
            settings = [*SMALL[experiment], f"channels={PARENTS[experiment]}"]
            train(experiment, cohort, folder / experiment, *settings, "trainer.max_epochs=1")
        return folder / experiment / "best.ckpt"

    return parent


@pytest.mark.parametrize(
    ("experiment", "channels"),
    [
        ("usleep", "[Chin1-Chin2,EOG,C3-M2]"),
        ("arousal_unet", "[EEG,O1-M2,EOG,Chin1-Chin2]"),
        ("night_net", "[C3-M2,O1-M2,ABD,SaO2]"),
    ],
)
def test_a_gained_channel_changes_nothing_at_first_and_is_then_learnt(
    experiment, channels, parent_of, cohort, night, tmp_path, monkeypatch
):
    from somnotorch.training import plan

    started, widen = [], plan.with_gained_weights

    def keep(*arguments):
        started.append(widen(*arguments))
        return started[-1]

    monkeypatch.setattr(plan, "with_gained_weights", keep)
    parent = parent_of(experiment)
    settings = [*SMALL[experiment], f"init={parent}", f"channels={channels}"]
    train(experiment, cohort, tmp_path / "run", *settings, "trainer.max_epochs=1")
    started[0].save(tmp_path / "start.ckpt")
    before, start = (somnotorch.load(f).predict(night) for f in (parent, tmp_path / "start.ckpt"))
    assert sorted(start.channels) == sorted(channels[1:-1].split(","))
    for output in before.outputs:
        assert np.nanstd(before.probability(output)) > 0
        np.testing.assert_allclose(start.probability(output), before.probability(output), atol=1e-4)

    tuned = somnotorch.load(tmp_path / "run" / "best.ckpt")
    assert sorted(config_of(tmp_path / "run")["channels"]) == sorted(start.channels)
    network = tuned.models[0].network
    assert network.get_parameter(network.channel_weights[0])[:, -1].any()
    if experiment == "night_net":
        assert network.encoders["effort"].scaler.is_fitted
        stored = Checkpoint.load(parent, trust=False).members[0]
        assert torch.equal(
            network.encoders["eeg"].scaler.mean, stored["network.encoders.eeg.scaler.mean"]
        )
        again = [*SMALL[experiment], f"init={tmp_path / 'run' / 'best.ckpt'}"]
        train(experiment, cohort, tmp_path / "again", *again, "trainer.max_epochs=1")
        assert config_of(tmp_path / "again")["channels"] == tuned.channels


def test_a_channel_is_swapped_and_one_is_dropped(parent_of, cohort, night, tmp_path, capsys):
    settings = [*SMALL["usleep"], f"init={parent_of('usleep')}", "channels=[O1-M2]"]
    metrics = train("usleep", cohort, tmp_path / "run", *settings)
    assert config_of(tmp_path / "run")["channels"] == ["O1-M2"] and metrics["channels"] == "O1-M2"
    tuned, whole = somnotorch.load(tmp_path / "run" / "best.ckpt"), somnotorch.read_recording(night)
    alone = tuned.predict(only(whole, "O1-M2"))
    assert list(alone.channels) == ["O1-M2"] and not alone.unscored
    np.testing.assert_allclose(alone.probability(), tuned.predict(whole).probability(), atol=1e-5)
    with pytest.raises(somnotorch.InputError, match="O1-M2"):
        tuned.predict(only(whole, "C3-M2", "E1-M2"))

    # The same command resumes, though config.yaml is not what it has asked for.
    train("usleep", cohort, tmp_path / "run", *settings, "resume=true", "trainer.max_epochs=3")
    command = ["train", "experiment=usleep", f"data.root={cohort}", "data=challenge2018", *QUICK]
    command += [*settings, f"output={tmp_path / 'run'}", "resume=true"]
    assert "another channels" in failure(capsys, *command, "channels=[O2-M1]")


def test_drcnn_trains_on_the_channels_that_its_config_lists(cohort, night, tmp_path, monkeypatch):
    made_up_weights.install(monkeypatch, tmp_path / "models")
    settings = ["init=drcnn", "windows.length=60", "loader.epoch_size=1", "trainer.max_epochs=1"]
    metrics = train("drcnn", cohort, tmp_path / "run", *settings, "channels=[C3-M2,ABD,SaO2]")
    assert config_of(tmp_path / "run")["channels"] == metrics["channels"].split(",")
    assert metrics["channels"] == "C3-M2,ABD,SaO2"
    prediction = somnotorch.load(tmp_path / "run" / "best.ckpt").predict(night)
    assert set(prediction.channels.values()) == {"C3-M2", "ABD", "SaO2"}
    assert not [doubt for doubt in prediction.doubts if "without" in doubt or "in place" in doubt]
    assert prediction.outputs["wake"].had_all_channels


def test_a_subsets_calibration_goes_on_when_only_it_is_left(cohort, night, tmp_path, capsys):
    parent = somnotorch.load("apnea")
    settings = ["init=apnea", "trainer.max_epochs=1", "loader.epoch_size=2", "channels=[ECG]"]
    train("apnea", cohort, tmp_path / "run", *settings, "rate=4", "split.seed=1")
    assert "rate: has no effect, because init= keeps" in capsys.readouterr().err
    tuned = somnotorch.load(tmp_path / "run" / "best.ckpt")
    assert tuned.channels == ["heart_rate"] and list(tuned.calibrations) == ["apnea"]
    assert tuned.calibrations["apnea"].biases == parent.calibrations["apnea from heart_rate"].biases
    assert "odi3" not in tuned.predict(night).statistics


def test_without_channels_the_parents_are_kept_and_listed(parent_of, cohort, tmp_path):
    train(
        "night_net", cohort, tmp_path / "run", *SMALL["night_net"], f"init={parent_of('night_net')}"
    )
    assert config_of(tmp_path / "run")["channels"] == ["C3-M2"]


def test_what_cannot_be_done_is_refused(parent_of, mlp_run, cohort, tmp_path, capsys):
    def refusal(experiment, parent, *settings):
        data = ["data=challenge2018", f"data.root={cohort}", f"output={tmp_path / 'run'}"]
        return failure(
            capsys, "train", f"experiment={experiment}", f"init={parent}", *data, *settings
        )

    wider = [*SMALL["usleep"], "channels=[C3-M2,EOG,ECG]"]
    assert "never be trained" in refusal("usleep", parent_of("usleep"), *wider, "freeze=true")
    absent = [*SMALL["night_net"], "channels=[C3-M2,Thermometer]"]
    assert "no night has it" in refusal("night_net", parent_of("night_net"), *absent)
    other_kind = "channels=[heart_rate]"
    assert "cannot gain" in refusal("arousal_dwt_mlp", mlp_run / "best.ckpt", other_kind)
    recalibrated = ["channels=[EOG]", "trainer.max_epochs=0"]
    assert "holds no network" in refusal("drowsiness_eigenwavelet", "drowsiness", *recalibrated)
    assert not list((tmp_path / "run").glob("*"))
