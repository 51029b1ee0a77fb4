import edfio
import mne
import numpy as np
import pyedflib
import pytest
from support import REAL, annotation_signal, noise, signal, write_edf

from somnotorch import InputError, InputWarning, read_recording, read_scoring

X = noise(1000)
SAMPLES = sorted((REAL / "format-samples").glob("*/*.[eb]df"))


@pytest.mark.parametrize("name", ["a.edf", "a.EDF", "a.Rec", "a.BDF"])
def test_each_channel_keeps_its_rate_and_gets_its_own_unit(tmp_path, name):
    kind, whole = (edfio.BdfSignal, edfio.Bdf) if "BDF" in name else (edfio.EdfSignal, edfio.Edf)
    signals = [
        kind(X / 1000, 100, label="C3-A2", physical_dimension="mV"),
        kind(X[:320], 32, label="ECG", physical_dimension="uV"),
    ]
    whole(signals).write(tmp_path / name)
    recording = read_recording(tmp_path / name)
    assert [(c.rate, c.unit, c.kind) for c in recording.channels] == [
        (100, "uV", "eeg"),
        (32, "uV", "ecg"),
    ]
    np.testing.assert_allclose(recording.signal("C3-M2"), X, atol=0.01)
    np.testing.assert_allclose(recording.channels[1].read(45, 170), X[45:170], atol=0.01)


@pytest.mark.parametrize(
    ("count", "cut", "length"), [(-1, 0, 1000), (4, 0, 1000), (25, 0, 1000), (10, 30, 900)]
)
def test_a_header_that_disagrees_with_the_file(tmp_path, count, cut, length):
    path = write_edf(tmp_path / "a.edf", [signal("C3-M2", X, 100)], count=count)
    path.write_bytes(path.read_bytes()[: -cut or None])
    with pytest.warns(InputWarning, match="data record"):
        np.testing.assert_array_equal(read_recording(path).signal("C3-M2"), X[:length])


def test_negative_gain_latin1_odd_dates_and_one_unusable_channel(tmp_path):
    signals = [
        signal("C3-M2", X, 100, "µV", (100, -100, -1000, 1000)),
        signal("Thorax Ä", X, 100, "uV", (0, 0, 0, 0)),
    ]
    with pytest.warns(InputWarning, match="Thorax Ä cannot be read"):
        recording = read_recording(
            write_edf(tmp_path / "a.edf", signals, start="23:05:10", date="00.00.00")
        )
    assert recording.clock == 23 * 3600 + 310
    np.testing.assert_allclose(recording.signal("C3-M2"), -X / 10, atol=1e-9)
    with pytest.raises(InputError, match="give no scale"):
        recording.signal("Thorax Ä")


def test_gaps_keep_true_time(tmp_path):
    stamps = [b"+%.1f\x14\x14\0" % t for t in (0.5, 1.5, 2.5, 100.5, 101.5)]
    second = [
        b"+0.5\x15120\x14Sleep stage 2\x14\0",
        b"+101\x151\x14Arousal \xe9\x14\0",
        b"",
        b"",
        b"",
    ]
    signals = [signal("C3-M2", X[:500], 100), annotation_signal(stamps), annotation_signal(second)]
    with pytest.warns(InputWarning, match="1 gap, 97 s"):
        recording = read_recording(path := write_edf(tmp_path / "a.edf", signals, kind="EDF+D"))
    assert (recording.duration, recording.gaps) == (102, [(3, 100)])
    np.testing.assert_array_equal(
        recording.signal("C3-M2"), np.r_[X[:300], np.full(9700, np.nan), X[300:500]]
    )
    scoring = read_scoring(path, recording)
    assert scoring.stages.spans() == [(0, 3, 2), (3, 100, -1), (100, 102, 2)]
    assert scoring.events == ((100.5, 1, "arousal", "Arousal é"),)


def test_a_separate_scoring_is_aligned_by_its_start_time(tmp_path):
    recording = read_recording(
        write_edf(tmp_path / "a.edf", [signal("C3-M2", X[:120], 1)], start="23.59.30")
    )
    marks = annotation_signal(
        [b"+0\x14\x14\0+0\x1530\x14Sleep stage 4\x14\0+30\x1590\x14Sleep stage R\x14\0"]
    )
    path = write_edf(tmp_path / "h.edf", [marks], seconds=0, start="00.00.30")
    with pytest.warns(InputWarning) as caught:
        assert read_scoring(path, recording).hypnogram(120).tolist() == [-1, -1, 3, 4]
    assert any("outrun the signal by 60 s" in str(warning.message) for warning in caught)
    with pytest.raises(InputError, match="is a scoring"):
        read_recording(path)


@pytest.mark.parametrize(
    ("options", "cause"), [({"count": 99999999}, "days"), ({"seconds": "0.000001"}, "rate")]
)
def test_claims_beyond_the_limits_are_refused(tmp_path, options, cause):
    with pytest.raises(InputError, match=cause):
        read_recording(write_edf(tmp_path / "a.edf", [signal("C3-M2", X, 100)], **options))
    (tmp_path / "a.edf").write_bytes((tmp_path / "a.edf").read_bytes()[:252] + b"9999")
    with pytest.raises(InputError, match="9999 channels"):
        read_recording(tmp_path / "a.edf")


@pytest.mark.realdata
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("path", SAMPLES, ids=lambda path: path.name)
def test_real_files_agree_with_another_reader(path):
    if "Hypnogram" in path.name or "edfann" in path.name:
        own, peer = read_scoring(path).stages, mne.read_annotations(path.with_suffix(".edf"))
        for stage, names in enumerate([["W"], ["1", "N1"], ["2", "N2"], ["3", "4", "N3"], ["R"]]):
            seconds = peer.duration[
                np.isin(peer.description.tolist(), [f"Sleep stage {n}" for n in names])
            ].sum()
            assert sum(b - a for a, b, _ in own.spans(stage)) == seconds
        return
    channels = read_recording(path).channels
    try:
        with pyedflib.EdfReader(str(path)) as file:
            factors = [
                {"mV": 1e3, "V": 1e6}.get(file.getPhysicalDimension(i), 1)
                for i in range(len(channels))
            ]
            peers = [file.readSignal(i) * factor for i, factor in enumerate(factors)]
    except OSError:  # too flawed for pyEDFlib
        raw = mne.io.read_raw(path, stim_channel=None, verbose=False)
        peers = [
            row * (1e6 if c.unit == "uV" else 1)
            for c, row in zip(channels, raw.get_data(), strict=True)
        ]
    for channel, peer in zip(channels, peers, strict=True):
        np.testing.assert_allclose(channel.read(), peer, rtol=1e-9, atol=1e-6)
