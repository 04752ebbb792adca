import re
import threading

import numpy as np
import pytest
from scipy import stats

import mfhpc
from mfhpc.report.sections.accounts import find_accounts, find_history
from mfhpc.report.sections.activity import find_activity
from mfhpc.report.sections.faults import find_faults
from mfhpc.report.sections.pairs import find_pairs
from mfhpc.store.lock import Lock
from mfhpc.wording.headline import describe_answer
from tests.report.samples import HOSTILE, MESSAGE, Page, plane_study
from tests.support import NORMAL, cli, study_of, vectorised


def test_the_report_opens_with_the_answer_and_has_every_part(cvis, capsys):
    assert cli(capsys, "report", cvis)[:2] == (0, f"Wrote {cvis / 'report.html'}\n")
    page, result = Page(cvis), mfhpc.open(cvis).result
    parts = [
        " ".join(describe_answer(result)),
        "The probability against the limit of response",
        "The inputs that drive failure",
        "Sensitivity to the inputs' parameters",
        "The likeliest failure points",
        f"n_e = {result.split['n_e']:,}",
        "the ratio alpha of HF to LF",
        f"kappa is {result.diagnostics['kappa']:.2f}",
        "Subset levels",
        "Markov chains",
        "Workers over time",
        f"numpy {np.__version__}",
    ]
    places = [page.text.index(part) for part in parts]
    assert places == sorted(places)
    assert "The estimate and its interval against cost" in page.plots
    assert "hf against lf, with both limits" in page.plots
    assert "The probability of each subset level of lf" in page.plots


@pytest.mark.parametrize("method", ["auto", "kde-ais", "telescoping"])
def test_other_methods_diagnostics_are_shown(method, tmp_path):
    result = mfhpc.run(plane_study(method, 250), tmp_path)
    page = Page(tmp_path)
    assert describe_answer(result)[0] in page.text and "Share of the variance" in page.text
    assert ("Subset levels" in page.text) == (method != "telescoping")


def test_the_history_ends_at_the_answer(cvis):
    campaign = mfhpc.open(cvis)
    history, result = find_history(campaign), campaign.result
    assert len(history) > 1 and (np.diff(history[:, 0]) > 0).all()
    assert history[-1].tolist() == [result.spent, result.probability, *result.interval]


def test_names_and_messages_stay_text_and_nothing_is_fetched(awkward):
    page = Page(awkward)
    assert HOSTILE in page.text and MESSAGE in page.text
    assert not page.tags & {"script", "img", "link", "iframe", "object", "image"}
    targets = [value for name, value in page.attributes if name.endswith(("href", "src"))]
    assert targets and all(target.startswith("#") for target in targets)
    assert not re.search(r"://|@import|url\((?!#)", page.file.read_text())


def test_warnings_come_before_the_plots(awkward):
    text, [warning, *_] = Page(awkward).text, mfhpc.open(awkward).result.warnings
    assert text.index(warning) < text.index("The estimate against cost")
    assert "@peak is 1.5 or more, or sag is -2 or less" in text
    assert "kappa" not in text and "mfmc keeps no weighted sample" in text


def test_errors_that_differ_only_in_a_number_are_one_reason(awkward):
    campaign = mfhpc.open(awkward)
    [fault] = find_faults(campaign)
    assert (fault.model, fault.status) == ("hf", "crashed")
    assert fault.runs == campaign.result.errors["hf"] > 5


def test_runs_are_paired_by_their_points(cvis):
    campaign = mfhpc.open(cvis)
    [pairs], hf = find_pairs(campaign), campaign.evaluations["hf"]
    of_lf = set(map(tuple, campaign.evaluations["lf"]["x"].values))
    shared = [tuple(point) in of_lf for point in hf["x"].values]  # hf also looks around alone
    g, x = hf["g"].values[shared], hf["x"].values[shared]
    expected = np.column_stack([g, g - 0.2 + 0.3 * x[:, 4]])[np.argsort(g)]
    found = np.column_stack([pairs.hf.values, pairs.lf.values])[np.argsort(pairs.hf.values)]
    np.testing.assert_allclose(found, expected, atol=1e-12)
    assert pairs.caught == (expected[expected[:, 0] <= 0, 1] <= 0).mean()


def test_busy_time_adds_up_over_restarts_and_crashes(awkward):
    campaign = mfhpc.open(awkward)
    activity = find_activity(campaign)
    assert [session.ending for session in activity.sessions] == ["paused", "finished"]
    assert len(activity.restarts) == 1
    for account in find_accounts(campaign):
        area = activity.busy[account.model] @ np.diff(activity.edges)
        assert area == pytest.approx(account.seconds, rel=1e-3)
    events = campaign.snapshot.history.events
    events.remove(next(event for event in events if event["kind"] == "end"))
    crashed = find_activity(campaign).sessions[0]
    assert crashed.ending == "crashed" and crashed.start < crashed.end <= activity.sessions[0].end


def test_a_campaign_that_has_just_started_is_reported_and_goes_on(tmp_path):
    entered, gate, results = threading.Event(), threading.Event(), []

    def held(x):
        entered.set()
        gate.wait(120)
        return 9 - x[:, 0]

    study = study_of(vectorised(held), dim=1)
    thread = threading.Thread(target=lambda: results.append(mfhpc.run(study, tmp_path)))
    thread.start()
    try:
        assert entered.wait(120)
        text = Page(tmp_path).text
    finally:
        gate.set()
        thread.join()
    assert "There is no estimate yet" in text and "This campaign is running" in text
    assert "come when the campaign has finished" in text
    assert results[0].status == "finished"
    assert re.search("No failure was found.*The nearest run was", Page(tmp_path).text)


def test_a_folder_without_a_store_is_named(tmp_path, capsys):
    status, _, err = cli(capsys, "report", tmp_path)
    assert status == 2 and "holds no campaign" in err
    with Lock(tmp_path):
        status, _, err = cli(capsys, "report", tmp_path)
    assert status == 1 and "is starting" in err


class Ramp(stats.rv_continuous):
    def _cdf(self, x):
        return x**2

    def _ppf(self, q):
        return q**0.5


def test_one_input_with_a_distribution_of_the_users_own_and_a_measured_cost(tmp_path):
    model = mfhpc.Model(lambda x: x[:, 0], vectorized=True, fails_above=0.9)
    budget = {"total": 1e6, "n_q": 300}
    mfhpc.run(mfhpc.Study({"a": Ramp(a=0, b=1)()}, {"hf": model}, "mc", budget), tmp_path)
    assert "a; its nominal distribution is not in the store" in Page(tmp_path).text
    campaign = mfhpc.open(tmp_path)
    assert find_accounts(campaign)[0].spent == pytest.approx(campaign.result.spent)


def test_a_design_that_always_fails(tmp_path):
    mfhpc.run(study_of(vectorised(lambda x: -np.ones(len(x)))), tmp_path)
    assert "The probability of failure is 1." in Page(tmp_path).text


def test_of_a_thousand_inputs_no_idle_one_is_shown(tmp_path):
    mfhpc.run(plane_study("subset", 2000, dim=1000), tmp_path)
    shown = [plot.partition(":")[0] for plot in Page(tmp_path).plots if "nominal" in plot]
    assert set(shown) <= {"x[0]", "x[1]", "x[2]", "x[3]"}


def test_a_million_evaluations_make_a_small_report(tmp_path):
    model = vectorised(lambda x: 1 - x[:, 0])
    mfhpc.run(mfhpc.Study({"x": NORMAL}, {"hf": model}, "mc", 1e6), tmp_path)
    page = Page(tmp_path)
    assert "1,000,000 of hf" in page.text and page.file.stat().st_size < 500_000


def test_the_notebook_display_gives_the_answer_as_text(awkward, tmp_path):
    (link := tmp_path / "<b>").symlink_to(awkward)
    campaign = mfhpc.open(link)
    shown = campaign._repr_html_()
    assert describe_answer(campaign.result)[0] in shown and "ended in an error" in shown
    assert "&lt;b&gt;" in shown and "<b>" not in shown
