import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pobm.obm.desat import DesaturationsMeasures
from support import REAL

import somnotorch
from somnotorch.recording.channel import array_channel
from somnotorch.recording.oximetry import (
    clean_saturation,
    desaturations,
    hypoxic_burden,
    oximetry_statistics,
)
from somnotorch.recording.statistics import index_interval, severity, severity_doubt


def dips(depths, every=120):
    """Triangles of 40 s on a level of 97, whose lowest points come 70 s into each stretch."""
    shape = np.clip(1 - np.abs(np.arange(every) - 70) / 20, 0, None)
    return np.concatenate([97 - depth * shape for depth in depths])


def by_pobm(saturation, drop, monkeypatch):
    monkeypatch.setattr(np, "RankWarning", np.exceptions.RankWarning, raising=False)
    monkeypatch.setattr(np, "int8", np.int64)  # in which it numbers the events
    return DesaturationsMeasures(ODI_Threshold=drop).compute(saturation).ODI


def falls(depths, seconds=12, every=240):
    """Square falls from a level of 97, each at the end of its stretch."""
    shape = np.arange(every) >= every - seconds
    return np.concatenate([97.0 - depth * shape for depth in depths])


def test_a_hand_built_hour():
    saturation = falls([2, 3.5, 5, 10, 0] * 3)
    results = oximetry_statistics(saturation, np.empty(0))
    assert (results["odi3"], results["odi4"], results["lowest_spo2"]) == (9, 6, 87)
    assert results["t90_min"] * 60 == pytest.approx(3 * 12)
    assert results["mean_spo2"] == pytest.approx(97 - 3 * 20.5 * 12 / 3600)
    saturation[1200:] = np.nan
    assert oximetry_statistics(saturation, np.empty(0))["odi4"] == 3 * 2


def plainly(saturation, drop):
    """The definition, second by second."""
    found, run, is_armed = [], 0, True
    for second in range(1, len(saturation)):
        fall = saturation[max(second - 120, 0) : second].mean() - saturation[second]
        run = run + 1 if fall >= drop - 0.05 else 0
        is_armed |= fall <= drop / 2
        if run == 8 and is_armed:
            found.append(second - 7)
            is_armed = False
    return found


@given(st.integers(0, 1000), st.sampled_from([3, 4]))
def test_desaturations_follow_their_definition(seed, drop):
    rng = np.random.default_rng(seed)
    saturation = falls(rng.integers(0, 12, 8), rng.integers(4, 60), 150) + rng.normal(0, 0.7, 1200)
    assert desaturations(saturation, drop).tolist() == plainly(saturation, drop)


def test_a_fall_must_last_8_s():
    assert [len(desaturations(falls([9], seconds), 3)) for seconds in (7, 8)] == [0, 1]


@pytest.mark.parametrize("held", [1, 2, 4])
def test_the_flicker_of_whole_percents_is_no_desaturation(held):
    flicker = np.repeat(np.random.default_rng(0).integers(-2, 3, 28_800 // held), held)
    assert oximetry_statistics(95.0 + flicker, np.empty(0))["odi3"] < 0.5
    with_falls = falls([8] * 120, 20) + flicker
    assert oximetry_statistics(with_falls, np.empty(0))["odi4"] == 15


def test_a_slow_drift_and_a_fall_across_a_hole_are_no_desaturations():
    assert not len(desaturations(np.linspace(98, 88, 1200), 3))
    assert not len(desaturations(np.repeat([97, np.nan, 92], 60), 3))


@pytest.mark.parametrize("drop", [3, 4])
def test_odi_equals_pobms(drop, monkeypatch):
    saturation = dips(np.random.default_rng(0).choice([0, 1, 8, 9, 12], 60)).round()
    assert 3600 * len(desaturations(saturation, drop)) / len(saturation) == by_pobm(
        saturation, drop, monkeypatch
    )


@pytest.mark.realdata
def test_odi_follows_pobms_on_real_nights(monkeypatch):
    """pobm's falls have no baseline and no minimum duration, so the two only go together."""
    pairs = []
    for path in sorted((REAL / "hugcdn-oximetry").glob("*.edf"))[::9]:
        values = clean_saturation(somnotorch.read_recording(path).pick("SpO2")[0]).read().round()
        values = values[np.isfinite(values)]
        pairs.append(
            (3600 * len(desaturations(values, 4)) / len(values), by_pobm(values, 4, monkeypatch))
        )
    ours, theirs = np.transpose(pairs)
    assert np.corrcoef(ours, theirs)[0, 1] > 0.9


def test_the_hypoxic_burden_is_the_area_of_the_dips_that_have_events():
    saturation = dips([6, 0, 6] * 10)
    ends = 360 * np.arange(10) + 55
    assert hypoxic_burden(saturation, ends) == pytest.approx(10 * 6 * 20 / 60, rel=0.02)
    assert hypoxic_burden(saturation, np.repeat(ends, 2)) == hypoxic_burden(saturation, ends)
    assert hypoxic_burden(saturation, np.empty(0)) == 0


def test_a_slipping_probe_leaves_no_desaturation():
    values = np.full(600, 96.0)
    values[100:130], values[98:100], values[130:132], values[300], values[400:420] = (
        np.nan,
        (80, 55),
        (60, 85),
        70,
        30,
    )
    clean = clean_saturation(array_channel("", values, 1, "%")).read()
    assert set(clean[np.isfinite(clean)]) == {96}
    assert np.isfinite(clean).sum() > 530
    deep = dips([35] * 3)
    np.testing.assert_array_equal(clean_saturation(array_channel("", deep, 1, "%")).read(), deep)


def test_severity_and_the_interval():
    assert [severity(x) for x in (0, 4.94, 4.96, 15, 29.9, 30, np.nan)] == [
        "normal",
        "normal",
        "mild",
        "moderate",
        "moderate",
        "severe",
        None,
    ]
    assert index_interval(16, 8, 0.5) == pytest.approx(((4 - 0.98) ** 2, (4 + 0.98) ** 2))
    assert index_interval(16, 1, 0.5)[0] < index_interval(16, 8, 0.5)[0]
    assert index_interval(0, 8, 0.5)[0] == 0


@pytest.mark.parametrize(
    ("index", "interval", "odi3", "doubt"),
    [
        (20, (16, 40), 9, None),
        (2, (0, 9), np.nan, None),
        (20, (14, 40), 9, "from mild to severe"),
        (8, (np.nan, np.nan), 20, "disagree"),
        (20, (16, 25), 1, "disagree"),
    ],
)
def test_when_the_class_is_in_doubt(index, interval, odi3, doubt):
    said = severity_doubt(index, interval, odi3)
    assert said is None if doubt is None else doubt in said
