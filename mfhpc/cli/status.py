"""`mfhpc status`: shows how a campaign and its Slurm jobs stand."""

import argparse
import contextlib
import json
import time
from collections import defaultdict
from pathlib import Path

from mfhpc.backends.slurm.commands import SlurmError
from mfhpc.backends.slurm.jobs import Jobs
from mfhpc.cli.display import display
from mfhpc.cli.main import FINISHED
from mfhpc.result import Result
from mfhpc.store import layout, lock
from mfhpc.store.status import Progress, read_progress
from mfhpc.wording.progress import progress_rows
from mfhpc.wording.summary import summarise

_SLURM_SECONDS = 5.0


def main(arguments: argparse.Namespace) -> int:
    folder = arguments.folder
    if arguments.watch:
        _watch(folder)
    progress = read_standing(folder)
    jobs, notes = _read_jobs(folder, progress)
    if arguments.json:
        fields = progress.to_dict()
        fields["progress"] |= {"jobs": jobs, "notes": notes}
        print(json.dumps(fields))
        return FINISHED
    queued = progress.result.status == "paused" and _will_go_on(jobs)
    print(f"{folder} is {'waiting for its job' if queued else progress.result.status}.")
    if progress.result.status == "running":
        print(*(f"{label:10}{text}" for label, text in progress_rows(progress)), sep="\n")
    elif progress.total:
        print(summarise(progress.result, progress.total))
    if progress.core_hours:
        print(f"Measured in the models: {progress.core_hours:.3g} core-hours, lost work included.")
    for line in (*_describe_jobs(jobs), *notes):
        print(line)
    return FINISHED


def read_standing(folder: Path) -> Progress:
    """Return a campaign's progress, even if its first job has not started."""
    if Jobs(folder).used and not (folder / layout.RESULTS).exists() and not lock.owner(folder):
        return Progress(Result("paused"))
    return read_progress(folder)


def _watch(folder: Path) -> None:
    with contextlib.suppress(KeyboardInterrupt), display() as show:
        while True:
            progress = read_standing(folder)
            if progress.result.status == "running":
                show(progress)
                time.sleep(1)
            elif _will_go_on(_read_jobs(folder, progress)[0]):  # a finished one may be extended
                time.sleep(_SLURM_SECONDS)
            else:
                return


def _read_jobs(folder: Path, progress: Progress) -> tuple[list[dict[str, str]], list[str]]:
    """Return the campaign's Slurm jobs, and notes on why a job ended or none could be listed."""
    jobs, notes = Jobs(folder), []
    if progress.result.status == "paused":
        with contextlib.suppress(OSError):
            notes.append(f"Its job was not requeued. {jobs.stopped.read_text(errors='replace')}")
    try:
        listed = jobs.listed(_SLURM_SECONDS)
    except SlurmError as error:
        return [], notes if progress.result.status == "finished" else [f"Jobs: {error}", *notes]
    return [
        {"id": job.id, "state": job.state, "reason": job.reason, "pool": jobs.pool_of(job)}
        for job in listed
    ], notes


def _will_go_on(jobs: list[dict[str, str]]) -> bool:
    """Return whether the job of `mfhpc submit` is among these, and not only worker jobs."""
    return any(not job["pool"] for job in jobs)


def _describe_jobs(jobs: list[dict[str, str]]) -> list[str]:
    groups = defaultdict(list)
    for job in jobs:
        reason = "" if job["reason"] == "None" else f" ({job['reason']})"
        groups[job["pool"], job["state"] + reason].append(job["id"])
    return [
        f"{f'Worker jobs of pool {pool}:' if pool else 'Job'} {', '.join(ids)} {state}"
        for (pool, state), ids in sorted(groups.items())
    ]
