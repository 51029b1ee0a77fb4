"""The shipped models. The nights are made up, so this shows only that they run."""

import csv
import json
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas
import pytest
import torch
from support import REAL, ROOT, failure, oximetry_night, run, signal, write_edf

import somnotorch
from somnotorch import InputError, InputWarning, Recording
from somnotorch.config.compose import compose
from somnotorch.config.trust import check_trusted
from somnotorch.formats.wfdb_annotations import read_beats
from somnotorch.inference import pretrained
from somnotorch.postprocessing.output import Detection


@pytest.fixture(scope="module")
def oximetry(tmp_path_factory):
    return oximetry_night(tmp_path_factory.mktemp("oximetry") / "night.edf", 0, seconds=7200)


@pytest.fixture(scope="module")
def model():
    return somnotorch.load("apnea")


def edited(path, edit, rate=1):
    night = somnotorch.read_recording(path)
    values = np.stack([night.signal("SpO2"), night.signal("Pulse")])
    edit(values)
    values = values.repeat(rate, axis=1) if rate >= 1 else values[:, :: round(1 / rate)]
    return Recording.from_array(values, rate=rate, unit=["%", "bpm"], labels=["SpO2", "Pulse"])


def summary(folder):
    with (folder / "summary.csv").open() as file:
        return list(csv.DictReader(file))


def test_the_report_and_the_summary_have_the_same_results(oximetry, model, tmp_path):
    assert run("predict", "apnea", oximetry, "--out", tmp_path) == 0
    [row], page, prediction = (
        summary(tmp_path),
        (tmp_path / "night.html").read_text(),
        model.predict(oximetry),
    )
    results = prediction.statistics
    assert results["apneas"] == len(prediction.events) == 2 * results["apneas_per_recorded_hour"]
    assert (
        results["apnea_index_low"]
        < results["apneas_per_recorded_hour"]
        < results["apnea_index_high"]
    )
    assert (results["apneas_per_recorded_hour"], results["odi3"]) == (pytest.approx(30, abs=3), 30)
    assert prediction.probability("apnea").shape == (7200 * 200,)
    for name in (
        "apneas_per_recorded_hour",
        "apnea_index_low",
        "odi3",
        "t90_percent",
        "mean_spo2",
        "lowest_spo2",
        "hypoxic_burden",
        "valid_min",
    ):
        assert float(row[name]) == pytest.approx(results[name], abs=0.006)
        assert f"<td>{results[name]:.1f}</td>" in page
    assert row["severity"] == "severe"
    assert "not an AHI" in page
    assert "expert" not in page.lower()


def test_the_hypoxic_burden_is_of_the_dips_that_follow_the_events_ends(model):
    """Events of 10 to 120 s each end 10 s before a dip of 5 points for 24 s: 2 %·min."""
    ends, saturation = np.arange(300, 7200, 300), 96 + 0.02 * (-1.0) ** np.arange(7200)
    for end in ends:
        saturation[end + 10 : end + 34] -= 5
    prediction = model.predict(Recording.from_array(saturation, rate=1, unit="%", labels="SpO2"))
    durations = np.linspace(10, 120, len(ends)).round()
    prediction.events = [
        Detection(end - duration, duration, "apnea", 1, {})
        for end, duration in zip(ends, durations, strict=True)
    ]
    assert prediction.statistics["hypoxic_burden"] == pytest.approx(2 * len(ends) / 2, rel=0.02)


@pytest.mark.parametrize("rate", [0.25, 3, 32])
def test_the_rate_hardly_matters(oximetry, model, rate):
    found = model.predict(edited(oximetry, lambda _: None, rate)).apnea_index
    assert found == pytest.approx(model.predict(oximetry).apnea_index, abs=2)


@pytest.mark.parametrize("off", [0, -1, 127, 255])
def test_a_probe_that_is_off_is_missing_and_no_desaturation(oximetry, model, off):
    def lose_half(values):
        values[0, 3600:], values[1, 3600:] = off, 255 if off > 0 else off

    with pytest.warns(InputWarning, match="60 minutes are flat or missing"):
        prediction = model.predict(edited(oximetry, lose_half))
    results = prediction.statistics
    assert (results["valid_min"], prediction.unscored) == (60, [(3600, 7200)])
    assert results["lowest_spo2"] > 85
    assert results["apneas_per_recorded_hour"] == results["apneas"] > 20
    assert np.isnan(prediction.probability()[200 * 3600 :]).all()


def test_a_dead_channel_is_the_same_as_an_absent_one(oximetry, model):
    with pytest.warns(InputWarning, match="no signal in SpO2"):
        dead = model.predict(edited(oximetry, lambda values: values[0].fill(0)))
    alone = somnotorch.load("apnea", channels=["Pulse"]).predict(oximetry)
    np.testing.assert_allclose(dead.probability(), alone.probability(), atol=1e-5)
    assert dead.statistics == pytest.approx(alone.statistics)


def test_too_little_signal_gives_no_index_and_none_is_refused(oximetry, model):
    with pytest.warns(InputWarning) as said:
        prediction = model.predict(edited(oximetry, lambda values: values[:, 900:].fill(0)))
    assert "only 15 of 120 minutes" in str(said[0].message)
    assert np.isnan([prediction.apnea_index, prediction.statistics["odi3"]]).all()
    assert prediction.severity is None
    with pytest.raises(InputError, match="flat or missing throughout"):
        model.predict(edited(oximetry, lambda values: values.fill(0)))
    with pytest.raises(
        InputError, match="SpO2, heart_rate from an ECG, beats or a pulse., but C3, Snore"
    ):
        model.predict(
            Recording.from_array(np.ones((2, 9000)), rate=1, unit="uV", labels=["C3", "Snore"])
        )


def test_a_full_psg_an_oximeters_table_and_beats_in_one_folder(lab, tmp_path, capsys):
    (nights := tmp_path / "nights").mkdir()
    shutil.copy(lab / "sim01-0001.edf", nights)
    for case, name in (("oximeter-wellue", "ring.csv"), ("rr-elite-hrv", "belt.txt")):
        shutil.copy(next((ROOT / "tests/formats/lab_files" / case).glob("night.*")), nights / name)
    assert run("predict", "apnea", nights, "--out", tmp_path / "a") == 0
    assert "SaO2 <- SpO2, heart_rate <- beats detected in EKG" in capsys.readouterr().err
    assert [(row["record"], row["severity"]) for row in summary(tmp_path / "a")] == [
        ("belt", ""),
        ("ring", ""),
        ("sim01-0001", ""),
    ]
    assert all("too little for an index" in row["note"] for row in summary(tmp_path / "a"))
    assert run("predict", "drowsiness", nights, "--out", tmp_path / "d") == 0
    assert "ring.csv: Pulse is a smoothed rate" in capsys.readouterr().err


def test_a_file_wins_over_a_name_and_a_folder_does_not(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copy(pretrained.find("drowsiness"), "apnea")
    Path("drowsiness").mkdir()
    assert (
        somnotorch.load("apnea").outputs == somnotorch.load("drowsiness").outputs == ["drowsiness"]
    )
    assert "Did you mean apnea" in failure(capsys, "predict", "apnoea", "a.edf", "--out", "x")


def test_the_weights_are_small_safe_and_those_of_the_cards_command(capsys):
    files = [pretrained.find(name) for name in ("apnea", "drowsiness")]
    assert sum(file.stat().st_size for file in files) < 5e6
    for file in files:
        stored = torch.load(file, weights_only=True)["somnotorch"]
        check_trusted(stored, file)
        assert not re.search(r"'/\w", repr(stored))  # no path of the machine that trained it
        command = shlex.split(pretrained.card(file.stem)["Retrain"])
        config = compose("config", command[2:])
        assert {key: config[key] for key in stored["config"] if key != "units"}.items() <= stored[
            "config"
        ].items()
        assert (config["split"]["name"], stored["origin"]["simulated"]) == (
            stored["origin"]["protocol"],
            False,
        )
        assert run("models", file.stem) == 0
        said = capsys.readouterr().out
        assert all(
            part in said
            for part in ("Inputs", "Training data", "Results", "Limits", "research only")
        )
    assert run("models") == 0
    assert re.findall(r"(?m)^(\w+)  ", capsys.readouterr().out) == ["name", *pretrained.NAMES]


def test_inspect_describes_a_users_checkpoint(capsys):
    assert run("inspect", ROOT / "tests/stored/format_1/night_net/best.ckpt") == 0
    said = capsys.readouterr().out
    assert all(
        part in said
        for part in ("Any of: C3-M2 at 128 Hz", "Simulated", "auroc 0.", "research only")
    )


@pytest.mark.filterwarnings("ignore:.*InconsistentVersion")
def test_yasa_gives_yasas_own_stages(lab, tmp_path):
    import mne
    import yasa

    assert run("predict", "yasa", lab / "sim01-0001.edf", "--out", tmp_path) == 0
    raw = mne.io.read_raw_edf(lab / "sim01-0001.edf", preload=True, verbose="error")
    own = yasa.SleepStaging(
        raw, eeg_name="EEG C4-A1", eog_name="EOG LOC-A2", emg_name="EMG chin"
    ).predict()
    ours = somnotorch.read_scoring(tmp_path / "sim01-0001_hypnogram.csv").stage_codes
    assert (ours == own.as_int().to_numpy()).mean() > 0.9
    record = somnotorch.Record(lab / "sim01-0001.edf", lab / "sim01-0001-nsrr.xml")
    results = somnotorch.evaluate("yasa", records=[record])
    assert results["test/accuracy"] == pytest.approx((ours == record.open()[1].stage_codes).mean())
    assert results["experiment"].startswith("YASA")


@pytest.mark.filterwarnings("ignore::somnotorch.InputWarning")
def test_yasa_stages_the_sound_time_as_if_the_rest_were_not_there(lab):
    night, labels = somnotorch.read_recording(lab / "sim01-0001.edf"), ["EEG C4-A1", "EMG chin"]
    eeg, emg = (night.signal(label) for label in labels)
    model, off = somnotorch.load("yasa"), np.zeros(2 * len(eeg))

    def staged(*rows):
        settings = {"rate": 256, "unit": "uV", "labels": labels[: len(rows)]}
        return model.predict(Recording.from_array(np.stack(rows), **settings)).probability()

    padded = staged(np.r_[off, eeg], np.r_[off, emg])
    assert np.isnan(padded[:60]).all()
    assert np.abs(padded[60:] - staged(eeg, emg)).mean() < 0.005
    emg[len(emg) // 2 :] = 0
    np.testing.assert_allclose(staged(eeg, emg)[15:], staged(eeg)[15:], atol=1e-6)


def test_events_have_times_and_both_criteria_are_named(model, tmp_path):
    night = oximetry_night(tmp_path / "night.edf", 1, seconds=7200, an_hour=4)  # lone events
    true = np.array(somnotorch.read_scoring(tmp_path / "night_events.tsv").spans("apnea"))
    prediction = model.predict(night)
    found = np.array([event.span for event in prediction.events])
    assert len(found) == len(true) == prediction.statistics["apneas_4pct"] == 8
    assert np.abs(found - true).mean() < 10
    assert all(
        event.probability >= prediction.estimates["apnea"].threshold for event in prediction.events
    )
    assert run("predict", "apnea", night, "--out", tmp_path / "out") == 0
    page = (tmp_path / "out" / "night.html").read_text()
    assert "REI (3% criterion)" in page
    assert "REI (4% criterion)" in page
    assert summary(tmp_path / "out")[0]["apneas_4pct"] == "8"


def test_the_heart_rate_alone_gives_long_events_and_no_4_percent_count(oximetry):
    prediction = somnotorch.load("apnea", channels=["Pulse"]).predict(oximetry)
    assert len(prediction.events) > 10
    assert min(event.duration for event in prediction.events) >= 10 - 1e-6
    assert "apneas_4pct" not in prediction.statistics


def test_the_network_takes_over_where_the_spo2_is_lost(oximetry, model):
    with pytest.warns(InputWarning, match="for 60 minutes there is no signal in SpO2"):
        prediction = model.predict(edited(oximetry, lambda values: values[0, 3600:].fill(0)))
    whole = model.predict(oximetry).events
    assert [e.span for e in prediction.events if e.onset < 3400] == [
        e.span for e in whole if e.onset < 3400
    ]
    assert sum(event.onset > 3600 for event in prediction.events) > 5


def test_a_settled_class_is_shown_in_bold(tmp_path):
    night = oximetry_night(tmp_path / "night.edf", 1, seconds=7200, an_hour=0)
    assert run("predict", "apnea", night, "--out", tmp_path / "out") == 0
    [row], page = summary(tmp_path / "out"), (tmp_path / "out" / "night.html").read_text()
    assert row["severity"] == "normal"
    assert f"Severity class: <strong>{row['severity']}" in page


@pytest.mark.parametrize(
    ("an_hour", "name", "others"),
    [(8, "mild", "normal and moderate"), (20, "moderate", "mild and severe")],
)
def test_a_class_comes_with_the_others_that_its_interval_reaches(an_hour, name, others, tmp_path):
    night = oximetry_night(tmp_path / "night.edf", 1, seconds=7200, an_hour=an_hour)
    assert run("predict", "apnea", night, "--out", tmp_path / "out") == 0
    [row], page = summary(tmp_path / "out"), (tmp_path / "out" / "night.html").read_text()
    assert row["severity"] == name
    assert f"also reaches {others}" in row["note"]
    assert f"<strong>{name}</strong>. The 95% interval also reaches {others}." in page


def test_a_night_without_spo2_is_not_called_normal(tmp_path):
    night = oximetry_night(tmp_path / "n.edf", 1, seconds=7200, an_hour=0, channels=["Pulse"])
    assert run("predict", "apnea", night, "--out", tmp_path / "out") == 0
    [row], page = summary(tmp_path / "out"), (tmp_path / "out" / "n.html").read_text()
    assert (float(row["apneas_per_recorded_hour"]) < 5, row["severity"]) == (True, "uncertain")
    assert "uncertain, because sleep apnea cannot be ruled out without SpO2" in page


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    """Two hours with 20 falls each of 2, 3, 4 and 8 points."""
    shape = np.interp(np.arange(90), [40, 60, 66, 76], [0, 1, 1, 0])
    values = np.concatenate([97 - depth * shape for depth in [2, 3, 4, 8] * 20]).round()
    path = tmp_path_factory.mktemp("mixed") / "night.edf"
    return write_edf(path, [signal("SpO2", values, 1, "%")])


def test_the_apneas_are_the_desaturations_and_those_are_exported(mixed, tmp_path):
    assert run("predict", "apnea", mixed, "--out", tmp_path) == 0
    [row] = summary(tmp_path)
    keys = ("apneas_per_recorded_hour", "odi3", "apneas_per_recorded_hour_4pct", "odi4")
    assert [float(row[key]) for key in keys] == [30, 30, 20, 20]
    assert "overrides" not in row
    table = pandas.read_csv(tmp_path / "night_events.tsv", sep="\t")
    falls = table[table["trial_type"] == "desaturation"]
    assert falls["desaturation"].tolist() == [3, 4, 8] * 20
    assert falls["lowest_spo2"].tolist() == [94, 93, 89] * 20
    assert (falls["onset"] % 90).tolist() == pytest.approx([42] * 60, abs=1)
    marks = somnotorch.read_scoring(tmp_path / "night_annotations.edf").events
    assert [mark.onset for mark in marks if mark.text == "desaturation"] == falls["onset"].tolist()


@pytest.mark.parametrize(
    ("override", "recorded", "apneas"),
    [
        ("data.criterion=4", "events.apnea.criterion=4", 40),
        ("events.apnea.threshold=0.9", "events.apnea.threshold=0.9", 20),
        ("events.apnea.shortest=60", "events.apnea.shortest=60", 0),
    ],
)
def test_an_override_that_changes_the_events_is_recorded(
    mixed, override, recorded, apneas, tmp_path
):
    assert run("predict", "apnea", mixed, "--out", tmp_path, override) == 0
    [row] = summary(tmp_path)
    assert (int(row["apneas"]), row["overrides"]) == (apneas, recorded)
    assert recorded in (tmp_path / "night.html").read_text()
    status = json.loads((tmp_path / "night_prediction.json").read_text())
    assert list(status["overrides"]) == [recorded.partition("=")[0]]


@pytest.mark.parametrize(
    ("name", "override"),
    [
        ("apnea", "events.apnea.shortest=5"),
        ("drowsiness", "events.drowsiness.criterion=4"),
        (ROOT / "tests/stored/format_2/night_net/best.ckpt", "data.criterion=4"),
    ],
)
def test_an_override_that_can_have_no_effect_is_refused(mixed, name, override, tmp_path, capsys):
    said = failure(capsys, "predict", name, mixed, "--out", tmp_path / "out", override)
    assert "has no effect" in said
    assert not (tmp_path / "out").exists()


@pytest.mark.realdata
@pytest.mark.parametrize(("name", "truth"), [("a01", 69.6), ("x19", 56.2)])
def test_breathing_resumes_between_the_events_from_real_heartbeats(model, name, truth):
    prediction = model.predict(REAL / "apnea-ecg-beats" / f"{name}.hea")
    starts, ends = np.array([event.span for event in prediction.events]).T
    assert (starts[1:] - ends[:-1]).min() >= 3
    assert prediction.apnea_index == pytest.approx(truth, rel=0.45)


def intervals(path, values):
    np.savetxt(path, values * 1000, "%d")
    return path


def test_drowsy_time_counts_only_wake_and_n1_and_says_so(tmp_path):
    beats = 0.9 + 0.02 * np.random.default_rng(0).normal(size=4000)
    night = intervals(tmp_path / "beats.txt", beats)
    model = somnotorch.load("drowsiness", events={"drowsiness": {"threshold": 1e-6}})
    (hypnogram := tmp_path / "beats_stages.txt").write_text("\n".join(["W", "N1", "N2", "R"] * 30))
    unstaged, staged = model.predict(night), model.predict(night, stages=hypnogram)
    assert unstaged.statistics["drowsy_min"] == pytest.approx(60, abs=1)
    assert staged.statistics["drowsy_min"] == pytest.approx(30, abs=1)
    assert "only the time in W and N1" in staged.remarks[0]
    assert run("predict", "drowsiness", night, "--out", tmp_path / "out") == 0
    for text in (
        summary(tmp_path / "out")[0]["note"],
        (tmp_path / "out" / "beats.html").read_text(),
    ):
        assert "tells stage N1 from wake" in text
        assert "only the time in W and N1" in text


@pytest.mark.realdata
def test_drowsiness_hardly_changes_when_a_beat_is_dropped(tmp_path):
    values = np.diff(read_beats(REAL / "apnea-ecg-beats" / "b01.qrs"))
    model = somnotorch.load("drowsiness")
    drowsy = []
    for dropped in range(3):
        prediction = model.predict(intervals(tmp_path / f"{dropped}.txt", values[dropped:]))
        drowsy.append(
            prediction.probability()[:960] >= prediction.estimates["drowsiness"].threshold
        )
    assert 0.1 < drowsy[0].mean() < 0.9
    assert max((drowsy[0] != other).mean() for other in drowsy) <= 0.05
