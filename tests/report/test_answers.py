"""The further answers, the failure points, errors and reuse, as the report shows them."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import mfhpc
from mfhpc.report.page import render
from mfhpc.report.plots.answer_plots import plot_curve
from mfhpc.report.sections.accounts import find_accounts
from mfhpc.report.sections.drivers import (
    find_elasticities,
    find_factors,
    find_histograms,
    leading_columns,
)
from mfhpc.report.sections.error_places import find_error_places
from mfhpc.report.sections.points import failed_rows, find_outputs, find_points, own_rows
from mfhpc.report.sections.recipe import describe_keys
from mfhpc.report.svg import fold
from mfhpc.report.table import write_table
from tests.report.samples import HOSTILE, Page, frame_study
from tests.support import study_of, vectorised, write


def points_of(campaign):
    failures = failed_rows(campaign, own_rows(campaign))
    return find_points(campaign, failures, find_outputs(campaign), [])


def test_each_mode_has_its_own_driver_and_a_correlated_idle_input_is_none(frame):
    factors = find_factors(mfhpc.open(frame).result)
    clear = {r.region: [(f.name, f.value > 0) for f in r.inputs if not f.doubt] for r in factors}
    assert clear == {"drift": [("wind", True)], "stress": [(HOSTILE, False)]}
    page = Page(frame)
    assert "idle noise" in page.text and "script" not in page.tags
    assert f"{HOSTILE}: nominal, and given failure" in page.plots
    assert "idle: nominal, and given failure" not in page.plots


def test_questions_and_inputs_are_shown_as_typed(frame):
    text = Page(frame).text
    assert "23.45 " in text and "The limit for a given probability" in text
    assert "The runs do not reach the limit 90" in text
    assert 'wind (kN) distribution = "normal", mean = 20, cov = 0.1' in text
    assert "Correlations (Spearman) idle, wind 0.7" in text


def test_keys_are_shown_as_a_study_file_has_them():
    keys = {"mean": 2.1e11, "cov": 0.05, "sweep": {"values": [1234567.5, -3e8]}}
    typed = "mean = 2.1e+11, cov = 0.05, sweep = { values = [1234567.5, -3e+08] }"
    assert describe_keys(keys) == typed


def test_long_names_that_differ_in_the_middle_have_labels_of_their_own():
    assert fold("thickness_of_web_at_the_support") == "thickness_of_web_at_\nthe_support"
    assert fold("thickness_of_lip_at_the_support") != fold("thickness_of_web_at_the_support")
    assert max(map(len, fold("w" * 150).splitlines())) == 20


@pytest.mark.parametrize(("first", "pieces"), [(0.03, 1), (0.9, 2)])
def test_a_curve_is_not_drawn_across_a_gap(first, pieces):
    values = enumerate((first, 0.02, 0.01))
    points = [{"limit": i, "probability": p, "interval": [0.9 * p, 1.1 * p]} for i, p in values]
    svg = plot_curve("y", points, [], [])
    [line] = re.findall(r'<path d="([^"]*)" clip-path[^>]*stroke-width: 1.4', svg)
    assert line.count("M") == pieces


def test_histograms_of_few_failures_say_how_few(frame, tmp_path):
    result = mfhpc.run(frame_study(budget=1500), tmp_path)
    assert f"about {result.probability * 1500:.0f} independent failures" in Page(tmp_path).text
    assert "peaks and gaps" not in Page(frame).text


def test_a_histogram_has_the_mean_given_failure(cvis):
    campaign = mfhpc.open(cvis)
    first = find_histograms(campaign, leading_columns(find_factors(campaign.result)))[0]
    truth = 0.8 * stats.norm.pdf(3) / stats.norm.sf(3)
    assert (first.name, first.weights @ first.values) == ("x[0]", pytest.approx(truth, abs=0.3))


def test_an_elasticity_is_that_of_the_closed_form(frame):
    def log_p(mean):
        return np.log(1 - stats.norm.cdf(24, mean, 0.1 * mean) * stats.norm.cdf(2.2))

    found = {item.name: item.value for item in find_elasticities(mfhpc.open(frame))}
    assert found["wind.mean"] == pytest.approx((log_p(20.002) - log_p(20)) / 1e-4, rel=0.15)
    assert "idle.mean" not in found  # it is 0


def test_each_mode_has_its_likeliest_failures_with_every_output(frame):
    campaign = mfhpc.open(frame)
    hf, points = campaign.evaluations["hf"], points_of(campaign)
    assert [p.mode for p in points] == ["drift", "stress"]
    for own, limit in zip(points, (24, 7.2), strict=True):
        failed = hf["outputs"].sel(output=own.mode) >= limit
        nearest = np.argsort(np.where(failed, np.linalg.norm(hf["u"], axis=1), np.inf))[:3]
        assert np.array_equal(np.column_stack(list(own.inputs.values())), hf["x"][nearest])
    assert Page(frame).text.partition("To reproduce")[0].count("output stress") == 2


def test_missing_ends_and_design_values_are_no_obstacle(frame):
    campaign = mfhpc.open(frame)
    result = campaign.result
    result.quantiles[0]["interval"][1] = result.curve[1]["interval"][1] = None
    result.sensitivities["wind"]["mean"]["interval"] = [None, None]
    result.regions[0]["importance"]["wind"]["design_value"] = None
    result.regions[1]["importance"] = {}
    campaign.result = replace(result, interval=(0.0, 1.0))
    page = render(campaign)
    assert "above 22" in page and "no direction that stands out" in page
    assert ">None<" not in page and ">nan<" not in page


def test_failure_points_of_a_sweep_have_the_constants_own_value(tmp_path):
    sweep = {"sweep": {"input": "height", "values": [1.1, 1.2]}}
    mfhpc.run(frame_study("auto", 120, questions=sweep), tmp_path)
    campaign = mfhpc.open(tmp_path)
    assert set(campaign.evaluations["hf"]["x"][:, -1].values) == {1, 1.1, 1.2}
    assert {height for p in points_of(campaign) for height in p.inputs["height"]} == {1}
    page = Page(tmp_path)
    assert "The probability of failure of hf against height" in page.plots
    assert f"95 % interval 1 {campaign.result.probability:.2e}" in page.text
    assert "runs that gave a result with height = 1. Of those" in page.text
    assert f"plain_estimate {campaign.result.diagnostics['plain_estimate']:.2e}" in page.text


def test_errors_are_placed_by_the_input_that_causes_them(awkward):
    [place] = find_error_places(mfhpc.open(awkward))
    [cause] = [contrast for contrast in place.inputs if contrast.telling]
    assert cause.name == HOSTILE and cause.at_errors.max() < -1.5 < cause.elsewhere.min()


@pytest.mark.parametrize("source", ["first", "runs.csv"])
def test_reused_runs_are_named_and_not_charged(source, tmp_path):
    mfhpc.run(frame_study(budget=200, questions=None), tmp_path / "first")
    write_table(mfhpc.open(tmp_path / "first"), tmp_path / "runs.csv")
    study = frame_study("auto", 40, questions=None, reuse=[source], directory=tmp_path)
    result = mfhpc.run(study, tmp_path / "second")
    campaign, text = mfhpc.open(tmp_path / "second"), Page(tmp_path / "second").text
    [account] = find_accounts(campaign)
    assert (account.reused, account.spent) == (200, result.spent)
    assert f"Runs that were reused {source} 200 runs of hf." in text
    assert len(own_rows(campaign)) == result.calls["hf"] + 200 * (source == "first")


def test_an_accepted_change_is_listed(tmp_path):
    for version, budget in enumerate((50, 80)):
        file = write(tmp_path / f"v{version}/m.py", f"f = lambda x: x[:, 0] + 0 * {version}")
        hf = vectorised(None, python="m.py:f", directory=file.parent)
        mfhpc.run(study_of(hf, budget=budget), tmp_path / "out", accept_changes=True)
    [change] = mfhpc.open(tmp_path / "out").snapshot.tables.attributes["accepted"]
    assert f"Changes that were accepted {change}" in Page(tmp_path / "out").text
