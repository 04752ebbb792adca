"""Pauses a campaign from outside."""

import contextlib
import os
import shutil
import signal
import time
from pathlib import Path

from mfhpc.backends.slurm import commands
from mfhpc.backends.slurm.jobs import Jobs
from mfhpc.errors import CampaignError
from mfhpc.simulators.process.folders import RunFolders
from mfhpc.store import layout, lock, status

_PATIENCE_SECONDS = 120.0


def stop(folder: Path, drain: bool = False) -> bool:
    """Pause a campaign, and wait until no coordinator, job or solver is left.

    Return whether there was a coordinator or a job.
    """
    jobs = Jobs(folder)
    if jobs.script().exists() and not jobs.stopped.exists():
        with contextlib.suppress(OSError):  # on a full disk, cancelling the job has to do
            jobs.stopped.write_text("It was stopped with `mfhpc stop`.")
    owner = lock.owner(folder)
    if owner is None and not jobs.used:
        layout.read_attributes(folder)
    elif owner is not None:
        _ask(folder, owner, drain)
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while lock.owner(folder):
            if not drain and time.monotonic() > deadline:
                if _end_jobs(jobs):
                    break
                raise CampaignError(
                    f"Process {owner['pid']} on {owner['host']} does not answer. It is safe to "
                    "kill it; then run `mfhpc stop` again to end its solvers."
                )
            if status.stop_request(folder) is None:  # a run that was just starting clears it
                _ask(folder, owner, drain)
            time.sleep(0.1)
        (folder / layout.STOP).unlink(missing_ok=True)
    had_jobs = _end_jobs(jobs)
    if (folder / layout.RUNS / "active").is_dir():  # a killed coordinator leaves solvers behind
        with contextlib.suppress(OSError), lock.Lock(folder):
            RunFolders(folder / layout.RUNS).sweep()
    return owner is not None or had_jobs


def _end_jobs(jobs: Jobs) -> bool:
    """Cancel the campaign's Slurm jobs and wait for their end. Return whether there were any."""
    if not shutil.which("squeue"):  # the folder was brought home from the cluster
        return False
    deadline, found = time.monotonic() + _PATIENCE_SECONDS, False
    while listed := jobs.listed():
        found = True
        if time.monotonic() > deadline:
            ids = ", ".join(job.id for job in listed)
            raise CampaignError(f"Slurm has not yet ended job {ids}. Run `mfhpc stop` again later.")
        commands.cancel(listed)  # each time, in case one has just been requeued
        time.sleep(1)
    return found


def _ask(folder: Path, owner: dict[str, object], drain: bool) -> None:
    """Ask the coordinator to pause: by a file, or by a signal if that cannot be written."""
    try:
        status.request_stop(folder, drain)
    except OSError as error:  # a full disk, say
        if not owner["here"] or not isinstance(owner["pid"], int):
            raise CampaignError(f"{error}. Send SIGTERM to the coordinator instead.") from error
        os.kill(owner["pid"], signal.SIGUSR1 if drain else signal.SIGTERM)
