"""`bayes`, and the methods with control variates."""

import numpy as np
import pytest
from scipy import stats

import mfhpc
from mfhpc import problems
from tests.support import study_of, vectorised


def run(problem, name, budget, seed=1, **options):
    return mfhpc.run(problem.study({"name": name, **options}, budget, seed))


@pytest.mark.parametrize(
    ("prior", "m", "n"),
    [("haldane", 0, 0), ("Jeffreys", 0.5, 1), ("maximum-entropy", 1, 2), ([3, 500], 3, 500)],
)
def test_bayes_gives_the_beta_posterior(prior, m, n):
    result = run(problems.linear(), "bayes", 200, prior=prior)
    failures = result.diagnostics["failures"]
    posterior = stats.beta(failures + m, 200 - failures + n - m)
    assert result.probability == pytest.approx(posterior.mean())
    assert result.interval == pytest.approx(posterior.interval(0.95))
    assert any("biased" in warning for warning in result.warnings) == bool(n)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"name": "bayes", "prior": "jefreys"}, "Did you mean 'jeffreys'"),
        ({"name": "bayes", "prior": [5, 2]}, "0 < failures < runs"),
        ({"name": "mf-log-bayes", "prior": "haldane"}, "no logarithm"),
        ({"name": "mfmc", "correlations": {"g2": 0.8}}, "lacks g3"),
        ({"name": "mfmc", "models": ["g4"]}, "no LF model"),
        ({"name": "mfis", "beta": 2}, "does not apply to the mixture"),
        ({"name": "mfis", "density": "logistic"}, "uses one LF model"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(mfhpc.StudyError, match=words):
        problems.linear().study(options, 100)


@pytest.mark.parametrize(
    ("lf", "rho", "calls"), [("g2", 0.85, [81, 929]), ("g3", 0.65, [97, 2635])]
)
def test_given_correlations_give_the_papers_allocation(lf, rho, calls):
    result = run(problems.linear().with_lf(lf), "mfmc", 100, correlations={lf: rho})
    assert list(result.calls.values()) == pytest.approx(calls, rel=2e-3)  # it rounds rho


@pytest.mark.parametrize("name", ["mfmc", "mf-bayes", "mf-log-bayes"])
def test_the_estimates_follow_from_the_stored_runs(name, tmp_path):
    alphas = {"g2": 0.75, "g3": 0.48}
    method = {"name": name, "correlations": {"g2": 0.85, "g3": 0.65}, "alphas": alphas}
    result = mfhpc.run(problems.linear().study(method, 100, seed=1), tmp_path)
    rows = mfhpc.open(tmp_path).evaluations
    hf, g2, g3 = (rows[model]["g"].values <= 0 for model in ("hf", "g2", "g3"))

    def mean(failed):
        p = failed.mean() if name == "mfmc" else (failed.sum() + 1) / (len(failed) + 2)
        return np.log(p) if "log" in name else p

    total = mean(hf) + 0.75 * (mean(g2) - mean(g2[: len(hf)]))
    total += 0.48 * (mean(g3) - mean(g3[: len(g2)]))
    assert len(hf) < len(g2) < len(g3)
    assert result.probability == pytest.approx(np.exp(total) if "log" in name else total)


@pytest.mark.parametrize("name", ["mfmc", "mfcvis", "mfacvis"])
def test_a_useless_model_is_dropped_after_the_pilot(name):
    linear = problems.linear()
    models = {**linear.models, "junk": vectorised(lambda x: 1 - x[:, 0] + x[:, 1], 0.3)}
    method = {"name": name} | ({} if name == "mfmc" else {"model": "g2"})
    result = mfhpc.run(mfhpc.Study(linear.inputs, models, method, 3000, seed=1))
    assert "junk" in result.diagnostics["dropped"]
    assert result.calls["junk"] < result.calls["hf"] / 3
    assert result.cov < 0.8 * run(linear, "mc", 3000).cov
    assert abs(result.probability / 0.1 - 1) < 3.5 * result.cov


def test_the_pilot_finds_the_correlations():
    result = run(problems.linear(), "mfmc", 5000)
    assert result.diagnostics["correlations"] == pytest.approx({"g2": 0.85, "g3": 0.65}, abs=0.03)
    assert result.diagnostics["alphas"] == pytest.approx({"g2": 0.75, "g3": 0.48}, abs=0.05)


def test_a_pilot_without_failures_is_explained():
    result = run(problems.linear(1e-6), "mfmc", 200)
    assert result.probability == 0 < result.interval[1]
    assert any("The pilot took the whole budget" in warning for warning in result.warnings)


@pytest.mark.parametrize("name", ["mfmc", "mf-bayes", "mf-log-bayes"])
def test_a_negative_sum_is_explained_and_not_reported(name):
    problem, given = problems.linear().with_lf("g3"), {"correlations": {"g3": 0.65}}
    results = [run(problem, name, 100, seed, alphas={"g3": 9}, **given) for seed in range(12)]
    assert all(result.probability > 0 for result in results)
    warned = any("no probability" in warning for r in results for warning in r.warnings)
    assert warned == (name != "mf-log-bayes")


def test_the_log_estimator_is_positive_without_a_failure():
    model = vectorised(lambda x: 9 - x[:, 0])
    result = mfhpc.run(study_of(model, vectorised(lambda x: 9 - x[:, 0], 0.1), "mf-log-bayes"))
    assert result.probability == pytest.approx(1 / (result.calls["hf"] + 2))


@pytest.mark.parametrize("name", ["mfis", "mfcvis", "mfacvis"])
def test_the_search_reaches_a_region_that_plain_lf_runs_would_not(name):
    result = run(problems.linear(1e-8), name, 1000)
    assert result.cov < 0.1
    assert abs(result.probability / 1e-8 - 1) < 3.5 * result.cov
