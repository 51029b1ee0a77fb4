import apnea_events as benchmark
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import REAL

import somnotorch
from somnotorch.recording.channel import array_channel
from somnotorch.recording.oximetry import (
    Oximetry,
    clean_saturation,
    find_desaturations,
    hypoxic_burden,
)
from somnotorch.recording.severity import index_interval, severity, severity_doubt
from somnotorch.recording.statistics import EventList, ScoredNight


def statistics(saturation):
    events = {"apnea": EventList([], is_respiratory=True)}
    return ScoredNight(len(saturation), events, oximetry=Oximetry(saturation)).statistics.values


def count(saturation, points=3):
    return find_desaturations(saturation).reach(points).sum()


def dips(depths, every=120):
    """Triangles of 40 s on a level of 97, whose lowest points come 70 s into each stretch."""
    shape = np.clip(1 - np.abs(np.arange(every) - 70) / 20, 0, None)
    return np.concatenate([97 - depth * shape for depth in depths])


def falls(depths, seconds=12, every=240):
    """Square falls from a level of 97, each from 100 s into its stretch."""
    shape = (np.arange(every) >= 100) & (np.arange(every) < 100 + seconds)
    return np.concatenate([97.0 - depth * shape for depth in depths])


def test_a_hand_built_hour():
    saturation = falls([2, 3.5, 5, 10, 0] * 3)
    results = statistics(saturation)
    assert (results["odi3"], results["odi4"], results["lowest_spo2"]) == (9, 6, 87)
    assert results["t90_min"] * 60 == pytest.approx(3 * 12)
    assert results["mean_spo2"] == pytest.approx(97 - 3 * 20.5 * 12 / 3600)
    saturation[2400:] = np.nan
    assert statistics(saturation)["odi4"] == 6


@pytest.mark.parametrize("period", [30, 45, 60, 90])
def test_every_fall_of_a_run_is_measured_from_the_peak_before_it(period):
    phase = np.arange(7200) % period / period
    saturation = np.round(96 - 5 * np.minimum(phase / 0.7, (1 - phase) / 0.3))
    results = statistics(saturation)
    assert (results["odi3"], results["odi4"]) == pytest.approx([3600 / period] * 2, abs=0.5)


@given(st.integers(0, 1000))
def test_planted_falls_are_found_with_their_times_and_depths(seed):
    rng = np.random.default_rng(seed)
    knots, planted, time = [(0, 96)], [], 20
    for depth in rng.integers(3, 25, 12):
        descent, floor, ascent, rest = rng.integers([14, 6, 6, 6], [40, 12, 20, 60])
        planted.append((time, time + descent + floor / 2, depth))
        steps = np.cumsum([time, descent, floor, ascent])
        knots += zip(steps, [96, 96 - depth, 96 - depth, 96], strict=True)
        time = steps[-1] + rest
    found = find_desaturations(np.interp(np.arange(time), *np.transpose(knots)))
    starts, nadirs, depths = np.transpose(planted)
    assert found.depths == pytest.approx(depths)
    assert found.starts == pytest.approx(starts, abs=4)
    assert found.nadirs == pytest.approx(nadirs, abs=3)


def test_a_fall_must_last_10_s_and_recover_within_two_minutes():
    assert [count(falls([9], seconds, 600)) for seconds in (9, 10, 230, 250)] == [0, 1, 1, 0]


def test_a_fall_must_lose_3_points_within_45_s():
    def ramp(seconds):
        return np.interp(np.arange(300), np.cumsum([50, seconds, 5, 10]), [97, 93, 93, 97])

    assert [count(ramp(seconds)) for seconds in (58, 64)] == [1, 0]


@pytest.mark.parametrize("held", [1, 2, 4])
def test_the_flicker_of_whole_percents_is_no_desaturation(held):
    flicker = np.repeat(np.random.default_rng(0).integers(-2, 3, 28_800 // held), held)
    assert statistics(95.0 + flicker)["odi3"] < 1
    assert statistics(falls([8] * 120, 20) + flicker)["odi4"] == pytest.approx(15, abs=0.6)


def test_a_slow_drift_and_a_fall_within_a_hole_are_no_desaturations():
    assert not count(np.interp(np.arange(2400), [0, 1200, 2400], [98, 88, 98]))
    assert not count(np.repeat([97, np.nan, 92, 97], [60, 30, 20, 60]))
    assert count(np.repeat([97, np.nan, 92, 97], [60, 5, 20, 60])) == 1


@pytest.mark.parametrize("points", [3, 4])
def test_odi_equals_pobms(points):
    saturation = dips(np.random.default_rng(0).choice([0, 1, 8, 9, 12], 60)).round()
    assert statistics(saturation)[f"odi{points}"] == benchmark.pobms_odi(saturation, points)


@pytest.mark.realdata
@pytest.mark.filterwarnings("ignore")
def test_the_odi_of_real_nights():
    nights = list(map(benchmark.read, somnotorch.find_records("hugcdn", REAL / "hugcdn-oximetry")))
    controls = [night for night in nights if night.scored.subject.startswith("C")]
    assert sum(benchmark.our_odi(night, 3) >= 5 for night in controls) <= 6
    pairs = [(benchmark.our_odi(n, 4), benchmark.pobms_odi(n.saturation, 4)) for n in nights[::6]]
    assert np.corrcoef(np.transpose(pairs))[0, 1] > 0.9
    tao06 = benchmark.read(somnotorch.find_records(REAL / "tao-oximetry")[0])
    assert benchmark.pobms_odi(tao06.saturation, 3) < benchmark.our_odi(tao06, 3) < tao06.index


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
    ("index", "interval", "odi", "has_spo2", "reason", "withholds"),
    [
        (40, (31, 60), 35, True, None, None),
        (20, (16, 40), 19, True, "also reaches severe", False),
        (20, (14, 40), 19, True, "also reaches mild and severe", False),
        (40, None, 35, True, "not been validated", False),
        (8, (5, 12), 20, True, "disagree", True),
        (20, (16, 25), 1, True, "disagree", True),
        (2, (0, 4), np.nan, False, "cannot be ruled out", True),
        (40, (31, 60), np.nan, False, "without SpO2", False),
    ],
)
def test_when_the_class_is_in_doubt(index, interval, odi, has_spo2, reason, withholds):
    doubt = severity_doubt(index, interval, odi, has_spo2=has_spo2)
    assert doubt is None if reason is None else reason in doubt.reason
    assert withholds == (doubt and doubt.withholds)
