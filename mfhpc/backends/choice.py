"""Makes a backend from its name and options."""

import os
from pathlib import Path
from typing import Any

from mfhpc.backends.base import Backend
from mfhpc.backends.profile import Profile
from mfhpc.backends.slurm import commands
from mfhpc.backends.slurm.time_limit import TimeLimit
from mfhpc.errors import StudyError
from mfhpc.text import suggest

NAMES = ("serial", "local", "dask", "mpi", "slurm")


def check_name(name: str) -> str:
    """Return a backend's name in lower case. Raise `StudyError` if there is no such backend."""
    if name.strip().lower() not in NAMES:
        raise StudyError(f"'{name}' is not known. {suggest(name, NAMES)}", "backend")
    return name.strip().lower()


def implied_name(backend: str | None, scheduler: str | None, profile: Profile) -> str:
    """Return the name of the backend that a command is to use.

    The command line takes precedence over the profile, and a scheduler implies Dask.
    """
    of_profile = profile.backend or ("dask" if profile.scheduler else "local")
    return check_name(backend or ("dask" if scheduler else of_profile))


def ignored(name: str, workers: int | None) -> list[str]:
    """Return warnings about options that were given, but have no effect on this backend."""
    if check_name(name) == "serial" and workers is not None and workers > 1:
        return [f"workers = {workers} is ignored: backend serial runs one simulation at a time."]
    return []


def choose(
    name: str,
    folder: Path,
    workers: int | None,
    scheduler: Any,
    profile: Profile | None = None,
    dashboard: int | None = None,
) -> Backend:
    """Check the options, and return a backend that has not started.

    Under MPI this returns only on rank 0.
    """
    name, profile = check_name(name), profile or Profile()
    if name == "mpi":
        from mfhpc.backends.mpi import ranks

        ranks.join()
    if workers is not None and workers < 1:
        raise StudyError(f"must be at least 1 (got {workers}).", "workers")
    if scheduler is not None and name != "dask":
        raise StudyError(f"applies to backend dask, not to {name}. Remove one.", "scheduler")
    if scheduler is None and name == "dask":
        scheduler = profile.scheduler
    if dashboard is not None:
        _check_dashboard(dashboard, own=name not in ("serial", "mpi") and scheduler is None)
    in_job = "SLURM_JOB_ID" in os.environ
    if name == "dask" and scheduler is None and not in_job:
        raise StudyError(
            "dask needs a scheduler, or a Slurm job to start one in. Give --scheduler, or client=.",
            "backend",
        )
    # The workers of someone else's scheduler need not be in our job.
    in_slurm = name == "slurm" or (in_job and scheduler is None)
    if in_slurm and profile.mpi is None:
        profile = profile.model_copy(update={"mpi": commands.mpi_type()})
    backend = _make(name, folder, workers, scheduler, profile)
    backend.launcher, backend.dashboard = profile.make_launcher(in_slurm), dashboard
    if in_slurm and name != "slurm":
        backend.time_limit = TimeLimit(os.environ["SLURM_JOB_ID"], profile.poll)
    return backend


def _check_dashboard(port: int, own: bool) -> None:
    if not own:
        raise StudyError("applies only to a Dask cluster that mfhpc starts.", "dashboard")
    if not 0 < port < 2**16:
        raise StudyError(f"must be a port from 1 to 65535 (got {port}).", "dashboard")


def _make(name: str, folder: Path, asked: int | None, scheduler: Any, profile: Profile) -> Backend:
    """Construct the named backend. Each is imported only when it is chosen."""
    workers = asked or profile.workers
    if name == "serial":
        from mfhpc.backends.serial import Serial

        return Serial()
    if name == "local":
        from mfhpc.backends.dask.local import Local

        return Local(folder, workers)
    if name == "mpi":
        from mfhpc.backends.mpi.backend import Mpi

        return Mpi(workers)
    if name == "slurm":
        from mfhpc.backends.slurm.elastic.backend import Slurm

        return Slurm(folder, profile, asked)
    if scheduler is None:
        from mfhpc.backends.slurm.allocation import Allocation

        return Allocation(folder, profile, workers)
    from mfhpc.backends.dask.backend import Dask

    return Dask(scheduler, workers)
