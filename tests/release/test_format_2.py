"""Campaigns that were stored in format 2 must open whole, and finish."""

import tarfile

import numpy as np
import pytest
from scipy import special

import mfhpc
from mfhpc.report.page import write_report
from tests.release import format_2
from tests.release.archives import released_answer, unpacked
from tests.support import answer

pytestmark = pytest.mark.xdist_group("format-2")
PEAK = 1 - (1 - 2 * special.ndtr(-3.8)) ** 121
# The studies of `auto` and `kde-ais`, whose newer revision takes other steps, and their P.
REVISED = dict.fromkeys(("auto", "kde-ais", "questions"), special.ndtr(-2)) | {
    "reuse": special.ndtr(-2.5),
    "discrete": 0.995 * special.ndtr(-2) + 0.005 * 0.5,
    "all": special.ndtr(-1) ** 2,
    "handover": PEAK,
    "chains": PEAK,
}
UNFINISHED = [
    (name, f"{name}-{state}") for name, state in format_2.CAMPAIGNS if state != "finished"
]


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    return unpacked(format_2.ARCHIVE, tmp_path_factory)


@pytest.mark.shipped_settings
@pytest.mark.parametrize(("name", "folder"), [*UNFINISHED, ("auto", format_2.UPGRADED)])
def test_an_unfinished_campaign_finishes_with_no_run_repeated(stored, name, folder):
    study, out = stored / f"{name}.toml", stored / folder
    campaign = mfhpc.open(out)
    before = campaign.evaluations["hf"]["x"].values
    assert campaign.result.status == "paused" and len(before) > 0

    result, released = mfhpc.run(study, out), released_answer(stored, name)
    after = mfhpc.open(out).evaluations["hf"]["x"].values
    assert result.status == "finished"
    np.testing.assert_array_equal(after[: len(before)], before)
    assert len(np.unique(after.round(9), axis=0)) == len(after) > len(before)
    assert 0.9 * released["spent"] < result.spent <= mfhpc.load(study).budget.total
    if name in REVISED:
        assert result.probability == pytest.approx(REVISED[name], rel=4 * result.cov)
        assert len(result.sweep) == len(released["sweep"])
        assert mfhpc.run(study, out) == result
    else:
        assert result.calls == released["calls"]
        assert result.probability == pytest.approx(released["probability"], rel=1e-6)
        assert result.interval == pytest.approx(released["interval"], rel=1e-6)


@pytest.mark.parametrize("name", [n for n, state in format_2.CAMPAIGNS if state == "finished"])
def test_a_finished_campaign_keeps_its_result_and_can_be_extended(stored, name, tmp_path):
    with tarfile.open(format_2.ARCHIVE) as archive:
        wanted = [m for m in archive if m.name.startswith(f"./{name}-f") or m.name.count("/") == 1]
        archive.extractall(tmp_path, wanted, filter="data")
    study, out = tmp_path / f"{name}.toml", tmp_path / f"{name}-finished"
    released = answer(released_answer(stored, name))
    for result in (mfhpc.open(out).result, mfhpc.run(study, out)):
        assert answer(result).items() >= released.items()
    assert mfhpc.open(out).sample["weight"].size
    assert write_report(mfhpc.open(out)).stat().st_size

    total = round(released["spent"])
    study.write_text(study.read_text().replace(f"total = {total}", f"total = {3 * total}"))
    extended = mfhpc.run(study, out)
    assert 2.9 * total < extended.spent <= 3 * total
    truth = REVISED.get(name, special.ndtr(-2))
    assert extended.probability == pytest.approx(truth, rel=4 * extended.cov)


def test_a_fixed_n_e_that_the_older_revision_has_spent_draws_no_warning(tmp_path):
    with tarfile.open(format_2.ARCHIVE) as archive:
        wanted = [m for m in archive if m.name.startswith(("./auto-paused", "./auto.", "./models"))]
        archive.extractall(tmp_path, wanted, filter="data")
    study = tmp_path / "auto.toml"
    study.write_text(f"{study.read_text()}budget.n_e = 300\n")
    result = mfhpc.run(study, tmp_path / "auto-paused")
    assert (result.split["n_e"], result.warnings) == (300, [])
