"""Ways to state a continuous distribution."""

import numpy as np
import pytest
from scipy import special, stats

import mfhpc
from mfhpc.study.inputs.joint import Inputs
from tests.support import vectorised

Z = np.linspace(-5, 5, 11)


def quantiles(spec, z=Z):
    return Inputs({"v": spec}).to_physical(z[:, None])[:, 0]


@pytest.mark.parametrize("family", ["normal", "lognormal", "gumbel", "weibull", "gamma", "beta"])
def test_cov_is_std_over_mean(family):
    distribution = Inputs({"v": {"distribution": family, "mean": 0.4, "cov": 0.25}}).distributions[
        "v"
    ]
    assert distribution.moments() == pytest.approx((0.4, 0.1))


def test_cov_of_a_negative_mean():
    assert quantiles({"distribution": "normal", "mean": -10, "cov": 0.1}) == pytest.approx(Z - 10)


@pytest.mark.parametrize("family", ["lognormal", "weibull", "gamma"])
def test_a_shifted_distribution_has_the_mean_and_std_that_were_typed(family):
    distribution = Inputs(
        {"v": {"distribution": family, "mean": 30, "cov": 0.1, "shift": 20}}
    ).distributions["v"]
    assert distribution.moments() == pytest.approx((30, 3))
    assert distribution.distribution.support()[0] == 20


def test_a_shifted_lognormal_by_its_logarithm():
    spec = {"distribution": "lognormal", "log_mean": 1, "log_std": 0.5, "shift": -4}
    assert quantiles(spec) == pytest.approx(np.exp(1 + 0.5 * Z) - 4)


@pytest.mark.parametrize(("lower", "upper"), [(14, 15), (105, 106), (-np.inf, 10), (110, np.inf)])
def test_a_window_far_in_a_tail(lower, upper):
    inputs = Inputs(
        {"v": {"distribution": "normal", "mean": 60, "std": 1, "lower": lower, "upper": upper}}
    )
    x, distribution = inputs.to_physical(Z[:, None]), stats.truncnorm(lower - 60, upper - 60, 60)
    assert x[:, 0] == pytest.approx(distribution.ppf(special.ndtr(Z)), abs=1e-9)
    assert inputs.to_normal(x)[0][:, 0] == pytest.approx(Z, abs=1e-5)
    slope = inputs.pull_back(Z[:, None], x, np.ones_like(x))[:, 0]
    assert slope == pytest.approx(stats.norm.pdf(Z) / distribution.pdf(x[:, 0]))


def test_a_campaign_in_a_window_45_sigma_out():
    table = {"v": {"distribution": "normal", "mean": 60, "std": 1, "lower": 14, "upper": 15}}
    hf = vectorised(lambda x: x[:, 0], fails_below=14.85)
    result = mfhpc.run(mfhpc.Study(table, {"hf": hf}, "cross-entropy", 4000))
    assert result.probability == pytest.approx(1.154e-3, rel=0.08)


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="needs SciPy 1.16")
def test_the_newer_classes_of_scipy():
    gamma = 2 * stats.make_distribution(stats.gamma)(a=3) + 1
    assert quantiles(gamma) == pytest.approx(quantiles(stats.gamma(3, 1, 2)))
    assert quantiles(stats.Normal(mu=1, sigma=2)) == pytest.approx(1 + 2 * Z)
    far = np.array([-9.0, 9.0])
    for distribution in (stats.lognorm(0.5), stats.triang(0.3)):
        new = stats.make_distribution(distribution.dist)(
            **{distribution.dist.shapes: distribution.args[0]}
        )
        assert quantiles(new, far) == pytest.approx(quantiles(distribution, far))
    cut = {"distribution": stats.Normal(), "lower": 1}
    assert quantiles(cut) == pytest.approx(quantiles(stats.truncnorm(1, np.inf)))
    assert quantiles(stats.Binomial(n=9, p=0.2)) == pytest.approx(quantiles(stats.binom(9, 0.2)))
    humps = stats.Mixture([stats.Normal(mu=-3.0, sigma=1.0), stats.Normal(mu=3.0, sigma=1.0)])
    assert Inputs({"v": humps}).distributions["v"].moments() == pytest.approx(
        (0, 10**0.5), abs=1e-2
    )
    with pytest.raises(mfhpc.StudyError, match="array parameters"):
        Inputs({"v": stats.Normal(mu=[1, 2])})


def test_the_marginals_of_openturns():
    ot = pytest.importorskip("openturns")
    alike = [
        (ot.Gumbel(2, 10), stats.gumbel_r(10, 2)),
        (ot.LogNormal(1, 0.3, 5), stats.lognorm(0.3, 5, np.e)),
        (ot.Distribution(ot.Uniform(-1, 3)), stats.uniform(-1, 4)),
        (ot.Poisson(2), stats.poisson(2)),
    ]
    for theirs, ours in alike:
        inputs = Inputs({"a": theirs, "b": ours})
        x = inputs.to_physical(np.column_stack([Z, Z]))
        assert x[:, 0] == pytest.approx(x[:, 1])
        u, possible = inputs.to_normal(x)
        assert possible.all() and u[:, 0] == pytest.approx(u[:, 1], abs=1e-5)
    described = [Inputs({"v": ot.Normal(mean, 1)}).describe() for mean in (0, 0, 0.001)]
    assert described[0] == described[1] != described[2]
    with pytest.raises(mfhpc.StudyError, match="2 dimensions"):
        Inputs({"v": ot.Normal(2)})


@pytest.mark.parametrize(
    ("keys", "told"),
    [
        ({"log_mean": 200000, "log_std": 1}, "log_mean: .* write `mean` and `std`"),
        ({"log_mean": -200000, "log_std": 1}, "log_mean: .* write `mean` and `std`"),
        ({"mean": 1, "std": 0}, "std: .* write a constant"),
        ({"mean": 1, "cov": 0}, "cov: .* write a constant"),
        ({"mean": 1, "std": 1, "cov": 1}, "cov: cannot go with std"),
        ({"mean": 1, "std": 1, "shift": 2}, "mean: must be greater than shift"),
        ({"mean": 1e-200, "std": 1e200}, "Check their units|outside what"),
        ({"mean": 10**400, "std": 1}, "mean: is too large"),
        ({"mean": 1, "std": 1, "unit": 3}, "unit: must be text"),
        ({"distribution": "normal", "mean": 0, "cov": 0.1}, "cov: .* Give std"),
        ({"distribution": "weibull", "mean": 1, "std": 1e-12}, "Check their units"),
        ({"mean": 1, "std": 1, "upper": -1}, "leave no probability"),
    ],
)
def test_bad_parameters(keys, told):
    with pytest.raises(mfhpc.StudyError, match=told):
        Inputs({"v": {"distribution": "lognormal", **keys}})
