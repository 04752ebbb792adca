"""`mfhpc submit`, on a real cluster."""

import json
import re
import subprocess
import time

import pytest

import mfhpc
from tests.backends.clusters import (
    Parallel,
    advance_and_hang,
    assert_nothing_is_left,
    profile,
    queue,
    slurm_says,
    solvers_of,
)
from tests.support import Campaign, answer, cli, wait_until

pytestmark = [pytest.mark.xdist_group("slurm"), pytest.mark.usefixtures("slurm")]


def submit(capsys, campaign, text, *options):
    site = ["--profile", profile(campaign, text), "--out", campaign.out]
    status, out, err = cli(capsys, "submit", campaign.study, *site, *options)
    assert status == 0, err
    return re.match(r"Submitted job (\d+)", out)[1]


def log_of(campaign, job):
    return (campaign.out / "logs" / f"job-{job}.log").read_text()


def wait_for_restart(job, count):
    def restarted():
        assert job in queue(), "the job was not requeued"
        shown = slurm_says("scontrol", "show", "job", job)
        return f"Restarts={count} " in shown and "JobState=COMPLETING" not in shown

    wait_until(restarted)


def conclude(campaign):
    campaign.gate.unlink(missing_ok=True)
    wait_until(lambda: not queue(), 200)
    assert_nothing_is_left(campaign)
    return mfhpc.open(campaign.out).result


@pytest.mark.timeout(900)
def test_an_mpi_job_outlives_a_killed_rank_usr1_and_its_time_limit(
    tmp_path, capsys, mpiexec, expected
):
    campaign = Campaign(tmp_path / "a study", seconds=0.05)
    job = submit(capsys, campaign, 'backend = "mpi"\n[job]\ncores = 3\nnodes = 2\ntime = "1h"')
    victim = advance_and_hang(campaign, 4, solvers=2)[0]
    victim.parent().parent().kill()
    wait_until(lambda: "Starting it again" in log_of(campaign, job))

    advance_and_hang(campaign, 4, solvers=2)
    slurm_says("scancel", "--signal=USR1", job)  # to the ranks and their solvers, not the script
    time.sleep(1)
    campaign.gate.unlink()
    wait_for_restart(job, 1)

    advance_and_hang(campaign, 4, solvers=2)
    slurm_says("scancel", "--batch", "--signal=USR1", job)  # the drain will outlast the limit
    slurm_says("scontrol", "update", f"JobId={job}", "EndTime=now+1")
    wait_for_restart(job, 2)
    assert "DUE TO TIME LIMIT" in log_of(campaign, job)

    assert answer(conclude(campaign)) == expected
    assert campaign.repeats("end") == 0


@pytest.mark.timeout(900)
def test_a_dask_job_outlives_usr1_a_requeue_and_preemption(tmp_path, capsys, expected):
    campaign = Campaign(tmp_path, seconds=0.05)
    job = submit(capsys, campaign, 'backend = "dask"\n[job]\ncores = 2\nnodes = 2')
    advance_and_hang(campaign, 3, solvers=2)
    slurm_says("scancel", "--batch", "--signal=USR1", job)
    wait_until(lambda: (campaign.out / "stop").exists())
    campaign.gate.unlink()
    wait_for_restart(job, 1)
    assert campaign.calls() == campaign.calls("end")  # the runs in flight were let finish

    advance_and_hang(campaign, 3, solvers=2)
    started = campaign.calls().total()
    slurm_says("scontrol", "requeue", job)
    wait_for_restart(job, 2)
    wait_until(lambda: campaign.calls().total() >= started + 2, 200)

    advance_and_hang(campaign, 0, solvers=2)  # with no progress, which is not the job's fault
    bully = ["--partition=urgent", "--nodes=4", "--exclusive", "--output=/dev/null", "--wrap=true"]
    slurm_says("sbatch", *bully)
    wait_for_restart(job, 3)
    assert "DUE TO PREEMPTION" in log_of(campaign, job)

    assert answer(conclude(campaign)) == expected
    assert campaign.repeats("end") == 0


def test_stop_ends_all_jobs_and_the_campaign_finishes_elsewhere(tmp_path, capsys, expected):
    campaign = Campaign(tmp_path, seconds=0.05)
    campaign.out = tmp_path / """$(touch pwned) "a" `b` 'c' #d %j {{setup}}"""
    job = submit(capsys, campaign, "", "--workers", "1", "--", "--hold")
    shown = cli(capsys, "status", campaign.out)[1]
    assert "waiting for its job" in shown
    assert f"Job {job} PENDING" in shown
    status, _, err = cli(capsys, "submit", campaign.study, "--out", campaign.out)
    assert (status, f"already has job {job}" in err) == (1, True)
    assert cli(capsys, "stop", campaign.out)[0] == 0
    assert not queue()

    job = submit(capsys, campaign, "", "--workers", "1")
    (solver,) = advance_and_hang(campaign, 5, solvers=1)
    jobs = json.loads(cli(capsys, "status", campaign.out, "--json")[1])["progress"]["jobs"]
    states = {entry["id"]: entry["state"] for entry in jobs}
    assert states == {job: "RUNNING", solver.environ()["SLURM_JOB_ID"]: "RUNNING"}
    assert "is now paused" in cli(capsys, "stop", campaign.out)[1]
    assert not queue()
    assert not solvers_of(campaign)
    assert "stage" in log_of(campaign, job)
    assert not list(tmp_path.rglob("pwned"))

    campaign.gate.unlink()
    assert answer(mfhpc.run(campaign.study, campaign.out)) == expected
    assert campaign.repeats("end") == 0


def test_a_job_that_made_no_progress_says_so_and_ends(tmp_path, capsys):
    campaign = Campaign(tmp_path, method='name = "mc"')
    campaign.gate.touch()
    # Nobody signals it: the job finds out by itself that its time is nearly over.
    shorten = "setup = 'scontrol update JobId=$SLURM_JOB_ID EndTime=now+14'"
    submit(capsys, campaign, f'{shorten}\nbackend = "serial"\n[job]\ntime = "1h"\nwarning = "7s"')
    wait_until(lambda: not queue(), 200)
    shown = " ".join(cli(capsys, "status", campaign.out)[1].split())
    assert re.search(
        "not requeued. The job made no progress.*time limit is near.*raise `time`", shown
    )
    assert_nothing_is_left(campaign)


def test_a_cancelled_job_stays_cancelled(tmp_path, capsys):
    campaign = Campaign(tmp_path)
    job = submit(capsys, campaign, 'backend = "serial"')
    advance_and_hang(campaign, 2, solvers=1)
    slurm_says("scancel", job)
    assert conclude(campaign).status == "paused"
    assert "The job was cancelled" in cli(capsys, "status", campaign.out)[1]


def test_a_pause_that_needs_the_user_is_not_requeued(tmp_path, capsys):
    campaign = Campaign(tmp_path)
    submit(capsys, campaign, 'backend = "serial"', "--max-core-hours", "5e-5")
    assert conclude(campaign).calls["hf"] < 20
    assert re.search("not requeued.*ceiling", cli(capsys, "status", campaign.out)[1])


@pytest.mark.parametrize("backend", ["dask", "mpi"])
def test_solver_steps_fill_the_allocation_and_no_more(tmp_path, capsys, mpiexec, backend):
    campaign = Parallel(tmp_path, ranks=2, threads=1, together=2, runs=5)
    submit(capsys, campaign, f'backend = "{backend}"\n[job]\ncores = 4\nnodes = 2')
    environments = campaign.check(conclude(campaign).to_dict())
    assert len({environment["SLURM_STEP_ID"] for environment in environments}) == 5


@pytest.mark.parametrize("table", ["job", "pools.hf"])
def test_a_rejected_submission_shows_slurms_message_and_leaves_nothing(tmp_path, capsys, table):
    campaign = Campaign(tmp_path)
    site = profile(campaign, f'[{table}]\npartition = "nowhere"')
    status, _, err = cli(capsys, "submit", campaign.study, "--profile", site)
    assert status == 2
    assert "invalid partition specified: nowhere" in err
    assert not campaign.out.exists()


@pytest.mark.parametrize("name", ["slurm-elastic", "slurm-dask", "slurm-mpi"])
def test_slurm_accepts_the_scripts_of_the_shipped_profiles(tmp_path, capsys, name):
    campaign = Campaign(tmp_path)
    status, script, _ = cli(capsys, "submit", campaign.study, "--profile", name, "--dry-run")
    assert (status, campaign.out.exists(), queue()) == (0, False, [])
    subprocess.run(["bash", "-n"], input=script, text=True, check=True)
    subprocess.run(["sbatch", "--test-only", "--ntasks=8"], input=script, text=True, check=True)
