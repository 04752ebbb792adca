from types import SimpleNamespace

import numpy as np
import pytest
from mfhpc.sampling.adaptive import estimator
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


def test_a_region_that_four_runs_outline_is_known_to_no_better_than_a_fifth(monkeypatch):
    monkeypatch.setattr(estimator, "_variances_of_surrogate", lambda *_: (0.0, 0.0))  # it is sure
    inside = np.arange(100) < 10
    parts = [SimpleNamespace(model=None, labelled=4)]
    surrogate = SimpleNamespace(parts=parts, failing_labels=lambda reading: [0])
    forecast = SimpleNamespace(
        surrogate=surrogate, chance=lambda reading: 1.0 * inside, events=lambda: inside[:, None]
    )
    surrogate.forecast = lambda u, cheap: forecast
    sample = SimpleNamespace(u=0, cheap={}, weights=np.full(100, 0.01), variance=lambda p: (0, 99))
    checks = estimator.Checks(np.zeros(100), inside, np.zeros(100, bool), forecast)
    (terms,) = estimator.measure(None, surrogate, iter([sample]), checks, ["fail"], 1, None)
    assert combine(terms).cov == pytest.approx(0.2)
