"""Decides where a worker runs a Python model: in its own process, or in a child."""

import logging
import os

import psutil

from mfhpc.arrays import Floats
from mfhpc.simulators.python.functions import FileFunction
from mfhpc.simulators.python.sandbox import Sandbox
from mfhpc.simulators.python.simulator import Python

log = logging.getLogger("mfhpc")

# A model leaks once its runs have kept both so much, and this share of what it began with.
LEAK_MEGABYTES = 200
_LEAK_SHARE = 0.5
_PAGE_MEGABYTES = os.sysconf("SC_PAGE_SIZE") / 2**20


def is_movable(model: Python) -> bool:
    """Return whether the model can move to a child process unnoticed.

    Only functions from files can, since a caller's own function may record its calls.
    """
    return all(isinstance(function, FileFunction) for function in model.functions.values())


class Host:
    """Runs one Python model for a worker, and moves it to a new process if it leaks memory.

    Call `begin` and `end` around each task.
    """

    def __init__(self, name: str, model: Python, apart: bool, movable: bool, rank: bool) -> None:
        """Choose where the model starts.

        `apart` asks for a child process, and `movable` allows a later move to one. `rank` says that
        this process is a rank of an MPI job.
        """
        self._name, self._model, self._movable = name, model, movable
        setting = model.setting
        apart = apart or bool(setting.timeout or setting.memory) or setting.gpus is not None
        # Here it would take our job for its own, and wait for ranks that never answer.
        self._may_use_mpi = rank and not apart
        self._sandbox = Sandbox(model) if apart or rank else None
        self._baseline: float | None = None  # megabytes after its first task
        self._before = self._kept = 0.0
        self._warned = False

    def begin(self) -> None:
        (self._sandbox or self._model).load()
        self._before = self._resident()

    def call(self, x: Floats, gradient: bool) -> Floats:
        return (self._sandbox or self._model).call(x, gradient)

    def end(self, succeeded: bool) -> None:
        """Finish a task: leave a child that proved needless for MPI, or deal with a leak."""
        if self._sandbox and self._may_use_mpi and succeeded:
            self._may_use_mpi = False
            if not self._sandbox.uses_mpi():
                self._sandbox.close(hunt=False)
                self._sandbox = None
                return
        if self._leaks():
            self._renew()
        if self._sandbox:
            self._sandbox.rest()

    def _resident(self) -> float:
        pid = self._sandbox.pid if self._sandbox else os.getpid()
        return _resident_megabytes(pid) if pid else 0.0

    def _leaks(self) -> bool:
        """Add up the memory that the model's tasks have kept, and return whether it is too much."""
        now = self._resident()
        if self._baseline is None or not now:
            self._baseline, self._kept = now or None, 0.0
            return False
        self._kept += now - self._before  # what grows between its tasks is not the model's
        allowed = max(LEAK_MEGABYTES, _LEAK_SHARE * self._baseline)
        if (memory := self._model.setting.memory) and memory > self._baseline:
            allowed = memory - self._baseline
        return min(self._kept, now - self._baseline) > allowed

    def _renew(self) -> None:
        """Warn once of the leak, and give the model a new child process if it may move."""
        movable = self._movable or self._sandbox is not None
        if not self._warned:
            self._warned = True
            fate = "From now on it runs in a process that is renewed as it grows."
            advice = "Give it `memory`, and it runs in a process that is renewed at that size."
            words = f"Model {self._name} leaks: its runs have kept {self._kept:.0f} MB."
            log.warning("%s %s", words, fate if movable else advice)
        if movable:
            self.close()
            self._sandbox, self._baseline = self._sandbox or Sandbox(self._model), None

    def close(self) -> None:
        if self._sandbox:
            self._sandbox.close()


def _resident_megabytes(pid: int) -> float:
    """Return the resident memory of a process, or 0 if it has died."""
    try:
        if not psutil.LINUX:
            return psutil.Process(pid).memory_info().rss / 2**20
        with open(f"/proc/{pid}/statm", "rb", buffering=0) as file:  # far quicker than psutil
            return int(file.read(128).split()[1]) * _PAGE_MEGABYTES
    except (OSError, psutil.Error):
        return 0.0
