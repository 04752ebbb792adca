"""The ranks of an MPI job: rank 0 goes on with the program, and the others serve it."""

import contextlib
import functools
import os
import signal
import sys
import threading
import time
import traceback
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mfhpc.backends.mpi.late_imports import LateImports
from mfhpc.backends.mpi.models import import_late, import_models
from mfhpc.errors import StudyError

LEAVE_SECONDS = 12.0  # a solver on another node hears of a pause within ten
_POLL_SECONDS = 0.001  # the longest that an idle rank sleeps
# What launchers tell their processes: how many there are, and which one this is.
_LAUNCHERS = (
    ("PMI_SIZE", "PMI_RANK"),
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)

exit_status = 1  # of the job, if it has to be aborted because a rank is still in a model
_everyone: Any = None  # our own copy of the world, once the ranks have parted
_real_world: Any = None


@dataclass(frozen=True)
class Ranks:
    """The worker ranks, as rank 0 sees them: their executor and their number."""

    executor: Any
    workers: int


def join(study: Path | None = None) -> Ranks:
    """Divide the ranks into a coordinator and workers, and return on rank 0 only.

    The other ranks run its tasks until it exits, and then exit too.

    The first call should name the study's file, unless all ranks have read it.
    """
    if _everyone is not None and _everyone.rank:  # else it would wait for rank 0 to join too
        raise StudyError(
            "a model's module starts a campaign as it is imported. Move that call into the script.",
            "backend",
        )
    if study is not None and not _part_ways.cache_info().currsize:
        comm = _world()
        try:
            import_models(study)
        except StudyError:
            if comm.rank == 0:  # another rank meets it again with its first task
                _part_ways()
                raise
    return _part_ways()


def _world() -> Any:
    """Return MPI's world. Raise `StudyError` if there is no MPI, or only one rank."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise StudyError(
            f"mpi needs mpi4py and an MPI library ({str(error).splitlines()[0]}). Load the "
            "site's MPI and `pip install mpi4py`; on a laptop, `pip install mpi4py mpich`.",
            "backend",
        ) from None
    comm = MPI.COMM_WORLD
    if comm.size == 1:
        raise _alone(" ".join(MPI.Get_library_version().strip("\0").split()[:3]))
    return comm


@functools.cache
def _part_ways() -> Ranks:
    """Turn all ranks but 0 into workers, the first time that this is called."""
    comm = _world()
    from mpi4py import MPI
    from mpi4py.futures import MPICommExecutor

    global _everyone, _real_world
    _everyone, _real_world = comm.Dup(), comm
    context = MPICommExecutor(comm, root=0, backoff=_POLL_SECONDS, use_pkl5=True)
    if comm.rank:
        # For a model that turns to MPI only after its first runs, which a child process has made.
        MPI.COMM_WORLD = MPI.COMM_SELF  # type: ignore[misc]
        _serve(context, comm)
        raise SystemExit(0)
    executor = context.__enter__()
    _bound_the_exit(comm)
    ranks = Ranks(executor, comm.size - 1)
    LateImports(functools.partial(_share_import, ranks)).listen()
    return ranks


def _share_import(ranks: Ranks, module: str) -> None:
    """Make every worker rank import the module that rank 0 is about to import."""
    for _ in range(ranks.workers):
        ranks.executor.submit(_import_too, module, sys.path)
    _meet()  # all must have their task by now: the import may keep the GIL from mpi4py's thread


def _import_too(module: str, path: list[str]) -> None:
    """Import a module on a worker rank, with the real `COMM_WORLD` in place meanwhile."""
    from mpi4py import MPI

    _meet()
    MPI.COMM_WORLD = _real_world  # type: ignore[misc]
    try:
        import_late(module, path)
    finally:
        MPI.COMM_WORLD = MPI.COMM_SELF  # type: ignore[misc]


def _meet() -> None:
    """Wait for all ranks at a barrier, without keeping a core busy."""
    barrier = _everyone.Ibarrier()
    while not barrier.Test():
        time.sleep(_POLL_SECONDS)


def _alone(library: str) -> BaseException:
    """Return the exception to raise when MPI's world has only one rank."""
    for size, rank in _LAUNCHERS:
        if int(os.environ.get(size, 1)) > 1:
            if int(os.environ.get(rank, 0)):
                return SystemExit(0)  # the first one explains
            return StudyError(
                f"the launcher started {os.environ[size]} separate MPI worlds of one rank each, "
                f"so it does not match the MPI that mpi4py uses ({library}). Give srun "
                "--mpi=pmi2 or --mpi=pmix (`mpi` in a profile), or use that MPI's own mpiexec.",
                "backend",
            )
    return StudyError(
        "mpi needs at least two ranks, since the first only coordinates. "
        "Start it like `mpiexec -n 8 mfhpc run STUDY --backend mpi`.",
        "backend",
    )


def _serve(context: Any, comm: Any) -> None:
    """Run rank 0's tasks on this worker rank until rank 0 exits."""
    # Launchers signal every rank, and pausing is for rank 0. Solvers would inherit SIG_IGN.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGUSR1):
        signal.signal(number, lambda *_: None)
    sys.stdout.flush()
    os.dup2(2, 1)  # standard output is for rank 0's result
    try:
        with context:
            pass
    except BaseException:
        print(f"mfhpc: rank {comm.rank} failed:\n{traceback.format_exc()}", file=sys.stderr)
        sys.stderr.flush()
        comm.Abort(1)


def _bound_the_exit(comm: Any) -> None:
    """Abort the job if it has not ended soon after rank 0 began to exit.

    At exit mpi4py waits for every rank, and one may be in a model for hours.
    """
    leaving = threading.Event()

    def watch() -> None:
        leaving.wait()
        time.sleep(LEAVE_SECONDS)
        with contextlib.suppress(OSError, ValueError):
            sys.stdout.flush()
            print("mfhpc: some ranks are still in a model; ending them.", file=sys.stderr)
        time.sleep(0.2)  # for the launcher to pass that on
        comm.Abort(exit_status)

    threading.Thread(target=watch, daemon=True, name="mfhpc-exit").start()
    # Plain `atexit` would come too late: mpi4py does its waiting in this hook.
    threading._register_atexit(leaving.set)  # type: ignore[attr-defined]
