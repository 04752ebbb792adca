import numpy as np
import pytest
from mfhpc.sampling.surrogates import classification, regression
from mfhpc.sampling.surrogates.evidence import Evidence
from mfhpc.sampling.surrogates.features import Features, Points
from scipy import optimize


def plain(u):
    return Points(u, u[:, :0], u[:, :0])


def fitted(u, g):
    none = np.zeros(len(g), bool)
    model = regression.fit(plain(u), g, none, u[:0].T)
    return model, model.process(plain(u), g, none)


def test_the_likelihoods_gradient():
    rng = np.random.default_rng(0)
    u, cheap = rng.standard_normal((40, 3)), rng.standard_normal((40, 1))
    points, g = Points(u, np.exp(u), cheap), np.sin(u[:, 0]) + u[:, 1] * cheap[:, 0]
    features = Features.of(points, g, u[:0].T)
    likelihood = regression._Likelihood(features, points, g, np.arange(40) < 10)
    theta = np.concatenate([rng.uniform(-2, 0, 17), rng.normal(0, 0.3, 6)])
    numerical = optimize.approx_fprime(theta, lambda t: likelihood(t)[0], 1e-6)
    np.testing.assert_allclose(likelihood(theta)[1], numerical, atol=1e-3)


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
    without = model.process(plain(u[1:]), g[1:], np.zeros(29, bool)).predict(plain(u[:1]))
    np.testing.assert_allclose(np.array(process.leave_one_out())[:, :1], without, rtol=1e-4)


@pytest.mark.parametrize(("kink", "learns"), [(0, False), (1, True)])
def test_directions_are_learnt_only_where_they_pay(kink, learns):
    u = np.random.default_rng(0).standard_normal((90, 8))
    along = u.sum(axis=1) / 8**0.5
    model, _ = fitted(u, u[:, 0] + 0.2 * np.sin(u[:, 1]) + kink * np.abs(along))
    assert (len(model.theta) > 21) == learns


def test_a_classifier_tells_a_boundary_from_chance():
    rng = np.random.default_rng(0)
    u, new = rng.standard_normal((2, 150, 3))
    assert not classification.fit(plain(u), rng.random(150) < 0.1, u[:0].T).has_boundary
    process = classification.fit(plain(u), u.sum(axis=1) > 1, u[:0].T).process(plain(u))
    assert np.mean((process.predict(plain(new))[0] < 0) == (new.sum(axis=1) > 1)) > 0.95


@pytest.mark.parametrize(
    ("g", "marked"),
    [
        ([3, 2, 1, -999, -999, -999], [3, 4, 5]),
        ([3, 2, 1, -0.5, 4e12, -np.inf], [4, 5]),
        ([1, 1, 1, -1, -1, -1], [0, 1, 2, 3, 4, 5]),
        ([3, 2, 2, 2, 1, np.nan], []),
        ([0, 1, 2, 3] * 3, []),
    ],
)
def test_sentinels(g, marked):
    evidence = Evidence(np.zeros((len(g), 1)), np.array(g, float)[:, None], {}, 0, None)
    assert np.flatnonzero(evidence.sentinels).tolist() == marked


def test_a_jump_along_one_input_is_placed_between_two_runs():
    u = np.random.default_rng(0).standard_normal((80, 3))
    model, _ = fitted(u, u.sum(axis=1) + 6 * (u[:, 1] > 0.7))
    below, above = u[u[:, 1] < 0.7, 1].max(), u[u[:, 1] > 0.7, 1].min()
    assert model.features.switch == (1, below, above)
    assert fitted(u, u.sum(axis=1) + np.sin(u[:, 1]))[0].features.switch is None


def test_a_jump_that_was_placed_along_the_wrong_input_is_moved():
    u = np.random.default_rng(0).standard_normal((80, 3))
    wrong, _ = fitted(u, u.sum(axis=1) + 6 * (u[:, 0] > 0.2))
    g = u.sum(axis=1) + 6 * (u[:, 1] > 0.7)
    moved = regression.fit(plain(u), g, np.zeros(len(g), bool), u[:0].T, wrong)
    assert (wrong.features.switch.input, moved.features.switch.input) == (0, 1)


def test_a_resistance_less_a_product_is_divided_by_the_resistance():
    u = np.random.default_rng(0).standard_normal((240, 5)) * 1.5
    load = np.exp(0.6 * u[:, 0] - 0.4 * u[:, 1] + 0.3 * u[:, 3] * np.tanh(u[:, 4]))
    g, none = 8 * (1 + 0.15 * u[:, 2]) - load, np.zeros(40, bool)
    errors = []
    for variations in (None, np.full(5, 0.15)):
        model = regression.fit(plain(u[:40]), g[:40], none, u[:0].T, None, variations)
        mean = model.process(plain(u[:40]), g[:40], none).predict(plain(u[40:]))[0]
        predicted = model.warp.backward(mean) * model.divisor.at(plain(u[40:]))
        errors.append(np.abs(predicted - g[40:]).mean())
    assert model.divisor.input == 2
    assert errors[1] < errors[0] / 1.5
