"""One node's Dask workers in a Slurm job: `python -m mfhpc.backends.dask.node`.

A worker that dies is replaced here, so that the job keeps its place on the node. Workers are
forked, which spares the shared file system all imports but the first.
"""

import os
import signal
import sys
import traceback

from mfhpc.backends.dask import worker
from mfhpc.simulators.process import execution, launcher

_DISMISSED, _UNCONNECTED = 75, 76  # exit statuses of a worker that is not to be replaced


def main() -> int:
    parser = worker.make_parser()
    parser.add_argument("--count", required=True, help="workers on each node, like 8,8,4")
    arguments = parser.parse_args()
    counts = arguments.count.split(",")
    node = int(os.environ["SLURM_NODEID"]) if len(counts) > 1 else 0
    signal.signal(signal.SIGUSR1, lambda *_: None)  # a warning is for the coordinator
    launcher.leave_step()

    def fork() -> None:
        if os.fork():
            return
        status = _UNCONNECTED
        try:
            arguments.name = f"{os.environ['SLURM_JOB_ID']}-{node}-{os.getpid()}"
            worker.serve(arguments)
            status = _DISMISSED
            execution.wait_for_solvers()  # the next coordinator picks up what they finish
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
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
