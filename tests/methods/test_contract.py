"""What every method promises. A new method joins by having a file in `methods`."""

import functools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import mfhpc
from mfhpc import methods
from tests.support import Unruly, answer, study_of, vectorised

every_method = pytest.mark.parametrize("method", methods.METHODS)

TRUTH = special.ndtr(-1.9)
BUDGET = 500


def high(x):
    return 1.9 - (0.8 * x[:, 0] + 0.6 * x[:, 1])


def low(x):
    return high(x) - 0.15 + 0.15 * np.sin(2 * x[:, 1])


def study(method, hf=high, lf=low, budget=BUDGET, seed=1, dim=2, lf_cost=0.05, **keys):
    return study_of(vectorised(hf, **keys), vectorised(lf, lf_cost), method, budget, dim, seed)


@functools.cache
def serial(method):
    return mfhpc.run(study(method, batch=8))


@pytest.mark.parametrize("method", [m for m in methods.METHODS if methods.find_method(m).biased])
def test_a_biased_method_says_so(method):
    assert any("biased by design" in warning for warning in serial(method).warnings)


@every_method
def test_order_batching_and_lost_workers_change_nothing(method, tmp_path):
    for seed in range(2):
        result = Unruly(seed, losses=0.1).run(study(method, batch=8), tmp_path, stored=False)
        assert answer(result) == answer(serial(method))


@every_method
def test_a_model_that_is_slow_where_it_fails_changes_nothing(method, tmp_path):
    backend = Unruly(0, slow_where=lambda task: (high(task.x) <= 0).any())
    assert answer(backend.run(study(method, batch=8), tmp_path, False)) == answer(serial(method))


@every_method
def test_resuming_and_extending_repeat_no_run(method, tmp_path):
    total, calls = BUDGET, serial(method).calls["hf"]
    lives = [Unruly(0, pause_after=calls // 3), Unruly(1), Unruly(2)]
    assert lives[0].run(study(method, batch=8), tmp_path).status == "paused"
    assert answer(lives[1].run(study(method, batch=8), tmp_path)) == answer(serial(method))

    extended = lives[2].run(study(method, budget=2 * total, batch=8), tmp_path)
    assert total < extended.spent <= 2 * total
    ran = sum((life.ran for life in lives[1:]), lives[0].ran)
    assert max(ran.values()) == 1
    for name, model in (("hf", high), ("lf", low)):
        rows = mfhpc.open(tmp_path).evaluations[name]
        assert rows.sizes["evaluation"] == extended.calls[name]
        np.testing.assert_allclose(rows["response"], model(rows["x"].values), rtol=0, atol=1e-13)


@every_method
@settings(max_examples=6)
@given(budget=st.floats(1, 600), lf_cost=st.floats(0.01, 0.6), seed=st.integers(0, 99))
def test_the_budget_is_a_ceiling(method, budget, lf_cost, seed):
    counted = {high: 0, low: 0}

    def counting(model):
        def count(x):
            counted[model] += len(x)
            return model(x)

        return count

    try:
        result = mfhpc.run(study(method, counting(high), counting(low), budget, seed, 2, lf_cost))
    except mfhpc.StudyError:
        assert not any(counted.values())
        return
    assert list(result.calls.values()) == list(counted.values())
    assert result.spent == pytest.approx(counted[high] + lf_cost * counted[low])
    assert result.spent <= budget


@every_method
@pytest.mark.parametrize("lf_cost", [0.02, 0.3])
def test_a_small_budget_is_refused_with_the_least_that_would_do(method, lf_cost):
    with pytest.raises(mfhpc.StudyError, match="too small") as refusal:
        mfhpc.run(study(method, hf=pytest.fail, lf=pytest.fail, budget=0.5, lf_cost=lf_cost))
    least = float(str(refusal.value).split("at least ")[1].split()[0].rstrip("."))
    result = mfhpc.run(study(method, budget=least, lf_cost=lf_cost))
    assert result.status == "finished"
    assert 0 <= result.interval[0] <= result.probability <= result.interval[1] <= 1
    with pytest.raises(mfhpc.StudyError, match="too small"):
        mfhpc.run(study(method, budget=0.99 * least, lf_cost=lf_cost))


@every_method
def test_target_cov_stops_early(method):
    total = 20 * BUDGET
    result = mfhpc.run(study(method, budget={"total": total, "target_cov": 0.25}))
    assert result.cov <= 0.25
    assert result.spent < total / 2


@every_method
def test_certain_failure(method):
    result = mfhpc.run(study(method, lambda x: -1 - x[:, 0] ** 2, lambda x: -2 - x[:, 0] ** 2))
    assert result.probability > 0.9
    assert result.interval[0] < result.interval[1] == 1


@every_method
@pytest.mark.parametrize("lf", [low, lambda x: np.ones(len(x))], ids=["lf fails", "lf is flat"])
def test_no_failure_gives_a_bound_and_a_warning(method, lf):
    result = mfhpc.run(study(method, lambda x: 1 + x[:, 0] ** 2, lf))
    assert 0 <= result.probability < result.interval[1] < 0.5
    assert any("No failure was found" in warning for warning in result.warnings)


def near(result, truth):
    """Within twice the interval, so that one seed is a fair test."""
    low, high = result.interval
    return high < 10 * truth and abs(result.probability - truth) <= high - low


@every_method
def test_stepped_responses(method):
    result = mfhpc.run(study(method, lambda x: np.ceil(high(x)), lambda x: np.ceil(2 * low(x))))
    assert near(result, TRUTH)


@every_method
def test_a_single_input(method):
    result = mfhpc.run(study(method, lambda x: 1.9 - x[:, 0], lambda x: 1.8 - x[:, 0], dim=1))
    assert near(result, TRUTH)


@every_method
def test_nan_is_read_as_on_error_says(method):
    def broken(x):  # in the farther half of the failure region
        return np.where(high(x) < -0.29, np.nan, high(x))

    safe_truth = TRUTH - special.ndtr(-2.19)
    bound = mfhpc.run(study(method, broken, give_up_after=0))
    fail = mfhpc.run(study(method, broken, on_error="fail", give_up_after=0))
    assert bound.errors["hf"] > 0
    assert any("ended in an error" in warning for warning in bound.warnings)
    assert bound.probability == fail.probability
    assert near(fail, TRUTH)
    assert bound.interval[0] < min(fail.interval[0], 1.2 * safe_truth)
    assert near(mfhpc.run(study(method, broken, on_error="safe", give_up_after=0)), safe_truth)


@every_method
def test_errors_in_lf_do_not_change_what_is_estimated(method):
    result = mfhpc.run(study(method, lf=lambda x: np.where(x[:, 0] < -2.2, np.nan, low(x))))
    assert near(result, TRUTH)
