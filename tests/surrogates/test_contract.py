"""What every kind of surrogate promises. A new kind joins by being added to KINDS."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special

import mfhpc
from mfhpc.limit_state import Limit, LimitState
from mfhpc.methods.auto.loop import ActiveLearning
from mfhpc.store.history import pack_decision, unpack_decision
from mfhpc.surrogates.data import Points, TrainingData
from mfhpc.surrogates.fallback import Predictor
from mfhpc.surrogates.gaussian_process import GaussianProcessSurrogate
from mfhpc.surrogates.protocol import FAILURE, SURE, FailureEvent, PriorKnowledge
from mfhpc.surrogates.settings import SurrogateSettings
from tests.support import study_of, vectorised
from tests.surrogates.linear import LinearSurrogate

KINDS = [GaussianProcessSurrogate, LinearSurrogate]
pytestmark = pytest.mark.parametrize("kind", KINDS)
either_logic = pytest.mark.parametrize("fails_when", ["any", "all"])
NEW = Points(np.random.default_rng(9).standard_normal((3000, 3)))


def margins(u, noise=0.0, seed=0):
    scatter = noise * np.random.default_rng(seed).standard_normal((len(u), 2))
    return np.column_stack([1 - u[:, 0], 1e3 * (0.5 + u[:, 1])]) + scatter * [1, 1e3]


def untrained(kind, fails_when="any", lf_models=()):
    limit_state = LimitState({"a": Limit(fails_below=0), "b": Limit(fails_below=0)}, fails_when)
    nothing = lambda u: u[:, :0], np.zeros(3), np.empty((3, 0))
    return kind(PriorKnowledge(limit_state, *nothing, lf_models=lf_models), SurrogateSettings())


def runs(noise=0.0, seed=0, n=60):
    u = 1.5 * np.random.default_rng([seed, 1]).standard_normal((n, 3))
    return TrainingData(Points(u), margins(u, noise, seed))


def taught(surrogate, data, refit=True):
    """The record goes through the journal's encoding, as it does in a campaign."""
    return surrogate.updated(data, unpack_decision(pack_decision("", surrogate.fit(data, refit))))


@either_logic
def test_it_learns_each_margin_and_applies_the_limit_state(kind, fails_when):
    surrogate, truth = taught(untrained(kind, fails_when), runs()), margins(NEW.u)
    prediction, failed = surrogate.predict(NEW), surrogate.prior.limit_state.failed(truth)
    for expected in (prediction.margins(), surrogate.margins(NEW)):
        np.testing.assert_allclose(expected / [1, 1e3], truth / [1, 1e3], atol=0.02)
    assert np.abs(prediction.probability() - failed).mean() < 0.005
    assert not prediction.error_probability().any()
    assert not prediction.little_known(FAILURE).any()


def test_a_limit_may_be_moved(kind):
    prediction = taught(untrained(kind), runs()).predict(NEW)
    failed = (NEW.u[:, 0] > 1) | (NEW.u[:, 1] < -1.5)
    assert np.abs(prediction.probability(FailureEvent("fail", 1, -1e3)) - failed).mean() < 0.005


def test_its_probabilities_hold_under_scatter(kind):
    p = taught(untrained(kind), runs(0.5, n=150)).predict(NEW).probability()
    exact = 1 - special.ndtr(margins(NEW.u) / [0.5, 500]).prod(axis=1)
    assert np.abs(p - exact).mean() < 0.05


def test_a_run_that_is_left_out_does_not_affect_its_own_prediction(kind):
    data, rows = runs(0.3), np.arange(60)
    surrogate = taught(untrained(kind), data)
    left_out = surrogate.predict(data.points, rows).margins()[:, 0]
    fitted, seen = surrogate.predict(data.points).margins()[:, 0], data.margins[:, 0]
    assert np.all(np.abs(left_out - seen) > np.abs(fitted - seen) - 1e-3)
    assert np.var(left_out - seen) > 1.05 * np.var(fitted - seen)
    unseen = surrogate.predict(data.points, rows + 60).margins()[:, 0]
    assert np.array_equal(unseen, fitted)


@either_logic
@pytest.mark.parametrize("left_out", [False, True])
def test_draws_fail_as_often_as_it_says(kind, fails_when, left_out):
    surrogate = taught(untrained(kind, fails_when), data := runs(0.4))
    prediction = surrogate.predict(data.points, np.arange(60) if left_out else None)
    failed = surrogate.prior.limit_state.failed(prediction.draw(np.random.default_rng(0), 2000))
    np.testing.assert_allclose(failed.mean(axis=0), prediction.probability(), atol=0.05)


def test_a_reach_changes_no_probability(kind):
    surrogate = taught(untrained(kind), runs(0.02))
    quick, exact = (surrogate.predict(NEW, reach=reach).probability() for reach in (SURE, np.inf))
    np.testing.assert_allclose(quick, exact, atol=1e-4)


def test_the_variance_of_a_sum_matches_its_spread_over_training_sets(kind):
    rng, weights, sums, claimed = np.random.default_rng(0), np.full(3000, 1 / 3000), [], []
    for seed in range(25):
        prediction = taught(untrained(kind), runs(0.2, seed, 40)).predict(NEW)
        sums.append(weights @ prediction.probability())
        claimed.append(prediction.variance_of_sum(rng, weights, FAILURE))
    assert 0.3 < np.var(sums, ddof=1) / np.mean(claimed) < 2


@either_logic
def test_each_failure_mode_has_a_function_that_falls_toward_it(kind, fails_when):
    assert untrained(kind, fails_when).failure_modes(FAILURE) == []
    surrogate = taught(untrained(kind, fails_when), runs())
    modes, limit_state = surrogate.failure_modes(FAILURE), surrogate.prior.limit_state
    assert len(modes) == len(limit_state.cut_sets)
    found = np.min([mode(NEW.u) for mode in modes], axis=0) <= 0
    assert np.mean(found != limit_state.failed(margins(NEW.u))) < 0.005


def test_learning_leaves_the_older_surrogate_as_it_was(kind):
    older, more = taught(untrained(kind), data := runs(0.3)), runs(0.3, seed=1)
    before = older.predict(NEW).probability()
    newer = taught(older, data.plus(more.points, more.margins), refit=False)
    assert np.array_equal(older.predict(NEW).probability(), before)
    assert not np.array_equal(newer.predict(NEW).probability(), before)


def test_it_takes_errors_among_its_runs_and_no_points_at_all(kind):
    data = runs()
    data.margins[::7] = np.nan
    surrogate = taught(untrained(kind), data)
    p = surrogate.predict(NEW).probability(FailureEvent("ignore"))
    assert np.abs(p - surrogate.prior.limit_state.failed(margins(NEW.u))).mean() < 0.005
    assert surrogate.predict(NEW.take(slice(0))).probability().shape == (0,)


def test_its_latents_begin_with_the_margins_and_stay_finite_where_runs_end_in_errors(kind):
    data = runs()
    data.margins[data.points.u[:, 2] > 1] = np.nan
    latents = taught(untrained(kind), data).latents(NEW)
    assert np.isfinite(latents).all()
    assert np.allclose(latents[:, :2] / [1, 1e3], margins(NEW.u) / [1, 1e3], atol=0.05)


def test_it_uses_an_lf_model_and_falls_back_where_that_has_no_result(kind):
    def with_lf(u):
        ripples = np.column_stack([np.sin(99 * u[:, 2]), 0 * u[:, 2]])
        return Points(u, {"lf": margins(u) + ripples}), margins(u) + ripples

    data, (points, truth) = TrainingData(*with_lf(runs().points.u)), with_lf(NEW.u)
    informed, alone = (taught(untrained(kind, lf_models=m), data) for m in (("lf",), ()))
    points.lf["lf"][:500] = np.nan
    prediction = Predictor(informed, alone)(points)
    np.testing.assert_allclose(prediction.margins()[500:, 0], truth[500:, 0], atol=0.05)
    expected = alone.predict(points.take(slice(500))).probability()
    assert np.array_equal(prediction.probability()[:500], expected)


def test_auto_works_with_it(kind, monkeypatch):
    monkeypatch.setattr(
        ActiveLearning, "settings", replace(ActiveLearning.settings, surrogate=kind)
    )
    result = mfhpc.run(study_of(vectorised(lambda x: 3 - x[:, 0]), None, "auto", 40))
    assert result.probability == pytest.approx(special.ndtr(-3), rel=0.05)
    assert result.importance["x"]["elements"][0]["alpha"] > 0.99
