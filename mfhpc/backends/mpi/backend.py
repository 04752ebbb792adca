"""Runs tasks on the other ranks of this MPI job, through mpi4py.futures."""

import heapq
import threading
from collections import defaultdict
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from typing import Any

from mfhpc.backends.base import Backend, pack
from mfhpc.backends.evaluator import Evaluator
from mfhpc.backends.messages import Capacity, Demand, Event, Task
from mfhpc.backends.mpi import ranks, worker
from mfhpc.backends.slurm.requirements.cores import check_fit
from mfhpc.simulators.process.claims import this_node
from mfhpc.simulators.process.launcher import cores_by_node


class Mpi(Backend):
    """Runs tasks on the worker ranks, the most urgent first."""

    fragile = True
    batch_seconds = 0.02

    def __init__(self, workers: int | None = None) -> None:
        self._ranks = ranks.join()
        self._size = min(workers or self._ranks.workers, self._ranks.workers)
        self._room = Capacity(0)
        # mpi4py's own queue has no priorities, so it gets a task only when a rank is free.
        self._queue: list[tuple[int, int, Task]] = []
        self._free = self._size
        self._lock = threading.RLock()

    def start(self, evaluator: Evaluator, post: Callable[[Event], None]) -> None:
        super().start(evaluator, post)
        check_fit(evaluator.simulators, self.launcher)
        # An isolated evaluator runs in the ranks' child processes instead.
        evaluator.on_ranks = not evaluator.isolate
        widest = max(simulator.cores for simulator in evaluator.simulators.values())
        arguments = evaluator.id, pack(evaluator), evaluator.isolate, widest
        self._installing: list[Future[Any]] = [
            self._ranks.executor.submit(worker.install, *arguments)
            for _ in range(self._ranks.workers)
        ]

    def maintain(self, demand: Mapping[str, Demand]) -> None:
        """Work out the capacity, once every rank has installed the evaluator."""
        if self._room.workers or not all(future.done() for future in self._installing):
            return
        hosts: dict[str, set[int]] = defaultdict(set)
        here = this_node()
        # In a Slurm job, srun can place a solver on this node too.
        nodes = {here.name: here} if cores_by_node() else {}
        for host, cores, node in (future.result() for future in self._installing):
            hosts[host] |= cores
            nodes[node.name] = node
        # Starting more ranks than cores is a decision to oversubscribe.
        ours = max(sum(map(len, hosts.values())), self._ranks.workers)
        gpus = sum(len(node.devices) for node in nodes.values())
        memory = sum(node.memory for node in nodes.values())
        self._room = Capacity(self._size, sum(cores_by_node()) or ours, "", True, gpus, memory)

    def capacity(self, model: str) -> Capacity:
        return self._room

    def submit(self, task: Task) -> None:
        with self._lock:
            heapq.heappush(self._queue, (-task.urgency, task.id, task))
            self._feed()

    def _feed(self) -> None:
        """Hand queued tasks to the free ranks."""
        while self._free and self._queue:
            self._free -= 1
            task = heapq.heappop(self._queue)[2]
            future = self._ranks.executor.submit(worker.execute, self.evaluator.id, task)
            future.add_done_callback(self._done)

    def _done(self, future: "Future[Event]") -> None:
        """Start the next task, and post the event of the one that has ended.

        This runs on mpi4py's thread, so that the rank has its next task before the coordinator
        wakes.
        """
        with self._lock:
            self._free += 1
            self._feed()
        self.post(future.exception() or future.result())

    def close(self) -> None:
        with self._lock:
            self._queue.clear()
