"""What real sites do to a campaign, on a real cluster."""

import os
import sys
import time

import pytest

import mfhpc
from mfhpc.backends.slurm import options
from tests.backends.clusters import (
    OPEN_MPI,
    STEPS,
    Parallel,
    enter_a_job,
    profile,
    queue,
    slurm_says,
)
from tests.support import Campaign, answer, cli, processes_under, study_of, wait_until, write

pytestmark = [pytest.mark.xdist_group("slurm"), pytest.mark.usefixtures("slurm")]

MC = 'name = "mc"'


def submit_and_wait(capsys, campaign, text, *words):
    site = profile(campaign, text)
    status, _, err = cli(capsys, "submit", campaign.study, "--profile", site, *words)
    assert status == 0, err
    wait_until(lambda: not queue(), 200)
    return mfhpc.open(campaign.out).result


class OnGpus(Campaign):
    """More runs than a job has steps. A run fails unless it has one GPU to itself."""

    def __init__(self, folder):
        super().__init__(folder, 0, STEPS + 2, method=MC)
        self.expected = answer(mfhpc.run(self.study))
        text = self.study.read_text().replace("cost = 1\n", 'cost = 1\ngpus = 1\nmemory = "1G"\n')
        self.study.write_text(text)
        hold = """
            device=$here/$SLURMD_NODENAME-$CUDA_VISIBLE_DEVICES
            [ ${#CUDA_VISIBLE_DEVICES} = 1 ] && mkdir "$device" || exit 9
            sleep 0.1; rmdir "$device"
            echo "$SLURM_JOB_ID $SLURM_JOB_PARTITION $CUDA_VISIBLE_DEVICES" >> "$here/places"
            """
        solver = self.folder / "solver"
        solver.write_text(solver.read_text().replace("sleep 0\n", hold + "\n"))

    def places(self):
        """The jobs, the partitions and the GPUs that runs had."""
        rows = map(str.split, (self.folder / "places").read_text().splitlines())
        return [set(column) for column in zip(*rows, strict=True)]


def test_a_job_that_is_out_of_steps_and_may_not_requeue_submits_another(tmp_path, capsys):
    campaign = OnGpus(tmp_path)
    result = submit_and_wait(capsys, campaign, 'backend = "serial"', "--", "--no-requeue")
    assert answer(result) == campaign.expected
    jobs, _, gpus = campaign.places()
    assert (len(jobs), gpus) == (2, {"0"})
    assert (
        "Step limit reached"
        in (campaign.out / "logs" / f"job-{min(jobs, key=int)}.log").read_text()
    )


def test_worker_jobs_fill_whole_nodes_and_are_replaced_when_out_of_steps(tmp_path, monkeypatch):
    campaign = OnGpus(tmp_path)
    monkeypatch.setenv(options.VARIABLE, "-p whole")  # as `submit -- -p whole` does
    site = profile(campaign, "[pools.hf]\nmax_workers = 2")
    result = mfhpc.run(campaign.study, campaign.out, backend="slurm", profile=site)
    assert answer(result) == campaign.expected
    jobs, partitions, gpus = campaign.places()
    assert (len(jobs), partitions, gpus) == (2, {"whole"}, {"0", "1"})


@pytest.mark.parametrize(
    ("keys", "words", "warnings"),
    [
        ("", ["--", "-p", "whole"], ["default 8 cores, of which it can use 1", "the job 8 cores"]),
        ('memory = "20G"', ["--", "-p", "whole"], ["20480M 8 cores, of which it can use 3"]),
        (
            "",
            ["--backend", "dask", "--workers", "2", "--", "--gres=gpu:1"],
            ["no model has `gpus`"],
        ),
        ("", ["--", "-p", "smt"], []),
    ],
)
def test_waste_is_stated_before_submitting(tmp_path, capsys, keys, words, warnings):
    study = Campaign(tmp_path, model_keys=keys).study
    status, _, err = cli(capsys, "submit", study, "--dry-run", *words)
    assert (status, bool(err)) == (0, bool(warnings))
    assert [warning for warning in warnings if warning not in err] == []


def test_a_step_that_waits_for_cores_is_not_timed(tmp_path, monkeypatch):
    enter_a_job(monkeypatch, "--partition=smt", "--ntasks=2")
    rival = f"srun --ntasks=2 sh -c 'touch {tmp_path}/held; sleep 3' >/dev/null 2>&1 &"
    os.system(rival)
    wait_until((tmp_path / "held").exists)
    model = mfhpc.Model(command=["echo", "1"], threads=2, timeout=2, cost=1)
    assert mfhpc.run(study_of(model, budget=2), tmp_path / "out").errors == {"hf": 0}
    assert mfhpc.open(tmp_path / "out").evaluations["hf"]["seconds"].max() < 2


def test_a_suspended_run_is_not_timed(tmp_path):
    script = write(
        tmp_path / "runs.py",
        """
        import pathlib, time
        from concurrent.futures import ThreadPoolExecutor
        import numpy as np, mfhpc
        from mfhpc.backends.evaluator import Evaluator
        from mfhpc.backends.messages import Task
        from mfhpc.simulators.process.folders import RunFolders

        here = pathlib.Path.cwd()
        def wait(x):
            (here / f"began{x[0]}").touch()
            while not (here / "go").exists():
                time.sleep(0.05)
            return 1.0
        shell = f"cd {here}; touch began; until [ -e go ]; do sleep 0.05; done; echo 1"
        models = [{"python": wait}, {"python": wait, "timeout": 4}]
        models += [{"command": ["sh", "-c", shell], "timeout": 4}]
        simulators = {str(i): mfhpc.Model(**k).simulator({"x": None}) for i, k in enumerate(models)}
        folders = RunFolders(here / "runs")
        folders.open()
        tasks = [Task(i, str(i), "", np.arange(1), np.full((1, 1), i)) for i in range(3)]
        evaluator = Evaluator(simulators, folders)
        def execute(task):
            while task.id != 1 and not (here / "began1").exists():  # a child is slow to start
                time.sleep(0.05)
            return evaluator.execute(task)
        for outcome in ThreadPoolExecutor().map(execute, tasks):
            print(len(outcome.errors), outcome.seconds[0])
        """,
    )
    place = [f"--chdir={tmp_path}", "--output=out", f"--wrap={sys.executable} {script}"]
    job = slurm_says("sbatch", "--parsable", *place).strip()
    wait_until(lambda: len(list(tmp_path.glob("began*"))) == 3)
    slurm_says("scontrol", "suspend", job)
    runs = [p for p in processes_under(tmp_path) if str(script) in p.cmdline()]
    wait_until(lambda: runs[0].status() == "stopped")
    time.sleep(4)
    (tmp_path / "go").touch()
    slurm_says("scontrol", "resume", job)
    wait_until(lambda: not queue())
    rows = [map(float, line.split()) for line in (tmp_path / "out").read_text().splitlines()]
    assert [(errors, seconds < 4) for errors, seconds in rows] == [(0, True)] * 3


def test_a_job_starts_no_run_that_it_cannot_finish(tmp_path, monkeypatch):
    job = enter_a_job(monkeypatch, "--time=60")
    shorten = f"scontrol update JobId={job} EndTime=now+9; sleep 1.2; echo 1"
    study = study_of(mfhpc.Model(command=["sh", "-c", shorten], cost=1), budget=20)
    result = mfhpc.run(study, tmp_path, profile={"poll": 0.1})
    assert (result.status, result.lost) == ("paused", {"hf": 0})
    assert "a run of hf may need" in result.warnings[0]


def test_open_mpi_from_an_allocation_that_exports_nothing(tmp_path, capsys, open_mpi, monkeypatch):
    campaign = Parallel(tmp_path, ranks=2, threads=1, together=1, runs=2)
    inside = {"SLURM_JOB_ID": "999999", "SLURM_MEM_PER_NODE": "500", "SBATCH_EXPORT": "NONE"}
    for name, value in inside.items():
        monkeypatch.setenv(name, value)
    variables = {**OPEN_MPI, "PYTHONPATH": os.environ.get("PYTHONPATH", "")}
    site = f"""
        backend = "mpi"
        setup = {[f"export {name}={value}" for name, value in variables.items()]}
        job.cores = 2
        [environment]
        """ + "".join(f'{name} = "{value}"\n' for name, value in OPEN_MPI.items() if "OMPI" in name)
    environments = campaign.check(submit_and_wait(capsys, campaign, site).to_dict())
    assert {(e["MPI4PY_LIBMPI"], "PMIX_RANK" in e) for e in environments} == {
        ("libmpi.so.40", True)
    }


def test_check_says_what_works_at_a_site(tmp_path, capsys, mpiexec, monkeypatch):
    monkeypatch.chdir(tmp_path)
    site = write(tmp_path / "site.toml", 'interface = "lo"\nslurm.options = "--gres=gpu:2"')
    status, out, _ = cli(capsys, "check", "--profile", site, "--submit")
    assert (status, [line.split()[0] for line in out.splitlines()]) == (0, ["ok"] * 6)
    assert os.listdir() == ["site.toml"]

    write(site, 'setup = "no-such-setup"')
    status, out, _ = cli(capsys, "check", "--profile", site, "--submit")
    assert (status, "no-such-setup: command not found" in out) == (1, True)
