import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import softmax

from somnotorch.postprocessing.calibration import (
    Calibration,
    fit_calibration,
    mean_calibration,
    reliability,
)


def rows(classes):
    rng = np.random.default_rng(0)
    return rng.dirichlet(np.ones(classes), 50), rng.integers(0, 9, (50, classes)) * np.arange(
        1, classes + 1
    )


def test_it_is_platt_scaling_of_floored_probabilities():
    p = np.array([[1.0, 0], [0.3, 0.7]])
    odds = ((p[:, 1] + 0.002) / (p[:, 0] + 0.002)) ** 2 * np.e**-3
    np.testing.assert_allclose(Calibration(2, (1, -2))(p)[:, 1], odds / (1 + odds))
    assert Calibration()(p) is p


@pytest.mark.parametrize(("classes", "subjects"), [(2, 1), (3, 4)])
def test_the_fit_is_the_optimum_of_the_formula_written_plainly(classes, subjects):
    p, counts = rows(classes)

    def cost(v):
        fitted = softmax(v[0] * np.log(p + 0.002) + v[1:], axis=1)
        prior = ((v[0] - 1) ** 2 + (v[1:] ** 2).sum()) / 2
        return -25 * subjects * (counts * np.log(fitted)).sum() / counts.sum() + prior

    best = minimize(cost, np.zeros(classes + 1), bounds=[(0.1, 10)] + [(None, None)] * classes).x
    found = fit_calibration(p, counts, subjects)
    np.testing.assert_allclose([found.slope, *found.biases], best, atol=2e-3)


def test_the_slope_stays_positive_and_finite():
    p = np.array([[0.51, 0.49], [0.49, 0.51]])
    slopes = [fit_calibration(p, counts, 10**6).slope for counts in (np.eye(2), 1 - np.eye(2))]
    assert slopes == pytest.approx([10, 0.1])


@pytest.mark.parametrize(("share", "moves"), [(0.2, False), (0.001, True)])
def test_a_class_that_only_validation_lacks_is_not_ruled_out(share, moves):
    p, counts = rows(2)
    p, counts = (
        np.column_stack([p * (1 - share), np.full(50, share)]),
        np.pad(counts, ((0, 0), (0, 1))),
    )
    assert any(fit_calibration(p, counts, 9).biases) == moves


def test_the_mean_of_the_folds_calibrations():
    folds = [Calibration(1, (0, 2), 0.2, 3, 10), Calibration(3, (2, 6), 0.4, 4, 40), Calibration()]
    found = mean_calibration(folds)
    assert (found.slope, found.biases, found.event_mass) == (2, (1, 4), 16)
    assert (found.threshold, found.spread) == pytest.approx((0.3, 12.5**0.5))
    assert mean_calibration([Calibration(2, (1, 1))]) == Calibration(2, (1, 1))
    assert mean_calibration([Calibration()]) == Calibration()


def test_reliability_bins_the_confidence_in_the_event_or_in_the_likeliest_stage():
    expected = np.zeros((2, 10))
    expected[:, 1], expected[:, 9] = (0.6, 1), (2, 2)
    found = reliability(np.array([[0.85, 0.15], [0, 1]]), np.array([[3, 1], [0, 2]]))
    np.testing.assert_allclose(found, expected)
    found = reliability(np.array([[0.2, 0.15, 0.65]]), np.array([[1, 0, 3]]))
    np.testing.assert_allclose(found, np.eye(10)[6] * [[2.6], [3]])
