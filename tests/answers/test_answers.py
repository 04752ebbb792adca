"""The further answers, against closed forms."""

import json

import numpy as np
import pytest
from scipy import integrate, special, stats

import mfhpc
from tests.support import NORMAL, vectorised

ALPHA = np.array([0.8, -0.6, 0.0])
INPUTS = {"load": {**NORMAL, "mean": 10, "std": 2}, "strength": NORMAL, "unread": NORMAL}
SAMPLING = ["auto", "kde-ais", "mc", "subset", "cvis", "e-acv", "l-bf-is", "cross-entropy"]
SAMPLING += ["mfis", "mfcvis", "mfacvis", "weighted-fusion"]


def plane(x):
    return 0.4 * (x[:, 0] - 10) - 0.6 * x[:, 1]


def run(function, inputs=INPUTS, method="mc", budget=200_000, out=None, study=None, **keys):
    models = {"hf": vectorised(function, **keys)}
    if method not in ("mc", "auto", "kde-ais"):
        models["lf"] = vectorised(function, 0.01, fails_above=2.3)
    return mfhpc.run(mfhpc.Study(inputs, models, method, budget, 1, **(study or {})), out)


def holds(answer, truth, key="probability"):
    """Twice the interval, since a test makes many of these claims."""
    value, (low, high) = answer[key], answer["interval"]
    return value - 2 * (value - low) <= truth <= value + 2 * (high - value)


@pytest.mark.parametrize("method", SAMPLING)
def test_a_plane(method):
    budget = {"auto": 100, "kde-ais": 100, "mc": 200_000, "subset": 10_000}.get(method, 3000)
    asked = {"questions": {"limits": [2.2, 3], "probabilities": [2e-3]}}
    result = run(plane, method=method, budget=budget, study=asked, fails_above=2.5)
    assert {2.2, 2.5, 3} < {at["limit"] for at in result.curve}
    assert all(holds(at, special.ndtr(-at["limit"])) for at in result.curve)
    assert np.all(np.diff([at["probability"] for at in result.curve]) <= 0)
    assert holds(*result.quantiles, -special.ndtri(2e-3), "limit")
    assert result.modes["response"]["probability"] == result.probability
    assert not result.regions
    for factor, alpha in zip(result.importance.values(), ALPHA, strict=True):
        assert holds(factor, alpha, "alpha") and np.ptp(factor["interval"]) < 0.25
    assert result.importance["load"]["design_value"] == pytest.approx(14, abs=0.3)
    slope = stats.norm.pdf(2.5)
    assert holds(result.sensitivities["load"]["mean"], 0.4 * slope, "value")
    assert holds(result.sensitivities["strength"]["std"], 2.5 * 0.36 * slope, "value")
    assert result.sensitivities["load"]["mean"]["interval"][0] > 0.2 * slope
    json.dumps(result.to_dict(), allow_nan=False)


def test_a_method_without_a_sample_says_so():
    result = run(plane, method="mfmc", budget=500, fails_above=1)
    assert not (result.curve or result.importance or result.modes)
    assert "mfmc keeps no weighted sample" in result.notes[0]


def test_a_correlated_input_that_is_not_read_has_no_importance():
    study = {"correlation": [["load", "unread", -0.8]]}
    result = run(plane, study=study, fails_above=2.5)
    assert result.importance["unread"]["share"] < 0.01
    assert holds(result.importance["load"], 0.8, "alpha")
    assert result.importance["unread"]["design_value"] == pytest.approx(-1.6, abs=0.1)
    assert holds(result.sensitivities["unread"]["mean"], 0, "value")
    assert holds(result.sensitivities["load"]["mean"], 0.4 * stats.norm.pdf(2.5), "value")


@pytest.mark.parametrize("method", ["mc", "auto"])
def test_each_mode_has_its_own_probability_and_design_point(method):
    outputs = {"a": {"fails_above": 15}, "b": {"fails_below": -2.7}, "c": {"fails_above": 99}}
    result = run(
        lambda x: x, method=method, budget=200 if method == "auto" else 2e5, outputs=outputs
    )
    assert holds(result.modes["a"], special.ndtr(-2.5))
    assert holds(result.modes["b"], special.ndtr(-2.7))
    assert result.modes["c"]["probability"] == 0 < result.modes["c"]["interval"][1]
    a, b = result.regions
    assert a["importance"]["load"]["design_value"] == pytest.approx(15, abs=0.15)
    assert b["importance"]["strength"]["design_value"] == pytest.approx(-2.7, abs=0.1)
    assert result.importance["strength"]["share"] == pytest.approx(0.36, abs=0.05)
    assert result.curve_output == "a"
    assert holds(
        result.curve[-1], 1 - special.ndtr(result.curve[-1]["limit"] / 2 - 5) * special.ndtr(2.7)
    )


def test_regions_of_one_output_are_told_apart():
    result = run(lambda x: np.abs(plane(x) + 0.1), fails_above=2.6)
    signs = [np.sign(region["importance"]["load"]["alpha"]) for region in result.regions]
    assert signs == [1, -1]
    assert holds(result.regions[1], special.ndtr(-2.7))


def test_many_equal_inputs_share_equally_and_a_vector_is_summed():
    inputs = {"a": NORMAL, "z": {**NORMAL, "size": 99}}
    result = run(lambda x: x.sum(axis=1) / 10, inputs, budget=40_000, fails_above=2)
    assert result.importance["z"]["share"] == pytest.approx(0.99, abs=0.01)
    assert np.mean([holds(e, 0.1, "alpha") for e in result.importance["z"]["elements"]]) > 0.98
    assert np.sum(result.importance["z"]["design_value"]) == pytest.approx(19.8, abs=1)


def test_failure_in_every_direction_has_no_factors():
    inputs = {"z": {**NORMAL, "size": 30}}
    result = run(lambda x: (x**2).sum(axis=1), inputs, budget=30_000, fails_above=50)
    assert not result.importance and "no direction" in result.notes[0]
    assert holds(result.sensitivities["z"]["std"], 100 * stats.chi2(30).pdf(50), "value")


def test_sensitivities_to_ends_counts_and_conditional_distributions():
    inputs = {
        "a": {"distribution": "uniform", "lower": 0, "upper": 2},
        "n": {"distribution": "scipy.bernoulli", "p": 0.3},
        "b": {"distribution": "normal", "mean": "a + n", "std": 1},
    }

    def p(upper=2, chance=0.3, std=1):
        def given(a):
            return special.ndtr((a + np.arange(2) - 4) / std) @ [1 - chance, chance] / upper

        return integrate.quad(given, 0, upper)[0]

    found = run(lambda x: x[:, 2], inputs, budget=500_000, fails_above=4).sensitivities
    for answer, truth in (
        (found["a"]["upper"], (p(upper=2.001) - p()) / 0.001),
        (found["n"]["p"], (p(chance=0.301) - p()) / 0.001),
        (found["b"]["std"], (p(std=1.001) - p()) / 0.001),
    ):
        assert holds(answer, truth, "value") and np.ptp(answer["interval"]) < 0.4 * truth
    assert "mean" not in found["b"]


def test_errors_are_read_as_for_p():
    def flaky(x):
        return np.where(1e6 * x[:, 2] % 1 < 0.2, np.nan, plane(x))

    keys = {"fails_above": 2.5, "give_up_after": 0, "study": {"questions": {"limits": [2]}}}
    for on_error in ("ignore", "bound"):
        result = run(flaky, budget=100_000, on_error=on_error, **keys)
        (at,) = (at for at in result.curve if at["limit"] == 2)
        assert holds(at, special.ndtr(-2))
        assert (at["probability"] > 0.2) == (on_error == "bound")
        assert holds(result.importance["load"], 0.8, "alpha")


def test_a_limit_beyond_the_runs_gets_a_bound():
    asked = {"questions": {"limits": [9], "probabilities": [1e-12]}}
    result = run(plane, budget=10_000, study=asked, fails_above=2)
    assert result.curve[-1]["interval"][0] == 0 < result.curve[-1]["interval"][1] < 0.01
    assert not result.quantiles and len(result.notes) == 2


@pytest.mark.parametrize("limit", [5000, -5000])
def test_when_nothing_or_everything_fails_the_distance_is_given(limit):
    result = run(lambda x: 7 + np.tanh(9 * plane(x)), budget=200, fails_above=limit)
    assert f"between 6 and 8, and it fails above {limit:,}" in result.notes[0]


def test_the_sample_is_stored(tmp_path):
    result = run(plane, budget=300_000, out=tmp_path, fails_above=2.5)
    campaign = mfhpc.open(tmp_path)
    sample = campaign.sample
    assert campaign.result.to_dict() == result.to_dict()
    assert sample.sizes["point"] < 150_000
    assert float(sample["weight"] @ sample["failed"]) == pytest.approx(result.probability)
    assert float(sample["weight"] @ sample["x"].sel(input="load")) == pytest.approx(10, rel=0.03)
    np.testing.assert_allclose(sample["outputs"][:, 0, 0], plane(sample["x"].values), atol=1e-12)


def test_a_response_in_steps_has_a_curve_in_steps():
    result = run(lambda x: np.floor(2 * plane(x)), method="auto", budget=150, fails_above=5)
    assert len(result.curve) > 3
    assert all(holds(at, special.ndtr(-np.ceil(at["limit"]) / 2)) for at in result.curve)


def test_failure_at_the_very_end_of_a_range():
    inputs = {"a": {"distribution": "uniform", "lower": 0, "upper": 1}, "b": NORMAL}
    result = run(lambda x: 20 * x[:, 0] + x[:, 1], inputs, "auto", 40, fails_above=22)
    truth = special.ndtr(-2) - (stats.norm.pdf(2) - 2 * special.ndtr(-2)) / 20
    assert holds(result.sensitivities["a"]["upper"], truth, "value")
