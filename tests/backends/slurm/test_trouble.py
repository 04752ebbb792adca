"""Bad nodes and lost coordinators, on a real cluster."""

import pytest

import mfhpc
from tests.backends.clusters import (
    advance_and_hang,
    assert_nothing_is_left,
    profile,
    queue,
    slurm_says,
)
from tests.support import Campaign, answer, cli, wait_until

pytestmark = [pytest.mark.xdist_group("slurm"), pytest.mark.usefixtures("slurm")]
MC = {"budget": 24, "method": 'name = "mc"'}


def test_a_node_without_a_library_is_set_aside(tmp_path, capsys):
    expected = answer(mfhpc.run(Campaign(tmp_path / "serial", 0, **MC).study))
    campaign = Campaign(tmp_path / "a", 0.2, **MC)
    solver, fault = campaign.folder / "solver", '[ "$SLURMD_NODENAME" = n1 ] && exit 127\n'
    solver.write_text(solver.read_text().replace("here=", f"{fault}here=", 1))
    site = profile(campaign, 'backend = "dask"\n[job]\ncores = 2\nnodes = 2')
    cli(capsys, "submit", campaign.study, "--profile", site)
    wait_until(lambda: not queue())
    result = mfhpc.open(campaign.out).result
    assert answer(result) == expected
    assert [worker.partition(":")[0] for worker in result.set_aside] == ["n1"]
    assert "n1" in cli(capsys, "status", campaign.out)[1]


def test_a_solver_runs_on_while_the_coordinator_is_requeued(tmp_path, capsys):
    expected = answer(mfhpc.run(Campaign(tmp_path / "serial", 0, **MC).study))
    campaign = Campaign(tmp_path / "a", 0, **MC)
    campaign.gate.touch()
    site = profile(campaign, '[slurm]\ntime = "1h"')
    cli(capsys, "submit", campaign.study, "--profile", site, "--workers", "1")
    (solver,) = advance_and_hang(campaign, 0, solvers=1)
    (coordinator,) = set(queue()) - {solver.environ()["SLURM_JOB_ID"]}
    slurm_says("scontrol", "requeue", coordinator)
    wait_until(lambda: "PENDING" in slurm_says("squeue", "-h", "-j", coordinator, "-o", "%T"))
    slurm_says("scontrol", "update", f"JobId={coordinator}", "StartTime=now")
    wait_until(lambda: len(queue()) == 3)
    assert solver.is_running()
    campaign.gate.unlink()
    wait_until(lambda: not queue())
    assert answer(mfhpc.open(campaign.out).result) == expected
    assert campaign.repeats("start") == 0
    assert_nothing_is_left(campaign)
