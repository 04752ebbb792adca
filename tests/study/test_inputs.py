import numpy as np
import pytest
from scipy import special, stats

from mfhpc.study.inputs.joint import Inputs
from tests.support import NORMAL

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(120)


def moments(spec):
    x = Inputs({"v": spec}).to_physical(NODES[:, None])[:, 0]
    mean = np.average(x, weights=WEIGHTS)
    return mean, np.sqrt(np.average((x - mean) ** 2, weights=WEIGHTS))


@pytest.mark.parametrize("family", ["normal", "lognormal", "gumbel", "weibull", "gamma", "beta"])
def test_mean_and_std_are_those_of_the_variable(family):
    spec = {"distribution": family, "mean": 0.4, "std": 0.1}
    assert moments(spec) == pytest.approx((0.4, 0.1))


@pytest.mark.parametrize(
    ("spec", "distribution"),
    [
        ({"distribution": "uniform", "lower": -1, "upper": 3}, stats.uniform(-1, 4)),
        ({"distribution": "exponential", "rate": 4}, stats.expon(scale=0.25)),
        ({"distribution": "lognormal", "log_mean": 0, "log_std": 0.5}, stats.lognorm(0.5)),
        (
            {"distribution": "triangular", "lower": 1, "mode": 2, "upper": 5},
            stats.triang(0.25, 1, 4),
        ),
        ({"distribution": "beta", "a": 2, "b": 3, "lower": 1, "upper": 3}, stats.beta(2, 3, 1, 2)),
        ({"distribution": "scipy.t", "df": 9, "loc": 1}, stats.t(9, 1)),
        ({**NORMAL, "lower": -1, "upper": 2}, stats.truncnorm(-1, 2)),
        ({**NORMAL, "lower": 9}, stats.truncnorm(9, np.inf)),
        (stats.rayleigh(scale=2), stats.rayleigh(scale=2)),
    ],
)
def test_quantiles(spec, distribution):
    z = np.linspace(-4, 4, 9)
    x = Inputs({"v": spec}).to_physical(z[:, None])[:, 0]
    np.testing.assert_allclose(x, distribution.ppf(special.ndtr(z)), rtol=1e-9, atol=1e-12)


def test_far_tails_keep_their_digits():
    x = Inputs({"v": stats.expon()}).to_physical(np.array([[-10.0], [10.0]]))[:, 0]
    np.testing.assert_allclose(x, [special.ndtr(-10), -special.log_ndtr(-10)])


def test_order_vectors_constants_and_correlation():
    table = {"k": stats.lognorm(0.3), "c": 7, "z": {**NORMAL, "size": 2}}
    inputs = Inputs(table, {"pairs": [["K", "z[1]", 0.6]]})
    u = np.random.default_rng(0).standard_normal((50_000, inputs.dim))
    x = inputs.to_physical(u)
    assert inputs.names == ["k", "c", "z[0]", "z[1]"]
    assert (x[:, 1] == 7).all()
    correlation = np.corrcoef([np.log(x[:, 0]), x[:, 2], x[:, 3]])
    np.testing.assert_allclose(correlation, [[1, 0, 0.6], [0, 1, 0], [0.6, 0, 1]], atol=0.015)

    slope, point = np.array([1.0, 2, 3, 4]), u[:1]
    differences = (inputs.to_physical(point + 1e-6 * np.eye(3)) - x[:1]) @ slope / 1e-6
    np.testing.assert_allclose(inputs.pull_back(point, x[:1], slope[None])[0], differences, 1e-4)
