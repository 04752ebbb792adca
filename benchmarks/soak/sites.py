"""Where the campaign runs, and what each fault means there."""

import contextlib
import json
import os
import random
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path

import psutil

from benchmarks.soak.case import Case
from benchmarks.soak.network import HEAD, INTERFACE, Network
from mfhpc.shipped import shipped

_LOOPBACK = {
    "UCX_TLS": "self,sm,tcp",
    "UCX_NET_DEVICES": "lo",
    "FI_TCP_IFACE": "lo",
    "HYDRA_IFACE": "lo",
}
_ONLY_LOOPBACK = 'ip link set lo up && ip addr add 127.0.0.2/8 dev lo && exec "$@"'
_PORTS = range(20000, 30000, 100)  # below those that clients get
_SPARE_NODES = 2  # for the jobs that replace others

Fault = AbstractContextManager[None]  # one that passes


class Local:
    backend = "local"
    fragile = False  # whether a worker's death ends the coordinator

    def __init__(self, case: Case, workers: int, seconds: float) -> None:
        self.case, self.workers = case, workers
        self.environment = case.begin(seconds)
        self.prefix: list[str] = []  # of the campaign's command
        self.options: list[str] = []

    def open(self, stack: ExitStack) -> None:
        """Bring up what the campaign runs on."""

    def start(self) -> None:
        command = [*self.prefix, sys.executable, "-m", "mfhpc", "run", str(self.case.study)]
        command += ["--json", "--backend", self.backend, f"--workers={self.workers}", *self.options]
        with (self.case.folder / "run.log").open("ab") as log:
            self.process = subprocess.Popen(
                command, stdout=subprocess.PIPE, stderr=log, env=self.environment
            )

    def stop(self) -> None:
        if self.process.poll() is None:
            self.process.terminate()
            self.process.communicate()

    def coordinator(self) -> psutil.Process | None:
        lock = max((self.case.campaign / "lock").glob("[0-9]*"), key=lambda file: int(file.name))
        return self.case.own(json.loads(lock.read_text())["pid"])

    def worker(self, busy: psutil.Process) -> psutil.Process:
        """The worker that the parent of a watchdog stands for."""
        return busy

    def spoil(self, busy: psutil.Process) -> Fault:
        return flag(self.case.folder / f"bad-{busy.pid}")

    def suspend(self, busy: psutil.Process) -> Fault:
        main = psutil.Process(self.process.pid)
        return stopped([main, *main.children(recursive=True)])

    def cut(self, busy: psutil.Process) -> Fault:
        raise NotImplementedError


class Mpi(Local):
    backend, fragile = "mpi", True

    def open(self, stack: ExitStack) -> None:
        self.environment |= _LOOPBACK
        self.environment["PATH"] = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        # mpiexec listens on every interface, so where we may, it gets a network with only loopback.
        confined = ["unshare", "--net", "sh", "-c", _ONLY_LOOPBACK, "sh"]
        may = not subprocess.call([*confined, "true"])
        self.prefix = [*(confined if may else []), "mpiexec", "-n", str(self.workers + 1)]

    def worker(self, busy: psutil.Process) -> psutil.Process:
        """After a kill, each rank has its runs made by a child."""
        is_child = "mfhpc.simulators.python.child" in busy.cmdline()
        return psutil.Process(busy.ppid()) if is_child else busy


class Slurm(Local):
    """A cluster of its own, with one core to a node. The coordinator is on the login node."""

    backend, interface = "slurm", "lo"

    def open(self, stack: ExitStack) -> None:
        tool, folder = shipped("slurm") / "local-slurm", self.case.folder / "slurm"
        self.environment |= {
            "SLURM_CONF": str(folder / "slurm.conf"),
            "LOCAL_SLURM_NODES": str(self.workers + _SPARE_NODES),
            "LOCAL_SLURM_CPUS": "1",
            "LOCAL_SLURM_PORT": os.environ.get("LOCAL_SLURM_PORT", str(random.choice(_PORTS))),
        }
        self._call(tool, "start", folder)
        stack.callback(self._call, tool, "stop", folder)
        profile = self.case.folder / "site.toml"
        profile.write_text(f'interface = "{self.interface}"\n')
        self.options = ["--profile", str(profile)]

    def _call(self, *command: str | Path) -> None:
        words = [*self.prefix, *command]
        subprocess.run(words, env=self.environment, check=True, stdout=subprocess.DEVNULL)

    def spoil(self, busy: psutil.Process) -> Fault:
        return flag(self.case.folder / f"bad-{busy.environ()['SLURMD_NODENAME']}")

    @contextlib.contextmanager
    def suspend(self, busy: psutil.Process) -> Iterator[None]:
        job = busy.environ()["SLURM_JOB_ID"]
        self._call("scontrol", "suspend", job)
        try:
            yield
        finally:
            with contextlib.suppress(subprocess.CalledProcessError):  # it may have been cancelled
                self._call("scontrol", "resume", job)


class SlurmOnHosts(Slurm):
    interface = INTERFACE

    def open(self, stack: ExitStack) -> None:
        count = self.workers + _SPARE_NODES + 1  # local-slurm adds one with hyperthreads
        nodes = [f"n{number + 1}" for number in range(count)]
        self._network = Network(self.case.folder / "network", nodes, stack)
        self.environment["LOCAL_SLURM_ENTER"] = str(self._network.enter)
        self.prefix = [str(self._network.enter), HEAD]
        super().open(stack)

    def cut(self, busy: psutil.Process) -> Fault:
        return self._network.cut(busy.environ()["SLURMD_NODENAME"])


@contextlib.contextmanager
def flag(file: Path) -> Iterator[None]:
    """A file that the solver looks for."""
    file.touch()
    try:
        yield
    finally:
        file.unlink()


@contextlib.contextmanager
def stopped(processes: Sequence[psutil.Process]) -> Iterator[None]:
    try:
        for process in processes:
            with contextlib.suppress(psutil.Error):
                process.suspend()
        yield
    finally:
        for process in processes:
            with contextlib.suppress(psutil.Error):
                process.resume()
