"""A worker's side of the watchdog: start a solver and hear how it ended."""

import contextlib
import json
import os
import subprocess
import sys
import time
from typing import Any

from mfhpc.errors import CampaignError
from mfhpc.simulators.base import Run
from mfhpc.simulators.process import lease, watchdog

_idle: "list[subprocess.Popen[bytes]]" = []  # watchdogs, reused so that a run pays for no start-up
_busy: "set[subprocess.Popen[bytes]]" = set()


class LaunchError(CampaignError):
    """The error that srun cannot start solvers in this job. It may succeed in the next job."""

    task = -1  # the one that met it


def execute(
    command: list[str],
    environment: dict[str, str],
    run: Run,
    timeout: float | None,
    step: bool = False,
    needs: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """Run `command` in the run's folder, and return a dict whose "how" says how it ended.

    `step` says that the command is srun, with a solver wrapped by `steps.marked`. `needs` are the
    GPUs and memory to claim on this node.
    """
    request = {
        "command": command,
        "environment": environment,
        "folder": str(run.folder),
        "timeout": timeout,
        "step": step,
        "needs": needs,
        "x": run.x.tolist(),
    }
    process = _watchdog()
    assert process.stdin and process.stdout
    line = b""
    _busy.add(process)
    try:
        lease.grant(str(run.folder), process.pid, run.x.tolist())
        with contextlib.suppress(BrokenPipeError):
            process.stdin.write(json.dumps(request).encode() + b"\n")
            process.stdin.flush()
            line = process.stdout.readline()
    finally:
        _busy.discard(process)
        if line:
            _idle.append(process)
        else:  # the watchdog died, or we are being interrupted
            _end(process)
            watchdog.kill_marked(str(run.folder))
    ending: dict[str, Any] = json.loads(line) if line else {"how": "killed"}
    if ending["how"] == "oserror":
        if ending["errno"] is None:
            raise OSError(ending["error"])
        raise OSError(ending["errno"], os.strerror(ending["errno"]), str(run.folder))
    if ending["how"] == "unlaunched":
        raise LaunchError(f"srun could not start the solver:\n{ending['error']}")
    run.waited += ending.get("waited", 0.0)
    return ending


def _watchdog() -> "subprocess.Popen[bytes]":
    """Return an idle watchdog that is still alive, or start a new one."""
    with contextlib.suppress(IndexError):
        while (process := _idle.pop()).poll() is not None:
            _end(process)
        return process
    return subprocess.Popen(
        [sys.executable, watchdog.__file__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    )


def _end(process: "subprocess.Popen[bytes]") -> None:
    process.terminate()
    with contextlib.suppress(OSError):
        process.communicate()


def wait_for_solvers() -> None:
    """Wait until the solvers that other threads have started have ended."""
    while _busy:
        time.sleep(0.2)


def release_watchdogs() -> None:
    """End the idle watchdogs."""
    with contextlib.suppress(IndexError):
        while True:
            _end(_idle.pop())
