import numpy as np
import pytest
from scipy import special, stats

import mfhpc
from mfhpc.study.inputs.joint import Inputs
from mfhpc.study.inputs.sweep import Sweep
from tests.support import NORMAL, vectorised

TABLE = {
    "d": {"distribution": "lognormal", "mean": 2, "cov": 0.1},
    "c": 3,
    "z": {**NORMAL, "size": 2},
    "area": {"expression": "pi * d ** 2 / 4"},
    "w": {"expression": "c * z"},
    "t": {"distribution": "normal", "mean": "area + sum(w)", "std": "c / 6"},
    "v": {"distribution": "uniform", "lower": "z", "upper": "z + d"},
    "n": {"distribution": "scipy.poisson", "mu": "area"},
    "k": {"distribution": "weibull", "mean": "d", "std": 0.3, "lower": "d / 2"},
}
U = np.random.default_rng(0).standard_normal((20, 8))


def test_values():
    inputs = Inputs(TABLE)
    assert inputs.random == ["d", "z[0]", "z[1]", "t", "v[0]", "v[1]", "n", "k"]
    x = dict(zip(inputs.names, inputs.to_physical(U).T, strict=True))
    area = np.pi * x["d"] ** 2 / 4
    assert x["area"] == pytest.approx(area)
    assert x["w[1]"] == pytest.approx(3 * U[:, 2])
    assert x["t"] == pytest.approx(area + 3 * (U[:, 1] + U[:, 2]) + 0.5 * U[:, 3])
    assert x["v[1]"] == pytest.approx(U[:, 2] + x["d"] * special.ndtr(U[:, 5]))
    assert x["n"] == pytest.approx(stats.poisson(area).ppf(special.ndtr(U[:, 6])))
    alone = Inputs({"k": {**TABLE["k"], "mean": x["d"][3], "lower": x["d"][3] / 2}})
    assert x["k"][3] == pytest.approx(alone.to_physical(U[3:4, 7:])[0, 0])


def test_the_description_gives_the_same_inputs():
    inputs = Inputs(TABLE)
    np.testing.assert_array_equal(Inputs(inputs.describe()).to_physical(U), inputs.to_physical(U))


def test_the_inverse():
    inputs = Inputs(TABLE, [["d", "z[0]", 0.5]])
    x = inputs.to_physical(U)
    u, possible = inputs.to_normal(x)
    assert possible.all()
    assert inputs.to_physical(u) == pytest.approx(x)
    x[0, inputs.names.index("area")] *= 1.1
    x[1, 0] = -1  # which leaves v and k no distribution
    x[2, inputs.names.index("n")] = 0.5
    assert inputs.to_normal(x)[1].all(axis=1).tolist() == [False] * 3 + [True] * 17


def test_gradients_follow_the_chain_rule():
    inputs = Inputs(TABLE, [["d", "z[0]", 0.5]])
    slope, x = np.arange(1.0, len(inputs.names) + 1), inputs.to_physical(U[:2])
    pulled = inputs.pull_back(U[:2], x, np.tile(slope, (2, 1)))
    differences = (inputs.to_physical(U[1] + 1e-7 * np.eye(8)) - x[1]) @ slope / 1e-7
    assert pulled[1] == pytest.approx(differences, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "key", "value"), [("c", "value", 4.0), ("d", "cov", 0.3), ("k", "std", 0.2)]
)
def test_with_parameter_is_as_if_typed_so(name, key, value):
    correlation = {"kind": "pearson", "pairs": [["d", "z[0]", 0.5]]}
    inputs, before = Inputs(TABLE, correlation), Inputs(TABLE, correlation).to_physical(U)
    typed = Inputs(
        TABLE | {name: value if name == "c" else TABLE[name] | {key: value}}, correlation
    )
    changed = inputs.with_parameter(name, key, value).to_physical(U)
    np.testing.assert_array_equal(changed, typed.to_physical(U))
    assert not np.allclose(changed, before)
    np.testing.assert_array_equal(inputs.to_physical(U), before)


def test_a_parameter_made_of_constants_is_a_plain_one():
    table = {"c": 3, "h": {"expression": "c / 2"}, "a": {**NORMAL, "mean": "2 * h"}, "b": NORMAL}
    inputs = Inputs(table, [["a", "b", 0.5]])
    assert inputs.describe()["a"] == {"distribution": "scipy.norm", "loc": 3, "scale": 1}
    assert inputs.with_parameter("c", "value", 5).describe()["a"]["loc"] == 5


@pytest.mark.parametrize(
    ("spec", "told"),
    [
        ({"expression": "2 * later"}, "later, which is not an earlier input"),
        ({"expression": "y + 1"}, "y, which is not an earlier input"),
        ({"expression": "aa"}, "Did you mean 'a'"),
        ({"expression": "__import__('os')"}, "cannot hold"),
        ({"expression": "log(a)"}, "undefined or too large at a = 0"),
        ({"expression": "a", "mean": 1}, "mean: is unknown"),
        ({**NORMAL, "std": "a"}, "std: must be greater than 0"),
        ("2 * a", 'write { expression = "2 \\* a" }'),
    ],
)
def test_bad_entries(spec, told):
    with pytest.raises(mfhpc.StudyError, match=told):
        Inputs({"a": NORMAL, "y": spec, "later": NORMAL})


@pytest.mark.parametrize("spec", [{"expression": "sqrt(a + 2)"}, {**NORMAL, "std": "a + 2"}])
def test_a_point_without_a_value_stops_the_campaign(spec):
    study = mfhpc.Study({"a": NORMAL, "y": spec}, {"hf": vectorised(lambda x: x[:, 1])}, "mc", 900)
    with pytest.raises(mfhpc.StudyError, match=r"inputs\.y.* at a = -[23]\."):
        mfhpc.run(study)


@pytest.mark.parametrize(
    ("formula", "later", "told"),
    [
        ("2 * D", "D", "uses D, which is not an earlier input"),
        ("d * e", "e", "uses e, which is not an earlier input"),
        ("d * pi", "pi", "uses pi, which is not an earlier input"),
        ("D ** 2 - d ** 2", "other", "uses both D and d"),
        ("2 * wall t", "wall t", "cannot use the input 'wall t'"),
    ],
)
def test_a_name_is_not_taken_for_another(formula, later, told):
    for entry in ({"expression": formula}, {**NORMAL, "mean": formula}):
        with pytest.raises(mfhpc.StudyError, match=told):
            Inputs({"d": NORMAL, "a": entry, later: NORMAL})


def test_a_later_input_does_not_hide_a_function_or_a_constant():
    table = {"d": NORMAL, "a": {"expression": "max (D, 1) * e"}, "max": 3, "E": 4}
    assert Inputs(table).to_physical(np.array([[2.0]]))[0, 1] == pytest.approx(2 * np.e)


def test_a_state_that_the_medians_rule_out_is_found():
    hit = {"distribution": "scipy.bernoulli", "p": "where(h > 0.5, 1e-4, 0)"}
    model = vectorised(lambda x: 4.5 - x[:, 2] - 10 * x[:, 1])
    study = mfhpc.Study({"h": NORMAL, "hit": hit, "y": NORMAL}, {"hf": model}, "subset", 10_000)
    low, high = mfhpc.run(study).interval
    assert 1e-5 < low < 1e-4 * special.ndtr(-0.5) + special.ndtr(-4.5) < high < 1e-4


def test_reused_runs_count_as_runs_in_a_rare_state(tmp_path):
    hit = {"distribution": "discrete", "values": [0, 1], "probabilities": [0.995, 0.005]}
    rows = [f"{y},{i % 2},{3 - y}" for i, y in enumerate(np.linspace(-2, 4, 20))]
    (tmp_path / "runs.csv").write_text("\n".join(["y,hit,response", *rows]))
    models = {"hf": vectorised(lambda x: 3 - x[:, 0])}
    study = mfhpc.Study({"y": NORMAL, "hit": hit}, models, budget=8, reuse=tmp_path / "runs.csv")
    assert not any("hit = 1" in warning for warning in mfhpc.run(study).warnings)


def test_a_parameter_made_of_constants_has_a_sensitivity():
    load = {"distribution": "normal", "mean": "2 * half", "std": "1 / 2", "unit": "kN"}
    inputs = {"half": 5, "load": load, "other": {**NORMAL, "mean": "load"}}
    models = {"hf": vectorised(lambda x: 10.5 - x[:, 1])}
    found = mfhpc.run(mfhpc.Study(inputs, models, "mc", 10_000)).sensitivities
    for key in ("mean", "std"):  # at one standard deviation, the two are equal
        assert found["load"][key]["value"] == pytest.approx(stats.norm.pdf(1) / 0.5, rel=0.1)
    assert list(found["other"]) == ["std"]


def test_a_surrogate_sees_the_state_that_the_model_gets():
    hit = {"distribution": "scipy.bernoulli", "p": "k"}
    u = np.random.default_rng(0).standard_normal((200, 3))
    swept = Sweep(Inputs({"k": 0.05, "h": NORMAL, "hit": hit}), "k", [0.3, 0.6])
    varying = Inputs({"y": NORMAL, "h": NORMAL, "hit": {**hit, "p": "where(h > 0, 0.6, 0.05)"}})
    for space, column in ((swept, 1), (varying, 2)):
        assert np.array_equal(space.standardised(u)[:, column] > 0, space.to_physical(u)[:, 2] > 0)
