"""Backend slurm: Dask workers in jobs that come and go with the work."""

import contextlib
import logging
import math
import os
import queue
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from mfhpc.backends.dask.cluster import OwnCluster
from mfhpc.backends.evaluator import Evaluator
from mfhpc.backends.messages import Capacity, Demand, Event, Lost, Outcome, Task, nodes_of, run_name
from mfhpc.backends.profile import Profile
from mfhpc.backends.slurm import commands, options, refusals, script
from mfhpc.backends.slurm.commands import Listing, SlurmError
from mfhpc.backends.slurm.elastic.client import Queue, SlurmClient
from mfhpc.backends.slurm.elastic.orphans import Orphans
from mfhpc.backends.slurm.elastic.scaling import PoolJobs, WorkerJob
from mfhpc.backends.slurm.elastic.submissions import Submissions
from mfhpc.backends.slurm.jobs import SUPERVISED, Jobs
from mfhpc.backends.slurm.requirements import whole_nodes
from mfhpc.backends.slurm.requirements.pools import WorkerPool, plan_pools
from mfhpc.errors import CampaignError, StudyError
from mfhpc.simulators import Solver, Status
from mfhpc.simulators.process.execution import LaunchError
from mfhpc.simulators.process.launcher import thread_limits
from mfhpc.simulators.python.child import python_path
from mfhpc.text import format_duration

log = logging.getLogger("mfhpc")

_TRIES = 3


class Slurm(OwnCluster):
    """Runs tasks on Dask workers, in Slurm jobs that it submits and cancels as needed.

    Each task goes to a chosen worker, since Dask knows nothing of time limits.
    """

    shares_gpus = False

    def __init__(self, folder: Path, profile: Profile, workers: int | None = None) -> None:
        super().__init__(folder, profile.with_options(options.for_workers(options.inherited())))
        self._jobs, self._workers = Jobs(folder), workers
        self._orphans = Orphans()
        self._slurm = SlurmClient(self._jobs, profile.poll, self._jobs_with_orphans)
        self._by_model: dict[str, PoolJobs] = {}
        self._pools: list[PoolJobs] = []
        self._dead: set[str] = set()
        self._running: dict[int, tuple[Task, str, bool]] = {}  # its worker; whether that was fresh
        self._arrived: queue.SimpleQueue[Outcome | Lost | LaunchError] = queue.SimpleQueue()
        # Deaths that wait for squeue to say whether their job had ended: when, job, event, run.
        self._unexplained: list[tuple[float, WorkerJob, Outcome | Lost, str]] = []
        self._submissions: dict[PoolJobs, Submissions] = {}
        self._failed_starts: Counter[str] = Counter()  # jobs in a row with no worker, by pool
        self._failed_launches: Counter[str] = Counter()  # jobs where srun failed, by pool
        self._blocked_since: float | None = None  # since when our own job blocks the worker jobs
        self._overlong: Counter[str] = Counter()  # how many jobs each run has outlasted
        self._reasons: set[tuple[str, str]] = set()

    def start(self, evaluator: Evaluator, post: Callable[[Event], None]) -> None:
        pools = plan_pools(self.profile, evaluator.simulators, self._workers)
        for pool in pools:
            pool.directives(self._jobs, self.launcher)  # a fault in the profile is told at once
        self._report = post
        super().start(evaluator, self._arrive)
        self._slurm.clear()
        self._exit.callback(self._slurm.close)
        self._fitted = self._slurm.in_background(lambda: [self._fit(pool) for pool in pools])

    def _fit(self, pool: WorkerPool) -> WorkerPool:
        """Return the pool, with more workers in each job if Slurm gives out only whole nodes."""

        def rehearse(pool: WorkerPool) -> int | None:
            directives = pool.directives(self._jobs, self.launcher)
            return commands.rehearse(directives, abort=self._slurm.closing)

        with contextlib.suppress(SlurmError):  # the first real submission will meet it too
            pool, waste = whole_nodes.fill(pool, rehearse)
            if waste:
                log.warning("%s", waste)
        return pool

    def _open_pools(self, pools: list[WorkerPool]) -> None:
        """Write each pool's batch script, and start to keep track of its jobs."""
        self._jobs.folder.mkdir(exist_ok=True)
        variables = {**thread_limits(1), "PYTHONPATH": python_path()}
        for pool in pools:
            text = script.render(
                "workers.sh",
                pool.directives(self._jobs, self.launcher),
                self.profile,
                variables=script.shell(*([f"{k}={v}"] for k, v in variables.items())),
                command=script.shell(self.node_command([pool.per_job])),
            )
            self._jobs.write(self._slurm.script(pool.name), text)
        self._pools = [PoolJobs(pool) for pool in pools]
        self._submissions = {p: Submissions(p, self._slurm, self.profile.poll) for p in self._pools}
        self._by_model = {
            model: pool_jobs for pool_jobs in self._pools for model in pool_jobs.pool.simulators
        }

    def _without_workers(self) -> None:
        """Give no warning: the workers' jobs are in the queue, or none is needed."""

    def capacity(self, model: str) -> Capacity:
        if (pool_jobs := self._by_model.get(model)) is None:
            return Capacity(0)
        growing = any(job.ready_since is None for job in pool_jobs.jobs)
        return Capacity(pool_jobs.room(model), pool=pool_jobs.pool.name, growing=growing)

    def submit(self, task: Task) -> None:
        pool_jobs = self._by_model[task.model]
        if not pool_jobs.assign(task.id, task.model, partial(self._suits, task)):
            self._report(Lost(task.id, deaths=0))
            return
        job, worker = pool_jobs.tasks[task.id]
        self._running[task.id] = task, worker, pool_jobs.fresh(job)
        super().submit(task)

    def _placement(self, task: Task) -> dict[str, Any]:
        running = self._running.get(task.id)
        return {"workers": [running[1] if running else "nobody"]}

    def _arrive(self, event: Event) -> None:
        """Queue an event for `collect`, and report it unless it is a death or a failed launch.

        This runs on Dask's thread, which must leave the pools' jobs alone.
        """
        if isinstance(event, Outcome | Lost | LaunchError):
            self._arrived.put(event)
        if not _is_death(event) and not isinstance(event, LaunchError):
            self._report(event)

    def collect(self) -> None:
        for _ in range(self._arrived.qsize()):
            self._finish(self._arrived.get())

    def _finish(self, event: Outcome | Lost | LaunchError) -> None:
        """Free the worker of a task that has ended, and note what the event says of its job."""
        if event.task not in self._running:
            return
        task, worker, fresh = self._running.pop(event.task)
        job, _ = self._by_model[task.model].tasks.pop(task.id)
        if isinstance(event, LaunchError):
            self._retire(self._by_model[task.model].pool.name, job, event)
            return
        if isinstance(event, Lost) and job.id:
            self._orphans.note(job.id, task)
        if isinstance(event, Lost) and event.deaths:
            self._dead.add(worker)
            job.workers = [other for other in job.workers if other != worker]
        if _is_death(event):  # only Slurm can say whether the sample is to blame
            name = run_name(task.model, task.step, task.samples[0]) if fresh else ""
            self._unexplained.append((time.time(), job, event, name))
        elif isinstance(event, Outcome) and len(event.seconds):
            job.worked, self._failed_launches[self._by_model[task.model].pool.name] = True, 0
            # At once, since its worker gets the next task before `maintain` is called.
            self._by_model[task.model].observe(task.model, float(event.seconds.max()))

    def _jobs_with_orphans(self) -> set[str]:
        return self._orphans.jobs(self.evaluator.folders)

    def _retire(self, pool: str, job: WorkerJob, error: LaunchError) -> None:
        """Mark a job in which srun fails, as at the limit on steps, for replacement once idle."""
        self._report(Lost(error.task, deaths=0))
        if not job.spent:
            log.info("Worker job %s is replaced. %s", job.id, error)
            self._failed_launches[pool] += not job.worked
        job.spent = True
        if self._failed_launches[pool] >= _TRIES:
            self._report(error)

    def set_aside(self, workers: Collection[str]) -> None:
        """Replace each job whose workers are all at fault, and keep the next jobs off its node."""
        for job in (job for pool_jobs in self._pools for job in pool_jobs.jobs):
            names = [self._reported.get(address, "") for address in job.workers]
            if names and all(name in workers for name in names):
                job.spent = True
                nodes = [node for name in names for node in nodes_of(name)]
                self._slurm.bad_nodes.exclude(nodes, time.time())

    def pause(self) -> None:
        """Spare the jobs that hold running solvers, if the campaign runs under a supervisor.

        The campaign then goes on in the supervisor's next job, or else the supervisor cancels them.
        """
        self.leaves_runs = SUPERVISED in os.environ
        for task, _, _ in self._running.values() if self.leaves_runs else ():
            if isinstance(self.evaluator.simulators[task.model], Solver):
                self._slurm.spared.add(self._by_model[task.model].tasks[task.id][0].id or "")
        if self.leaves_runs:
            self._slurm.spared |= self._jobs_with_orphans()
        self._slurm.spares_earlier = self.leaves_runs

    def maintain(self, demand: Mapping[str, Demand]) -> None:
        super().maintain(demand)
        if not self._pools and self._fitted.done():
            self._open_pools(self._fitted.result())
        now = time.time()
        for submissions in self._submissions.values():
            submissions.take_answers(now)
        self._give_up_frozen(demand)
        self._find_workers()
        jobs = [job for pool_jobs in self._pools for job in pool_jobs.jobs]
        newcomers = any(job.workers and job.ready_since is None for job in jobs)
        unlisted = any(job.id is None for job in jobs)
        if answer := self._slurm.poll(soon=bool(self._unexplained) or newcomers or unlisted):
            self._take_listing(answer, now)
        for pool_jobs in self._pools:
            pool_jobs.update(demand, now)
            self._scale(pool_jobs, demand, now)

    def _give_up_frozen(self, demand: Mapping[str, Demand]) -> None:
        """Replace the job of a worker that is silent and has an overdue task.

        Otherwise such a worker would keep its place in the pool for as long as its job lasts.
        """
        for model, pool_jobs in self._by_model.items():
            simulator = self.evaluator.simulators[model]
            if not (isinstance(simulator, Solver) or simulator.setting.timeout):
                continue  # it runs in the worker, which is silent while it holds the GIL
            for task in pool_jobs.tasks.keys() & demand[model].overdue:
                job, worker = pool_jobs.tasks[task]
                if self._is_silent(worker):
                    log.info("A worker does not answer, so its job %s is replaced.", job.id)
                    self._dead.add(worker)
                    job.spent = True

    def _find_workers(self) -> None:
        """Match the connected workers to their jobs, and abandon the tasks of any that left."""
        names, by_job = self._names, defaultdict(list)
        self._dead &= names.keys()
        for address in names.keys() - self._dead:
            by_job[names[address].partition("-")[0]].append(address)
        for pool_jobs in self._pools:
            for job in pool_jobs.jobs:
                job.workers = by_job[job.id or ""]
            # Dask would wait for ever for a worker that left without a fault, or with its node.
            for task, (job, worker) in list(pool_jobs.tasks.items()):
                if worker not in job.workers:
                    self._finish(Lost(task, deaths=0))
                    self.abandon(task)

    def _take_listing(self, answer: Queue, now: float) -> None:
        """Update the jobs from squeue's answer, and report the deaths that waited for it."""
        asked = answer.asked
        listed = {id: job for jobs in answer.workers.values() for id, job in jobs.items()}
        running = {job.id for job in listed.values() if job.state in ("RUNNING", "SUSPENDED")}
        self._check_not_blocked(list(listed.values()), answer.running, now)
        for pool_jobs in self._pools:
            pool_jobs.identify(answer.workers.get(pool_jobs.pool.name, ()))
            for job in [job for job in pool_jobs.jobs if job.id or job.accepted < asked]:
                listing = listed.get(job.id or "")
                if listing is None or listing.state == "COMPLETING":
                    self._drop(pool_jobs, job, "ended")
                elif job.id in running:
                    self._watch(pool_jobs, job, listing, now)
                else:
                    self._explain_wait(pool_jobs, listing)
        deaths, self._unexplained = (
            self._unexplained,
            [death for death in self._unexplained if death[0] >= asked],
        )
        for when, job, event, name in deaths:
            if when < asked:
                self._report(event if job.id in running else Lost(event.task, deaths=0))
                if name and when >= job.end - 1:
                    self._ran_out_of_time(name)

    def _watch(self, pool_jobs: PoolJobs, job: WorkerJob, listing: Listing, now: float) -> None:
        """Mark a running job as ready once it has a worker, or drop it if none comes in time."""
        job.running_since, job.end = job.running_since or now, listing.end or math.inf
        if job.ready_since is not None:
            return
        if job.workers:
            job.ready_since = job.last_used = now
            self._failed_starts[pool_jobs.pool.name] = 0
        elif now - job.running_since > self.profile.start_timeout:
            self._drop(pool_jobs, job, f"ran for {format_duration(self.profile.start_timeout)}")

    def _check_not_blocked(self, listed: list[Listing], running: set[str], now: float) -> None:
        """Raise `StudyError` if the coordinator's own job keeps all worker jobs from starting."""
        if not listed or not all(refusals.blocked_by_us(job.reason, running) for job in listed):
            self._blocked_since = None
            return
        self._blocked_since = self._blocked_since or now
        if now - self._blocked_since > self.profile.start_timeout:  # a reason may be out of date
            raise StudyError(
                "The coordinator's job takes up all that you may run here, so its worker jobs "
                f"cannot start (reason: {listed[0].reason}). Instead, {refusals.ONE_JOB}"
            )

    def _explain_wait(self, pool_jobs: PoolJobs, listing: Listing) -> None:
        """Log why a job is pending, or raise `StudyError` if it will never start."""
        name, reason = pool_jobs.pool.name, listing.reason
        if refusals.never_starts(reason):
            raise StudyError(
                f"Slurm will never start the worker jobs of pool {name} (reason: {reason}). "
                f"Correct the profile. The script is {self._slurm.script(name)}"
            )
        if reason != "None" and (name, reason) not in self._reasons:
            self._reasons.add((name, reason))
            log.info("Worker jobs of pool %s wait in Slurm's queue (%s).", name, reason)

    def _drop(self, pool_jobs: PoolJobs, job: WorkerJob, fate: str) -> None:
        """Give up a job that has ended, or that brought no worker in time.

        Raise `CampaignError` if several jobs in a row have brought none, and the pool has no
        worker.
        """
        name = pool_jobs.pool.name
        failed_start = job.ready_since is None and not job.workers
        self._release(pool_jobs, job)
        for task in [task for task, place in pool_jobs.tasks.items() if place[0] is job]:
            self._finish(Lost(task, deaths=0))
            self.abandon(task)
        if failed_start:
            self._note_failed_start(name, job)
        if self._failed_starts[name] >= _TRIES and not any(
            other.workers for other in pool_jobs.jobs
        ):
            what = f"{self._failed_starts[name]} worker jobs of pool {name} in a row {fate}"
            file = self._jobs.log(job.id, name) if job.id else self._jobs.latest_log(name)
            raise self.no_workers(what, file)

    def _note_failed_start(self, pool: str, job: WorkerJob) -> None:
        """Count a job that brought no worker, and exclude its node.

        One bad node can fail many jobs at once. They count as one, so that other nodes get their
        try.
        """
        node, bad_nodes = self._jobs.node(job.id or job.claimed, pool), self._slurm.bad_nodes
        if not (node and bad_nodes.found_after(node, job.accepted)):
            self._failed_starts[pool] += 1
        if node:
            bad_nodes.exclude([node], time.time())

    def _release(self, pool_jobs: PoolJobs, job: WorkerJob) -> None:
        pool_jobs.jobs = [other for other in pool_jobs.jobs if other is not job]
        if job.id:
            self._slurm.cancel(job.id)

    def _ran_out_of_time(self, name: str) -> None:
        """Count a run that outlasted a fresh job. Raise `CampaignError` if it keeps doing so."""
        self._overlong[name] += 1
        if self._overlong[name] >= _TRIES:
            raise CampaignError(
                f"Run {name} outlasted a whole worker job {_TRIES} times. Raise the pool's "
                "`time`, or give the model a `timeout` below it, which makes such a run an error."
            )

    def _scale(self, pool_jobs: PoolJobs, demand: Mapping[str, Demand], now: float) -> None:
        for job in pool_jobs.surplus(demand):
            self._release(pool_jobs, job)
        self._submissions[pool_jobs].submit(pool_jobs.missing(demand), now)


def _is_death(event: Event) -> bool:
    """Return whether the event says that a task was lost, or that a run was killed."""
    if isinstance(event, Outcome):
        return any(error.status == Status.KILLED for error in event.errors.values())
    return isinstance(event, Lost)
