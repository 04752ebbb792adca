"""One pool's worker jobs: who may take a run, and how many jobs there should be. It does no I/O."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

from mfhpc.backends.messages import Demand
from mfhpc.backends.slurm.requirements.pools import WorkerPool
from mfhpc.backends.slurm.time_limit import seconds_needed

_FRESH_SECONDS = 5.0
_WORTH_A_WORKER_SECONDS = 5.0


@dataclass(eq=False)
class WorkerJob:
    """The state of one worker job, from its submission on."""

    id: str | None = None  # None until squeue has listed it
    accepted: float = math.inf  # when sbatch answered
    running_since: float | None = None
    end: float = math.inf
    ready_since: float | None = None  # from when a worker had connected and `end` was known
    last_used: float = 0.0
    worked: bool = False  # whether a run has ended in it
    spent: bool = False  # whether srun has ceased to start solvers in it, or its node is bad
    workers: list[str] = field(default_factory=list)  # their addresses
    claimed: str = ""  # the id that sbatch gave, which is good only for finding its log


class PoolJobs:
    """One pool's worker jobs, and the tasks that their workers are running."""

    def __init__(self, pool: WorkerPool) -> None:
        self.pool = pool
        self.jobs: list[WorkerJob] = []
        self.tasks: dict[int, tuple[WorkerJob, str]] = {}  # in flight: the job and the worker
        self._longest = dict.fromkeys(pool.simulators, 0.0)
        self._needs = dict.fromkeys(pool.simulators, 0.0)
        self._now = self._all_wanted = 0.0

    def update(self, demand: Mapping[str, Demand], now: float) -> None:
        """Take in the time and the longest runs, and mark the busy jobs as used.

        Time stands still between calls, so that `room` and `assign` agree.
        """
        self._now = now
        for model in self.pool.simulators:
            self.observe(model, demand[model].longest)
        for job, _ in self.tasks.values():
            job.last_used = now

    def observe(self, model: str, seconds: float) -> None:
        """Record how long a run took, and update the time that the model's next run may need."""
        longest = self._longest[model] = max(self._longest[model], seconds)
        timeout = self.pool.simulators[model].setting.timeout
        self._needs[model] = seconds_needed(longest, timeout)

    def identify(self, ids: Iterable[str]) -> None:
        """Match listed jobs to submissions, in order. One whose sbatch failed is used too."""
        known = {job.id for job in self.jobs}
        for new in sorted(set(ids) - known, key=lambda id: (len(id), id)):
            if not (unlisted := [job for job in self.jobs if job.id is None]):
                self.jobs += (unlisted := [WorkerJob()])
            unlisted[0].id = new

    def fresh(self, job: WorkerJob) -> bool:
        """Return whether the job became ready only moments ago."""
        return job.ready_since is not None and self._now - job.ready_since < _FRESH_SECONDS

    def _left(self, job: WorkerJob) -> float:
        """Return the seconds that a job can offer a run.

        A fresh job may try any run, since no later one would have more time.
        """
        if job.ready_since is None or job.spent:
            return -math.inf
        return math.inf if self.fresh(job) else job.end - self._now

    def _free(self, model: str) -> list[tuple[WorkerJob, str]]:
        """Return the idle workers, with their jobs, that have time for a run of the model."""
        busy = {worker for _, worker in list(self.tasks.values())}
        able = [job for job in self.jobs if self._left(job) >= self._needs[model]]
        return [(job, worker) for job in able for worker in job.workers if worker not in busy]

    def room(self, model: str) -> int:
        """Return how many workers are busy, or free for this model, up to the pool's limit."""
        return min(len(self.tasks) + len(self._free(model)), self.pool.max_workers)

    def assign(self, task: int, model: str, suits: Callable[[str], bool] = bool) -> bool:
        """Give a task to a free worker, and return False if there is none.

        Of the workers that suit it, that of the job with least time left is chosen. That also lets
        spare jobs fall idle, and be released.
        """
        if free := self._free(model):
            self.tasks[task] = min(
                free, key=lambda place: (not suits(place[1]), self._left(place[0]))
            )
            self.tasks[task][0].last_used = self._now
        return bool(free)

    def surplus(self, demand: Mapping[str, Demand]) -> list[WorkerJob]:
        """Return the jobs to cancel: long idle, too near their end, or pending and not needed."""
        need = max((n for model, n in self._needs.items() if demand[model].waiting), default=None)
        busy = {job for job, _ in self.tasks.values()}
        patience = self.pool.request.idle
        spare = [
            job
            for job in self.jobs
            if job.ready_since is not None
            and job not in busy
            and (self._now - job.last_used > patience if need is None else self._left(job) < need)
        ]
        extra = -self._shortfall(demand) // self.pool.per_job
        if extra <= 0:
            self._all_wanted = self._now
        elif self._now - self._all_wanted > patience:
            spare += [job for job in self.jobs if job.id and job.running_since is None][-extra:]
        return spare

    def missing(self, demand: Mapping[str, Demand]) -> int:
        """Return how many jobs to submit."""
        per_job = self.pool.per_job
        allowed = math.ceil(self.pool.max_workers / per_job) - len(self.jobs)
        return max(0, min(math.ceil(self._shortfall(demand) / per_job), allowed))

    def _shortfall(self, demand: Mapping[str, Demand]) -> int:
        """Return how many workers the waiting runs could use, less those free or on their way."""
        wanted, need = 0, 0.0
        for model, simulator in self.pool.simulators.items():
            waiting, seconds = demand[model].waiting, demand[model].seconds
            calls = math.ceil(waiting / (simulator.batch or 1))
            worth = math.ceil(waiting * seconds / _WORTH_A_WORKER_SECONDS) if seconds else calls
            wanted += min(calls, worth)
            need = max(need, self._needs[model] if waiting else 0)
        able = {job for job in self.jobs if job.ready_since is None or self._left(job) >= need}
        taken = sum(job in able for job, _ in self.tasks.values())
        return wanted - (len(able) * self.pool.per_job - taken)
