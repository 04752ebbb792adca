"""The evaluators that a worker's process holds, so that tasks need not carry their models."""

import contextlib

import cloudpickle
from threadpoolctl import threadpool_limits

from mfhpc.backends.evaluator import Evaluator, fail
from mfhpc.backends.messages import Outcome, Task, Unfit
from mfhpc.simulators.python.simulator import Python

_packed: dict[str, bytes] = {}
_evaluators: dict[str, Evaluator] = {}


def install(evaluator_id: str, packed: bytes) -> None:
    """Keep a pickled evaluator, which is unpickled when it is first needed."""
    _packed[evaluator_id] = packed


def uninstall(evaluator_id: str) -> None:
    _packed.pop(evaluator_id, None)
    if evaluator := _evaluators.pop(evaluator_id, None):
        evaluator.release()


def clear() -> None:
    for evaluator_id in list(_packed):
        uninstall(evaluator_id)


def load(evaluator_id: str) -> None:
    """Unpickle an installed evaluator, once. Raise `Unfit` if its models cannot be loaded."""
    if evaluator_id not in _evaluators:
        _evaluators[evaluator_id] = _unpack(_packed[evaluator_id])


def warm_up(evaluator_id: str) -> None:
    with contextlib.suppress(Unfit):  # the first task reports the error
        load(evaluator_id)
        _evaluators[evaluator_id].warm_up()


def execute(evaluator_id: str, task: Task) -> Outcome:
    """Run a task with an installed evaluator. If that cannot be loaded, every sample fails."""
    try:
        load(evaluator_id)
    except Unfit as error:
        return fail(task, error)
    return _evaluators[evaluator_id].execute(task)


def _unpack(packed: bytes) -> Evaluator:
    try:
        evaluator: Evaluator = cloudpickle.loads(packed)
        for simulator in evaluator.simulators.values():
            if isinstance(simulator, Python):
                simulator.load()
    except Exception as error:
        raise Unfit(
            f"A worker cannot load the models ({type(error).__name__}: {error}). "
            "Give the workers the same Python environment and files as this process."
        ) from error
    evaluator.is_copy = True
    threadpool_limits(1)  # threaded BLAS would crowd the node, and round differently
    return evaluator
