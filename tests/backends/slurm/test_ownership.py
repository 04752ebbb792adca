"""Which jobs are ours, on a real cluster whose commands a site has wrapped."""

import os
import shutil
import time

import pytest

import mfhpc
from mfhpc.backends.slurm import options, refusals
from mfhpc.backends.slurm.jobs import Jobs
from tests.backends.clusters import profile, queue, slurm_says
from tests.support import Campaign, cli, wait_until, write

pytestmark = pytest.mark.xdist_group("slurm")


@pytest.fixture
def wrap(slurm, tmp_path, monkeypatch):
    """Puts a script in front of a command. The script knows the command as $real."""
    folder, path = tmp_path / "bin", os.environ["PATH"]

    def wrap(command, text):
        real = shutil.which(command, path=path)
        rehearsal = 'case "$*" in *--test-only*) exec $real "$@";; esac'
        write(folder / command, f"#!/bin/bash\nreal={real}\n{rehearsal}\n{text}\n", executable=True)

    monkeypatch.setenv("PATH", str(folder), prepend=os.pathsep)
    yield wrap
    shutil.rmtree(folder, ignore_errors=True)


def held_job():
    return slurm_says("sbatch", "--parsable", "--hold", "--output=/dev/null", "--wrap=true").strip()


def test_a_banner_or_a_hanging_sbatch_harms_no_job(wrap, tmp_path):
    other = held_job()
    # The first call claims the other job's id. The second makes its job, and never returns.
    first = f'mkdir {tmp_path}/once && echo "Welcome to {other}" && echo {other} || sleep 1000'
    wrap("sbatch", f'$real "$@" >/dev/null\n{first}')
    campaign = Campaign(tmp_path, 0, 2, method='name = "mc"')
    both = f"until [ $(grep -c start {campaign.log}) = 2 ]; do sleep 0.05; done"
    script = campaign.folder / "solver"
    script.write_text(script.read_text().replace("sleep 0\n", f"{both}\n"))
    began = time.monotonic()
    site = profile(campaign)
    result = mfhpc.run(campaign.study, campaign.out, backend="slurm", profile=site)
    assert (result.calls["hf"], result.errors["hf"]) == (2, 0)
    assert time.monotonic() - began < 60  # which is how long sbatch is waited for
    wait_until(lambda: queue() == [other])


def test_a_job_on_another_cluster_is_found_and_stopped(wrap, tmp_path, capsys):
    campaign, far = Campaign(tmp_path), '[[ "$*" = *--clusters=far* ]]'
    wrap("sbatch", 'echo 7; echo "$($real "$@");far"; echo "12 days until maintenance"')
    wrap("squeue", f'{far} || exit 0\nexec $real "${{@/--clusters=far/--all}}"')
    wrap("scancel", f'{far} || exit 1\nexec $real "${{@/--clusters=far/--quiet}}"')
    out = cli(capsys, "submit", campaign.study, "--backend", "serial", "--", "--hold")[1]
    (job,) = queue("--clusters=far")
    assert f"Submitted job {job}." in out
    os.chown(Jobs(campaign.out).script(), os.getuid() or 1, -1)  # a colleague's, if we are root
    assert f"Job {job} PENDING" in cli(capsys, "status", campaign.out)[1]
    assert cli(capsys, "stop", campaign.out)[0] == 0
    assert not queue("--clusters=far")


def test_a_submission_that_times_out_after_making_its_job(wrap, tmp_path, capsys):
    wrap("sbatch", '$real "$@" >/dev/null; echo "sbatch: error: Socket timed out" >&2; exit 1')
    study = Campaign(tmp_path).study
    status, out, _ = cli(capsys, "submit", study, "--backend", "serial", "--", "--hold")
    assert (status, f"Submitted job {queue()[0]}." in out) == (0, True)


@pytest.mark.parametrize("exit_status", [0, 1])
def test_a_refusal_comes_in_the_sites_words(wrap, tmp_path, monkeypatch, exit_status):
    monkeypatch.setenv("SLURM_JOB_ID", held_job())
    wrap("sbatch", f"echo 'NOTIFICATION: sbatch not available on 4 nodes'; exit {exit_status}")
    campaign = Campaign(tmp_path, method='name = "mc"')
    with pytest.raises(mfhpc.StudyError, match=r'(?s)not available on 4 nodes.*backend = "dask"'):
        mfhpc.run(campaign.study, campaign.out, backend="slurm", profile=profile(campaign))


def test_workers_inherit_the_place_and_successors_all_but_the_start():
    words = ["-p", "x", "--acc=me", "--hold", "--exclusive", "-t5", "-Mfar", "--begin", "now+1"]
    assert options.for_workers(words) == {
        "--partition": "x",
        "--account": "me",
        "--clusters": "far",
    }
    assert options.for_successor(words) == ["-p", "x", "--acc=me", "--exclusive", "-t5"]


def test_only_a_limit_that_our_own_job_fills_is_hopeless(monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "1")
    assert refusals.blocked_by_us("AssocMaxJobsLimit", {"1"})
    assert refusals.blocked_by_us("QOSMaxJobsPerUserLimit", {"1"})
    assert not refusals.blocked_by_us("AssocMaxJobsLimit", {"1", "2"})
    assert not refusals.blocked_by_us("Priority", {"1"})
