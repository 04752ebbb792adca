"""Runs a Python model in a child process, with the GPUs and the memory that it has asked for."""

import os
import re
import sys
import threading
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from mfhpc.arrays import Floats
from mfhpc.errors import CampaignError
from mfhpc.simulators.base import SimulationError, Status
from mfhpc.simulators.process import claims
from mfhpc.simulators.python.child import Child, ChildDied, ChildTimedOut
from mfhpc.simulators.python.simulator import Python
from mfhpc.text import format_duration

_IDLE_SECONDS = 0.2  # after which a child makes way for a run that waits for its room


class Sandbox:
    """A Python model in a child process, with a claim on the GPUs and memory that it needs.

    The child keeps its claim between tasks, since it still holds memory on its GPUs.
    """

    def __init__(self, model: Python) -> None:
        self._model, self._timeout = model, model.setting.timeout
        self._child = Child(partial(_loaded, model), model.setting.threads)
        self._claim: claims.Claim | None = None
        self._idle_since: float | None = None
        self._lock = threading.RLock()

    @property
    def pid(self) -> int | None:
        return self._child.pid

    def load(self) -> None:
        """Wait for room and for the child's imports. Neither counts as the model's time."""
        with self._lock:
            self._idle_since = None
        gpus, memory = self._model.gpus, self._model.setting.memory
        if (gpus or memory) and self._claim is None:
            self._take_room(gpus or 0, memory or 0)
        if gpus is not None:
            devices = self._claim.devices if self._claim else []
            self._child.variables = claims.showing(devices, os.environ)
        self._child.load()

    def _take_room(self, gpus: int, memory: int) -> None:
        node = claims.this_node()
        if problem := claims.shortage(node, gpus):
            raise CampaignError(problem)
        while not (claim := claims.try_claim(node, gpus, memory)):
            time.sleep(claims.POLL_SECONDS)
        self._claim = claim
        threading.Thread(target=self._make_way, args=[node, claim], daemon=True).start()

    def _make_way(self, node: claims.NodeResources, claim: claims.Claim) -> None:
        """Close the child once it is idle while another run waits for room. Runs on a thread."""
        while self._claim is claim:
            time.sleep(claims.POLL_SECONDS)
            with self._lock:
                idle = self._idle_since and time.monotonic() - self._idle_since > _IDLE_SECONDS
                if idle and claims.is_wanted(node):
                    self.close()

    def call(self, x: Floats, gradient: bool) -> Floats:
        """Do `Python.call` in the child. The timeout counts for each row."""
        try:
            return self._child.call(x, gradient, timeout=self._timeout and self._timeout * len(x))
        except ChildTimedOut:
            reason = f"timed out after {format_duration(self._timeout or 0)}"
            raise SimulationError(reason, status=Status.TIMEOUT) from None
        except ChildDied:
            raise SimulationError("the model's process died", status=Status.KILLED) from None

    def uses_mpi(self) -> bool:
        """Return whether the child has loaded an MPI library, or has died and so may have."""
        try:
            return bool(self._child.call())
        except ChildDied:
            return True

    def rest(self) -> None:
        """Mark the child as idle, now that its task is done."""
        self._idle_since = time.monotonic()

    def close(self, hunt: bool = True) -> None:
        with self._lock:
            self._child.close(hunt)
            if self._claim:
                self._claim.release()
            self._claim = None


def _loaded(model: Python) -> Callable[..., Any]:
    """Load the model, and return the function for the child to serve.

    Called without arguments, that function returns whether MPI has been loaded.
    """
    model.load()
    return lambda *arguments: model.call(*arguments) if arguments else _has_mpi()


def _has_mpi() -> bool:
    # The memory map also shows the libraries that compiled code has loaded.
    maps = Path("/proc/self/maps")
    libraries = maps.read_text(errors="replace") if maps.exists() else ""
    return "mpi4py.MPI" in sys.modules or bool(re.search(r"/lib(mpi|mpich)[._]", libraries))
