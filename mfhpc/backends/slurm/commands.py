"""Runs Slurm's commands, each with a time limit.

This module imports little, because `mfhpc status` uses it.
"""

import contextlib
import os
import re
import signal
import subprocess
import threading
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from mfhpc.errors import CampaignError

SECONDS = 60.0
BRIEF_SECONDS = 10.0  # for a question that can go unanswered, or that somebody is waiting on
_REHEARSAL_SECONDS = 20.0
_ABORT_POLL_SECONDS = 0.1
_PASSING = re.compile(r"timed out|Unable to contact|temporarily|MaxSubmit|Zero Bytes", re.I)
_RECEIPT = re.compile(r"^(?:Submitted batch job )?(\d+)(?:(?:;| on cluster )([\w.-]+))? *$", re.M)
_GRANT = re.compile(r"using (\d+) processors")
# A user's defaults could hide jobs from us, or send a job's id to another cluster.
_DEFAULTS = ("SQUEUE_", "SCANCEL_", "SLURM_CLUSTERS")
# What describes the job that we are in would be taken, by the new job's steps, to describe theirs.
_OF_THIS_JOB = ("SLURM_", "SRUN_", "PMI_", "PMIX_", "CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES")
_OF_THE_SITE = ("SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_CLUSTERS", "SLURM_MPI_TYPE", "SLURM_HINT")


class SlurmError(CampaignError):
    """The failure of a Slurm command. The message is Slurm's own, or the site's."""

    @property
    def may_pass(self) -> bool:
        """Whether the same request could succeed later."""
        return bool(_PASSING.search(str(self)))


class NotInstalled(SlurmError):
    def __init__(self, command: str) -> None:
        super().__init__(f"{command} is not on the PATH. Run this on a node of a Slurm cluster.")


@dataclass(frozen=True)
class Listing:
    """A job as `squeue` shows it."""

    id: str
    state: str
    reason: str
    end: float | None  # when its time runs out
    submitted: str
    script: str
    cluster: str = ""  # empty for the one that we are on, and for its federation


def call(
    *command: str,
    script: str = "",
    timeout: float | None = None,
    abort: threading.Event | None = None,
) -> tuple[str, str]:
    """Run a command with `script` as its input, and return its standard output and error.

    Raise `SlurmError` if it fails, times out or is aborted.
    """
    deadline = time.monotonic() + (timeout or SECONDS)
    try:
        process = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            env=_environment(command[0]),
            text=True,
            errors="surrogateescape",
            start_new_session=True,  # Ctrl-C must not cut a submission or a cancellation short
        )
    except FileNotFoundError:
        raise NotInstalled(command[0]) from None
    with process:
        unsent: str | None = script
        while True:
            try:
                out, err = process.communicate(unsent, _ABORT_POLL_SECONDS)
                break
            except subprocess.TimeoutExpired:
                unsent = None
            if time.monotonic() > deadline or (abort and abort.is_set()):
                with contextlib.suppress(OSError):
                    os.killpg(process.pid, signal.SIGKILL)  # a site's wrapper has children
                raise SlurmError(f"{command[0]} timed out. Is Slurm's controller up?")
    if process.returncode:
        raise SlurmError(_words(out, err) or f"{command[0]} exited with {process.returncode}")
    return out, err


def _environment(program: str) -> dict[str, str]:
    """Return the environment for a Slurm command, without the variables that would mislead it."""
    if program == "sbatch":
        drop = _OF_THIS_JOB if "SLURM_JOB_ID" in os.environ else ()
        return {k: v for k, v in os.environ.items() if k in _OF_THE_SITE or not k.startswith(drop)}
    kept = {k: v for k, v in os.environ.items() if not k.startswith(_DEFAULTS)}
    return {**kept, "SLURM_TIME_FORMAT": "%s"}


def _words(out: str, err: str) -> str:
    """Join a command's two outputs, since a site's wrapper may explain itself on either."""
    return "\n".join(text.strip() for text in (out, err) if text.strip())


def _on(cluster: str) -> list[str]:
    return [f"--clusters={cluster}"] if cluster else []


def list_jobs(
    users: Iterable[int], cluster: str, timeout: float | None, abort: threading.Event | None
) -> list[Listing]:
    """Return those users' jobs which have not ended."""
    options = ["--all", "--noheader", f"--user={','.join(map(str, users))}"]
    options += ["--format=%i|%T|%r|%e|%V|%o", *(_on(cluster) or ["--federation"])]
    out, _ = call("squeue", *options, timeout=timeout, abort=abort)
    rows = (row for line in out.split("\n") if len(row := line.split("|", 5)) == 6)
    return [
        Listing(job, state, reason, float(end) if end.isdigit() else None, when, script, cluster)
        for job, state, reason, end, when, script in rows
        if state != "REVOKED"  # the trace of a job that another cluster of the federation took
    ]


def describe(job: str, timeout: float | None = None) -> dict[str, str]:
    """Return the one-word fields of `scontrol show job`."""
    out, _ = call("scontrol", "show", "job", job, timeout=timeout)
    return dict(reversed(re.findall(r"(\w+)=(\S*)", out)))


def submit(arguments: Sequence[str], abort: threading.Event | None = None) -> tuple[str, str]:
    """Run sbatch, and return the job's id and cluster as it prints them.

    They cannot be relied on, since a site's banner can look just the same.
    """
    out, err = call("sbatch", "--parsable", *arguments, abort=abort)
    if not (receipts := _RECEIPT.findall(out)):
        raise SlurmError(_words(out, err) or "sbatch named no job, and gave no reason.")
    return next((receipt for receipt in reversed(receipts) if receipt[1]), receipts[-1])


def rehearse(
    options: Sequence[str], script: str = "#!/bin/bash\n", abort: threading.Event | None = None
) -> int | None:
    """Return the cores that such a job would hold, if `sbatch --test-only` says.

    Raise `SlurmError` if the job would be refused.
    """
    command = ("sbatch", "--test-only", *options)
    words = _words(*call(*command, script=script, timeout=_REHEARSAL_SECONDS, abort=abort))
    return int(grant[1]) if (grant := _GRANT.search(words)) else None


def cancel(jobs: Sequence[Listing], timeout: float | None = None) -> None:
    """Cancel jobs. It takes listings, so that no job is cancelled on the word of sbatch alone."""
    for cluster in sorted({job.cluster for job in jobs}):
        ids = [job.id for job in jobs if job.cluster == cluster]
        call("scancel", "--quiet", *_on(cluster), *ids, timeout=timeout)


def mpi_type() -> str | None:
    """Return the value for `srun --mpi` if the site has no default, and else None.

    With neither, each rank would be alone in its MPI world.
    """
    if "SLURM_MPI_TYPE" in os.environ:
        return None
    try:
        settings, _ = call("scontrol", "show", "config", timeout=BRIEF_SECONDS)
    except SlurmError:
        return None
    return "pmi2" if re.search(r"^MpiDefault *= *(none|\(null\))", settings, re.M) else None
