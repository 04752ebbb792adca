"""`l-bf-is`, `e-acv`, and `mfis` on the logistic density."""

import numpy as np
import pytest
from scipy import special

import mfhpc
from mfhpc import problems
from mfhpc.sampling.densities.tanh import Effort, Tanh
from tests.support import Unruly, answer, study_of, vectorised


def run(problem, name, budget, **options):
    result = mfhpc.run(problem.study({"name": name, **options}, budget, seed=1))
    return result, result.probability / problem.probability - 1


@pytest.mark.parametrize("options", [{"name": "e-acv"}, {"name": "mfis", "density": "logistic"}])
def test_the_logistic_densitys_constant_comes_from_monte_carlo(options):
    problem = problems.linear(0.01).with_lf("g2")
    result, error = run(problem, budget=1500, beta=5, **options)
    z = np.random.default_rng(0).standard_normal((10**6, 1)).repeat(2, axis=1) / np.sqrt(2)
    exact = special.expit(-5 * problem.models["g2"].kind_keys.python(z)).mean()
    assert abs(result.diagnostics["c_s"] / exact - 1) < 3.5 * result.diagnostics["cov_c_s"]
    assert abs(error) < 3.5 * result.cov < 0.35
    assert (result.diagnostics["alpha"] < 0) == (options["name"] == "e-acv")


@pytest.mark.parametrize("gradient", ["model", "differences", "none"])
def test_langevin_chains_keep_unequal_modes_in_proportion(gradient):
    def slope(x):
        return np.where(x > 0.25, -1.0, 1.0)

    low = vectorised(lambda x: 1.75 - np.abs(x[:, 0] - 0.25), 0.002, gradient=slope)
    method = {"name": "l-bf-is", "gradient": gradient, "thin": 5}
    # HF fails in the lesser mode alone.
    result = mfhpc.run(study_of(vectorised(lambda x: 2 - x[:, 0]), low, method, 2000, dim=1))
    assert abs(result.probability / special.ndtr(-2) - 1) < 3.5 * result.cov < 0.4
    assert 0.4 < result.diagnostics["acceptance"] < 0.75


def test_finite_differences_are_charged_and_a_models_gradient_is_not(tmp_path):
    problem, calls = problems.borehole(), {}
    for gradient in ("auto", "differences"):
        method = {
            "name": "l-bf-is",
            "gradient": gradient,
            "chains": 10,
            "chain_length": 5,
            "thin": 2,
        }
        study = problem.study(method, {"total": 1000, "n_e": 3000, "n_q": 50}, seed=1)
        result = mfhpc.run(study)
        calls[result.diagnostics["gradient"]] = result.calls["lf"] - 3000
        assert answer(Unruly(0).run(study, tmp_path / gradient)) == answer(result)
    assert calls["differences"] == 9 * calls["model"] > 0
    with pytest.raises(mfhpc.StudyError, match="has no gradient"):
        run(problems.quadratic(), "l-bf-is", 1000, gradient="model")


def test_a_pilot_shortens_the_length_scale_where_lf_misses_failures():
    high, low = vectorised(lambda x: 1 - x[:, 0]), vectorised(lambda x: 2 - x[:, 0], 0.01)
    by_lf, by_pilot = (
        mfhpc.run(study_of(high, low, {"name": "l-bf-is", "pilot": n, "scale": 1}, 600))
        for n in (0, 100)
    )
    assert by_pilot.diagnostics["length_scale"] < by_lf.diagnostics["length_scale"]
    assert abs(by_pilot.probability / special.ndtr(-1) - 1) < 3.5 * by_pilot.cov


def test_a_probe_makes_the_density_as_steep_as_lfs_error_allows():
    def result(error, **options):
        high = vectorised(lambda x: 1.5 - x[:, 0])
        low = vectorised(lambda x: 1.49 - x[:, 0] + error * x[:, 1], 1e-3)
        method = {"name": "l-bf-is", "thin": 4, "gradient": "differences", **options}
        result = mfhpc.run(study_of(high, low, method, {"total": 400, "n_e": 50_000, "n_q": 300}))
        assert abs(result.probability / special.ndtr(-1.5) - 1) < 3.5 * result.cov
        assert result.calls["hf"] == 300
        return result

    good, rough, unprobed = result(0.002), result(0.3), result(0.002, pilot=0)
    assert good.cov < unprobed.cov / 2
    assert good.diagnostics["scale"] < rough.diagnostics["scale"] / 8
    assert result(0.002, scale=0.7).diagnostics["scale"] == 0.7
    given = result(0.002, length_scale=2).diagnostics
    assert (given["length_scale"], given["scale"]) == (2, unprobed.diagnostics["scale"])


def test_the_density_stays_broad_where_other_limits_are_asked_for():
    models = {
        "hf": vectorised(lambda x: 2 - x[:, 0]),
        "lf": vectorised(lambda x: 2 - x[:, 0], 0.02),
    }
    inputs, method = problems.base.standard_normals(1), {"name": "l-bf-is", "thin": 2}
    plain, asked = (
        mfhpc.run(mfhpc.Study(inputs, models, method, 300, 1, questions=questions))
        for questions in (None, {"limits": [0.5]})
    )
    assert asked.diagnostics["scale"] > 4 * plain.diagnostics["scale"]


@pytest.mark.parametrize("high", [np.arange(12.0) % 2, np.append(-np.inf, np.arange(11.0))])
def test_pairs_that_follow_no_line_leave_the_density_alone(high):
    density, g = Tanh(3.0, 1.0), np.random.default_rng(0).normal(1.5, 1, 2000)
    low, effort = np.linspace(-1, 1, 12), Effort(10**4, 100, 1.0)
    assert density.fitted(g, low, high, effort) == density != density.fitted(g, low, low, effort)


def test_a_pilot_without_failures_leaves_the_choice_to_lf():
    result, _ = run(problems.linear(1e-4).with_lf("g3"), "l-bf-is", 200, pilot=20)
    assert any("No run of the pilot failed" in warning for warning in result.warnings)
    assert result.diagnostics["length_scale"] > 0


def test_the_unit_of_the_response_does_not_matter():
    def result(unit):
        low = vectorised(lambda x: unit * (1.8 - x[:, 0]), 0.01)
        return mfhpc.run(study_of(vectorised(lambda x: 2 - x[:, 0]), low, "l-bf-is", 200))

    assert result(1024).probability == result(1 / 1024).probability


def test_e_acv_leans_on_p_l_where_plain_runs_cannot_give_the_constant():
    result, error = run(problems.linear(1e-7).with_lf("g3"), "e-acv", 150)
    assert any("far too low" in warning for warning in result.warnings)
    assert abs(error) < 3.5 * result.cov
