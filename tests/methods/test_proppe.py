"""`cross-entropy` and the three kinds of fusion."""

import numpy as np
import pytest
from scipy import special

import mfhpc
from mfhpc import problems
from mfhpc.campaign.core.estimation import make_method
from mfhpc.campaign.core.graph import Graph
from tests.methods.calibration import estimate, faults
from tests.support import Unruly, answer, study_of, vectorised


def run(problem, name, budget, **options):
    result = mfhpc.run(problem.study({"name": name, **options}, budget, seed=1))
    return result, result.probability / problem.probability - 1


@pytest.mark.parametrize("problem", [problems.circle(5), problems.hyperbola(), problems.plane()])
def test_cross_entropy_finds_all_of_a_far_region(problem):
    result, error = run(problem, "cross-entropy", 6000)
    assert abs(error) < min(3.5 * result.cov, 0.2)  # a region that was missed would cost more


def test_the_telescoping_terms_are_the_differences_of_the_polygons():
    result, error = run(problems.circle(3, (3, 2)), "telescoping", 4000)
    p2, p3 = (problems.polygon(3, n).probability for n in (2, 3))
    terms = {"n2": p2, "n3 less n2": p3 - p2, "hf less n3": np.exp(-4.5) - p3}
    assert result.diagnostics["terms"] == pytest.approx(terms, rel=0.2)
    assert abs(error) < 3.5 * result.cov


def test_selective_refinement_saves_hf_runs_and_stays_right(tmp_path):
    problem = problems.circle(3, (4,))
    plain, _ = run(problem, "telescoping", 2000)
    result, error = run(problem, "telescoping", 2000, selective=True)
    assert result.diagnostics["refined"] < 0.7
    assert result.cov < 0.9 * plain.cov
    assert abs(error) < 3.5 * result.cov
    study = problem.study({"name": "telescoping", "selective": True}, 2000, seed=1)
    assert answer(Unruly(0, losses=0.1).run(study, tmp_path, stored=False)) == answer(result)


def test_fusion_gives_little_weight_to_a_model_that_misses_a_failure_region():
    models = {
        "hf": vectorised(lambda x: 3 - np.abs(x[:, 0])),
        "both": vectorised(lambda x: 2.9 - np.abs(x[:, 0]), 0.01),
        "one": vectorised(lambda x: 3 - x[:, 0], 0.01),
    }
    problem = problems.Problem("", problems.base.standard_normals(2), models, 2.6998e-3)
    result, error = run(problem, "weighted-fusion", 2000)
    assert result.diagnostics["weights"]["one"] < 0.2
    assert abs(error) < 3.5 * result.cov


def test_regression_undoes_a_linear_error():
    high, low = vectorised(lambda x: 3 - x[:, 0]), vectorised(lambda x: 5 - 2 * x[:, 0], 0.005)
    result = mfhpc.run(study_of(high, low, "regression-fusion", 200))
    line = [result.diagnostics[key] for key in ("intercept", "slope", "r_squared")]
    assert line == pytest.approx([0.5, 0.5, 1])
    assert abs(result.probability / 1.3499e-3 - 1) < 3.5 * result.cov < 0.2


def test_regressions_interval_holds_the_truth_where_the_line_is_wrong():
    problem = problems.circle(3, (1,))
    result, error = run(problem, "regression-fusion", {"total": 3000, "n_q": 1500})
    assert abs(error) > 4 * result.cov
    assert result.interval[0] < problem.probability < result.interval[1]


def hierarchy(coarse, seed=1, **options):
    """`mid` is a linear function of HF."""
    models = {
        "hf": vectorised(lambda x: 2 - x[:, 0]),
        "coarse": vectorised(coarse, 0.01),
        "mid": vectorised(lambda x: 3 - 2 * x[:, 0], 0.1),
    }
    method = {"name": "regression-fusion", "models": ["coarse", "mid"], "components": 1, **options}
    return mfhpc.Study(
        problems.base.standard_normals(2), models, method, {"total": 100, "n_q": 30}, seed
    )


def test_a_line_leads_from_each_model_to_the_next_more_expensive_one():
    result = mfhpc.run(hierarchy(lambda x: 1 - x[:, 0]))
    lines = {
        m: [line["intercept"], line["slope"]] for m, line in result.diagnostics["lines"].items()
    }
    assert lines == {"mid": pytest.approx([0.5, 0.5]), "coarse": pytest.approx([1, 2])}
    assert result.calls["hf"] < result.calls["mid"] < result.calls["coarse"]
    assert list(mfhpc.run(hierarchy(np.sum, models=None)).diagnostics["lines"]) == ["mid"]


def test_the_bias_of_a_lower_line_does_not_reach_the_estimate():
    def scattered(x):
        return 1.8 - 0.8 * x[:, 0] + 0.6 * x[:, 1]

    estimates = [estimate(hierarchy(scattered, seed)) for seed in range(40)]
    assert not faults(estimates, special.ndtr(-2))
    alone = estimate(hierarchy(scattered, models=["coarse"]))
    assert alone.probability != pytest.approx(special.ndtr(-2), rel=0.2)


@pytest.mark.parametrize(
    "poor",
    [
        lambda x: np.where(x[:, 1] > 1, np.nan, 2 - x[:, 0]),
        lambda x: np.sin(99 * x[:, 1]),
        lambda x: np.ones(len(x)),
    ],
)
def test_a_lower_model_that_crashes_or_says_nothing_does_no_harm(poor):
    p = np.array([estimate(hierarchy(poor, seed)).probability for seed in range(20)])
    alone = [estimate(hierarchy(poor, seed, models=["mid"])).probability for seed in range(20)]
    assert np.sqrt(np.mean((p - special.ndtr(-2)) ** 2)) < 2 * np.std(alone)


def test_a_density_that_rests_on_few_failures_is_warned_of():
    few, many = (run(problems.circle(5), "cross-entropy", n)[0] for n in (1000, 10_000))
    assert any("fitted to only" in warning for warning in few.warnings)
    assert all("is ignored" in warning for warning in many.warnings)


def test_regression_fusion_plans_the_runs_that_it_makes():
    study = problems.quadratic().study("regression-fusion", 600)
    planned, made = make_method(Graph(study)).plan().calls, mfhpc.run(study).calls
    assert planned == pytest.approx(made, rel=0.25)
