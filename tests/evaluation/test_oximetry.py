import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pobm.obm.desat import DesaturationsMeasures
from support import REAL

import somnotorch
from somnotorch.evaluation.oximetry import desaturations, hypoxic_burden, oximetry_statistics
from somnotorch.evaluation.sleep_statistics import index_interval, severity
from somnotorch.recording.channel import array_channel
from somnotorch.steps.oximetry import clean_saturation


def dips(depths, every=120):
    """Triangles of 40 s on a level of 97, whose lowest points come 70 s into each stretch."""
    shape = np.clip(1 - np.abs(np.arange(every) - 70) / 20, 0, None)
    return np.concatenate([97 - depth * shape for depth in depths])


def by_pobm(saturation, drop, monkeypatch):
    monkeypatch.setattr(np, "RankWarning", np.exceptions.RankWarning, raising=False)
    monkeypatch.setattr(np, "int8", np.int64)  # in which it numbers the events
    return DesaturationsMeasures(ODI_Threshold=drop).compute(saturation).ODI


def test_a_hand_built_hour():
    saturation = dips([2, 3, 4, 10, 0, 0] * 5)
    results = oximetry_statistics(saturation, np.empty(0))
    assert (results["odi3"], results["odi4"], results["lowest_spo2"]) == (15, 10, 87)
    assert results["t90_min"] * 60 == pytest.approx(5 * 11)
    assert results["mean_spo2"] == pytest.approx(97 - 5 * 19 * 20 / 3600)
    saturation[1800:] = np.nan
    assert oximetry_statistics(saturation, np.empty(0))["odi4"] == 2 * 5


@given(st.lists(st.integers(0, 20), min_size=1, max_size=20), st.sampled_from([3, 4]))
def test_each_dip_that_is_deep_enough_counts_once_despite_a_files_rounding(depths, drop):
    saturation = dips(depths).round() * 1.00002
    assert len(desaturations(saturation - 0.01 * (saturation > 96.5), drop)) == sum(
        d >= drop for d in depths
    )


def test_a_slow_drift_and_a_fall_across_a_hole_are_no_desaturations():
    assert not len(desaturations(np.linspace(98, 88, 1200), 3))
    assert not len(desaturations(np.repeat([97, np.nan, 92], 60), 3))


@pytest.mark.parametrize("drop", [3, 4])
def test_odi_equals_pobms(drop, monkeypatch):
    saturation = dips(np.random.default_rng(0).choice([0, 1, 6, 9, 12], 60)).round()
    assert 3600 * len(desaturations(saturation, drop)) / len(saturation) == by_pobm(
        saturation, drop, monkeypatch
    )


@pytest.mark.realdata
def test_odi_follows_pobms_on_real_nights(monkeypatch):
    """pobm counts fewer: its falls start at the first lowered sample, and must be smooth."""
    pairs = []
    for path in sorted((REAL / "hugcdn-oximetry").glob("*.edf"))[::9]:
        values = clean_saturation(somnotorch.read_recording(path).pick("SpO2")[0]).read().round()
        values = values[np.isfinite(values)]
        pairs.append(
            (3600 * len(desaturations(values, 4)) / len(values), by_pobm(values, 4, monkeypatch))
        )
    ours, theirs = np.transpose(pairs)
    assert np.corrcoef(ours, theirs)[0, 1] > 0.98
    assert (theirs <= ours).all()
    assert (ours < 3 * theirs + 3).all()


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
