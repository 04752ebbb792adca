"""One node's Dask workers in a Slurm job: `python -m mfhpc.backends.dask.node`.

A worker that dies or is cut off is replaced here, so that the job keeps its place on the node.
Workers are forked, which spares the shared file system all imports but the first.
"""

import contextlib
import os
import signal
import socket
import sys
import time
import traceback
from pathlib import Path
from urllib.parse import urlsplit

import psutil

from mfhpc.backends.dask import worker
from mfhpc.simulators.process import execution, launcher, watchdog

_DISMISSED, _UNCONNECTED = 75, 76  # exit statuses of a worker that is not to be replaced
_CUT_OFF = 77  # exit status of a worker that lost its link, and is replaced
_KNOCK_SECONDS = 2.0
_LONGEST_CUT_SECONDS = 600.0
_MARK = "MFHPC_NODE"  # in the environment of this process's offspring


def main() -> int:
    """Fork this node's workers, and replace them as needed. Return 1 if any could not connect."""
    parser = worker.make_parser()
    parser.add_argument("--count", required=True, help="workers on each node, like 8,8,4")
    arguments = parser.parse_args()
    counts = arguments.count.split(",")
    node = int(os.environ["SLURM_NODEID"]) if len(counts) > 1 else 0
    signal.signal(signal.SIGUSR1, lambda *_: None)  # only the coordinator acts on a warning
    launcher.leave_step()
    os.environ[_MARK] = os.urandom(8).hex()

    def fork() -> None:
        if os.fork():
            return
        status = _UNCONNECTED
        try:
            arguments.name = f"{os.environ['SLURM_JOB_ID']}-{node}-{os.getpid()}"
            worker.serve(arguments)
            status = _DISMISSED
            execution.wait_for_solvers()  # the next coordinator picks up what they finish
            if _scheduler_returns(arguments.address, arguments.secrets):
                status = _CUT_OFF
        except BaseException:
            traceback.print_exc()
        finally:
            sys.stderr.flush()
            os._exit(status)

    alive, failed = int(counts[node]), False
    for _ in range(alive):
        fork()
    while alive:
        status = os.waitstatus_to_exitcode(os.wait()[1])
        failed |= status == _UNCONNECTED
        if status in (_DISMISSED, _UNCONNECTED):
            alive -= 1
        else:
            fork()
    _wait_for_orphans()
    return int(failed)


def _scheduler_returns(address: str, secrets: Path) -> bool:
    """Wait for the scheduler to be reachable again, and return whether only the link was lost.

    If the scheduler has ended, its host refuses the connection at once.
    """
    place, deadline = urlsplit(address), time.monotonic() + _LONGEST_CUT_SECONDS
    while time.monotonic() < deadline:
        # Sleep first, since a scheduler that is closing still listens.
        time.sleep(_KNOCK_SECONDS)
        if not os.path.exists(secrets):  # its session is over
            break
        try:
            with socket.create_connection((place.hostname, place.port or 0), _KNOCK_SECONDS):
                return True
        except ConnectionRefusedError:
            break
        except OSError:
            continue
    return False


def _wait_for_orphans() -> None:
    """Wait for the solvers whose workers have died, since the job's end would kill them."""
    watchdogs = []
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error):
            is_watchdog = watchdog.__file__ in process.cmdline()
            if is_watchdog and process.environ().get(_MARK) == os.environ[_MARK]:
                watchdogs.append(process)
    psutil.wait_procs(watchdogs)


if __name__ == "__main__":
    sys.exit(main())
