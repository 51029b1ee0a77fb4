"""Apneas from the dips of SpO2, on made-up nights whose answer is known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import REAL

import somnotorch
from somnotorch.metrics.fitting import ScoredDips, fit_dip_model
from somnotorch.postprocessing import events
from somnotorch.postprocessing.desaturations import DipModel, find_dips, mean_dip_model
from somnotorch.recording.scoring import Resolution
from somnotorch.recording.track import Track


def night(depths, every=100):
    """Each dip falls for 30 s and recovers in 10 s. It is lowest 70 s into its stretch."""
    shape = np.interp(np.arange(every), [40, 68, 72, 80], [0, 1, 1, 0])
    return np.concatenate([97 - depth * shape for depth in depths])


def found(model, saturation, criterion=3):
    dips = find_dips(saturation)
    return model.spans(dips)[model.probabilities(dips, criterion) >= model.threshold]


def test_the_measures_of_known_dips():
    dips = find_dips(night([1, 4, 0, 8]))
    assert dips.nadirs == pytest.approx([170, 370], abs=1)
    assert dips.tops == pytest.approx([142, 341], abs=1)
    assert np.exp(dips.measures["depth"]) == pytest.approx([4, 8], rel=0.02)
    assert dips.measures["night_depth"] == pytest.approx((np.log([8, 4]) + 0.7) / 2, abs=0.02)
    assert np.exp(dips.measures["neighbours"]).tolist() == [1, 1]
    assert np.exp(dips.measures["density"]) == pytest.approx([2, 2])
    assert find_dips(np.full(100, np.nan)) is None


def test_untrained_it_counts_whole_points_by_each_criterion():
    saturation = night([2, 3, 4, 9] * 5).round()
    assert [len(found(DipModel(), saturation, criterion)) for criterion in (3, 4)] == [15, 10]


@given(st.integers(0, 1000))
def test_events_last_10_s_never_overlap_and_those_of_4_percent_are_among_the_others(seed):
    rng = np.random.default_rng(seed)
    saturation = 93 + np.repeat(rng.normal(0, 3, 300), rng.integers(1, 12, 300)).round()
    model = somnotorch.load("apnea").calibrations["apnea"].dips if seed % 8 == 0 else DipModel()
    by_3, by_4 = (found(model, saturation, criterion) for criterion in (3, 4))
    assert (np.diff(by_3) >= 10).all()
    assert (by_3[1:, 0] >= by_3[:-1, 1] + 3).all()
    assert set(by_4[:, 0]) <= set(by_3[:, 0])


def test_short_detections_grow_backwards_or_else_forwards():
    spans = np.array([[2.0, 5], [30, 34], [34, 40], [60, 80], [96, 99]])
    assert events.lengthened(spans, 10, 100).tolist() == [
        [0, 10],
        [24, 34],
        [34, 44],
        [60, 80],
        [89, 99],
    ]


def scored(seed, criterion, from_depth, resolution=None):
    """The scorer takes the deep dips, from 12 s before their fall to 25 s before their nadir."""
    depths = np.random.default_rng(seed).uniform(1.8, 8, 150)
    starts = 100.0 * np.flatnonzero(depths > from_depth)
    spans = [(start + 30, start + 45) for start in starts]
    truth = Track.paint([(0, 15_000, 0), *((start, end, 1) for start, end in spans)])
    if resolution:
        truth = resolution.coarsened(truth, [(a, b + 20) for a, b in spans], 15_000)
    saturation = night(depths)
    return saturation, ScoredDips.of(
        f"s{seed}", criterion, find_dips(saturation), truth, resolution
    )


def test_it_learns_each_scorers_criterion_and_the_times():
    coarse = Resolution(30, "end")
    nights = [scored(k, 3, 3.6)[1] for k in range(4)] + [
        scored(k, 4, 5.2, coarse)[1] for k in (4, 5)
    ]
    model = fit_dip_model(nights, DipModel())
    assert (model.onset_lag, model.end_lag) == pytest.approx((12, 25), abs=1)
    saturation, unseen = scored(9, 3, 3.6)
    assert len(events.match(found(model, saturation), unseen.events)) == pytest.approx(
        len(unseen.events), abs=3
    )
    assert len(found(model, saturation)) == pytest.approx(len(unseen.events), abs=3)
    assert len(found(model, saturation, 4)) == pytest.approx(
        len(scored(9, 4, 5.2)[1].events), abs=8
    )
    assert model.spread < 0.5
    assert mean_dip_model([model, DipModel()]).by_3 == model.by_3


def test_too_few_events_leave_the_model_as_it_was():
    assert fit_dip_model([scored(0, 3, 6)[1]], DipModel(end_lag=7)) == DipModel(end_lag=7)


@pytest.mark.realdata
@pytest.mark.filterwarnings("ignore")
def test_leaving_one_real_night_out_it_matches_the_baseline():
    import apnea_events as benchmark

    records = somnotorch.find_records(REAL / "tao-oximetry")
    records += somnotorch.find_records(REAL / "timed-oximetry", criterion=4)
    records += somnotorch.find_records("hugcdn", REAL / "hugcdn-oximetry")[:25:2]
    nights = [benchmark.read(record) for record in records]
    for held_out in nights[:4]:
        ours = benchmark.detected(benchmark.without([held_out], nights), held_out, 3)
        theirs = benchmark.baseline(held_out.saturation, 3)
        f1 = [benchmark.f1_by_any_overlap(own, held_out.events) for own in (ours, theirs)]
        assert f1[0] > f1[1] - 0.01
