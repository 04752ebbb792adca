import pytest

from mfhpc.methods.auto.estimator.shrinkage import combine
from mfhpc.methods.auto.estimator.terms import Terms

CALM = Terms(
    total=1e-3,
    var_pool=1e-10,
    dof=100,
    ambiguous=1e-4,
    var_surrogate=1e-10,
    correction=0.0,
    var_correction=4e-10,
    runs=90,
    effective_terms=5,
    surprises=[],
    late=0.0,
    plain=[1e-3, 1e-8],
)


def estimate(**changes):
    return combine(CALM._replace(**changes), largest_cov=0.3)


def test_a_correction_within_its_noise_is_left_out_and_a_clear_one_is_applied():
    assert estimate(correction=2e-5).probability == pytest.approx(1e-3, rel=1e-3)
    assert estimate(correction=4e-4).probability == pytest.approx(1.4e-3, rel=0.01)


def test_no_correction_takes_the_estimate_to_zero():
    assert estimate(correction=-5e-3, plain=[4e-4, 1e-8]).probability == 4e-4


@pytest.mark.parametrize("found", [{"late": 3e-4}, {"surprises": [3e-4]}])
def test_a_region_found_late_widens_the_interval_and_warns(found):
    calm, late = estimate(), estimate(**found)
    assert not calm.warnings
    assert "found late" in late.warnings[0]
    assert late.cov > 5 * calm.cov


def test_one_heavy_run_cannot_rule_the_estimate():
    found = estimate(surprises=[0.2])
    assert found.probability < 0.02 and found.interval[1] > 0.2
    assert "too large to be trusted" in found.warnings[-1]


def test_heavy_runs_that_agree_do_rule_it():
    assert estimate(surprises=[0.2, 0.1]).probability > 0.2


def test_a_correction_of_many_terms_overrules_an_unsure_surrogate():
    unsure = {"var_surrogate": 4e-8, "correction": -2e-4}
    assert estimate(**unsure).probability == pytest.approx(1e-3, rel=0.03)
    assert estimate(**unsure, effective_terms=300).probability == pytest.approx(8e-4, rel=0.01)
