import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special

from mfhpc.sampling.adaptive import thinning
from mfhpc.sampling.densities.kde import Kde, Mixture, defensive
from mfhpc.sampling.surrogates import gp
from mfhpc.sampling.surrogates.features import Features


def test_the_likelihoods_gradient():
    rng = np.random.default_rng(0)
    u, cheap = rng.standard_normal((40, 3)), rng.standard_normal((40, 1))
    g = np.sin(u[:, 0]) + u[:, 1] * cheap[:, 0]
    likelihood = gp._Likelihood(Features.of(u, cheap, g), u, cheap, g)
    theta = np.concatenate([rng.uniform(-2, 0, 11), rng.normal(0, 0.3, 6)])
    numerical = optimize.approx_fprime(theta, lambda t: likelihood(t)[0], 1e-6)
    np.testing.assert_allclose(likelihood(theta)[1], numerical, atol=1e-3)


def test_the_process_sees_through_an_exponential_response():
    u = np.random.default_rng(0).standard_normal((300, 12))
    g, none = 20 - np.exp(u.sum(axis=1) / 2), u[:, :0]
    data = u[:100], none[:100], g[:100]
    process = gp.GaussianProcess(gp.fit(*data), *data)
    predicted = process.predict_g(process.predict(u[100:], none[100:])[0])
    np.testing.assert_allclose(np.log(20 - predicted), np.log(20 - g[100:]), atol=0.15)


@pytest.mark.parametrize("dim", [1, 4, 40])
def test_a_density_is_the_one_that_it_samples(dim):
    rng = np.random.default_rng(dim)
    points = rng.standard_normal((1000, dim))
    points[:, 0] = 4 + rng.exponential(0.25, 1000)
    kde = Kde.fit(rng, points, np.ones(1000), half=np.arange(1000) < 500)
    mixture = Mixture([(0.7, kde), *defensive(dim, 0.3)])
    u = mixture.sample(rng, 100_000)
    weights = np.exp(-mixture.log_ratio(u))
    assert weights.mean() == pytest.approx(1, abs=0.03)
    assert (weights * (u[:, 0] > 4)).mean() == pytest.approx(special.ndtr(-4), rel=0.03)


@given(st.integers(0, 999), st.integers(1, 200), st.floats(0.1, 100), st.booleans())
def test_every_point_keeps_a_chance(seed, n, spread, learning):
    rng = np.random.default_rng(seed)
    weights, score = np.exp(rng.normal(-9, 6, 200)), rng.normal(spread, spread, 200)
    inclusion = thinning.inclusion_probabilities(weights, score, n, learning)
    assert inclusion.sum() == pytest.approx(n)
    assert 0.29 * n / 200 < inclusion.min() <= inclusion.max() <= 1
    assert len(set(thinning.draw(rng, inclusion, n))) == n


def test_points_are_drawn_as_often_as_is_claimed():
    rng, inclusion = np.random.default_rng(0), np.array([1, 0.05, 0.45, 0.7, 0.3, 0.5])
    counts = np.bincount(np.concatenate([thinning.draw(rng, inclusion, 3) for _ in range(4000)]))
    np.testing.assert_allclose(counts / 4000, inclusion, atol=0.025)
