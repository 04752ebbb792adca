"""Submits the trial job, waits for it, and reads what it found."""

import contextlib
import logging
import os
import sys
import time
from pathlib import Path

from mfhpc.backends.profile import Profile, SlurmRequest, find_profile, load_profile
from mfhpc.backends.slurm import commands, refusals, script
from mfhpc.backends.slurm.commands import SlurmError
from mfhpc.backends.slurm.jobs import Jobs
from mfhpc.backends.slurm.requirements import resources
from mfhpc.campaign.site import findings
from mfhpc.campaign.site.findings import Finding
from mfhpc.errors import StudyError
from mfhpc.study.study import Study
from mfhpc.text import find_name, read_tail

log = logging.getLogger("mfhpc")

_JOB_SECONDS = 600.0
_FIRST_POLL_SECONDS = 0.5


def try_site(folder: Path, site: str | None, study: Study | None) -> list[Finding]:
    """Run the trial job, and return its findings.

    `folder` is an empty one for the job's files, and `site` is the profile's file or name.
    """
    profile, jobs = load_profile(site), Jobs(folder)
    for place in (jobs.folder, jobs.log("").parent):
        place.mkdir()
    jobs.write(jobs.script(), _script(jobs, site, profile, study))
    try:
        _submit(jobs)
        _wait(jobs, profile.poll)
    finally:
        with contextlib.suppress(SlurmError):
            commands.cancel(jobs.listed(commands.BRIEF_SECONDS))
    found = findings.read(folder)
    return found + _unfinished(jobs, len(found))


def _request(profile: Profile, study: Study | None) -> SlurmRequest:
    """Return the request of the job in which hf would run, with a short time limit."""
    request: SlurmRequest = profile.job
    if (profile.backend or "slurm").lower() == "slurm":
        named = [
            pool for name, pool in profile.pools.items() if find_name("hf", pool.models or [name])
        ]
        default = profile.pools.get(find_name("default", profile.pools) or "", SlurmRequest())
        request = named[0] if named else default
    request = request.over(profile.slurm)
    if study is not None:
        request = resources.provide(request, study.simulators.values(), runs=1, nodes=1)
    return request.model_copy(update={"time": min(request.time or _JOB_SECONDS, _JOB_SECONDS)})


def _script(jobs: Jobs, site: str | None, profile: Profile, study: Study | None) -> str:
    request = _request(profile, study)
    own = {"job-name": "mfhpc-check", "output": script.output(jobs), "nodes": "1-2", "ntasks": 2}
    command = script.shell(
        [sys.executable, "-m", "mfhpc.campaign.site.probe", jobs.folder.parent],
        ["--profile", os.path.abspath(find_profile(site))] if site else [],
        ["--gpus"] if resources.asks_for_gpus(request.options) else [],
    )
    return script.render("check.sh", script.directives(request, own), profile, command=command)


def _submit(jobs: Jobs) -> None:
    try:
        jobs.submit(jobs.script())
    except SlurmError as error:
        if not error.may_pass or not jobs.listed():
            raise refusals.explain("the trial job", error) from None


def _wait(jobs: Jobs, poll_seconds: float) -> None:
    pause, told = _FIRST_POLL_SECONDS, ""
    while listed := [job for job in jobs.listed() if job.state != "COMPLETING"]:
        job = listed[0]
        if refusals.never_starts(job.reason):
            raise StudyError(
                f"Slurm will never start the trial job (reason: {job.reason}). Correct the profile."
            )
        if job.state != told:
            log.info("Job %s is %s. Ctrl-C cancels it.", job.id, (told := job.state).lower())
        time.sleep(pause)
        pause = min(1.2 * pause, poll_seconds)


def _unfinished(jobs: Jobs, done: int) -> list[Finding]:
    """Return findings that say why the job did not get to the end, if it did not."""
    if done == len(findings.TOPICS):
        return []
    file, (shared, environment, *_) = jobs.latest_log(), findings.TOPICS
    if not file.is_file():
        text = f"The job left no log in {file.parent}. Work in a folder that the nodes share."
        return [Finding(shared, "FAILED", text)]
    words = f"{file} ends with:\n{read_tail(file, 1500).strip()}"
    if done:
        return [Finding(findings.TOPICS[done], "FAILED", f"The job ended here. {words}")]
    return [
        Finding(shared, "ok", f"The job wrote its log to {file.parent}."),
        Finding(environment, "FAILED", f"mfhpc did not start. See `modules` and `setup`. {words}"),
    ]
