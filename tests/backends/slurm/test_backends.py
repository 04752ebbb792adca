"""Backend slurm, on a real cluster."""

import json
import re
import time

import pytest

import mfhpc
from tests.backends.clusters import (
    Hostile,
    Parallel,
    advance_and_hang,
    assert_nothing_is_left,
    profile,
    queue,
    slurm_says,
)
from tests.support import Campaign, answer, cli, result_of, wait_until

pytestmark = [pytest.mark.xdist_group("slurm"), pytest.mark.usefixtures("slurm")]


def start(campaign, text="", *options):
    return campaign.start("--backend", "slurm", "--profile", profile(campaign, text), *options)


def run(capsys, campaign, text):
    site = profile(campaign, text)
    status, _, err = cli(capsys, "run", campaign.study, "--backend", "slurm", "--profile", site)
    wait_until(lambda: not queue())
    return status, err


def job_of(solver):
    return solver.environ()["SLURM_JOB_ID"]


def test_worker_jobs_are_replaced_and_no_sample_is_blamed(tmp_path, expected, capsys, monkeypatch):
    monkeypatch.setenv("SQUEUE_STATES", "all")  # a user's own default, which must not mislead us
    campaign = Campaign(tmp_path / "a $tudy; 100%j 'x'")
    site = '[slurm]\ntime = "1h"\n[pools.hf]\nmax_workers = 1\n[pools.lf]\nidle = "1s"'
    process = start(campaign, site)
    monkeypatch.delenv("SQUEUE_STATES")
    (solver,) = advance_and_hang(campaign, 3, solvers=1)
    wait_until(lambda: queue() == [job_of(solver)])  # the LF pool has nothing to do, and has gone
    (shown,) = json.loads(cli(capsys, "status", campaign.out, "--json")[1])["progress"]["jobs"]
    assert (shown["id"], shown["state"], shown["pool"]) == (job_of(solver), "RUNNING", "hf")

    for _ in range(5):  # as many deaths under one sample as would make it an error
        job = job_of(solver)
        slurm_says("scancel", job)
        wait_until(lambda job=job: job not in queue())
        (solver,) = advance_and_hang(campaign, 0, solvers=1)
    assert max(campaign.calls().values()) == 6

    campaign.gate.unlink()
    result = result_of(process, 0)
    assert (answer(result), result["lost"]["hf"]) == (expected, 5)
    assert campaign.repeats("end") == 0
    wait_until(lambda: not queue())
    assert_nothing_is_left(campaign)


def test_a_job_near_its_limit_starts_no_run(tmp_path):
    campaign = Campaign(tmp_path, 0, budget=3, method='name = "mc"')
    campaign.gate.touch()
    process = start(campaign, '[slurm]\ntime = "1h"', "--workers", "1")
    (solver,) = advance_and_hang(campaign, 0, solvers=1)
    job, began = job_of(solver), time.time()
    time.sleep(8)  # so a run needs 1.5 times this, and 10 s to spare
    left = int(1.5 * (time.time() - began)) + 10
    slurm_says("scontrol", "update", f"JobId={job}", f"EndTime=now+{left}")
    time.sleep(4)
    campaign.gate.unlink()
    result = result_of(process, 0)
    assert (result["calls"]["hf"], result["lost"]["hf"], campaign.repeats()) == (3, 0, 0)
    workers = mfhpc.open(campaign.out).evaluations["hf"]["worker"].values
    assert workers.tolist() == [0, 1, 1]


def test_a_hung_solver_and_one_that_kills_its_worker_become_errors(tmp_path):
    campaign = Hostile(tmp_path)
    campaign.check(
        result_of(start(campaign, "[pools.hf]\nworkers_per_job = 2\nmax_workers = 2"), 0)
    )
    assert len(list((campaign.out / "logs").iterdir())) == 1  # workers were replaced in the job
    assert_nothing_is_left(campaign)


def test_jobs_scale_with_the_work_and_hold_a_solvers_ranks(tmp_path, mpiexec):
    campaign = Parallel(tmp_path, ranks=2, threads=2, together=3, runs=3)
    environments = campaign.check(result_of(campaign.start("--backend", "slurm"), 0))
    assert len({environment["SLURM_JOB_ID"] for environment in environments}) == 3
    assert {environment["SLURM_CPUS_PER_TASK"] for environment in environments} == {"2"}
    assert len(list((campaign.out / "logs").iterdir())) == 3


def test_a_rejected_job_shows_slurms_message(tmp_path, capsys):
    status, err = run(capsys, Campaign(tmp_path), '[slurm]\npartition = "nowhere"')
    assert status == 2
    assert "invalid partition specified: nowhere" in err


def test_a_job_that_can_never_start_is_not_waited_for(tmp_path, capsys):
    status, err = run(capsys, Campaign(tmp_path), '[slurm]\npartition = "urgent"\ntime = "2h"')
    assert status == 2
    assert "PartitionTimeLimit" in err


@pytest.mark.parametrize(
    ("site", "words"),
    [
        ('setup = "no-such-setup"', "ended, but no worker.*no-such-setup: command not found"),
        ('setup = "sleep 1000"\nstart_timeout = "1s"', "ran for 1 s, but no worker connected"),
    ],
)
def test_workers_that_never_connect_are_diagnosed(tmp_path, capsys, site, words):
    campaign = Campaign(tmp_path, method='name = "mc"')
    status, err = run(capsys, campaign, site)
    assert status == 1
    assert re.search(words, err, re.DOTALL)
    assert "`interface`" in err


def test_separate_mpi_worlds_are_explained_once(tmp_path, mpiexec):
    process = Campaign(tmp_path).start("--backend", "mpi", prefix=["srun", "--ntasks=3"])
    _, err = process.communicate(timeout=100)
    assert process.returncode == 2
    assert err.count("3 separate MPI worlds") == err.count("--mpi=pmi2") == 1


def test_a_step_that_slurm_cannot_start_is_not_the_samples_fault(tmp_path, monkeypatch):
    ended = slurm_says("sbatch", "--parsable", "--output=/dev/null", "--wrap=true").strip()
    wait_until(lambda: not queue())
    monkeypatch.setenv("SLURM_JOB_ID", ended)
    campaign = Campaign(tmp_path, model_keys="ranks = 2", method='name = "mc"')
    process, attempts = campaign.start("--backend", "serial"), set()

    def tried_again():
        logs = campaign.out.glob("runs/active/*/stderr.log")
        attempts.update((log, log.stat().st_mtime_ns // 10**9) for log in logs if log.read_text())
        return len(attempts) > 1

    wait_until(tried_again)
    process.terminate()
    assert result_of(process, 3)["calls"]["hf"] == 0
