"""Continues a campaign's job: Slurm requeues it, or else it submits its own script again."""

import contextlib
import os
import time

from mfhpc.backends.slurm import commands, options
from mfhpc.backends.slurm.commands import SlurmError
from mfhpc.backends.slurm.jobs import Jobs

# The waits between tries, while Slurm's refusal may pass. The job's time limit ends the tries.
_REQUEUE_SECONDS, _SUBMIT_SECONDS = 1.0, 10.0


def requeue(job: str, restarts: int) -> None:
    """Requeue the job, unless Slurm has already done so. Raise `SlurmError` if Slurm refuses."""
    refusal = None
    while True:
        try:
            if int(commands.describe(job).get("Restarts", 0)) != restarts:
                return
            if refusal:
                break
            commands.call("scontrol", "requeue", job)
            return
        except SlurmError as error:
            if refusal and not error.may_pass:
                break
            # The requeue's own SIGTERM may end scontrol, so Slurm is asked once more.
            refusal = refusal if error.may_pass else error
        time.sleep(_REQUEUE_SECONDS)
    raise refusal


def submit(jobs: Jobs, job: str) -> None:
    """Submit the campaign's script again, as a job that starts when `job` has ended."""
    words = [*options.for_successor(options.inherited()), f"--dependency=afterany:{job}"]
    if jobs.clusters() and (here := os.environ.get("SLURM_CLUSTER_NAME")):
        words.append(f"--clusters={here}")  # elsewhere that id would mean another job
    jobs.chained.touch()
    while True:
        try:
            jobs.submit(jobs.script(), words)
            return
        except SlurmError as error:
            if _is_queued(jobs):  # sbatch failed only after it had made the job
                return
            if not error.may_pass:
                raise
        time.sleep(_SUBMIT_SECONDS)


def _is_queued(jobs: Jobs) -> bool:
    with contextlib.suppress(SlurmError):
        return any(job.state == "PENDING" and not jobs.pool_of(job) for job in jobs.listed())
    return False
