import numpy as np
import pytest
from support import annotation_signal, noise, signal, write_edf

import somnotorch
from somnotorch import InputError, InputWarning, read_scoring
from somnotorch.datasets.discovery import find_records, scored, unique_names
from somnotorch.recording.targets import challenge_arousals
from somnotorch.simulation.cohort import simulate


def make(root, *names):
    for name in names:
        (path := root / name).parent.mkdir(parents=True, exist_ok=True)
        if "Hypnogram" in name or "sleepscoring.edf" in name:
            marks = (
                b"+0\x14\x14\0+0\x157200\x14W\x14\0+7200\x15600\x14N2\x14\0+7800\x153000\x14W\x14\0"
            )
            write_edf(path, [annotation_signal([marks])], seconds=0)
        elif name.lower().endswith((".edf", ".rec")):
            write_edf(path, [signal("EEG", noise(360), 1)], seconds=30)
        else:
            path.write_text("W\n")


@pytest.mark.parametrize(
    ("recording", "scoring"),
    [
        ("edfs/shhs1-1.edf", "annotations/shhs1-1-nsrr.xml"),
        ("a.EDF", "a.edf.XML"),
        ("SC4001E0-PSG.edf", "SC4001EC-Hypnogram.edf"),
        ("SN001.edf", "SN001_sleepscoring.edf"),
        ("ucddb002.rec", "ucddb002_stage.txt"),
        ("sub-1_task-sleep_eeg.edf", "sub-1_task-sleep_events.tsv"),
        ("1.rec", "1_1.txt"),
        ("n1.edf", "n1.txt"),
    ],
)
def test_pairs_by_the_usual_namings(tmp_path, recording, scoring):
    make(
        tmp_path,
        recording,
        scoring,
        "n10.txt",
        "11_1.txt",
        "SC4002EC-Hypnogram.edf",
        f"._{recording}",
    )
    [record] = find_records("folder", tmp_path)
    assert (record.path, record.scorings) == (tmp_path / recording, (tmp_path / scoring,))


def test_predictions_are_never_taken_for_scorings(tmp_path):
    make(tmp_path, "a.edf", "b.edf", "b.txt", "out/a_hypnogram.csv", "out/a_prediction.json")
    with pytest.warns(InputWarning, match="no scoring for 1 recording,"):
        assert [record.name for record in scored(find_records("folder", tmp_path), tmp_path)] == [
            "b"
        ]


def test_sleep_edf_and_slpdb_know_their_subjects(tmp_path):
    make(
        tmp_path,
        "SC4001E0-PSG.edf",
        "SC4002E0-PSG.edf",
        "ST7001J0-PSG.edf",
        "SC4001EC-Hypnogram.edf",
    )
    make(tmp_path, "slp01a.hea", "slp01b.hea", "slp03.hea")
    records = find_records("sleep_edf", tmp_path, trim_wake=30)
    assert [record.subject for record in records] == ["SC400", "SC400", "ST700"]
    assert records[0].open()[1].stages.spans() == [
        (5400, 7200, 0),
        (7200, 7800, 2),
        (7800, 9600, 0),
    ]
    assert [record.subject for record in find_records("slpdb", tmp_path)] == [
        "slp01",
        "slp01",
        "slp03",
    ]
    assert len({record.subject for record in find_records("folder", tmp_path)}) == 4


def test_records_csv_names_subjects_splits_and_scorings(tmp_path):
    make(tmp_path, "x/a.edf", "y/a.edf", "other.txt")
    text = "Cohort\r\nRecord;Subject;Split;Scoring\r\n"
    text += "x/a.edf;Zoë;Train;other.txt\r\n\r\ny_a;ZOË;validation;\r\n"
    (tmp_path / "records.csv").write_text(text, "utf-16")
    found = [
        (r.name, r.subject, r.split, len(r.scorings)) for r in find_records("folder", tmp_path)
    ]
    assert found == [("x_a", "Zoë", "train", 1), ("y_a", "Zoë", "val", 0)]
    for row, cause in (("a,1", "fits several"), ("b,1", "not in the folder"), ("x_a,", "lacks")):
        (tmp_path / "records.csv").write_text(f"record,subject\n{row}")
        with pytest.raises(InputError, match=f"line 2.*{cause}"):
            find_records("folder", tmp_path)


def test_namesakes_get_names_of_their_own(tmp_path):
    paths = [tmp_path / name for name in ("x/n.edf", "y/N.edf", "y/m.edf", "z/k.edf", "z/k.hea")]
    assert unique_names(paths) == ["x_n", "y_N", "m", "k_1", "k_2"]


def test_the_simulator_is_seeded_and_consistent(tmp_path, cohort):
    simulate(tmp_path, nights=1, hours=0.25, seed=1)
    for path in (tmp_path / "training").glob("*/*"):
        assert path.read_bytes() == (cohort / path.relative_to(tmp_path)).read_bytes()
    with pytest.raises(InputError, match="already in use"):
        simulate(tmp_path, nights=1, hours=0.25)
    deviations = set()
    for record in find_records("challenge2018", cohort):
        recording, scoring = record.open()
        derived = challenge_arousals(
            read_scoring(record.path.with_suffix(".arousal"), recording), 900
        )
        np.testing.assert_array_equal(
            derived.samples(200, 180_000), scoring.target.samples(200, 180_000)
        )
        assert record.is_simulated
        deviations.add(round(recording.signal("ABD").std()))
    assert len(deviations) == 5


def test_simulated_deep_sleep_has_slow_waves(night):
    recording, scoring = find_records("challenge2018", night.parent)[0].open()
    spectra = np.abs(np.fft.rfft(recording.signal("C3-M2").reshape(-1, 6000))) ** 2
    slow, stages = spectra[:, 15:90].sum(axis=1), scoring.hypnogram()
    assert slow[stages == 3].mean() > 3 * slow[stages == 4].mean()


def test_the_simulator_scores_the_arousal_that_ends_each_apnea(cohort, lab):
    for record in (somnotorch.find_records(lab)[0], somnotorch.find_records(cohort)[0]):
        recording, scoring = record.open()
        ends = [end for _, end in scoring.spans("apnea")]
        onsets = np.array([onset for onset, _ in scoring.spans("arousal")])
        assert ends
        assert [np.abs(onsets - end).min() for end in ends] == pytest.approx(
            [0] * len(ends), abs=0.01
        )
        targets = challenge_arousals(scoring, recording.duration).spans(1)
        assert min(end - start for start, end, _ in targets) > 3  # the apnea's mask hides it
