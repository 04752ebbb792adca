"""`auto` and `kde-ais`, beyond the contract."""

import numpy as np
import pytest
from scipy import special

import mfhpc
from mfhpc import problems
from mfhpc.sampling.surrogates.surrogate import Forecast, Surrogate
from tests.support import NORMAL, study_of, vectorised

both = pytest.mark.parametrize("method", ["auto", "kde-ais"])


def assert_close(result, truth, cov=0.06):
    assert result.cov < cov
    assert result.probability == pytest.approx(truth, rel=4 * result.cov)


def test_auto_is_the_default_and_says_what_it_did():
    problem = problems.quadratic()
    budget = {"total": 300, "target_cov": 0.001}
    result = mfhpc.run(mfhpc.Study(problem.inputs, problem.models, budget=budget))
    assert result.method == "auto"
    assert_close(result, problem.probability)
    diagnostics = result.diagnostics
    assert diagnostics["models_used"] == ["lf"]
    assert sum(diagnostics["variance_share"].values()) == pytest.approx(1)
    needed = 300 * (result.cov / 0.001) ** 2
    assert diagnostics["budget_for_target_cov"] == pytest.approx(needed, rel=0.06)
    assert "would reach target_cov" in diagnostics["summary"]


@both
@pytest.mark.parametrize("problem", [problems.plane(), problems.hyperbola()], ids=lambda p: p.name)
def test_far_failure_regions_without_an_lf_model(method, problem):
    assert_close(mfhpc.run(problem.study(method, 500)), problem.probability)


def test_a_failure_region_that_lf_lacks_is_found():
    problem = problems.four_branch()
    assert_close(mfhpc.run(problem.study("auto", 600)), problem.probability)


def test_auto_is_unbiased_under_a_surrogate_that_is_sure_and_wrong(monkeypatch):
    def wrong(self, u, cheap):
        return Forecast(50 * (1 - u[:, 1]), 1 - u[:, 1])

    monkeypatch.setattr(Surrogate, "forecast", wrong)
    model = vectorised(lambda x: 1 - x[:, 0])
    p = [mfhpc.run(study_of(model, None, "auto", 300, 2, seed)).probability for seed in range(25)]
    assert abs(np.mean(p) - special.ndtr(-1)) < 3 * np.std(p) / 5 < 0.08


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


def test_several_cheap_models_are_used_by_their_worth():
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
    assert result.calls["rough"] > result.calls["fine"] > 3 * result.calls["hf"]
    assert result.warnings == ["dear was not used: it costs nearly as much as hf."]


def test_a_dear_lf_model_that_adds_nothing_is_given_up():
    result = mfhpc.run(problems.quadratic(lf_cost=0.3).study("auto", 600))
    assert result.diagnostics["models_used"] == []
    assert result.calls["lf"] < result.calls["hf"]


@both
@pytest.mark.parametrize(
    "pins", [{"n_q": 120}, {"r": 100, "n_e": 2000}, {"n_q": 120, "r": 100}], ids=str
)
def test_pins_fix_the_split(method, pins):
    result = mfhpc.run(problems.quadratic().study(method, {"total": 200, **pins}))
    for pin, value in pins.items():
        assert result.split[pin] == pytest.approx(value, rel=0.01 if pin == "r" else 0)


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
    for k in range(2, len(batches)):
        assert batches[k - 2] in needs[batches[k]]
        assert batches[k - 1] not in needs[batches[k]]


def test_a_pinned_r_that_is_too_small_for_a_trend_is_warned_of():
    problem = problems.linear(0.01).with_lf("g2")
    result = mfhpc.run(problem.study("kde-ais", {"total": 200, "r": 5}))
    assert_close(result, problem.probability)
    assert any("r came to" in warning for warning in result.warnings)
