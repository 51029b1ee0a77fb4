import shutil

import numpy as np
import pytest
import wfdb
from scipy.io import loadmat
from support import REAL

from somnotorch import InputError, InputWarning, read_recording, read_scoring
from somnotorch.formats.wfdb_annotations import read_annotations, write_annotations


def assert_equals_wfdb(header, peer):
    record = wfdb.rdrecord(str(peer.with_suffix("")), smooth_frames=False)
    for channel, values, unit in zip(
        read_recording(header).channels, record.e_p_signal, record.units, strict=True
    ):
        expected = values * (1000 if unit == "mV" else 1)
        np.testing.assert_allclose(channel.read(), expected, atol=1e-9)
        np.testing.assert_allclose(channel.read(333, 777), expected[333:777], atol=1e-9)


def test_simulated_challenge_files_open_in_other_readers(night):
    assert_equals_wfdb(night, night)
    assert loadmat(night.with_suffix(".mat"))["val"].shape == (13, 180_000)
    peer, own = (
        wfdb.rdann(str(night.with_suffix("")), "arousal"),
        read_annotations(night.with_suffix(".arousal")),
    )
    assert (peer.sample.tolist(), peer.aux_note, peer.fs) == (own.samples[1:], own.notes[1:], 200)
    assert (
        read_recording(night.parent).name
        == read_recording(night.with_suffix(".mat")).name
        == night.stem
    )


def test_format_212_with_negative_gains_and_a_two_digit_year(slpdb, tmp_path):
    header = slpdb / "sim02-0001.hea"
    shutil.copy(header.with_suffix(".dat"), tmp_path)
    (tmp_path / header.name).write_text(header.read_text().replace("19/1/89", "19/1/1989"))
    assert_equals_wfdb(header, tmp_path / header.name)
    assert read_recording(header).clock == 23 * 3600 + 7 * 60


@pytest.mark.parametrize("form", ["16x2", "16:3", "212+6", "80", "61", "24", "32", "310", "160"])
def test_each_format_is_decoded_also_under_a_header_that_wfdb_refuses(form, tmp_path):
    (tmp_path / "a.dat").write_bytes(np.random.default_rng(0).bytes(12_000))
    line = f"a.dat {form} 2(7)/uV 0 0 0 0 0"
    (tmp_path / "a.hea").write_text(f"a 2 100 1200\n{line} one\n{line} two\n")
    odd = (tmp_path / "a.hea").read_text().replace("a.dat", "b(é).dat")
    shutil.copy(tmp_path / "a.dat", tmp_path / "b(é).dat")
    (tmp_path / "b.hea").write_text(odd, "utf-8-sig")
    assert_equals_wfdb(tmp_path / "b.hea", tmp_path / "a.hea")


def test_a_cut_signal_file_and_labels_of_another_length(night, tmp_path):
    folder = shutil.copytree(night.parent, tmp_path / night.stem)
    header = folder / night.name
    header.write_text(header.read_text().replace("180000", "170000", 1))
    with pytest.raises(InputError, match="180000 labels, but its signal has 170000"):
        read_scoring(folder / f"{night.stem}-arousal.mat", read_recording(header))
    with header.with_suffix(".mat").open("r+b") as file:
        file.truncate(24 + 26 * 1000)
    with pytest.raises(InputError, match=r"\.mat: is cut short: it holds 1000 of the 170000"):
        read_recording(header)


def test_a_micro_sign_in_a_header_is_not_volts(tmp_path):
    (tmp_path / "a.hea").write_text("a 1 100 2\na.dat 16 2/µV 16 0 0 0 0 C3-M2\n", "utf-8")
    np.array([40, -32768], "<i2").tofile(tmp_path / "a.dat")
    np.testing.assert_array_equal(read_recording(tmp_path / "a").signal("C3-M2"), [20, np.nan])


def test_slpdb_stage_notes(tmp_path):
    notes = ["## unknown", "W", "4 LA HA", "MT OA", "R X", "Z CA"]
    write_annotations(
        tmp_path / "a.st",
        list(zip([0, 1, 15000, 22500, 30000, 37500], notes, [0] * 6, strict=True)),
    )
    with pytest.warns(InputWarning, match="'Z'"):
        scoring = read_scoring(tmp_path / "a.st")
    assert scoring.hypnogram().tolist() == [0, -1, 3, -1, 4, -1]
    assert scoring.spans("arousal") == [(60, 90), (120, 150)]


@pytest.mark.realdata
@pytest.mark.parametrize(
    "header", sorted((REAL / "format-samples").glob("*/*.hea")), ids=lambda path: path.name
)
def test_real_records_agree_with_wfdb(header):
    assert_equals_wfdb(header, header)


@pytest.mark.realdata
def test_real_annotations_agree_with_wfdb():
    for path in [
        *(REAL / "slpdb-beats").glob("slp[14]*.[se][tc]*"),
        *(REAL / "format-samples").glob("*/100.atr"),
    ]:
        assert (
            read_annotations(path).samples
            == wfdb.rdann(str(path.with_suffix("")), path.suffix[1:]).sample.tolist()
        )
    assert read_recording(REAL / "slpdb-beats" / "slp32.hea").duration == 640 * 30
