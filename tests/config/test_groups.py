"""Whatever the experiment, a choice out of a config group takes effect or is refused."""

import pytest
import yaml
from support import ROOT, composed, method, task

from somnotorch import InputError
from somnotorch.config.build import build_model

CONF = ROOT / "conf"
EXPERIMENTS = sorted(path.stem for path in (CONF / "experiment").glob("*.yaml"))
GROUPS = ("features", "model", "split", "data", "trainer", "logger", "callbacks")
CHOICES = {group: sorted(p.stem for p in (CONF / group).glob("*.yaml")) for group in GROUPS}


def leaves(settings, prefix=""):
    for key, value in settings.items():
        if isinstance(value, dict):
            yield from leaves(value, f"{prefix}{key}.")
        elif key != "defaults" and "${" not in str(value):
            yield f"{prefix}{key}", value


def settings_of(group, name):
    own = yaml.safe_load((CONF / group / f"{name}.yaml").read_text())
    return dict(leaves(own if group == "experiment" or "logger" in own else {group: own}))


@pytest.mark.parametrize("experiment", EXPERIMENTS)
def test_no_experiment_overwrites_a_choice(experiment):
    """An experiment's own keys are merged last, so none may be one that a choice sets."""
    chosen = {"features": "features1", "model": "svm", "split": "random_windows"}
    chosen |= {"data": "sleep_edf", "trainer": "gpu", "logger": "csv", "callbacks": "lr_monitor"}
    config = dict(leaves(composed(experiment, *(f"{g}={name}" for g, name in chosen.items()))))
    own = settings_of("experiment", experiment)
    for group, names in CHOICES.items():
        assert settings_of(group, chosen[group]).items() <= config.items()
        assert group not in own
        for name in set(names) - {"default"}:  # the trainer's, whose epochs an experiment sets
            assert not own.keys() & settings_of(group, name).keys(), (group, name)


@pytest.mark.parametrize(
    ("experiment", "choice", "cause"),
    [
        ("sleep_index_resp", "features=dwt", "must be null for the Sleep Index"),
        ("night_net", "features=dwt", "no features"),
        ("night_net", "rate=100", "must be one of"),
        ("night_net", "rates.effort=44", "must be one of"),
        ("night_net", "model=forest", "must be Windows"),
        ("apnea", "model=mlp", "must be Windows"),
        ("arousal_dwt_mlp", "model=cnn_table1", "takes images"),
        ("arousal_dwt_mlp", "model=sleep_index", "the Observe step"),
        ("drowsiness_heart_rate", "model=usleep", "must be Chunks"),
    ],
)
def test_a_choice_that_cannot_work_is_refused(experiment, choice, cause):
    with pytest.raises(InputError, match=cause):
        build_model(method(experiment, choice), task(experiment, choice).interface((4,)))
