"""Under a real mpiexec."""

import json
import subprocess
import sys
import time

import psutil
import pytest

import mfhpc
from mfhpc.backends.base import available_cores
from tests.backends.clusters import Hostile, Parallel, advance_and_hang, assert_nothing_is_left
from tests.support import MFHPC, Campaign, answer, result_of, wait_until, write


def start(campaign, mpiexec, ranks=3, *options):
    return campaign.start("--backend", "mpi", *options, prefix=[*mpiexec, "-n", str(ranks)])


def test_a_killed_rank_and_a_stop_change_nothing(tmp_path, mpiexec, expected):
    campaign = Campaign(tmp_path / "a study", seconds=0.05)
    process = start(campaign, mpiexec)
    advance_and_hang(campaign, 6, solvers=2)[0].parent().parent().kill()
    process.communicate(timeout=60)
    assert process.returncode not in (0, 3)
    campaign.gate.unlink()  # these two runs end while no coordinator is there
    wait_until(lambda: len(list(campaign.out.glob("runs/active/*/.mfhpc-ending.json"))) == 2)

    process = start(campaign, mpiexec)
    advance_and_hang(campaign, 8, solvers=2)
    subprocess.run([*MFHPC, "stop", campaign.out], check=True, capture_output=True)
    assert result_of(process, 3)["status"] == "paused"
    assert_nothing_is_left(campaign)

    campaign.gate.unlink()
    assert answer(mfhpc.run(campaign.study, campaign.out)) == expected
    assert campaign.repeats("end") == 0


def test_a_script_goes_on_in_rank_0_alone(tmp_path, mpiexec, expected):
    campaign = Campaign(tmp_path, seconds=0)
    script = write(
        tmp_path / "script.py",
        """
        import json, os, sys, mfhpc
        from scipy import stats
        first = mfhpc.run(sys.argv[1], backend="mpi")
        model = mfhpc.Model(lambda x, me=os.getpid(): float(os.getpid() == me), cost=1)
        study = mfhpc.Study({"x": stats.norm()}, {"hf": model}, "mc", 50)
        print(json.dumps([first.to_dict(), mfhpc.run(study, backend="mpi").probability]))
        """,
    )
    command = [*mpiexec, "-n", "3", sys.executable, script, campaign.study]
    done = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert (done.returncode, done.stderr) == (0, "")
    first, elsewhere = json.loads(done.stdout)
    assert (answer(first), elsewhere) == (expected, 1.0)


def test_an_urgent_task_overtakes_those_that_wait(tmp_path, mpiexec):
    script = write(
        tmp_path / "script.py",
        """
        import pathlib, queue, sys, time
        from mfhpc.backends import choice
        gate = pathlib.Path(sys.argv[1]) / "open"
        backend = choice.choose("mpi", gate.parent, None, None)

        import numpy as np, mfhpc
        from mfhpc.backends.evaluator import Evaluator
        from mfhpc.backends.messages import Task

        def model(x):
            while not gate.exists():
                time.sleep(0.01)
            return 1.0

        events, simulator = queue.Queue(), mfhpc.Model(model).simulator({"x": None})
        backend.start(Evaluator({"m": simulator}, None), events.put)
        for number in range(4):
            backend.submit(Task(number, "m", "", np.arange(1), np.ones((1, 1)), False, number // 3))
        gate.touch()
        print(*(events.get().task for _ in range(4)))
        """,
    )
    command = [*mpiexec, "-n", "2", sys.executable, script, tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert done.stdout == "0 3 1 2\n", done.stderr


def python_study(folder, body):
    campaign = Campaign(folder)
    write(
        folder / "model.py",
        f"import os, pathlib, time\nhere = pathlib.Path(__file__).parent\n{body}",
    )
    write(
        campaign.study,
        """
        inputs.a = { distribution = "normal", mean = 0, std = 1 }
        models.hf = { python = "model.py:g", cost = 1 }
        method.name = "mc"
        budget.total = 20
        """,
    )
    return campaign


def test_idle_ranks_sleep_and_a_stuck_one_cannot_hold_up_the_exit(tmp_path, mpiexec):
    body = (
        "def g(x):\n"
        "    if 'PMI_RANK' in os.environ:\n"  # its first run is in a child of the rank
        "        (here / 'pid').write_text(str(os.getpid()))\n"
        "        time.sleep(1000)\n"
        "    return 1.0\n"
    )
    campaign = python_study(tmp_path, body)
    process = start(campaign, mpiexec, 3, "--workers", "1")
    pid = int(wait_until(lambda: (tmp_path / "pid").exists() and (tmp_path / "pid").read_text()))
    ranks = psutil.Process(pid).parent().children()
    assert len(ranks) == 3
    before = [sum(rank.cpu_times()[:2]) for rank in ranks]
    time.sleep(2)
    assert max(sum(r.cpu_times()[:2]) - b for r, b in zip(ranks, before, strict=True)) < 0.3
    for rank in ranks:  # as Slurm does
        rank.terminate()
    out, err = process.communicate(timeout=100)
    assert json.loads(out.splitlines()[0])["status"] == "paused"
    assert process.returncode == 3
    assert "still in a model" in err
    assert_nothing_is_left(campaign)


def test_an_error_on_a_rank_ends_the_job_with_one_message(tmp_path, mpiexec):
    body = "assert os.environ['PMI_RANK'] == '0', 'no licence here'\ng = sum\n"
    process = start(python_study(tmp_path, body), mpiexec)
    _, err = process.communicate(timeout=100)
    assert process.returncode == 1
    assert err.count("A worker cannot load the models") == err.count("no licence here") == 1


def test_one_rank_that_cannot_load_the_models_is_set_aside(tmp_path, mpiexec):
    body = "assert os.environ.get('PMI_RANK') != '1', 'no library'\n"
    campaign = python_study(tmp_path, body + "def g(x):\n    time.sleep(0.1)\n    return 1.0\n")
    result = result_of(start(campaign, mpiexec), 0)
    assert (result["calls"], result["errors"]) == ({"hf": 20}, {"hf": 0})
    assert ["no library" in reason for reason in result["set_aside"].values()] == [True]


def test_a_solver_that_kills_its_rank_costs_one_restart(tmp_path, mpiexec):
    campaign = Hostile(tmp_path)
    process = start(campaign, mpiexec)
    process.communicate(timeout=100)
    assert process.returncode not in (0, 3)
    campaign.check(result_of(start(campaign, mpiexec), 0))
    assert_nothing_is_left(campaign)


@pytest.mark.parametrize("ranks", [1, 2])
def test_solvers_get_a_world_of_their_own(tmp_path, mpiexec, ranks):
    together = min(2, max(2, available_cores()) // ranks)
    campaign = Parallel(tmp_path, ranks, threads=1, together=together, runs=4)
    campaign.check(result_of(start(campaign, mpiexec), 0))


def test_one_rank_is_refused(tmp_path, mpiexec):
    process = start(Campaign(tmp_path), mpiexec, 1)
    assert "at least two ranks" in process.communicate()[1]
    assert process.returncode == 2


def test_mpi4py_is_optional(tmp_path):
    code = "import sys; sys.modules['mpi4py'] = None; import mfhpc.__main__"
    command = [sys.executable, "-c", code, "run", Campaign(tmp_path).study, "--backend", "mpi"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 2
    assert "pip install mpi4py" in done.stderr


def test_a_model_that_uses_mpi_gets_a_world_and_cores_of_its_own(tmp_path, open_mpi):
    body = """
import ctypes
from mpi4py import MPI
library = ctypes.CDLL("libmpi.so.40")  # as compiled code calls it, past mpi4py
world = ctypes.byref(ctypes.c_char.in_dll(library, "ompi_mpi_comm_world"))
library.MPI_Barrier(world)
def g(x):
    library.MPI_Barrier(world)
    return MPI.COMM_WORLD.allreduce(len(os.sched_getaffinity(0)))
"""
    campaign = python_study(tmp_path, body)
    campaign.study.write_text(campaign.study.read_text().replace("cost", "threads = 2, cost"))
    assert result_of(start(campaign, open_mpi, 2), 0)["errors"] == {"hf": 0}
    assert set(mfhpc.open(campaign.out).evaluations["hf"]["response"].values) == {available_cores()}


def test_open_mpi_does_not_bind_a_solvers_threads_to_one_core(tmp_path, open_mpi):
    campaign = Parallel(tmp_path, ranks=2, threads=2, together=1, runs=2)
    result = mfhpc.run(campaign.study, profile={"launcher": [*open_mpi, "-n", "{{ranks}}"]})
    assert {seen["cores"] for seen in campaign.check(result.to_dict())} == {available_cores()}


def test_all_ranks_join_in_a_late_import_only_if_it_uses_mpi(tmp_path, open_mpi):
    barrier = """
import ctypes
library = ctypes.CDLL("libmpi.so.40")  # as compiled code calls it, past mpi4py
library.MPI_Barrier(ctypes.byref(ctypes.c_char.in_dll(library, "ompi_mpi_comm_world")))
"""
    campaign = python_study(tmp_path, "import compiled\ng = sum\n")
    write(tmp_path / "compiled.py", f"import mpi4py.MPI\n{barrier}")
    write(tmp_path / "other.py", barrier)
    write(tmp_path / "plain.py", "from mpi4py import MPI\nMPI.COMM_WORLD.barrier()")
    write(tmp_path / "plots.py", "import sys\nprint('drawn', file=sys.stderr)")
    script = write(
        tmp_path / "script.py",
        """
        import pathlib, sys, mfhpc
        from mfhpc.backends import choice
        choice.choose("mpi", pathlib.Path(), None, None)  # the ranks part, as in a first run
        import other, plain, plots
        print(mfhpc.run(sys.argv[1], backend="mpi").calls)
        """,
    )
    command = [*open_mpi, "-n", "2", sys.executable, script, campaign.study]
    done = subprocess.run(command, capture_output=True, text=True, timeout=100)
    assert (done.stdout, done.stderr.count("drawn")) == ("{'hf': 20}\n", 1), done.stderr
