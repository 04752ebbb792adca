"""What holds for several methods, but not for all."""

import pytest

import mfhpc
from mfhpc import methods, problems
from tests.support import vectorised

SINGLE = ("auto", "kde-ais", "mc", "bayes", "subset", "cross-entropy")
WITH_FIXED_SPLIT = ("mfmc", "mfis", "mfcvis", "mfacvis", "weighted-fusion", "regression-fusion")


@pytest.mark.parametrize("method", [name for name in methods.METHODS if name not in SINGLE])
def test_a_multifidelity_method_refuses_hf_alone(method):
    with pytest.raises(mfhpc.StudyError, match="needs an LF model"):
        problems.linear().without_lf().study(method, 1000)


@pytest.mark.parametrize("method", [*WITH_FIXED_SPLIT, "e-acv", "l-bf-is"])
@pytest.mark.parametrize(
    "fixed", [{"n_e": 2000}, {"n_q": 150}, {"r": 30}, {"n_q": 150, "r": 30}], ids=str
)
def test_fixed_values_set_the_split(method, fixed):
    problem = problems.linear().with_lf("g2")
    if method == "mfmc" and "n_e" in fixed:
        with pytest.raises(mfhpc.StudyError, match="does not apply"):
            problem.study(method, {"total": 400, **fixed})
        return
    result = mfhpc.run(problem.study(method, {"total": 400, **fixed}, seed=1))
    for key, value in fixed.items():
        assert result.split[key] == pytest.approx(value, rel=0.1 if key == "r" else 0.01)


@pytest.mark.parametrize("method", ["mfis", "mfcvis", "cross-entropy", "telescoping"])
def test_a_raised_budget_finishes_a_search_that_was_cut_short(method, tmp_path):
    problem = problems.linear(1e-7).with_lf("g2")
    models = {**problem.models, "g2": vectorised(problem.models["g2"].kind_keys.python, 0.5)}
    study = mfhpc.Study(problem.inputs, models, method, 260 if method == "telescoping" else 130, 1)
    assert any("did not reach" in warning for warning in mfhpc.run(study, tmp_path).warnings)
    result = mfhpc.run(mfhpc.Study(problem.inputs, models, method, 5000, 1), tmp_path)
    assert all("is ignored" in warning for warning in result.warnings)
    assert abs(result.probability / 1e-7 - 1) < 3.5 * result.cov < 0.5
