"""The watchdog: a process between a worker and its solvers. It is run as a script.

It enforces the timeout and writes down how the solver ended. Because it outlives its worker,
a run that ends while mfhpc is down is not lost, and one that hangs is still ended. It reads
one JSON request a line and answers each with one. It imports little, so as to start fast.
"""

import contextlib
import json
import os
import re
import signal
import subprocess
import sys
import threading
import time
from typing import Any

ENDING = ".mfhpc-ending.json"
LEASE = ".mfhpc-lease"  # removing this file ends the run, from any node
MARK = "MFHPC_RUN_DIR"  # in a solver's environment, so that all its offspring can be found
_OUTSIDE = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGKILL, signal.SIGUSR1)
_signalled: list[int] = []
# srun could not start the solver, because the job is ending or Slurm's controller is away.
_NO_STEP = re.compile(
    rb"^srun: error: (Unable to (create step|confirm allocation)|Slurm job \d+ has).*"
    rb"(completing|expired|Unable to contact|timed out)",
    re.MULTILINE,
)
_RELAUNCHES, _RELAUNCH_SECONDS = 60, 5.0


def kill_marked(folder: str, root: int | None = None) -> None:
    """Kill this machine's processes of the runs in or under `folder`, and wait for them."""
    import psutil

    def marked(process: psutil.Process) -> bool:
        mark = process.environ().get(MARK, "")
        return process.pid == root or mark == folder or mark.startswith(folder + os.sep)

    for attempt in range(200):  # again and again, since a process can fork as it is being killed
        victims = []
        for process in psutil.process_iter():
            with contextlib.suppress(psutil.Error):
                if process.status() != psutil.STATUS_ZOMBIE and marked(process):
                    victims += [process, *process.children(recursive=True)]
        if not victims:
            return
        for process in victims:
            with contextlib.suppress(psutil.Error):
                # Launchers get a moment to end their ranks on other nodes.
                if process.name() not in ("srun", "mpiexec", "mpirun") or attempt > 50:
                    process.kill()
                elif attempt == 0:
                    process.terminate()
        time.sleep(0.02)


def _watch(solver: "subprocess.Popen[bytes]", lease: int, timeout: float | None) -> str:
    waiter = threading.Thread(target=solver.wait, daemon=True)
    waiter.start()
    start = checked = time.monotonic()
    while True:
        waiter.join(min(0.1, timeout or 0.1))
        now = time.monotonic()
        if not waiter.is_alive():
            return "exited"
        if _signalled:
            return "killed"
        if timeout is not None and now - start >= timeout:
            return "timeout"
        if now - checked > min(10.0, (now - start) / 5):  # long runs spare the file system
            checked = now
            if not _held(lease):
                return "killed"


def _held(lease: int) -> bool:
    try:
        os.stat(LEASE, dir_fd=lease)
    except OSError:
        return False
    return True


def _never_began(request: dict[str, Any]) -> bool:
    if os.path.basename(request["command"][0]) != "srun":
        return False
    with open(os.path.join(request["folder"], "stderr.log"), "rb") as file:
        return bool(_NO_STEP.search(file.read(4096)))


def _run(request: dict[str, Any], folder: int, may_relaunch: bool) -> dict[str, Any]:
    def opener(name: str, flags: int) -> int:
        return os.open(name, flags, 0o666, dir_fd=folder)

    started = time.time()
    with (
        open("stdout.log", "wb", opener=opener) as stdout,
        open("stderr.log", "wb", opener=opener) as stderr,
    ):
        try:
            solver = subprocess.Popen(
                request["command"],
                cwd=request["folder"],
                env={**request["environment"], MARK: request["folder"], "PWD": request["folder"]},
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=stderr,
                start_new_session=True,
            )
        except OSError as error:
            return {"how": "unstartable", "error": f"{request['command'][0]}: {error.strerror}"}
    how = _watch(solver, folder, request["timeout"])
    if how != "exited":
        kill_marked(request["folder"], solver.pid)
    with contextlib.suppress(OSError):
        os.killpg(solver.pid, signal.SIGKILL)  # whatever it left in the background
    status = solver.wait()
    ending = {"how": how, "status": status, "started": started, "seconds": time.time() - started}
    if how == "exited" and status:
        time.sleep(0.05)  # a job's end signals every process, and ours may still be on its way
    # A solver that was ended from outside says nothing about its sample.
    outside = -status in _OUTSIDE or status - 128 in _OUTSIDE
    if how == "killed" or _signalled or not _held(folder) or (how == "exited" and outside):
        return {**ending, "how": "killed"}
    if may_relaunch and status and _never_began(request):
        return {"how": "again"}
    with open(ENDING, "w", opener=opener) as file:
        json.dump({**ending, "x": request["x"]}, file)
    return ending


def main() -> None:
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda number, _: _signalled.append(number))
    signal.signal(signal.SIGUSR1, lambda *_: None)  # a job's warning is for the coordinator
    for line in sys.stdin:
        request = json.loads(line)
        try:
            # Held open, so that nothing of ours lands in a later attempt's folder of that name.
            folder = os.open(request["folder"], os.O_RDONLY)
            try:
                left = _RELAUNCHES
                while (answer := _run(request, folder, left > 0))["how"] == "again":
                    left -= 1
                    time.sleep(_RELAUNCH_SECONDS)
            finally:
                os.close(folder)
        except OSError as error:
            answer = {"how": "oserror", "errno": error.errno}
        with contextlib.suppress(BrokenPipeError):
            os.write(1, json.dumps(answer).encode() + b"\n")
        if _signalled:
            return


if __name__ == "__main__":
    main()
