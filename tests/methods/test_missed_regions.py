import os
from functools import partial

import numpy as np
import pytest
from scipy import special

import mfhpc
from benchmarks.missed_regions import bowl, island, linearised
from mfhpc import problems
from tests.methods.calibration import estimate
from tests.support import Unruly, answer, study_of, vectorised

METHODS = ["mfis", "mfcvis", "mfacvis", "weighted-fusion", {"name": "cvis", "thin": 2}]
SEEDS = range(12)


def warned(result):
    return any("mode of failure" in warning for warning in result.warnings)


def first_mode(x):
    return 3 - x[:, 0]


def both_modes(x):
    return np.minimum(first_mode(x), 30 - 10 * x[:, 1:5].sum(axis=1) / 2)


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_a_branch_that_lf_lacks_is_covered_or_warned_of(method):
    problem = problems.four_branch()
    results = [estimate(problem.study(method, 300, seed)) for seed in SEEDS]
    silent = [r for r in results if r.interval[1] < problem.probability and not warned(r)]
    assert len(silent) <= 2


@pytest.mark.parametrize(("dim", "budget"), [(5, 120), (8, 400), (80, 400)])
def test_a_missing_mode_in_more_inputs(dim, budget):
    models = vectorised(both_modes), vectorised(first_mode, 0.001)
    results = [estimate(study_of(*models, "mfis", budget, dim, seed)) for seed in SEEDS]
    truth = 1 - special.ndtr(3) ** 2
    assert sum(warned(r) or r.interval[1] >= truth for r in results) >= 10


@pytest.mark.parametrize(
    "problem", [partial(bowl, 12, -0.08, 10), partial(bowl, 8, 0.15, 5), partial(island, 3)]
)
def test_a_missing_mode_that_is_curved_or_bounded(problem):
    results = [estimate(problem().study("mfis", 600, seed)) for seed in SEEDS]
    assert sum(warned(r) or r.interval[1] >= problem().probability for r in results) >= 10


def test_a_curvature_that_lf_lacks_is_not_taken_for_a_mode():
    assert sum(warned(estimate(linearised(30).study("mfis", 200, seed))) for seed in SEEDS) <= 2


def test_a_search_that_takes_most_of_the_budget_leaves_room_for_exploratory_runs():
    models = vectorised(lambda x: 4.5 - x[:, 0]), vectorised(lambda x: 4.5 - x[:, 0], 0.1)
    result = estimate(study_of(*models, "mfis", 110, 4))
    assert result.n_e >= 400 and result.diagnostics["wide_runs"]


def test_errors_of_lf_that_drew_the_search_are_named():
    low = vectorised(lambda x: np.where(x[:, 1] > 1.5, np.nan, 4 - x[:, 0]), 0.02)
    result = mfhpc.run(study_of(vectorised(lambda x: 4 - x[:, 0]), low, "mfis", 200))
    assert any('give lf on_error = "safe"' in warning for warning in result.warnings)


@pytest.mark.parametrize("bias", [0, 1])
def test_an_lf_model_that_is_merely_off_draws_no_warning(bias):
    problem = problems.quadratic(bias, 0.5)
    assert sum(warned(estimate(problem.study("mfis", 500, seed))) for seed in SEEDS) <= 1


@pytest.mark.parametrize(
    ("method", "budget"),
    [("mfis", {"total": 400, "n_q": 200}), ("mfis", 70), ("telescoping", 600)],
    ids=str,
)
def test_the_summary_says_when_there_were_no_exploratory_runs(method, budget):
    result = estimate(problems.four_branch().study(method, budget, 1))
    assert not result.diagnostics.get("wide_runs")
    assert "No run looked for a mode of failure that lf lacks" in result.diagnostics["summary"]


@pytest.mark.parametrize("method", ["mfis", "cvis"])
def test_errors_among_the_exploratory_runs_can_be_redone(method, tmp_path, monkeypatch):
    def high(x):
        return np.where((np.abs(x).max(axis=1) > 4) & ("DOWN" in os.environ), np.nan, both_modes(x))

    study = study_of(vectorised(high), vectorised(first_mode, 0.001), method, 300, dim=5)
    monkeypatch.setenv("DOWN", "1")
    assert mfhpc.run(study, tmp_path / "a").errors["hf"]
    monkeypatch.delenv("DOWN")
    assert not mfhpc.run(study, tmp_path / "a", redo_errors=True).errors["hf"]


def collapsing(x):
    return np.where(
        (both_modes(x) < 0) & (first_mode(x) > 0) & ("DOWN" in os.environ), np.nan, both_modes(x)
    )


@pytest.mark.parametrize("method", ["mfis", METHODS[-1]], ids=str)
def test_a_missing_mode_in_which_the_solver_crashes(method, monkeypatch):
    monkeypatch.setenv("DOWN", "1")
    models = vectorised(collapsing, on_error="fail"), vectorised(first_mode, 0.001)
    results = [estimate(study_of(*models, method, 400, 5, seed)) for seed in SEEDS]
    assert sum(warned(r) or r.interval[1] >= 2 * special.ndtr(-3) for r in results) >= 10


@pytest.mark.parametrize("on_error", ["bound", "safe"])
def test_a_mode_that_redoing_errors_brings_to_light_is_warned_of(on_error, tmp_path, monkeypatch):
    models = vectorised(collapsing, on_error=on_error), vectorised(first_mode, 0.001)
    study = study_of(*models, "mfis", 400, dim=5)
    monkeypatch.setenv("DOWN", "1")
    before = mfhpc.run(study, tmp_path)
    assert ("hf ends in errors" in before.warnings[0]) == (on_error == "bound")
    monkeypatch.delenv("DOWN")
    assert warned(mfhpc.run(study, tmp_path, redo_errors=True))


def test_a_raised_budget_follows_up_what_the_first_could_not(tmp_path):
    models = vectorised(both_modes), vectorised(first_mode, 0.001)
    first, second = (mfhpc.run(study_of(*models, "mfis", n, 30), tmp_path) for n in (120, 900))
    assert "too small to find out" in first.warnings[-1]
    assert "missed" in second.diagnostics and "too small" not in " ".join(second.warnings)


def test_the_order_of_results_changes_nothing(tmp_path):
    study = problems.four_branch().study("mfis", 300, 1)
    assert answer(Unruly(1).run(study, tmp_path, stored=False)) == answer(mfhpc.run(study))


@pytest.mark.parametrize("method", ["mfis", METHODS[-1]], ids=str)
def test_the_missing_modes_own_interval_allows_for_it(method):
    limits = {"sway": {"fails_above": 3}, "uplift": {"fails_above": 2.9}}
    models = vectorised(lambda x: x[:, :2], outputs=limits), vectorised(first_mode, 0.01)
    results = [mfhpc.run(study_of(*models, method, 400, 3, seed)) for seed in range(5)]
    highs = np.array([(r.modes["uplift"]["interval"][1], r.interval[1]) for r in results])
    assert np.count_nonzero(highs[:, 0] > special.ndtr(-2.9)) >= 4
    assert (highs[:, 0] <= highs[:, 1]).all()
