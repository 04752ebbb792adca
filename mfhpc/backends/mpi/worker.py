"""The functions that rank 0 calls on the worker ranks of an MPI job."""

import contextlib
import os
import time
from collections.abc import Callable
from functools import partial

import psutil

from mfhpc.backends import registry
from mfhpc.backends.base import available_cores
from mfhpc.backends.messages import Lost, Outcome, Task
from mfhpc.simulators.process.claims import NodeResources, this_node
from mfhpc.simulators.python.child import Child, ChildDied

_OPEN_MPI_LAUNCHERS = ("mpiexec", "mpirun", "orte", "prte")
_child: Child | None = None


def install(
    evaluator_id: str, packed: bytes, isolate: bool, widest: int
) -> tuple[str, set[int], NodeResources]:
    """Replace this rank's evaluator. Return its host, its cores, and its share of the node."""
    from mpi4py.futures import get_comm_workers

    global _child
    everyone = get_comm_workers().Ibarrier()  # so that no rank takes two of these calls
    while not everyone.Test():
        time.sleep(0.005)
    if _child is not None:
        _child.close()
    registry.clear()
    if widest > 1:
        _unbind()
    _child = Child(partial(_load, evaluator_id, packed), threads=1) if isolate else None
    registry.install(evaluator_id, packed)
    if not isolate:
        registry.warm_up(evaluator_id)
    affinity = getattr(os, "sched_getaffinity", None)
    return (
        os.uname().nodename,
        set(affinity(0) if affinity else range(available_cores())),
        this_node(),
    )


def _unbind() -> None:
    """Let this rank use all the cores of its launcher.

    Open MPI's mpiexec binds a rank to one core, and all that a run starts would share that.
    """
    if "OMPI_COMM_WORLD_RANK" not in os.environ or not hasattr(os, "sched_setaffinity"):
        return
    ours = os.sched_getaffinity(0)
    for parent in psutil.Process().parents():
        with contextlib.suppress(OSError, psutil.Error):
            if parent.name().startswith(_OPEN_MPI_LAUNCHERS):
                os.sched_setaffinity(0, ours | os.sched_getaffinity(parent.pid))
                return


def _load(evaluator_id: str, packed: bytes) -> Callable[[Task], Outcome]:
    registry.install(evaluator_id, packed)
    return partial(registry.execute, evaluator_id)


def execute(evaluator_id: str, task: Task) -> Outcome | Lost:
    """Run a task on this rank, or in its child process if the models are isolated."""
    if _child is None:
        return registry.execute(evaluator_id, task)
    try:
        return _child.call(task)
    except ChildDied:
        return Lost(task.id)
