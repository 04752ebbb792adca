"""The watchdog: a process between a worker and its solvers. It is run as a script.

It enforces the timeout, which counts only time spent running, and writes down how the solver
ended. Because it outlives its worker, a run that ends while mfhpc is down is not lost, and one
that hangs is still ended. It reads one JSON request a line and answers each with one. It imports
little, so as to start fast.
"""

import contextlib
import json
import os
import signal
import subprocess
import sys
import threading
import time
from typing import TYPE_CHECKING, Any, BinaryIO

if TYPE_CHECKING or __package__:
    from mfhpc.simulators.process import claims, clock, lease, steps
else:  # the script finds them beside itself, without the package's slow imports
    import claims
    import clock
    import lease
    import steps

ENDING = ".mfhpc-ending.json"
LEASE = lease.NAME
MARK = "MFHPC_RUN_DIR"  # in a solver's environment, so that all its offspring can be found
_OUTSIDE = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGKILL, signal.SIGUSR1)
_signalled: list[int] = []
_POLL_SECONDS = 0.1
_LOOK_SECONDS = 10.0  # the most between looks at the folder: long runs spare the file system
_QUEUED_LOOK_SECONDS = 1.0


def kill_marked(folder: str, root: int | None = None) -> None:
    """Kill this machine's processes of the runs in or under `folder`, and wait for them."""
    import psutil

    def marked(process: psutil.Process) -> bool:
        mark = process.environ().get(MARK, "")
        return process.pid == root or mark == folder or mark.startswith(folder + os.sep)

    # One pass is not enough, since a process can fork as it is being killed.
    for attempt in range(200):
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


def _watch(
    solver: "subprocess.Popen[bytes]", request: dict[str, Any], held: lease.Lease
) -> tuple[str, float, bool]:
    """Wait until the solver ends or must be ended.

    Return how it ended, for how long it ran, and whether it was seen to begin.
    """
    waiter = threading.Thread(target=solver.wait, daemon=True)
    waiter.start()
    timeout, began, running = request["timeout"], not request["step"], clock.RunningClock()
    launched = start = looked = excused = running.now()
    while True:
        waiter.join(min(_POLL_SECONDS, timeout or _POLL_SECONDS))
        now = running.now()
        if not waiter.is_alive():
            return "exited", now - start, began
        if _signalled:
            return "killed", now - start, began
        if began and timeout is not None and now - start >= timeout:
            return "timeout", now - start, began
        if now - looked > min(
            _LOOK_SECONDS if began else _QUEUED_LOOK_SECONDS, (now - launched) / 5
        ):
            looked = now
            if not began:
                began, start = steps.began(request["folder"]), now
            if not held.held():
                return "killed", now - start, began
        if not began and now - excused > steps.QUEUE_SECONDS:
            if not steps.others_began(request["folder"]):
                return "stuck", 0.0, began
            excused = now


def _run(request: dict[str, Any], folder: int, held: lease.Lease) -> dict[str, Any]:
    """Start the solver once, and return how it ended."""
    path = request["folder"]
    with _create("stdout.log", folder) as stdout, _create("stderr.log", folder) as stderr:
        try:
            solver = subprocess.Popen(
                request["command"],
                cwd=path,
                env={**request["environment"], MARK: path, "PWD": path},
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=stderr,
                start_new_session=True,
            )
        except OSError as error:
            return {"how": "unstartable", "error": f"{request['command'][0]}: {error.strerror}"}
    how, seconds, began = _watch(solver, request, held)
    if how != "exited":
        kill_marked(path, solver.pid)
    with contextlib.suppress(OSError):
        # This ends whatever the solver left in the background.
        os.killpg(solver.pid, signal.SIGKILL)
    status = solver.wait()
    ending = {"how": how, "status": status, "started": time.time() - seconds, "seconds": seconds}
    ending["nodes"] = steps.nodes(path) if request["step"] else []
    failed = how == "exited" and status != 0
    if failed:
        time.sleep(0.05)  # a job's end signals every process, and ours may still be on its way
    # A solver that was ended from outside says nothing about its sample.
    outside = -status in _OUTSIDE or status - 128 in _OUTSIDE
    if how == "killed" or _signalled or not held.held() or (failed and outside):
        return {**ending, "how": "killed"}
    if how == "stuck":
        words = "It waits for cores or GPUs that no run holds. End any other step of the job"
        return {"how": "unlaunched", "error": words}
    if request["step"] and failed and not (began or steps.began(path)):
        return {"how": "unlaunched", "error": steps.complaint(path)}
    if request["step"] and failed and steps.began_in_part(path):
        return {**ending, "how": "killed"}
    return ending


def _create(name: str, folder: int) -> BinaryIO:
    return open(name, "wb", opener=lambda name, flags: os.open(name, flags, 0o666, dir_fd=folder))


def _launch(request: dict[str, Any], folder: int, held: lease.Lease) -> dict[str, Any]:
    """Run the solver, and try again for as long as the fault is srun's."""
    path, command, tries = request["folder"], request["command"], 0
    while True:
        ending = _run(request, folder, held)
        if not request["step"] or ending["how"] == "killed":
            return ending
        steps.clear(path)
        if steps.PMI2 in command and steps.wants_pmix(path):
            command[command.index(steps.PMI2)] = steps.PMIX
            continue
        tries += 1
        if ending["how"] != "unlaunched" or not (
            delay := steps.retry_delay(ending["error"], tries)
        ):
            return {**ending, "pmix": steps.PMIX in command}
        time.sleep(delay)


def _serve(request: dict[str, Any]) -> dict[str, Any]:
    """Answer one request: claim its GPUs and memory, run the solver, and record how it ended."""
    asked = time.monotonic()
    with contextlib.ExitStack() as stack:
        # The folder is held open, so that nothing lands in a later attempt's folder of that name.
        folder = os.open(request["folder"], os.O_RDONLY)
        stack.callback(os.close, folder)
        held = lease.Lease(request["folder"], folder)
        # The watchdog holds the claim, since the solver may outlive its worker.
        if needs := request["needs"]:
            node, gpus, memory = (
                claims.NodeResources(*needs["node"]),
                needs["gpus"],
                needs["memory"],
            )
            while not (claim := claims.try_claim(node, gpus, memory)):
                if _signalled or not held.held():
                    return {"how": "killed", "waited": time.monotonic() - asked}
                time.sleep(claims.POLL_SECONDS)
            stack.callback(claim.release)
            if gpus:
                request["environment"] |= claims.showing(claim.devices, request["environment"])
        ending = _launch(request, folder, held)
        if ending["how"] in ("exited", "timeout"):
            with _create(ENDING, folder) as file:
                file.write(json.dumps({**ending, "x": request["x"]}).encode())
    return {**ending, "waited": time.monotonic() - asked - ending.get("seconds", 0.0)}


def main() -> None:
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda number, _: _signalled.append(number))
    signal.signal(signal.SIGUSR1, lambda *_: None)  # a job's warning is for the coordinator
    for line in sys.stdin:
        try:
            answer = _serve(json.loads(line))
        except OSError as error:
            answer = {"how": "oserror", "errno": error.errno, "error": str(error)}
        with contextlib.suppress(BrokenPipeError):
            os.write(1, json.dumps(answer).encode() + b"\n")
        if _signalled:
            return


if __name__ == "__main__":
    main()
