"""What the worker ranks of an MPI job are asked to do."""

import os
import time
from collections.abc import Callable
from functools import partial

from mfhpc.backends import registry
from mfhpc.backends.base import available_cores
from mfhpc.backends.messages import Lost, Outcome, Task
from mfhpc.simulators.python.sandbox import Child, ChildDied

_child: Child | None = None


def install(evaluator_id: str, packed: bytes, isolate: bool) -> tuple[str, set[int]]:
    """Replace this rank's evaluator. Returns its host and the cores that it may use."""
    from mpi4py.futures import get_comm_workers

    global _child
    everyone = get_comm_workers().Ibarrier()  # so that no rank takes two of these calls
    while not everyone.Test():
        time.sleep(0.005)
    if _child is not None:
        _child.close()
    registry.clear()
    _child = Child(partial(_load, evaluator_id, packed), threads=1) if isolate else None
    registry.install(evaluator_id, packed)
    affinity = getattr(os, "sched_getaffinity", None)
    return os.uname().nodename, set(affinity(0) if affinity else range(available_cores()))


def _load(evaluator_id: str, packed: bytes) -> Callable[[Task], Outcome]:
    registry.install(evaluator_id, packed)
    return partial(registry.execute, evaluator_id)


def execute(evaluator_id: str, task: Task) -> Outcome | Lost:
    if _child is None:
        return registry.execute(evaluator_id, task)
    try:
        return _child.call(task)
    except ChildDied:
        return Lost(task.id)
