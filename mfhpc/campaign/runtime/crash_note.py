"""Notes which Python model the coordinator is in, so that a crash can be traced to it."""

import contextlib
import logging
import os
from collections.abc import Mapping
from pathlib import Path

from mfhpc.backends.messages import Task, run_name
from mfhpc.simulators import Simulator
from mfhpc.simulators.python.host import is_movable
from mfhpc.simulators.python.simulator import Python

log = logging.getLogger("mfhpc")

_NAME = ".in-model"


class CrashNote:
    """A file that names the run of a Python model that this process is in.

    The file is never synced: it has to outlive only the process, and is written very often.
    """

    def __init__(self, folder: Path, simulators: Mapping[str, Simulator]) -> None:
        self._file = folder / _NAME
        self._models = {name: s for name, s in simulators.items() if isinstance(s, Python)}
        self._descriptor: int | None = None

    def suspects(self) -> set[str]:
        """Warn of the model that the last session died in, and return it if a child can run it."""
        try:
            run = self._file.read_text(errors="replace").partition("\n")[0]
        except OSError:
            return set()
        name = run.partition("@")[0]
        if name not in self._models:
            return set()
        words = f"The last session died in model {name}, in or soon after run {run}."
        if is_movable(self._models[name]):
            log.warning("%s It now runs in a child process, where a crash is one error.", words)
            return {name}
        log.warning(
            "%s If the model crashed, it will again. Give it a `timeout`, or use backend local: "
            "it then runs in a process of its own, where a crash is one error.",
            words,
        )
        return set()

    def enter(self, task: Task) -> None:
        if task.model in self._models:
            self._write(run_name(task.model, task.step, task.samples[0]))

    def leave(self) -> None:
        if self._descriptor is not None:
            self._write("")

    def _write(self, line: str) -> None:
        try:
            if self._descriptor is None:
                self._descriptor = os.open(self._file, os.O_WRONLY | os.O_CREAT, 0o666)
            os.pwrite(self._descriptor, f"{line}\n".encode(), 0)
        except OSError:  # it is only a courtesy
            pass

    def close(self) -> None:
        with contextlib.suppress(OSError):
            if self._descriptor is not None:
                os.close(self._descriptor)
            self._file.unlink()
