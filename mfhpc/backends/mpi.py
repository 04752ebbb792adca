"""Runs tasks on the other ranks of this MPI job, through mpi4py.futures."""

import heapq
import threading
from collections import defaultdict
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from typing import Any

from mfhpc.backends import rank, world
from mfhpc.backends.base import Backend, Capacity, Demand, Event, pack
from mfhpc.backends.job import Job, Task
from mfhpc.backends.slurm.cores import check_fit
from mfhpc.simulators.launcher import cores_by_node


class Mpi(Backend):
    fragile = True
    batch_seconds = 0.02

    def __init__(self, workers: int | None = None) -> None:
        self._world = world.join()
        self._size = min(workers or self._world.workers, self._world.workers)
        self._room = Capacity(0)
        # mpi4py's own queue has no priorities, so it gets a task only when a rank is free.
        self._queue: list[tuple[int, int, Task]] = []
        self._free = self._size
        self._lock = threading.RLock()

    def start(self, job: Job, post: Callable[[Event], None]) -> None:
        super().start(job, post)
        check_fit(job.simulators, self.launcher)
        arguments = job.id, pack(job), job.isolate
        self._enrolling: list[Future[Any]] = [
            self._world.executor.submit(rank.enrol, *arguments) for _ in range(self._world.workers)
        ]

    def tend(self, demand: Mapping[str, Demand]) -> None:
        if self._room.workers or not all(future.done() for future in self._enrolling):
            return
        hosts: dict[str, set[int]] = defaultdict(set)
        for host, cores in (future.result() for future in self._enrolling):
            hosts[host] |= cores
        # Starting more ranks than cores is a decision to oversubscribe.
        ours = max(sum(map(len, hosts.values())), self._world.workers)
        self._room = Capacity(self._size, sum(cores_by_node()) or ours, prefetch=True)

    def capacity(self, model: str) -> Capacity:
        return self._room

    def submit(self, task: Task) -> None:
        with self._lock:
            heapq.heappush(self._queue, (-task.urgency, task.id, task))
            self._feed()

    def _feed(self) -> None:
        while self._free and self._queue:
            self._free -= 1
            task = heapq.heappop(self._queue)[2]
            future = self._world.executor.submit(rank.execute, self.job.id, task)
            future.add_done_callback(self._done)

    def _done(self, future: "Future[Event]") -> None:
        """On mpi4py's thread, so that the rank has its next task before the coordinator wakes."""
        with self._lock:
            self._free += 1
            self._feed()
        self.post(future.exception() or future.result())

    def close(self) -> None:
        with self._lock:
            self._queue.clear()
