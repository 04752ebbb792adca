"""What the worker ranks of an MPI job are asked to do."""

import os
import time
from collections.abc import Callable
from functools import partial

from mfhpc.backends import resident
from mfhpc.backends.base import Lost, available_cores
from mfhpc.backends.job import Outcome, Task
from mfhpc.simulators.sandbox import Child, ChildDied

_child: Child | None = None


def enrol(job_id: str, packed: bytes, isolate: bool) -> tuple[str, set[int]]:
    """Take a job in place of the last. Returns this rank's host and the cores that it may use."""
    from mpi4py.futures import get_comm_workers

    global _child
    everyone = get_comm_workers().Ibarrier()  # so that no rank takes two of these calls
    while not everyone.Test():
        time.sleep(0.005)
    if _child is not None:
        _child.close()
    resident.clear()
    _child = Child(partial(_load, job_id, packed), threads=1) if isolate else None
    resident.install(job_id, packed)
    affinity = getattr(os, "sched_getaffinity", None)
    return os.uname().nodename, set(affinity(0) if affinity else range(available_cores()))


def _load(job_id: str, packed: bytes) -> Callable[[Task], Outcome]:
    resident.install(job_id, packed)
    return partial(resident.execute, job_id)


def execute(job_id: str, task: Task) -> Outcome | Lost:
    if _child is None:
        return resident.execute(job_id, task)
    try:
        return _child.call(task)
    except ChildDied:
        return Lost(task.id)
