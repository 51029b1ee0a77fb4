import csv
import json
import shutil

import edfio
import mne
import numpy as np
import pytest
from support import failure, oximetry_night, run

import somnotorch
from somnotorch.inference import exports


def summary(folder):
    with (folder / "summary.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_exports_load_in_mne_at_the_right_times(net_run, lab, tmp_path):
    night = lab / "sim01-0002.edf"
    assert run("predict", net_run / "best.ckpt", night, "--out", tmp_path) == 0
    prediction = somnotorch.load(net_run / "best.ckpt").predict(night)
    expected = [(event.onset, event.duration, event.kind) for event in prediction.events]
    expected += [(*fall[:2], "desaturation") for fall in prediction.desaturations]
    expected.sort()
    assert {"apnea", "desaturation"} <= {kind for *_, kind in expected}
    marks = mne.read_annotations(tmp_path / "sim01-0002_annotations.edf")
    assert (
        sorted(
            (m["onset"], m["duration"], m["description"])
            for m in marks
            if " " not in m["description"]
        )
        == expected
    )
    assert "somnotorch night_net target=challenge" in marks.description
    with (tmp_path / "sim01-0002_events.tsv").open() as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    bids = mne.Annotations(
        *(
            [kind(r[key]) for r in rows]
            for kind, key in ((float, "onset"), (float, "duration"), (str, "trial_type"))
        )
    )
    assert sorted(zip(bids.onset, bids.duration, bids.description, strict=True)) == expected
    for name in ("sim01-0002_annotations.edf", "sim01-0002_hypnogram.csv"):
        again = somnotorch.read_scoring(tmp_path / name, somnotorch.read_recording(night))
        assert [["W", "N1", "N2", "N3", "R"][k] for k in again.hypnogram()] == prediction.hypnogram
    np.testing.assert_allclose(
        np.loadtxt(tmp_path / "sim01-0002.vec"), prediction.probability(), atol=0.00051
    )


def test_bad_records_namesakes_and_odd_names(mlp_run, lab, tmp_path, capsys):
    inputs, out = tmp_path / "é [1] a=b", tmp_path / "out"
    for number, name in enumerate(["x/night.edf", "y/night.edf", "=SUM(1).edf"], 1):
        (inputs / name).parent.mkdir(exist_ok=True, parents=True)
        shutil.copy(lab / f"sim01-000{number}.edf", inputs / name)
    (inputs / "broken.edf").write_bytes(b"0" * 100)
    predict = ("predict", mlp_run / "best.ckpt", "--out", out, "--write", "vec")
    assert "broken.edf: does not start with an EDF" in failure(capsys, *predict, inputs)
    assert [(row["record"], row["status"]) for row in summary(out)] == [
        ("'=SUM(1)", "ok"),
        ("x_night", "ok"),
        ("y_night", "ok"),
        ("broken", "failed"),
    ]
    for folder in "xy":  # namesakes that come in separate calls
        assert run(*predict[:3], tmp_path / "later", *predict[4:], inputs / folder) == 0
    assert len({path.read_bytes() for path in (tmp_path / "later").glob("night*.vec")}) == 2


def test_an_interrupted_batch_continues_and_nothing_else_is_overwritten(
    mlp_run, cohort, tmp_path, capsys, monkeypatch
):
    original, written = exports.export_events, []

    def interrupted(prediction, path):
        written.append(prediction.name[-1])
        if len(written) == 3:
            raise KeyboardInterrupt
        original(prediction, path)

    monkeypatch.setitem(exports.TABLES, "events", interrupted)
    command = [mlp_run / "best.ckpt", cohort, "--out", tmp_path, "--write", "vec,events"]
    assert run("predict", *command) == 130
    assert run("predict", *command) == 0
    assert ("".join(written), len(summary(tmp_path))) == ("123345", 5)
    assert "another checkpoint" in failure(capsys, "predict", mlp_run / "last.ckpt", *command[1:])
    (tmp_path / "sim01-0001_annotations.edf").write_text("mine")
    assert "is there already" in failure(capsys, "predict", *command[:-1], "edf")
    assert (tmp_path / "sim01-0001_annotations.edf").read_text() == "mine"


def test_a_patients_name_goes_nowhere(lab, tmp_path, capsys):
    shutil.copytree(lab, data := tmp_path / "data")
    for path in data.glob("*.edf"):
        edf = edfio.read_edf(path.read_bytes())
        edf.patient = edfio.Patient(code="MRN-4711", name="Zzyzx")
        edf.write(path)
    run_folder = tmp_path / "run"
    assert (
        run(
            "train",
            "experiment=arousal_dwt_mlp",
            "data=folder",
            f"data.root={data}",
            f"output={run_folder}",
            "trainer.max_epochs=1",
        )
        == 0
    )
    assert run("predict", run_folder / "best.ckpt", path, "--out", run_folder / "out") == 0
    assert run("inspect", path, "--json") == 0
    written = [file.read_bytes() for file in run_folder.rglob("*") if file.is_file()]
    assert not any(
        b"Zzyzx" in text or b"MRN-4711" in text
        for text in [*written, "".join(capsys.readouterr()).encode()]
    )


def test_complete_stages_the_rest_of_a_night(slpdb, tmp_path):
    truth = somnotorch.read_scoring(slpdb / "sim02-0001.st").hypnogram()
    known = np.arange(len(truth)) % 8 < 4
    names = np.array(["W", "N1", "N2", "N3", "R"])[truth]
    (tmp_path / "part.txt").write_text("\n".join(np.where(known, names, "?")))
    assert (
        run(
            "complete",
            slpdb / "sim02-0001.hea",
            "--scoring",
            tmp_path / "part.txt",
            "--out",
            tmp_path / "out",
        )
        == 0
    )
    with (tmp_path / "out" / "sim02-0001_hypnogram.csv").open() as file:
        agrees = np.array([row["stage"] for row in csv.DictReader(file)]) == names
    assert agrees[known].all()
    assert agrees[~known].mean() > 0.7


@pytest.mark.parametrize(
    ("text", "cause"), [("0.5\n1.2\n", "between 0 and 1"), ("0.5\nhigh\n", "'high'")]
)
def test_score_reports_a_bad_file_and_pads_a_short_one(cohort, tmp_path, capsys, text, cause):
    (tmp_path / "sim01-0001.vec").write_text(text)
    (tmp_path / "sim01-0002.vec").write_text("0\n")
    assert run("score", tmp_path, cohort) == 1
    said = capsys.readouterr()
    assert cause in said.err
    assert "padded with zeros" in said.err
    assert "gross       0.500000" in said.out


def test_a_night_with_an_earlier_releases_statistics_is_scored_again(tmp_path):
    night = oximetry_night(tmp_path / "nights" / "a.edf", 0)
    command = "predict", "apnea", night, "--out", tmp_path / "out", "--write", "events"
    assert run(*command) == 0
    status = json.loads((path := tmp_path / "out" / "a_prediction.json").read_text())
    del status["night"]
    status["statistics"]["odi3"] = 0
    path.write_text(json.dumps(status))
    assert run(*command) == 0
    assert json.loads(path.read_text())["statistics"]["odi3"] == 30
