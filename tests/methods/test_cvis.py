import numpy as np
import pytest

import mfhpc
from mfhpc import problems


def run(budget, bias=-1, lf_cost=0.01, out=None, **options):
    problem = problems.quadratic(bias, noise=0, lf_cost=lf_cost)
    return mfhpc.run(problem.study({"name": "cvis", **options}, budget, seed=1), out)


def test_identical_models_leave_only_the_variance_of_p_l():
    result = run(600, bias=0)
    assert result.diagnostics["alpha"] == result.diagnostics["kappa"] == 1
    assert result.diagnostics["variance_share"]["p_l"] > 0.9
    assert result.split["n_e"] * 0.01 > result.split["n_q"]  # the surplus went to exploration


def test_kappa_warns_when_lf_misses_most_failures():
    result = run(1500, bias=2)
    assert result.diagnostics["kappa"] == pytest.approx(1.00062 / 4.31778, abs=0.1)
    assert any("kappa" in warning for warning in result.warnings)
    assert not run(600).warnings


def test_hf_runs_once_for_each_distinct_state(tmp_path):
    result = run(3000, lf_cost=0.25, out=tmp_path, thin=1)
    x = mfhpc.open(tmp_path).evaluations["hf"]["x"].values
    assert len(np.unique(x, axis=0)) == len(x) < 0.6 * result.diagnostics["states"]


@pytest.mark.parametrize(
    "fixed",
    [
        {"n_e": 5000},
        {"n_q": 300},
        {"r": 30},
        {"n_e": 5000, "n_q": 300},
        {"n_q": 300, "r": 30},
        {"n_e": 5000, "r": 20},
        {"n_e": 5000, "n_q": 300, "r": 30},
    ],
    ids=str,
)
def test_fixed_values_set_the_split(fixed):
    result = run({"total": 800, **fixed})
    for key, value in fixed.items():
        assert result.split[key] == pytest.approx(value, rel=0.1 if key == "r" else 0)
    assert result.split["r"] <= fixed.get("r", np.inf)
    assert not result.warnings


def test_pins_beyond_the_budget_are_refused():
    with pytest.raises(mfhpc.StudyError, match=r"too small.*with this n_q"):
        run({"total": 500, "n_q": 600})
    with pytest.raises(mfhpc.StudyError, match=r"budget\.r.*too few LF calls"):
        run({"total": 5000, "n_e": 5000, "n_q": 100, "r": 10})


def test_the_papers_sample_sizes_can_be_given():
    result = run(1e5, samples_per_level=1000, chains=25, chain_length=40)
    assert result.diagnostics["states"] == 25 * 40
    assert result.split["n_e"] == pytest.approx(2800, abs=20)


def test_an_lf_that_ends_at_the_first_level():
    result = mfhpc.run(problems.building().study("cvis", 3000, seed=1))
    assert len(result.diagnostics["levels"]) == 1
    assert result.diagnostics["p_l"] == pytest.approx(0.162, abs=0.04)
    assert 0 < result.diagnostics["beta"] < np.inf


def test_it_needs_exactly_one_lf_model():
    problem = problems.quadratic()
    with pytest.raises(mfhpc.StudyError, match="needs an LF model"):
        problem.without_lf().study("cvis", 1000)
    models = {**problem.models, "other": problem.models["lf"]}
    with pytest.raises(mfhpc.StudyError, match=r"method\.model"):
        mfhpc.Study(problem.inputs, models, "cvis", 1000)
    study = mfhpc.Study(problem.inputs, models, {"name": "cvis", "model": "other"}, 100)
    assert mfhpc.run(study).calls["lf"] == 0
