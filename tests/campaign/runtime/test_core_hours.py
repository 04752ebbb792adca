"""The ceiling on core-hours."""

import time

import mfhpc
from mfhpc.store.status import last_progress, read_progress
from tests.support import Campaign, answer, processes_under, wait_until


def run(campaign, core_seconds):
    return mfhpc.run(campaign.study, campaign.out, profile={"max_core_hours": core_seconds / 3600})


def used(campaign):
    return 3600 * read_progress(campaign.out).core_hours


def test_the_ceiling_pauses_and_raising_it_changes_nothing(tmp_path):
    campaign = Campaign(tmp_path, 0.05, 30, "threads = 4", 'name = "mc"')
    result = run(campaign, 2)
    assert result.status == "paused"
    assert "core-hours" in result.warnings[0]
    assert result.calls["hf"] <= 10  # each takes at least 0.2 core-seconds
    assert answer(run(campaign, 3600)) == answer(mfhpc.run(campaign.study))
    assert used(campaign) >= 30 * 0.2


def test_work_that_was_lost_counts(tmp_path):
    campaign = Campaign(tmp_path, 0, 30, method='name = "mc"')
    campaign.gate.touch()
    process = campaign.start("--backend", "serial")
    wait_until(lambda: (last := last_progress(campaign.out)) and last.core_hours > 1 / 3600)
    process.kill()
    process.communicate()
    assert run(campaign, 1).status == "paused"
    assert campaign.calls().total() == 1

    ceiling = used(campaign) + 1  # which the hung run reaches
    assert run(campaign, ceiling).calls["hf"] == 0
    assert not processes_under(campaign.folder)
    assert run(campaign, 1).status == "paused"
    assert used(campaign) >= ceiling


def test_attempts_that_were_retried_count(tmp_path):
    def flaky(x, seen=set()):  # noqa: B006
        if x[0] not in seen:
            seen.add(x[0])
            time.sleep(0.05)
            raise RuntimeError("once more")
        return 1.0

    normal = {"distribution": "normal", "mean": 0, "std": 1}
    study = mfhpc.Study({"x": normal}, {"hf": mfhpc.Model(flaky, cost=1, retries=1)}, "mc", 4)
    assert mfhpc.run(study, tmp_path).errors["hf"] == 0
    assert 3600 * read_progress(tmp_path).core_hours >= 0.2
