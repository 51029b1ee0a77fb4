"""Comparing two scorings, against scikit-learn and YASA."""

import json
import re

import numpy as np
import pytest
from sklearn.metrics import cohen_kappa_score, confusion_matrix, f1_score
from support import failure, oximetry_night, run

import somnotorch
from somnotorch.formats.edf import write_annotations

STAGES = ["W", "N1", "N2", "N3", "R"]


def table(path, stages=(), events=()):
    rows = [f"{30 * n}\t30\t{STAGES[code] if code >= 0 else '?'}" for n, code in enumerate(stages)]
    rows += [f"{onset}\t{duration}\t{kind}" for onset, duration, kind in events]
    path.parent.mkdir(exist_ok=True)
    path.write_text("\n".join(["onset\tduration\ttrial_type", *rows]))
    return path


def hypnograms(seed):
    rng = np.random.default_rng(seed)
    first = np.concatenate([[0] * 5, rng.integers(0, 5, 40).repeat(4), [0] * 3])
    second = np.where(rng.random(len(first)) < 0.3, rng.integers(0, 5, len(first)), first)
    return first, second


@pytest.mark.parametrize("seed", range(3))
def test_epochs_agree_as_scikit_learn_says(tmp_path, seed):
    first, second = hypnograms(seed)
    first[10:14], second[50] = -1, -1
    found = somnotorch.agreement(
        table(tmp_path / "a.tsv", first), table(tmp_path / "b.tsv", second)
    )
    both = (first >= 0) & (second >= 0)
    first, second = first[both], second[both]
    assert found["epochs"] == both.sum()
    assert found["kappa"] == pytest.approx(cohen_kappa_score(first, second))
    assert found["macro_f1"] == pytest.approx(f1_score(first, second, average="macro"))
    confusion = [[found[f"confusion_{a}_{b}"] for b in STAGES] for a in STAGES]
    assert confusion == confusion_matrix(first, second).tolist()


def test_agreement_and_both_sides_statistics_are_yasas(tmp_path):
    yasa = pytest.importorskip("yasa")
    sides = hypnograms(5)
    files = [table(tmp_path / f"{n}.tsv", side) for n, side in enumerate(sides)]
    found = somnotorch.agreement(*files)
    theirs = [
        yasa.Hypnogram([STAGES[code] for code in side], scorer=str(n))
        for n, side in enumerate(sides)
    ]
    assert found["kappa"] == pytest.approx(theirs[0].evaluate(theirs[1]).get_agreement()["kappa"])
    for ending, hypnogram in zip(("_reference", ""), theirs, strict=True):
        statistics = hypnogram.sleep_statistics()
        assert found[f"total_sleep_min{ending}"] == statistics["TST"]
        assert found[f"efficiency_percent{ending}"] == pytest.approx(statistics["SE"], abs=0.01)
    assert (
        somnotorch.read_scoring(files[0]).statistics["total_sleep_min"] == (sides[0] > 0).sum() / 2
    )


def test_events_are_paired_one_to_one_and_not_in_wake(tmp_path):
    stages = [0] * 4 + [2] * 120
    scored = [(200, 20, "apnea"), (300, 20, "apnea"), (400, 20, "apnea"), (500, 5, "arousal")]
    other = [(10, 20, "apnea"), (200, 10, "apnea"), (211, 10, "apnea"), (305, 20, "apnea")]
    other += [(418, 20, "apnea"), (900, 20, "apnea")]
    found = somnotorch.agreement(
        table(tmp_path / "a.tsv", stages, scored), table(tmp_path / "b.tsv", stages, other)
    )
    assert (found["apnea_event_precision"], found["apnea_event_recall"]) == (2 / 5, 2 / 3)
    assert found["apnea_event_f1"] == 0.5
    assert (found["apnea_index_reference"], found["apnea_index"]) == (3, 5)


def test_two_scorers_of_one_file_and_two_folders(tmp_path, capsys):
    first, second = hypnograms(0)
    rows = [
        f"{30 * n}\t30\t{STAGES[code]}\t{who}"
        for who, side in {"ann": first, "bob": second}.items()
        for n, code in enumerate(side)
    ]
    both = tmp_path / "both.tsv"
    both.write_text("\n".join(["onset\tduration\ttrial_type\tscorer", *rows]))
    assert run("agree", both, both, "--scorers", "ann", "bob", "--json") == 0
    kappa = json.loads(capsys.readouterr().out)["kappa"]
    assert kappa == pytest.approx(cohen_kappa_score(first, second))

    nights = [hypnograms(1), hypnograms(2)]
    for number, sides in enumerate(nights):
        for folder, side in zip("ab", sides, strict=True):
            table(tmp_path / folder / f"night{number}.tsv", side)
    command = "agree", tmp_path / "a", tmp_path / "b", "--out", tmp_path / "page.html"
    assert run(*command, "--json") == 0
    found = json.loads(capsys.readouterr().out)
    assert found["kappa"] == pytest.approx(cohen_kappa_score(*np.hstack(nights)))
    assert found["records"]["night1"]["kappa"] == pytest.approx(cohen_kappa_score(*nights[1]))
    assert f"{found['kappa']:.2f}"[:-1] in (tmp_path / "page.html").read_text()
    assert "is there already" in failure(capsys, *command)


def test_a_prediction_agrees_as_its_written_files_do(net_run, lab, tmp_path, capsys):
    night = lab / "sim01-0001.edf"
    [record] = [one for one in somnotorch.find_records(lab) if one.path == night]
    found = somnotorch.agreement(
        record.open()[1], somnotorch.load(net_run / "best.ckpt").predict(night)
    )
    assert run("predict", net_run / "best.ckpt", night, "--out", tmp_path) == 0
    capsys.readouterr()
    assert run("agree", lab, tmp_path, "--json") == 0
    written = json.loads(capsys.readouterr().out)
    assert found["epochs"] == written["epochs"] == 30
    assert found["kappa"] == pytest.approx(written["kappa"])
    assert run("agree", lab, tmp_path) == 0
    assert "N3" in capsys.readouterr().out


def test_scorings_with_nothing_in_common_are_refused(tmp_path, capsys):
    stages = table(tmp_path / "a.tsv", [0, 2, 2])
    events = table(tmp_path / "b.tsv", events=[(5, 20, "apnea")])
    assert "in common" in failure(capsys, "agree", stages, events)


def agreed(capsys, *sides, status=0):
    """What ``agree --json`` prints, and what it says."""
    capsys.readouterr()
    assert run("agree", *sides, "--json") == status
    printed = capsys.readouterr()
    return json.loads(printed.out), printed.err


def test_a_night_in_which_one_side_finds_nothing_stays_in_the_pool(tmp_path, capsys):
    arousal, apneas = [(100, 5, "arousal")], [(50 * k, 25, "apnea") for k in range(40)]
    for name, found in (("found", apneas), ("overlooked", [])):
        table(tmp_path / "ann" / f"{name}.tsv", [2] * 120, arousal + apneas)
        table(tmp_path / "bob" / f"{name}.tsv", [2] * 120, arousal + found)
    table(tmp_path / "ann" / "staged.tsv", [2] * 120, apneas)
    table(tmp_path / "bob" / "staged.tsv", [2] * 120)  # a hypnogram says nothing of events
    found, said = agreed(capsys, tmp_path / "ann", tmp_path / "bob")
    assert (found["apnea_event_recall"], found["apnea_event_missed"]) == (0.5, 40)
    assert "staged: one side is not known to have scored apnea" in said


def test_a_models_night_without_events_has_missed_the_scorers(tmp_path, capsys):
    night = oximetry_night(tmp_path / "nights" / "a.edf", 0, an_hour=0)
    table(night.with_name("a_events.tsv"), events=[(900, 12, "Hypopnea")])
    assert run("predict", "apnea", night, "--out", tmp_path / "out", "--write", "events") == 0
    found, _ = agreed(capsys, night.parent, tmp_path / "out")
    assert (found["apnea_event_missed"], found["records"]["a"]["apneas"]) == (1, 0)


def test_a_corrected_prediction_is_read_as_it_now_stands(tmp_path, capsys):
    night = oximetry_night(tmp_path / "nights" / "a.edf", 0)
    assert run("predict", "apnea", night, "--out", tmp_path / "out", "--write", "events") == 0
    written = tmp_path / "out" / "a_events.tsv"
    before = somnotorch.agreement(night.with_name("a_events.tsv"), written)
    lines = written.read_text().splitlines()
    lines.remove(next(line for line in lines if "\tapnea\t" in line))
    written.write_text("\n".join(lines))
    after = somnotorch.agreement(night.with_name("a_events.tsv"), written)
    assert (before["apneas"], after["apneas"]) == (30, 29)
    assert ("hypoxic_burden" in before, "hypoxic_burden" in after) == (True, False)


def test_a_bad_file_stops_no_other_night(tmp_path, capsys):
    for who in ("ann", "bob"):
        table(tmp_path / who / "n1.tsv", [0, 2, 2, 4])
        for name in ("README.txt", "notes.txt"):
            (tmp_path / who / name).write_text(f"Scored by {who} in March, by the AASM's rules.")
    found, said = agreed(capsys, tmp_path / "ann", tmp_path / "bob")
    assert (list(found["records"]), "README" in said) == (["n1"], False)
    assert "notes.txt: is taken for no night" in said
    table(tmp_path / "ann" / "n2.tsv", [0, 2, 2, 4])
    (tmp_path / "bob" / "n2.tsv").write_bytes(bytes(range(256)))
    found, said = agreed(capsys, tmp_path / "ann", tmp_path / "bob", status=1)
    assert list(found["records"]) == ["n1"]
    assert re.search(r"error: .*n2\.tsv", said)


def test_the_table_of_nights_sets_an_rei_only_beside_an_rei(tmp_path, capsys):
    night = oximetry_night(tmp_path / "nights" / "a.edf", 0)
    planted = somnotorch.read_scoring(night.with_name("a_events.tsv")).events
    table(night.with_name("a_events.tsv"), [0] * 60 + [2] * 60, [e[:3] for e in planted])
    assert run("predict", "apnea", night, "--out", tmp_path / "out") == 0
    capsys.readouterr()
    assert run("agree", night.parent, tmp_path / "out") == 0
    shown = dict(
        zip(*map(str.split, capsys.readouterr().out.strip().splitlines()[-2:]), strict=True)
    )
    assert shown["apneas_per_recorded_hour"] == shown["apneas_per_recorded_hour_reference"]
    assert "apnea_index_reference" not in shown


@pytest.mark.filterwarnings("ignore:.*flat or missing")
def test_events_where_the_probe_was_off_are_no_misses(tmp_path):
    night = oximetry_night(tmp_path / "a.edf", 0, seconds=7200, channels=["SpO2"])
    values = somnotorch.read_recording(night).signal("SpO2")
    values[4830:] = 0
    recording = somnotorch.Recording.from_array(values, rate=1, unit="%", labels="SpO2")
    prediction = somnotorch.load("apnea").predict(recording)
    found = somnotorch.agreement(tmp_path / "a_events.tsv", prediction)
    assert (found["apnea_event_recall"], found["apneas_reference"]) == (1, 60)
    assert found["apnea_event_hits"] == found["apneas"] < 50


@pytest.mark.parametrize(("scored", "detected", "hits"), [(305, 312, 1), (575, 584, 0)])
def test_a_pair_counts_as_its_scored_event_does(tmp_path, scored, detected, hits):
    stages = [2] * 10 + [0] * 10 + [2] * 10  # awake from 300 to 600 s
    found = somnotorch.agreement(
        table(tmp_path / "a.tsv", stages, [(scored, 20, "apnea")]),
        table(tmp_path / "b.tsv", stages, [(detected, 20, "apnea")]),
    )
    assert [found[f"apnea_event_{name}"] for name in ("hits", "extra", "missed")] == [hits, 0, 0]


def test_the_lights_that_predict_was_given_hold_in_agree(tmp_path, capsys):
    night = oximetry_night(tmp_path / "nights" / "a.edf", 0)
    table(night.with_name("a_events.tsv"), [0] * 40 + [2] * 80, [(2000, 20, "apnea")])
    options = "--stages", "reference", "--lights", 900, 3000, "--write", "edf"
    assert run("predict", "apnea", night, "--out", tmp_path / "out", *options) == 0
    found = agreed(capsys, night.parent, tmp_path / "out")[0]["records"]["a"]
    assert found["sleep_latency_min"] == found["sleep_latency_min_reference"] == 5


def test_lights_that_one_side_knows_hold_for_both(tmp_path):
    stages = [0] * 40 + [2] * 80
    with_lights = table(tmp_path / "a.tsv", stages, [(900, 0, "Lights off")])
    found = somnotorch.agreement(with_lights, table(tmp_path / "b.tsv", stages))
    assert found["sleep_latency_min"] == found["sleep_latency_min_reference"] == 5


def test_a_models_reras_are_no_arousals_even_without_its_status(tmp_path):
    marks = [(0, None, "somnotorch psg"), (100, 5, "arousal"), (200, 15, "rera")]
    write_annotations(tmp_path / "a_annotations.edf", marks, None)
    found = somnotorch.read_scoring(tmp_path / "a_annotations.edf").statistics
    assert (found["arousals"], found["reras"]) == (1, 1)
