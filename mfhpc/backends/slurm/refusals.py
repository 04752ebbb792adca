"""Explains why Slurm will not take or start a job, and what to try."""

import os
import re

from mfhpc.backends.slurm.commands import NotInstalled, SlurmError
from mfhpc.errors import StudyError

# Reasons for which Slurm keeps a job pending for ever.
_NEVER_STARTS = re.compile(r"Partition(TimeLimit|NodeLimit|Config)|BadConstraints|Invalid|PerJob")
# Limits on what one user may have running, against which the coordinator's own job counts.
_USER_LIMIT = re.compile(r"AssocMaxJobs|QOSMax\w+PerUser")

ONE_JOB = (
    'set backend = "dask" or "mpi", which need only one job, or use `mfhpc run --backend slurm` '
    "on a login node."
)


def explain(what: str, error: SlurmError) -> Exception:
    """Return the exception to raise for a refusal: a `StudyError` if the request is at fault."""
    if error.may_pass or isinstance(error, NotInstalled):
        return error
    return StudyError(f"Slurm refused {what}:\n{error}\nCorrect the profile or the sbatch options.")


def never_starts(reason: str) -> bool:
    return bool(_NEVER_STARTS.search(reason))


def blocked_by_us(reason: str, running: set[str]) -> bool:
    """Return whether a job that is pending for `reason` waits for our own job to end.

    `running` holds the ids of all the user's running jobs.
    """
    return bool(_USER_LIMIT.search(reason)) and running == {os.environ.get("SLURM_JOB_ID")}


def from_a_job() -> str:
    """Return advice to add to the refusal of a worker job, if we are in a job ourselves."""
    if "SLURM_JOB_ID" not in os.environ:
        return ""
    return f"\nIf this site lets no job submit others, {ONE_JOB}"
