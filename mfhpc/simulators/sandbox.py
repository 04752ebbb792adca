"""Runs a Python model in a child process, where it can be timed out and may crash."""

import contextlib
import os
import signal
import subprocess
import sys
import threading
from multiprocessing import Pipe
from multiprocessing.connection import Connection

import cloudpickle

from mfhpc.arrays import Floats
from mfhpc.simulators import keeper
from mfhpc.simulators.base import SimulationError, Status
from mfhpc.simulators.launcher import pinned_threads
from mfhpc.simulators.python import Python
from mfhpc.text import format_duration


class Sandbox:
    """The child is kept between calls, so that a model is imported only once."""

    def __init__(self, model: Python) -> None:
        self._model = model
        self._child: subprocess.Popen[bytes] | None = None
        self._mark = f"sandbox-{os.urandom(8).hex()}"

    def call(self, x: Floats, gradient: bool) -> Floats:
        """Like `Python.call`. The timeout counts for each row."""
        timeout = self._model.setting.timeout
        try:
            self.load()
            self._pipe.send((x, gradient))
            if not self._pipe.poll(timeout and timeout * len(x)):
                self.close()
                reason = f"timed out after {format_duration(timeout or 0)}"
                raise SimulationError(reason, status=Status.TIMEOUT)
            answer = self._pipe.recv()
        except (EOFError, ConnectionError):
            self.close()
            raise SimulationError("the model's process died", status=Status.KILLED) from None
        if isinstance(answer, SimulationError):
            raise answer
        return answer

    def load(self) -> None:
        """Start the child and wait for its imports, which do not count against the timeout."""
        if self._child is not None:
            return
        self._pipe, theirs = Pipe()
        environment = {
            **os.environ,
            **pinned_threads(self._model.setting.threads),
            "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
            keeper.MARK: self._mark,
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
            self._pipe.send_bytes(cloudpickle.dumps(self._model))
            self._pipe.recv()

    def close(self) -> None:
        child, self._child = self._child, None
        if child is not None:
            keeper.kill_marked(self._mark, child.pid)
            child.communicate()
            self._pipe.close()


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
    model: Python = cloudpickle.loads(pipe.recv_bytes())
    model.load()
    pipe.send("ready")
    while True:
        try:
            pipe.send(model.call(*pipe.recv()))
        except SimulationError as error:
            pipe.send(error)
        except EOFError:
            return


if __name__ == "__main__":
    _serve(Connection(int(sys.argv[1])))
