import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit, logit
from sklearn import metrics

from somnotorch.metrics import classification
from somnotorch.metrics.classification import auroc_auprc, histogram, to_bins
from somnotorch.metrics.counts import Counts, LabelledNight, count, merge_folds
from somnotorch.metrics.fitting import calibrate
from somnotorch.metrics.summary import all_metrics, bootstrap, interval
from somnotorch.postprocessing import events
from somnotorch.postprocessing.calibration import Group, fit_calibration, reliability
from somnotorch.postprocessing.probabilities import NightProbabilities
from somnotorch.postprocessing.stitching import Curve, Frames, stitch
from somnotorch.recording.scoring import Resolution
from somnotorch.recording.statistics import EventList, ScoredNight
from somnotorch.recording.targets import EventRule, find_target
from somnotorch.recording.track import Track


def gross(*records):
    counts = sum(histogram(torch.tensor(p), torch.tensor(truth)) for truth, p in records)
    return list(auroc_auprc(counts.numpy()))


@pytest.mark.parametrize(
    ("records", "expected"),
    [
        ([([1, 0, 1, 0, -1], [0.9, 0.8, 0.4, 0.1, 0.99])], [0.75, 5 / 6]),
        ([([1, 0, 0, 0], [0.5] * 4)], [0.5, 0.25]),
        ([([1, 0], [0.0004, 0.0001])], [0.5, 0.5]),
        ([([1, 0], [0.0006, 0.0004])], [1, 1]),
        ([([1, 0], [1.0004, -0.0004])], [1, 1]),
        ([([0, 0], [0.1, 0.2])], [np.nan, np.nan]),
        ([([1, 0], [0.4, 0.1]), ([1, 0], [0.9, 0.6])], [0.75, 5 / 6]),
    ],
)
def test_the_official_scorers_reference_values(records, expected):
    np.testing.assert_allclose(gross(*records), expected)


@pytest.mark.parametrize("predictions", [[1.001, 0, 0], [1, -0.001, 0], [1, 0, np.nan], [1.0, 0.0]])
def test_what_the_official_scorer_refuses(predictions):
    with pytest.raises(ValueError, match="between 0 and 1|do not fit"):
        gross(([1, 0, -1], predictions))


@given(st.integers(0, 999))
def test_areas_and_agreement_equal_scikit_learn(seed):
    rng = np.random.default_rng(seed)
    truth, scores = rng.integers(-1, 2, 400), rng.random(400) ** 4
    y, rounded = truth[truth >= 0], scores[truth >= 0].round(3)
    expected = [metrics.roc_auc_score(y, rounded), metrics.average_precision_score(y, rounded)]
    np.testing.assert_allclose(gross((truth, scores)), expected)
    a, b = rng.integers(0, 4, 80), rng.integers(1, 4, 80)
    expected = [
        metrics.accuracy_score(a, b),
        metrics.cohen_kappa_score(a, b),
        metrics.f1_score(a, b, average="macro"),
    ]
    own = classification.agreement(metrics.confusion_matrix(a, b, labels=range(5)))
    np.testing.assert_allclose(list(own.values()), expected, atol=1e-12)


def test_the_ends_of_the_range_have_bins_of_their_own():
    values = torch.tensor([-0.0005, 0.0004, 0.0006, 0.999, 1, 1.0005], dtype=torch.float64)
    assert to_bins(values).tolist() == [0, 0, 1, 999, 1000, 1000]


def test_a_class_that_occurs_once_counts_and_an_empty_matrix_has_no_results():
    assert classification.agreement(np.array([[2, 0, 0], [1, 0, 0], [0, 0, 0]]))["macro_f1"] == 0.4
    assert np.isnan(list(classification.agreement(np.zeros((2, 2), int)).values())).all()


def test_the_two_specificities():
    own = classification.by_class(np.array([[8, 2, 0], [1, 5, 4], [0, 3, 7]]), "abc")
    assert (own["sensitivity_a"], own["specificity_a"], own["rest_accuracy_a"]) == (0.8, 0.95, 0.6)


def binary(p):
    return np.column_stack([1 - np.asarray(p), p])


@given(st.integers(0, 999))
def test_stitching_and_smoothing_equal_the_sample_by_sample_mean(seed):
    rng = np.random.default_rng(seed)
    starts, p = rng.integers(0, 400, 6), rng.random(6)
    covers = (np.arange(500) >= starts[:, None]) & (np.arange(500) < starts[:, None] + 100)
    expected = p @ covers / np.where(covers.any(0), covers.sum(0), np.nan)
    curve = stitch(Frames(starts / 10, starts / 10 + 10, binary(p)), 50)
    np.testing.assert_allclose(
        np.repeat(curve.values[:, 1], np.diff(curve.sample_edges(10))), expected
    )
    means = [
        np.nanmean(expected[max(i - 2, 0) : i + 3]) if np.isfinite(v) else np.nan
        for i, v in enumerate(expected)
    ]
    np.testing.assert_allclose(curve.smoothed(0.5).values[:, 1], means, atol=1e-9)


def test_events_are_bridged_filtered_and_matched_one_to_one():
    curve = Curve(
        np.array([0, 10, 14, 16, 20, 40, 42, 60.0]), binary([0, 0.9, 0.2, 0.9, 0, 0.9, np.nan])
    )
    assert events.by_rule(events.above(curve, 0.5), EventRule()).tolist() == [[10, 20]]
    unbridged = events.by_rule(events.above(curve, 0.5), EventRule(shortest=2, shortest_pause=1))
    assert unbridged.tolist() == [[10, 14], [16, 20], [40, 42]]
    found, true = np.array([[0, 4], [5, 11], [30, 32.0]]), np.array([[0, 10], [30, 40.0]])
    assert events.match(found, true) == [(1, 0)]


def test_calibration_undoes_balanced_training():
    rng = np.random.default_rng(0)
    true = expit(rng.normal(-2.5, 1, 40_000))
    counts, inflated = (
        binary(rng.random(len(true)) < true).astype(int),
        binary(expit(1.5 * logit(true) + 3.5)),
    )
    calibrated = fit_calibration(inflated, counts, subjects=200)(inflated)
    assert np.abs(calibrated[:, 1] - true).mean() < 0.006
    errors = [
        np.abs(np.subtract(*reliability(p, counts))).sum() / len(true)
        for p in (inflated, calibrated)
    ]
    assert errors[0] == pytest.approx((inflated[:, 1] - counts[:, 1]).mean(), abs=0.002)
    assert errors[1] < 0.01


def test_event_results_and_the_threshold():
    p = np.full(3600, 0.3)
    p[101:111] = p[503:513] = p[900:910] = p[3300:3310] = 0.6
    truth = Track.paint(
        [(0, 1800, 0), (100, 110, 1), (500, 510, 1), (700, 710, 1), (1200, 1210, 1)]
    )
    frames = Frames(np.arange(3600.0), np.arange(3600.0) + 1, binary(p))
    spans = [span[:2] for span in truth.spans(1)]
    reference = ScoredNight(3600, {"arousal": EventList(spans)}, Track.paint([(0, 1800, 2)]))
    estimate = NightProbabilities(find_target("arousal", "all"), frames, 3600)
    outcome = LabelledNight("s", estimate, truth, None, reference=reference)
    own = all_metrics({"s": count(outcome.calibrated(calibrate([outcome])))})
    expected = {
        "event_precision": 2 / 3,
        "event_recall": 0.5,
        "event_f1": 4 / 7,
        "index_error": 2,
        "onset_error": 1,
        "prevalence": 1 / 45,
    }
    assert {name: own[name] for name in expected} == pytest.approx(expected)


def counted(output, values, truth, seconds=30.0, **options):
    starts = seconds * np.arange(len(values))
    frames = Frames(starts, starts + seconds, values)
    estimate = NightProbabilities(find_target(output, "all"), frames, seconds * len(values))
    return count(LabelledNight("s", estimate, Track.paint(truth), None, **options))


def test_a_stages_confusion_has_the_scorer_in_its_rows():
    own = counted("stage", np.eye(5)[[0, 2, 2, 4]], [(0, 60, 0), (60, 90, 2)])
    assert np.argwhere(own.confusion).tolist() == [[0, 0], [0, 2], [2, 2]]
    assert not merge_folds({0: {Group("stage"): {"s": own}}})[Group("stage")]["s"].fold_histograms


def test_coarse_steps_are_right_or_wrong_and_their_events_are_counted():
    p, truth = [0.9, 0.01, 0.9, 0.01, 0.01, 0.01], [(0, 180, 0), (0, 30, 1), (90, 150, 1)]
    reference = ScoredNight(180, {"apnea": EventList([(0, 30), (90, 120), (120, 150)])})
    own = counted("apnea", binary(p), truth, resolution=Resolution(30, "end"), reference=reference)
    assert own.event_index == pytest.approx([2, 3, 0.05])
    own = counted(
        "apnea", binary([0.6, *[0.01] * 7]), [(0, 240, 0), *truth], resolution=Resolution(30, "any")
    )
    assert all_metrics({"s": own})["step_accuracy"] == 6 / 8


def test_the_onset_error_is_a_median_and_takes_a_hit():
    p, truth = np.zeros(900), [(0, 900, 0), (100, 120, 1), (200, 220, 1), (300, 600, 1)]
    assert np.isnan(all_metrics({"s": counted("apnea", binary(p), truth, 1.0)})["onset_error"])
    p[101:120] = p[204:220] = p[390:600] = 1
    assert all_metrics({"s": counted("apnea", binary(p), truth, 1.0)})["onset_error"] == 4


def test_the_bootstrap_resamples_subjects():
    shares = np.random.default_rng(0).uniform(0.5, 1, 60)
    subjects = [Counts(confusion=np.array([[s, 1 - s], [1 - s, s]]) * 1000) for s in shares]
    low, high = interval(bootstrap(subjects)["accuracy"])
    assert (high - low) / 2 == pytest.approx(1.96 * shares.std() / np.sqrt(60), rel=0.12)
    assert low < shares.mean() < high
