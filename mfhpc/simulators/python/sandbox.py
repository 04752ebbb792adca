"""Runs a Python model in a child process, where it can be timed out and may crash."""

import contextlib
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from functools import partial
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from typing import Any

import cloudpickle

from mfhpc.arrays import Floats
from mfhpc.simulators.base import SimulationError, Status
from mfhpc.simulators.process import watchdog
from mfhpc.simulators.process.launcher import clean_environment, pinned_threads
from mfhpc.simulators.python.simulator import Python
from mfhpc.text import format_duration


class ChildDied(Exception):
    pass


class ChildTimedOut(Exception):
    pass


class Child:
    """A function in a process of its own, which is kept between calls. `make` returns it there."""

    def __init__(self, make: Callable[[], Callable[..., Any]], threads: int) -> None:
        self._make, self._threads = make, threads
        self._child: subprocess.Popen[bytes] | None = None
        self._mark = f"sandbox-{os.urandom(8).hex()}"

    def call(self, *arguments: Any, timeout: float | None = None) -> Any:
        try:
            self.load()
            self._pipe.send(arguments)
            if not self._pipe.poll(timeout):
                self.close()
                raise ChildTimedOut
            answer = self._pipe.recv()
        except (EOFError, ConnectionError):
            self.close()
            raise ChildDied from None
        if isinstance(answer, Exception):
            raise answer
        return answer

    def load(self) -> None:
        """Start the child and wait for its imports, which do not count against the timeout."""
        if self._child is not None:
            return
        self._pipe, theirs = Pipe()
        environment = {
            **clean_environment(),
            **pinned_threads(self._threads),
            "PYTHONPATH": python_path(),
            watchdog.MARK: self._mark,
        }
        with theirs:
            self._child = subprocess.Popen(
                [sys.executable, "-m", __name__, str(theirs.fileno())],
                stdin=subprocess.PIPE,
                pass_fds=[theirs.fileno()],
                env=environment,
                start_new_session=True,
            )
        with contextlib.suppress(EOFError, ConnectionError):  # the first call will report it
            self._pipe.send_bytes(cloudpickle.dumps(self._make))
            self._pipe.recv()

    def close(self) -> None:
        child, self._child = self._child, None
        if child is not None:
            watchdog.kill_marked(self._mark, child.pid)
            child.communicate()
            self._pipe.close()


class Sandbox:
    def __init__(self, model: Python) -> None:
        self._timeout = model.setting.timeout
        self._child = Child(partial(_loaded, model), model.setting.threads)
        self.load, self.close = self._child.load, self._child.close

    def call(self, x: Floats, gradient: bool) -> Floats:
        """Like `Python.call`. The timeout counts for each row."""
        try:
            return self._child.call(x, gradient, timeout=self._timeout and self._timeout * len(x))
        except ChildTimedOut:
            reason = f"timed out after {format_duration(self._timeout or 0)}"
            raise SimulationError(reason, status=Status.TIMEOUT) from None
        except ChildDied:
            raise SimulationError("the model's process died", status=Status.KILLED) from None


def _loaded(model: Python) -> Callable[[Floats, bool], Floats]:
    model.load()
    return model.call


def python_path() -> str:
    """For another interpreter to import what this one can."""
    return os.pathsep.join(map(os.path.abspath, sys.path))


def die_with_parent() -> None:
    """Kill this process group when the parent, who holds our standard input, is gone."""
    lifeline = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)

    def watch() -> None:
        os.read(lifeline, 1)
        os.killpg(0, signal.SIGKILL)

    threading.Thread(target=watch, daemon=True).start()


def _serve(pipe: Connection) -> None:
    die_with_parent()
    function = cloudpickle.loads(pipe.recv_bytes())()
    pipe.send("ready")
    with contextlib.suppress(EOFError):
        while True:
            arguments = pipe.recv()
            try:
                answer = function(*arguments)
            except Exception as error:
                answer = error
            pipe.send(answer)


if __name__ == "__main__":
    _serve(Connection(int(sys.argv[1])))
