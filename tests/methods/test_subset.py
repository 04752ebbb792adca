import numpy as np
import pytest
from scipy import special

import mfhpc
from mfhpc import problems
from tests.support import study_of, vectorised


def estimates(make_study, seeds):
    return [mfhpc.run(make_study(seed)) for seed in range(seeds)]


def assert_unbiased(results, truth):
    p = np.array([result.probability for result in results])
    assert abs(p.mean() - truth) < 3 * p.std() / np.sqrt(len(p))


def test_a_very_small_probability_with_its_spread():
    problem = problems.plane()
    results = estimates(lambda seed: problem.study("subset", 10_000, seed), 40)
    assert_unbiased(results, problem.probability)
    true_cov = np.std([r.probability for r in results]) / problem.probability
    assert np.median([r.cov for r in results]) == pytest.approx(true_cov, rel=0.35)


def test_ties_do_not_bias_it():
    model = vectorised(lambda x: np.ceil(2 * (3.3 - x[:, 0])))
    results = estimates(lambda seed: study_of(model, None, "subset", 4000, 2, seed), 60)
    assert_unbiased(results, special.ndtr(-3.3))


@pytest.mark.parametrize("g", [lambda x: np.ones(len(x)), lambda x: np.exp(x[:, 0])])
def test_a_response_that_never_reaches_its_limit_ends(g):
    result = mfhpc.run(study_of(vectorised(g), None, "subset", 50_000))
    assert result.probability == 0 < result.interval[1] < 1e-3


def test_a_descent_that_the_budget_cut_short_goes_on_when_it_is_raised(tmp_path):
    problem, method = problems.plane(), {"name": "subset", "samples_per_level": 500}
    short = mfhpc.run(problem.study(method, 1000), tmp_path)
    assert short.probability == 0
    assert short.interval[1] > problem.probability
    assert mfhpc.run(problem.study(method, 4000), tmp_path).probability > 0
