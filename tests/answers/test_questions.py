import numpy as np
import pytest
from scipy import special

import mfhpc
from tests.answers.test_answers import holds
from tests.support import NORMAL, Unruly, vectorised

INPUTS = {"a": NORMAL, "PGA": 0.4, "b": NORMAL, "demand": {"expression": "PGA * exp(0.3 * a)"}}
SWEEP = {"input": "pga", "values": [0.3, 0.5, 0.9]}


def ratio(x):
    return x[:, 3] * np.exp(0.4 * x[:, 2])


def truth(pga=0.4, limit=2):
    return special.ndtr(np.log(pga / limit) / 0.5)


def study(questions, method="auto", budget=150, lf=False, **keys):
    models = {"hf": vectorised(ratio, fails_above=2)}
    if lf:
        models["lf"] = vectorised(lambda x: ratio(x) + 0.1 * x[:, 0], 0.002, fails_above=2)
    return mfhpc.Study(INPUTS, models, method, budget, 1, questions=questions, **keys)


@pytest.mark.parametrize("lf", [False, True])
def test_a_sweep_and_far_limits(lf):
    asked = {"sweep": SWEEP, "limits": [1, 4], "probabilities": [1e-6]}
    result = mfhpc.run(study(asked, lf=lf))
    assert holds(result.to_dict(), truth())
    assert [at["value"] for at in result.sweep] == SWEEP["values"]
    limits = [at for at in result.curve if at["limit"] in (1, 4)]
    for at in [*result.sweep, *limits]:
        assert holds(at, truth(at.get("value", 0.4), at.get("limit", 2)))
        assert at["interval"][1] < 4 * at["interval"][0]
    assert holds(*result.quantiles, 0.4 * np.exp(-0.5 * special.ndtri(1e-6)), "limit")
    assert holds(result.importance["a"], 0.6, "alpha")


def test_a_sweep_resumes_to_the_same_answers_and_can_be_reused(tmp_path):
    asked = {"sweep": SWEEP}
    assert Unruly(0, pause_after=40).run(study(asked), tmp_path / "a").status == "paused"
    resumed, whole = Unruly(1).run(study(asked), tmp_path / "a"), mfhpc.run(study(asked))
    assert resumed.to_dict() | {"lost": 0} == whole.to_dict() | {"lost": 0}
    with pytest.raises(mfhpc.StudyError, match=r"questions\.sweep was removed"):
        mfhpc.run(study({}), tmp_path / "a")
    again = mfhpc.run(study({"sweep": {**SWEEP, "values": [0.5]}}, budget=30, reuse=tmp_path / "a"))
    assert 30 < again.reused["hf"] < 150 and holds(*again.sweep, truth(0.5))


@pytest.mark.parametrize("method", ["auto", "mc"])
def test_a_finished_campaign_answers_a_new_question_without_a_run(method, tmp_path):
    first = mfhpc.run(study({}, method, 150 if method == "auto" else 20_000), tmp_path)
    backend = Unruly(0)
    second = backend.run(study({"probabilities": [0.01]}, method, first.spent), tmp_path)
    assert not backend.ran and holds(second.to_dict(), truth())
    assert holds(*second.quantiles, 0.4 * np.exp(-0.5 * special.ndtri(0.01)), "limit")


def test_other_methods_make_no_sweep():
    result = mfhpc.run(study({"sweep": SWEEP}, "mc"))
    assert not result.sweep and any("mc cannot make one" in note for note in result.notes)


@pytest.mark.parametrize(
    ("questions", "message"),
    [
        ({"probabilities": [5]}, "between 0 and 1"),
        ({"limits": ["4"]}, "without quotes"),
        ({"limits": list(range(51))}, "50 entries at most"),
        ({"limit": [4]}, "limits"),
        ({"output": "drift"}, "no output of hf"),
        ({"sweep": {"input": "a", "values": [1]}}, "'a' is no constant"),
        ({"sweep": {"input": "pga"}}, "questions.sweep.values"),
    ],
)
def test_faults(questions, message):
    with pytest.raises(mfhpc.StudyError, match=message):
        study(questions)


@pytest.mark.shipped_settings
def test_a_sweep_over_decades_stops_at_its_target():
    inputs = {"x": {**NORMAL, "size": 8}, "limit": 3.0}
    model = vectorised(lambda x: x[:, 8] - x[:, :8].sum(axis=1) / 8**0.5)
    sweep = {"input": "limit", "values": [1.5, 2.2, 3.8, 4.5]}
    budget = {"total": 100, "target_cov": 0.05}
    result = mfhpc.run(
        mfhpc.Study(inputs, {"hf": model}, "auto", budget, questions={"sweep": sweep})
    )
    assert result.calls["hf"] < 60
    for at in result.sweep:
        assert at["probability"] == pytest.approx(special.ndtr(-at["value"]), rel=0.15)


def test_other_limits_of_a_resistance_less_a_load():
    distributions = {"r": (10, 0.15), "a": (1, 0.3), "b": (2, 0.3)}
    inputs = {
        n: {"distribution": "lognormal", "mean": m, "cov": v} for n, (m, v) in distributions.items()
    }
    model = vectorised(lambda x: x[:, 0] - x[:, 1] * x[:, 2])
    study = mfhpc.Study(inputs, {"hf": model}, "auto", 40, questions={"limits": [3.0]})
    x = study.inputs.to_physical(np.random.default_rng(0).standard_normal((500_000, 3)))
    (at,) = (at for at in mfhpc.run(study).curve if at["limit"] == 3)
    assert at["probability"] == pytest.approx(np.mean(x[:, 0] - x[:, 1] * x[:, 2] <= 3), rel=0.1)


def test_questions_that_miss_the_target_draw_a_warning(monkeypatch):
    monkeypatch.setattr("mfhpc.sampling.limit_curve.LimitCurve.worst_cov", lambda self: 0.4)
    result = mfhpc.run(study({"limits": [3]}, budget={"total": 40, "target_cov": 0.2}))
    assert "before the questions reached target_cov" in result.warnings[0]
    assert result.diagnostics["budget_for_target_cov"] == 160
