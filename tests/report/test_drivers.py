import numpy as np
import pytest
from scipy import stats

import mfhpc
from mfhpc.report.drivers import failed_rows, find_drivers, find_points
from mfhpc.report.weights import displacement, failure_weights
from tests.report.samples import ALPHA

DEPTH = stats.norm.pdf(3) / stats.norm.sf(3)  # the mean of a normal, given that it exceeds 3


def test_weights_undo_a_density_that_is_too_deep_and_off_to_one_side():
    u = np.random.default_rng(1).standard_normal((3000, 6))
    u[:, :4] += 3.8 * ALPHA
    u[:, 4] += 1
    g = 3 - u[:, :4] @ ALPHA
    failures, truth = u[g <= 0], np.r_[DEPTH * ALPHA, 0, 0]
    weights = failure_weights(failures, u, g)
    assert np.abs(failures.mean(axis=0) - truth).max() > 0.9
    assert np.abs(weights @ failures - truth).max() < 0.25
    moved = displacement(failures, weights)
    assert moved[:4] / moved.sum() == pytest.approx(ALPHA**2, abs=0.04)


def test_an_input_that_fails_in_both_tails_counts_and_noise_does_not():
    u = np.random.default_rng(1).standard_normal((10_000, 50))
    failures = u[np.abs(u[:, 7]) > 2.3]
    moved = displacement(failures, np.full(len(failures), 1 / len(failures)))
    assert np.flatnonzero(moved).tolist() == [7]


def test_a_campaign_gives_the_importance_factors_of_a_plane(cvis):
    campaign = mfhpc.open(cvis)
    leading = find_drivers(campaign, failed_rows(campaign)).leading[:3]
    sides = [(driver.name, driver.side) for driver in leading]
    assert sides == [("x[0]", "high"), ("x[1]", "low"), ("x[2]", "high")]
    assert [driver.share for driver in leading] == pytest.approx(ALPHA[:3] ** 2, abs=0.08)


def test_the_likeliest_points_are_the_failures_nearest_the_origin(awkward):
    campaign = mfhpc.open(awkward)
    points, hf = find_points(campaign, failed_rows(campaign), None), campaign.evaluations["hf"]
    distance = np.where(hf["g"] <= 0, np.linalg.norm(hf["u"], axis=1), np.inf)
    nearest = hf["x"].values[np.argsort(distance)[:5]]
    assert np.array_equal(np.column_stack(list(points.inputs.values())), nearest)
