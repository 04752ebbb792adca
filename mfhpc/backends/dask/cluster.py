"""The private scheduler that every Dask cluster started by mfhpc has."""

import contextlib
import importlib.util
import logging
import shutil
import socket
import sys
import time
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import dask.config
import psutil
from distributed import Client, LocalCluster

from mfhpc.backends.dask import credentials
from mfhpc.backends.dask.backend import Dask
from mfhpc.backends.dask.worker import SETTINGS
from mfhpc.backends.messages import Task
from mfhpc.backends.profile import Profile
from mfhpc.errors import CampaignError, StudyError
from mfhpc.simulators import Solver
from mfhpc.simulators.process import claims
from mfhpc.simulators.process.launcher import clean_environment, thread_limits
from mfhpc.simulators.python.child import python_path
from mfhpc.text import find_name, read_tail, suggest

log = logging.getLogger("mfhpc")

_LOOPBACK = "127.0.0.1"
_SILENT_SECONDS = 15.0  # three of Dask's longest waits between heartbeats


class OwnCluster(Dask):
    """A scheduler in this process, behind TLS. Subclasses bring the workers."""

    cluster: Any

    def __init__(self, folder: Path, profile: Profile | None = None) -> None:
        """Choose the address to listen at: with a profile, one that other nodes can reach."""
        super().__init__()
        self._folder, self.logs = folder.resolve(), folder.resolve() / "logs"
        self.profile = profile or Profile(host=_LOOPBACK)
        self._interface = self.profile.interface and _find_interface(self.profile.interface)
        self._host = _find_host(self.profile.host, self._interface)
        self._names: dict[str, str] = {}  # of the workers, by address
        self._node = claims.this_node()  # the workers' nodes are taken to be like this one

    def _connect(self) -> Any:
        self.logs.mkdir(exist_ok=True)
        self._exit.enter_context(dask.config.set(SETTINGS))
        # A folder for each session, so that one which was taken over removes only its own.
        self.secrets = self._folder / "tls" / self.evaluator.id
        shutil.rmtree(self.secrets.parent, ignore_errors=True)
        self._exit.callback(self._forget_secrets)
        security = credentials.create(self.secrets)
        self.cluster = LocalCluster(
            n_workers=0,
            host=self._host,
            protocol="tls://",
            security=security,
            silence_logs=logging.CRITICAL,
            scheduler_kwargs=self._dashboard_options(),
        )
        self._exit.callback(self.cluster.close, timeout=30)
        if self.dashboard is None:  # Dask opens an HTTP port even without a dashboard
            self.cluster.loop.add_callback(self.cluster.scheduler.http_server.stop)
        else:
            log.info("The dashboard is at %s", self.cluster.dashboard_link)
        client = Client(self.cluster, security=security, set_as_default=False)
        self._exit.callback(client.close, timeout=5)
        return client

    async def _list_workers(self) -> None:
        await super()._list_workers()
        self._names = {a: str(worker.name) for a, worker in self.cluster.scheduler.workers.items()}

    async def _unregister(self, plugin: str) -> None:
        """Leave the plugin registered.

        Our workers are ending, and Dask would print a traceback for one that it just missed.
        """

    def _is_silent(self, address: str) -> bool:
        """Return whether a worker has missed several heartbeats."""
        worker = self.cluster.scheduler.workers.get(address)
        return worker is not None and time.time() - worker.last_seen > _SILENT_SECONDS

    def _placement(self, task: Task) -> dict[str, Any]:
        """Keep runs that need GPUs or memory to as many workers of each node as it has room for."""
        simulator = self.evaluator.simulators[task.model]
        gpus, memory = simulator.gpus, simulator.setting.memory
        by_step = isinstance(simulator, Solver) and simulator.is_step
        if by_step or not (gpus or memory):
            return {}
        room = len(self._node.devices) // gpus if gpus else len(self._names)
        room = max(1, min(room, self._node.memory // (memory or 1)))
        by_node = defaultdict(list)
        for address, name in sorted(self._names.items()):
            by_node[name.rpartition("-")[0]].append(address)  # in a job, names are JOB-NODE-PID
        chosen = [address for addresses in by_node.values() for address in addresses[:room]]
        return {"workers": chosen, "allow_other_workers": True} if chosen else {}

    def _forget_secrets(self) -> None:
        shutil.rmtree(self.secrets, ignore_errors=True)
        with contextlib.suppress(OSError):
            self.secrets.parent.rmdir()

    def _dashboard_options(self) -> dict[str, Any]:
        if self.dashboard is not None and importlib.util.find_spec("bokeh") is None:
            raise StudyError("needs Bokeh. Run `pip install bokeh`.", "dashboard")
        address = f"{_LOOPBACK}:{self.dashboard or 0}"
        return {"dashboard": self.dashboard is not None, "dashboard_address": address}

    def command(self, module: str, *options: str) -> list[str]:
        """Return the command that runs a module of this package against our scheduler."""
        scheduler = self.cluster.scheduler_address, str(self.secrets)
        return [sys.executable, "-m", f"mfhpc.backends.dask.{module}", *scheduler, *options]

    def node_command(self, counts: Sequence[int]) -> list[str]:
        """Return the command that starts workers in a Slurm job, `counts[i]` of them on node i."""
        given = {"--interface": self._interface, "--scratch": self.profile.scratch}
        options = [f"{name}={value}" for name, value in given.items() if value]
        return self.command("node", f"--count={','.join(map(str, counts))}", *options)

    def worker_environment(self) -> dict[str, str]:
        return {**clean_environment(), **thread_limits(1), "PYTHONPATH": python_path()}

    def no_workers(self, what: str, file: Path) -> CampaignError:
        """Return the error for workers that never connected, with the end of their log `file`."""
        words = read_tail(file, 1500).strip() if file.is_file() else ""
        return CampaignError(
            f"{what}, but no worker connected to {self.cluster.scheduler_address}.\n"
            f"The nodes must reach that address (`interface` or `host` in the profile), run "
            f"{sys.executable} (`modules`, `setup`), and share {self._folder}.\n"
            + (f"{file} ends with:\n{words}" if words else f"{file} is missing or empty.")
        )


def _find_interface(name: str) -> str:
    names = _addresses()
    if found := find_name(name, names):
        return found
    raise StudyError(f"this node has no '{name}'. {suggest(name, names)}", "interface")


def _addresses() -> dict[str, str]:
    """Return the IPv4 address of each network interface of this node."""
    return {
        name: entry.address
        for name, entries in psutil.net_if_addrs().items()
        for entry in reversed(entries)
        if entry.family == socket.AF_INET
    }


def _find_host(host: str | None, interface: str | None) -> str:
    """Return the address to listen at: that of `host`, of `interface`, or of this node's name."""
    if interface and not host:
        return _addresses()[interface]
    name = host or socket.gethostname()
    try:
        with socket.socket() as probe:
            probe.bind((name, 0))
            return probe.getsockname()[0]
    except OSError as error:
        problem = (
            f"this node cannot listen at '{name}' ({error.strerror}). Set `interface` instead."
        )
        raise StudyError(problem, "host") from None
