"""What the tests on MPI and Slurm share."""

import contextlib
import json
import subprocess
import sys
import time

import psutil

import mfhpc
from tests.support import Campaign, processes_under, wait_until, write

STEPS = 8  # that a job may make on the tests' cluster
OPEN_MPI = {
    "MPI4PY_LIBMPI": "libmpi.so.40",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_oob_tcp_if_include": "lo",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,vader",  # shared memory, so that no rank opens a port
}


def slurm_says(*command):
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def queue(*options):
    time.sleep(0.2)  # this is polled
    return slurm_says("squeue", "--noheader", "--format=%i", *options).split()


def enter_a_job(monkeypatch, *size):
    job = slurm_says(
        "sbatch", "--parsable", "--output=/dev/null", *size, "--wrap=sleep 300"
    ).strip()
    wait_until(lambda: queue("--states=RUNNING"))
    monkeypatch.setenv("SLURM_JOB_ID", job)
    return job


def profile(campaign, text=""):
    return str(write(campaign.folder / "site.toml", 'interface = "lo"\npoll = "1s"\n' + text))


def solvers_of(campaign):
    """The solvers that have started and not ended."""
    found = []
    for process in processes_under(campaign.folder):
        with contextlib.suppress(psutil.Error):
            if process.name() == "solver" and "watchdog" in " ".join(process.parent().cmdline()):
                found.append(process)
    return found


def advance_and_hang(campaign, runs, solvers):
    """Let some more runs finish, and return that many solvers, stuck at the gate."""
    if runs:
        campaign.gate.unlink(missing_ok=True)
    goal = len(campaign.calls("end")) + runs
    wait_until(lambda: len(campaign.calls("end")) >= goal, 200)
    campaign.gate.touch()
    seen = None
    while not seen or seen != (stuck := solvers_of(campaign)) or len(stuck) != solvers:
        wait_until(lambda: time.sleep(0.1) or len(solvers_of(campaign)) == solvers)
        seen = solvers_of(campaign)
        time.sleep(0.5)
    return stuck


def assert_nothing_is_left(campaign):
    wait_until(lambda: time.sleep(0.1) or not processes_under(campaign.folder))


class Hostile(Campaign):
    """Twelve samples. The solver hangs at the first that it gets, and kills at the second."""

    def __init__(self, folder):
        super().__init__(folder, 0, 12, 'timeout = "5s"', 'name = "mc"')
        write(
            self.folder / "solver",
            """
            #!/bin/sh
            here=$(dirname "$0")
            echo "start $1 $2 $$" >> "$here/calls.log"
            ln -s -- "$1" "$here/hangs" || [ "$(readlink "$here/hangs")" = "$1" ] ||
                ln -s -- "$1" "$here/kills"
            [ "$(readlink "$here/hangs")" = "$1" ] && sleep 1000
            [ "$(readlink "$here/kills")" = "$1" ] &&
                kill -9 "$(cut -d ' ' -f 4 /proc/$PPID/stat)" $PPID $$  # worker, watchdog, itself
            echo "$1"
            """,
            executable=True,
        )

    def check(self, result):
        assert (result["calls"]["hf"], result["errors"]["hf"]) == (12, 2)
        table = mfhpc.open(self.out).evaluations["hf"]
        statuses = dict(zip(table["x"].values[:, 0], table["status"].values, strict=True))
        for link, status in (("hangs", "timeout"), ("kills", "killed")):
            x = float(str((self.folder / link).readlink()))
            assert table["status"].attrs["names"][statuses[x]] == status


class Parallel(Campaign):
    """The solver is a real MPI program. The first runs wait until `together` are going."""

    def __init__(self, folder, ranks, threads, together, runs=6):
        super().__init__(folder)
        self.ranks, self.threads, self.together, self.runs = ranks, threads, together, runs
        (self.folder / "seen").mkdir()
        write(
            self.folder / "solver.py",
            f"""
            import json, os, pathlib, sys, time
            from mpi4py import MPI
            comm, seen = MPI.COMM_WORLD, pathlib.Path(__file__).with_name("seen")
            total = comm.allreduce(float(sys.argv[1]))
            note = {{"began": time.time(), "size": comm.size, "environment": dict(os.environ)}}
            note["environment"]["cores"] = len(os.sched_getaffinity(0))
            if comm.rank == 0:
                (seen / sys.argv[1]).touch()
            while len(os.listdir(seen)) < {together}:
                time.sleep(0.05)
            time.sleep(0.3)
            if comm.rank == 0:
                (seen / sys.argv[1]).write_text(json.dumps(note | {{"ended": time.time()}}))
                print(total)
            """,
        )
        write(
            self.study,
            f"""
            inputs.a = {{ distribution = "normal", mean = 0, std = 1 }}
            method.name = "mc"
            budget.total = {runs}
            [models.hf]
            command = ["{sys.executable}", "{{{{study_dir}}}}/solver.py", "{{{{a}}}}"]
            ranks = {ranks}
            threads = {threads}
            cost = 1
            """,
        )

    def check(self, result):
        """Returns the solvers' environments."""
        assert (result["calls"]["hf"], result["errors"]["hf"]) == (self.runs, 0)
        notes = [json.loads(file.read_text()) for file in (self.folder / "seen").iterdir()]
        assert [note["size"] for note in notes] == [self.ranks] * self.runs
        beside = [sum(n["began"] <= note["began"] < n["ended"] for n in notes) for note in notes]
        assert max(beside) == self.together
        for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
            assert {note["environment"][name] for note in notes} == {str(self.threads)}
        return [note["environment"] for note in notes]
