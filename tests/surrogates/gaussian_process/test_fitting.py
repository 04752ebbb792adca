import numpy as np
import pytest
from scipy import optimize

from mfhpc.surrogates.gaussian_process.classification import fit_classifier
from mfhpc.surrogates.gaussian_process.components import measured_inflation, training_order
from mfhpc.surrogates.gaussian_process.features import Covariates, Features
from mfhpc.surrogates.gaussian_process.likelihood import Likelihood
from mfhpc.surrogates.gaussian_process.posterior import cholesky
from mfhpc.surrogates.gaussian_process.regression import Observations, fit_regression
from mfhpc.surrogates.settings import SurrogateSettings


def plain(u):
    return Covariates(u, u[:, :0], u[:, :0])


def features_of(points, g):
    return Features.choose(points, g, points.u[:0].T, SurrogateSettings())


def observed(u, g):
    return Observations(plain(u), g, np.zeros(len(g), bool))


def fitted(u, g, start=None, variation=0.0):
    variations = np.full(u.shape[1], variation)
    model = fit_regression(observed(u, g), features_of(plain(u), g), variations, start)
    return model, model.posterior(observed(u, g))


def test_the_likelihoods_gradient():
    rng = np.random.default_rng(0)
    u, lf = rng.standard_normal((40, 3)), rng.standard_normal((40, 1))
    points, g = Covariates(u, np.exp(u), lf), np.sin(u[:, 0]) + u[:, 1] * lf[:, 0]
    likelihood = Likelihood(features_of(points, g), points, g, np.arange(40) < 10)
    theta = np.concatenate([rng.uniform(-2, 0, 16), rng.normal(0, 0.3, 6)])
    numerical = optimize.approx_fprime(theta, lambda t: likelihood(t)[0], 1e-6)
    np.testing.assert_allclose(likelihood(theta)[1], numerical, atol=1e-3)


@pytest.mark.timeout(10)
def test_a_zero_on_the_diagonal_does_not_stop_a_factorisation():
    factor = cholesky(np.diag([0.0, 4.0]))
    np.testing.assert_allclose(factor, np.diag([0, 2]), atol=1e-4)


@pytest.mark.parametrize("dim", [3, 500])
def test_no_points_give_no_predictions(dim):
    u = np.random.default_rng(0).standard_normal((30, dim))
    points = Covariates(u, np.exp(u), u[:, :0])
    runs = Observations(points, u[:, 0], np.zeros(30, bool))
    posterior = fit_regression(runs, features_of(points, u[:, 0]), np.zeros(dim)).posterior(runs)
    assert np.shape(posterior.predict(points.take(slice(0)))) == (2, 0)


@pytest.mark.parametrize("factor", [0.5, 3])
def test_the_inflation_is_that_of_the_errors(factor):
    expected, errors = np.random.default_rng(0).standard_normal((2, 2000))
    assert measured_inflation(expected, expected + factor * errors) == pytest.approx(factor, 0.1)


def test_misjudged_runs_and_then_the_campaigns_own_are_held_first():
    rows = np.arange(400)
    order = training_order(rows % 10 > 0, earlier=rows < 200, misjudged=np.array([7, 10, 399]))
    assert list(order[:2]) == [7, 399]
    assert np.mean(order[:100] >= 200) == pytest.approx(0.8, abs=0.05)


def test_the_process_sees_through_an_exponential_response():
    u = np.random.default_rng(0).standard_normal((300, 12))
    g = 20 - np.exp(u.sum(axis=1) / 2)
    model, process = fitted(u[:100], g[:100])
    predicted = model.warp.backward(process.predict(plain(u[100:]))[0])
    np.testing.assert_allclose(np.log(20 - predicted), np.log(20 - g[100:]), atol=0.15)


def test_leaving_one_out_is_the_same_as_never_having_it():
    u = np.random.default_rng(0).standard_normal((30, 2))
    g = np.sin(3 * u[:, 0]) + np.abs(u[:, 1])
    model, process = fitted(u, g)
    without = model.posterior(observed(u[1:], g[1:])).predict(plain(u[:1]))
    np.testing.assert_allclose(np.array(process.leave_one_out())[:, :1], without, rtol=1e-4)


@pytest.mark.parametrize(("kink", "learns"), [(0, False), (1, True)])
def test_directions_are_learnt_only_where_they_pay(kink, learns):
    u = np.random.default_rng(0).standard_normal((90, 8))
    along = u.sum(axis=1) / 8**0.5
    model, _ = fitted(u, u[:, 0] + 0.2 * np.sin(u[:, 1]) + kink * np.abs(along))
    assert bool(model.rank) == learns


def test_a_classifier_tells_a_boundary_from_chance():
    rng = np.random.default_rng(0)
    u, new = rng.standard_normal((2, 150, 3))
    features = features_of(plain(u), u[:, 0])
    assert fit_classifier(plain(u), rng.random(150) < 0.1, features).prior == 0
    process = fit_classifier(plain(u), u.sum(axis=1) > 1, features).posterior(plain(u))
    assert np.mean((process.predict(plain(new))[0] < 0) == (new.sum(axis=1) > 1)) > 0.95


def test_a_jump_along_one_input_is_placed_between_two_runs():
    u = np.random.default_rng(0).standard_normal((80, 3))
    model, _ = fitted(u, u.sum(axis=1) + 6 * (u[:, 1] > 0.7))
    below, above = u[u[:, 1] < 0.7, 1].max(), u[u[:, 1] > 0.7, 1].min()
    assert model.features.jump == (1, below, above)
    assert fitted(u, u.sum(axis=1) + np.sin(u[:, 1]))[0].features.jump is None


def test_a_jump_that_was_placed_along_the_wrong_input_is_moved():
    u = np.random.default_rng(0).standard_normal((80, 3))
    wrong, _ = fitted(u, u.sum(axis=1) + 6 * (u[:, 0] > 0.2))
    g = u.sum(axis=1) + 6 * (u[:, 1] > 0.7)
    moved = fitted(u, g, start=wrong)[0]
    assert (wrong.features.jump.input, moved.features.jump.input) == (0, 1)


def test_a_resistance_less_a_product_is_divided_by_the_resistance():
    u = np.random.default_rng(0).standard_normal((240, 5)) * 1.5
    load = np.exp(0.6 * u[:, 0] - 0.4 * u[:, 1] + 0.3 * u[:, 3] * np.tanh(u[:, 4]))
    g, errors = 8 * (1 + 0.15 * u[:, 2]) - load, []
    for variation in (0, 0.15):
        model, process = fitted(u[:40], g[:40], variation=variation)
        mean = process.mean(plain(u[40:]))
        predicted = model.warp.backward(mean) * model.divisor.at(plain(u[40:]))
        errors.append(np.abs(predicted - g[40:]).mean())
    assert model.divisor.input == 2
    assert errors[1] < errors[0] / 1.5
