"""Fills a job on a partition that gives out only whole nodes, or warns of the waste."""

import contextlib
from collections.abc import Callable
from dataclasses import replace

from mfhpc.backends.slurm.commands import SlurmError
from mfhpc.backends.slurm.requirements.pools import WorkerPool

_TOLERATED_SHARE = 0.25  # of a job's cores. Rounding up to whole cores of two threads costs less.


def is_wasteful(used: int, held: int | None) -> bool:
    return held is not None and held - used > max(1, _TOLERATED_SHARE * held)


def waste(what: str, used: int, held: int | None, advice: str) -> str:
    """Return the warning for a job that holds more cores than it can use."""
    return f"Slurm gives {what} {held} cores, of which it can use {used}. {advice}"


def fill(
    pool: WorkerPool, rehearse: Callable[[WorkerPool], int | None]
) -> tuple[WorkerPool, str | None]:
    """Return the pool with jobs as full as is safe, and a warning if they still waste cores.

    `rehearse` gives the cores that a pool's job would hold, and raises if Slurm would refuse it.
    """
    held = rehearse(pool)
    if held is None or not is_wasteful(pool.per_job * pool.cores, held):
        return pool, None
    # A node may have been meant for one run's memory, so more go in only if that is known.
    sized = pool.request.memory_per_core or all(s.setting.memory for s in pool.simulators.values())
    fixed = "workers_per_job" in pool.request.model_fields_set
    fits, most = pool.per_job, min(held // pool.cores, pool.max_workers)
    while sized and not fixed and fits < most:  # memory or GPUs may run out before the cores
        middle, granted = (fits + most + 1) // 2, None
        with contextlib.suppress(SlurmError):
            granted = rehearse(_with_workers(pool, middle))
        fits, most = (middle, most) if granted and granted <= held else (fits, middle - 1)
    pool = _with_workers(pool, fits)
    if not is_wasteful(fits * pool.cores, held):
        return pool, None
    advice = "Choose a partition that shares its nodes"
    if fits < most:
        advice += f", or set `workers_per_job = {most}` for the pool"
        advice += "" if fixed else ", or give its models their `memory`"
    elif fits == pool.max_workers:
        advice += ", or allow more workers"
    what = f"each worker job of pool {pool.name}"
    return pool, waste(what, fits * pool.cores, held, f"{advice}.")


def _with_workers(pool: WorkerPool, workers: int) -> WorkerPool:
    return replace(pool, request=pool.request.model_copy(update={"workers_per_job": workers}))
