import csv
import json
import re
import shutil

import edfio
import made_up_weights
import numpy as np
import pytest
from support import failure, oximetry_night, run

import somnotorch
from somnotorch.inference import pretrained

pytestmark = pytest.mark.filterwarnings("ignore::somnotorch.InputWarning")


@pytest.fixture
def psg(lab):
    return lab / "sim01-0001.edf"


@pytest.fixture
def oximetry(tmp_path):
    """An hour with 30 apneas. Its scoring has 20 minutes of wake, and the lights."""
    path = oximetry_night(tmp_path / "in" / "home.edf", seed=0)
    rows = "0\t1200\tSleep stage W\n1200\t2400\tSleep stage N2\n600\t0\tLights off\n"
    with path.with_name("home_events.tsv").open("a") as file:
        file.write(rows)
    return path


def table(path, delimiter=","):
    return list(csv.DictReader(path.read_text().splitlines(), delimiter=delimiter))


def test_psg_gives_one_report_and_one_row(psg, tmp_path, monkeypatch, capsys):
    made_up_weights.install(monkeypatch, tmp_path)
    out = tmp_path / "out"
    assert run("predict", "psg", psg, "--out", out) == 0
    mark = json.loads((out / "sim01-0001_prediction.json").read_text())
    assert mark["models"].pop("stage").startswith("YASA")
    by_drcnn = dict.fromkeys(["rera", "apnea", "wake"], "drcnn")
    assert mark["models"] == {"arousal": "arousal_unet", **by_drcnn}
    assert (mark["targets"]["arousal"], mark["targets"]["rera"]) == ("all", "challenge")
    [row] = table(out / "summary.csv")
    assert all(row[key] for key in ("apnea_index", "arousal_index", "rdi", "N2_percent", "odi3"))
    page = (out / "sim01-0001.html").read_text()
    for text in ("<dt>AHI", "<dt>RDI", "<dt>RERA index", "<dt>Arousal index", '"png":"iVBOR'):
        assert text in page
    events = table(out / "sim01-0001_events.tsv", "\t")
    annotated = somnotorch.read_scoring(out / "sim01-0001_annotations.edf").events
    scored = [event for event in events if event["trial_type"] != "desaturation"]
    assert sum(event.kind != "other" for event in annotated) == len(scored) > 0

    capsys.readouterr()
    assert run("predict", "psg", psg, "--out", out) == 0
    assert "1 were done before" in capsys.readouterr().out
    assert "other settings" in failure(capsys, "predict", "drcnn,apnea", psg, "--out", out)


def test_psg_scores_what_it_can_and_says_what_it_left_out(oximetry, tmp_path, capsys):
    out = tmp_path / "out"
    for _ in range(2):
        assert run("predict", "psg", oximetry, "--out", out) == 0
    assert "1 were done before" in capsys.readouterr().out
    [row] = table(out / "summary.csv")
    assert (row["experiment"], "apnea_index" in row) == ("apnea", False)
    for reason in ("drcnn is left out: it has weights that", "yasa is left out: the rec", "no EEG"):
        assert reason in row["note"]
    assert "<dt>REI" in (out / "home.html").read_text()
    assert not [*out.glob("*.vec"), *out.glob("*hypnogram*")]
    pulseless = somnotorch.Recording.from_array(np.arange(9e3), rate=1, unit="", labels="Body")
    with pytest.raises(somnotorch.InputError, match="none of the models"):
        somnotorch.load("psg").predict(pulseless)


def test_each_output_is_the_first_models_and_settings_reach_their_own(psg, tmp_path, monkeypatch):
    made_up_weights.install(monkeypatch, tmp_path)
    settings = {"montage": {"map": {"ABD": "Flow"}}, "events": {"arousal": {"threshold": 0.11}}}
    both = somnotorch.load(["apnea", "drcnn"], **settings).predict(psg)
    assert [model["experiment"] for model in both.models.values()] == ["apnea", "drcnn", "drcnn"]
    alone = somnotorch.load("apnea").predict(psg)
    np.testing.assert_array_equal(both.probability("apnea"), alone.probability())
    assert (both.channels["ABD"], both.estimates["arousal"].threshold) == ("Flow", 0.11)
    for wrong in ({"montage": {"map": {"Fz": "x"}}}, {"events": {"rera": {}}}, {"channels": ["x"]}):
        with pytest.raises(somnotorch.InputError):
            somnotorch.load("apnea,drcnn", **wrong)
    with pytest.warns(somnotorch.InputWarning, match="apnea: adds nothing"):
        somnotorch.load("drcnn,apnea")


def test_a_listed_model_is_never_left_out_and_a_path_is_never_split(oximetry, tmp_path, capsys):
    said = failure(capsys, "predict", "apnea,arousal_unet", oximetry, "--out", tmp_path / "a")
    assert "no EEG" in said
    shutil.copy(pretrained.find("apnea"), path := tmp_path / "apnea,yasa")
    assert somnotorch.load(str(path)).outputs == ["apnea"]
    assert "whole night" in failure(capsys, "export", "arousal_unet", "--onnx", tmp_path / "a.onnx")
    assert "combination" in failure(capsys, "evaluate", "checkpoint=psg")


def test_the_references_stages_and_lights_give_an_ahi(oximetry, tmp_path, capsys):
    command = ["predict", "apnea", oximetry, "--stages", "reference", "--out", tmp_path / "a"]
    assert run(*command) == 0
    [row], events = (
        table(tmp_path / "a" / "summary.csv"),
        table(tmp_path / "a/home_events.tsv", "\t"),
    )
    falls = [event for event in events if event["trial_type"] == "desaturation"]
    assert float(row["odi3"]) == pytest.approx(1.5 * sum(f["in_wake"] == "false" for f in falls))
    events = [event for event in events if event not in falls]
    asleep = [event for event in events if event["stage"] == "N2"]
    assert 10 < len(asleep) < len(events)
    assert float(row["apnea_index"]) == pytest.approx(len(asleep) * 1.5)
    assert [row[key] for key in ("time_in_bed_min", "sleep_latency_min")] == ["50.0", "10.0"]
    onset = int(float(events[0]["onset"]))
    assert events[0]["clock_time"] == f"00:{onset // 60:02}:{onset % 60:02}"

    (other := tmp_path / "other.txt").write_text("N2\n" * 120)
    for change in (["--scoring", other], ["--lights", "0", "3000"]):
        assert "Name another --out" in failure(capsys, *command, *change)
    assert run(*command[:-1], tmp_path / "b", "--scoring", other, "--lights", "00:10", "3000") == 0
    assert table(tmp_path / "b" / "summary.csv")[0]["total_sleep_min"] == "40.0"
    assert somnotorch.load("apnea").predict(oximetry, stages=other).apnea_index == len(events)


def test_reference_stages_that_are_not_there_are_an_error(tmp_path, capsys):
    path = oximetry_night(tmp_path / "in" / "home.edf", seed=0)
    command = ["predict", "apnea", path, "--stages", "reference", "--out", tmp_path / "a"]
    assert "has no stages" in failure(capsys, *command)
    path.with_name("home_events.tsv").unlink()
    assert "no scoring beside it" in failure(capsys, *command)
    (wrong := tmp_path / "wrong.xml").write_text("<unclosed")
    assert "wrong.xml" in failure(capsys, *command[:3], *command[5:], "--scoring", wrong)


def test_a_truncated_file_is_named_beside_the_numbers(oximetry, tmp_path):
    oximetry.write_bytes(oximetry.read_bytes()[:-2000])
    assert run("predict", "apnea", oximetry, "--stages=reference", "--out", tmp_path / "a") == 0
    assert "holds 3100 data records" in table(tmp_path / "a" / "summary.csv")[0]["note"]
    page = (tmp_path / "a" / "home.html").read_text()
    assert "<sup>1</sup> The file holds 3100 data records" in page
    assert re.search(
        r'AHI \(3% criterion\)</dt> <dd>[\d.]+ <small>/h</small> <sup class="mark">1,2,3<', page
    )


def test_yasa_does_not_stage_the_time_in_which_its_eeg_is_off(psg):
    night, names = somnotorch.read_recording(psg), ["C4-M1", "E1-M2"]
    rows = np.array([night.signal(name) for name in names])
    rows[0, : 360 * 256] = 0
    night = somnotorch.Recording.from_array(rows, rate=256, unit="uV", labels=names)
    stages = somnotorch.load("yasa").predict(night).hypnogram
    assert [stage == "unscored" for stage in stages] == [True] * 12 + [False] * 18


def test_a_setting_that_psg_cannot_use_is_named_even_if_a_model_is_absent():
    with pytest.raises(somnotorch.InputError, match=r"events\.apnae: has no effect"):
        somnotorch.load("psg", events={"apnae": {"threshold": 0.4}})
    with pytest.warns(somnotorch.InputWarning, match=r"montage\.map\.ABD: has no effect"):
        model = somnotorch.load("psg", montage={"map": {"ABD": "Belt"}})
    assert list(model.unavailable) == ["drcnn"]


@pytest.mark.filterwarnings("ignore::somnotorch.InputWarning")
@pytest.mark.parametrize("is_dropped", [True, False])
def test_without_spo2_drcnn_gives_no_index_and_psg_turns_to_the_heart(
    is_dropped, tmp_path, monkeypatch
):
    made_up_weights.install(monkeypatch, tmp_path)
    somnotorch.simulate(tmp_path / "sim", nights=1, hours=0.55, format="edf")
    file = edfio.read_edf(tmp_path / "sim" / "sim00-0001.edf")
    file.get_signal("SpO2").update_data(np.zeros(1980), keep_physical_range=True)
    file.drop_signals([label for label in file.labels if label[:3] in ("EEG", "EOG", "EMG")])
    file.drop_signals(["SpO2"] if is_dropped else [])
    file.write(night := tmp_path / "night.edf")
    alone, combined = (somnotorch.load(name).predict(night) for name in ("drcnn", "psg"))
    reason = "as it needs SaO2 or SpO2" if is_dropped else "only 0 of 33 minutes"
    assert (np.isnan(alone.apnea_index), reason in " ".join(alone.doubts)) == (True, True)
    assert (combined.models["apnea"]["experiment"], combined.apnea_index >= 0) == ("apnea", True)
    assert any("those of the model apnea" in one and reason in one for one in combined.doubts)
    assert "without SpO2" in combined.severity_doubt
