"""What it means when Slurm will not take or start a job, and what to try."""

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
    if error.may_pass or isinstance(error, NotInstalled):
        return error
    return StudyError(f"Slurm refused {what}:\n{error}\nCorrect the profile or the sbatch options.")


def never_starts(reason: str) -> bool:
    return bool(_NEVER_STARTS.search(reason))


def blocked_by_us(reason: str, running: set[str]) -> bool:
    """Whether a job waits for this one to end. `running` are all of the user's that run."""
    return bool(_USER_LIMIT.search(reason)) and running == {os.environ.get("SLURM_JOB_ID")}


def from_a_job() -> str:
    """Advice to add to the refusal of a worker job."""
    if "SLURM_JOB_ID" not in os.environ:
        return ""
    return f"\nIf this site lets no job submit others, {ONE_JOB}"
