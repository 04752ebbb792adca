import numpy as np
import pytest
from scipy import optimize, stats

import mfhpc
from mfhpc.study.inputs.joint import Inputs

GUSTS = stats.gumbel_r(25, 4).rvs(40, random_state=1).round(2)
ROWS = [f"{1980 + i},{value}" for i, value in enumerate(GUSTS)]
CLEAN = "\n".join(["year,gust", *ROWS])


@pytest.fixture
def fitted(tmp_path):
    def fit(family="gumbel", text=CLEAN, encoding="utf-8", **keys):
        (tmp_path / "wind.csv").write_text(text, encoding)
        table = {"gust": {"distribution": family, "data": "wind.csv", **keys}}
        return Inputs(table, directory=tmp_path).distributions["gust"]

    return fit


def column(values):
    return "\n".join(["gust", *map(str, values)])


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_the_likelihood_equations_hold_in_any_unit(fitted, unit):
    x = GUSTS * unit
    normal, lognormal, gumbel, weibull, exponential = (
        fitted(family, column(x)).describe()
        for family in ("normal", "lognormal", "gumbel", "weibull", "exponential")
    )
    assert (normal["loc"], normal["scale"]) == pytest.approx((x.mean(), x.std()), rel=1e-9, abs=0)
    assert (np.log(lognormal["scale"]), lognormal["s"]) == pytest.approx(
        (np.log(x).mean(), np.log(x).std())
    )
    weights = np.exp(-x / gumbel["scale"])
    assert gumbel["scale"] == pytest.approx(
        x.mean() - np.average(x, weights=weights), rel=1e-9, abs=0
    )
    powers = (x / weibull["scale"]) ** weibull["c"]
    assert powers.mean() == pytest.approx(1, rel=1e-5)
    logs = np.log(x / weibull["scale"])
    assert 1 / weibull["c"] == pytest.approx(np.mean(powers * logs) - logs.mean(), rel=1e-5)
    assert (exponential["loc"], exponential["scale"]) == pytest.approx(
        (0, x.mean()), rel=1e-9, abs=0
    )


@pytest.mark.parametrize(
    ("family", "keys"),
    [
        ("gamma", {"shift": 10}),
        ("uniform", {}),
        ("triangular", {}),
        ("beta", {"lower": 0, "upper": 60}),
        ("scipy.genextreme", {}),
        ("scipy.t", {"df": 5}),
    ],
)
def test_no_nearby_distribution_is_likelier(fitted, family, keys):
    distribution = fitted(family, **keys)
    best, parameters = distribution.distribution.logpdf(GUSTS).sum(), distribution.parameters
    held = {"df"} | ({"loc"} if "shift" in keys else {"loc", "scale"} if "lower" in keys else set())
    for key in parameters.keys() - held:
        for factor in (0.99, 1.01):
            assert (
                distribution.distribution.dist.logpdf(
                    GUSTS, **parameters | {key: factor * parameters[key]}
                ).sum()
                < best
            )


def test_a_truncated_distribution_is_fitted_as_such(fitted):
    x = stats.truncexpon(1.5, scale=4).rvs(200, random_state=1)
    scale = optimize.brentq(lambda s: s - 6 / np.expm1(6 / s) - x.mean(), 1, 100)
    assert fitted("exponential", column(x), upper=6).parameters["scale"] == pytest.approx(
        scale, 1e-5
    )


def test_discrete_distributions(fitted):
    text = column([0, 0, 1, 3, 0, 2, 1, 1])
    assert fitted("scipy.poisson", text).describe()["mu"] == 1
    assert fitted("discrete", text).masses.tolist() == [3 / 8, 3 / 8, 1 / 8, 1 / 8]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN.replace(",", ";").replace(".", ","), "utf-16"),
        (CLEAN.replace("gust", "Gust (m/s)").replace("\n", "\r\n"), "utf-8-sig"),
        (f"Gust,\nBöen in Köln,\n\n{CLEAN}\n2020,\n2021,n/a\nMean,27.1\nMax,40", "cp1252"),
        ("Annual gust data\n" + CLEAN.replace(",", "  "), "utf-8"),
        (column(GUSTS[::-1]).replace(".", ","), "utf-8"),
    ],
)
def test_a_file_as_people_save_it(fitted, text, encoding):
    clean, saved = fitted(), fitted(text=text, encoding=encoding)
    assert (saved.describe(), saved.fit.digest) == (clean.describe(), clean.fit.digest)


@pytest.mark.parametrize(
    ("keys", "told"),
    [
        ({"column": "gusts"}, "wind.csv: has no column named gusts. Did you mean 'gust'"),
        ({"data": "wnd.csv"}, "wnd.csv: cannot be read"),
        ({"mean": 3}, "mean: cannot go with `data`"),
        ({"upper": 30}, "outside lower and upper"),
        ({"text": f"{CLEAN}\n2020,calm"}, "row 42, column gust: 'calm' is no number"),
        ({"text": column(["about 25", 1, 2, 3])}, "row 2, column gust"),
        ({"text": column([1, 2])}, "3 or more"),
        ({"text": column([2, 2, 2])}, "a constant"),
        ({"text": column([-1, 2, 3]), "family": "lognormal"}, "lies above 0"),
        ({"family": "scipy.poisson"}, "cannot give"),
    ],
)
def test_bad_data(fitted, keys, told):
    with pytest.raises(mfhpc.StudyError, match=told):
        fitted(**keys)


@pytest.mark.parametrize("seed", range(3))
def test_the_location_is_fitted_too(fitted, seed):
    x = stats.genextreme(-0.1, 30, 4).rvs(60, random_state=seed)
    distribution = fitted("scipy.genextreme", column(x)).distribution
    assert distribution.logpdf(x).sum() > stats.genextreme.logpdf(x, -0.1, 30, 4).sum()
    # The likeliest truncated normal has the moments of the data.
    x = stats.truncnorm(-0.5, np.inf, 30, 4).rvs(200, random_state=seed)
    assert fitted("normal", column(x), lower=28).moments() == pytest.approx(
        (x.mean(), x.std()), rel=1e-5
    )


def test_what_counts_as_a_misfit(fitted):
    assert not any(fitted(family).fit.strays for family in ("gumbel", "uniform", "triangular"))
    slip = fitted(text=f"{CLEAN}\n2020,99.9").fit
    assert slip.p_value > 0.01 and slip.strays == [99.9]
    counts = stats.nbinom(1, 0.1).rvs(100, random_state=1)
    assert counts.max() in fitted("scipy.poisson", column(counts)).fit.strays
    rounded = stats.norm(30, 2).rvs(1000, random_state=1).round()
    assert fitted("normal", column(rounded)).fit.p_value > 0.01
    exact = fitted()
    assert exact.fit.distance == pytest.approx(
        stats.kstest(GUSTS, exact.distribution.cdf).statistic
    )
