"""Channels that die, are noise or are too slow."""

import warnings

import numpy as np
import pytest
import torch
from support import ROOT, pipeline

import somnotorch
from somnotorch import InputWarning, Recording
from somnotorch.data.night import Night, channel_warnings, unscored
from somnotorch.recording.channel import array_channel
from somnotorch.steps.heart import detect_beats

CPU = torch.device("cpu")
RATE = 100
LABELS = ["C3-M2", "C4-M1", "E1-M2", "Chin1-Chin2", "ABD", "CHEST", "AIRFLOW", "SaO2"]


def signals(minutes):
    rng = np.random.default_rng(0)
    rows = {label: rng.normal(0, 30, minutes * 60 * RATE) for label in LABELS}
    return rows | {"SaO2": 95 + np.repeat(rng.normal(0, 1, minutes * 60), RATE)}


def recording(rows):
    units = ["%" if label == "SaO2" else "uV" for label in rows]
    return Recording.from_array(
        np.stack(list(rows.values())), rate=RATE, unit=units, labels=list(rows)
    )


def opened(own, rows):
    night = recording(rows)
    return Night.of(night, own.open(night, CPU))


MLP = "arousal_dwt_mlp channels=[C3-M2,C4-M1,ABD] windows.skip_start=0"


@pytest.mark.parametrize(
    ("method", "dying", "lost_outputs"),
    [
        (MLP, "ABD", "arousal"),
        (MLP, "C3-M2 C4-M1", "arousal"),
        (MLP, "C3-M2", ""),
        ("arousal_unet", "Chin1-Chin2", "arousal"),
        ("arousal_unet", "E1-M2", ""),
        ("drcnn", "AIRFLOW", "arousal apnea wake"),
        ("drcnn", "SaO2", "apnea"),
        ("drcnn", "C3-M2 C4-M1", "wake"),
        ("night_net channels=[C3-M2,ABD]", "C3-M2", ""),
    ],
)
def test_a_dead_channel_is_named_and_unscored_where_it_is_needed(method, dying, lost_outputs):
    rows, own = signals(10), pipeline(*method.split())
    for label in dying.split():
        rows[label][120 * RATE : 480 * RATE] = np.nan if label == "SaO2" else 7
    night = opened(own, rows)
    for output in ("arousal", "apnea", "wake") if method == "drcnn" else ("arousal",):
        expected = [(120, 480)] if output in lost_outputs else []
        assert list(unscored(own, night, output)) == expected
    [doubt] = [doubt for doubt in channel_warnings(own, night) if "no signal" in doubt]
    assert doubt == f"for 6 minutes there is no signal in {', '.join(dying.split())}."


def test_an_electrode_is_lost_after_an_epoch_but_breathing_may_rest_through_an_apnea():
    rows = signals(10)
    rows["ABD"][: 90 * RATE] = 0
    rows["C3-M2"][200 * RATE : 240 * RATE] = 0
    own = pipeline("arousal_dwt_mlp", "channels=[C3-M2,ABD]")
    assert opened(own, rows).coverage.dead == [(200, 240)]


@pytest.mark.parametrize(
    ("method", "tolerance"),
    [
        ("drcnn", 0.01),
        ("arousal_unet", 0.01),
        ("usleep channels=[C3-M2]", 0.01),
        ("night_net channels=[C3-M2,ABD]", 0.01),
        ("arousal_sleeptight channels=[C3-M2,E1-M2] steps.mark=null", 0.01),
        ("sleep_index_eeg channels=[C3-M2]", 0.03),
    ],
)
def test_flat_time_changes_no_scale_of_the_sound_time(method, tolerance):
    rows, own = signals(20), pipeline(*method.split())
    off = {label: np.zeros(25 * 60 * RATE) + (label != "SaO2") * 500 for label in rows}
    longer = {label: np.append(values, off[label]) for label, values in rows.items()}
    inputs = [opened(own, one).inputs for one in (rows, longer)]
    alone, padded = (one.columns(0, int(19 * 60 * one.rate)).float() for one in inputs)
    if "sleep_index" in method:  # a whitener's sign is arbitrary
        observed = [kind == "observation" for kind in own.layout.kinds]
        alone, padded = alone[observed], padded[observed]
    assert (alone - padded).abs().nanmean() < tolerance * alone.nan_to_num().std()


def two_rates(rate):
    rng = np.random.default_rng(0)
    channels = [
        array_channel("EEG Fpz-Cz", rng.normal(0, 30, 60_000), 100, "uV"),
        array_channel("EMG submental", rng.normal(5, 1, 600 * rate), rate, "uV"),
    ]
    return Recording("night", channels)


def test_a_channel_that_is_too_slow_is_left_out_with_a_warning():
    optional = pipeline("night_net", "channels=[Fpz-Cz,Chin1-Chin2]").montage
    with pytest.warns(
        InputWarning, match="has 1 Hz, which is too slow for an EMG, and is left out"
    ):
        assert list(optional.pick(two_rates(1)).mapping) == ["Fpz-Cz"]
    assert len(optional.pick(two_rates(50)).mapping) == 2
    with pytest.warns(InputWarning, match="too slow for an EMG. A model"):
        pipeline("arousal_dwt_mlp", "channels=[Chin1-Chin2]").montage.pick(two_rates(1))
    with pytest.warns(InputWarning), pytest.raises(somnotorch.InputError, match="no Chin1-Chin2"):
        pipeline("arousal_unet").montage.pick(two_rates(1))


def ecg(seconds=600, rate=250):
    rng, time = np.random.default_rng(0), np.arange(seconds * rate) / rate
    beats = np.cumsum(rng.uniform(0.85, 1.0, seconds))
    beats = beats[beats < seconds - 1]
    since = time - beats[np.searchsorted(beats[1:] - 0.3, time)]
    waves = np.exp(-((since / 0.012) ** 2)) + 0.25 * np.exp(-(((since - 0.25) / 0.05) ** 2))
    return 400 * waves + rng.normal(0, 8, len(time)), beats


@pytest.mark.parametrize("noise", ["quiet", "loud", "drift", "tremor", "hum"])
def test_noise_is_not_taken_for_beats_and_does_not_blind_the_detector(noise):
    (values, true), rng = ecg(), np.random.default_rng(1)
    white, time = rng.normal(0, 1, 50_000), np.arange(50_000) / 250
    values[50_000:100_000] = {
        "quiet": 20 * white,
        "loud": 2000 * white,
        "drift": 20 * (white.cumsum() - np.linspace(0, white.sum(), 50_000)),
        "tremor": 300 * np.sin(2 * np.pi * 6 * time) + 20 * white,
        "hum": 900 * np.sin(2 * np.pi * 50 * time) + 20 * white,
    }[noise]
    beats = detect_beats(array_channel("ECG", values, 250, "uV"))
    assert not ((beats > 205) & (beats < 395)).any()
    outside = true[(true < 195) | (true > 405)]
    assert (np.abs(outside[:, None] - beats).min(axis=1) < 0.02).mean() > 0.99


@pytest.mark.parametrize(("second", "size"), [(1, 2900), (300, 30_000), (0, -9000)])
def test_an_electrodes_pop_loses_only_seconds(second, size):
    values, true = ecg()
    values[250 * second + 10 :][:43] += size
    beats = detect_beats(array_channel("ECG", values, 250, "uV"))
    assert (np.abs(true[:, None] - beats).min(axis=1) > 0.02).sum() <= 6


def test_a_prediction_names_the_channel_and_has_no_probability_there():
    rows = {label: signals(10)[label] for label in ("C3-M2", "ABD")}
    rows["C3-M2"][120 * RATE : 480 * RATE] = 0
    model = somnotorch.load(ROOT / "tests/stored/format_1/arousal_dwt_mlp/best.ckpt")
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        prediction = model.predict(recording(rows))
    assert any("no signal in C3-M2" in str(one.message) for one in said)
    assert prediction.statistics["valid_min"] == 4
    assert np.isnan(prediction.probability()[200 * 120 : 200 * 480]).all()
