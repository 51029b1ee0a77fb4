import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import somnotorch
from somnotorch import InputError, InputWarning, Recording
from somnotorch.recording.channel import array_channel
from somnotorch.recording.channel_names import load_spellings
from somnotorch.recording.quality import signal_quality
from somnotorch.recording.resampling import polyphase

NOISE = np.random.default_rng(0).normal(0, 20, (8, 2000))


def recording(*labels, unit="uV", values=NOISE):
    return Recording.from_array(values[: len(labels)], rate=100, unit=unit, labels=labels)


@pytest.mark.parametrize(
    ("wanted", "label"),
    [
        *(("C3-M2", label) for label in ("EEG C3-A2", "C3A2", "c3_m2", "EEG (C3-A2)", "EEG(sec)")),
        *(("ABD", label) for label in ("ABDO RES", "Resp (abdominal)", "abdo")),
        *(("SaO2", label) for label in ("SpO2", "SO2", "SAO2")),
        *(("E1-M2", label) for label in ("LOC_A2", "EOG(L)", "EOG E1-M2")),
        *[
            ("Chin1-Chin2", "EMG chin"),
            ("Chin1-Chin2", "L Chin-R Chin"),
            ("ECG", "ekg"),
            ("CHEST", "THOR RES"),
        ],
        *[
            ("AIRFLOW", "Resp oro-nasal"),
            ("T7-M2", "T3-A2"),
            ("RESP", "Resp (sum)"),
            ("Fpz-Cz", "EEG Fpz-Cz"),
        ],
    ],
)
def test_finds_channels_by_meaning(wanted, label):
    assert [str(match) for match in recording("EEG2", "C3-O1", label, "Leg L").find(wanted)] == [
        label
    ]


@pytest.mark.parametrize("labels", [("C3", "M2"), ("EEG C3-Ref", "EEG A2-Ref"), ("C3-Cz", "M2-Cz")])
def test_derives_a_channel_from_its_electrodes(labels):
    np.testing.assert_allclose(recording(*labels).signal("C3-M2"), NOISE[0] - NOISE[1])
    np.testing.assert_allclose(recording("M2-C3").signal("C3-M2"), -NOISE[0])


@pytest.mark.parametrize("labels", [("C4-M1", "EEG", "EEG2"), ("C3", "M1"), ("C3-Ref", "M2-CLE")])
def test_never_takes_another_site(labels):
    with pytest.raises(
        InputError, match=f"no channel C3-M2.*{', '.join(labels)}.*montage.map.C3-M2=LABEL"
    ):
        recording(*labels).signal("C3-M2")


def test_ambiguous_and_duplicate_labels():
    with pytest.raises(InputError, match="several.*'montage.map.C3-M2=EEG C3-A2'"):
        recording("EEG C3-A2", "C3A2").signal("C3-M2")
    with pytest.warns(InputWarning, match="several channels are labelled 'ECG'"):
        twice = recording("ECG", "ECG")
    with pytest.raises(InputError, match="ECG#1, ECG#2"):
        twice.signal("ECG")
    np.testing.assert_array_equal(twice.signal("ECG#2"), NOISE[1])


def test_users_can_add_spellings(tmp_path):
    (tmp_path / "good.yaml").write_text("channels:\n  ABD: {spellings: [Bauchgurt]}")
    spellings = load_spellings(tmp_path / "good.yaml")
    assert str(*spellings.find("ABD", ["BAUCHGURT"])) == "BAUCHGURT"
    assert spellings.kind("Bauchgurt") == "effort"
    (tmp_path / "bad.yaml").write_text("channels:\n  ABD: {spellings: Bauchgurt}")
    with pytest.raises(InputError, match="bad.yaml.*must be a list"):
        load_spellings(tmp_path / "bad.yaml")


@pytest.mark.parametrize(
    ("unit", "factor"),
    [("uV", 1), ("µV", 1), ("μV", 1), ("UV", 1), ("\x83ÊV", 1), ("mV", 1e3), ("V", 1e6)],
)
def test_voltages_become_microvolts(unit, factor):
    np.testing.assert_allclose(
        recording("C3-M2", unit=unit, values=NOISE / factor).signal("C3-M2"), NOISE[0]
    )


@pytest.mark.parametrize(
    ("unit", "scale", "cause"),
    [("", 1, "no unit"), ("mV", 1, "implausible"), ("uV", 1e-3, "implausible")],
)
def test_a_doubtful_unit_warns_and_can_be_overridden(unit, scale, cause):
    doubtful = recording("C3-M2", unit=unit, values=NOISE * scale)
    with pytest.warns(InputWarning, match=f"{cause}.*montage.units.C3-M2"):
        doubtful.signal("C3-M2")
    np.testing.assert_allclose(
        doubtful.signal("C3-M2", unit="uV" if scale == 1 else "mV"), NOISE[0]
    )


def test_saturation_as_a_fraction_and_zero_as_missing():
    with pytest.warns(InputWarning, match="converted to percent"):
        values = recording("SpO2", unit="", values=np.array([[0.97, 0, 0.95]])).signal("SaO2")
    np.testing.assert_allclose(values, [97, np.nan, 95])


def test_mne_and_arrays():
    raw = mne.io.RawArray(NOISE[:1] * 1e-6, mne.create_info(["C3-A2"], 100, "eeg"), verbose=False)
    np.testing.assert_allclose(somnotorch.read_recording(raw).signal("C3-M2"), NOISE[0])
    with pytest.raises(InputError, match="shape"):
        Recording.from_array(NOISE.T, rate=100, unit="uV", labels=list("abcdefgh"))


RATES = st.sampled_from([4, 10, 32, 62.4725, 100, 128, 200, 250, 256])


@given(RATES, RATES, st.floats(0, 0.9))
def test_resampling_a_stretch_equals_resampling_the_whole(before, after, where):
    channel = array_channel("x", NOISE[0], before, "uV").at_rate(after)
    start = int(where * channel.length)
    stop = min(start + 40, channel.length)
    np.testing.assert_allclose(channel.read(start, stop), channel.read()[start:stop], atol=1e-9)


def test_resampling_keeps_the_band_and_the_offset_and_removes_aliases():
    time = np.arange(25600) / 256
    x = 1000 + np.sin(2 * np.pi * 7 * time) + np.sin(2 * np.pi * 90 * time)
    own = array_channel("x", x, 256, "uV").at_rate(100).read()
    np.testing.assert_allclose(
        own[100:-100], 1000 + np.sin(2 * np.pi * 7 * np.arange(100, 9900) / 100), atol=2e-3
    )


def test_signal_quality():
    x = NOISE[0].clip(-60, 60)
    x[:200], x[400:800], x[1000:1100] = np.nan, 3, 60
    quality = signal_quality(recording("C3-M2", values=x[None]).channels[0])
    assert quality == pytest.approx({"missing": 0.1, "flat": 0.2, "clipped": 0.05}, abs=0.002)


@pytest.mark.parametrize(("up", "down"), [(1, 1), (16, 25), (1, 2), (4, 1), (25, 32), (1, 50)])
@pytest.mark.parametrize("length", [1, 99, 1600])
@pytest.mark.parametrize("hole", [False, True])
def test_polyphase_equals_stuffing_filtering_and_picking(up, down, length, hole):
    rng = np.random.default_rng(length)
    values, taps = rng.normal(size=length), rng.normal(size=32 * max(up, down) + 1)
    values[length // 2] = np.nan if hole else 1
    stuffed = np.zeros(length * up)
    stuffed[::up] = up * values
    expected = np.convolve(stuffed, taps)[len(taps) // 2 :][: length * up : down]
    found = polyphase(values, taps, up, down)
    known = np.isfinite(found)
    np.testing.assert_allclose(found[known], expected[known], atol=1e-9)
    assert (~known).sum() <= np.isnan(expected).sum() + 2 * hole * up
