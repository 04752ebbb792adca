"""A Dask cluster on this machine's loopback address."""

import asyncio
import contextlib
import math
import os
import signal
import subprocess
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import psutil

from mfhpc.backends import registry
from mfhpc.backends.base import available_cores
from mfhpc.backends.dask.cluster import OwnCluster
from mfhpc.backends.evaluator import Evaluator
from mfhpc.backends.messages import Capacity, Demand, Event
from mfhpc.errors import CampaignError, StudyError
from mfhpc.text import read_tail

_MOST_WORKERS = 256
_STRAGGLER_SECONDS = 10.0
_FROZEN_LOOKS = 30  # a few seconds


class Local(OwnCluster):
    """Runs Dask workers on this machine, as plain child processes.

    Dask's nannies would import the user's script again, which breaks scripts without a `__main__`
    guard, and would double the number of processes.
    """

    def __init__(self, folder: Path, workers: int | None = None) -> None:
        super().__init__(folder)
        self._size = workers or available_cores()
        # Asking for more workers than cores is a decision to oversubscribe.
        self._cores = math.inf if self._size > available_cores() else available_cores()
        self._children: list[subprocess.Popen[bytes]] = []
        self._stopped: dict[int, int] = {}  # looks in a row, by process
        self._failed_starts = 0
        self._warming = self._ready = False
        self._patience = math.inf
        if self._size > (most := max(_MOST_WORKERS, 4 * available_cores())):
            problem = f"can be at most {most} on this machine. For more, use backend mpi or slurm."
            raise StudyError(problem, "workers")

    def start(self, evaluator: Evaluator, post: Callable[[Event], None]) -> None:
        super().start(evaluator, post)
        self._exit.callback(self._end_workers)
        for _ in range(self._size):
            self._children.append(self._spawn())

    def _spawn(self) -> "subprocess.Popen[bytes]":
        with (self.logs / "workers.log").open("ab") as log:
            return subprocess.Popen(
                self.command("worker", "--child", "--host", "127.0.0.1"),
                env=self.worker_environment(),
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                start_new_session=True,  # Ctrl-C is for the coordinator alone
            )

    def capacity(self, model: str) -> Capacity:
        workers, gpus = len(self._threads) if self._ready else 0, len(self._node.devices)
        return Capacity(workers, self._cores, prefetch=True, gpus=gpus, memory=self._node.memory)

    def maintain(self, demand: Mapping[str, Demand]) -> None:
        super().maintain(demand)
        for place, child in enumerate(self._children):
            if child.poll() is not None or self._is_frozen(child):
                _end(child)
                self._failed_starts += child.returncode > 0 and not self._threads
                self._children[place] = self._spawn()
        if self._threads:
            self._failed_starts = 0
            # Workers that are still importing would slow down, and so mistime, the first runs.
            self._patience = min(self._patience, time.monotonic() + _STRAGGLER_SECONDS)
            gathered = len(self._threads) == self._size or time.monotonic() > self._patience
            if gathered and not self._warming:
                self._warming = True
                self.client.loop.add_callback(self._warm_up)
        elif self._failed_starts > 3 * self._size:
            words = read_tail(self.logs / "workers.log", 2000)
            raise CampaignError(f"The Dask workers do not start. Their log ends with:\n{words}")

    def _is_frozen(self, child: "subprocess.Popen[bytes]") -> bool:
        """Return whether a worker's process has been in the stopped state for many checks.

        Checks are counted, not seconds, since a suspended job stops this process too.
        """
        stopped = False
        with contextlib.suppress(psutil.Error):
            stopped = psutil.Process(child.pid).status() == psutil.STATUS_STOPPED
        self._stopped[child.pid] = self._stopped.get(child.pid, 0) + 1 if stopped else 0
        return self._stopped[child.pid] > _FROZEN_LOOKS

    async def _warm_up(self) -> None:
        """Load the models and open every connection, which would stall the first second."""

        async def load(worker: str) -> None:
            options: dict[str, Any] = {"workers": [worker], "allow_other_workers": True}
            await self.client.submit(
                registry.load, self.evaluator.id, pure=False, **options
            ).result()

        # Whatever goes wrong here will happen again in a task, and be reported then.
        await asyncio.gather(*map(load, self._threads), return_exceptions=True)
        self._ready = True

    def _without_workers(self) -> None:
        """Give no warning: the workers are still importing, or `maintain` will find them dead."""

    def _end_workers(self) -> None:
        for child in self._children:
            _end(child)


def _end(child: "subprocess.Popen[bytes]") -> None:
    with contextlib.suppress(OSError):
        os.killpg(child.pid, signal.SIGKILL)
    child.communicate()
