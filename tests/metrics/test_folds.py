"""Metrics over folds and subjects."""

import numpy as np
import pytest
import torch
from sklearn.metrics import average_precision_score, roc_auc_score

from somnotorch.metrics.classification import histogram
from somnotorch.metrics.counts import Counts, merge_folds
from somnotorch.metrics.summary import bootstrap, interval, primary_metrics, summarise
from somnotorch.postprocessing.calibration import Group, reliability


def subject(truth, scores):
    counts = histogram(torch.tensor(scores), torch.tensor(truth)).numpy()
    rows = np.column_stack([1 - np.array(scores), scores])
    return Counts(histogram=counts, reliability=reliability(rows, np.eye(2)[truth]))


def folds_of(subjects, size):
    names = list(subjects)
    parts = [
        {Group("y"): {n: subjects[n] for n in names[k : k + size]}}
        for k in range(0, len(names), size)
    ]
    return merge_folds(dict(enumerate(parts)))


def test_folds_that_know_only_their_prevalence_are_at_chance():
    blind = {"a": subject([0, 0, 0, 1], [0.25] * 4), "b": subject([0, 1, 1, 1], [0.75] * 4)}
    blind["one class"] = subject([0, 0], [0.1, 0.1])
    found = summarise("test", folds_of(blind, 1), ["y"], intervals=False)
    assert (found["test/auroc"], found["test/auprc"]) == (0.5, 0.5)
    truth, scores = [0, 0, 0, 1, 0, 1, 1, 1, 0, 0], [0.25] * 4 + [0.75] * 4 + [0.1] * 2
    assert found["test/auroc_pooled"] == pytest.approx(roc_auc_score(truth, scores))
    assert found["test/prevalence"] == 0.4
    assert found["test/calibration_error"] == pytest.approx(0.02)
    assert not [key for key in found if key.startswith("subject") or key.endswith("_low")]
    assert np.isnan(primary_metrics(blind["one class"])["auroc"])


def cohort(count):
    rng, rows = np.random.default_rng(0), {}
    for k in range(count):
        truth = np.arange(40) % 2
        rows[f"s{k:02}"] = truth, (0.6 * rng.random(40) + 0.4 * rng.random() * truth).round(3)
    return rows, {name: subject(*row) for name, row in rows.items()}


@pytest.mark.parametrize("size", [12, 4])
def test_the_interval_is_that_of_a_plain_bootstrap_of_the_primary_metrics(size):
    rows, subjects = cohort(12)
    tallies = {Group("y"): subjects} if size == 12 else folds_of(subjects, size)
    found = summarise("test", tallies, ["y"], intervals=True)
    draws = bootstrap(list(tallies[Group("y")].values()))
    truth, scores = (np.array(column) for column in zip(*rows.values(), strict=True))
    weights = np.random.default_rng(0).multinomial(12, np.full(12, 1 / 12), 5)
    for name, area in {"auroc": roc_auc_score, "auprc": average_precision_score}.items():

        def plain(counts, area=area):
            drawn = np.repeat(np.arange(12), counts)
            folds = [drawn[drawn // size == k] for k in np.unique(drawn // size)]
            areas = [area(truth[own].ravel(), scores[own].ravel()) for own in folds]
            return np.average(areas, weights=list(map(len, folds)))

        assert found[f"test/{name}"] == pytest.approx(plain(np.ones(12, int)))
        np.testing.assert_allclose(draws[name][:5], list(map(plain, weights)))
        ends = [found[f"test/{name}_{end}"] for end in ("low", "high")]
        np.testing.assert_allclose(ends, np.percentile(draws[name], [2.5, 97.5]))


@pytest.mark.parametrize(
    ("count", "each", "has_interval"), [(1, 0, 0), (2, 2, 0), (9, 9, 0), (10, 0, 1)]
)
def test_fewer_than_ten_subjects_get_their_own_results_and_no_interval(count, each, has_interval):
    rows, subjects = cohort(count)
    found = summarise("test", {Group("y"): subjects}, ["y"], intervals=True)
    own = {key: v for key, v in found.items() if key.startswith("subject") and "auroc" in key}
    expected = {f"subject_{name}/test/auroc": roc_auc_score(*row) for name, row in rows.items()}
    assert own == pytest.approx(expected if each else {})
    assert ("test/auroc_low" in found) == has_interval
    ends = interval(bootstrap(list(subjects.values()))["auroc"])
    assert np.isfinite(ends).all() == has_interval


def test_outputs_subsets_and_cohorts_have_their_own_keys():
    _, subjects = cohort(2)
    stages = {"s": Counts(confusion=np.eye(5, dtype=int) + 1, reliability=np.array([[9.0], [6]]))}
    names = {
        "y": Group("y"),
        "z": Group("z"),
        "y from A+B": Group("y", ("A", "B")),
        "z in lab": Group("z", cohort="lab"),
        "y from A in lab": Group("y", ("A",), "lab"),
    }
    for stored, group in names.items():
        assert (str(group), Group.from_stored(stored)) == (stored, group)
    groups = dict.fromkeys(names.values(), subjects) | {Group("stage"): stages}
    found = summarise("val", groups, ["y", "z", "stage"], intervals=True)
    prefixes = ["val/", "val/z_", "only_A+B/val/", "cohort_lab/val/z_", "cohort_lab/only_A/val/"]
    prefixes += [f"subject_s0{k}/val/{output}" for k in (0, 1) for output in ("", "z_")]
    assert {key.removesuffix("auroc") for key in found if key.endswith("auroc")} == set(prefixes)
    assert (found["only_A+B/val/subjects"], "val/subjects" in found) == (2, False)
    assert found["val/accuracy"] == found["val/sensitivity_N2"] == pytest.approx(1 / 3)
    assert found["val/stage_calibration_error"] == 0.1
