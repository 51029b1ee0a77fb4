"""Coarse labels, nights without events, several cohorts, and channels at their own rates."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch
import wfdb
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import roc_auc_score
from support import QUICK, REAL, oximetry_night, pipeline, run, task

import somnotorch
from somnotorch import InputWarning, Record, Recording
from somnotorch.data import Chunks
from somnotorch.data.cohort import open_nights
from somnotorch.data.splits import Split
from somnotorch.metrics.counts import LabelledNight
from somnotorch.metrics.fitting import calibrate
from somnotorch.models.losses import Labels, frames_of, pooled
from somnotorch.postprocessing.calibration import Calibration, Group
from somnotorch.postprocessing.probabilities import NightProbabilities
from somnotorch.postprocessing.stitching import Curve, Frames
from somnotorch.recording.scoring import Event, Resolution, Scoring
from somnotorch.recording.statistics import EventList, ScoredNight
from somnotorch.recording.targets import find_target
from somnotorch.recording.track import Track
from somnotorch.runs.folder import read_splits

CPU = torch.device("cpu")
APNEA = find_target("apnea", "all")


@pytest.mark.parametrize(("marks", "labels"), [("end", [0, 1, 1, 1, 0]), ("any", [1, 1, 1, 1, 0])])
def test_events_become_steps(marks, labels):
    events = tuple(Event(t, d, "apnea") for t, d in [(25, 10), (60, 30), (90, 30)])
    track = APNEA.labels(Scoring("", events=events, resolution=Resolution(30, marks)), 150)
    assert track.samples(1 / 30, 5).tolist() == labels


@given(st.integers(0, 1000), st.sampled_from([20, 30, 60]), st.integers(0, 100))
def test_training_and_evaluation_pool_alike_and_as_the_formula_says(seed, step, onset):
    logits = np.random.default_rng(seed).normal(-2, 2, 240)
    first = -onset % step
    count = (240 - first) // step
    odds = np.exp(logits[first:][: count * step]).reshape(count, step).sum(axis=1) / 10
    labels = torch.zeros(1, 240, dtype=torch.long)
    labels[0, first : first + step] = 1
    scores = torch.tensor(np.stack([0 * logits, logits], -1))[None]
    steps, classes, _ = pooled(scores, labels, torch.tensor([onset]), torch.tensor([step]))
    assert classes[classes >= 0].tolist() == [1] + [0] * (count - 1)
    np.testing.assert_allclose(steps[classes >= 0][:, 1], np.log(odds), atol=1e-4)
    curve, starts = (
        Curve(np.arange(241.0), scores[0].softmax(-1).numpy()),
        first + step * np.arange(count),
    )
    np.testing.assert_allclose(
        curve.pooled(starts, starts + step)[:, 1], odds / (1 + odds), atol=1e-6
    )


def test_earlier_checkpoints_cut_a_long_detection_into_events_of_equal_mass():
    p = np.repeat([0, 0.5, 0, 0.9, 0.3, 0], [4, 12, 10, 20, 120, 10])
    seconds = np.arange(len(p))
    frames = Frames(seconds, seconds + 1, np.column_stack([1 - p, p]))
    estimate = NightProbabilities(APNEA, frames, len(p), calibration=Calibration(threshold=0.2))
    assert estimate.detect(estimate.curve()).tolist() == [[4, 16], [26, 166]]
    estimate = replace(estimate, calibration=Calibration(threshold=0.2, event_mass=17))
    assert estimate.detect(estimate.curve()).tolist() == [[4, 16], [26, 46], [46, 106], [106, 166]]


@pytest.mark.parametrize("period", [35, 50, 80])
def test_a_run_of_events_that_is_never_in_doubt_has_one_for_each_cycle(period):
    seconds = np.arange(7200)
    p = 0.9 + 0.09 * np.sin(2 * np.pi * seconds / period)
    frames = Frames(seconds, seconds + 1, np.column_stack([1 - p, p]))
    estimate = NightProbabilities(APNEA, frames, 7200, calibration=Calibration(event_spacing=30))
    starts, ends = estimate.detect(estimate.curve()).T
    assert len(starts) == pytest.approx(7200 / period, abs=1)
    assert (ends[2:-1] % period) == pytest.approx(period / 4, abs=1)
    assert (starts[1:] - ends[:-1]).min() >= 10


def test_the_index_grows_with_runs_of_events_whose_moments_the_model_cannot_tell():
    outcomes, seconds = [], np.arange(7200)
    for events in (10, 40, 80, 110):  # one a minute, under one plateau of probability
        p = np.where(seconds < 60 * events, 0.25, 0.001)
        estimate = NightProbabilities(
            APNEA, Frames(seconds, seconds + 1, np.column_stack([1 - p, p])), 7200
        )
        spans = [(60 * k, 60 * k + 30) for k in range(events)]
        truth = Track.paint([(0, 7200, 0), *[(*span, 1) for span in spans]])
        reference = ScoredNight(7200, {"apnea": EventList(spans)})
        outcomes.append(
            LabelledNight(
                str(events), estimate, truth, None, True, Resolution(30, "end"), reference
            )
        )
    calibration = calibrate(outcomes)
    for outcome in (outcome.calibrated(calibration) for outcome in outcomes):
        found, true, hours = outcome.index_counts()
        assert (true, hours) == (int(outcome.subject), 2)
        assert found == pytest.approx(true, rel=0.1)


def test_apnea_ecgs_label_stands_for_the_minute_around_its_stamp(tmp_path):
    wfdb.wrann("a", "apn", 6000 * np.arange(5), list("ANNAN"), fs=100, write_dir=str(tmp_path))
    scoring = somnotorch.read_scoring(tmp_path / "a.apn")
    assert scoring.spans("apnea") == [(0, 30), (150, 210)]
    track = APNEA.labels(scoring, 300)
    assert track.spans() == [(0, 30, 1), (30, 150, 0), (150, 210, 1), (210, 270, 0), (270, 300, -1)]

    night = oximetry_night(tmp_path / "a.edf", 0, seconds=300)
    record = somnotorch.Record(night, tmp_path / "a.apn", split="train")
    data = somnotorch.SleepDataModule(
        [record],
        channels=["SaO2"],
        rate=1,
        windows=Chunks(length=300),
        outputs=["apnea"],
        batch_size=1,
    )
    data.setup("fit")
    labels = Labels(next(iter(data.train_dataloader())))
    pooled_labels = frames_of("apnea", torch.zeros(1, 300, 2), labels).labels
    assert pooled_labels[pooled_labels >= 0].tolist() == [0, 0, 1, 0]


def test_each_stretch_gets_the_calibration_and_threshold_of_its_channels():
    frames = Frames(np.array([0.0, 50]), np.array([50.0, 100]), np.full((2, 2), 0.5))
    subsets = {("A", "B"): [(0, 50)], ("B",): [(50, 100)]}
    calibrations = {
        Group("apnea"): Calibration(threshold=0.4),
        Group("apnea", ("B",)): Calibration(1, (0, 1), 0.8),
    }
    estimate = NightProbabilities(APNEA, frames, 100, subsets=subsets).calibrated(calibrations)
    np.testing.assert_allclose(estimate.curve().values[:, 1], [0.5, 1 / (1 + np.exp(-1))])
    assert estimate.detect(estimate.curve()).tolist() == [[0, 50]]


@pytest.mark.parametrize(
    ("text", "scored", "kept"),
    [
        ("onset,duration,event", None, True),
        ("onset,duration,event\n5,5,Arousal", None, True),
        ("onset,duration,event\n5,5,Arousal", [], False),
        ("onset,duration,event\n5,5,Arousal\n20,12,EvtType7", None, False),
        ("N2\n" * 10, None, False),
        ("N2\n" * 10, ["apnea"], True),
    ],
)
@pytest.mark.filterwarnings("ignore::somnotorch.InputWarning")
def test_a_scored_night_without_events_is_negative_and_an_unscored_one_is_out(
    tmp_path, text, scored, kept
):
    for name in "ab":
        oximetry_night(tmp_path / f"{name}.edf", 0, seconds=300)
    (tmp_path / "b_events.tsv").write_text(text)
    records = [replace(r, scored=scored) for r in somnotorch.find_records(tmp_path)]
    nights = open_nights(records, task("apnea", "outputs=[apnea,drowsiness]"), CPU, None)
    assert [night.labels["apnea"].spans() for night in nights[1:] if "apnea" in night.labels] == [
        [(0, 300, 0)]
    ] * kept


def test_an_empty_list_is_negative_only_for_what_its_cohort_scores(tmp_path):
    for name, events in (("a", 60), ("b", 0)):
        oximetry_night(tmp_path / f"{name}.edf", 0, seconds=300, an_hour=events)
    records, path = somnotorch.find_records(tmp_path), task("apnea", "outputs=[apnea,arousal]")
    assert [set(night.labels) for night in open_nights(records, path, CPU, None)] == [{"apnea"}] * 2
    assert "apnea" in open_nights(records[1:], path, CPU, None)[0].labels


def test_each_kind_keeps_its_rate_and_spo2_its_level(night):
    path, recording = (
        pipeline("night_net", "channels=[C3-M2,ABD,SaO2]", "model.network.front_end=learned"),
        somnotorch.read_recording(night),
    )
    rows = path.open(recording, CPU).inputs.read(np.array([0]))[0]
    assert (path.rows_per_channel, rows.shape) == ([128, 8, 1, 1], (138, 900))
    np.testing.assert_allclose(rows[136], recording.signal("SaO2", rate=1), atol=0.04)
    assert np.corrcoef(rows[128:136].T.ravel(), recording.signal("ABD", rate=8))[0, 1] > 0.98


@pytest.mark.filterwarnings("ignore:.*no unit")
def test_beats_an_ecg_and_a_pulse_give_one_heart_rate(slpdb):
    source, path = somnotorch.read_recording(slpdb / "sim02-0001"), pipeline("apnea")

    def heart(recording):
        picked = path.montage.pick(recording)
        return picked.channels[1].read(0, 600), picked.mapping["heart_rate"]

    wanted, origin = heart(source)
    ecg, pulse = source.signal("ECG")[: 250 * 600], wanted.repeat(250)
    assert origin == "beats of the .ecg file"
    for values, origin in (([ecg, pulse], "beats detected in EKG"), ([0 * ecg, pulse], "PR")):
        found = heart(
            Recording.from_array(
                np.nan_to_num(values), rate=250, unit=["uV", "bpm"], labels=["EKG", "PR"]
            )
        )
        assert found[1] == origin
        assert np.nanmean(np.abs(found[0] - wanted)) < 0.5


@pytest.fixture(scope="module")
def cohorts(tmp_path_factory):
    """One has SpO2 and pulse with the steps in which events end; the other a pulse and minutes."""
    root = tmp_path_factory.mktemp("cohorts")
    for k in range(5):
        oximetry_night(root / "ends" / f"e{k}.edf", k, an_hour=10 + 8 * k, step=30)
        oximetry_night(root / "minutes" / f"m{k}.edf", 9 + k, an_hour=25, channels=["Pulse"])
    (root / "minutes" / "m0_events.tsv").write_text(
        (root / "minutes" / "m0_events.tsv").read_text() + "9\t9\tEvtType7\n"
    )
    (root / "labels.yaml").write_text("EvtType7: ignore")
    also = f"data.also=[{{root: '{root}/minutes', resolution: 60, labels: '{root}/labels.yaml'}}]"
    data = [
        "data=folder",
        f"data.root={root / 'ends'}",
        "data.resolution=30",
        "data.marks=end",
        also,
    ]
    small = [
        "model.network.spans=[1,2]",
        "model.network.width=16",
        "windows.length=600",
        "loader.batch_size=4",
    ]
    return root, [
        *data,
        *QUICK,
        *small,
        "trainer.max_epochs=1",
        "loader.least_batches=80",
        "logger=none",
    ]


def test_it_learns_from_coarse_labels_with_results_for_each_cohort_and_subset(cohorts):
    root, settings = cohorts
    done = somnotorch.train("apnea", *settings, "desaturations=false", f"output={root / 'run'}")
    results = done.metrics
    for group in (
        "cohort_ends",
        "cohort_minutes",
        "cohort_ends/only_SaO2",
        "cohort_ends/only_heart_rate",
    ):
        assert results[f"{group}/test/auroc"] > 0.8
    assert "cohort_minutes/test/index_error" not in results
    assert "test/event_f1" not in results
    assert done.config["data"]["also"][0]["labels"] == {"EvtType7": ["ignore"]}
    assert set(done.load().calibrations) == {"apnea", "apnea from SaO2", "apnea from heart_rate"}
    [name] = [
        r["record"]
        for r in read_splits(done.folder)
        if r["split"] == "test" and r["record"][0] == "e"
    ]
    prediction = done.load().predict(root / "ends" / f"{name}.edf")
    ends = [
        event.onset // 30
        for event in somnotorch.read_scoring(root / "ends" / f"{name}_events.tsv").events
    ]
    assert results["cohort_ends/test/index_bias"] == pytest.approx(
        prediction.statistics["apneas"] - len(ends)
    )
    steps = prediction.probability().reshape(120, -1).mean(axis=1)
    assert roc_auc_score(np.isin(range(120), ends), steps) == pytest.approx(
        results["cohort_ends/test/auroc"], abs=0.03
    )
    assert run("compare", done.folder) == 0


def test_one_cohort_is_left_out_at_a_time(cohorts):
    root, settings = cohorts
    done = somnotorch.train(
        "apnea", *settings, "split=cohort", "loader.least_batches=0", f"output={root / 'out'}"
    )
    sides = {(r["fold"], r["split"] == "test", r["subject"][0]) for r in read_splits(done.folder)}
    assert sides == {("0", True, "e"), ("0", False, "m"), ("1", True, "m"), ("1", False, "e")}
    assert done.metrics["fold_1/cohort"] == "minutes"


def test_a_person_in_two_cohorts_is_not_trained_on_while_one_is_tested(tmp_path):
    records = [
        Record(path, path.with_name(f"{k}_events.tsv"), subject, cohort=cohort)
        for k, (subject, cohort) in enumerate(zip("abac", "xxyy", strict=True))
        for path in [oximetry_night(tmp_path / f"{k}.edf", k, seconds=300)]
    ]
    path = task("apnea")
    fold = Split(name="cohort", val=0).make(open_nights(records, path, CPU, None), path)[0]
    assert [[part.night.subject for part in parts] for parts in fold.values()] == [
        ["c"],
        [],
        ["a", "b"],
    ]


def test_training_names_the_labels_that_it_does_not_use_once(tmp_path):
    for k in range(2):
        table = oximetry_night(tmp_path / f"{k}.edf", k, seconds=300).with_name(f"{k}_events.tsv")
        table.write_text(table.read_text() + "9\t9\tEvtType7\n" * (k + 1))
    with pytest.warns(InputWarning, match=r"not used: 'EvtType7' \(3 times\)") as said:
        open_nights(somnotorch.find_records(tmp_path), task("apnea"), CPU, None)
    assert len(said) == 1


@pytest.mark.realdata
def test_apnea_ecgs_subjects_split_and_minutes(capsys):
    folder = REAL / "apnea-ecg-beats"
    records = somnotorch.find_records("apnea_ecg", folder)
    sides = [{r.subject for r in records if r.split == side} for side in ("train", "test")]
    assert (len(records), len(sides[0] | sides[1]), len(sides[0] & sides[1])) == (70, 31, 18)
    assert run("inspect", folder / "a01.hea", "--json") == 0
    assert json.loads(capsys.readouterr().out)["apneas"] == 470
