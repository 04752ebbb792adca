"""`auto` and `kde-ais`, beyond the contract."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special

import mfhpc
from benchmarks.problems import awkward, engineering, hidden
from mfhpc import problems
from mfhpc.methods.auto.loop import ActiveLearning
from tests.support import NORMAL, study_of, vectorised
from tests.surrogates.linear import LinearSurrogate

both = pytest.mark.parametrize("method", ["auto", "kde-ais"])


def assert_close(result, truth, cov=0.06):
    assert result.cov < cov
    assert result.probability == pytest.approx(truth, rel=4 * result.cov)


def change_settings(monkeypatch, **changes):
    monkeypatch.setattr(ActiveLearning, "settings", replace(ActiveLearning.settings, **changes))


def test_auto_is_the_default_and_says_what_it_did():
    problem = problems.quadratic()
    budget = {"total": 300, "target_cov": 0.001}
    result = mfhpc.run(mfhpc.Study(problem.inputs, problem.models, budget=budget))
    assert result.method == "auto"
    assert_close(result, problem.probability)
    diagnostics = result.diagnostics
    assert sum(diagnostics["variance_share"].values()) == pytest.approx(1)
    needed = 300 * (result.cov / 0.001) ** 2
    assert diagnostics["budget_for_target_cov"] == pytest.approx(needed, rel=0.06)
    assert "would reach target_cov" in diagnostics["summary"]


@pytest.mark.shipped_settings
@pytest.mark.parametrize(
    ("method", "problem"), [("auto", problems.hyperbola()), ("kde-ais", problems.plane())]
)
def test_far_failure_regions_without_an_lf_model(method, problem):
    assert_close(mfhpc.run(problem.study(method, 250)), problem.probability)


@pytest.mark.shipped_settings
def test_a_failure_region_that_lf_lacks_is_found():
    problem = problems.four_branch()
    assert_close(mfhpc.run(problem.study("auto", 200)), problem.probability)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(n, marks=[pytest.mark.shipped_settings] * (n in ("accident", "collapse")))
        for n in awkward.CASES
    ],
)
def test_solvers_that_crash_or_give_no_useful_value(name):
    problem = awkward.problem(name)
    assert_close(mfhpc.run(problem.study("auto", 250)), problem.probability, cov=0.2)


def test_a_code_for_collapse_is_no_value():
    model = vectorised(lambda x: np.where(x[:, 0] > 3, 1e30, 1 + 0.1 * x[:, 1]), fails_above=5)
    results = [mfhpc.run(study_of(model, None, "auto", 300, seed=seed)) for seed in range(7)]
    assert np.median([result.cov for result in results]) < 0.15
    for result in results:
        assert result.probability == pytest.approx(special.ndtr(-3), rel=4 * result.cov)


def test_hf_is_run_where_an_lf_model_diverges():
    problem = hidden.problem("divergence", 0.02)
    results = [mfhpc.run(problem.study("auto", 100, seed)) for seed in range(3)]
    ratios = np.array([result.probability for result in results]) / problem.probability
    assert np.median(np.abs(np.log(ratios))) < 0.25  # The region holds half of P.


def test_outputs_that_must_all_fail():
    outputs = {"a": {"fails_above": 2e6}, "b": {"fails_below": 0}}
    model = vectorised(lambda x: (1e6 * x[:, 0], 2.5 - x[:, 1]), outputs=outputs, fails_when="all")
    truth = special.ndtr(-2) * special.ndtr(-2.5)
    assert_close(mfhpc.run(study_of(model, None, "auto", 100)), truth)


def test_an_lf_model_of_outputs_that_must_all_fail_is_ranked_by_that_logic():
    """The two models agree on the larger margin, which decides, and disagree on the smaller."""
    keys = {"outputs": {"a": {"fails_below": 0}, "b": {"fails_below": 0}}, "fails_when": "all"}
    high = vectorised(lambda x: (2.5 - x[:, 0], x[:, 1] - 9), **keys)
    low = vectorised(lambda x: (2.4 - x[:, 0], -x[:, 1] - 9), 0.01, **keys)
    result = mfhpc.run(study_of(high, low, "auto", 100))
    assert result.diagnostics["rank_correlation"]["lf"] > 0.95
    assert not result.warnings
    assert_close(result, special.ndtr(-2.5))


def test_one_output_that_fails_alone_is_no_missed_region_where_all_must():
    keys = {"outputs": {"a": {"fails_below": 0}, "b": {"fails_below": 0}}, "fails_when": "all"}
    high, low = (vectorised(lambda x, k=k: k - x, c, **keys) for k, c in ((2.2, 1), (2.1, 0.01)))
    for seed in range(4):
        result = mfhpc.run(study_of(high, low, "auto", 40, seed=seed))
        assert not result.warnings
        assert result.interval[1] < 1.3 * special.ndtr(-2.2) ** 2


@pytest.mark.shipped_settings
def test_few_runs_suffice_on_a_smooth_problem():
    problem = engineering.problem("truss-10")
    result = mfhpc.run(problem.study("auto", {"total": 1000, "target_cov": 0.05}))
    assert_close(result, problem.probability, cov=0.05)
    assert result.calls["hf"] <= 60


def test_markov_chains_hold_failure_in_many_directions():
    high = vectorised(lambda x: 3.9 - x.max(axis=1))
    low = vectorised(lambda x: 3.7 - x.max(axis=1) + 0.05 * x[:, 0], 0.01)
    result = mfhpc.run(study_of(high, low, "auto", 300, dim=200))
    assert "Markov chains" in result.diagnostics["summary"]
    assert_close(result, 1 - special.ndtr(3.9) ** 200, cov=0.15)


def test_the_opposite_side_is_probed_in_many_inputs():
    high = vectorised(lambda x: 3.5 - np.abs(x.sum(axis=1)) / 40**0.5)
    low = vectorised(lambda x: 3.5 - x.sum(axis=1) / 40**0.5, 0.01)
    result = mfhpc.run(study_of(high, low, "auto", 400, dim=40))
    assert result.probability > 1.4 * special.ndtr(-3.5)


def test_the_runs_correct_a_surrogate_that_is_wrong(monkeypatch):
    class Wrong(LinearSurrogate):
        def fit(self, data, refit):
            return np.array([[0.6], [-1], [0]])

    change_settings(monkeypatch, surrogate=Wrong)
    model = vectorised(lambda x: 1 - x[:, 0])
    p = [mfhpc.run(study_of(model, None, "auto", 200, 2, seed)).probability for seed in range(8)]
    assert np.mean(p) == pytest.approx(special.ndtr(-1), rel=0.1)  # it says 0.29 by itself


def test_no_failure_gives_no_weaker_a_bound_than_plain_monte_carlo():
    models = vectorised(lambda x: 1 + x[:, 0] ** 2), vectorised(lambda x: 1 + x[:, 1] ** 2, 0.001)
    auto, mc = (mfhpc.run(study_of(*models, method, 100)) for method in ("auto", "mc"))
    assert auto.probability == 0 < auto.interval[1] <= mc.interval[1]


@both
@pytest.mark.parametrize(
    ("low", "told"),
    [(lambda x: np.sin(1e6 * x[:, 0]), "says little"), (lambda x: 3 + x[:, 0], "the wrong way")],
)
def test_a_useless_lf_model_is_named_and_does_no_harm(method, low, told):
    models = vectorised(lambda x: 3 - x[:, 0]), vectorised(low, 0.001)
    result = mfhpc.run(study_of(*models, method, 300))
    assert_close(result, special.ndtr(-3))
    assert any(told in warning for warning in result.warnings)


def test_a_model_that_points_the_wrong_way_is_named_though_it_never_ran_beside_hf():
    models = vectorised(lambda x: 3 - x[:, 0]), vectorised(lambda x: 3 + x[:, 0], 0.1)
    assert "lf points the wrong way" in mfhpc.run(study_of(*models, "auto", 60)).warnings[0]


@pytest.mark.shipped_settings
def test_of_several_lf_models_the_one_that_pays_is_kept():
    def ripples(x):  # too fine for a surrogate on the inputs alone
        return 0.4 * np.sin(300 * x[:, 1])

    models = {
        "hf": vectorised(lambda x: 2.5 - x[:, 0] + ripples(x)),
        "rough": vectorised(lambda x: 2 - x[:, 0], 0.001),
        "fine": vectorised(lambda x: 1e3 * (2.4 - x[:, 0] + ripples(x)), 0.05),
        "dear": vectorised(pytest.fail, 0.9),
    }
    result = mfhpc.run(mfhpc.Study({"x": {**NORMAL, "size": 2}}, models, "auto", 600))
    phases = np.linspace(0, 2 * np.pi, 1000, endpoint=False)
    assert_close(result, special.ndtr(-2.5 - 0.4 * np.sin(phases)).mean())
    assert "fine" in result.diagnostics["models_used"]
    assert result.calls["fine"] > 3 * result.calls["hf"]
    assert result.warnings[:-1] == ["dear was not used: it costs more than 0.7 of a run of hf."]
    assert "models.dear is ignored" in result.warnings[-1]


def test_an_expensive_lf_model_is_emulated_and_takes_little_of_the_budget():
    result = mfhpc.run(problems.quadratic(lf_cost=0.3).study("auto", 600))
    assert "a fit to lf" in result.diagnostics["summary"]
    assert result.calls["hf"] > 400


@pytest.mark.shipped_settings
@pytest.mark.parametrize("cost", [0.02, 0.2])  # enough for subset simulation on it, and too little
def test_a_lf_model_does_no_harm_to_a_small_budget(cost):
    """Its runs would make a pool of a few hundred points, and so an error of 5 to 20 %."""
    high = vectorised(lambda x: 3 - x.sum(axis=1) / 2)
    low = vectorised(lambda x: 2.7 - x[:, :3].sum(axis=1) / 2, cost)
    result = mfhpc.run(study_of(high, low, "auto", 50, 4))
    assert result.cov < 0.02
    assert result.probability == pytest.approx(special.ndtr(-3), rel=0.03)


def hidden_mode(x, index):
    """The second mode is the least only when it is about to fail."""
    first, second = index - x.reshape(len(x), 2, -1).sum(axis=2).T / np.sqrt(x.shape[1] / 2)
    return np.minimum(first, 8 * second)


@pytest.mark.shipped_settings
def test_a_mode_that_lf_has_is_found_though_it_gives_no_sign_of_itself():
    models = (
        vectorised(lambda x: hidden_mode(x, 3.8)),
        vectorised(lambda x: hidden_mode(x, 3.7), 0.004),
    )
    result = mfhpc.run(study_of(*models, "auto", 100, 10))
    assert result.probability == pytest.approx(2 * special.ndtr(-3.8), rel=0.2)


def test_each_lf_model_is_emulated_even_at_the_least_budget():
    models = {
        "hf": vectorised(lambda x: 3 - x[:, 0]),
        "broken": vectorised(lambda x: np.nan * x[:, 0], 0.001, give_up_after=0),
        "crude": vectorised(lambda x: 2 - x[:, 0] - x[:, 1], 0.002),
        "good": vectorised(lambda x: 2.9 - x[:, 0], 0.01),
    }
    result = mfhpc.run(mfhpc.Study({"x": {**NORMAL, "size": 2}}, models, "auto", 20))
    assert result.diagnostics["models_used"] == ["crude", "good"]


@pytest.mark.shipped_settings
def test_a_sudden_drop_of_the_response_is_learnt_as_a_label():
    model = vectorised(lambda x: 3 - x[:, 0] - 8 * (x[:, 1] + x[:, 2] > 3 * np.sqrt(2)))
    result = mfhpc.run(study_of(model, None, "auto", 250, 3))
    assert result.cov < 0.05
    assert result.probability == pytest.approx(2 * special.ndtr(-3), rel=0.1)


@both
@pytest.mark.parametrize(
    "fixed", [{"n_q": 120}, {"r": 100, "n_e": 2000}, {"n_q": 120, "r": 100}], ids=str
)
def test_fixed_values_set_the_split(method, fixed):
    result = mfhpc.run(problems.quadratic().study(method, {"total": 200, **fixed}))
    for key, value in fixed.items():
        assert result.split[key] == pytest.approx(value, rel=0.01 if key == "r" else 0)
    assert ("Without a fixed r" in result.diagnostics["summary"]) == ("r" in fixed)


@pytest.mark.shipped_settings
def test_a_surrogate_that_is_sure_sends_more_runs_away_from_the_limit(tmp_path, monkeypatch):
    def share_away(folder):
        mfhpc.run(study_of(vectorised(lambda x: 3 - x[:, 0]), None, "auto", 200, 3), folder)
        g = mfhpc.open(folder).evaluations["hf"]["g"].values
        return np.mean(g[100:] > 2)

    usual = share_away(tmp_path / "usual")
    change_settings(monkeypatch, sure_cov=0)
    assert usual > 1.3 * share_away(tmp_path / "unspared")


def test_kde_ais_gives_both_estimates():
    problem = problems.parabola()
    result = mfhpc.run(problem.study("kde-ais", 300))
    plain, cov = result.diagnostics["plain_estimate"], result.diagnostics["plain_cov"]
    assert plain == pytest.approx(problem.probability, rel=4 * cov)
    assert result.probability == result.diagnostics["multifidelity_estimate"] != plain
    assert result.cov < cov


@both
def test_a_batch_starts_before_the_one_before_it_has_ended(method, tmp_path):
    mfhpc.run(problems.parabola().study(method, 150), tmp_path)
    steps = list(mfhpc.open(tmp_path).snapshot.history.steps.values())
    batches = [step["id"] for step in steps if step["model"] == "hf"]
    needs = {}
    for step in steps:
        needs[step["id"]] = set(step["after"]).union(*(needs[other] for other in step["after"]))
    for k in range(5, len(batches)):
        assert batches[k - 4] in needs[batches[k]]
        assert batches[k - 3] not in needs[batches[k]]


class AstrayAtLast(LinearSurrogate):
    """It fits a plane, but to the full set of runs it fits noise as well."""

    def fit(self, data, refit):
        noise = 2 * np.random.default_rng(0).standard_normal(data.margins.shape)
        return super().fit(replace(data, margins=data.margins + noise * (len(data) == 100)), refit)


def test_an_earlier_surrogate_replaces_a_last_one_that_has_gone_astray(monkeypatch):
    change_settings(monkeypatch, surrogate=AstrayAtLast)
    study = study_of(vectorised(lambda x: 3 - x[:, 0]), None, "auto", 100)
    assert_close(mfhpc.run(study), special.ndtr(-3))
    monkeypatch.setattr("mfhpc.methods.auto.estimator.measurement._ASTRAY", np.inf)
    assert mfhpc.run(study).cov > 0.2


@pytest.mark.parametrize("fault", [np.nan, -1e30])
def test_an_lf_model_that_breaks_at_random_does_not_take_the_budget(fault):
    def low(x):
        return np.where(1e6 * x[:, 0] % 1 < 0.1, fault, 2.8 - x[:, 0])

    study = study_of(vectorised(lambda x: 3 - x[:, 0]), vectorised(low, 0.02), "auto", 60, dim=4)
    result = mfhpc.run(study)
    assert result.calls["hf"] > 40
    assert_close(result, special.ndtr(-3))


@pytest.mark.parametrize("seed", range(4))
def test_hf_is_run_beyond_a_cliff_of_lf(seed):
    def with_cliff_at(edge):
        return lambda x: 3 - x[:, 0] - 10 * (x[:, 3] > edge)

    models = vectorised(with_cliff_at(2.9)), vectorised(with_cliff_at(2.7), 0.01)
    result = mfhpc.run(study_of(*models, "auto", 80, dim=4, seed=seed))
    assert result.probability > 1.5 * special.ndtr(-3)  # The cliff adds 1.4 times as much.


def test_an_lf_model_that_always_raises_shows_its_traceback_once_or_is_called_useless():
    def study(**keys):
        low = vectorised(lambda x: 1 / 0, 0.02, **keys)
        return study_of(vectorised(lambda x: 3 - x[:, 0]), low, "auto", 40)

    with pytest.raises(mfhpc.CampaignError) as raised:
        mfhpc.run(study())
    assert str(raised.value).count("Traceback") == 1
    result = mfhpc.run(study(give_up_after=0))
    assert any("So it was of no help" in warning for warning in result.warnings)
    assert_close(result, special.ndtr(-3))
