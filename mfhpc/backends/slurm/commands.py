"""Slurm's commands. This imports little, because `mfhpc status` uses it."""

import os
import re
import subprocess
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from mfhpc.errors import CampaignError

_SECONDS = 60.0
_PASSING = re.compile(r"timed out|Unable to contact|temporarily|MaxSubmit|Zero Bytes", re.I)


class SlurmError(CampaignError):
    """A command failed. The message is Slurm's own."""

    @property
    def may_pass(self) -> bool:
        """Whether the same request could succeed later."""
        return bool(_PASSING.search(str(self)))


@dataclass(frozen=True)
class Listing:
    """A job as `squeue` shows it."""

    id: str
    state: str
    reason: str
    end: float | None  # when its time runs out
    script: str


def call(*command: str, script: str = "", timeout: float = _SECONDS) -> str:
    # A user's defaults for squeue and scancel could hide jobs from us.
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("SQUEUE_", "SCANCEL_"))}
    try:
        done = subprocess.run(
            command,
            input=script,
            env={**environment, "SLURM_TIME_FORMAT": "%s"},
            capture_output=True,
            text=True,
            errors="surrogateescape",
            timeout=timeout,
            start_new_session=True,  # Ctrl-C must not cut a submission or a cancellation short
        )
    except FileNotFoundError:
        raise not_installed(command[0]) from None
    except subprocess.TimeoutExpired:
        raise SlurmError(f"{command[0]} timed out. Is Slurm's controller up?") from None
    if done.returncode:
        raise SlurmError(done.stderr.strip() or f"{command[0]} exited with {done.returncode}")
    return done.stdout


def not_installed(command: str) -> SlurmError:
    return SlurmError(f"{command} is not on the PATH. Run this on a node of a Slurm cluster.")


def list_jobs(user: int, timeout: float = _SECONDS) -> list[Listing]:
    """That user's jobs which have not ended."""
    options = ("--all", "--noheader", f"--user={user}", "--format=%i|%T|%r|%e|%o")
    rows = [line.split("|", 4) for line in call("squeue", *options, timeout=timeout).split("\n")]
    return [
        Listing(job, state, reason, float(end) if end.isdigit() else None, script)
        for job, state, reason, end, script in (row for row in rows if len(row) == 5)
    ]


def describe(job: str) -> dict[str, str]:
    """The one-word fields of `scontrol show job`."""
    fields = re.findall(r"(\w+)=(\S*)", call("scontrol", "show", "job", job))
    return dict(reversed(fields))


def submit(arguments: Sequence[str]) -> str:
    """Returns the job's id."""
    return call("sbatch", "--parsable", *arguments).strip().rpartition("\n")[2].partition(";")[0]


def cancel(jobs: Iterable[str]) -> None:
    if ids := list(jobs):
        call("scancel", "--quiet", *ids)


def mpi_type() -> str | None:
    """What to give `srun --mpi` where the site has no default, and each rank would be alone."""
    if "SLURM_MPI_TYPE" in os.environ:
        return None
    try:
        settings = call("scontrol", "show", "config", timeout=10)
    except SlurmError:
        return None
    return "pmi2" if re.search(r"^MpiDefault *= *(none|\(null\))", settings, re.M) else None
