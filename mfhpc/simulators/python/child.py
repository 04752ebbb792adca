"""Runs a function in a process of its own, which can be timed out and may crash."""

import contextlib
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from typing import Any

import cloudpickle

from mfhpc.simulators.process import watchdog
from mfhpc.simulators.process.clock import TICK_SECONDS, RunningClock
from mfhpc.simulators.process.launcher import clean_environment, is_rank, thread_limits


class ChildDied(Exception):
    """The child's process ended before it answered."""


class ChildTimedOut(Exception):
    """The child did not answer in time, and has been killed."""


class Child:
    """A function in a process of its own, which is kept between calls.

    `make` is called in that process, and returns the function.
    """

    def __init__(self, make: Callable[[], Callable[..., Any]], threads: int) -> None:
        self._make, self._threads = make, threads
        self._child: subprocess.Popen[bytes] | None = None
        self._mark = f"sandbox-{os.urandom(8).hex()}"
        self.variables: dict[str, str] = {}  # for the next child that is started

    def call(self, *arguments: Any, timeout: float | None = None) -> Any:
        try:
            self.load()
            self._pipe.send(arguments)
            if timeout is not None and not self._answers_within(timeout):
                self.close()
                raise ChildTimedOut
            answer = self._pipe.recv()
        except (EOFError, ConnectionError):
            self.close()
            raise ChildDied from None
        if isinstance(answer, Exception):
            raise answer
        return answer

    def _answers_within(self, timeout: float) -> bool:
        clock = RunningClock()
        end = clock.now() + timeout
        while (left := end - clock.now()) > 0:
            if self._pipe.poll(min(left, TICK_SECONDS)):
                return True
        return self._pipe.poll()

    @property
    def pid(self) -> int | None:
        return self._child.pid if self._child else None

    def load(self) -> None:
        """Start the child and wait for its imports, which do not count against the timeout."""
        if self._child is not None:
            return
        self._pipe, theirs = Pipe()
        environment = {
            # Without this, Open MPI 4 starts a daemon for each model that uses it.
            **({"OMPI_MCA_ess_singleton_isolated": "1"} if is_rank() else {}),
            **clean_environment(),
            **thread_limits(self._threads),
            **self.variables,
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

    def close(self, hunt: bool = True) -> None:
        """Kill the child and its process group.

        `hunt` also ends descendants that have left the group, but takes far longer.
        """
        child, self._child = self._child, None
        if child is not None:
            if hunt:
                watchdog.kill_marked(self._mark, child.pid)
            else:
                os.killpg(child.pid, signal.SIGKILL)
            child.communicate()
            self._pipe.close()


def python_path() -> str:
    """Return a PYTHONPATH with which another interpreter can import what this one can."""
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
