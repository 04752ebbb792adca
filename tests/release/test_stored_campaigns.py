"""Campaigns that earlier releases stored must open whole, and finish."""

import re
import tarfile

import numpy as np
import pytest
from scipy import special

import mfhpc
from mfhpc.report.page import write_report
from tests.release import format_1, format_1_methods
from tests.release.archives import released_answer, unpacked
from tests.support import answer

TRUTH = special.ndtr(-2)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    return unpacked(format_1_methods.ARCHIVE, tmp_path_factory)


def finish(study, out, budget):
    """Checks that the stored runs are whole, stay as they are, and are not made again."""
    campaign = mfhpc.open(out)
    before = campaign.evaluations["hf"]
    n = before.sizes["evaluation"]
    assert campaign.result.status == "paused"
    assert n > 0
    np.testing.assert_array_equal(before["response"], before["x"][:, 0] - before["x"][:, 1])

    estimates = [e for e in campaign.snapshot.history.events if e["kind"] == "estimate"]
    result = mfhpc.run(study, out)
    if result.method in ("auto", "kde-ais") and estimates:
        assert np.ptp(result.interval) <= 1.1 * np.ptp(estimates[-1]["interval"])
    after = mfhpc.open(out).evaluations["hf"]
    assert result.status == "finished"
    assert result.probability == pytest.approx(TRUTH, rel=4 * result.cov)
    assert 0.9 * budget < result.spent <= budget
    np.testing.assert_array_equal(after["x"][:n], before["x"])
    assert len(np.unique(after["x"].round(9), axis=0)) == result.calls["hf"] > n
    return result


@pytest.mark.parametrize("method", format_1.BUDGETS)
def test_rows_both_in_zarr_and_in_the_journal(tmp_path, method):
    with tarfile.open(format_1.ARCHIVE) as archive:
        archive.extractall(tmp_path, filter="data")
    out = tmp_path / f"{method}-campaign"
    snapshot = mfhpc.open(out).snapshot
    assert snapshot.count("hf") > snapshot.tables.committed["rows"]["hf"] > 0
    finish(tmp_path / f"{method}.toml", out, format_1.BUDGETS[method])


@pytest.mark.xdist_group("format-1")
@pytest.mark.parametrize("state", format_1_methods.ENDINGS)
@pytest.mark.parametrize("name", format_1_methods.STUDIES)
def test_every_method_finishes_with_the_answer_it_would_have_given(stored, name, state):
    result = finish(stored / f"{name}.toml", stored / f"{name}-{state}", format_1_methods.BUDGET)
    released = released_answer(stored, name)
    if name in ("auto", "kde-ais"):  # a newer revision has taken over
        assert mfhpc.run(stored / f"{name}.toml", stored / f"{name}-{state}") == result
        return
    assert result.calls == released["calls"]
    assert result.probability == pytest.approx(released["probability"], rel=1e-6)
    assert result.interval == pytest.approx(released["interval"], rel=1e-6)


@pytest.mark.xdist_group("format-1")
@pytest.mark.parametrize("name", format_1_methods.FINISHED)
def test_a_finished_campaign_keeps_its_result(stored, name):
    out, released = stored / f"{name}-finished", answer(released_answer(stored, name))
    for result in (mfhpc.open(out).result, mfhpc.run(stored / f"{name}.toml", out)):
        assert answer(result).items() >= released.items()
    assert write_report(mfhpc.open(out)).stat().st_size


def test_an_older_revisions_finished_campaign_can_be_extended_and_reused(tmp_path):
    with tarfile.open(format_1_methods.ARCHIVE) as archive:
        wanted = [m for m in archive if re.search(r"auto-finished|auto.toml|models.py", m.name)]
        archive.extractall(tmp_path, wanted, filter="data")
    study, out = tmp_path / "auto.toml", tmp_path / "auto-finished"
    before, text = mfhpc.open(out).result, study.read_text()
    study.write_text(f'reuse = ["auto-finished"]\n{text}'.replace("total = 300", "total = 30"))
    assert mfhpc.run(study).reused["hf"] == before.calls["hf"]
    for total in (301, 340):
        study.write_text(text.replace("total = 300", f"total = {total}"))
        result = mfhpc.run(study, out)
        assert before.spent < result.spent <= total
        assert np.ptp(result.interval) <= 1.1 * np.ptp(before.interval)
        assert result.probability == pytest.approx(TRUTH, rel=4 * result.cov)


@pytest.mark.shipped_settings
def test_a_surrogate_that_no_run_has_checked_does_not_replace_an_older_result(tmp_path):
    with tarfile.open(format_1_methods.ARCHIVE) as archive:
        wanted = [m for m in archive if re.search(r"auto-finished|auto.toml|models.py", m.name)]
        archive.extractall(tmp_path, wanted, filter="data")
    study, out = tmp_path / "auto.toml", tmp_path / "auto-finished"
    before = mfhpc.open(out).result
    study.write_text(f"{study.read_text()}\n[questions]\nprobabilities = [0.01]\n")
    after = mfhpc.run(study, out)
    assert (after.probability, after.interval) == (before.probability, before.interval)
    assert after.quantiles[0]["limit"] == pytest.approx(0.326, abs=0.02)
