"""Submits a pool's worker jobs, and decides what it means when Slurm refuses one."""

import logging
from collections import deque
from concurrent.futures import Future

from mfhpc.backends.slurm import refusals
from mfhpc.backends.slurm.commands import SlurmError
from mfhpc.backends.slurm.elastic.client import SlurmClient
from mfhpc.backends.slurm.elastic.scaling import PoolJobs, WorkerJob
from mfhpc.errors import CampaignError, StudyError

log = logging.getLogger("mfhpc")

_REFUSAL_SECONDS = 3600.0  # how long a pool with no job left puts up with being refused


class Submissions:
    def __init__(self, pool_jobs: PoolJobs, slurm: SlurmClient, retry_seconds: float) -> None:
        self._pool_jobs, self._slurm, self._retry_seconds = pool_jobs, slurm, retry_seconds
        self._name = pool_jobs.pool.name
        self._unanswered: deque[tuple[WorkerJob, Future[str]]] = deque()
        self._accepted = False  # whether Slurm has accepted any job
        self._refused_since: float | None = None
        self._next_try = 0.0

    def submit(self, count: int, now: float) -> None:
        if self._refused_since is not None or not self._accepted:  # one at a time, until it works
            count = min(count, now >= self._next_try and not self._unanswered)
        for _ in range(count):
            self._pool_jobs.jobs.append(job := WorkerJob())
            self._unanswered.append((job, self._slurm.submit(self._name)))

    def take_answers(self, now: float) -> None:
        """Act on the answers that sbatch has given since the last call."""
        while self._unanswered and self._unanswered[0][1].done():
            job, answer = self._unanswered.popleft()
            try:
                job.claimed = answer.result()
            except SlurmError as error:
                if job.id is None:  # else sbatch failed only after it had made the job
                    self._pool_jobs.jobs.remove(job)
                    self._refused(error, now)
                    continue
            job.accepted, self._accepted, self._refused_since = now, True, None

    def _refused(self, error: SlurmError, now: float) -> None:
        """Schedule another try after a refusal, or raise if the refusal is final or has lasted."""
        words = f"Slurm refused a worker job of pool {self._name}:\n{error}"
        if not self._accepted and not error.may_pass:
            advice = f"Correct the profile. The script is {self._slurm.script(self._name)}"
            raise StudyError(f"{words}\n{advice}{refusals.from_a_job()}")
        if self._refused_since is None:
            log.warning("%s\nIt will be tried again.", words)
        if self._refused_since is None or self._pool_jobs.jobs:
            self._refused_since = now
        if now - self._refused_since > _REFUSAL_SECONDS:
            raise CampaignError(f"{words}\nRun again when it takes jobs.{refusals.from_a_job()}")
        self._next_try = now + self._retry_seconds
