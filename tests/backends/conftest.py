import contextlib
import importlib.util
import os
import random
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

import mfhpc
from mfhpc.shipped import shipped
from tests.backends.clusters import OPEN_MPI, STEPS, queue, slurm_says
from tests.support import Campaign, answer, processes_under, wait_until

LOOPBACK = {
    "UCX_TLS": "self,sm,tcp",
    "UCX_NET_DEVICES": "lo",
    "FI_TCP_IFACE": "lo",
    "HYDRA_IFACE": "lo",
}


@pytest.fixture(scope="session")
def expected(tmp_path_factory):
    return answer(mfhpc.run(Campaign(tmp_path_factory.mktemp("serial"), seconds=0).study))


@pytest.fixture(autouse=True)
def nothing_outlives_a_test(tmp_path):
    yield
    for process in processes_under(tmp_path):
        with contextlib.suppress(Exception):
            process.kill()


@pytest.fixture
def mpiexec(monkeypatch):
    """The words before `-n`."""
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    if not importlib.util.find_spec("mpi4py") or not shutil.which("mpiexec"):
        pytest.skip("MPI is not installed: pip install mpi4py mpich")
    for name, value in LOOPBACK.items():
        monkeypatch.setenv(name, value)
    # mpiexec listens on every interface, so where we may, it gets a network with only loopback.
    up = 'ip link set lo up && ip addr add 127.0.0.2/8 dev lo && exec "$@"'
    confined = ["unshare", "--net", "sh", "-c", up, "sh"]
    may = shutil.which("unshare") and not subprocess.call([*confined, "true"])
    return [*confined, "mpiexec"] if may else ["mpiexec"]


@pytest.fixture
def open_mpi(mpiexec, monkeypatch):
    """Turns mpi4py to Debian's Open MPI. Returns the words before `-n`."""
    if not shutil.which("mpiexec.openmpi"):
        pytest.skip("Open MPI is not installed: apt-get install openmpi-bin libpmix-dev")
    for name, value in OPEN_MPI.items():
        monkeypatch.setenv(name, value)
    return [*mpiexec[:-1], "mpiexec.openmpi"]


@pytest.fixture(scope="session")
def local_slurm():
    path = f"{os.environ['PATH']}:/usr/sbin"
    if not all(shutil.which(tool, path=path) for tool in ("slurmctld", "slurmd", "munged", "ss")):
        pytest.skip("Slurm is not installed: apt-get install slurmctld slurmd slurm-client munge")
    tool, folder = shipped("slurm") / "local-slurm", tempfile.mkdtemp(prefix="slurm-", dir="/tmp")
    for port in random.sample(range(20000, 30000, 10), 5):  # below the ports that clients get
        environment = {**os.environ, "LOCAL_SLURM_PORT": str(port), "LOCAL_SLURM_STEPS": str(STEPS)}
        done = subprocess.run([tool, "start", folder], env=environment, capture_output=True)
        if b"is taken" not in done.stderr:
            break
    if b"must resolve" in done.stderr:
        pytest.skip(done.stderr.decode())
    assert done.returncode == 0, done.stderr
    yield f"{folder}/slurm.conf"
    subprocess.run([tool, "stop", folder], check=True)
    shutil.rmtree(folder)


@pytest.fixture
def slurm(local_slurm, monkeypatch):
    for name in [name for name in os.environ if name.startswith(("SLURM_", "SBATCH_"))]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("SLURM_CONF", local_slurm)
    yield
    slurm_says("scancel", "--me")
    wait_until(lambda: not queue())
