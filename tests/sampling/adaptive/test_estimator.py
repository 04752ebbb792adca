import pytest

from mfhpc.sampling.adaptive.estimator import Terms, combine

CALM = Terms(1e-3, 1e-10, 100, 1e-4, 1e-10, 1e-10, 0.0, 4e-10, 4e-10, 90, 5, [], 0.0, [1e-3, 1e-8])


def test_a_correction_within_its_noise_is_left_out_and_a_clear_one_is_applied():
    assert combine(CALM._replace(correction=2e-5)).probability == pytest.approx(1e-3, rel=1e-3)
    assert combine(CALM._replace(correction=4e-4)).probability == pytest.approx(1.4e-3, rel=0.01)


def test_no_correction_takes_the_estimate_to_zero():
    assert 0 < combine(CALM._replace(correction=-5e-3)).probability < 1e-3


@pytest.mark.parametrize("found", [{"late": 3e-4}, {"surprises": [3e-4]}])
def test_a_region_found_late_widens_the_interval_and_warns(found):
    calm, late = combine(CALM), combine(CALM._replace(**found))
    assert not calm.warnings
    assert "found late" in late.warnings[0]
    assert late.cov > 5 * calm.cov


def test_one_heavy_run_cannot_rule_the_estimate():
    estimate = combine(CALM._replace(surprises=[0.2]))
    assert estimate.probability < 0.02 and estimate.interval[1] > 0.2
    assert "too large to be trusted" in estimate.warnings[-1]


def test_heavy_runs_that_agree_do_rule_it():
    assert combine(CALM._replace(surprises=[0.2, 0.1])).probability > 0.2


def test_a_correction_of_many_terms_overrules_an_unsure_surrogate():
    unsure = CALM._replace(posterior=4e-8, jackknife=4e-8, correction=-2e-4)
    assert combine(unsure).probability == pytest.approx(1e-3, rel=0.03)
    assert combine(unsure._replace(misses=300)).probability == pytest.approx(8e-4, rel=0.01)
