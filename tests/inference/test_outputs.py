"""A prediction is a set of outputs, which are treated by their meaning and not by their names."""

from dataclasses import replace

import numpy as np
import pytest

from somnotorch import Prediction
from somnotorch.inference import exports
from somnotorch.postprocessing.output import Output
from somnotorch.postprocessing.probabilities import NightProbabilities
from somnotorch.postprocessing.stitching import Frames
from somnotorch.recording.targets import BUILT_IN, EventRule
from somnotorch.report.night import write_report

HOUR = np.arange(3600.0)


def output(target, values, experiment, dead=()):
    model = {"experiment": experiment, "data": "d", "protocol": "p", "simulated": False}
    estimate = NightProbabilities(target, Frames(HOUR, HOUR + 1, values), 3600, dead=dead)
    return Output(estimate, model | {"members": 1}, {experiment: experiment})


def events(*spans):
    inside = sum((start <= HOUR) & (end > HOUR) for start, end in spans)
    return np.column_stack([1.0 - inside, inside])


@pytest.fixture
def prediction():
    """Awake for half an hour, and then in N2. Each output has an unusual name."""
    stages = np.eye(5)[np.where(HOUR < 1800, 0, 2)]
    breathing = replace(BUILT_IN["apnea"], output="pause", event_rule=EventRule(10, 1))
    state = replace(BUILT_IN["drowsiness"], output="wake", event_rule=None, exports=())
    pauses = events((100, 120), (2000, 2020), (2022, 2040), (2500, 2505))
    outputs = [
        output(replace(BUILT_IN["stage"], output="depth"), stages, "stager", [(0, 90), (600, 630)]),
        output(breathing, pauses, "breather", [(60, 90), (900, 960)]),
        output(state, events((0, 1800)), "breather", [(60, 90), (900, 960)]),
    ]
    return Prediction("night", outputs)


def test_each_output_makes_events_by_its_own_rule(prediction):
    found = [(event.kind, *event.span) for event in prediction.events]
    assert found == [("pause", 100, 120), ("pause", 2000, 2020), ("pause", 2022, 2040)]
    assert prediction.probability("wake").shape == (120,)


def test_one_models_stages_give_anothers_index(prediction):
    assert prediction.hypnogram[59:61] == ["W", "N2"]
    assert prediction.in_wake == [True, False, False]
    assert (prediction.apnea_index, prediction.statistics["pause_index"]) == (4, 4)
    assert "drowsy_min" not in prediction.statistics


def test_only_what_no_output_predicts_is_unscored(prediction):
    assert prediction.unscored == [(60, 90)]
    assert np.flatnonzero(np.isnan(prediction.probability("pause")[::200]))[-1] == 959


def test_the_files_follow_the_meaning_and_the_report_names_each_model(prediction, tmp_path):
    targets = [own.target for own in prediction.outputs.values()]
    assert exports.possible_kinds(targets) == ["events", "hypnogram", "edf", "report"]
    assert exports.possible_kinds(targets[2:]) == ["edf", "report"]
    exports.export_hypnogram(prediction, tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text().splitlines()[-1].startswith("3570,N2,")
    write_report(tmp_path / "a.html", prediction, [], None, [])
    page = (tmp_path / "a.html").read_text()
    order = ["stager, somnotorch", "Gives: depth", "breather, somnotorch", "Gives: wake"]
    assert sorted(order, key=page.index) == order
