"""Apneas from the desaturations, on made-up nights whose answer is known."""

import apnea_events as benchmark
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import REAL

import somnotorch
from somnotorch.metrics.desaturation_fitting import ScoredOximetry, fit_rule
from somnotorch.postprocessing import events
from somnotorch.postprocessing.desaturations import DesaturationRule, mean_rule
from somnotorch.recording.oximetry import Oximetry
from somnotorch.recording.statistics import EventList, ScoredNight


def night(depths, every=100):
    """Each fall takes 30 s and recovers in 10 s. It is lowest 70 s into its stretch."""
    shape = np.interp(np.arange(every), [40, 68, 72, 80], [0, 1, 1, 0])
    return Oximetry(np.concatenate([97 - depth * shape for depth in depths]))


def found(rule, oximetry, criterion=3):
    spans, probabilities = rule.candidates(oximetry, criterion)
    return spans[probabilities >= rule.threshold]


def test_it_counts_whole_points_by_each_criterion():
    oximetry = Oximetry(night([2, 3, 4, 9] * 5).saturation.round())
    assert [len(found(DesaturationRule(), oximetry, points)) for points in (3, 4)] == [15, 10]


@given(st.integers(0, 1000))
def test_there_is_an_event_of_10_s_or_more_for_each_desaturation_and_none_overlap(seed):
    rng = np.random.default_rng(seed)
    oximetry = Oximetry(93 + np.repeat(rng.normal(0, 3, 300), rng.integers(1, 20, 300)).round())
    by_3, by_4 = (found(DesaturationRule(), oximetry, criterion) for criterion in (3, 4))
    assert [len(by_3), len(by_4)] == [oximetry.desaturations.reach(k).sum() for k in (3, 4)]
    assert (np.diff(by_3) >= 10).all()
    assert (by_3[1:, 0] >= by_3[:-1, 1] + 3).all()
    assert set(by_4[:, 0]) <= set(by_3[:, 0])


def test_short_detections_grow_backwards_or_else_forwards():
    spans = np.array([[2.0, 5], [30, 34], [34, 40], [60, 80], [96, 99]])
    longer = [[0, 10], [24, 34], [34, 44], [60, 80], [89, 99]]
    assert events.lengthened(spans, 10, 100).tolist() == longer


def scored(seed, cohort, from_depth, criterion=3):
    """The scorer takes the deep falls, from 12 s before their start to 25 s before their nadir."""
    depths = np.random.default_rng(seed).uniform(1.8, 8, 150)
    spans = [(start + 30, start + 45) for start in 100.0 * np.flatnonzero(depths > from_depth)]
    reference = ScoredNight(15_000, {"apnea": EventList(spans)})
    return ScoredOximetry(f"s{seed}", cohort, criterion, night(depths), reference, True)


def test_it_learns_the_times_and_a_criterion_that_all_cohorts_share():
    nights = [scored(k, "a", 4) for k in range(3)] + [scored(k, "b", 5, 4) for k in (3, 4)]
    rule = fit_rule(nights, DesaturationRule())
    assert (rule.onset_lag, rule.end_lag) == pytest.approx((12, 25), abs=1)
    assert (rule.deeper, rule.spread < 0.2) == (1, True)
    unseen = scored(9, "a", 4)
    true = np.array(unseen.reference.events["apnea"].spans)
    assert len(events.match(found(rule, unseen.oximetry), true)) == len(true)
    assert mean_rule([rule, rule, DesaturationRule()]).deeper == 1


def test_it_stays_with_counting_if_one_cohort_disagrees():
    nights = [scored(k, "a", 5) for k in range(6)] + [scored(6, "b", 3)]
    assert fit_rule(nights, DesaturationRule()).deeper == 0


def test_too_few_events_leave_the_rule_as_it_was():
    start = DesaturationRule(end_lag=7)
    assert fit_rule([scored(0, "a", 6)], start) == start


@pytest.mark.realdata
@pytest.mark.filterwarnings("ignore")
def test_leaving_one_real_night_out_it_matches_the_baseline():
    records = somnotorch.find_records(REAL / "tao-oximetry")
    records += somnotorch.find_records(REAL / "timed-oximetry", criterion=4)
    records += somnotorch.find_records("hugcdn", REAL / "hugcdn-oximetry")[::4]
    nights = [benchmark.read(record) for record in records]
    for held_out in nights[:4]:
        ours = benchmark.detected(benchmark.without([held_out], nights), held_out, 3)
        theirs = benchmark.baseline(held_out.saturation, 3)
        f1 = [benchmark.f1_by_any_overlap(own, held_out.events) for own in (ours, theirs)]
        assert f1[0] > f1[1] - 0.01
