"""Commands that are repeated, refused, interrupted or run side by side lose and hide nothing."""

import errno
import os
import shutil
import threading
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from support import composed, failure, oximetry_night, run, train

import somnotorch
from somnotorch import InputWarning
from somnotorch.datasets.record import subjects_of
from somnotorch.recording.channel import Channel
from somnotorch.runs.folder import read_splits
from somnotorch.runtime.files import claimed, write_table
from somnotorch.steps.heart import detect_beats

MLP = ["experiment=arousal_dwt_mlp", "data=folder", "channels=[ABD]", "logger=none"]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def nights(lab, tmp_path):
    return Path(shutil.copytree(lab, tmp_path / "nights"))


def renamed(nights, names):
    (nights / "records.csv").unlink()
    for number, name in enumerate(names, 1):
        for file in nights.glob(f"sim01-000{number}*"):
            file.rename(nights / (name + file.name.removeprefix(f"sim01-000{number}")))
    return nights


def test_a_refused_resume_changes_nothing(nights, tmp_path, capsys):
    command = ["train", *MLP[:3], f"data.root={nights}", f"output={tmp_path / 'run'}"]
    assert run(*command, "trainer.max_epochs=3") == 0
    before = contents(tmp_path / "run")
    assert "max_epochs" in failure(capsys, *command, "resume=true", "trainer.max_epochs=1")
    assert contents(tmp_path / "run") == before

    shutil.copy(nights / "sim01-0002.edf", nights / "sim01-0001.edf")
    said = failure(capsys, *command, "resume=true", "trainer.max_epochs=4")
    assert "have changed since, such as sim01-0001" in said
    assert contents(tmp_path / "run") == before


def test_a_refused_command_leaves_no_folder(lab, tmp_path, capsys):
    output = f"output={tmp_path / 'new' / 'run'}"
    failure(capsys, "train", *MLP, f"data.root={lab}", "channels=[Nothing]", output)
    assert not list(tmp_path.iterdir())


def test_the_advice_after_a_loss_of_nan_can_be_followed(lab, tmp_path, capsys):
    command = ["train", *MLP, f"data.root={lab}", "trainer.max_epochs=2"]
    said = failure(capsys, *command, "model.optimizer.lr=1e30", f"output={tmp_path / 'a'}")
    assert "lower model.optimizer.lr, into another output=" in said
    assert run(*command, "model.optimizer.lr=1e-3", f"output={tmp_path / 'b'}") == 0


def test_a_full_disk_ends_in_a_message(lab, tmp_path, capsys, monkeypatch):
    def write_bytes(path, data):
        if len(data) > 20_000:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return original(path, data)

    original = Path.write_bytes
    monkeypatch.setattr(Path, "write_bytes", write_bytes)
    said = failure(capsys, "train", *MLP, f"data.root={lab}", f"output={tmp_path}")
    assert ".ckpt: No space left on device" in said


def test_a_second_predict_waits_for_its_turn(tmp_path, capsys):
    oximetry_night(night := tmp_path / "night.edf", 0)
    has_it, seen = threading.Event(), []

    def first_command():
        with claimed(tmp_path / "out"):
            has_it.set()
            while "Waiting" not in capsys.readouterr().err and len(seen) < 600:
                seen.append(list((tmp_path / "out").iterdir()))
                threading.Event().wait(0.05)

    (thread := threading.Thread(target=first_command)).start()
    has_it.wait()
    assert run("predict", "apnea", night, "--out", tmp_path / "out") == 0
    thread.join()
    assert len(seen) < 600
    assert not any(seen)


def test_done_before_means_the_same_recording_and_the_same_scoring(tmp_path, capsys):
    oximetry_night(night := tmp_path / "night.edf", 0)
    [table] = set(tmp_path.iterdir()) - {night}
    table.rename(tmp_path / "aside")
    command = ["predict", "apnea", night, "--out", tmp_path / "out"]
    assert run(*command) == 0
    night.chmod(0o600)  # which changes the file's stamp, and no byte
    assert run(*command) == 0
    assert "1 were done before" in capsys.readouterr().out

    (tmp_path / "aside").rename(table)
    assert run(*command) == 0
    assert table.name in (tmp_path / "out" / "night.html").read_text()

    times = night.stat()
    oximetry_night(night, 1)
    os.utime(night, ns=(times.st_atime_ns, times.st_mtime_ns))
    assert "has changed since" in failure(capsys, *command)


def test_an_unfinished_checkpoint_says_so_wherever_it_scores(mlp_run, cohort, night, tmp_path):
    last = mlp_run / "last.ckpt"
    assert run("predict", last, night, "--out", tmp_path) == 0
    for name in ("summary.csv", f"{night.stem}.html"):
        assert "unfinished" in (tmp_path / name).read_text()
    with pytest.warns(InputWarning) as said:
        metrics = somnotorch.evaluate(last, "data=challenge2018", f"data.root={cohort}")
    assert any("not calibrated" in str(warning.message) for warning in said)
    assert "not calibrated" in metrics["warning"]


def test_a_table_is_not_called_a_damaged_checkpoint(tmp_path, capsys):
    (tmp_path / "a.tsv").write_text("onset\tduration\n")
    said = failure(capsys, "evaluate", f"checkpoint={tmp_path / 'a.tsv'}")
    assert "is not a checkpoint" in said
    assert "damaged" not in said


@pytest.mark.parametrize(
    ("first", "second", "other"),
    [
        ("shhs1-200001", "shhs2-200001", "shhs1-200002"),
        ("P01_night1", "P01_night2", "P02_night1"),
        ("mros-visit1-aa0001", "mros-visit2-aa0001", "mros-visit1-aa0002"),
        ("chat-baseline-300001", "chat-followup-300001", "chat-baseline-300002"),
        ("S7 Nacht 1", "S7 Nacht 2", "S8 Nacht 1"),
        ("anna_night1", "anna_night2", "ben_night1"),
        ("00995-100507[001]", "00995-100507[002]", "00999-100507[001]"),
    ],
)
def test_a_persons_nights_are_known_by_their_names(first, second, other):
    subjects = subjects_of("folder", [first, second, other])
    assert subjects[0] == subjects[1] != subjects[2]


@pytest.mark.parametrize("name", ["night{}", "n{}", "study1_night{}", "ucddb00{}"])
def test_numbered_nights_are_not_one_person(name):
    names = [name.format(number) for number in range(5)]
    assert subjects_of("folder", names) == names


def test_names_survive_and_evaluate_knows_seen_subjects(nights, tmp_path, capsys):
    names = ["cr\rx", "=SUM(1)", "'=quoted", "P1_night1", "P2_night1"]
    overrides = ["channels=[ABD]", "logger=none", "split=kfold", "split.folds=3"]
    run_folder = tmp_path / "run"
    train("arousal_dwt_mlp", renamed(nights, names), run_folder, *overrides, data="folder")
    assert {row["record"] for row in read_splits(run_folder)} == set(names)
    for file in nights.glob("P*"):
        file.rename(file.with_name(file.name.replace("night1", "night2")))
    capsys.readouterr()
    data = ["data=folder", f"data.root={nights}"]
    assert run("evaluate", f"checkpoint={run_folder / 'best.ckpt'}", *data) == 0
    said = capsys.readouterr().err
    assert "3 of these records" in said
    assert "2 of these records, such as P1_night2, are other nights of subjects" in said


def test_a_run_names_an_unseen_class_and_unknown_subjects(nights, tmp_path, capsys):
    for file in renamed(nights, "abcde").glob("*.xml"):
        file.write_text(file.read_text().replace("REM sleep|5", "Stage 2 sleep|2"))
    overrides = ["channels=[ABD]", "outputs=[stage]", "logger=none"]
    train("arousal_dwt_mlp", nights, tmp_path / "run", *overrides, data="folder")
    said = capsys.readouterr().err
    assert "R, so the model cannot learn that" in said
    assert "each file counts as a person" in said


def test_a_cell_that_looks_like_a_formula_stays_text(tmp_path):
    write_table(tmp_path / "a.csv", ["name"], [["=1+1"], ["'=1+1"], ["it's"]])
    assert (tmp_path / "a.csv").read_text() == "name\n'=1+1\n''=1+1\nit's\n"


@pytest.mark.parametrize(
    ("override", "expected"),
    [
        ("data.also=[{root: Labor Köln}]", [{"root": "Labor Köln"}]),
        (
            "data.also=[{root: a/night[1] (2), name: folder}]",
            [{"root": "a/night[1] (2)", "name": "folder"}],
        ),
        ("data.scorer=Müller (2)", "Müller (2)"),
        ("data.cohort=[alt] Köln", "[alt] Köln"),
        ("data.labels={Apnö (z): apnea, B: N2}", {"Apnö (z)": "apnea", "B": "N2"}),
        ("tags=[größe,b(1),'c,d']", ["größe", "b(1)", "c,d"]),
        ("subsets=[[EEG(sec),Bauch ü]]", [["EEG(sec)", "Bauch ü"]]),
    ],
)
def test_umlauts_and_brackets_need_no_quotes_in_an_override(override, expected):
    value = composed("night_net", override)
    for key in override.partition("=")[0].split("."):
        value = value[key]
    assert value == expected


def test_beats_in_an_ecg_of_100_khz_take_little_memory():
    def pulses(start, stop):
        return 1000 * np.exp(-(((np.arange(start, stop) % 80_000 - 40_000) / 1000) ** 2))

    tracemalloc.start()
    beats = detect_beats(Channel("ECG", 100_000, 300 * 100_000, "uV", pulses))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(beats[5:-5] % 0.8, 0.4, atol=0.01)
    assert len(beats) > 360
    assert peak < 200e6  # the samples alone are 240 MB
