"""Made-up files in the shapes of real formats, each beside its right reading."""

import json
from pathlib import Path

import mne
import numpy as np
import pytest
from support import ROOT, failure, run

import somnotorch
from somnotorch import InputError
from somnotorch.datasets.inspection import inspect

FILES = Path(__file__).with_name("lab_files")
CASES = {p.parent.name: json.loads(p.read_bytes()) for p in sorted(FILES.glob("*/expected.json"))}

pytestmark = pytest.mark.filterwarnings("ignore::somnotorch.InputWarning")


def seen(name, **options):
    case, folder = CASES[name], FILES / name
    scoring = case["scoring"] and folder / case["scoring"]
    return inspect(folder / case["recording"], scoring, coding=case["coding"], **options)


def fits(kind, wanted):
    if isinstance(wanted, list):
        return kind in wanted
    return kind != wanted[4:] if wanted.startswith("not:") else kind == wanted


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if "call" not in case])
def test_reads_right(name):
    case = CASES[name]
    if name == "onset-duration-only":
        with pytest.raises(InputError, match="no column that says what they mark"):
            seen(name)
        return
    result = seen(name)
    for word in case["refusal_or_warning_mentions"] or ():
        assert word in " ".join(result["warnings"]).replace(name, "")
    assert (case["stages"] or {}).items() <= result["stages"].items()
    assert case["arousals"] in (None, result["arousals"])
    assert case["breathing_events"] in (None, result["apneas"])
    kinds = {channel["label"]: channel["kind"] for channel in result["channels"]}
    for label, wanted in (case["kinds"] or {}).items():
        found = kinds.values() if "duration" in case else [kinds[label]]
        assert any(fits(kind, wanted) for kind in found), label
    for standard, wanted in case.get("mapping", {}).items():
        assert result["mapping"][standard] in wanted
    slack = 2 if name.startswith("rr-") else 0.3  # a list of beats ends with its last beat
    assert result["duration"] == pytest.approx(case.get("duration", result["duration"]), abs=slack)
    if "event_spans" in case:
        night = somnotorch.read_recording(FILES / name / case["recording"])
        events = somnotorch.read_scoring(FILES / name / case["scoring"], night).spans("apnea")
        assert [[start, end - start] for start, end in events] == case["event_spans"]


@pytest.mark.parametrize(
    "name",
    [
        n
        for n, case in CASES.items()
        if case["scoring"] and (case["stages"] or case["breathing_events"])
    ],
)
def test_the_scoring_is_found_without_being_named(name):
    case = CASES[name]
    found = inspect(FILES / name / case["recording"], None, coding=case["coding"])
    assert found["scoring"] == [case["scoring"]]


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.json", "// stages\n[\n0,\n1,\n2\n]", "is not JSON"),
        ("a.csv", "onset,duration,event\n5,12,\n50,12,", "nothing under 'event'"),
    ],
)
def test_what_would_shift_or_lose_every_label_is_refused(name, text, cause, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=cause):
        somnotorch.read_scoring(tmp_path / name, coding="nsrr")


def test_a_logs_further_column_is_not_part_of_its_labels(tmp_path):
    log = next((FILES / "wsc-allscore").glob("*.txt"))
    (tmp_path / "a.txt").write_text(log.read_text().replace("\n", "\tchecked\n"))
    assert (
        somnotorch.read_scoring(tmp_path / "a.txt").stage_names
        == somnotorch.read_scoring(log).stage_names
    )


def test_grouped_thousands_are_no_readings(tmp_path):
    (path := tmp_path / "a.txt").write_text("Time;RR (ms)\n1;900\n2;1,024\n3;950\n4;910\n5;990")
    with pytest.raises(InputError, match="line 3 seems to group thousands"):
        somnotorch.read_recording(path)
    ring = FILES / "oximeter-wellue" / "night.csv"
    path.write_text(ring.read_text().replace("65535", '"65,535"'))
    pulses = [somnotorch.read_recording(file).channels[1].read() for file in (ring, path)]
    np.testing.assert_array_equal(pulses[1], np.where(pulses[0] > 1000, np.nan, pulses[0]))


def test_a_raw_keeps_its_start():
    folder = FILES / "mne-raw-start-time"
    night = somnotorch.read_recording(mne.io.read_raw_edf(folder / "night.edf", verbose="error"))
    assert somnotorch.read_scoring(folder / "night.csv", night).stages.edges[0] == 240


def test_a_night_of_zeros_is_refused(tmp_path, capsys):
    model = ROOT / "tests/stored/format_1/night_net/best.ckpt"
    night = FILES / "all-zero-night" / "night.edf"
    assert "flat or missing throughout" in failure(
        capsys, "predict", model, night, "--out", tmp_path
    )
    assert "night,failed" in (tmp_path / "summary.csv").read_text()


def test_a_scorer_can_be_chosen():
    folder = FILES / "bids-parallel-stagings"
    table = next(folder.glob("*.tsv"))
    rows = [line.split("\t") for line in table.read_text().splitlines()]
    for scorer in ("rater_a", "MODEL_B"):
        wanted = [
            row[3].upper()[0] + row[3][1:2] * row[3].startswith("n")
            for row in rows
            if row[5] == scorer.lower()
        ]
        assert somnotorch.read_scoring(table, scorer=scorer).stage_names == wanted
    with pytest.raises(InputError, match="no scorer 'rater_b'.*rater_a"):
        somnotorch.read_scoring(table, scorer="rater_b")


def test_inspect_lists_the_labels_and_takes_a_users_own(tmp_path, capsys):
    folder = FILES / "unknown-label-not-shown"
    labels = {row["label"]: row for row in seen(folder.name)["labels"]}
    assert labels["W"] == {"label": "W", "count": 8, "taken_for": "W"}
    assert labels["EvtType7"]["taken_for"] == "unknown"
    (tmp_path / "mine.yaml").write_text("evttype7: [apnea, arousal]\n")
    assert run("inspect", folder / "night.edf", "--labels", tmp_path / "mine.yaml") == 0
    said = capsys.readouterr()
    assert "apnea and arousal" in said.out
    assert f"Apneas and hypopneas: {labels['EvtType7']['count']}" in said.out
    assert "not understood" not in said.err


def test_the_last_of_alices_stages_lasts_to_the_end():
    result = seen("rml-scoring")
    assert result["stages"] == {"W": 8, "N1": 4, "N2": 12, "N3": 8, "R": 8, "unscored": 0}
    assert result["apneas"] == 6


@pytest.mark.parametrize("maker", ["contec", "emay", "masimo", "wellue"])
def test_oximeters_give_their_readings_and_nothing_for_no_reading(maker):
    night = somnotorch.read_recording(FILES / f"oximeter-{maker}" / "night.csv")
    saturation, pulse = night.signal("SpO2", rate=1), night.signal("PULSE")
    assert (night.clock, saturation[-1], pulse[-1]) == (86100, 91, 64)
    assert 85 < np.nanmin(saturation) < np.nanmax(saturation) <= 100 > np.nanmax(pulse)
    assert np.isnan(saturation).any() or maker == "contec"
