"""Runs tasks on a study's simulators. Each worker is sent one evaluator."""

import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import nullcontext

import numpy as np
from threadpoolctl import threadpool_limits

from mfhpc.arrays import Floats, Ints
from mfhpc.backends.messages import CONTROL, Outcome, Task, nodes_of, run_name
from mfhpc.simulators import Run, SimulationError, Simulator, Solver, Status
from mfhpc.simulators.process.clock import RunningClock
from mfhpc.simulators.process.execution import LaunchError, release_watchdogs
from mfhpc.simulators.process.folders import RunFolders
from mfhpc.simulators.process.launcher import is_rank
from mfhpc.simulators.python.host import Host, is_movable
from mfhpc.simulators.python.simulator import Python

# A batch's results come back this soon, even if its size came from a wrong estimate of its time.
_MOST_BATCH_SECONDS = 0.25
_REFUSAL_SECONDS = 0.05  # so that a worker that is set aside does not spin


class Evaluator:
    """A study's simulators, ready to run tasks."""

    def __init__(self, simulators: dict[str, Simulator], folders: RunFolders) -> None:
        self.id = os.urandom(8).hex()
        self.simulators, self.folders = simulators, folders
        self.isolate = False  # whether a model must be kept from killing a process that matters
        self.on_ranks = False  # whether it runs in the processes of an MPI job
        self.apart: set[str] = set()  # Python models that must run in a child process
        self.is_copy = False  # whether it has been sent to a worker
        self._hosts: dict[tuple[int, str], Host] = {}  # by thread and model
        self._clock: RunningClock | None = None
        if any(simulator.gpus for simulator in simulators.values()):
            for simulator in simulators.values():
                simulator.gpus = simulator.gpus or 0

    def execute(self, task: Task) -> Outcome:
        """Run a task's samples in order, and return the results of those that were run.

        A long task ends early, and one that is not meant for this worker is handed back.
        """
        simulator = self.simulators[task.model]
        if not task.suits(_worker_name()) and not _is_placed(simulator):
            return _hand_back(task)
        if not isinstance(simulator, Python):
            try:
                return self._execute(task, None)
            except LaunchError as error:
                error.task = task.id
                raise
        host = self._host(task.model, simulator)
        host.begin()
        outcome = self._execute(task, host)
        host.end(succeeded=not outcome.errors)
        return outcome

    def warm_up(self) -> None:
        """Start the children in which ranks try their models, so that no task waits for that."""
        for name, model in self.simulators.items():
            if isinstance(model, Python) and not (model.gpus or model.setting.memory):
                self._host(name, model).begin()

    def _host(self, name: str, model: Python) -> Host:
        """Return this thread's host of a Python model, which is made on first use."""
        key = threading.get_ident(), name
        if key not in self._hosts:
            movable = self.is_copy or is_movable(model)
            rank = self.on_ranks or (self.is_copy and is_rank())  # as under dask-mpi
            self._hosts[key] = Host(name, model, name in self.apart, movable, rank)
        return self._hosts[key]

    def _execute(self, task: Task, host: Host | None) -> Outcome:
        if self._clock is None:
            self._clock = RunningClock()
            self._clock.keep_ticking()
        simulator, clock = self.simulators[task.model], self._clock
        width = len(simulator.setting.outputs) + task.gradient * task.x.shape[1]
        n = len(task.samples)
        outcome = Outcome(task.id, np.full((n, width), np.nan), np.empty(n), np.empty(n))
        outcome.worker = _worker_name()
        call = self._caller(simulator, host, task, outcome)
        threads = simulator.setting.threads
        deadline, placed = time.time() + _MOST_BATCH_SECONDS, _is_placed(simulator)
        with threadpool_limits(threads) if threads > 1 else nullcontext():
            for rows in _calls(task.samples, simulator.batch):
                _fill(outcome, rows, call, clock)
                if placed or time.time() > deadline:
                    break
        done = slice(rows.stop)
        outcome.values, outcome.started = outcome.values[done], outcome.started[done]
        outcome.seconds = outcome.seconds[done]
        return outcome

    def _caller(
        self, simulator: Simulator, host: Host | None, task: Task, outcome: Outcome
    ) -> Callable[[slice], Floats | None]:
        """Return a function that runs some rows of the task, as `_fill` expects."""
        if host is not None:
            return lambda rows: host.call(task.x[rows], task.gradient)

        def call(rows: slice) -> Floats | None:
            row = rows.start
            run = Run(task.x[row], run_name(task.model, task.step, task.samples[row]))
            if not isinstance(simulator, Solver):
                return np.array(simulator.simulate(run), float)
            run.avoid = sorted({node for worker in task.avoid for node in nodes_of(worker)})
            receipt = self.folders.run(simulator, run, control=task.step.startswith(CONTROL))
            if run.nodes:
                outcome.worker = f"{'+'.join(run.nodes)}:srun"
            outcome.started[row], outcome.seconds[row] = receipt.started, receipt.seconds
            if receipt.error:
                reason, detail, status = receipt.error
                outcome.errors[row] = SimulationError(reason, detail, Status(status))
            else:
                outcome.values[row] = receipt.values
            return None

        return call

    def release(self) -> None:
        """End the helper processes that running tasks has started."""
        release_watchdogs()
        while self._hosts:
            self._hosts.popitem()[1].close()
        self._clock = None


def fail(task: Task, error: SimulationError) -> Outcome:
    """Return an outcome with `error` for every sample, on a worker that has no evaluator."""
    if not task.suits(worker := _worker_name()):
        return _hand_back(task)
    n = len(task.samples)
    values, started = np.full((n, task.width), np.nan), np.full(n, time.time())
    return Outcome(task.id, values, started, np.zeros(n), dict.fromkeys(range(n), error), worker)


def _hand_back(task: Task) -> Outcome:
    """Return an empty outcome, so that the coordinator sends the task again."""
    worker = _worker_name()
    time.sleep(_REFUSAL_SECONDS * (worker in task.avoid))
    return Outcome(task.id, np.empty((0, 0)), np.empty(0), np.empty(0), worker=worker)


def _worker_name() -> str:
    return f"{os.environ.get('SLURMD_NODENAME') or os.uname().nodename}:{os.getpid()}"


def _is_placed(simulator: Simulator) -> bool:
    """Return whether srun, and not the worker, chooses the nodes on which the simulator runs."""
    return isinstance(simulator, Solver) and simulator.is_step


def _calls(samples: Ints, batch: int) -> Iterator[slice]:
    """Return the rows of each call of the model.

    A vectorised call holds the same samples, whichever task they are in.
    """
    if not batch:
        return (slice(row, row + 1) for row in range(len(samples)))
    if samples[0] // batch == samples[-1] // batch:
        return iter([slice(0, len(samples))])
    cuts = (np.flatnonzero(np.diff(samples // batch)) + 1).tolist()
    return map(slice, [0, *cuts], [*cuts, len(samples)])


def _fill(
    outcome: Outcome, rows: slice, call: Callable[[slice], Floats | None], clock: RunningClock
) -> None:
    """Make one call, and put its results into `outcome`.

    A call that returns None has filled in its row itself.
    """
    started, start = time.time(), clock.now()
    count, error = rows.stop - rows.start, None
    try:
        values = call(rows)
        if values is None:
            return
        outcome.values[rows] = values
    except SimulationError as raised:
        error = raised  # Within this block, a later error would carry this one's traceback too.
    if error:
        if count > 1 and error.status not in (Status.KILLED, Status.NO_VALUE):
            for row in range(rows.start, rows.stop):  # one bad point must not fail the others
                _fill(outcome, slice(row, row + 1), call, clock)
            return
        outcome.errors |= dict.fromkeys(range(rows.start, rows.stop), error)
    at = rows if count > 1 else rows.start  # an index is far quicker than a slice
    outcome.started[at], outcome.seconds[at] = started, (clock.now() - start) / count
