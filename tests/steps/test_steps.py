from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import signal
from support import REAL

from somnotorch import read_recording
from somnotorch.data import (
    CancelArtefacts,
    LowPass,
    Observe,
    RollingScale,
    SensorFilters,
    Surroundings,
)
from somnotorch.features.filters import by_fft, zero_phase
from somnotorch.formats.wfdb_annotations import read_beats
from somnotorch.models.night_net.bands import Bands
from somnotorch.recording.channel import Channel, array_channel
from somnotorch.steps import RobustScale
from somnotorch.steps.base import Layout
from somnotorch.steps.cycles import detect_breaths
from somnotorch.steps.heart import HeartRate, detect_beats
from somnotorch.steps.tensors import Taps, at_rate, read_tensor

CPU = torch.device("cpu")
TIME = np.arange(24_000) / 200
RNG = np.random.default_rng(0)


def channel(values, kind, rate=200):
    return replace(array_channel(kind, values, rate, "uV"), kind=kind)


def tone(frequency):
    return np.sin(2 * np.pi * frequency * TIME)


def agreement(found, true):
    near = np.abs(found[:, None] - true) < 0.1
    return near.any(axis=0).mean(), near.any(axis=1).mean()


def test_beats_are_detected_across_blocks(slpdb):
    recording = read_recording(slpdb / "sim02-0001")
    assert (
        min(agreement(detect_beats(recording.pick("ECG")[0]), read_beats(recording.beats_file)))
        > 0.998
    )
    assert len(detect_beats(channel(np.r_[np.full(500, np.nan), np.ones(5000)], "ecg"))) == 0


def beats_after_a_cut(values, cut, rate=200):
    return (
        detect_beats(
            Channel("ECG", rate, len(values) - cut, "uV", lambda a, b: values[cut + a : cut + b])
        )
        + cut / rate
    )


@pytest.mark.parametrize("per_minute", [35, 46, 70, 150])
def test_the_beats_do_not_depend_on_where_the_ecg_starts(per_minute):
    generator, time = np.random.default_rng(0), np.arange(200 * 90) / 200
    true = np.cumsum(60 / per_minute * generator.normal(1, 0.03, 250))
    true, values = true[true < 89], generator.normal(0, 15, len(time))
    for height, delay, width in [(50, -0.16, 0.025), (500, 0, 0.012), (150, 0.28, 0.05)]:
        values += height * np.exp(-0.5 * ((time[:, None] - true - delay) / width) ** 2).sum(axis=1)
    for cut in range(0, 400, 23):
        found = beats_after_a_cut(values, cut)
        start = true[true > 2.2][0] - 0.1
        np.testing.assert_allclose(found[found > start], true[true > start], atol=0.011)


@pytest.mark.realdata
def test_real_beats_hardly_depend_on_where_the_ecg_starts():
    headers = sorted((REAL / "challenge2018-minutes").rglob("*.hea"))[::24]
    changed = []
    for values in (read_recording(header).signal("ECG") for header in headers):
        whole, *others = (beats_after_a_cut(values, cut) for cut in (0, 37, 80, 121, 170))
        shares = [agreement(whole[whole > 2], other[other > 2]) for other in others]
        changed.append(np.min(shares) < 0.95)
    assert len(changed) > 100 and sum(changed) <= 1


@pytest.mark.realdata
def test_beats_of_record_100():
    stem = REAL / "format-samples" / "wfdb-python" / "100"
    true = read_beats(stem.with_suffix(".atr"))
    assert len(true) == 2273
    assert min(agreement(detect_beats(read_recording(stem).pick("ECG")[0]), true)) > 0.999


def test_heart_rate_drops_implausible_intervals_and_leaves_long_holes():
    beats = np.sort(np.r_[np.delete(np.arange(0, 100, 0.8), [20, *range(60, 90)]), 30.1])
    values = HeartRate(lambda: beats, 4)(0, 400)
    assert values[np.isfinite(values)] == pytest.approx(75)
    assert np.flatnonzero(np.isnan(values))[[0, -1]].tolist() == [189, 291]


def test_filters_remove_drift_and_both_mains():
    hum = 5 * (tone(50) + tone(60))
    eeg, emg = SensorFilters()(
        [channel(300 + tone(10) + hum, "eeg"), channel(tone(1) + tone(35) + hum, "emg")], CPU
    )
    assert np.abs(eeg.read() - tone(10))[2000:-2000].max() < 0.02
    assert np.abs(emg.read() - tone(35))[2000:-2000].max() < 0.05


def test_cancelling_in_the_papers_order():
    ecg, eye, brain = RNG.normal(0, [[500], [50], [10]], (3, len(TIME)))
    rows = [
        channel(brain + 0.3 * eye + 0.05 * np.roll(ecg, -2), "eeg"),
        channel(eye + 0.1 * ecg, "eog"),
        channel(ecg, "ecg"),
    ]
    step = CancelArtefacts()
    step.layout(Layout(["eeg", "eog", "ecg"], ["eeg", "eog", "ecg"], 200))
    eeg, eog, _ = step(rows, CPU)
    assert (eog.read() - eye)[2000:-9].std() < 4
    assert (eeg.read() - brain)[2000:-9].std() < 2
    assert (step.sources({"eog"}), len(step.sources({"eeg"}))) == ({"eog", "ecg"}, 3)


def test_breaths():
    tops, troughs = detect_breaths(channel(tone(0.25) + RNG.normal(0, 0.2, len(TIME)), "effort"))
    np.testing.assert_allclose(tops[tops > 2], np.arange(5, 120, 4), atol=0.25)
    np.testing.assert_allclose(troughs % 4, 3, atol=0.25)
    assert len(detect_breaths(channel(np.full(9000, 5.0), "effort"))[0]) == 0


def test_surroundings_see_a_burst_half_a_minute_away():
    x = tone(20) * np.where((TIME >= 90) & (TIME < 96), np.e**2, 1)
    variability, burst, dip = (row.read() for row in Surroundings()([channel(x, "emg")], CPU)[1:])
    assert max(variability[10_000], burst[10_000]) < 1e-6
    assert burst[14_000] + dip[14_000] == pytest.approx(2, abs=1e-3)


def test_rolling_scale_follows_the_gain_and_ignores_bursts():
    x = RNG.normal(size=36_000) * np.repeat([20.0, 200], 18_000) + 500
    x[5000:5200] += RNG.normal(0, 400, 200)
    x[9000:9500] = 7
    scaled, level = (row.read() for row in RollingScale()([channel(x, "eeg", 10)], CPU))
    assert [scaled[3000:5000].std(), scaled[30_000:].std()] == pytest.approx([1, 1], abs=0.05)
    assert scaled[5000:5200].std() > 15
    assert np.isnan(scaled[9000:9500]).all()
    assert level[[4000, 33_000]] == pytest.approx([0, np.log(10)], abs=0.05)


def test_the_breathing_features_of_an_epoch():
    step = Observe()
    layout = step.layout(Layout(["ABD"], ["effort"], 100))
    rows = step([channel(40 * tone(0.3)[::2], "effort", 100)], CPU)
    assert len(rows) == len(layout.names)
    amplitude, frequency, deviation = (row.read()[12:-12] for row in rows[-3:])
    assert frequency == pytest.approx(0.3, abs=0.002)
    assert amplitude.std() < 0.01 * amplitude.mean()
    assert deviation.max() < 0.002


def test_the_breathing_features_follow_deeper_and_faster_breaths():
    time = np.arange(60_000) / 100
    depth, pace = 1 + 0.5 * np.sin(2 * np.pi * time / 200), np.where(time < 300, 0.22, 0.33)
    x = 40 * depth * np.sin(2 * np.pi * np.cumsum(pace) / 100)
    rows = Observe()([channel(x, "effort", 100)], CPU)
    amplitude, frequency, deviation = (row.read()[:234] for row in rows[-3:])
    calm, middles = np.r_[10:105, 130:224], slice(128, 234 * 256, 256)
    assert np.std(amplitude[calm] / depth[middles][calm]) < 0.03 * amplitude.mean()
    assert frequency[calm] == pytest.approx(pace[middles][calm], abs=0.01)
    assert deviation[117] > 0.04 > 0.005 > deviation[calm].max()


@pytest.mark.parametrize(("before", "after"), [(200, 128), (200, 8), (25, 128), (199.97, 128)])
@pytest.mark.parametrize("hole", [0, 300])
def test_resampling_in_torch_equals_numpys(before, after, hole):
    x = 500 + RNG.normal(size=9000)
    x[4000 : 4000 + hole] = np.nan
    source = channel(x, "eeg", before)
    own, peer = at_rate(source, after, CPU), source.at_rate(after).read()
    for start, stop in ((0, len(peer)), (0, 2), (41, 300), (len(peer) - 3, len(peer))):
        found, wanted = own.read(start, stop), peer[start:stop]
        known = np.isfinite(wanted)
        np.testing.assert_allclose(found[known], wanted[known], atol=1e-9)
        assert (np.isnan(found) != ~known).sum() <= 2 * (1 + after / before)


def test_resampling_and_filtering_stay_on_their_device():
    meta = torch.device("meta")
    [clean] = LowPass()([at_rate(channel(tone(3), "eeg"), 128, meta)], meta)
    [measured] = Bands()([clean], meta)
    assert read_tensor(measured, 0, 10 * measured.rate, meta).is_meta
    assert SensorFilters()([channel(tone(3), "eeg")], meta)[0].reader.compute(0, 9).is_meta


@pytest.mark.parametrize("band", [(0.05, 15), (10, 95)])
def test_the_recursive_filter_and_its_convolution_equal_scipys(band):
    sections = signal.butter(2, band, "bandpass", fs=200, output="sos")
    x = 300 + RNG.normal(size=60_000).cumsum()
    wanted = signal.sosfiltfilt(sections, x, padtype="even", padlen=2000)
    np.testing.assert_allclose(zero_phase(torch.tensor(x), sections, 200), wanted, atol=1e-6)
    padded = torch.tensor(np.pad(x, 2000, "reflect"))
    np.testing.assert_allclose(by_fft(padded, sections)[2000:-2000], wanted, atol=1e-6)
    assert not zero_phase(torch.full((900,), 7.3).double(), sections, 200).any()


def test_rolling_scale_in_pieces_equals_the_plain_formula_and_reads_once(monkeypatch):
    monkeypatch.setattr("somnotorch.steps.scaling._PAGE_ON_CPU", 150)
    x = RNG.normal(size=100 * 1000) * np.geomspace(5, 50, 100_000) + np.linspace(0, 99, 100_000)
    x[20_000:80_000], x[95_010:95_030] = 3, np.nan
    means, spreads = (f(x.reshape(-1, 100), axis=1) for f in (np.nanmean, np.nanstd))
    live = np.flatnonzero(spreads > 0)
    centre, spread = (
        np.interp(
            np.arange(len(x)) / 100,
            live + 0.5,
            [np.median(values[live[np.abs(live - k) <= 54]]) for k in live],
        )
        for values in (means, spreads)
    )
    spread[20_000:80_000], source, counts = np.nan, channel(x, "eeg", 10), []
    counting = replace(source, reader=lambda a, b: counts.append(b - a) or source.reader(a, b))
    scaled, level = RollingScale()([counting], CPU)
    found = np.concatenate([scaled.read(a, a + 2500) for a in range(0, len(x), 2500)])
    np.testing.assert_allclose(found, (x - centre) / spread, atol=1e-9)
    assert sum(counts) < 1.5 * len(x)  # only the flat stretch is read twice, to look beyond it
    np.testing.assert_allclose(level.at_rate(1, held=True).read(), np.log(spread / 20)[::10])


def test_robust_scale_takes_the_quartiles():
    x = np.append(RNG.normal(5, 3, 1001), [np.nan, 1e6])
    low, middle, high = np.nanpercentile(x, [25, 50, 75])
    found = RobustScale()([channel(x, "eeg")], CPU)[0].read()
    np.testing.assert_allclose(found, ((x - middle) / (high - low)).clip(-20, 20), atol=1e-6)


@pytest.mark.parametrize(("mode", "numpys"), [("reflect", "reflect"), ("replicate", "edge")])
def test_a_filter_sees_the_signals_ends_as_numpy_pads_them(mode, numpys):
    rng = np.random.default_rng(0)
    x, taps = rng.normal(size=333), signal.firwin(21, 0.3)
    found = Taps(taps).read(channel(x, "eeg"), mode, CPU, 0, len(x))
    np.testing.assert_allclose(found, np.convolve(np.pad(x, 10, numpys), taps, "valid"), atol=1e-12)


def test_the_low_pass_takes_hum_out_and_keeps_the_rest_in_place():
    wanted = tone(0.3) + tone(12) + tone(40)
    x = wanted + 100 * tone(50) + 100 * tone(60)
    x[6000:8000], x[12_000] = 0, np.nan
    clean, saturation = LowPass()([channel(x, "emg"), channel(x, "spo2")], CPU)
    whole = clean.read()
    np.testing.assert_allclose(whole[200:5800], wanted[200:5800], atol=0.02)
    assert not whole[6100:7900].any()
    assert np.abs(np.flatnonzero(np.isnan(whole)) - 12_000).max() < 70
    for start, stop in ((0, 3), (10, 700), (23_990, 24_000)):
        np.testing.assert_allclose(clean.read(start, stop), whole[start:stop], atol=1e-9)
    np.testing.assert_array_equal(saturation.read(), x)
