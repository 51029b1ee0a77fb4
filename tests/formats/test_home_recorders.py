"""Oximeters, chest belts and wrist bands: nothing may be misread or dropped unsaid."""

import shutil
import struct
import warnings
from pathlib import Path

import numpy as np
import pytest

import somnotorch
from somnotorch import InputError, InputWarning, read_recording
from somnotorch.datasets.discovery import recordings_among
from somnotorch.datasets.inspection import inspect

FILES = Path(__file__).with_name("lab_files")
RNG = np.random.default_rng(0)
SPO2, PULSE = RNG.integers(91, 99, 200), RNG.integers(55, 75, 200)
INTERVALS = RNG.integers(52, 70, 600) / 64


def clock(seconds):
    return (
        f"{(23 + int(seconds) // 3600) % 24:02}:{int(seconds) // 60 % 60:02}:{seconds % 60:06.3f}"
    )


def written(tmp_path, *lines, name="night.csv"):
    (path := tmp_path / name).write_text("\n".join(lines), encoding="utf-8")
    return path


def heard(path):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return read_recording(path), " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("header", "is_guessed"),
    [
        ("Время,Уровень кислорода,Частота пульса,Движение", False),
        ("Time,SpO2,Pulse,Motion\nhh:mm:ss,%,bpm,", False),
        ("Zeit,Sauerstoff,Puls,Bewegung\n(hh:mm:ss),(%),(1/min)", False),
        ("Ώρα,Επίπεδο οξυγόνου,Σφυγμός,Κίνηση", True),
        ("My night\nZaman,Oksijen,Nabız,Hareket\n[s],[%],[bpm]", True),
        ("Time,SpO2,Pulse,Motion\nh:min:s,percent,beats/min", False),
        ("Time,O2,Pulse,Motion", True),
        ("", True),
    ],
)
def test_an_oximeters_columns_are_found_in_any_language(header, is_guessed, tmp_path):
    rows = [f"{clock(4 * k)},{SPO2[k]},{PULSE[k]},{k % 3}" for k in range(200)]
    recording, said = heard(written(tmp_path, header, *rows))
    assert recording.signal("SpO2").tolist() == SPO2.tolist()
    assert recording.signal("Pulse").tolist() == PULSE.tolist()
    assert ("By its values" in said) == is_guessed


def test_a_fast_pulse_before_the_saturation_is_not_taken_for_it(tmp_path):
    rows = [f"{clock(k)};{PULSE[k] // 4 + 72};{SPO2[k]}" for k in range(200)]
    assert heard(written(tmp_path, "A;B;C", *rows))[0].signal("SpO2").tolist() == SPO2.tolist()


def test_a_severely_ill_night_is_recognised_with_its_month_first(tmp_path):
    rows = [f'"Mar 14, 2024 {clock(k)}",{SPO2[k] - 12},{PULSE[k]}' for k in range(200)]
    assert heard(written(tmp_path, "A,B,C", *rows))[0].signal("SpO2")[0] == SPO2[0] - 12


def test_a_saturation_as_a_fraction_is_not_taken_for_intervals(tmp_path):
    rows = [f"{clock(k)},{SPO2[k] / 100},{PULSE[k]}" for k in range(200)]
    recording, said = heard(written(tmp_path, "Time,Ox,HR", *rows))
    assert recording.beats is None
    assert "'Ox'" in said


def test_exact_times_decide_even_if_every_other_beat_is_missing(tmp_path):
    ends = np.cumsum(INTERVALS)
    rows = [f"{ends[k]},{INTERVALS[k]}" for k in range(0, 600, 2)]
    recording = read_recording(written(tmp_path, "time,ibi", *rows))
    assert (len(recording.gaps), recording.beats[-1]) == (299, ends[598])


def test_every_table_names_the_columns_of_numbers_that_it_leaves_out(tmp_path):
    readings = [f"{clock(k)},{SPO2[k]},{k % 3},{k % 7 + 0.5}" for k in range(200)]
    recording, said = heard(written(tmp_path, "Time,SpO2,Motion,Mystery", *readings))
    assert "'Mystery'" in said
    assert "'Motion'" in recording.notes[0]
    beats = [f"{1000 * interval},{k % 7}" for k, interval in enumerate(INTERVALS)]
    assert "'Mystery'" in heard(written(tmp_path, "RR,Mystery", *beats))[1]
    stages = written(tmp_path, "onset,stage,Mystery", "0,W,0.5", "30,N2,1.5")
    with pytest.warns(InputWarning, match="'Mystery'"):
        somnotorch.read_scoring(stages)


@pytest.mark.parametrize("form", ["bare", "ms", "named", "unnamed", "starts", "clock", "empatica"])
def test_exact_times_decide_and_every_hole_is_a_gap(form, tmp_path):
    ends = np.cumsum(INTERVALS)
    kept = np.delete(np.arange(600), [50, 200, 201, *range(300, 400)])
    header, row = {
        "bare": ("", lambda t, i: f"{t:.3f}\t{i:.3f}"),
        "ms": ("", lambda t, i: f"{1000 * t:.0f} {1000 * i:.0f}"),
        "named": ("Time,HR,RR (ms)", lambda t, i: f"{t:.3f},{60 / i:.0f},{1000 * i:.0f}"),
        "unnamed": ("t;IBI", lambda t, i: f"{t:.3f};{i:.3f}"),
        "starts": ("time,ibi", lambda t, i: f"{t - i:.3f},{i:.3f}"),
        "clock": ("Zeit;RR-Intervall", lambda t, i: f"{clock(t)};{1000 * i:.0f}"),
        "empatica": ("1710460500.000000, IBI", lambda t, i: f"{t},{i}"),
    }[form]
    path = written(tmp_path, header, *(row(ends[k], INTERVALS[k]) for k in kept))
    recording = read_recording(path)
    holes = [(ends[49], ends[50]), (ends[199], ends[201]), (ends[299], ends[399])]
    np.testing.assert_allclose(recording.gaps, holes, atol=0.003)
    assert recording.long_gaps == recording.gaps[2:]
    assert recording.duration == pytest.approx(ends[-1], abs=0.25)
    assert np.isnan(recording.signal("Heart rate")[round(4 * ends[200])])


def test_empaticas_night_starts_with_its_session(tmp_path):
    rows = [f"{200 + t},{i}" for t, i in zip(np.cumsum(INTERVALS), INTERVALS, strict=True)]
    assert read_recording(written(tmp_path, "1710460500.0, IBI", *rows)).gaps == [(0, 200)]


def test_beats_lost_between_coarse_stamps_do_not_shorten_the_night(tmp_path):
    ends = np.cumsum(INTERVALS)
    rows = [f"{clock(int(ends[k]))},{1000 * INTERVALS[k]:.0f}" for k in range(600) if k % 8]
    duration = read_recording(written(tmp_path, "Time,RR", *rows)).duration
    assert duration == pytest.approx(ends[-1], abs=10)


def test_a_table_with_a_heart_rate_and_intervals_is_a_list_of_beats(tmp_path):
    pairs = (1000 * INTERVALS).round().astype(int).reshape(-1, 2)
    stamps = np.cumsum(INTERVALS)[1::2]
    rows = [f"{clock(t)},63,{a} {b}" for t, (a, b) in zip(stamps, pairs, strict=True)]
    recording = read_recording(written(tmp_path, "Time,Heart rate,Abstand", *rows))
    np.testing.assert_allclose(np.diff(recording.beats), INTERVALS, atol=0.001)


def test_a_space_that_groups_thousands_makes_no_two_beats(tmp_path):
    rows = ["60;980", "60;1 020"] * 10
    assert read_recording(written(tmp_path, "HR;RR", *rows)).duration == 20


def test_polar_flows_beats_without_contact_are_a_gap(tmp_path):
    rows = [f"1000,{'true' if 20 <= k < 35 else 'false'}" for k in range(60)]
    recording = read_recording(written(tmp_path, "duration,offline", *rows))
    assert (recording.duration, recording.gaps) == (60, [(20, 35)])


def test_polars_heart_rate_has_its_own_step_and_start(tmp_path):
    head = ["[Params]", "StartTime=23:10:00.0", "Interval=5", "[HRZones]", "185", "[HRData]"]
    recording = read_recording(written(tmp_path, *head, *(f"{p}\t0" for p in PULSE), name="a.hrm"))
    assert (recording.duration, recording.clock) == (1000, 83400)
    assert recording.signal("Pulse").tolist() == PULSE.tolist()


def test_both_o2rings_files_give_their_readings_and_are_found_in_a_folder(tmp_path):
    flags = np.arange(200) == 7
    samples = np.column_stack([SPO2, PULSE, flags, 0 * SPO2, 0 * SPO2]).astype(np.uint8)
    header = struct.pack("<HH5BII", 3, 2024, 3, 14, 23, 55, 0, 1040, 800).ljust(40, b"\0")
    (tmp_path / "20240314235500").write_bytes(header + samples.tobytes())
    trailer = bytes.fromhex("0000000048125ada").ljust(48, b"\0")
    model_s = bytes.fromhex("01030000000000000400") + samples[:, :3].tobytes() + trailer
    (tmp_path / "20240315235500").write_bytes(model_s)
    recordings = [read_recording(record.path) for record in somnotorch.find_records(tmp_path)]
    assert [(one.duration, one.clock) for one in recordings] == [(800, 86100), (200, 86100)]
    for recording in recordings:
        np.testing.assert_array_equal(recording.signal("SpO2"), np.where(flags, np.nan, SPO2))


def test_dominos_signal_finds_the_scorings_of_its_date(tmp_path):
    shutil.copy(FILES / "domino-spo2-text" / "SPO2 - night.txt", tmp_path)
    head = ["Signal ID: FlowD\\flow", "Signal Type: Impuls", ""]
    for date in ("night", "other"):
        row = "23:58:00,000-23:58:15,000; 15;OA; N2"
        written(tmp_path, *head, row, name=f"Flow Events - {date}.txt")
    [record] = somnotorch.find_records(tmp_path)
    recording, scoring = record.open()
    assert np.isnan(recording.signal("SpO2")[0])
    assert (len(record.scorings), scoring.spans("apnea")) == (1, [(60, 75)])


def test_a_cpaps_session_gets_the_file_of_events_that_was_open(tmp_path):
    folder = FILES / "resmed-events-stamped-at-end"
    for start in ("20240314_222954", "20240315_020000"):
        shutil.copy(folder / "20240314_222954_EVE.edf", tmp_path / f"{start}_EVE.edf")
    for start in ("20240314_223000", "20240315_010000", "20240315_020007"):
        shutil.copy(folder / "20240314_223000_BRP.edf", tmp_path / f"{start}_BRP.edf")
    paired = [record.scorings[0].name[9:15] for record in somnotorch.find_records(tmp_path)]
    assert paired == ["222954", "222954", "020000"]


@pytest.mark.parametrize(
    ("name", "contents", "cause"),
    [
        ("a.csv", b"", "is empty"),
        (
            "a.txt",
            b"Dear colleague,\nhere is the night.",
            "not understood.*'Dear colleague,'.*SpO2",
        ),
        ("a.csv", b"x,y\n1,2\n3,4\n", "not understood"),
        ("a.txt", b"W\nN1\nN2\n", "is a scoring"),
        ("a.xlsx", b"PK\x03\x04" + bytes(60), "workbook"),
        ("a.csv", b"\xd0\xcf\x11\xe0" + bytes(60), "workbook"),
    ],
)
def test_a_file_that_is_no_recording_is_called_what_it_is(name, contents, cause, tmp_path):
    (tmp_path / name).write_bytes(contents)
    with pytest.raises(InputError, match=cause):
        inspect(tmp_path / name, None)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_night_that_starts_without_readings_is_found_in_its_folder(encoding, tmp_path):
    rows = [f"{clock(k)},--,--" for k in range(600)]
    rows += [f"{clock(k)},{SPO2[k % 200]},{PULSE[k % 200]}" for k in range(600, 2000)]
    path = tmp_path / "night.csv"
    path.write_text("\n".join(["Ώρα,Επίπεδο οξυγόνου,Σφυγμός", *rows]), encoding=encoding)
    assert recordings_among([path]) == [path]
    assert heard(path)[0].signal("SpO2")[600:800].tolist() == SPO2.tolist()
